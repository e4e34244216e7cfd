"""Voxels in numbered groups, such as regions on each side, and sums over those groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class VoxelGroups:
    """Groups that do not overlap. One may be empty, and a voxel may be in none."""

    index: np.ndarray  # (n,) each voxel's group, from 0, or -1 for none
    count: int

    @staticmethod
    def of(index: np.ndarray) -> "VoxelGroups":
        """As many groups as these numbers need."""
        return VoxelGroups(index, int(index.max(initial=-1)) + 1)

    def __getitem__(self, voxels: np.ndarray | slice) -> "VoxelGroups":
        """The same groups over some of the voxels, or over all of them in another order."""
        return VoxelGroups(self.index[voxels], self.count)

    def by_side(self, right: np.ndarray | None) -> "VoxelGroups":
        """Each group as its two halves, numbered by `half`. With no midline, all are left."""
        index = np.where(self.index < 0, -1, half(self.index, False if right is None else right))
        return VoxelGroups(index, 2 * self.count)

    def occupied(self) -> tuple[np.ndarray, "VoxelGroups"]:
        """The numbers of the groups that hold a voxel, and those groups alone, numbered from 0."""
        numbers = np.flatnonzero(self.sums())
        renumbered = np.full(self.count + 1, -1)  # the last entry is for the voxels of no group
        renumbered[numbers] = np.arange(len(numbers))
        return numbers, VoxelGroups(renumbered[self.index], len(numbers))

    def sums(self, values: Any = None) -> Any:
        """The sums in float64 of the rows of (n,) or (n, k) values, or the numbers of voxels.

        The sums of a sparse array are sparse.
        """
        if values is None or values.ndim == 1:
            return np.bincount(self.index + 1, values, self.count + 1)[1:]
        return self.indicator() @ values

    def means(self, values: np.ndarray) -> np.ndarray:
        """Likewise, if no group is empty."""
        return (self.sums(values).T / self.sums()).T

    def add_sums(self, total: np.ndarray, values: np.ndarray) -> None:
        """`total += sums(values)`, for a chunk of voxels that meets few of many groups."""
        numbers, occupied = self.occupied()
        total[numbers] += occupied.sums(values)

    def indicator(self) -> sparse.csr_array:
        """(count, n) with a 1 where a group holds a voxel."""
        voxels = np.flatnonzero(self.index >= 0)
        entries = np.ones(len(voxels)), (self.index[voxels], voxels)
        return sparse.csr_array(entries, (self.count, len(self.index)))

    def members(self, numbers: Sequence[int] | np.ndarray) -> list[np.ndarray]:
        """The voxels of each of these groups, rising."""
        order = np.argsort(self.index, kind="stable")
        starts, stops = np.searchsorted(self.index[order], np.add.outer([0, 1], numbers))
        return [order[start:stop] for start, stop in zip(starts, stops, strict=True)]


def half(group: Any, right: Any) -> Any:
    """The number of a group's half on one side. The left comes first. Arrays will do."""
    return 2 * group + right


def group_and_side(number: Any) -> tuple[Any, Any]:
    """The inverse of `half`."""
    return number // 2, number % 2 == 1
