"""How much a source projects in all: a Gaussian process on the logarithms of the totals.

Its noise has heavy tails, so an experiment that is far from all its neighbours hardly counts.
"""

from collections.abc import Iterator

import numpy as np

from bigconn.gp.process import CrossCovariance, GaussianProcess
from bigconn.models.anatomy import Divisions
from bigconn.models.direct.covariance import SplineCovariance

_NOISE = 6.0  # over that of a shape, as uptake varies much from one injection to the next
# In robust standard deviations: where an experiment begins to count less, and where it is astray.
_DOUBTED, _ASTRAY = 2.0, 3.0
_LEAST_DEVIATION = 0.2
_REWEIGHTINGS = 4
FILLINGS, _LEAST_SEEN = 2, 0.05


def filled_totals(
    process: GaussianProcess, units: np.ndarray, seen: np.ndarray, degree: float
) -> np.ndarray:
    """Of each injection. Its gaps hold the share that the process expects from the others."""
    units = np.maximum(units, 0)
    totals = observed = units.sum(axis=0)
    for _ in range(0 if seen.all() else FILLINGS):
        roots = (units / np.where(totals > 0, totals, 1)) ** (1 / degree)
        expected = np.maximum(process.expected(roots, ~seen), 0) ** degree + 1e-30
        shares = (expected * seen).sum(axis=0) / expected.sum(axis=0)
        totals = observed / np.maximum(shares, _LEAST_SEEN)
    return totals


class Strengths:
    """One process for each kind. Where a kind has no experiment, those of the other stand in."""

    def __init__(
        self, groups: Divisions, covariance: SplineCovariance, noise: np.ndarray, totals: np.ndarray
    ) -> None:
        self._of_kind: dict[bool, Strength] = {}
        for apart in np.unique(covariance.apart).tolist():
            own = covariance.apart == apart
            counted = own | ~np.isin(groups.homes, groups.homes[own])
            self._of_kind[apart] = Strength(groups, covariance, noise, totals * counted)

    def at(self, division: int, cross: CrossCovariance, apart: np.ndarray | bool) -> np.ndarray:
        """At some sources of a division. `apart` marks those that are for neurons beside tracer."""
        return np.sum(
            [(apart == key) * each.at(division, cross) for key, each in self._of_kind.items()],
            axis=0,
        )


class Strength:
    """Each experiment speaks for its own division alone. One with no signal says nothing."""

    def __init__(
        self, groups: Divisions, covariance: SplineCovariance, noise: np.ndarray, totals: np.ndarray
    ) -> None:
        self._blocks: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._homes = np.where(totals > 0, groups.homes, -1)
        self._shares, used = np.ones(len(totals)), totals > 0
        for division in np.unique(groups.homes[used]).tolist():
            sites, shares, among = covariance.within(division)
            own = self._homes[sites] == division
            self._shares[sites[own]] = shares = shares[own]
            self._blocks[division] = sites[own], among[np.ix_(own, own)] / np.outer(shares, shares)
        logs = np.log(np.where(used, totals, 1))
        self._level = float(np.median(logs[used])) if used.any() else 0.0
        self._fit(((logs - self._level) * used)[None], _NOISE * noise)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((sites, among.copy()) for sites, among in self._blocks.values())

    def at(self, division: int, cross: CrossCovariance) -> np.ndarray:
        """At some sources of a division."""
        if division not in self._blocks:
            return np.zeros(cross.values.shape[1])
        weights = np.where(self._homes == division, self._coefficients / self._shares, 0)
        return np.exp(self._level + weights[cross.sites] @ cross.values)

    def _fit(self, logs: np.ndarray, noise: np.ndarray) -> None:
        process = GaussianProcess(self, noise)
        # Not by its own noise, which follows its dose: that may be the very figure that is wrong.
        spread = np.sqrt(process.left_out_variance + np.median(noise))
        judged = ~np.isnan(spread)  # a division's only experiment has none to differ from
        for _ in range(_REWEIGHTINGS if judged.any() else 0):
            misses = (logs - process.left_out(logs)[0])[0, judged]
            scaled = np.abs(misses) * np.median(spread[judged]) / spread[judged]
            deviation, doubted = max(1.48 * np.median(scaled), _LEAST_DEVIATION), noise.copy()
            doubted[judged] *= np.maximum(scaled / deviation / _DOUBTED, 1) ** 2
            del process  # its precision is as large as the next
            process = GaussianProcess(self, doubted)
        self._coefficients = process.coefficients(logs, np.zeros(logs.shape, bool))[0]
        if judged.any() and (usual := np.abs(misses) < _ASTRAY * deviation).any():
            self._level += float(np.log(np.exp(misses[usual]).mean()))  # from a geometric mean
