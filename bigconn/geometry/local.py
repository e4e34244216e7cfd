"""The local term K of the extended model: a sum of Gaussians of the distance between two voxels.

K joins a source only to the targets in its own tissue, which the caller defines. A
Gaussian is a product of one profile for each axis. So K x is a few small matrix products on the
tissue's box, which are exact and never negative, and K itself is never formed.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigconn.geometry.atlas import Atlas
from bigconn.geometry.groups import VoxelGroups
from bigconn.geometry.lengths import voxel_microns
from bigconn.geometry.voxels import grid_indices, twins

_FAINTEST = 1e-30  # of a profile, so that no product of three is subnormal
_MOST_BOX_VOXELS = 2**26
_TILE_ENTRIES = 2**20


@dataclass(frozen=True)
class TissueVoxels:
    """Those of a side's `count` voxels that K touches."""

    count: int
    members: np.ndarray  # their numbers, rising
    places: np.ndarray  # (members, d) indices into the box
    tissues: np.ndarray  # (members,) K is zero between two that differ

    def __getitem__(self, kept: np.ndarray) -> "TissueVoxels":
        return TissueVoxels(self.count, self.members[kept], self.places[kept], self.tissues[kept])


@dataclass(frozen=True)
class TissueSeed:
    """What a vector of the columns holds within one tissue."""

    tissue: int
    low: np.ndarray  # (d,) the corner of its box
    end: np.ndarray
    places: np.ndarray  # (voxels, d) within that box
    values: np.ndarray


