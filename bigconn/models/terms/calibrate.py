"""The extended model's dose curve, gains and local heights, from the fitted injections alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigconn.gp.scatter import scatter
from bigconn.models.anatomy import Divisions
from bigconn.models.dose_law import estimated_curvature
from bigconn.models.extension import (
    Extension,
    are_neurons,
    populations_of,
    residual_scales,
    responses,
)
from bigconn.models.nonnegative import nonnegative_least_squares
from bigconn.models.populations import is_mixed
from bigconn.models.terms.class_gains import rounded, with_class_gains
from bigconn.models.terms.local import unit_fields
from bigconn.store.chunks import ChunkedArray
from bigconn.store.derived import derived
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import site_centres
from bigconn.store.thinned import thinned

_MOST_GAIN = 10.0  # and the least is its inverse
_SHORTFALL_WEIGHT = 0.5
_HEIGHT_PASSES = 3  # of reweighting, which is Newton's method here


def calibrated(groups: Divisions, bare: Extension, mask: bool) -> Extension:
    """`bare` has the settings that were asked for, the doses, and the gains of the batches.

    A large problem is judged by a sample of its targets. Beside neurons, the terms that concern
    injections are judged by the tracer alone.
    """
    has_populations = bool(populations_of(groups.problem, bare))
    if not (bare.dose_curve or bare.gain_share or has_populations or bare.local_widths):
        return bare
    groups = replace(groups, problem=thinned(groups.problem))
    problem, stored = groups.problem, stored_problem(groups.problem)
    M = stored.levels[0].M if mask else stored.valid
    own = ~(neurons := are_neurons(bare)) | (not is_mixed(neurons))
    columns, gains = np.array(groups.columns)[own].tolist(), np.array(bare.gains)

    def of_injections() -> Extension:
        kept = {name: np.array(getattr(bare, name))[own].tolist() for name in ("doses", "gains")}
        return replace(bare, **kept, neurons=[])

    if bare.dose_curve:
        signals = _signals(problem, M)[columns] / gains[own]
        curvature = _curvature(replace(groups, columns=columns), of_injections(), signals)
        bare = replace(bare, dose_curvature=curvature)
    if bare.gain_share:
        gains[own] *= _uptakes(problem, of_injections(), columns, _signals(problem, M)[columns])
        bare = replace(bare, gains=gains.tolist())
    if has_populations:
        bare = with_class_gains(groups, bare, mask)
    if bare.local_widths:
        found = _with_heights(problem, of_injections(), columns, M)
        bare = replace(bare, local_heights=found.local_heights, local_gains=found.local_gains)
    return bare


def _signals(problem: Problem, M: ChunkedArray) -> np.ndarray:
    """(k,) all that was observed of each injection."""

    def summed() -> np.ndarray:
        chunks = stored_problem(problem).levels[0].Y.chunks()
        parts = [(Y * M.read(own.start, own.stop)).sum(axis=0, dtype=float) for own, Y in chunks]
        return np.sum(parts, axis=0)

    return derived(problem, "signals", summed, M is stored_problem(problem).valid)


def _curvature(groups: Divisions, bare: Extension, signal: np.ndarray) -> float:
    """Injections are compared within a division and a class."""
    names = bare.classes.of_injection if bare.classes else [None] * groups.problem.k
    kinds = [f"{home} {names[j]}" for home, j in zip(groups.homes, groups.columns, strict=True)]
    return estimated_curvature(np.divide(bare.doses, bare.typical_dose), signal, np.array(kinds))


def _uptakes(
    problem: Problem, bare: Extension, columns: list[int], signal: np.ndarray
) -> np.ndarray:
    """An injection's uptake is what its place leaves unexplained of its signal for its dose."""
    logs, seen = np.zeros(len(columns)), signal > 0
    if seen.sum() > 1:
        strength = np.log(signal[seen] / (responses(bare) * bare.doses)[seen])
        logs[seen] = bare.gain_share * scatter(strength, site_centres(problem, columns)[seen])
    gains = np.exp(logs).clip(1 / _MOST_GAIN, _MOST_GAIN)
    # So that they move signal between injections, and leave its total alone.
    return gains / np.average(gains, weights=bare.doses)


def _with_heights(
    problem: Problem, extension: Extension, columns: Sequence[int], M: ChunkedArray
) -> Extension:
    """Those with which K alone has the least loss, if what it leaves unexplained counts less.

    U Vᵀ can make up for a K that is too low, but not for one that is too high. By plain least
    squares, the two together would therefore predict too much.
    """
    members, fields = unit_fields(problem, extension)
    Y, seen = (array.take(members) for array in (stored_problem(problem).levels[0].Y, M))
    response = responses(extension)
    scales, heights = residual_scales(extension), np.zeros(len(fields))
    # Most targets lie beyond an injection's reach, and they add nothing that the heights change.
    reached = (sum(fields) > 0) & (seen > 0)
    rows, own = np.nonzero(np.take(reached, columns, axis=1))
    entries = rows * problem.k + np.array(columns)[own]
    terms = np.stack([*(each.take(entries) * response[own] for each in fields), Y.take(entries)])
    terms *= scales[own]
    for _ in range(_HEIGHT_PASSES):
        weights = np.where(heights @ terms[:-1] > terms[-1], 1, _SHORTFALL_WEIGHT)
        gram = (terms * weights) @ terms.T
        heights = _least_squares(gram)
    extension = replace(extension, local_heights=heights.tolist())
    if extension.classes is None or not heights.any():
        return extension
    names = list(extension.classes.members(columns))
    of_column = np.array(extension.classes.of_injection, object)[list(columns), None]
    member = of_column == np.array(names, object)
    gains = _local_gains(heights @ terms[:-1], terms[-1], own, member)
    return replace(extension, local_gains=dict(zip(names, rounded(gains), strict=True)))


def _local_gains(K: np.ndarray, y: np.ndarray, own: np.ndarray, member: np.ndarray) -> np.ndarray:
    """Each class's factor on K, by the same loss. Each has one more experiment, of gain 1.

    An entry of K and y is of injection `own`, and `member` is (injections, classes).
    """
    gains = np.ones(member.shape[1])
    for _ in range(_HEIGHT_PASSES):
        factors = member @ gains + ~member.any(axis=1)
        weights = np.where(factors[own] * K > y, 1, _SHORTFALL_WEIGHT) * K
        shown, expected = (np.bincount(own, weights * each, len(member)) for each in (y.clip(0), K))
        gains = (shown @ member + expected.mean()) / (expected @ member + expected.mean())
    return gains


def _least_squares(gram: np.ndarray) -> np.ndarray:
    """The nonnegative weights on some vectors that best give the last, from their Gram matrix."""
    # Any root of the Gram matrix poses the same least-squares problem.
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    heights = nonnegative_least_squares(root[:, :-1], root[:, -1])
    return np.where(gram.diagonal()[:-1] > 0, heights * sizes[-1] / sizes[:-1], 0)
