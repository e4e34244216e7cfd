"""What the direct method will cost. docs/explanation/method.md says how near this comes."""

import numpy as np

from bigconn.gp.arrowhead import work_share
from bigconn.models.anatomy import Divisions
from bigconn.models.base import DRAFT_FOLDS, Cost
from bigconn.models.direct.factorise import anchor_count, batch_cells, class_side, sampled_targets
from bigconn.models.direct.prior import cell_side, draft_side
from bigconn.models.direct.strength import FILLINGS
from bigconn.models.direct.totals import POINTS
from bigconn.models.direct.unmixing import ROUNDS
from bigconn.store.problem import stored_problem
from bigconn.store.sums import group_doses
from bigconn.store.thinned import sample_size, span_rows

# Measured on the benchmark machine, in seconds on a core that multiplies at 100 GFLOP/s.
_A_FLOP = 1.25e-11
_A_READ_ENTRY = 2e-9  # of Y and its masks, in a pass that only picks rows
_A_WORKED_ENTRY = 3e-8  # of Y, in a pass that predicts and scores it
_A_STORED_ENTRY = 1e-8  # of U or V
_A_FIELD_ENTRY = 1.5e-9  # clipping and squaring
_A_SOLVED_ENTRY = 8e-7  # of the covariance of cells with sites
_A_SWEPT_ENTRY = 3e-9
_A_GATHERED_ENTRY = 2e-8  # of the precision among a target's gaps
_A_SOURCE = 1e-5  # its Laplacian, division and cell
_A_LOCAL_VOXEL = 4e-9  # of the sources, for an injection and a Gaussian
_A_DRAFT = 0.02, 4e-7  # whatever its size, and for each source
_A_PART = 0.15
_A_SPARSE_PRODUCT = 3e-10  # of a nonzero and a source
# Likewise measured, in bytes. Those of an entry are for float32.
_SLACK = 20e6
_HELD_A_SOURCE, _HELD_A_TARGET, _HELD_A_SITE_VOXEL = 280, 100, 30
_HELD_A_LOCAL_SOURCE = 750  # of an injected division, if there is a local term
_HELD_AN_ENTRY, _WORKING_AN_ENTRY = (14, 12), (25, 45)  # of Y; and more where K reaches it
_LAPLACIAN_A_SOURCE, _FACTORISING_A_CELL = 200, 3500
_PRECISION_A_PAIR, _INVERTING_A_PAIR = 12, 24  # of fitted injections
_LEAST_INVERTED = 0.5  # of the second, when S is inverted by blocks
_PARTS_A_SITE = 5  # in each division that it touches
_HELD_A_NONZERO, _CROSSING_A_PAIR = 12, 28  # the second is of a neuron and a cell
_ANCHOR_COPIES = 6  # of a part's tables, as read and as solved, with the allocator's slack
_CLUMPED = 3  # neighbouring neurons reach the same voxels, so fewer are reached than by chance
_CELLS_A_BOX = 1.6  # borders cut many boxes in two


