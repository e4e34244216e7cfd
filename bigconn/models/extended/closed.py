"""The direct method's W, before it is factorised. docs/method.md derives it.

Without its sign constraint and the smoothing of targets, the spline predicts each source as a
weighted sum of the injections' projections. Those are smoothed as they are, or as square roots.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bigconn.models.anatomy import Groups
from bigconn.models.base import Predictor, site_sums
from bigconn.models.extended.extension import responses
from bigconn.models.extended.localdata import local_term
from bigconn.models.extended.prior import Cells, Prior
from bigconn.models.kernel import WeightedMean
from bigconn.models.settings import Settings, extension_of
from bigconn.models.signals import NearField
from bigconn.store.problem import stored_problem

_BATCH_ENTRIES = 2**22
# That of a division's mean, over that of a site. It is large, so that far from every injection a
# source projects as its division does on the whole, even if that has few injections.
_MEAN_VARIANCE = 10.0


@dataclass(frozen=True)
class Targets:
    """Some targets' signal per unit injected, with a column for each fitted injection."""

    smoothed: np.ndarray  # beyond the local term, as roots if those are used, and with no gaps
    plain: np.ndarray  # as the kernel model takes it; no columns if there is no blend

    def __getitem__(self, rows: np.ndarray) -> "Targets":
        return Targets(self.smoothed[rows], self.plain[rows])


@dataclass(frozen=True)
class Sources:
    """Some sources, as weights on the two parts of `Targets`: a column for each source."""

    smoothed: np.ndarray
    plain: np.ndarray

    def __getitem__(self, columns: np.ndarray | slice) -> "Sources":
        return Sources(self.smoothed[:, columns], self.plain[:, columns])


