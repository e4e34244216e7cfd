"""The extended model's local term, and its part of the fitted injections."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bigconn.geometry.groups import VoxelGroups
from bigconn.geometry.local import LocalTerm
from bigconn.models.anatomy import division_of
from bigconn.models.extension import Extension, responses
from bigconn.models.settings import Settings
from bigconn.models.terms.near_field import (
    NearField,
    Predictor,
    each_column,
    signals,
    spread_out,
    without_faintest,
)
from bigconn.store.chunks import ChunkedArray
from bigconn.store.derived import derived
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.spool import Spool
from bigconn.store.thinned import is_sample
from bigconn.store.voxels import HasVoxels


def bare_term(
    store: HasVoxels,
    stored: bool,
    divisions: Sequence[int],
    empty: Sequence[int] = (),
    reach: str = "tissue",
) -> LocalTerm | None:
    """K with no Gaussian yet, in stored order or the user's. None if the voxels allow no K.

    A voxel's tissue is its division, on its side of the midline.
    """
    coords, tissues = [], []
    for side in (store.source, store.target):
        if side.coords is None:
            return None
        order = side.order if stored else slice(None)
        division = np.zeros(len(side), int)
        if divisions and side.labels is not None:
            division = division_of(store.atlas, side.labels, divisions)
        groups = VoxelGroups.of(np.where(np.isin(division, empty), -1, division))
        tissue = groups.by_side(store.atlas.on_right(side.coords)).index
        coords.append(side.coords[order])
        tissues.append(None if divisions and side.labels is None else tissue[order])
    if reach == "sources":
        return LocalTerm.between(coords[0], coords[1], store.atlas)
    return LocalTerm.between(coords[0], coords[1], store.atlas, tissues[0], tissues[1])


def has_local_term(problem: Problem, divisions: Sequence[int]) -> bool:
    name = f"has a local term in {divisions}"
    return derived(problem, name, lambda: bare_term(problem, False, divisions) is not None)


def fitted_term(extension: Extension, store: HasVoxels, stored: bool) -> LocalTerm | None:
    divisions, empty = extension.divisions, extension.empty_divisions
    return bare_term(store, stored, divisions, empty, extension.local_reach)


def local_term(extension: Extension, share: float, store: HasVoxels, stored: bool) -> LocalTerm:
    """`share` times the K that was calibrated."""
    term = fitted_term(extension, store, stored)
    assert term is not None  # as it was when the fit began
    return term.shaped(extension.local_widths, [share * h for h in extension.local_heights])


def unit_fields(problem: Problem, extension: Extension) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rows that K reaches, and K X on them for each Gaussian at a height of 1.

    They are kept for every fold and setting, so the problem has to be small or thinned.
    """
    kind = extension.divisions, extension.empty_divisions, extension.local_reach
    term = derived(problem, f"term {kind}", lambda: fitted_term(extension, problem, True))
    if term is None:  # its only targets lie in divisions without an injection
        return np.zeros(0, int), [np.zeros((0, problem.k))] * len(extension.local_widths)

    def field(width: float) -> np.ndarray:
        near = NearField(problem, term.shaped([width], [1.0]), "float32")
        return near(slice(0, problem.ny))[term.rows.members]

    return term.rows.members, [
        derived(problem, f"field {kind} {width}", partial(field, width))
        for width in extension.local_widths
    ]


def near_field(
    problem: Problem, extension: Extension, dtype: str, columns: Sequence[int]
) -> Predictor | None:
    """Stored rows of the calibrated K, times these injections. None if K is zero."""
    if not any(extension.local_heights):
        return None
    if not is_sample(problem):
        return _calibrated_field(problem, extension, dtype, columns)
    members, fields = unit_fields(problem, extension)

    def rows_of(rows: slice) -> np.ndarray:
        own = slice(*np.searchsorted(members, (rows.start, rows.stop)))
        found = np.zeros((rows.stop - rows.start, len(columns)), dtype)
        total = sum(h * each[own] for h, each in zip(extension.local_heights, fields, strict=True))
        found[members[own] - rows.start] = np.take(total, columns, axis=1)
        return found

    return rows_of


def own_near_field(
    problem: Problem, settings: Settings, columns: Sequence[int]
) -> Predictor | None:
    """The same for the K of a fit, which a blend has lowered."""
    if not (extension := settings.extension) or not any(extension.local_heights):
        return None
    near = _calibrated_field(problem, extension, settings.dtype, columns)
    return lambda rows: (1 - extension.blend) * near(rows)


def _calibrated_field(
    problem: Problem, extension: Extension, dtype: str, columns: Sequence[int]
) -> NearField:
    def make() -> NearField:
        return NearField(problem, local_term(extension, 1.0, problem, True), dtype, columns)

    return derived(problem, "near field", make, (extension, dtype, list(columns)))


def write_local(problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
    """What the solver takes off Y at each level: the local term's part of the fitted injections.

    On a coarse level it is pooled as Y is, over the observed voxels.
    """
    extension = settings.extension
    if not extension or not any(extension.local_heights):
        return {}
    term = local_term(extension, 1.0, problem, stored=True)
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
            signal = response * without_faintest(signal)
            pooled = [signal, *(np.bincount(pool, signal * seen) for _, pool in pools[1:])]
            spool.add({str(i): values.astype(settings.dtype) for i, values in enumerate(pooled)})
        return {f"levels/{index}/local": written(index) for index in range(settings.levels)}
