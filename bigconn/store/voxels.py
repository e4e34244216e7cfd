"""The voxels of one side as a problem or a fit stores them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Protocol

import numpy as np

from bigconn.geometry.atlas import Atlas
from bigconn.store.chunks import ChunkedArray, HeldArray

SIDES = ("source", "target")
_TABLES = ("coords", "labels", "right", "sizes")


class StoredVoxels:
    """Per-voxel tables, read on first use. Attributes are in the user's order."""

    def __init__(self, arrays: Mapping[str, ChunkedArray], side: str) -> None:
        prefix = f"{side}/"
        self._arrays = {
            name.removeprefix(prefix): array
            for name, array in arrays.items()
            if name.startswith(prefix)
        }

    def __len__(self) -> int:
        return self._arrays["order"].shape[0]

    def __repr__(self) -> str:
        return f"StoredVoxels({len(self)} {'regions' if self.are_regions else 'voxels'})"

    @property
    def are_regions(self) -> bool:
        """Whether each row is a whole region in one hemisphere, and so has no coordinates."""
        return "sizes" in self._arrays

    @cached_property
    def order(self) -> np.ndarray:
        """The user's index of each stored row."""
        return self._arrays["order"].read()

    @cached_property
    def rows(self) -> np.ndarray:
        """The stored row of each of the user's voxels."""
        return self.to_user(np.arange(len(self)))

    @cached_property
    def coords(self) -> np.ndarray | None:
        """(n, d) coordinates as imported, if there were any."""
        return self._optional("coords")

    @cached_property
    def labels(self) -> np.ndarray | None:
        """(n,) structure ids, if there were any."""
        return self._optional("labels")

    @cached_property
    def right(self) -> np.ndarray | None:
        """(n,) for regions, True in the right hemisphere, which is the ipsilateral one."""
        right = self._optional("right")
        return None if right is None else right.astype(np.bool_)

    @cached_property
    def sizes(self) -> np.ndarray | None:
        """(n,) for regions, their voxels in that hemisphere. One that the grid misses has 0."""
        return self._optional("sizes")

    @cached_property
    def filled(self) -> np.ndarray | None:
        """(n,) for regions, how many structures, from its own upwards, are wholly measured.

        It is 0 for a region without any value, and 2 if the regions with values fill its parent.
        """
        return self._optional("filled")

    @cached_property
    def component(self) -> np.ndarray:
        """(n,) number of the Laplacian's connected component that holds each voxel."""
        return self.to_user(self._arrays["component"].read())

    def to_user(self, stored: np.ndarray) -> np.ndarray:
        """Rows in stored order, put in the user's order."""
        result = np.empty_like(stored)
        result[self.order] = stored
        return result

    def on_rows(self, rows: np.ndarray) -> "StoredVoxels":
        """Only these stored rows, and in this order for the user too."""
        arrays = {
            f"some/{name}": HeldArray.of(array.take(rows), len(rows))
            for name, array in self._arrays.items()
            if name in _TABLES
        }
        return StoredVoxels(arrays | {"some/order": HeldArray.of(np.arange(len(rows)), 1)}, "some")

    def _optional(self, name: str) -> np.ndarray | None:
        return self.to_user(self._arrays[name].read()) if name in self._arrays else None


class HasVoxels(Protocol):
    """A problem or a fit."""

    source: StoredVoxels
    target: StoredVoxels

    @property
    def atlas(self) -> Atlas: ...


def have_same_voxels(first: HasVoxels, second: HasVoxels) -> bool:
    """And in the same order."""
    return all(
        np.array_equal(np.asarray(getattr(ours, table)), np.asarray(getattr(theirs, table)))
        for ours, theirs in ((first.source, second.source), (first.target, second.target))
        for table in ("order", "coords", *("labels", "right") * ours.are_regions)
    )


def shared_rows(first: HasVoxels, second: HasVoxels, side: str) -> tuple[np.ndarray, np.ndarray]:
    """The stored rows in each of the voxels or regions that both have. Those of the first rise."""
    sides: list[StoredVoxels] = [getattr(each, side) for each in (first, second)]
    if have_same_voxels(first, second):
        return np.arange(len(sides[0])), np.arange(len(sides[0]))
    grids = [(each.atlas.shape, each.atlas.voxel_um, each.atlas.axes) for each in (first, second)]
    keys = [np.c_[each.labels, each.right] if each.are_regions else each.coords for each in sides]
    is_alike = grids[0] == grids[1] and sides[0].are_regions == sides[1].are_regions
    if not (is_alike and grids[0][0]) or keys[0] is None or keys[1] is None:
        return np.zeros(0, int), np.zeros(0, int)
    stacked = np.concatenate([keys[0][sides[0].order], keys[1][sides[1].order]])
    numbers = np.split(np.unique(stacked, axis=0, return_inverse=True)[1].ravel(), [len(sides[0])])
    _, ours, theirs = np.intersect1d(numbers[0], numbers[1], return_indices=True)
    return np.sort(ours), theirs[np.argsort(ours)]
