"""Voxels on which to draw the targets that are regions, as a fit has none of theirs."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from bigconn.geometry.groups import half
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
    labels, inverse = np.unique(canvas.labels, return_inverse=True)
    region = np.full(len(labels), -1)
    for position, structure in enumerate(target.regions.structures):
        region[target.atlas.within(labels, structure)] = position
    return space, np.where(region[inverse] < 0, -1, half(region[inverse], space.right))
