"""Writing a problem store from experiments that arrive one at a time."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from bigconn._version import __version__
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.grids import LevelGrid, finest_grid, hierarchy
from bigconn.geometry.laplacian import padded_rows
from bigconn.geometry.order import cell_rows
from bigconn.geometry.voxels import RegionSet, VoxelSet
from bigconn.importers.injections import Columns, InjectionData
from bigconn.importers.labels import counted, gathered, label_warnings
from bigconn.importers.stray import over_limits, stray_notes
from bigconn.importers.summary import Tally
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder, PathLike
from bigconn.store.manifest import write_manifest
from bigconn.store.problem import Problem
from bigconn.store.publish import published
from bigconn.store.sparse import PARTS
from bigconn.store.spool import Spool
from bigconn.store.voxels import SIDES

_CHUNK_ROWS, _CHUNK_ENTRIES = 2048, 2**20


def write_problem(
    path: PathLike,
    source: VoxelSet,
    target: VoxelSet,
    experiments: Iterable[InjectionData],
    *,
    dtype: str = "float32",
    atlas: Atlas | None = None,
    provenance: Callable[[], Mapping[str, Any]] = dict,
    warn: Callable[..., None] | None = None,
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
        columns = Columns(levels, (source_order, target_order), dtype, spool, tally)
        names, rows_of_labels, strays, flags = [], [], [], []
        for experiment in experiments:
            columns.add(experiment)
            names.append(experiment.name)
            rows_of_labels.append(experiment.labels)
            strays.append(experiment.stray)
            flags.append((experiment.on_midline, experiment.is_neuron))
        summary = {**tally.summary(), **facts()}
        if isinstance(target, RegionSet):
            summary["target_regions"] = len(target)
        if neurons := sum(is_neuron for _, is_neuron in flags):
            summary["neurons"] = neurons
        if labels := gathered(rows_of_labels):
            summary["label_counts"] = counted(labels)
        if over := over_limits(names, strays):
            summary["stray_signal"] = over
        swapped = "" if isinstance(target, RegionSet) else tally.warning()
        if warn:
            warn(swapped, *label_warnings(labels))
        for name, (_, length, kind) in spool.layout.items():
            rows = partial(spool.rows, name)
            sink.add(name, (length, len(names)), kind, rows, compressed=not name.endswith("/Y"))
        for name, matrix in columns.sparse():
            for part in PARTS:
                sink.add_whole(f"{name}/{part}", getattr(matrix, part), _CHUNK_ENTRIES)
        for name, values in zip(("midline", "neurons"), np.array(flags).T, strict=True):
            if values.any():
                sink.add_whole(name, values)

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
        most_rows: int = _CHUNK_ROWS,
    ) -> None:
        kind = "uint8" if dtype == np.bool_ else dtype.name
        chunk_rows = cell_rows(shape[0], most_rows)
        array = ChunkedArray(self.folder / name, shape, kind, chunk_rows, compressed).create()
        self.digest.update(f"{name} {shape} {kind}".encode())
        checksums = []
        for index in range(array.n_chunks):
            chunk = np.ascontiguousarray(rows(*array.bounds(index)), kind)
            self.digest.update(chunk.data)
            checksums.append(array.write_chunk(index, chunk))
        self.arrays[name] = replace(array, checksums=tuple(checksums))

    def add_whole(self, name: str, values: np.ndarray, most_rows: int = _CHUNK_ROWS) -> None:
        self.add(name, values.shape, values.dtype, lambda i, j: values[i:j], most_rows=most_rows)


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
