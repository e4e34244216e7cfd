"""The source's Laplacian with no edge between divisions, and weaker ones between regions."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from bigconn.geometry.laplacian import unpadded_rows
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import stored_regions


def edge_weights(problem: Problem, division: np.ndarray, border: float, level: int) -> np.ndarray:
    """In place of the level's stored `weights`. `division` has an entry for each finest voxel."""
    return np.concatenate([weights for _, weights in _chunks(problem, division, border, level)])


def source_laplacian(problem: Problem, division: np.ndarray, border: float) -> sparse.csr_array:
    chunks = _chunks(problem, division, border, 0)
    return sparse.vstack([unpadded_rows(*each, problem.nx) for each in chunks], "csr")


def _chunks(
    problem: Problem, division: np.ndarray, border: float, level: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Of the neighbours and the new weights.

    A coarse voxel lies where one of its members does, and the finer levels mend that.
    """
    grid = stored_problem(problem).levels[level].source
    member, root = grid.member.read(), np.sqrt(grid.mass.read())
    region = stored_regions(problem, problem.source) if border != 1 else None
    for rows, weights in grid.weights.chunks():
        neighbours = grid.neighbours.read(rows.start, rows.stop)
        ends = member[neighbours], member[rows, None]
        kept = (division[ends[0]] == division[ends[1]]).astype(float)
        if region is not None:
            # A coarse edge is several fine ones in series, of which one crosses the border.
            across = 2**level * border / ((2**level - 1) * border + 1)
            kept[region[ends[0]] != region[ends[1]]] *= across
        # The diagonal gives up what its edges do, so that a constant W still costs nothing.
        lost = (weights * (1 - kept) * root[neighbours]).sum(axis=1) / root[rows]
        own = (neighbours == np.c_[rows]) & (weights != 0)
        result = weights * kept + own * lost[:, None]
        yield neighbours, np.where(abs(result) < 1e-9 * abs(weights), 0, result)
