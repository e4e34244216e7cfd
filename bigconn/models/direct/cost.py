"""What the direct method will cost. docs/explanation/method.md says how near this comes."""

import numpy as np

from bigconn.models.anatomy import Divisions
from bigconn.models.base import Cost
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
# Likewise measured, in bytes. Those of an entry are for float32.
_SLACK = 20e6
_HELD_A_SOURCE, _HELD_A_TARGET, _HELD_A_SITE_VOXEL = 280, 100, 30
_HELD_A_LOCAL_SOURCE = 750  # of an injected division, if there is a local term
_HELD_AN_ENTRY, _WORKING_AN_ENTRY = (14, 12), (25, 45)  # of Y; and more where K reaches it
_LAPLACIAN_A_SOURCE, _FACTORISING_A_CELL = 200, 3500
_PRECISION_A_PAIR, _INVERTING_A_PAIR = 12, 24  # of fitted injections
_PARTS_A_SITE = 5  # in each division that it touches
_CELLS_A_BOX = 1.6  # borders cut many boxes in two


def direct_cost(
    groups: Divisions, rank: int, itemsize: int, has_local: bool, classes: int, has_shapes: bool
) -> Cost:
    problem, nx, ny, k = groups.problem, groups.problem.nx, groups.problem.ny, groups.problem.k
    dimensions, fitted = stored_problem(problem).positions.shape[1], len(groups.columns)
    voxels = np.bincount(groups.of_source)[groups.injected]
    cells, pieces, of_class = (
        voxels * min(1, _CELLS_A_BOX / side**dimensions)
        for side in (cell_side(problem), draft_side(problem), class_side(problem, classes))
    )
    touching = (group_doses(problem, groups.of_source)[groups.injected] > 0).sum(axis=1)
    ranks = np.minimum(groups.ranks(max(rank, len(voxels))), np.minimum(cells, ny))
    anchors = np.minimum([anchor_count(int(each)) for each in ranks], cells) * (1 + bool(classes))
    thin, sample, width = sample_size(problem), sampled_targets(problem), ranks.sum()
    local, solved = has_local * k * nx * _A_LOCAL_VOXEL, cells + classes * of_class

    gaps = problem.summary["masked_share"] * fitted
    filling = gaps**2 * (_A_GATHERED_ENTRY + gaps * _A_FLOP) + gaps * fitted * _A_SWEPT_ENTRY

    def solving(rows: int) -> float:
        """For Z S⁻¹."""
        return rows * (k * _A_WORKED_ENTRY + 2 * fitted**2 * _A_FLOP + filling)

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
    parts += 160 * _A_FLOP * sample * anchors * ranks
    parts += (
        ranks * (25 * solved + 80 * (sample + anchors)) * (_A_SWEPT_ENTRY + 4 * _A_FLOP * ranks)
    )
    rows = solving(ny) + 2 * ny * width * k * _A_FLOP + 3 * local
    rows += (sample < ny) * float(
        (fields(ny, anchors) + ny * ranks * (2e-8 + 25 * _A_FLOP * ranks)).sum()
    )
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
    held += has_shapes * 16 * touching @ touching
    field = sample * itemsize * (batch_cells(sample) + anchors.max() + 3 * k)
    working = max(
        nx * _LAPLACIAN_A_SOURCE + cells.max() * _FACTORISING_A_CELL + field,
        fitted**2 * _INVERTING_A_PAIR,
        max(thin, min(ny, span_rows(problem))) * k * working_an_entry,
        columns.max(),
    )
    return Cost(
        setup=float(setup),
        draft=float(draft),
        parts=parts.tolist(),
        rows=float(rows),
        storing=float((nx + ny) * width * _A_STORED_ENTRY),
        held=int(held),
        working=int(working),
        own=int(fitted**2 * _PRECISION_A_PAIR + 2 * thin * k * itemsize),
        # While a search moves from one reach to the next, it holds the prior of both.
        searching=int(has_shapes * 4 * cells @ touching),
        disk=int((2 * ny + nx * ranks.max() / width) * width * itemsize + 2 * columns.sum()),
    )
