"""Summing a fit's W over pairs of regions, into a `RegionalMatrix`."""

from dataclasses import replace
from functools import cache

import numpy as np

from bigconn.analysis.answers.regional_matrix import (
    ABSENT,
    RegionalMatrix,
    SourceRegion,
    TargetRegion,
)
from bigconn.analysis.reliability.intervals import UNMEASURED, Inference, Intervals
from bigconn.analysis.support.coverage import BORROWED, FAR, INJECTED, STATUSES, UNTRIED, Reach
from bigconn.analysis.support.mask import Gaps
from bigconn.analysis.support.seed_intervals import shared_intervals
from bigconn.analysis.weights import Weights
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.groups import group_and_side, half
from bigconn.geometry.local import LocalTerm
from bigconn.space.midline import areas_of
from bigconn.space.regions import Parcellation, acronyms
from bigconn.space.voxels import VoxelSpace

log = get_logger(__name__)

_MAX_ENTRIES = 2**25


def warn_of_rows(rows: list[SourceRegion]) -> None:
    """Name the regions of a matrix whose outputs are not a class's own."""
    for code, words in (
        (BORROWED, "are borrowed from other classes, as this one was not injected nearby"),
        (UNTRIED, "are flagged, as this class was never injected in their division"),
    ):
        if found := [row.structure for row in rows if row.status == STATUSES[code]]:
            names = acronyms(found)
            log.warning("%d of %d source regions %s: %s.", len(found), len(rows), words, names)


def regional_matrix(
    weights: Weights,
    source: VoxelSpace,
    target: VoxelSpace,
    reach: Reach,
    sources: Parcellation,
    targets: Parcellation,
    gaps: Gaps,
    own_gaps: Gaps,
    inference: Inference,
) -> RegionalMatrix:
    """`own_gaps` are those of the class, which `gaps` are too unless it borrows."""
    sided = source.right is not None and target.right is not None
    if 4 * len(sources.structures) * len(targets.structures) > _MAX_ENTRIES:
        raise InputError(
            f"{len(sources.structures):,} source and {len(targets.structures):,} target regions "
            "are too many for one matrix. Choose fewer, or export the factors."
        )
    source_areas = sources.by_side(source.right if sided else None)
    target_areas = areas_of(targets, target) if sided else targets.by_side(None)
    _warn_of_absent(sources, source, "rows")
    _warn_of_absent(targets, target, "columns")

    rows = source_areas.rows()
    # The target area behind each entry: the row's own hemisphere first, then the other.
    every, right = np.arange(len(targets.structures)), group_and_side(rows[:, None])[1]
    entries = np.hstack([half(every, right), half(every, ~right)])
    present = (target_areas.totals()[entries] > 0) & (source_areas.sums()[rows, None] > 0)
    known = source_areas.voxels(~gaps.blank)[rows, None]
    # An absent region has a column on each side where any region has one.
    filled, absent = present.any(axis=0).reshape(2, -1), ~np.isin(every, targets.index)
    kept = np.flatnonzero(filled | np.outer(filled.any(axis=1), absent))
    entries, present = entries[:, kept], present[:, kept]
    sides = ("ipsi", "contra") if sided else (None, None)
    columns = [TargetRegion(item, side) for side in sides for item in targets.structures]

    members, pieces = source_areas.members(rows), target_areas.pieces
    seeds = inference.sources([(own, None) for own in members])

    def measured(mask: Gaps, sizes: np.ndarray | None = None) -> np.ndarray:
        """(rows, target areas) how many of the targets have a value."""
        return target_areas.shared(mask.known(pieces, source_areas, sizes)[:, rows].T)

    has_value = measured(gaps) > 0
    is_own = has_value if gaps is own_gaps else measured(own_gaps) > 0

    def by_entry(by_area: np.ndarray) -> np.ndarray:
        return np.take_along_axis(by_area, entries, axis=1)

    def summed(weights: Weights | LocalTerm) -> np.ndarray:
        return gaps.group_sums(weights.group_sums, pieces, source_areas)[:, rows].T

    def entered(sums: np.ndarray) -> np.ndarray:
        return by_entry(np.where(has_value, target_areas.shared(sums), np.nan))

    @cache
    def intervals() -> Intervals:
        found = shared_intervals(inference, seeds, target_areas, strength, has_value)
        support = by_entry(np.where(is_own, found.support, UNMEASURED))
        return Intervals(np.array(list(map(by_entry, found.ends))), support, found.notes)

    def described(row: int, inside: np.ndarray, rests_on: str | None) -> SourceRegion:
        structure = source_areas.structure(row)
        if not len(codes := reach.codes[inside]):
            return SourceRegion(structure, None, 0, ABSENT, np.nan, np.nan, np.nan)
        distances, borrowed = reach.distance[inside[reach.tried[inside]]], reach.borrowed(codes)
        return SourceRegion(
            structure,
            source_areas.hemisphere(row),
            len(codes),
            reach.region_status(inside, inference.at_home),
            float(np.mean(codes == INJECTED)),
            float(np.mean(codes >= FAR)),
            float(distances.mean()) if len(distances) else np.nan,
            None if borrowed is None else float(borrowed.mean()),
            rests_on,
        )

    local = summed(weights.K) if weights.K else None
    strength = summed(replace(weights, K=None)) + (0 if local is None else local)
    lines = list(map(described, rows.tolist(), members, seeds.rests_on))
    is_lent = np.array([[row.status == STATUSES[BORROWED]] for row in lines]) | ~is_own
    sizes = np.where(has_value, measured(gaps, targets.sizes), target_areas.voxels())
    return RegionalMatrix(
        lines,
        [columns[index] for index in kept],
        entered(strength),
        known,
        by_entry(sizes) * present,
        reach.unit,
        intervals,
        present,
        None if reach.own is None else by_entry(is_lent & has_value),
        _local=None if local is None else entered(local),
    )


def _warn_of_absent(regions: Parcellation, space: VoxelSpace, lines: str) -> None:
    if absent := regions.absent():
        what, names = f"{space.side} {space.noun}", acronyms(absent)
        log.warning("The fit has no %s in %s, so those %s are empty.", what, names, lines)
