"""The intervals and the support of a seed's table, the local term's share, and lone experiments."""

from dataclasses import dataclass

import numpy as np

from bigconn.analysis.reliability.intervals import (
    ENDS,
    SUPPORTS,
    UNMEASURED,
    Inference,
    Intervals,
    Sources,
)
from bigconn.geometry.groups import VoxelGroups
from bigconn.geometry.local import LocalTerm
from bigconn.space.regions import Areas

_UNEVEN = "There are no intervals for a seed that weighs its targets unequally."


@dataclass(frozen=True, eq=False)
class SeedIntervals:
    """Those of a seed's map, once it is summed over areas."""

    inference: Inference
    K: LocalTerm | None
    seed: np.ndarray
    is_retrograde: bool
    answer: np.ndarray  # the map's values. A copy of the map with other values has no intervals
    unmeasured: np.ndarray  # True for those that the class has not measured, even if it borrows

    def columns(
        self, areas: Areas, rows: np.ndarray, totals: np.ndarray
    ) -> tuple[dict[str, np.ndarray], list[str]]:
        """Attributes of `RegionSum` for the `rows` of some areas, and the table's notes."""
        used = np.flatnonzero(self.seed)
        if self.is_retrograde:
            sources = self.inference.sources([(own, None) for own in areas.members(rows)])
            scale, target = self.seed[used[0]], VoxelGroups(np.where(self.seed > 0, 0, -1), 1)
            if np.ptp(self.seed[used]):
                found = Intervals.none(totals[:, None], _UNEVEN)
            else:
                found = self.inference.intervals(sources, target, totals[:, None] / scale)
            ends, support = scale * found.ends[..., 0], found.support[:, 0]
            lone, notes = sources.rests_on, found.notes
        else:
            source = self.inference.sources([(used, self.seed[used])])
            sums = areas.pieces.sums(np.nan_to_num(self.answer))[None]
            has_value = np.zeros((1, areas.count), bool)
            has_value[0, rows] = ~np.isnan(totals)
            found = shared_intervals(self.inference, source, areas, sums, has_value)
            ends, support = found.ends[:, 0, rows], found.support[0, rows]
            lone, notes = source.rests_on * len(rows), found.notes
            if lone[0]:
                notes = [*notes, f"The seed rests on one experiment, {lone[0]}."]
        support = np.where(areas.totals(~self.unmeasured)[rows], support, UNMEASURED)
        columns = dict(zip(ENDS, ends, strict=True))
        columns |= {"support": np.array(SUPPORTS)[support], "rests_on": np.array(lone, object)}
        if self.K:
            near = (self.K.T if self.is_retrograde else self.K).times(self.seed)
            sums = areas.totals(np.where(np.isnan(self.answer), 0, near))[rows]
            columns["local_share"] = local_shares(sums, totals)
        return columns, notes


def shared_intervals(
    inference: Inference, sources: Sources, areas: Areas, sums: np.ndarray, has_value: np.ndarray
) -> Intervals:
    """Those of each source and area, from the `sums` over each source and each of `areas.pieces`.

    The experiments are summed without sharing the midline. So what goes to the other side takes
    its share of the ends along, and areas that are mostly midline have the larger sum's support.
    """
    if areas.midline is None:
        return inference.intervals(sources, areas, np.where(has_value, sums, np.nan))
    (own, cut), is_empty = np.split(sums, 2, axis=-1), areas.sums() == 0
    whole = own + cut
    found = inference.intervals(sources, areas, np.where(has_value & ~is_empty, whole, np.nan))
    ends = np.where(is_empty, 0, found.ends)
    moving = np.where(cut > 0, ends * cut / np.where(cut > 0, whole, 1), 0)
    ends = areas.shared(np.concatenate([ends - moving, moving], axis=-1))
    is_midline = areas.totals(areas.midline) > areas.totals() / 2
    follows = is_midline & ((whole[:, areas.twins] > whole) | is_empty)
    ends[(np.isnan(found.ends[..., areas.twins]) & follows) | ~has_value] = np.nan
    support = np.where(follows, found.support[:, areas.twins], found.support)
    return Intervals(ends, np.where(has_value, support, UNMEASURED), found.notes)


def local_shares(local: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Rounding could take a share past 1."""
    return np.minimum(local / np.where(totals == 0, 1, totals), 1)
