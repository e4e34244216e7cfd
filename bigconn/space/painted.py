"""Voxels on which to draw the targets that are regions, as a fit has none of theirs."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from bigconn.geometry.groups import half
from bigconn.space.regions import marked_regions
from bigconn.space.voxels import VoxelSpace, reflected
from bigconn.store.voxels import StoredVoxels


@dataclass(frozen=True)
class _Canvas:
    """As much of `StoredVoxels` as a picture reads."""

    coords: np.ndarray
    labels: np.ndarray
    are_regions = False

    def __len__(self) -> int:
        return len(self.coords)


def painted(target: VoxelSpace, source: VoxelSpace) -> tuple[VoxelSpace, np.ndarray]:
    """The sources and their mirror image, and the target's area that holds each, or -1."""
    assert source.coords is not None  # a table's sources lie on its atlas
    coords = np.concatenate([source.coords, reflected(source.atlas, source.coords)])
    coords, first = np.unique(coords, axis=0, return_index=True)
    canvas = _Canvas(coords, np.tile(source.needed_labels(), 2)[first])
    space = VoxelSpace(target.side, cast(StoredVoxels, canvas), target.atlas, None)
    places = {item.id: place for place, item in enumerate(target.regions.structures)}
    # So the outlines and the names are those of the regions that are filled.
    space.regions = drawn = marked_regions(target.atlas, canvas.labels, set(places))
    region = np.array([places.get(item.id, -1) for item in drawn.structures])[drawn.index]
    return space, np.where(region < 0, -1, half(region, space.right))
