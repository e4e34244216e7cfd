"""How well a fit reproduces each injection of its problem."""

from dataclasses import dataclass

import numpy as np

from bigconn.analysis.connectome import Connectome
from bigconn.results.fit import stored_fit
from bigconn.results.measures import fit_squares
from bigconn.store.problem import Problem, stored_problem


@dataclass(frozen=True)
class InjectionFit:
    name: str
    fitted: bool
    site: int  # the source voxel with the most signal, in the user's order
    site_voxels: int
    error: float  # the paper's MSErel, or NaN without signal


def injection_fits(connectome: Connectome, problem: Problem) -> tuple[list[InjectionFit], float]:
    """Those of the fit's own problem, and the error over all that were fitted.

    Each is predicted by its own class. The connectome of a class or a kind gives only its own.
    """
    fit = connectome.fit
    X, squares = stored_problem(problem).sites, fit_squares(problem, fit, connectome.local)
    sites, sizes = fit.source.order[X.argmax(axis=0)].tolist(), (X > 0).sum(axis=0).tolist()
    fitted = range(problem.k) if fit.settings.injections is None else fit.settings.injections
    classes = stored_fit(fit).terms.classes
    own = [
        j
        for j in problem.kinds[fit.kind]
        if fit.cell_class is None or (classes and classes.of_injection[j] == fit.cell_class)
    ]

    def error(columns: list[int]) -> float:
        has_signal = squares.voxel[:, columns].any()
        return float(squares.parts(columns)["voxel_mse_rel"].mean()) if has_signal else np.nan

    fits = [
        InjectionFit(problem.injections[j], j in fitted, sites[j], sizes[j], error([j]))
        for j in own
    ]
    return fits, error([j for j in own if j in fitted])
