"""The local term K of the extended model: a sum of Gaussians of the distance between two voxels.

K reaches only targets that are source voxels too, so that it stays within the injected tissue. A
Gaussian is a product of one profile for each axis. So K x is a few small matrix products on the
source's box, which are exact and never negative, and K itself is never formed.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigconn.space.atlas import Atlas
from bigconn.space.laplacian import lattice_indices
from bigconn.space.lengths import voxel_microns

_FAINTEST = 1e-30  # of a profile, so that no product of three is subnormal
_MOST_BOX_VOXELS = 2**26
_TILE_ENTRIES = 2**20


@dataclass(frozen=True)
class Points:
    """Those of a side's `count` voxels that K touches."""

    count: int
    members: np.ndarray  # their numbers, rising
    places: np.ndarray  # (members, d) indices into the source's box


@dataclass(frozen=True)
class LocalTerm:
    """K, or its transpose. Voxels are in the order of the coordinates that it was made from."""

    rows: Points
    columns: Points
    shape: tuple[int, ...]  # of the box
    steps: np.ndarray  # (d,) the length of a step along each axis, in voxels
    widths: Sequence[float] = ()  # standard deviations, in voxels
    heights: Sequence[float] = ()

    @classmethod
    def between(
        cls, source: np.ndarray | None, target: np.ndarray | None, atlas: Atlas
    ) -> "LocalTerm | None":
        """With no Gaussian yet. None unless some targets lie on the source's grid."""
        if source is None or target is None or source.shape[1] != target.shape[1]:
            return None
        indexed = atlas.shape and source.dtype.kind == "i"
        places = source.astype(np.int64) - source.min(0) if indexed else lattice_indices(source)
        if places is None:
            return None
        shape = tuple((places.max(axis=0) + 1).tolist())
        if math.prod(shape) > _MOST_BOX_VOXELS:
            return None
        twin = _twins(source, target)
        if not len(members := np.flatnonzero(twin >= 0)):
            return None
        steps = np.ones(len(shape))
        if atlas.voxel_um and len(atlas.voxel_um) == len(shape):
            steps = np.array(atlas.voxel_um) / voxel_microns(atlas)
        sources = Points(len(source), np.arange(len(source)), places)
        return cls(Points(len(target), members, places[twin[members]]), sources, shape, steps)

    def shaped(self, widths: Sequence[float], heights: Sequence[float]) -> "LocalTerm":
        """With these Gaussians, less those of no height."""
        kept = [pair for pair in zip(widths, heights, strict=True) if pair[1]]
        return replace(self, widths=[w for w, _ in kept], heights=[h for _, h in kept])

    @property
    def T(self) -> "LocalTerm":
        return replace(self, rows=self.columns, columns=self.rows)

    def parts(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """For each Gaussian, its share of K x on the members of `rows`. x is (n,)."""
        values = x[self.columns.members]
        if not len(used := np.flatnonzero(values)):
            yield from np.zeros((len(self.widths), len(self.rows.members)))
            return
        places = self.columns.places[used]
        low, end = places.min(axis=0), places.max(axis=0) + 1
        seed = np.zeros(end - low, np.result_type(values, float))
        seed[tuple((places - low).T)] = values[used]
        for width, height in zip(self.widths, self.heights, strict=True):
            volume = height * seed
            for axis, size in enumerate(self.shape):
                offsets = np.arange(low[axis], end[axis])[:, None] - np.arange(size)
                profile = np.exp(-((offsets * self.steps[axis] / width) ** 2) / 2)
                volume = np.tensordot(volume, np.where(profile < _FAINTEST, 0, profile), (0, 0))
            yield volume.ravel()[self._flat]

    def times(self, x: np.ndarray) -> np.ndarray:
        """K @ x, for x of shape (n,) or (n, m)."""
        if x.ndim == 2:
            return np.stack([self.times(column) for column in x.T], axis=1)
        result = np.zeros(self.rows.count, np.result_type(x, float))
        result[self.rows.members] = sum(self.parts(x))
        return result

    def add_block(self, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        """out += K[rows][:, columns]."""
        (down, targets), (across, sources) = (
            self._among(*each) for each in ((self.rows, rows), (self.columns, columns))
        )
        height = max(1, _TILE_ENTRIES // max(1, len(across)))
        for start in range(0, len(down), height):
            tile = slice(start, start + height)
            pairs = zip(targets[tile].T, sources.T, strict=True)
            squares = sum(np.subtract.outer(y, x) ** 2 for y, x in pairs)
            gaussians = zip(self.widths, self.heights, strict=True)
            out[np.ix_(down[tile], across)] += sum(
                height * np.exp(-squares / (2 * width**2)) for width, height in gaussians
            )

    def group_sums(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """K summed over each pair of groups. Each voxel has a group's number, or -1 for none."""
        present = np.unique(columns[self.columns.members])
        if len(np.unique(rows[self.rows.members])) < len(present):
            return self.T.group_sums(columns, rows).T
        sums, groups = np.zeros((rows.max() + 1, columns.max() + 1)), rows[self.rows.members] + 1
        for group in present[present >= 0].tolist():
            for part in self.parts(columns == group):
                sums[:, group] += np.bincount(groups, part, len(sums) + 1)[1:]
        return sums

    def inner(self, other: "LocalTerm") -> float:
        """⟨K, K′⟩ on the same voxels. A product of two Gaussians is a Gaussian."""
        widths = np.add.outer(np.power(self.widths, -2.0), np.power(other.widths, -2.0)) ** -0.5
        heights = np.outer(self.heights, other.heights)
        return self.shaped(widths.ravel().tolist(), heights.ravel().tolist()).total()

    def total(self) -> float:
        return float(self.times(np.ones(self.columns.count)).sum())

    @cached_property
    def _flat(self) -> np.ndarray:
        return np.ravel_multi_index(tuple(self.rows.places.T), self.shape)

    def _among(self, points: Points, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions in `voxels` of those that K touches, and where they lie, in voxels."""
        positions = np.flatnonzero(np.isin(voxels, points.members))
        places = points.places[np.searchsorted(points.members, voxels[positions])]
        return positions, places * self.steps


def _twins(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each target, the source at the same place, or -1."""
    keys = [np.zeros(len(coords), np.int64) for coords in (source, target)]
    shared = np.ones(len(target), bool)
    for own, other in zip(source.T, target.T, strict=True):
        values, index = np.unique(own, return_inverse=True)
        found = np.searchsorted(values, other).clip(max=len(values) - 1)
        shared &= values[found] == other
        keys = [keys[0] * len(values) + index, keys[1] * len(values) + found]
    order = np.argsort(keys[0])
    nearest = order[np.searchsorted(keys[0], keys[1], sorter=order).clip(max=len(order) - 1)]
    return np.where(shared & (keys[0][nearest] == keys[1]), nearest, -1)
