"""Writing a problem store from experiments that arrive one at a time."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from bigconn._version import __version__
from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.grids import LevelGrid, finest_grid, hierarchy
from bigconn.geometry.laplacian import padded_rows
from bigconn.geometry.order import cell_rows
from bigconn.geometry.voxels import RegionSet, VoxelSet
from bigconn.importers.labels import counted, gathered, label_warnings
from bigconn.importers.stray import Shares, over_limits, stray_notes
from bigconn.importers.summary import Tally
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder, PathLike
from bigconn.store.manifest import write_manifest
from bigconn.store.problem import Problem
from bigconn.store.publish import published
from bigconn.store.spool import Spool
from bigconn.store.voxels import SIDES

_CHUNK_ROWS = 2048


@dataclass(frozen=True)
class InjectionData:
    """One injection, with voxels in the user's order."""

    name: str
    x: np.ndarray  # (nx,) signal injected
    y: np.ndarray  # (ny,) signal seen, the site's included; ignored where `invalid`
    site: np.ndarray  # (ny,) True where the injection hides the projection
    invalid: np.ndarray | None = None  # (ny,) True where imaging failed
    labels: Mapping[str, str] = field(default_factory=dict)  # such as its line
    stray: Shares = field(default_factory=dict)
    on_midline: bool = False


def write_problem(
    path: PathLike,
    source: VoxelSet,
    target: VoxelSet,
    experiments: Iterable[InjectionData],
    *,
    dtype: str = "float32",
    atlas: Atlas | None = None,
    provenance: Callable[[], Mapping[str, Any]] = dict,
    warn: Callable[[str], None] | None = None,
    facts: Callable[[], Mapping[str, Any]] = dict,
) -> Problem:
    """Check and store a problem with all its coarse levels, or leave nothing behind.

    Memory holds the geometry, one experiment and one chunk. `provenance` is called after the last
    experiment, and after `warn` has been told of anything that looks like a mistake. `facts` is
    called then too, and they join the summary, which every fit of the problem keeps.
    """
    destination = Folder.at(path)
    with published(destination) as folder, ExitStack() as stack:
        (source_order, source_grid), (target_order, target_grid) = map(
            finest_grid, (source, target)
        )
        levels = hierarchy(source_grid, target_grid)
        sink = _Sink(folder)
        components = [
            _write_voxels(sink, "source", source, source_order),
            _write_voxels(sink, "target", target, target_order),
        ]
        for index, grids in enumerate(levels):
            above = levels[min(index + 1, len(levels) - 1)]
            for side, grid, coarser in zip(SIDES, grids, above, strict=True):
                _write_grid(sink, f"levels/{index}/{side}", grid, coarser)

        tally = Tally(source, target, *components)
        spool = stack.enter_context(Spool(folder))
        names, rows_of_labels, strays, midline = [], [], [], []
        for experiment in experiments:
            x, y, observed, valid = _checked(experiment, len(source), len(target), dtype)
            names.append(experiment.name)
            rows_of_labels.append(experiment.labels)
            strays.append(experiment.stray)
            midline.append(experiment.on_midline)
            tally.add(x, y, observed)
            x, y, observed = x[source_order], y[target_order], observed[target_order]
            spool.add({"valid": valid[target_order], **_columns(levels, x, y, observed)})
        if not names:
            raise InputError("There is no injection to import. Check the input and the filters.")
        summary = {**tally.summary(), **facts()}
        if labels := gathered(rows_of_labels):
            summary["label_counts"] = counted(labels)
        if over := over_limits(names, strays):
            summary["stray_signal"] = over
        swapped = "" if isinstance(target, RegionSet) else tally.warning()
        if warn:
            for warning in filter(None, (swapped, *label_warnings(labels))):
                warn(warning)
        for name, (_, length, kind) in spool.layout.items():
            rows = partial(spool.rows, name)
            sink.add(name, (length, len(names)), kind, rows, compressed=not name.endswith("/Y"))
        if any(midline):
            sink.add_whole("midline", np.array(midline))

        figures = {"stray_shares": dict(zip(names, strays, strict=True))} if over else {}
        fields = {
            "software_version": __version__,
            "identity": sink.digest.hexdigest(),
            "levels": len(levels),
            "injections": names,
            "injection_labels": labels,
            "injection_notes": stray_notes(over),
            "summary": summary,
            "provenance": {**provenance(), **figures},
            "atlas": (atlas or Atlas()).to_json(),
        }
        write_manifest(folder, "problem", fields, sink.arrays)
    return Problem(destination)