def direct_cost(
    groups: Divisions, rank: int, itemsize: int, has_local: bool, classes: int, has_shapes: bool
) -> Cost:
    problem, nx, ny, k = groups.problem, groups.problem.nx, groups.problem.ny, groups.problem.k
    fitted = len(groups.columns)
    voxels, cells, pieces, of_class, touching, ranks, anchors = _sizes(groups, rank, classes)
    thin, sample, width = sample_size(problem), sampled_targets(problem), ranks.sum()
    local, solved = has_local * k * nx * _A_LOCAL_VOXEL, cells + classes * of_class

    gaps = problem.summary["masked_share"] * fitted
    filling = gaps**2 * (_A_GATHERED_ENTRY + gaps * _A_FLOP) + gaps * fitted * _A_SWEPT_ENTRY
    dense = work_share(group_doses(problem, groups.of_source)[:, groups.columns] > 0)

    def solving(rows: int) -> float:
        """For Z S⁻¹."""
        return rows * (k * _A_WORKED_ENTRY + 2 * dense * fitted**2 * _A_FLOP + filling)

    def fields(rows: int, sources: np.ndarray) -> np.ndarray:
        return rows * sources * (_A_FIELD_ENTRY + 2 * _A_FLOP * (1.5 * touching + ranks))

    scaling = (
        thin * POINTS * (2 * _A_FIELD_ENTRY + 2 * _A_FLOP * np.average(touching, weights=touching))
    )
    if has_shapes:  # each source's field is also summed over the sample
        pieces, scaling = 2 * pieces, (gaps > 0) * FILLINGS * solving(thin)
        if problem.target.are_regions:
            unmixing = solving(ny) + 3 * float(fields(ny, _PARTS_A_SITE * touching).sum())
            scaling += ROUNDS * unmixing
    setup = (nx + ny) * k * _A_READ_ENTRY + nx * _A_SOURCE + 3 * local
    setup += float(cells @ touching) * _A_SOLVED_ENTRY
    draft = _A_DRAFT[0] + nx * _A_DRAFT[1] + 0.8 * solving(thin) + 4 * fitted**3 * _A_FLOP
    draft += scaling + float(fields(thin, pieces * min(1, 0.1 + k / 2000)).sum())
    parts = _A_PART + ny * k * _A_READ_ENTRY + solving(sample) + 2 * local * (sample < ny)
    parts += has_shapes * fields(thin, solved) + fields(sample, solved)
    parts += _factorising(sample, anchors, ranks, solved)
    rows = solving(ny) + 2 * ny * width * k * _A_FLOP + 3 * local
    rows += (sample < ny) * float((fields(ny, anchors) + ny * ranks * _row_solving(ranks)).sum())
    columns = solved * ranks * itemsize  # of V, on the cells
    reached = has_local * min(1, voxels.sum() / ny)
    held_an_entry, working_an_entry = (
        (plain + reached * more) * itemsize / 4
        for plain, more in (_HELD_AN_ENTRY, _WORKING_AN_ENTRY)
    )
    held = _SLACK + nx * _HELD_A_SOURCE + ny * _HELD_A_TARGET + thin * k * held_an_entry
    held += stored_problem(problem).sites.nnz * _HELD_A_SITE_VOXEL
    held += has_local * voxels.sum() * _HELD_A_LOCAL_SOURCE + fitted**2 * _PRECISION_A_PAIR
    held += columns.sum() + 4 * cells @ touching + 8 * touching @ touching
    held += has_shapes * 20 * touching @ touching
    field = sample * itemsize * (batch_cells(sample) + anchors.max() + 3 * k)
    working = max(
        nx * _LAPLACIAN_A_SOURCE + cells.max() * _FACTORISING_A_CELL + field,
        fitted**2 * _INVERTING_A_PAIR * max(dense, _LEAST_INVERTED),
        max(thin, min(ny, span_rows(problem))) * k * working_an_entry,
        columns.max(),
    )
    return Cost(
        setup=float(setup),
        draft=float(draft),
        parts=parts.tolist(),
        rows=float(rows + (nx + ny) * width * _A_STORED_ENTRY),
        held=int(held),
        working=int(working),
        own=int(fitted**2 * _PRECISION_A_PAIR + 2 * thin * k * itemsize),
        # While a search moves from one reach to the next, it holds the prior of both.
        searching=int(has_shapes * 4 * cells @ touching),
        disk=int((ny + nx * ranks.max() / width) * width * itemsize + 2 * columns.sum()),
    )


