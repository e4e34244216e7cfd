"""What a local term predicts for a problem's injections, worked out one injection at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bigconn.space.local import LocalTerm
from bigconn.store.chunks import ChunkedArray
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.spool import Spool

_BATCH_ENTRIES = 2**22


def stored_coords(problem: Problem) -> tuple[Any, Any]:
    """Of the sources and of the targets, in stored order."""
    sides = problem.source, problem.target
    source, target = (None if side.coords is None else side.coords[side.order] for side in sides)
    return source, target


def each_column(
    array: ChunkedArray, rows: np.ndarray, columns: Sequence[int]
) -> Iterator[np.ndarray]:
    """Some columns in turn, on `rows`, which rise. A pass over the chunks serves many."""
    size = max(1, _BATCH_ENTRIES // len(rows))
    for first in range(0, len(columns), size):
        batch = list(columns[first : first + size])
        values = np.empty((len(batch), len(rows)), array.dtype)
        for index in np.unique(rows // array.chunk_rows).tolist():
            bounds = array.bounds(index)
            part = slice(*np.searchsorted(rows, bounds))
            values[:, part] = array.read_chunk(index)[np.ix_(rows[part] - bounds[0], batch)].T
        yield from values


def signals(problem: Problem, term: LocalTerm, columns: Sequence[int]) -> Iterator[np.ndarray]:
    """K x for each of these injections, on the targets that K reaches."""
    for x in each_column(stored_problem(problem).levels[0].X, term.columns.members, columns):
        yield np.sum(list(term.parts(x)), axis=0)


def spread_out(spool: Spool, name: str, members: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Rows of a matrix that is zero except at its `members`, which are what the spool holds."""
    first, last = np.searchsorted(members, (start, stop)).tolist()
    held = spool.rows(name, first, last)
    rows = np.zeros((stop - start, held.shape[1]), held.dtype)
    rows[members[first:last] - start] = held
    return rows
