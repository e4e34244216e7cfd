"""Nadaraya-Watson regression with a Gaussian, within each division, after Knox et al. (2019).

A source voxel projects as a weighted mean of its division's injections, each per unit injected and
with the signal in its site kept. Where imaging failed, the other injections stand in. So it is some
U Vᵀ too, with a column for each injection.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigconn.errors import InputError
from bigconn.models.anatomy import DIVISIONS, Divisions, divisions_in
from bigconn.models.base import (
    DRAFT_FOLDS,
    Candidates,
    ClosedForm,
    Cost,
    Part,
    SearchSpace,
    setting,
)
from bigconn.models.options import LengthOption, Request
from bigconn.models.prediction import BATCH_ROWS, Factors
from bigconn.models.settings import Settings, fitted_gains
from bigconn.models.terms.near_field import Predictor
from bigconn.store.chunks import ChunkedArray, runs
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import site_centres
from bigconn.store.thinned import span_rows

SIGMAS = (1.0, 2.0, 3.0, 5.0, 8.0, 13.0)
_BYTES_A_VOXEL, _BYTES_AN_ENTRY, _BYTES_A_WEIGHT, _BYTES_A_PAIR = 60, 24, 16, 16  # measured
_FAINTEST = 1e-20  # of a weight in V; subnormal numbers would slow every query


@dataclass(frozen=True, kw_only=True)
class Kernel(ClosedForm):
    model = "kernel"

    sigma: float = setting(LengthOption("sigma", "LENGTH", "the width of its Gaussian", str))
    divisions: Sequence[int] = setting(DIVISIONS, ())

    @classmethod
    def check(cls, problem: Problem, request: Request) -> None:
        if not request.get("mask", True):
            raise InputError(
                "The kernel model always uses the signal in the sites. Drop --no-mask."
            )

    @classmethod
    def defaults(cls, problem: Problem, request: Request) -> Request:
        return {"divisions": divisions_in(problem, request)}

    @classmethod
    def is_open(cls, request: Request) -> bool:
        return "sigma" not in request

    @classmethod
    def search_space(cls, problem: Problem, given: Request, settled: Request) -> SearchSpace:
        return {"sigma": Candidates(SIGMAS, 2)}

    def calibrated(self, problem: Problem, init: Settings | None = None) -> Settings:
        parameters = {"divisions": list(self.divisions)}
        return replace(super().calibrated(problem), sigma=self.sigma, parameters=parameters)

    def arrays(self, problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
        return Divisions.of(problem, self.divisions, self.injections).written(fit)

    def cost(self, problem: Problem) -> Cost:
        k, itemsize = len(self.columns(problem)), np.dtype(self.dtype).itemsize
        is_sparse, span = stored_problem(problem).is_sparse, min(problem.ny, span_rows(problem))
        pairs = 0 if is_sparse else k**2  # they fill the gaps
        of_sources = k * min(problem.nx, BATCH_ROWS) * _BYTES_A_WEIGHT + pairs * _BYTES_A_PAIR
        held_out = problem.k // DRAFT_FOLDS * (k * _BYTES_A_WEIGHT + span * _BYTES_AN_ENTRY)
        return Cost(
            held=(problem.nx + problem.ny) * _BYTES_A_VOXEL,
            working=of_sources + span * problem.k * _BYTES_AN_ENTRY,
            drafting=held_out if is_sparse else None,
            disk=(problem.ny + problem.nx) * k * itemsize,
        )

    def factors(self, problem: Problem, settings: Settings, parts: Sequence[Part]) -> Factors:
        mean = self._mean(problem, settings)
        return Factors(mean.U, mean.V)

    def draft(self, problem: Problem, settings: Settings, columns: Sequence[int]) -> Predictor:
        """It goes a division at a time, and neurons' axons stay sparse."""
        mean, axons = self._mean(problem, settings), stored_problem(problem).axons
        weights = mean.over_sites(columns)
        if axons is None:
            return lambda rows: mean.U(rows) @ weights
        weights = (weights / mean.doses[:, None]).astype(axons.dtype)
        return lambda rows: axons[rows][:, self.columns(problem)] @ weights

    def _mean(self, problem: Problem, settings: Settings) -> "WeightedMean":
        mean = WeightedMean(Divisions.of(problem, self.divisions, self.injections), self.sigma)
        if (gains := fitted_gains(settings)) is not None:
            mean.doses = mean.doses * gains
        return mean


class WeightedMean:
    """The kernel model's factors."""

    def __init__(self, groups: Divisions, sigma: float) -> None:
        self._groups, self._sigma = groups, sigma
        self._stored = stored_problem(groups.problem)
        self._centres = site_centres(groups.problem, groups.columns)
        #: What each injection's signal is divided by.
        self.doses = self._stored.doses[groups.columns]

    @cached_property
    def _neighbours(self) -> np.ndarray:
        homes = self._groups.homes
        return self.weights(self._centres, homes).T + 1e-30 * (homes[:, None] == homes)

    def U(self, rows: slice) -> np.ndarray:
        stored, columns = self._stored, self._groups.columns
        Y = stored.levels[0].Y.read(rows.start, rows.stop)[:, columns]  # zero where invalid
        valid = stored.valid.read(rows.start, rows.stop)[:, columns] > 0
        return self.filled(Y / self.doses, valid)

    def filled(self, units: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """In place. Where imaging failed, the nearest injections stand in."""
        gaps = ~valid.all(axis=1) & valid.any(axis=1)
        if not gaps.any():
            return units
        seen = valid[gaps] @ self._neighbours
        filled = (units[gaps] @ self._neighbours) / np.where(seen > 0, seen, 1)
        units[gaps] = np.where(valid[gaps], units[gaps], filled)
        return units

    def V(self, rows: np.ndarray) -> np.ndarray:
        return self.weights(self._stored.positions[rows], self._groups.of_source[rows], _FAINTEST)

    def over_sites(self, columns: Sequence[int]) -> np.ndarray:
        """Vᵀ X for these of the problem's injections."""
        sites, homes = self._stored.sites[:, list(columns)], self._groups.homes
        used, sums = np.diff(sites.indptr) > 0, np.zeros((len(homes), len(columns)))
        for group in self._groups.injected:
            inside = np.flatnonzero(used & (self._groups.of_source == group))
            for rows in (inside[run] for run in runs(len(inside), BATCH_ROWS)):
                weights = self.weights_in(self._stored.positions[rows], group)
                sums[homes == group] += np.where(weights < _FAINTEST, 0, weights).T @ sites[rows]
        return sums

    def weights(self, places: np.ndarray, groups: np.ndarray, least: float = 0) -> np.ndarray:
        """(places, injections). A row sums to one, however far its group's nearest injection."""
        weights, homes = np.zeros((len(places), len(self._centres))), self._groups.homes
        for group in np.intersect1d(groups, homes).tolist():
            found = self.weights_in(places[own := groups == group], group)
            weights[np.ix_(own, homes == group)] = np.where(found < least, 0, found)
        return weights

    def weights_in(self, places: np.ndarray, group: int) -> np.ndarray:
        """(places, the group's injections)."""
        from scipy.spatial.distance import cdist  # slow to import, and most commands do without

        squares = cdist(places, self._centres[self._groups.homes == group], "sqeuclidean")
        near = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * self._sigma**2))
        return near / near.sum(axis=1, keepdims=True)
