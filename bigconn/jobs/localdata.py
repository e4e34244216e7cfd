"""What the local term predicts for a problem's injections, worked out one injection at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from bigconn.space.local import LocalTerm
from bigconn.store.chunks import ChunkedArray
from bigconn.store.fit import Fit
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.settings import Extension, Settings, responses
from bigconn.store.spool import Spool

_BATCH_ENTRIES = 2**22
_FAINTEST = 1e-12  # of an injection's peak; subnormal numbers would slow the solver


def stored_term(store: Problem | Fit, extension: Extension | None = None) -> LocalTerm | None:
    """K in stored order, with the Gaussians of `extension`. None if the voxels allow no K."""
    source, target = (
        None if side.coords is None else side.coords[side.order]
        for side in (store.source, store.target)
    )
    term = LocalTerm.between(source, target, store.atlas)
    if term and extension:
        return term.shaped(extension.local_widths, extension.local_heights)
    return term


def local_norm(problem: Problem, extension: Extension | None) -> float:
    """‖K‖."""
    term = stored_term(problem, extension) if extension and any(extension.local_heights) else None
    return term.inner(term) ** 0.5 if term else 0.0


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


def write_local(problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
    """What the solver takes off Y at each level: the local term's part of the fitted injections.

    On a coarse level it is pooled as Y is, over the observed voxels.
    """
    extension = settings.extension
    if not extension or not any(extension.local_heights):
        return {}
    term, levels = stored_term(problem, extension), stored_problem(problem).levels
    assert term is not None
    columns = settings.injections or list(range(problem.k))
    owners = [term.rows.members]
    for level in levels[: settings.levels - 1]:
        owners.append(level.target.parent.take(owners[-1]))
    pools = [np.unique(owner, return_inverse=True) for owner in owners]
    observed = each_column(levels[0].M, owners[0], columns)

    def written(index: int) -> ChunkedArray:
        level, folder = levels[index], fit / f"levels/{index}/local"
        shape = (len(level.target), len(columns))

        def rows(start: int, stop: int) -> np.ndarray:
            sums = spread_out(spool, str(index), pools[index][0], start, stop)
            if index:
                mass = level.target.mass.read(start, stop)[:, None]
                sums *= np.sqrt(mass) / np.maximum(level.M.read(start, stop)[:, columns] * mass, 1)
            return sums

        return ChunkedArray(folder, shape, settings.dtype, level.Y.chunk_rows, True).made_of(rows)

    with Spool(fit) as spool:
        found = zip(signals(problem, term, columns), observed, responses(extension), strict=True)
        for signal, seen, response in found:
            signal = np.where(signal < _FAINTEST * signal.max(), 0, response * signal)
            pooled = [signal, *(np.bincount(pool, signal * seen) for _, pool in pools[1:])]
            spool.add({str(i): values.astype(settings.dtype) for i, values in enumerate(pooled)})
        return {f"levels/{index}/local": written(index) for index in range(settings.levels)}
