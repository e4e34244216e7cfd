"""From the closed form to nonnegative factors, one division at a time.

The factors are learnt on a sample of the targets and on some of the division's cells, its anchors.
Every other cell, and later every target, takes its nonnegative least-squares row. So memory never
holds the division's W.
"""

import numpy as np

from bigconn.models.anatomy import Divisions
from bigconn.models.base import Part
from bigconn.models.direct.mean import PosteriorMean
from bigconn.models.direct.prior import cell_side
from bigconn.models.direct.sides import SourceColumns, TargetRows
from bigconn.models.extension import Extension, populations_of
from bigconn.models.nonnegative import descend
from bigconn.models.populations import ALL_NEURONS, is_apart
from bigconn.store.derived import derived
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import site_centres
from bigconn.store.thinned import on_targets, spans

_SAMPLED_TARGETS = 4096
_ANCHORS_A_COLUMN, _LEAST_ANCHORS, _MOST_ANCHORS = 8, 400, 1024
_ROUNDS, _SWEEPS = 40, 25
_BATCH_ENTRIES, _MOST_AT_ONCE = 3 * 2**20, 2048  # of the field, and its cells
# A target counts as one over the root of its mean, so that weak connections keep their digits.
# Below this share of the mean of all, it counts no further.
_WEAKEST = 1e-3
_FAINTEST = 1e-12  # of a factor's largest entry; subnormal numbers would slow every query
# The classes' cells together are at most about this many times the rows of U and V.
_CLASS_ROWS = 2


