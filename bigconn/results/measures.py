"""How near a prediction is to the data, a chunk of rows at a time.

The paper's MSErel follows a few large injections and their strongest targets. People read a
connectome over several decades, one source at a time, so three more measures go beside it.
docs/explanation/method.md defines them all.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.groups import VoxelGroups
from bigconn.models.populations import key_of
from bigconn.models.prediction import Factors, Prediction, population_in, with_doses
from bigconn.models.terms.class_factors import ClassFactors
from bigconn.models.terms.near_field import NearField, Predictor
from bigconn.results.fit import Fit, FitLike, includes_local, open_fit, stored_fit
from bigconn.store.chunks import ChunkedArray
from bigconn.store.derived import derived
from bigconn.store.folder import PathLike
from bigconn.store.problem import NEURONS, Problem, by_kind, open_problem, stored_problem
from bigconn.store.sums import stored_regions
from bigconn.store.thinned import on_voxels_of, spans
from bigconn.store.voxels import have_same_voxels, shared_rows
from bigconn.words import listed

Errors = dict[str, float | None]


#: Each measure's key, and its name for people. The last two are scores, of which 1 is perfect.
MEASURES = {
    "voxel_mse_rel": "error by voxel",
    "regional_mse_rel": "error by region",
    "per_unit_mse_rel": "error per unit injected",
    "overlap": "overlap",
    "log_correlation": "log correlation",
}
OF_NEURONS = "neurons_"
_SCORES = ("overlap", "log_correlation")
_TILE_ENTRIES = 2**18
_LEAST_INSIDE = 0.9  # of a site, in the sources of a fit that is to predict it
_LEAST_SHARE = 1e-4  # of an experiment's total; the logarithm does not tell weaker ones apart


def loss_of(name: str, value: float) -> float:
    """A measure as something to lower."""
    return 1 - value if name.endswith(_SCORES) else value


def measure_text(name: str, value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}" if name.endswith(_SCORES) else f"{value:.1%}"


def shown_measures(errors: Mapping[str, Any], of_regions: bool) -> list[str]:
    """Those that are known. Where the targets are regions, there is no error by voxel."""
    known = [name for name in MEASURES if errors.get(name) is not None]
    return [name for name in known if not (of_regions and name == "voxel_mse_rel")]


def named_measures(errors: Mapping[str, Any], of_regions: bool) -> dict[str, str]:
    """The same with their names for people, and then those of any neurons beside tracer."""
    found = {name: MEASURES[name] for name in shown_measures(errors, of_regions)}
    more = {OF_NEURONS + name: f"neurons' {words}" for name, words in found.items()}
    return found | {name: words for name, words in more.items() if name in errors}


@dataclass(frozen=True)
class Squares:
    """All that the measures need, for each of a problem's injections."""

    voxel: np.ndarray  # (3, k) the squared norms of the masked error, prediction and truth
    totals: np.ndarray | None  # (2, regions, k) the prediction and the truth, by region
    doses: np.ndarray
    neurons: np.ndarray  # (k,) True for each that is one

    def __add__(self, other: "Squares") -> "Squares":
        """For two that are of different injections."""
        totals = None if self.totals is None else self.totals + other.totals
        return replace(self, voxel=self.voxel + other.voxel, totals=totals)

    def parts(self, injections: Sequence[int]) -> dict[str, np.ndarray]:
        """Each injection's part in each measure that applies. Their mean by kind is the measure."""
        columns = list(injections)
        norms, relative = self.voxel[:, columns], partial(_relative, self.neurons[columns])
        found = {"voxel_mse_rel": relative(norms)}
        if self.totals is not None:
            totals = self.totals[:, :, columns]
            found["regional_mse_rel"] = relative(norms := _norms(*totals))
            found |= _of_shares(totals) if totals.shape[1] > 1 else {}
        return found | {"per_unit_mse_rel": relative(norms / self.doses[columns] ** 2)}

    def errors(self, injections: Sequence[int], prefix: str = "", apart: bool = False) -> Errors:
        """With `apart`, or with both kinds, the names of the neurons' begin with `OF_NEURONS`."""
        errors: Errors = {}
        for kind, own in (kinds := by_kind(self.neurons, injections)).items():
            start = OF_NEURONS if kind == NEURONS and (apart or len(kinds) > 1) else ""
            parts = self.parts(own)
            means = {
                name: float(parts[name].mean()) if name in parts else None for name in MEASURES
            }
            errors |= {start + prefix + name: mean for name, mean in means.items()}
        return errors


