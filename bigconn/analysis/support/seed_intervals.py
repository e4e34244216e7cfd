"""The intervals and the support of a seed's table, the local term's share, and lone experiments."""

from dataclasses import dataclass

import numpy as np

from bigconn.analysis.reliability.intervals import ENDS, SUPPORTS, UNMEASURED, Inference, Intervals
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
            source, values = (
                self.inference.sources([(used, self.seed[used])]),
                np.zeros(areas.count),
            )
            values[rows] = totals
            found = self.inference.intervals(source, areas, values[None])
            ends, support = found.ends[:, 0, rows], found.support[0, rows]
            lone, notes = source.rests_on * len(rows), found.notes
            if lone[0]:
                notes = [*notes, f"The seed rests on one experiment, {lone[0]}."]
        support = np.where(areas.sums(~self.unmeasured)[rows], support, UNMEASURED)
        columns = dict(zip(ENDS, ends, strict=True))
        columns |= {"support": np.array(SUPPORTS)[support], "rests_on": np.array(lone, object)}
        if self.K:
            near = (self.K.T if self.is_retrograde else self.K).times(self.seed)
            sums = areas.sums(np.where(np.isnan(self.answer), 0, near))[rows]
            columns["local_share"] = local_shares(sums, totals)
        return columns, notes


def local_shares(local: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Rounding could take a share past 1."""
    return np.minimum(local / np.where(totals == 0, 1, totals), 1)
