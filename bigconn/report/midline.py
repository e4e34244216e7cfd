"""The target areas that meet the midline, as seeds.

The regional matrix shares what lies on the midline between the two sides, but a retrograde seed
takes its own voxels whole. So the page holds further entries for these areas.
"""

import numpy as np

from bigconn.analysis.connectome import Connectome, gaps_in, inference_of, weights_of
from bigconn.analysis.reliability.intervals import Intervals
from bigconn.analysis.support.seed_intervals import local_shares
from bigconn.geometry.groups import VoxelGroups
from bigconn.space.midline import areas_of
from bigconn.space.voxels import space_of


def shared_areas(connectome: Connectome) -> np.ndarray:
    """Their numbers among the target's `areas`, rising."""
    source, target = space_of(connectome.source), space_of(connectome.target)
    areas = areas_of(target.regions, target)
    if areas.midline is None or source.right is None:
        return np.zeros(0, int)
    return np.flatnonzero(areas.totals(areas.midline))


def unshared_entries(
    connectome: Connectome, numbers: np.ndarray
) -> tuple[np.ndarray, Intervals, np.ndarray | None]:
    """For the matrix's rows and those areas: the sums, their intervals and their local shares."""
    sources, every = space_of(connectome.source).areas, space_of(connectome.target).areas.index
    index = np.where(np.isin(every, numbers), np.searchsorted(numbers, every), -1)
    targets, rows = VoxelGroups(index, len(numbers)), sources.rows()
    gaps, weights, inference = gaps_in(connectome), weights_of(connectome), inference_of(connectome)
    sums = gaps.group_sums(weights.group_sums, targets, sources)[:, rows].T
    sums[gaps.known(targets, sources)[:, rows].T == 0] = np.nan
    seeds = inference.sources([(own, None) for own in sources.members(rows)])
    shares = None
    if weights.K:
        local = gaps.group_sums(weights.K.group_sums, targets, sources)[:, rows].T
        shares = local_shares(local, sums)
    return sums, inference.intervals(seeds, targets, sums), shares
