"""The voxels or regions that merged problems will have, and each problem's place among them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, sizes_text
from bigconn.geometry.groups import VoxelGroups
from bigconn.geometry.voxels import RegionSet, VoxelSet, voxel_set
from bigconn.importers.brain import labelled_voxels
from bigconn.models.anatomy import division_of
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import target_sums
from bigconn.store.voxels import have_same_voxels

_LEAST_COVERED = 0.9  # of a region's voxels, for a problem to have a value there
_LEAST_IMAGED = 0.5  # of those, for an experiment to have one
_REMEDY = "Import both with the same --atlas and --resolution."


def common_atlas(problems: Sequence[Problem]) -> Atlas:
    first = problems[0]
    for other in problems[1:]:
        ours, theirs = first.atlas, other.atlas
        if (grids := [_grid_in_words(each) for each in (ours, theirs)])[0] != grids[1]:
            raise InputError(f"{first.path} has {grids[0]}, and {other.path} {grids[1]}. {_REMEDY}")
        if not _is_on_a_grid(other) and not have_same_voxels(first, other):
            raise InputError(f"{first.path} and {other.path} are on different voxels. {_REMEDY}")
        paths = {item.id: item.path for item in ours.structures}
        if any(paths.get(item.id, item.path) != item.path for item in theirs.structures):
            raise InputError(f"{first.path} and {other.path} have different ontologies. {_REMEDY}")
    known = {item.id: item for each in problems for item in each.atlas.structures}
    return replace(first.atlas, structures=tuple(known.values()))


def common_voxels(
    problems: Sequence[Problem], side: str, atlas: Atlas
) -> tuple[VoxelSet, list[np.ndarray]]:
    """All that any problem has on this side, and where each one's stored rows lie among them."""
    first, own = problems[0], [getattr(each, side) for each in problems]
    if not _is_on_a_grid(first):
        rows = own[0].rows
        laplacian = getattr(stored_problem(first).levels[0], side).laplacian()[rows][:, rows]
        found = voxel_set(side, len(rows), own[0].coords, own[0].labels, laplacian)
        return found, [each.order for each in own]
    assert atlas.shape
    keys = [np.ravel_multi_index(tuple(each.coords.astype(int).T), atlas.shape) for each in own]
    every = np.unique(np.concatenate(keys))
    places, labels = [np.searchsorted(every, each) for each in keys], None
    if all(each.labels is not None for each in own):
        labels = np.zeros(len(every), np.int64)
        for place, each in zip(places[::-1], own[::-1], strict=True):
            labels[place] = each.labels
        for place, each, problem in zip(places, own, problems, strict=True):
            if count := np.count_nonzero(labels[place] != each.labels):
                raise InputError(
                    f"{problem.path} gives {count:,} {side} voxels other labels than the problems "
                    f"before it, so its annotation is another. {_REMEDY}"
                )
    stops = all(each.provenance.get("options", {}).get("stop_at_borders") for each in problems)
    coords = np.column_stack(np.unravel_index(every, atlas.shape))
    found = labelled_voxels(side, coords, labels, atlas, stops)
    return found, [place[each.order] for place, each in zip(places, own, strict=True)]


def common_regions(problems: Sequence[Problem], atlas: Atlas) -> RegionSet:
    """Those of the first table, and then any of the other tables that overlap none before them."""
    paths, rows = {item.id: item.path for item in atlas.structures}, []
    taken, covered = set[tuple[int, bool]](), set[tuple[int, bool]]()  # those and their ancestors
    for target in (each.target for each in problems if each.target.are_regions):
        assert target.labels is not None and target.right is not None and target.sizes is not None
        filled = np.ones(len(target), int) if target.filled is None else target.filled
        for row in zip(target.labels.tolist(), target.right, target.sizes, filled, strict=True):
            chain = {(key, row[1]) for key in paths[row[0]]}
            if row[:2] not in covered and taken.isdisjoint(chain):
                taken.add(row[:2])
                covered |= chain
                rows.append(row)
    *tables, levels = zip(*rows, strict=True)
    return replace(RegionSet.of(*tables), filled=np.array(levels))


def summed_onto(regions: RegionSet, problem: Problem, atlas: Atlas) -> np.ndarray:
    """(regions, k) the signal outside each site, and NaN where the problem does not give it."""
    target = problem.target
    right = target.right if target.are_regions else atlas.on_right(target.coords)
    if target.labels is None or right is None or not np.all(atlas.on_right(problem.source.coords)):
        raise InputError(
            f"{problem.path} cannot be summed onto a table's regions, which are ipsilateral and "
            "contralateral. Import it with --atlas, and without --no-mirror."
        )
    assert regions.labels is not None
    index = np.full(problem.ny, len(regions))
    for side in (False, True):
        rows = np.append(np.flatnonzero(regions.right == side), len(regions))
        ids = regions.labels[rows[:-1]].tolist()
        index[right == side] = rows[division_of(atlas, target.labels, ids)][right == side]
    groups = VoxelGroups(index[target.order], len(regions) + 1)
    signal, _, _, imaged = target_sums(problem, groups)[:, :-1]
    counts = groups.sums()[:-1, None]
    if target.are_regions:
        is_known = _is_filled(regions, problem, index, atlas)[:, None] & (imaged == counts)
    else:
        # The grid may give one side most of a region on the midline.
        halves = np.unique(regions.labels, return_inverse=True)[1]
        most = np.maximum(counts[:, 0], np.bincount(halves, counts[:, 0])[halves] / 2)
        is_covered = (most >= _LEAST_COVERED * regions.sizes)[:, None] & (counts > 0)
        is_known = is_covered & (imaged >= _LEAST_IMAGED * counts)
    return np.where(is_known, signal * counts / imaged.clip(1), np.nan)


def _is_filled(regions: RegionSet, problem: Problem, index: np.ndarray, atlas: Atlas) -> np.ndarray:
    """Whether a table's own regions, which lie in these by `index`, make up each of them."""
    target, depth = problem.target, {item.id: len(item.path) for item in atlas.structures}
    assert target.labels is not None and regions.labels is not None
    found = np.zeros(len(regions), bool)
    for row in np.flatnonzero(index < len(regions)).tolist():
        steps = depth[target.labels[row]] - depth[regions.labels[index[row]]]
        found[index[row]] |= not steps or (target.filled is not None and target.filled[row] > steps)
    return found


def _is_on_a_grid(problem: Problem) -> bool:
    return problem.atlas.shape is not None and problem.source.coords is not None


def _grid_in_words(atlas: Atlas) -> str:
    if atlas.shape is None:
        return "no atlas"
    size = f" of {sizes_text(atlas.voxel_um)} µm" if atlas.voxel_um else ""
    return f"{sizes_text(atlas.shape)} voxels{size}" + (f" ({atlas.axes})" if atlas.axes else "")
