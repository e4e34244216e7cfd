"""The paper's relative mean squared error, by voxel and by region, a chunk of rows at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigconn.errors import InputError
from bigconn.models import terms_of
from bigconn.models.base import Predictor
from bigconn.models.signals import signals, spread_out, stored_coords
from bigconn.results.fit import Fit, FitLike, includes_local, open_fit, stored_fit
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem, open_problem, stored_problem
from bigconn.store.spool import Spool
from bigconn.store.sums import region_sums, stored_regions

Errors = dict[str, float | None]


@dataclass(frozen=True)
class Squares:
    """For each injection, the squared norms of the masked error, prediction and truth: (3, k)."""

    voxel: np.ndarray
    regional: np.ndarray | None

    def errors(self, injections: Sequence[int], prefix: str = "") -> Errors:
        def relative(squares: np.ndarray) -> float:
            error, prediction, truth = squares[:, list(injections)].sum(axis=1)
            return float(2 * error / (prediction + truth)) if error else 0.0

        return {
            f"{prefix}voxel_mse_rel": relative(self.voxel),
            f"{prefix}regional_mse_rel": None if self.regional is None else relative(self.regional),
        }

    def shares(self, injections: Sequence[int]) -> list[float]:
        """What each adds to the sum of their errors by voxel and by region."""
        picked = [s[:, list(injections)] for s in (self.voxel, self.regional) if s is not None]
        return np.sum([2 * s[0] / (s[1:].sum() or 1) for s in picked], axis=0).tolist()


def squares(problem: Problem, predict: Predictor) -> Squares:
    level, regions = stored_problem(problem).levels[0], stored_regions(problem, problem.target)
    voxel = np.zeros((3, problem.k))
    totals = np.zeros((2, 1 if regions is None else regions.max() + 1, problem.k))
    for rows, Y in level.Y.chunks():
        M = level.M.read(rows.start, rows.stop).astype(np.float64)
        pair = M * predict(rows), M * Y
        voxel += _norms(*pair)
        if regions is not None:
            totals += [region_sums(regions, rows, values) for values in pair]
    return Squares(voxel, None if regions is None else _norms(*totals))


def fit_squares(problem: Problem, fit: Fit, local: bool = True) -> Squares:
    """Of a fit's predictions, on any problem with its voxels. `local` includes its local term.

    An injection that it was fitted to has its gain. Any other has a gain of 1.
    """
    (U, V), terms = stored_fit(fit).factors(), terms_of(fit.settings)
    stored = stored_problem(problem)
    Z = np.zeros((V.shape[1], problem.k))
    for rows, chunk in V.chunks():
        Z += chunk.T @ stored.levels[0].X.read(rows.start, rows.stop)
    read, Z = _sequential_reader(U), Z.astype(U.dtype)
    factors = terms.dose_law(stored.doses)
    if problem.identity == fit.problem["identity"]:
        factors[fit.settings.injections or slice(None)] *= terms.gains
    if not (local and terms.local):
        return squares(problem, lambda rows: read(rows) @ Z * factors)
    term = terms.local(*stored_coords(problem), fit.atlas)
    with Spool() as spool:
        for signal in signals(problem, term, range(problem.k)):
            spool.add({"near": signal.astype(U.dtype)})
        near = partial(spread_out, spool, "near", term.rows.members)
        return squares(problem, lambda at: (read(at) @ Z + near(at.start, at.stop)) * factors)


def have_same_voxels(first: Fit | Problem, second: Fit | Problem) -> bool:
    """And in the same order."""
    return all(
        np.array_equal(np.asarray(getattr(ours, table)), np.asarray(getattr(theirs, table)))
        for ours, theirs in ((first.source, second.source), (first.target, second.target))
        for table in ("order", "coords")
    )


def mse_rel(
    fit: FitLike,
    problem: PathLike | Problem | None = None,
    injections: Sequence[int] | None = None,
) -> Errors:
    """The paper's relative mean squared error of a fit's predictions.

    Parameters
    ----------
    fit : path, fsspec URL, Fit or Connectome
        The fit.
    problem : path, fsspec URL or Problem, optional
        The data, by default the fit's own. Another problem must have the same voxels.
    injections : sequence of int, optional
        The columns to score. By default they are the fitted ones, or all of another problem.

    Returns
    -------
    dict
        `voxel_mse_rel`, and `regional_mse_rel`, which is None if the targets have no labels.
    """
    local, fit = includes_local(fit), open_fit(fit)
    found = open_problem(fit.problem["path"] if problem is None else problem)
    is_own = found.identity == fit.problem["identity"]
    if problem is None and not is_own:
        raise InputError(f"{found.path} is not the problem of {fit.path}. Give that problem.")
    if not is_own and not have_same_voxels(fit, found):
        raise InputError(
            f"{found.path} and {fit.path} are on different voxels. Import the new injections with "
            "the source and the target of the fit, in the same order."
        )
    if injections is None:
        injections = (is_own and fit.settings.injections) or range(found.k)
    if not len(injections) or not all(0 <= column < found.k for column in injections):
        raise InputError(f"injections is {injections}. Give indices from 0 to {found.k - 1}.")
    return fit_squares(found, fit, local).errors(injections)


def _norms(prediction: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.stack([np.einsum("ij,ij->j", a, a) for a in (prediction - truth, prediction, truth)])


def _sequential_reader(array: ChunkedArray) -> Callable[[slice], np.ndarray]:
    """Reads rows through the last chunks read, which may be far taller than what is asked for."""
    held, first = np.empty((0, *array.shape[1:])), 0

    def read(rows: slice) -> np.ndarray:
        nonlocal held, first
        if not first <= rows.start < rows.stop <= first + len(held):
            first = rows.start
            held = array.read(first, array.bounds((rows.stop - 1) // array.chunk_rows)[1])
        return held[rows.start - first : rows.stop - first]

    return read
