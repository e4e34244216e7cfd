"""A class's own factors, as a fit stores them beside the common ones.

All classes have one U, but for a gain on each block of it. Each has a V of its own, which is kept
on cells of several voxels. docs/reference/storage.md lists the tables.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from bigconn.models.extension import Extension, local_gain

#: Gives a table by its name.
Table = Callable[[str], np.ndarray]


class ClassFactors:
    def __init__(self, extension: Extension, table: Table, name: str) -> None:
        """Of a class that has fitted injections."""
        self._table, self._index = table, sorted(extension.class_gains).index(name)
        # A row for each injected division, and a column for each group of targets.
        self._gains = extension.class_gains[name]
        self.local_gain = local_gain(extension, name)

    def U(self, rows: slice, common: np.ndarray) -> np.ndarray:
        return common * self.gains.astype(common.dtype)[self.groups[rows]]

    def V(self, rows: np.ndarray, common: np.ndarray) -> np.ndarray:
        """In a division where it has no injection, a class has the common V."""
        spread, result = self._spread[rows], common.copy()
        held = np.flatnonzero(np.diff(spread.indptr))
        places = self._table("cells")[spread.indices[spread.indptr[held]]]
        for place in np.intersect1d(places, np.flatnonzero(self._table("own")[self._index])):
            own, columns = held[places == place], np.flatnonzero(self._table("columns") == place)
            result[np.ix_(own, columns)] = (spread[own] @ self._of_cells)[:, : len(columns)]
        return result

    @property
    def groups(self) -> np.ndarray:
        """(ny,) each stored target's row of `gains`."""
        return self._table("groups")

    @cached_property
    def gains(self) -> np.ndarray:
        """(groups of targets, r)"""
        return np.array(self._gains)[self._table("columns")].T

    @cached_property
    def _of_cells(self) -> np.ndarray:
        return self._table(f"V{self._index}")

    @cached_property
    def _spread(self) -> sparse.csr_array:
        counts = self._table("spread_counts")
        starts = np.concatenate([[0], np.cumsum(counts)])
        parts = self._table("spread_weights"), self._table("spread_cells"), starts
        return sparse.csr_array(parts, (len(counts), len(self._table("cells"))))
