"""A fit's experiments in brief: where each was injected, and its signal summed over parcels.

With it, intervals, evidence, the ranking of experiments and advice need no problem.
It depends on the data alone, and not on how far the fit has come.
docs/reference/storage.md gives the layout.
"""

from dataclasses import dataclass, fields, replace
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from bigconn.errors import DamagedStoreError, InputError
from bigconn.store.chunks import damaged, write_array
from bigconn.store.folder import UNFINISHED, Folder
from bigconn.store.manifest import read_manifest, write_manifest
from bigconn.store.publish import mark_unfinished
from bigconn.store.sparse import PARTS

NAME = "experiments"
_KIND = "digest of experiments"
_ARRAYS = ("sums", "parcels", "positions", "cells")
_MATRICES = ("sites", "operator")
_BY_EXPERIMENT = (
    "columns",
    "classes",
    "notes",
    "doses",
    "centres",
    "homes",
    "radii",
    "noise",
    "neurons",
)
_CHUNK_ENTRIES = 2**22


@dataclass(frozen=True)
class Digest:
    """Of the k fitted experiments. Voxels are in the user's order, and lengths in voxels."""

    #: (4, parcels, k) the observed signal; the signal that the mask hides in the site; and the
    #: numbers of voxels that were observed, and that were imaged.
    sums: np.ndarray
    parcels: np.ndarray  # (ny,) each target's parcel
    positions: np.ndarray  # (nx, d) of the sources
    sizes: list[float]  # each parcel's voxels
    patches: list[int]  # each parcel's patch. Projections are compared patch by patch
    divisions: list[int]  # the ids of the regions that share no data
    columns: list[int]  # of the problem
    classes: list[str | None] | None  # None if the fit has none
    notes: list[list[str]]  # those of the import
    doses: list[float]
    centres: list[list[float]]
    homes: list[int]  # a source voxel in the middle of each site
    radii: list[float]  # each site's root mean square distance from its centre
    #: "pooled" ignores the classes, and "own" does not. Those of neurons have a prefix.
    covariances: dict[str, dict[str, float]]
    # The rest is the direct method's process. Before format 4 it was not kept.
    sites: sparse.csc_array | None = None  # (nx, k) X
    cells: np.ndarray | None = None  # (nx,) each source's cell, or -1
    operator: sparse.csc_array | None = None  # `PooledCells.operator`, on all the cells
    noise: list[float] | None = None
    neurons: list[bool] | None = None  # None if there is none

    def on_columns(self, kept: np.ndarray) -> "Digest":
        """With only the experiments that are marked."""
        lists = {name: getattr(self, name) for name in _BY_EXPERIMENT}
        changes: dict[str, Any] = {k: v and list(compress(v, kept)) for k, v in lists.items()}
        sites = None if self.sites is None else self.sites[:, kept]
        return replace(self, sums=self.sums[:, :, kept], sites=sites, **changes)

    def write(self, fit: Folder) -> None:
        """The manifest comes last, and until then the fit counts as having no digest."""
        folder, values = fit / NAME, {k: v for k, v in vars(self).items() if v is not None}
        values["classes"] = self.classes
        # The mark tells a write that was cut off from a manifest that was lost.
        mark_unfinished(folder.make())
        for name in ("zarr.json", *_ARRAYS, *_MATRICES):
            folder.remove(name)
        values["sums"] = self.sums.reshape(-1, len(self.columns))
        tables, arrays = {name: values.pop(name) for name in _ARRAYS if name in values}, {}
        for name in sorted(values.keys() & _MATRICES):
            tables |= {f"{name}/{part}": getattr(values[name], part) for part in PARTS}
            values[name] = values[name].shape
        for name, array in tables.items():
            rows = max(1, _CHUNK_ENTRIES * len(array) // array.size)
            arrays[name] = write_array(folder / name, array, rows)
        write_manifest(folder, _KIND, values, arrays)
        folder.remove(UNFINISHED)

    @classmethod
    def read(cls, fit: Folder) -> "Digest | None":
        if not has_digest(fit):
            return None
        manifest = read_manifest(fit / NAME, _KIND)
        values: dict[str, Any] = manifest.fields | {n: a.read() for n, a in manifest.arrays.items()}
        values["sums"] = values["sums"].reshape(4, -1, len(values["columns"]))
        for name in values.keys() & _MATRICES:
            parts = tuple(values[f"{name}/{part}"] for part in PARTS)
            values[name] = sparse.csc_array(parts, tuple(values[name]))
        return cls(**{item.name: values[item.name] for item in fields(cls) if item.name in values})


def has_sites(fit: Folder) -> bool:
    """For a fit whose digest is whole."""
    return "sites" in read_manifest(fit / NAME, _KIND).fields


def has_digest(fit: Folder) -> bool:
    return (fit / NAME).exists("zarr.json")


def digest_faults(fit: Folder) -> list[str]:
    """A message for each damaged file of the digest, if there is one."""
    names = set((fit / NAME).names())
    if "zarr.json" not in names:
        is_lost = UNFINISHED not in names and not names.isdisjoint(_ARRAYS)
        return [str(damaged(fit / NAME / "zarr.json", "is missing"))] if is_lost else []
    try:
        return list(read_manifest(fit / NAME, _KIND).faults())
    except (DamagedStoreError, InputError) as error:
        return [str(error)]
