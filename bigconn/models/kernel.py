"""Nadaraya-Watson regression with a Gaussian, after Knox et al. (2018).

A source voxel projects as a weighted mean of the injections around it, each per unit injected and
with the signal in its site kept. Where imaging failed, the other injections stand in. So it is some
U Vᵀ too, with a column for each injection.
"""

from dataclasses import replace

import numpy as np

from bigconn.errors import InputError
from bigconn.models.base import Factors, Ladder, Model, Request
from bigconn.models.options import LengthOption
from bigconn.models.settings import Settings
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import site_centres

SIGMAS = (1.0, 2.0, 3.0, 5.0, 8.0, 13.0)
_FAINTEST = 1e-20  # of a weight in V; subnormal numbers would slow every query


class Kernel(Model):
    name = "kernel"
    options = (LengthOption("sigma", "LENGTH", "the width of its Gaussian", str),)
    implied_by = ("sigma",)
    swept = "sigma"

    def check(self, problem: Problem, request: Request) -> None:
        if not request.get("mask", True):
            raise InputError(
                "The kernel model always uses the signal in the sites. Drop --no-mask."
            )

    def is_open(self, request: Request) -> bool:
        return "sigma" not in request

    def ladders(self, problem: Problem, request: Request) -> dict[str, Ladder]:
        return {"sigma": Ladder(SIGMAS, 2)}

    def settings(self, problem: Problem, request: Request, init: Settings | None) -> Settings:
        settings = super().settings(problem, request, init)
        return replace(settings, sigma=request["sigma"], parameters={})

    def request(self, settings: Settings) -> Request:
        return super().request(settings) | {"sigma": settings.sigma}

    def factors(self, problem: Problem, settings: Settings) -> Factors:
        stored, columns = stored_problem(problem), settings.injections or list(range(problem.k))
        level, centres, sigma = stored.levels[0], site_centres(problem, columns), settings.sigma
        assert sigma is not None
        stand_ins = _weights(centres, centres, sigma).T + 1e-30

        def U(rows: slice) -> np.ndarray:
            Y = level.Y.read(rows.start, rows.stop)[:, columns]  # zero where invalid
            units = Y / stored.doses[columns]
            valid = stored.valid.read(rows.start, rows.stop)[:, columns] > 0
            gaps = ~valid.all(axis=1) & valid.any(axis=1)
            filled = (units[gaps] @ stand_ins) / (valid[gaps] @ stand_ins)
            units[gaps] = np.where(valid[gaps], units[gaps], filled)
            return units

        def V(rows: np.ndarray) -> np.ndarray:
            weights = _weights(level.source.position.take(rows), centres, sigma)
            return np.where(weights < _FAINTEST, 0, weights)

        return Factors(U, V)


def _weights(places: np.ndarray, centres: np.ndarray, sigma: float) -> np.ndarray:
    """Gaussian weights (places, centres) whose rows sum to one, however far the nearest centre."""
    from scipy.spatial.distance import cdist  # slow to import, and most commands do without

    squares = cdist(places, centres, "sqeuclidean")
    weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * sigma**2))
    return weights / weights.sum(axis=1, keepdims=True)