def learnt(mean: PosteriorMean, extension: Extension, total: int, place: int) -> Part:
    """The columns of the injected division with this number, counting from 0, among `total`."""
    groups, prior = mean.groups, mean.prior
    problem, division = groups.problem, groups.injected[place]
    cells, varying = prior.cells(division), prior.with_sites(division)
    rank = min(groups.ranks(total)[place], len(cells.places), problem.ny)
    sample, weights = _sample(mean, extension, place)
    count = anchor_count(rank)
    # Each class that was injected here has anchors too, so that U holds what only it reaches.
    members = _members(groups, extension, division)
    side = class_side(problem, len(extension.class_gains)) if members else prior.side
    coarse = prior.cells(division, side)
    kinds = {None: (cells, varying)} | dict.fromkeys(
        members, (coarse, prior.with_sites(division, side))
    )
    anchors = {None: _spread_out(len(cells.places), count)} | {
        name: np.union1d(
            _spread_out(len(coarse.places), count // len(members) // 2),
            _nearest(site_centres(problem, own), coarse.places),
        )
        for name, own in members.items()
    }

    def sources(name: str | None, rows: np.ndarray | slice) -> SourceColumns:
        pooled, covariance = kinds[name]
        return mean.sources(covariance[rows], pooled.places[rows], division, name)

    at_anchors = SourceColumns.joined([sources(name, rows) for name, rows in anchors.items()])
    field = mean.field(sample, at_anchors)
    field *= weights[:, None]
    field /= (sizes := _norms(field))
    U, V = _factorised(field, rank)
    del field
    starts = np.split(V, np.cumsum([len(rows) for rows in anchors.values()])[:-1], axis=1)

    def of_batch(name: str | None, start: np.ndarray, batch: slice) -> np.ndarray:
        places, wanted = kinds[name][0].places, mean.field(sample, sources(name, batch))
        wanted *= weights[:, None]
        near = start[:, _nearest(places[batch], places[anchors[name]])] * _norms(wanted)
        return descend(np.ascontiguousarray(near), U, wanted, _SWEEPS).T

    def of_cells(name: str | None, start: np.ndarray) -> np.ndarray:
        firsts = range(0, len(kinds[name][0].places), size := batch_cells(len(weights)))
        return np.concatenate([of_batch(name, start, slice(i, i + size)) for i in firsts])

    found = [of_cells(*pair) for pair in zip(anchors, starts, strict=True)]
    # V's columns peak at 1, so that U is in the data's units.
    peaks = np.max([each.max(axis=0) for each in found], axis=0).clip(np.finfo(V.dtype).tiny)
    for each in found:
        each /= peaks
        each[each < _FAINTEST] = 0
    common, *own = found
    part = {"V": common} | {
        f"V{_number(extension, name)}": each for name, each in zip(members, own, strict=True)
    }
    if len(weights) == problem.ny:
        return part | {"U": U.T / weights[:, None] * peaks}
    # A target's row of U is the one with which these rows of V best give its anchors' field.
    return part | at_anchors.tables() | {"anchors": V.T, "sizes": sizes, "peaks": peaks}


def sampled_targets(problem: Problem) -> int:
    """Regions are unmixed all together, so they are never sampled."""
    return problem.ny if problem.target.are_regions else min(problem.ny, _SAMPLED_TARGETS)


def anchor_count(rank: int) -> int:
    return max(_LEAST_ANCHORS, min(_ANCHORS_A_COLUMN * rank, _MOST_ANCHORS), 2 * rank)


def batch_cells(targets: int) -> int:
    return min(_MOST_AT_ONCE, _BATCH_ENTRIES // targets)


def class_side(problem: Problem, classes: int) -> int:
    """Of the cells on which each class's V is kept."""
    dimensions, side = stored_problem(problem).positions.shape[1], cell_side(problem)
    rows = classes * problem.nx / (_CLASS_ROWS * (problem.nx + problem.ny))
    return max(side, int(np.ceil(rows ** (1 / dimensions))))


def _members(groups: Divisions, extension: Extension, division: int) -> dict[str, list[int]]:
    own = np.array(groups.columns)[groups.homes == division].tolist()
    members = populations_of(groups.problem, extension).members(own)
    # A class of neurons that has none here must not fall back on the tracer's V.
    others = filter(is_apart, extension.class_gains) if ALL_NEURONS in members else ()
    return {key: [] for key in others} | members


def _number(extension: Extension, name: str) -> int:
    return sorted(extension.class_gains).index(name)


def _factorised(field: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Uᵀ and Vᵀ."""
    U = field[:, _extreme_columns(field, rank)].T.copy()
    V = descend(np.zeros((rank, field.shape[1]), field.dtype), U, field, _SWEEPS)
    for _ in range(_ROUNDS):
        descend(U, V, field.T, 2)
        descend(V, U, field, 2)
    return U, V


def _sample(mean: PosteriorMean, extension: Extension, place: int) -> tuple[TargetRows, np.ndarray]:
    """Some targets, the more likely the stronger they are, and the weight of each."""
    groups, problem = mean.groups, mean.groups.problem
    per_unit = np.mean(extension.doses) / np.multiply(extension.doses, extension.gains)
    if ALL_NEURONS in extension.class_gains:
        per_unit[extension.neurons] /= extension.class_gains[ALL_NEURONS][0][0]
    version = groups.columns, groups.homes.tolist(), per_unit.tolist()
    means = derived(problem, "strengths", lambda: _strengths(groups, per_unit), version)[:, place]
    means = means.astype(float) / (means.mean() or 1) + _WEAKEST
    chance, picked = np.ones(problem.ny), np.arange(problem.ny)
    if problem.ny > sampled_targets(problem):
        chance = np.minimum(1, _SAMPLED_TARGETS * np.sqrt(means) / np.sqrt(means).sum())
        picked = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=0))
    sample = mean.targets(on_targets(problem, picked))(slice(0, len(picked)))
    return sample, ((means * chance)[picked] ** -0.5).astype(sample.smoothed.dtype)


def _strengths(groups: Divisions, per_unit: np.ndarray) -> np.ndarray:
    """(ny, injected divisions) the signal per unit, summed over each division's injections."""
    stored = stored_problem(groups.problem)
    Y, weights = stored.levels[0].Y, np.zeros((groups.problem.k, len(groups.injected)), "float32")
    places = np.searchsorted(groups.injected, groups.homes)
    weights[groups.columns, places] = per_unit
    if stored.axons is not None:
        return stored.axons @ weights
    return np.concatenate(
        [np.maximum(Y.read(rows.start, rows.stop), 0) @ weights for rows in spans(groups.problem)]
    )


def _spread_out(cells: int, count: int) -> np.ndarray:
    """Cells come in stored order, in which even steps are spread evenly in space."""
    return np.unique(np.linspace(0, cells - 1, count).round().astype(int))


def _nearest(places: np.ndarray, among: np.ndarray) -> np.ndarray:
    return ((among**2).sum(axis=1) - 2 * places @ among.T).argmin(axis=1)


def _norms(field: np.ndarray) -> np.ndarray:
    norms = np.sqrt(np.einsum("ij,ij->j", field, field, dtype=float))
    return np.where(norms > 0, norms, 1).astype(field.dtype)


def _extreme_columns(field: np.ndarray, count: int) -> list[int]:
    """Each is the one that those before it explain least (the successive projection algorithm)."""
    gram, found = field.T.astype(float) @ field, list[int]()
    left, roots = gram.diagonal().copy(), np.zeros((count, len(gram)))
    for root in roots:
        found.append(index := int(left.argmax()))
        if left[index] > 1e-12:
            root[:] = (gram[index] - roots[:, index] @ roots) / np.sqrt(left[index])
            left -= root**2
    return found
