"""Which entries of W no experiment has measured, and products with W that leave those out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigconn.analysis.support.coverage import Reach
from bigconn.geometry.groups import VoxelGroups
from bigconn.results.fit import Fit, stored_fit

Product = Callable[[np.ndarray], np.ndarray]
GroupSums = Callable[[VoxelGroups, VoxelGroups], np.ndarray]


@dataclass(frozen=True, eq=False)
class Mask:
    """Entry (i, j) of W is unmeasured where `unmeasured[target_groups[i], source_groups[j]]` is.

    Attributes
    ----------
    unmeasured : array
        True for each group of targets and group of sources between which nothing was measured.
    target_groups, source_groups : array
        (ny,) and (nx,) each voxel's group, in the user's order.
    """

    unmeasured: np.ndarray
    target_groups: np.ndarray
    source_groups: np.ndarray

    def __repr__(self) -> str:
        counts = np.outer(*map(np.bincount, (self.target_groups, self.source_groups)))
        return f"Mask({np.average(self.unmeasured, weights=counts):.1%} of W is unmeasured)"


class Gaps:
    """A `Mask` for the package's own use. All its groups have voxels."""

    def __init__(self, mask: Mask) -> None:
        self.mask, self.table = mask, mask.unmeasured
        self.rows, self.columns = mask.target_groups, mask.source_groups

    def __bool__(self) -> bool:
        return bool(self.table.any())

    @cached_property
    def T(self) -> "Gaps":
        return Gaps(Mask(self.table.T, self.columns, self.rows))

    @cached_property
    def blank(self) -> np.ndarray:
        """True for each column of which nothing was measured. For the rows, ask `T`."""
        return np.asarray(self.table.all(axis=0))[self.columns]

    def at(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> np.ndarray:
        return self.table[self.rows[rows]][:, self.columns[columns]]

    def lacking(self, x: np.ndarray) -> np.ndarray:
        """True for the entries of W x that have no value."""
        return self._lacking(VoxelGroups.of(self.columns).sums(x))[self.rows]

    def known(
        self, rows: VoxelGroups, columns: VoxelGroups, sizes: np.ndarray | None = None
    ) -> np.ndarray:
        """For each pair of groups, how many of the rows have a value for those columns as a seed.

        A row counts as its size, if it has one.
        """
        counts = _crossed(rows, self.rows, sizes)
        return counts @ ~self._lacking(_crossed(columns, self.columns).T)

    def times(self, product: Product, x: np.ndarray) -> np.ndarray:
        """`product` is with W. This is with its measured entries alone."""
        if not self:
            return product(x)
        along = (slice(None), *[None] * (x.ndim - 1))
        parts = (
            product(x * columns[along]) * rows[along]
            for rows, columns in self._measured
            if x[columns].any()
        )
        return sum(parts, np.zeros((len(self.rows), *x.shape[1:]), "float32"))

    def group_sums(self, sums: GroupSums, rows: VoxelGroups, columns: VoxelGroups) -> np.ndarray:
        """Likewise for `sums` over groups, which are cut where their gaps differ."""
        (of_rows, down, row_kinds), (of_columns, across, column_kinds) = (
            _parts(rows, self.rows),
            _parts(columns, self.columns),
        )
        found = sums(down, across) * ~self.table[np.ix_(row_kinds, column_kinds)]
        return np.asarray(of_rows.sums(of_columns.sums(found.T).T))

    @cached_property
    def _measured(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and the columns of a few blocks, which together are all that was measured."""
        options = []
        for gaps in (self, self.T):
            patterns, number = np.unique(~gaps.table, axis=1, return_inverse=True)
            found = [(own, number.ravel() == n) for n, own in enumerate(patterns.T) if own.any()]
            options.append(found if gaps is self else [pair[::-1] for pair in found])
        return [(down[self.rows], across[self.columns]) for down, across in min(options, key=len)]

    def _lacking(self, amounts: np.ndarray) -> np.ndarray:
        """For seeds with these amounts in each group. Over half of what is not blank is needed."""
        informed = ~self.table.all(axis=0)
        amounts = np.abs(amounts[informed])
        return np.asarray(2 * (self.table[:, informed] @ amounts) >= amounts.sum(axis=0))


def gaps_of(fit: Fit, reach: Reach, empty: np.ndarray, of_its_class: bool) -> Gaps:
    """By the experiments of the fit's kind and class, or by all. `empty` targets have no value."""
    number = stored_fit(fit).view if of_its_class else 0
    informed = reach.tried if number else ~reach.blank
    groups, columns = np.unique(np.where(informed, reach.groups, -1), return_inverse=True)
    entries = stored_fit(fit).unmeasured()
    _, group, target = entries[(entries[:, 0] == number) & np.isin(entries[:, 1], groups)].T
    listed = np.union1d(target, np.flatnonzero(empty))
    # The last row is that of every other target.
    table = np.tile(groups < 0, (len(listed) + 1, 1)) | np.append(empty[listed], False)[:, None]
    table[np.searchsorted(listed, target), np.searchsorted(groups, group)] = True
    table, kinds = np.unique(table[: len(empty)], axis=0, return_inverse=True)
    rows = np.full(len(empty), kinds.ravel()[-1])
    rows[listed] = kinds.ravel()[: len(listed)]
    return Gaps(Mask(table, rows, columns))


def mask_tables(gaps: Gaps) -> dict[str, np.ndarray]:
    """For a file of arrays. It needs none if all was measured."""
    tables = {"unmeasured": gaps.table.astype(np.uint8)}
    tables |= {
        "target_groups": gaps.rows.astype(np.int32),
        "source_groups": gaps.columns.astype(np.int32),
    }
    return tables if gaps else {}


def _cut(groups: VoxelGroups, kinds: np.ndarray) -> tuple[VoxelGroups, int]:
    """Each group as one for each kind of voxel, and the number of kinds."""
    count = int(kinds.max()) + 1
    index = np.where(groups.index < 0, -1, groups.index * count + kinds)
    return VoxelGroups(index, groups.count * count), count


def _parts(groups: VoxelGroups, kinds: np.ndarray) -> tuple[VoxelGroups, VoxelGroups, np.ndarray]:
    """Of the parts that hold a voxel: their groups, their voxels and their kinds."""
    both, count = _cut(groups, kinds)
    numbers, parts = both.occupied()
    return VoxelGroups(numbers // count, groups.count), parts, numbers % count


def _crossed(groups: VoxelGroups, kinds: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """(groups, kinds) the number of voxels in both."""
    both, count = _cut(groups, kinds)
    return np.asarray(both.sums(sizes)).reshape(-1, count)
