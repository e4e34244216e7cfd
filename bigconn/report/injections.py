"""How well a fit reproduces each injection of its problem."""

from dataclasses import dataclass

import numpy as np

from bigconn.errors import InputError
from bigconn.model.connectome import Connectome
from bigconn.store.problem import Problem


@dataclass(frozen=True)
class InjectionFit:
    name: str
    fitted: bool
    site: int  # the source voxel with the most signal, in the user's order
    site_voxels: int
    # Squared norms over the observed targets.
    residual: float
    predicted: float
    measured: float


def mse_rel(fits: list[InjectionFit]) -> float:
    """The paper's 2 ‖WX − Y‖² / (‖WX‖² + ‖Y‖²) over these injections; NaN without signal."""
    scale = sum(item.predicted + item.measured for item in fits)
    return 2 * sum(item.residual for item in fits) / scale if scale else np.nan


def injection_fits(connectome: Connectome, problem: Problem) -> list[InjectionFit]:
    """One pass over the factors and the data."""
    fit, level = connectome.fit, problem._levels[0]
    if problem.identity != fit.problem["identity"]:
        raise InputError(
            f"{problem.path} is not the problem that {fit.path} was fitted to. Give that one as "
            f"--problem; it was at {fit.problem['path']}."
        )
    Z = np.zeros((connectome.rank, problem.k))
    highest, site, sizes = np.zeros(problem.k), np.zeros(problem.k, int), np.zeros(problem.k, int)
    for rows, V in connectome._V.array.chunks():
        X = level.X.read(rows.start, rows.stop)
        Z += V.T @ X
        sizes += (X > 0).sum(axis=0)
        site = np.where(X.max(axis=0) > highest, rows.start + X.argmax(axis=0), site)
        highest = np.maximum(highest, X.max(axis=0))
    mask, norms = level.M if fit.settings.mask else problem._valid, np.zeros((3, problem.k))
    for rows, U in connectome._U.array.chunks():
        observed = mask.read(rows.start, rows.stop)
        predicted = U @ Z.astype(U.dtype) * observed
        measured = level.Y.read(rows.start, rows.stop) * observed
        for total, part in zip(norms, (predicted - measured, predicted, measured), strict=True):
            total += np.square(part).sum(axis=0, dtype=float)
    fitted = range(problem.k) if fit.settings.injections is None else fit.settings.injections
    sites = fit.source.order[site].tolist()
    return [
        InjectionFit(name, j in fitted, sites[j], int(sizes[j]), *norms[:, j].tolist())
        for j, name in enumerate(problem.injections)
    ]
