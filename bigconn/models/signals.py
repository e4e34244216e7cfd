"""What a local term predicts for a problem's injections, worked out one injection at a time."""

import weakref
from collections.abc import Iterator, Sequence

import numpy as np

from bigconn.space.local import LocalTerm
from bigconn.store.chunks import ChunkedArray
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.spool import Spool

_BATCH_ENTRIES = 2**22
_FAINTEST = 1e-12  # of an injection's peak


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


def each_site(problem: Problem, columns: Sequence[int]) -> Iterator[np.ndarray]:
    """Some columns of X in turn."""
    sites = stored_problem(problem).sites.tocsc()
    return (sites[:, [column]].toarray()[:, 0] for column in columns)


def signals(problem: Problem, term: LocalTerm, columns: Sequence[int]) -> Iterator[np.ndarray]:
    """K x for each of these injections, on the targets that K reaches."""
    for x in each_site(problem, columns):
        yield np.sum(list(term.parts(x)), axis=0)


def spread_out(spool: Spool, name: str, members: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Rows of a matrix that is zero except at its `members`, which are what the spool holds."""
    first, last = np.searchsorted(members, (start, stop)).tolist()
    held = spool.rows(name, first, last)
    rows = np.zeros((stop - start, held.shape[1]), held.dtype)
    rows[members[first:last] - start] = held
    return rows


class NearField:
    """Stored rows of K X, for all of a problem's injections. A temporary file holds them."""

    def __init__(self, problem: Problem, term: LocalTerm, dtype: str) -> None:
        self._members, self._spool = term.rows.members, Spool()
        weakref.finalize(self, self._spool.__exit__)
        for signal in signals(problem, term, range(problem.k)):
            self._spool.add({"near": without_faintest(signal).astype(dtype)})

    def __call__(self, rows: slice) -> np.ndarray:
        return spread_out(self._spool, "near", self._members, rows.start, rows.stop)


def without_faintest(signal: np.ndarray) -> np.ndarray:
    """Subnormal numbers would slow all that follows."""
    return np.where(signal < _FAINTEST * signal.max(), 0, signal)
