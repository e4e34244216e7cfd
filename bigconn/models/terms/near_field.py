"""What a local term predicts for a problem's injections."""

import threading
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bigconn.geometry.local import LocalTerm
from bigconn.store.chunks import ChunkedArray
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.spool import Spool

#: From some stored target rows to their prediction for some injections, a column each.
Predictor = Callable[[slice], np.ndarray]

_BATCH_ENTRIES = 2**22
_FAINTEST = 1e-12  # of an injection's peak
_FARTHEST = 7.5  # widths, at which a Gaussian is that faint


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
    sites = stored_problem(problem).sites.tocsc()
    for column in columns:
        yield term.on_members(sites[:, [column]].toarray()[:, 0])


def spread_out(spool: Spool, name: str, members: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Rows of a matrix that is zero except at its `members`, which are what the spool holds."""
    first, last = np.searchsorted(members, (start, stop)).tolist()
    held = spool.rows(name, first, last)
    rows = np.zeros((stop - start, held.shape[1]), held.dtype)
    rows[members[first:last] - start] = held
    return rows


class NearField:
    """Stored rows of K X, for some of a problem's injections or for all.

    A run of rows is compact in space, so few injections reach it.
    """

    def __init__(
        self, problem: Problem, term: LocalTerm, dtype: str, columns: Sequence[int] | None = None
    ) -> None:
        stored, self._term, self._dtype = stored_problem(problem), term, dtype
        columns = range(problem.k) if columns is None else columns
        sites = stored.sites[term.columns.members].tocsc()
        own = (slice(*sites.indptr[column : column + 2]) for column in columns)
        self._seeds = [term.seeds(sites.indices[each], sites.data[each]) for each in own]
        self._faintest = _FAINTEST * max(term.heights, default=0) * stored.doses[list(columns)]
        self._last = threading.local()

    def __call__(self, rows: slice) -> np.ndarray:
        """A span is asked for twice running: to fit it, and to score it."""
        last, found = vars(self._last).pop("span", (None, None))
        if last != rows:
            self._last.span = _, found = rows, self._computed(rows)
        return found

    def _computed(self, rows: slice) -> np.ndarray:
        term = self._term.on_rows(rows)
        members = term.rows.members - rows.start
        found = np.zeros((rows.stop - rows.start, len(self._seeds)), self._dtype)
        for signal, seeds, faintest in zip(found.T, self._seeds, self._faintest, strict=True):
            for reached, values in term.spread(seeds, _FARTHEST):
                signal[members[reached]] = np.where(values < faintest, 0, values)
        return found


def without_faintest(signal: np.ndarray) -> np.ndarray:
    """Subnormal numbers would slow all that follows."""
    return np.where(signal < _FAINTEST * signal.max(), 0, signal)
