"""The regions that are a problem's targets."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Structure, region_names
from bigconn.geometry.voxels import RegionSet
from bigconn.importers.request import Options
from bigconn.importers.tracing.brain import Brain


@dataclass(frozen=True)
class Region:
    """A structure in one hemisphere."""

    structure: Structure
    ipsi: bool

    def __str__(self) -> str:
        return f"{self.structure.acronym}_{'ipsi' if self.ipsi else 'contra'}"


def named_targets(atlas: Atlas, options: Options) -> list[Structure]:
    return [atlas.find(name) for name in region_names(atlas, options.target_regions)]


def summary_regions(atlas: Atlas, options: Options) -> list[Structure]:
    """The summary structures of the grey matter, or of --target-regions, without any overlap."""
    named = named_targets(atlas, options)
    tops = {item.id for item in named or atlas.divisions}
    found = {
        item.id
        for item in atlas.structures
        if item.summary and (not tops or not tops.isdisjoint(item.path))
    }
    above = {key for item in atlas.structures if item.id in found for key in item.path}
    found |= {item.id for item in named} - above  # finer than any summary structure
    return [
        item for item in atlas.structures if item.id in found and found.isdisjoint(item.path[:-1])
    ]


def chosen_regions(regions: Sequence[Region], atlas: Atlas, options: Options) -> list[int]:
    """The indices of the regions within --target-regions and --target-hemisphere."""
    side = options.target_hemisphere
    columns = [
        index
        for index, region in enumerate(regions)
        if side in (None, "both") or region.ipsi == (side == "ipsi")
    ]
    if not columns:
        raise InputError(f"--target-hemisphere is {side}, and no column is. Leave it out.")
    tops = named_targets(atlas, options)
    for top in tops:
        if not any(top.id in regions[index].structure.path for index in columns):
            raise InputError(
                f"--target-regions has {top.acronym}, which holds none of the regions that were "
                "measured. Name one of those, or a structure above them."
            )
    ids = {top.id for top in tops}
    return [index for index in columns if not ids or ids & set(regions[index].structure.path)]


def region_set(regions: Sequence[Region], brain: Brain) -> RegionSet:
    """Sites are on the right, so that is the ipsilateral side.

    Each side has half of a structure's voxels, wherever the grid may cut the midline.
    """
    ids, counts = [region.structure.id for region in regions], _voxel_counts(brain)
    halves = [math.ceil(counts[key] / 2) for key in ids]
    return RegionSet.of(ids, [region.ipsi for region in regions], halves)


def filled_levels(regions: Sequence[Region], measured: np.ndarray, brain: Brain) -> np.ndarray:
    """`StoredVoxels.filled`, for regions of which those that are `measured` have a value."""
    known = {item.id: item for item in brain.atlas.structures}
    chains = [
        [Region(known[key], region.ipsi) for key in region.structure.path if key in known]
        for region in regions
    ]
    counts = _voxel_counts(brain)
    sizes = {each: counts[each.structure.id] for chain in chains for each in chain}
    left = dict(sizes)
    for region, chain in compress(zip(regions, chains, strict=True), measured):
        for holder in chain:
            left[holder] -= sizes[region]
    return np.array([sum(not left[holder] for holder in chain) for chain in chains]) * measured


def _voxel_counts(brain: Brain) -> Counter[int]:
    """Each structure's in both hemispheres, with its descendants."""
    assert brain.labels is not None
    paths, counts = {item.id: item.path for item in brain.atlas.structures}, Counter[int]()
    for label, count in zip(
        *np.unique(brain.labels[brain.tissue], return_counts=True), strict=True
    ):
        counts.update(dict.fromkeys(paths.get(int(label), ()), int(count)))
    return counts
