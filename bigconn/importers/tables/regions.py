"""The regions that are a problem's targets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Structure
from bigconn.geometry.voxels import RegionSet
from bigconn.importers.brain import Brain, named_structures
from bigconn.importers.request import Options


@dataclass(frozen=True)
class Region:
    """A structure in one hemisphere."""

    structure: Structure
    ipsi: bool

    def __str__(self) -> str:
        return f"{self.structure.acronym}_{'ipsi' if self.ipsi else 'contra'}"


def summary_regions(atlas: Atlas, options: Options) -> list[Structure]:
    """The summary structures of the grey matter, or of --target-regions, without any overlap."""
    named = named_structures(atlas, options.target_regions)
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
    tops = named_structures(atlas, options.target_regions)
    for top in tops:
        if not any(top.id in regions[index].structure.path for index in columns):
            raise InputError(
                f"--target-regions has {top.acronym}, which holds none of the regions that were "
                "measured. Name one of those, or a structure above them."
            )
    ids = {top.id for top in tops}
    return [index for index in columns if not ids or ids & set(regions[index].structure.path)]


def region_sizes(regions: Sequence[Region], brain: Brain) -> np.ndarray:
    """Each side has half of a structure's voxels, wherever the grid may cut the midline."""
    return np.array([math.ceil(brain.counts[each.structure.id] / 2) for each in regions], np.int64)


def region_set(regions: Sequence[Region], brain: Brain, measured: np.ndarray) -> RegionSet:
    """Sites are on the right, so that is the ipsilateral side. Those `measured` have a value."""
    ids, right = [each.structure.id for each in regions], [each.ipsi for each in regions]
    found = RegionSet.of(ids, right, region_sizes(regions, brain).tolist())
    return replace(found, filled=_filled_levels(regions, measured, brain))


def _filled_levels(regions: Sequence[Region], measured: np.ndarray, brain: Brain) -> np.ndarray:
    """`StoredVoxels.filled`."""
    known = brain.structures
    chains = [
        [Region(known[key], region.ipsi) for key in region.structure.path if key in known]
        for region in regions
    ]
    sizes = {each: brain.counts[each.structure.id] for chain in chains for each in chain}
    left = dict(sizes)
    for region, chain in compress(zip(regions, chains, strict=True), measured):
        for holder in chain:
            left[holder] -= sizes[region]
    return np.array([sum(not left[holder] for holder in chain) for chain in chains]) * measured