class ClosedForm:
    def __init__(self, groups: Groups, settings: Settings) -> None:
        self._groups, self._extension = groups, (extension := extension_of(settings))
        self._stored, self._dtype = stored_problem(groups.problem), settings.dtype
        self._mask = self._stored.levels[0].M if settings.mask else self._stored.valid
        self.prior, columns = Prior.of(groups, extension), groups.columns
        self._mean = WeightedMean(groups, extension.blend_width) if extension.blend else None
        has_local = np.any(extension.local_heights)
        term = local_term(extension, 1.0, groups.problem, stored=True) if has_local else None
        self._near = NearField(groups.problem, term, self._dtype) if term else None
        varying, level = np.zeros((2, len(columns), groups.problem.k))
        for block in map(self.prior.block, groups.injected):
            own, place = self._among(block.touching)
            varying[np.ix_(place, block.touching)] += block.covariance[own]
            level[np.ix_(place, block.touching)] += np.outer(block.shares[own], block.shares)
        self._level = _MEAN_VARIANCE * float(np.median(varying[:, columns].diagonal()))
        self._with_sites = varying + self._level * level
        length = (settings.smoothing or 0) * extension.alpha**0.5
        doses = np.array(extension.doses) / extension.typical_dose
        noise = (
            length**4 * len(columns) / groups.problem.nx * doses ** (extension.weight_exponent - 2)
        )
        self._precision = np.linalg.inv(self._with_sites[:, columns] + np.diag(noise))
        self._scale = (1 - extension.blend) * (self._totals_ratio() if extension.roots else 1.0)

    def targets(self, rows: slice) -> Targets:
        units, seen = self._units(rows)
        plain = self._mean.U(rows) / responses(self._extension) if self._mean else units[:, :0]
        return Targets(self._prepared(units, seen), plain.astype(self._dtype))

    def strengths(self, rows: slice, own: np.ndarray) -> np.ndarray:
        """The mean signal per unit in these targets, over the fitted injections marked `own`."""
        columns = np.array(self._groups.columns)[own]
        Y = self._stored.levels[0].Y.read(rows.start, rows.stop)
        return np.maximum(Y[:, columns] / self._stored.doses[columns], 0).mean(axis=1)

    def sources(self, cells: Cells, division: int) -> Sources:
        own, place = self._among(cells.touching)
        covariance = (
            cells.with_sites()[:, own] + self._level * self.prior.block(division).shares[own]
        )
        plain = np.zeros((len(cells.places), 0))
        if self._mean:
            plain = self._mean.weights(cells.places, np.full(len(cells.places), division))
        smoothed = self._precision[:, place].astype(self._dtype) @ covariance.T.astype(self._dtype)
        return Sources(smoothed, _normal(plain.T, self._dtype))

    def field(self, targets: Targets, sources: Sources) -> np.ndarray:
        """W less its local term, for these targets and sources."""
        field = self._undone(targets.smoothed @ sources.smoothed)
        field *= self._scale
        if self._mean:
            used = np.flatnonzero(sources.plain.any(axis=1))
            field += targets.plain[:, used] @ (self._extension.blend * sources.plain[used])
        return field

    def predictor(self) -> Predictor:
        """It takes each site as one source, which is close to summing over its voxels."""
        problem, doses = self._groups.problem, self._stored.doses
        plain = site_sums(problem, self._mean.V) / doses if self._mean else np.zeros((0, problem.k))
        smoothed = self._precision @ self._with_sites
        sites = Sources(smoothed.astype(self._dtype), _normal(plain, self._dtype))

        def predict(rows: slice) -> np.ndarray:
            far = self.field(self.targets(rows), sites) * doses.astype(self._dtype)
            return far + (1 - self._extension.blend) * self._near(rows) if self._near else far

        return predict

    def spans(self) -> Iterator[slice]:
        Y = self._stored.levels[0].Y
        return (slice(*Y.bounds(index)) for index in range(Y.n_chunks))

    def _among(self, touching: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these injections are fitted, and their places among the fitted ones."""
        own = np.flatnonzero(np.isin(touching, self._groups.columns))
        return own, np.searchsorted(self._groups.columns, touching[own])

    def _units(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """The signal beyond the local term, per unit injected, and where it was observed."""
        columns, extension = self._groups.columns, self._extension
        Y = self._stored.levels[0].Y.read(rows.start, rows.stop)[:, columns]
        units = Y / responses(extension).astype(self._dtype)
        if self._near:
            units -= self._near(rows)[:, columns]
        seen = self._mask.read(rows.start, rows.stop)[:, columns] > 0
        return units * seen / np.array(extension.doses, self._dtype), seen

    def _prepared(self, units: np.ndarray, seen: np.ndarray) -> np.ndarray:
        values = np.sqrt(np.maximum(units, 0)) if self._extension.roots else units.copy()
        _fill_gaps(values, seen, self._precision)
        return values

    def _undone(self, field: np.ndarray) -> np.ndarray:
        np.maximum(field, 0, out=field)
        return np.square(field, out=field) if self._extension.roots else field

    def _totals_ratio(self) -> float:
        """A mean of roots, squared, falls short of the mean. This makes up for it.

        It is the injections' total signal, over what the others predict for each when it is left
        out.
        """
        others = np.eye(len(self._precision)) - self._precision / self._precision.diagonal()
        step = math.ceil(self._groups.problem.ny * len(others) / _BATCH_ENTRIES)
        measured, predicted = np.zeros((2, len(others)))
        for rows in self.spans():
            units, seen = (each[::step] for each in self._units(rows))
            guess = self._undone(self._prepared(units, seen) @ others.astype(self._dtype))
            measured += np.maximum(units, 0).sum(axis=0)
            predicted += (guess * seen).sum(axis=0)
        doses = np.array(self._extension.doses)
        return float(measured @ doses / (predicted @ doses)) if predicted.any() else 1.0


def _fill_gaps(values: np.ndarray, seen: np.ndarray, precision: np.ndarray) -> None:
    """Put what the other injections predict in place of each zero that was not observed.

    The row's fit is then exactly the one without those injections.
    """
    gaps = (~seen).sum(axis=1)
    for count in np.unique(gaps[gaps > 0]).tolist():
        alike, size = np.flatnonzero(gaps == count), max(1, _BATCH_ENTRIES // count**2)
        for rows in (alike[start : start + size] for start in range(0, len(alike), size)):
            hidden = np.nonzero(~seen[rows])[1].reshape(-1, count)
            pull = np.take_along_axis(values[rows] @ precision, hidden, axis=1)
            among = precision[hidden[:, :, None], hidden[:, None, :]]
            values[rows[:, None], hidden] = -np.linalg.solve(among, pull[..., None])[..., 0]


def _normal(weights: np.ndarray, dtype: str) -> np.ndarray:
    """Without the faintest, whose products would be subnormal and slow."""
    return np.where(weights < 1e-12, 0, weights).astype(dtype)
