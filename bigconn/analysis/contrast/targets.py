"""The rows of a contrast: each experiment's signal by region and side, and by side alone."""

from dataclasses import dataclass

import numpy as np

from bigconn.analysis.contrast.sites import ContrastSites, shared_sums
from bigconn.geometry.groups import VoxelGroups
from bigconn.space.regions import Parcellation
from bigconn.space.voxels import VoxelSpace
from bigconn.store.problem import Problem

Heading = tuple[str, str, str | None]  # the acronym, the name and the side

ALL = "all"
_SIDES = ("contra", "ipsi")
_SUMS = ("The other hemisphere", "The injected hemisphere")


@dataclass(frozen=True)
class Signals:
    headings: list[Heading]
    summed: np.ndarray  # (rows,) True for a row that sums the regions
    values: np.ndarray  # (n, rows), NaN where a set shares no target of the row
    seen: np.ndarray  # (n, rows) the share of the row's targets that the values are of
    totals: np.ndarray  # (n,) over all targets

    def pooled(self, animals: VoxelGroups, units: np.ndarray) -> "Signals":
        """Each animal's means, of its experiments' signals in their `units`."""
        scaled = self.values / units[:, None], self.seen, self.totals / units
        return Signals(self.headings, self.summed, *map(animals.means, scaled))


def signals(
    problem: Problem,
    target: VoxelSpace,
    regions: Parcellation,
    sites: ContrastSites,
    sets: np.ndarray,
    *,
    sided: bool,
    with_total: bool,
) -> Signals:
    """Targets in none of the `regions` count in the sums alone."""
    right = target.right if sided and target.right is not None else np.ones(problem.ny, bool)
    count = len(regions.structures) + 1
    groups = VoxelGroups(regions.index % count, count).by_side(right)
    sums, seen = shared_sums(problem, sites.columns, sets, groups)
    sizes = np.broadcast_to(groups.sums()[:, None], sums.shape)
    table = np.stack([sums, seen, sizes]).reshape(3, count, 2, -1)
    if sided:  # from left and right to contra and ipsi
        table = np.where(sites.right, table, table[:, :, ::-1])

    by_side, rows = table.sum(axis=1), dict[Heading, np.ndarray]()
    if by_side[2].any(axis=1).all():
        rows |= {(ALL, _SUMS[side], _SIDES[side]): by_side[:, side] for side in (0, 1)}
    if with_total:
        rows[ALL, "All targets", None] = by_side.sum(axis=1)
    summed = len(rows)
    for index, item in enumerate(regions.structures):
        for side in (1, 0):
            if table[1, index, side].any():
                heading = item.acronym, item.name, _SIDES[side] if sided else None
                rows[heading] = table[:, index, side]
    sums, seen, sizes = np.reshape(list(rows.values()), (-1, 3, len(sets))).transpose(1, 2, 0)
    return Signals(
        list(rows),
        np.arange(len(rows)) < summed,
        np.where(seen > 0, sums, np.nan),
        seen / np.maximum(sizes, 1),
        by_side[0].sum(axis=0),
    )