def _checked(experiment: InjectionData, nx: int, ny: int, dtype: str) -> tuple[np.ndarray, ...]:
    name, x, y = experiment.name, experiment.x, experiment.y
    if x.shape != (nx,) or y.shape != (ny,):
        raise InputError(
            f"Injection {name} has {x.size} source and {y.size} target values, for {nx} and {ny} "
            "voxels. Give one value a voxel."
        )
    valid = np.ones(ny, bool) if experiment.invalid is None else ~experiment.invalid
    observed = valid & ~experiment.site
    # A hidden entry that is no measurement must not reach the baselines, which read the site.
    valid &= observed | (np.isfinite(y) & (y >= 0))
    with np.errstate(over="ignore"):
        x, y = x.astype(dtype), np.where(valid, y, 0).astype(dtype)
    for matrix, values in (("X", x), ("Y", y)):
        if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
            value = values[bad[0]]
            found = "NaN" if np.isnan(value) else f"{'a negative value, ' * bool(value < 0)}{value}"
            raise InputError(
                f"{matrix} holds {found} at voxel {bad[0]} of injection {name}. Values must be "
                "finite and nonnegative: mend them, or mark entries of Y as missing."
            )
    if not x.any():
        raise InputError(f"Injection {name} is empty: X is zero at every source voxel. Drop it.")
    return x, y, observed, valid


def _columns(
    levels: list[tuple[LevelGrid, LevelGrid]], x: np.ndarray, y: np.ndarray, observed: np.ndarray
) -> dict[str, np.ndarray]:
    """One experiment's column of X, Y and M at every level."""
    columns = {"levels/0/X": x, "levels/0/Y": y, "levels/0/M": observed}
    for index, (source, target) in enumerate(levels[1:], 1):
        count = target.total(observed)
        mean = target.total(y * observed) / np.maximum(count, 1)
        columns[f"levels/{index}/X"] = (source.total(x) / np.sqrt(source.mass)).astype(x.dtype)
        columns[f"levels/{index}/Y"] = (mean * np.sqrt(target.mass)).astype(y.dtype)
        columns[f"levels/{index}/M"] = (count / target.mass).astype(np.float32)
    return columns


class _Sink:
    """Writes arrays chunk by chunk, and hashes what passes through."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.arrays: dict[str, ChunkedArray] = {}
        self.digest = hashlib.sha256()

    def add(
        self,
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype,
        rows: Callable[[int, int], np.ndarray],
        compressed: bool = True,
    ) -> None:
        kind = "uint8" if dtype == np.bool_ else dtype.name
        chunk_rows = cell_rows(shape[0], _CHUNK_ROWS)
        array = ChunkedArray(self.folder / name, shape, kind, chunk_rows, compressed).create()
        self.digest.update(f"{name} {shape} {kind}".encode())
        checksums = []
        for index in range(array.n_chunks):
            chunk = np.ascontiguousarray(rows(*array.bounds(index)), kind)
            self.digest.update(chunk.data)
            checksums.append(array.write_chunk(index, chunk))
        self.arrays[name] = replace(array, checksums=tuple(checksums))

    def add_whole(self, name: str, values: np.ndarray) -> None:
        self.add(name, values.shape, values.dtype, lambda start, stop: values[start:stop])


def _write_voxels(sink: _Sink, side: str, voxels: VoxelSet, order: np.ndarray) -> np.ndarray:
    """Store a side's tables, and return its connected components in the user's order."""
    component = csgraph.connected_components(voxels.laplacian, directed=False)[1]
    sink.add_whole(f"{side}/order", order.astype(np.int64))
    tables = {"coords": voxels.coords, "labels": voxels.labels, "component": component}
    if isinstance(voxels, RegionSet):
        tables |= {"right": voxels.right, "sizes": voxels.sizes, "filled": voxels.filled}
    for name, values in tables.items():
        if values is not None:
            sink.add_whole(f"{side}/{name}", values[order])
    return component


def _write_grid(sink: _Sink, prefix: str, grid: LevelGrid, coarser: LevelGrid) -> None:
    width = max(1, int(np.diff(grid.laplacian.indptr).max()))
    neighbours, weights = padded_rows(grid.laplacian, 0, len(grid), width)
    tables = {
        "neighbours": neighbours,
        "weights": weights,
        "position": grid.position.astype(np.float32),
        "mass": grid.mass,
        "member": grid.member,
        "parent": coarser.owner[grid.member],
    }
    for name, values in tables.items():
        sink.add_whole(f"{prefix}/{name}", values)