def sparse_cost(groups: Divisions, rank: int, itemsize: int, classes: int) -> Cost:
    """Of neurons alone. Each lies in one division, so the process has a block for each."""
    problem, nx, ny, k = groups.problem, groups.problem.nx, groups.problem.ny, groups.problem.k
    _, cells, _, of_class, touching, ranks, anchors = _sizes(groups, rank, classes)
    thin, sample, width = sample_size(problem), sampled_targets(problem), ranks.sum()
    nonzeros = stored_problem(problem).manifest.arrays["levels/0/Y/data"].shape[0]
    density, solved = nonzeros / ny * touching / k, cells + classes * of_class
    reached, pairs, held_out = -np.expm1(-density / _CLUMPED), touching @ touching, k / DRAFT_FOLDS

    def fields(rows: int, sources: np.ndarray, columns: np.ndarray) -> np.ndarray:
        an_entry = density * _A_SPARSE_PRODUCT + reached * (_A_FIELD_ENTRY + 2 * _A_FLOP * columns)
        return sources * (4 * _A_FLOP * touching**2 + rows * an_entry)

    process = 4 * _A_FLOP * float(np.sum(touching**3.0))
    process += float(fields(thin, POINTS * touching / k, 0 * ranks).sum())
    draft = _A_DRAFT[0] + process + thin * held_out * _A_WORKED_ENTRY
    draft += float(fields(thin, cells, touching / DRAFT_FOLDS).sum())
    parts = _A_PART + fields(sample, solved, ranks) + _factorising(sample, anchors, ranks, solved)
    rows = process + float((fields(ny, anchors, ranks) + ny * ranks * _row_solving(ranks)).sum())
    rows += (
        4 * ny * (ranks @ ranks) * _A_FLOP * max(classes, 1) + (nx + ny) * width * _A_STORED_ENTRY
    )
    columns = solved * ranks * itemsize
    held = _SLACK + nx * _HELD_A_SOURCE + ny * _HELD_A_TARGET + nonzeros * _HELD_A_NONZERO
    held += columns.sum() + 4 * cells @ touching + 16 * pairs
    held += _ANCHOR_COPIES * itemsize * anchors @ (touching + ranks)
    working = max(
        nx * _LAPLACIAN_A_SOURCE + cells.max() * _FACTORISING_A_CELL,
        touching.max() ** 2 * _INVERTING_A_PAIR,
        (touching * cells).max() * _CROSSING_A_PAIR,
        span_rows(problem) * max(held_out, width) * _WORKING_AN_ENTRY[1],
    )
    return Cost(
        setup=float(nx * _A_SOURCE + cells @ touching * _A_SOLVED_ENTRY / 2),
        draft=float(draft),
        parts=parts.tolist(),
        rows=float(rows),
        held=int(held),
        working=int(working),
        own=int(8 * pairs),
        disk=int((ny * reached + cells * nx / cells.sum()) @ ranks * itemsize + 2 * columns.sum()),
    )


def _sizes(groups: Divisions, rank: int, classes: int) -> tuple[np.ndarray, ...]:
    """For each injected division: its voxels; its cells for the prior, a draft and a class; the
    sites that touch it; its columns; and its anchors."""
    problem, ny = groups.problem, groups.problem.ny
    dimensions = stored_problem(problem).positions.shape[1]
    voxels = np.bincount(groups.of_source)[groups.injected]
    cells, pieces, of_class = (
        voxels * min(1, _CELLS_A_BOX / side**dimensions)
        for side in (cell_side(problem), draft_side(problem), class_side(problem, classes))
    )
    touching = (group_doses(problem, groups.of_source)[groups.injected] > 0).sum(axis=1)
    ranks = np.minimum(groups.ranks(max(rank, len(voxels))), np.minimum(cells, ny))
    anchors = np.minimum([anchor_count(int(each)) for each in ranks], cells) * (1 + bool(classes))
    return voxels, cells, pieces, of_class, touching, ranks, anchors


def _factorising(
    sample: int, anchors: np.ndarray, ranks: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    sweeps = ranks * (25 * cells + 80 * (sample + anchors)) * (_A_SWEPT_ENTRY + 4 * _A_FLOP * ranks)
    return 160 * _A_FLOP * sample * anchors * ranks + sweeps


def _row_solving(ranks: np.ndarray) -> np.ndarray:
    """For an entry of U."""
    return 2e-8 + 25 * _A_FLOP * ranks