def squares(
    problem: Problem,
    predict: Predictor,
    columns: Sequence[int] | None = None,
) -> Squares:
    """`predict` gives these `columns`, by default all. The other injections' entries are zero."""
    regions = derived(problem, "regions", partial(stored_regions, problem, problem.target))
    stored, own = stored_problem(problem), list(columns or range(problem.k))
    level, voxel = stored.levels[0], np.zeros((3, problem.k))
    totals = np.zeros((2, 1 if regions is None else regions.max() + 1, problem.k))
    for span in spans(problem):
        data = (
            each.read_columns(span, own) if columns else each.read(span.start, span.stop)
            for each in (level.Y, level.M)
        )
        found = *data, predict(span)
        # A few rows at a time, as these are in float64.
        for first in range(0, span.stop - span.start, height := 1 + _TILE_ENTRIES // len(own)):
            Y, M, guess = (each[first : first + height] for each in found)
            pair = np.multiply(M, guess, dtype=float), np.multiply(M, Y, dtype=float)
            voxel[:, own] += _norms(*pair)
            if regions is not None:
                groups = VoxelGroups(regions[span][first : first + height], totals.shape[1])
                present, occupied = groups.occupied()
                for total, values in zip(totals, pair, strict=True):
                    total[present[:, None], own] += occupied.sums(values)
    return Squares(voxel, None if regions is None else totals, stored.doses, stored.neurons)


def squared_error(
    problem: Problem, rows: slice, guess: np.ndarray, columns: Sequence[int] | None
) -> float:
    """Of a prediction for some stored rows, and these injections or all."""
    level, own = stored_problem(problem).levels[0], columns or slice(None)
    Y, M = (array.read(rows.start, rows.stop)[:, own] for array in (level.Y, level.M))
    misses = (guess - Y) * M
    return float(np.vecdot(misses, misses).sum(dtype=float))


def fit_squares(problem: Problem, fit: Fit, local: bool = True) -> Squares:
    """Of a fit's predictions, on any problem with its voxels. `local` includes its local term.

    Each injection is predicted by its own class, unless the fit was opened for one class.
    """
    stored, own = stored_fit(fit), problem.identity == fit.problem["identity"]
    by_column: list[ClassFactors | None] = [None] * problem.k
    if fit.cell_class is None:
        stored, classes = stored.of(None), stored.terms.classes
        names = stored.populations.classes if own else [None] * problem.k
        names = classes.in_another(problem) if classes and not own else names
        apart = stored_problem(problem).neurons & (len(fit.kinds) > 1)
        found = {
            key: stored.of_class(key) for key in stored.populations.members(fit.settings.injections)
        }
        by_column = [population_in(found, key) for key in map(key_of, apart, names)]
    U, V = map(_sequential_reader, stored.factors())
    factors = Factors(U, lambda rows: V(slice(rows[0], rows[-1] + 1))[rows - rows[0]])
    K, dtype = stored.terms.K(fit) if local else None, fit.settings.dtype
    near = NearField(problem, K, dtype) if K else None
    linear = Prediction(problem, factors, near, dtype, range(problem.k), by_column)
    return squares(problem, with_doses(problem, fit.settings, linear, own=own))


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
        The data, by default the fit's own. Another problem on the same atlas is scored on the
        targets that both have.
    injections : sequence of int, optional
        The columns to score. By default they are the fitted ones, of its class if it was opened for
        one, or all of another problem; in either case, those of the fit's kind.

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
    if injections is None:
        fitted = fit.classes.get(fit.cell_class or "", fit.kinds[fit.kind])
        injections = fitted if is_own else found.kinds.get(fit.kind, range(found.k))
    if not len(injections) or not all(0 <= column < found.k for column in injections):
        raise InputError(f"injections is {injections}. Give indices from 0 to {found.k - 1}.")
    if others := by_kind(stored_problem(found).neurons, injections).keys() - {fit.kind}:
        raise InputError(
            f"These answers of {fit.path} are for {fit.kind}, and some of the experiments are "
            f"{others.pop()}. Open a fit for their kind."
        )
    errors = fit_squares(found if is_own else _shared(fit, found, injections), fit, local)
    return {name: errors.errors(injections)[name] for name in ("voxel_mse_rel", "regional_mse_rel")}


def _shared(fit: Fit, problem: Problem, injections: Sequence[int]) -> Problem:
    if have_same_voxels(fit, problem):
        return problem
    if not len(shared_rows(fit, problem, "target")[0]):
        raise InputError(
            f"{problem.path} and {fit.path} are on different voxels, and share no target. Import "
            "the new injections on the fit's atlas, and by region only if its targets are."
        )
    moved = on_voxels_of(problem, fit)
    inside = stored_problem(moved).sites.sum(axis=0) / stored_problem(problem).doses
    if outside := [problem.injections[j] for j in injections if inside[j] < _LEAST_INSIDE]:
        raise InputError(
            f"The sites of {listed(outside, most=5)} lie outside the sources of {fit.path}. Leave "
            "them out, or import them with the fit's --source-regions."
        )
    return moved


def _relative(neurons: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The two kinds have units of their own."""
    sizes = norms[1:].sum(axis=0)
    means = np.bincount(neurons, sizes) / np.bincount(neurons).clip(1)
    return 2 * norms[0] / np.where(means > 0, means, 1)[neurons.astype(int)]


def _of_shares(totals: np.ndarray) -> dict[str, np.ndarray]:
    """An injection with no predicted or no measured signal scores 0."""
    totals = np.maximum(totals, 0)
    sums = totals.sum(axis=1, keepdims=True)
    shares = totals / np.where(sums > 0, sums, 1)
    logs = np.log(shares + _LEAST_SHARE)
    logs -= logs.mean(axis=1, keepdims=True)
    spread = np.where(np.ptp(logs, axis=1) > 0, np.linalg.norm(logs, axis=1), np.inf).prod(axis=0)
    return {
        "overlap": shares.min(axis=0).sum(axis=0),
        "log_correlation": logs.prod(axis=0).sum(axis=0) / spread,
    }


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
