"""The voxels of one side as a problem or a fit stores them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bigconn.store.chunks import ChunkedArray

SIDES = ("source", "target")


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

    def _optional(self, name: str) -> np.ndarray | None:
        return self.to_user(self._arrays[name].read()) if name in self._arrays else None