@dataclass(frozen=True)
class LocalTerm:
    """K, or its transpose. Voxels are in the order of the coordinates that it was made from."""

    rows: TissueVoxels
    columns: TissueVoxels
    shape: tuple[int, ...]  # of the box
    steps: np.ndarray  # (d,) the length of a step along each axis, in voxels
    widths: Sequence[float] = ()  # standard deviations, in voxels
    heights: Sequence[float] = ()

    @classmethod
    def between(
        cls,
        source: np.ndarray,
        target: np.ndarray,
        atlas: Atlas,
        source_tissues: np.ndarray | None = None,
        target_tissues: np.ndarray | None = None,
    ) -> "LocalTerm | None":
        """From coordinates, with no Gaussian yet. None if it would reach no target.

        Sources of a negative tissue are left out. If the targets' tissues are unknown, or some
        lie off the source's grid, it reaches only those that are sources too.
        """
        if source.shape[1] != target.shape[1] or (places := _indices(source, atlas)) is None:
            return None
        own = np.zeros(len(source), int) if source_tissues is None else source_tissues
        sources = TissueVoxels(len(source), np.arange(len(source)), places, own)[own >= 0]
        twin = twins(source, target)
        targets = TissueVoxels(len(target), np.arange(len(target)), places[twin], own[twin])[
            twin >= 0
        ]
        # Without an atlas, only voxels in common show that the two sides have one origin.
        if target_tissues is not None and (atlas.shape or len(targets.members)):
            both = _indices(np.concatenate([source, target]), atlas)
            if both is not None and not np.ptp(both[: len(source)] - places, axis=0).any():
                shifted = both[len(source) :] - (both[0] - places[0])
                wider = TissueVoxels(len(target), np.arange(len(target)), shifted, target_tissues)
                targets = wider if _box(sources, wider)[1] else targets
        targets = targets[np.isin(targets.tissues, sources.tissues)]
        if not len(targets.members) or not (box := _box(sources, targets))[1]:
            return None
        steps = np.ones(source.shape[1])
        if atlas.voxel_um and len(atlas.voxel_um) == len(steps):
            steps = np.array(atlas.voxel_um) / voxel_microns(atlas)
        rows, columns = (replace(each, places=each.places - box[0]) for each in (targets, sources))
        return cls(rows, columns, box[1], steps)

    def shaped(self, widths: Sequence[float], heights: Sequence[float]) -> "LocalTerm":
        """With these Gaussians, less those of no height."""
        kept = [pair for pair in zip(widths, heights, strict=True) if pair[1]]
        return replace(self, widths=[w for w, _ in kept], heights=[h for _, h in kept])

    @property
    def T(self) -> "LocalTerm":
        return replace(self, rows=self.columns, columns=self.rows)

    def on_members(self, x: np.ndarray) -> np.ndarray:
        """K x on the members of `rows`, for x of shape (n,)."""
        values = x[self.columns.members]
        result = np.zeros(len(self.rows.members), np.result_type(values, float))
        used = np.flatnonzero(values)
        for reached, part in self.spread(self.seeds(used, values[used])):
            result[reached] = part
        return result

    def on_rows(self, rows: slice) -> "LocalTerm":
        """Without the members of `rows` that lie outside this run."""
        members = self.rows.members
        return replace(self, rows=self.rows[(rows.start <= members) & (members < rows.stop)])

    def seeds(self, members: np.ndarray, values: np.ndarray) -> list[TissueSeed]:
        """Of the vector that has these values at these positions among the members of `columns`."""
        found, tissues = [], self.columns.tissues[members]
        for tissue in np.unique(tissues).tolist():
            places = self.columns.places[members[own := tissues == tissue]]
            low, end = places.min(axis=0), places.max(axis=0) + 1
            found.append(TissueSeed(tissue, low, end, places - low, values[own]))
        return found

    def spread(
        self, seeds: Sequence[TissueSeed], farthest: float = math.inf
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each seed, the positions among `rows` that it reaches, and K's values there.

        A Gaussian is left out if all those rows lie over `farthest` of its widths from the seed.
        """
        for seed in (each for each in seeds if each.tissue in self._boxes):
            reached, spans, flat = self._boxes[seed.tissue]
            sides = zip(seed.low, seed.end, spans, strict=True)
            offsets = [abs(np.arange(low, end)[:, None] - span) for low, end, span in sides]
            distance = math.hypot(*([each.min() for each in offsets] * self.steps))
            if len(near := np.flatnonzero(distance <= farthest * np.array(self.widths))):
                profiles = [
                    along[near].take(each, axis=1)
                    for along, each in zip(self._profiles, offsets, strict=True)
                ]
                yield reached, _blurred(seed, np.take(self.heights, near), profiles).take(flat)

    def times(self, x: np.ndarray) -> np.ndarray:
        """K @ x, for x of shape (n,) or (n, m)."""
        if x.ndim == 2:
            return np.stack([self.times(column) for column in x.T], axis=1)
        result = np.zeros(self.rows.count, np.result_type(x, float))
        result[self.rows.members] = self.on_members(x)
        return result

    def add_block(self, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        """out += K[rows][:, columns]."""
        (down, targets, row_tissues), (across, sources, tissues) = (
            self._among(*each) for each in ((self.rows, rows), (self.columns, columns))
        )
        height = max(1, _TILE_ENTRIES // max(1, len(across)))
        for start in range(0, len(down), height):
            tile = slice(start, start + height)
            pairs = zip(targets[tile].T, sources.T, strict=True)
            squares = sum(np.subtract.outer(y, x) ** 2 for y, x in pairs)
            gaussians = zip(self.widths, self.heights, strict=True)
            out[np.ix_(down[tile], across)] += (row_tissues[tile, None] == tissues) * sum(
                height * np.exp(-squares / (2 * width**2)) for width, height in gaussians
            )

    def group_sums(self, rows: VoxelGroups, columns: VoxelGroups) -> np.ndarray:
        """K summed over each pair of groups."""
        reached, present = rows[self.rows.members], columns[self.columns.members].occupied()[0]
        if np.count_nonzero(reached.sums()) < len(present):
            return self.T.group_sums(columns, rows).T
        sums = np.zeros((rows.count, columns.count))
        for group in present.tolist():
            sums[:, group] = reached.sums(self.on_members(columns.index == group))
        return sums

    def inner(self, other: "LocalTerm") -> float:
        """⟨K, K′⟩ on the same voxels. A product of two Gaussians is a Gaussian."""
        widths = np.add.outer(np.power(self.widths, -2.0), np.power(other.widths, -2.0)) ** -0.5
        heights = np.outer(self.heights, other.heights)
        rows, columns = _common(self.rows, other.rows), _common(self.columns, other.columns)
        both = replace(self, rows=rows, columns=columns)
        return both.shaped(widths.ravel().tolist(), heights.ravel().tolist()).total()

    def total(self) -> float:
        return float(self.times(np.ones(self.columns.count)).sum())

    @cached_property
    def _profiles(self) -> list[np.ndarray]:
        """By axis: a row for each Gaussian, with its value at each number of steps."""
        axes = zip(self.shape, self.steps, strict=True)
        lengths = (np.arange(size) * step / np.c_[list(self.widths)] for size, step in axes)
        profiles = (np.exp(-(each**2) / 2) for each in lengths)
        return [np.where(each < _FAINTEST, 0, each) for each in profiles]

    @cached_property
    def _boxes(self) -> dict[int, tuple[np.ndarray, list[np.ndarray], np.ndarray]]:
        """By tissue: its members of `rows`, the axes of their box, and their flat places in it."""
        boxes = {}
        for tissue in np.unique(self.rows.tissues).tolist():
            reached = np.flatnonzero(self.rows.tissues == tissue)
            places = self.rows.places[reached]
            low, end = places.min(axis=0), places.max(axis=0) + 1
            flat = np.ravel_multi_index(tuple((places - low).T), tuple(end - low))
            boxes[tissue] = reached, list(map(np.arange, low, end)), flat
        return boxes

    def _among(self, points: TissueVoxels, voxels: np.ndarray) -> tuple[np.ndarray, ...]:
        """The positions in `voxels` of those that K touches, their places, and their tissues."""
        positions = np.flatnonzero(np.isin(voxels, points.members))
        found = points[np.searchsorted(points.members, voxels[positions])]
        return positions, found.places * self.steps, found.tissues


def _blurred(seed: TissueSeed, heights: np.ndarray, profiles: list[np.ndarray]) -> np.ndarray:
    """On a box. Each axis has profiles of shape (Gaussians, the seed's side, the box's side)."""
    box = np.zeros(seed.end - seed.low, np.result_type(seed.values, float))
    box[tuple(seed.places.T)] = seed.values
    volume, (*first, last) = np.multiply.outer(heights, box), profiles
    for each in first:
        volume = volume.reshape(*each.shape[:2], -1).mT @ each
    # The last product also adds the Gaussians up.
    last = last.reshape(-1, last.shape[2])
    return volume.reshape(len(last), -1).T @ last


def _indices(coords: np.ndarray, atlas: Atlas) -> np.ndarray | None:
    return grid_indices(coords, bool(atlas.shape) and coords.dtype.kind == "i")


def _box(first: TissueVoxels, second: TissueVoxels) -> tuple[np.ndarray, tuple[int, ...]]:
    """The corner and the shape of the box around both. The shape is empty if it is too large."""
    places = np.concatenate([first.places, second.places])
    shape = tuple((np.ptp(places, axis=0) + 1).tolist())
    return places.min(axis=0), shape if math.prod(shape) <= _MOST_BOX_VOXELS else ()


def _common(first: TissueVoxels, second: TissueVoxels) -> TissueVoxels:
    """The members of both. Two share a tissue if they do in each."""
    _, ours, theirs = np.intersect1d(first.members, second.members, True, return_indices=True)
    return replace(first[ours], tissues=(first.tissues[ours] << 32) + second.tissues[theirs])
