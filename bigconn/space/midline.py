"""The plane of voxels that the midline cuts in two, if the grid has one.

Its voxels count as right wherever a voxel needs one side. In a sum, half belongs to each.
"""

import numpy as np

from bigconn.geometry.groups import VoxelGroups
from bigconn.space.regions import Areas, Parcellation, marked_regions
from bigconn.space.voxels import VoxelSpace


def areas_of(regions: Parcellation, space: VoxelSpace) -> Areas:
    """Those to sum a map over. Targets in both hemispheres share the plane. Sources stay whole."""
    if space.side == "source" or space.hemisphere_of():
        return regions.by_side(space.right)
    shared = _midline_nuclei(space) if space.whole_regions else on_midline(space, space)
    return regions.by_side(space.right, shared)


def on_midline(space: VoxelSpace, target: VoxelSpace) -> np.ndarray | None:
    """(n,) True for the voxels of `space` in the plane, or None if there are none.

    An odd grid has the plane in its middle. An even one has it if the brain lies half a voxel to
    the right, as in the Allen Institute's annotation, and the targets' sizes show that.
    """
    if (plane := _innermost(space)) is None:
        return None
    assert space.atlas.shape and space.atlas.lateral_axis is not None
    if space.atlas.shape[space.atlas.lateral_axis] % 2:
        return plane
    voxels = space if target.whole_regions else target
    if voxels.labels is None or (inner := _innermost(voxels)) is None:
        return None
    groups, halves = _halves(voxels, target)
    excess, cut = groups.sums(voxels.right) - halves, groups.sums(inner) / 2
    touching = (cut > 0) & (halves > 0)
    is_cut = np.abs(excess - cut)[touching].sum() < np.abs(excess)[touching].sum() / 2
    return plane if is_cut else None


def _midline_nuclei(target: VoxelSpace) -> np.ndarray | None:
    """True for both sides of the target regions that lie mostly in the plane.

    How a table parts their signal depends on where its own grid cut them, and not on anatomy.
    """
    source, whole = target.source, target.whole_regions
    if not source or not whole or (plane := on_midline(source, target)) is None:
        return None
    labels = target.needed_labels()
    found = marked_regions(source.atlas, source.needed_labels()[plane], set(labels.tolist()))
    counts = dict(
        zip((item.id for item in found.structures), np.bincount(found.index), strict=True)
    )
    is_cut = np.array([counts.get(label, 0) for label in labels.tolist()]) > whole.sizes
    keys, sides = np.unique(labels[whole.measured], return_counts=True)
    is_cut &= np.isin(labels, keys[sides == 2])
    return is_cut if is_cut.any() else None


def _innermost(space: VoxelSpace) -> np.ndarray | None:
    """The voxels in the first plane of the right hemisphere."""
    axis, shape = space.atlas.lateral_axis, space.atlas.shape
    if axis is None or shape is None or space.coords is None:
        return None
    plane = space.right & (np.abs(space.coords[:, axis] - (shape[axis] - 1) / 2) < 1)
    return plane if plane.any() else None


def _halves(voxels: VoxelSpace, target: VoxelSpace) -> tuple[VoxelGroups, np.ndarray]:
    """The voxels by target region, and half of each region's size in the whole brain."""
    if not target.whole_regions:
        groups = VoxelGroups.of(target.regions.index)
        return groups, groups.sums() / 2
    sizes = dict(zip(target.needed_labels().tolist(), target.whole_regions.sizes, strict=True))
    found = marked_regions(voxels.atlas, voxels.needed_labels(), set(sizes))
    return VoxelGroups.of(found.index), np.array([sizes.get(s.id, 0) for s in found.structures])
