"""The extended model's local term, and its part of the fitted injections."""

import numpy as np

from bigconn.models.extended.extension import Extension, responses
from bigconn.models.settings import Settings
from bigconn.models.signals import each_column, signals, spread_out, stored_coords
from bigconn.space.atlas import Atlas
from bigconn.space.local import LocalTerm
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.spool import Spool

_FAINTEST = 1e-12  # of an injection's peak; subnormal numbers would slow the solver


def stored_term(problem: Problem) -> LocalTerm | None:
    """K in stored order, with no Gaussian yet. None if the voxels allow no K."""
    return LocalTerm.between(*stored_coords(problem), problem.atlas)


def local_term(
    extension: Extension, source: np.ndarray, target: np.ndarray, atlas: Atlas
) -> LocalTerm:
    term = LocalTerm.between(source, target, atlas)
    assert term is not None  # as it was when the fit began
    return term.shaped(extension.local_widths, extension.local_heights)


def write_local(problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
    """What the solver takes off Y at each level: the local term's part of the fitted injections.

    On a coarse level it is pooled as Y is, over the observed voxels.
    """
    extension = settings.extension
    if not extension or not any(extension.local_heights):
        return {}
    term = local_term(extension, *stored_coords(problem), problem.atlas)
    levels = stored_problem(problem).levels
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
