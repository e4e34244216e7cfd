"""From one experiment at a time to the columns of X, Y and the masks, at every level."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigconn.errors import InputError
from bigconn.geometry.grids import LevelGrid
from bigconn.importers.stray import Shares
from bigconn.importers.summary import Tally
from bigconn.store.spool import Spool


class Entries(NamedTuple):
    """The positive values of a column that is zero elsewhere."""

    rows: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class InjectionData:
    """One experiment, with voxels in the user's order.

    What the experiments of a problem give as `Entries` is stored sparsely. Such a y has no gap.
    """

    name: str
    x: np.ndarray | Entries  # (nx,) signal injected
    y: np.ndarray | Entries  # (ny,) signal seen, the site's included; ignored where `invalid`
    site: np.ndarray | None = None  # (ny,) True where the injection hides the projection
    invalid: np.ndarray | None = None  # (ny,) True where imaging failed
    labels: Mapping[str, str] = field(default_factory=dict)  # such as its line
    stray: Shares = field(default_factory=dict)
    on_midline: bool = False
    is_neuron: bool = False


class Columns:
    """Whole columns go to the spool, under the names of their arrays. Nonzeros stay in memory."""

    def __init__(
        self,
        levels: list[tuple[LevelGrid, LevelGrid]],
        orders: tuple[np.ndarray, np.ndarray],
        dtype: str,
        spool: Spool,
        tally: Tally,
    ) -> None:
        self._levels, self._orders, self._dtype = levels, orders, dtype
        self._spool, self._tally = spool, tally
        self._entries: tuple[list[Entries], list[Entries]] = [], []

    def add(self, experiment: InjectionData) -> None:
        x, y, (source_order, target_order) = experiment.x, experiment.y, self._orders
        for entries, column in zip(self._entries, (x, y), strict=True):
            if isinstance(column, Entries):
                entries.append(column)
        if isinstance(y, Entries):
            assert isinstance(x, Entries)
            return self._tally.add(x.rows, None)
        x, y, observed, valid = _checked(experiment, self._dtype)
        if isinstance(x, Entries):
            self._tally.add(x.rows, observed)
        else:
            self._tally.add(x > 0, observed)
            self._tally.compare(x, y)
        dense = None if isinstance(x, Entries) else x[source_order]
        columns = _columns(self._levels, dense, y[target_order], observed[target_order])
        return self._spool.add({"valid": valid[target_order], **columns})

    def sparse(self) -> Iterator[tuple[str, sparse.csr_array]]:
        """The matrices that were given as `Entries`, by name, and pooled as the others are."""
        for side, (name, entries) in enumerate(zip("XY", self._entries, strict=True)):
            if not entries:
                continue
            rows, values = map(np.concatenate, zip(*entries, strict=True))
            rows = np.argsort(self._orders[side]).astype(np.int32)[rows]
            counts = [len(each.rows) for each in entries]
            columns = np.repeat(np.arange(len(entries), dtype=np.int32), counts)
            for index, grid in enumerate(grids[side] for grids in self._levels):
                own, shape = grid.owner[rows], (len(grid), len(entries))
                pooled = (values / np.sqrt(grid.mass[own])).astype(self._dtype)
                yield f"levels/{index}/{name}", sparse.csr_array((pooled, (own, columns)), shape)


def _checked(
    experiment: InjectionData, dtype: str
) -> tuple[np.ndarray | Entries, np.ndarray, np.ndarray, np.ndarray]:
    name, x, y = experiment.name, experiment.x, experiment.y
    assert not isinstance(y, Entries)
    valid = np.ones(len(y), bool) if experiment.invalid is None else ~experiment.invalid
    observed = valid.copy() if experiment.site is None else valid & ~experiment.site
    # A hidden entry that is no measurement must not reach the baselines, which read the site.
    valid &= observed | (np.isfinite(y) & (y >= 0))
    with np.errstate(over="ignore"):
        amounts = (x.values if isinstance(x, Entries) else x).astype(dtype)
        y = np.where(valid, y, 0).astype(dtype)
    for matrix, values in (("X", amounts), ("Y", y)):
        if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
            value = values[bad[0]]
            found = "NaN" if np.isnan(value) else f"{'a negative value, ' * bool(value < 0)}{value}"
            raise InputError(
                f"{matrix} holds {found} at voxel {bad[0]} of injection {name}. Values must be "
                "finite and nonnegative: mend them, or mark entries of Y as missing."
            )
    if not amounts.any():
        raise InputError(f"Injection {name} is empty: X is zero at every source voxel. Drop it.")
    return x if isinstance(x, Entries) else amounts, y, observed, valid


def _columns(
    levels: list[tuple[LevelGrid, LevelGrid]],
    x: np.ndarray | None,
    y: np.ndarray,
    observed: np.ndarray,
) -> dict[str, np.ndarray]:
    """One experiment's column of X, Y and M at every level."""
    columns = ({} if x is None else {"levels/0/X": x}) | {"levels/0/Y": y, "levels/0/M": observed}
    for index, (source, target) in enumerate(levels[1:], 1):
        count = target.total(observed)
        mean = target.total(y * observed) / np.maximum(count, 1)
        if x is not None:
            columns[f"levels/{index}/X"] = (source.total(x) / np.sqrt(source.mass)).astype(x.dtype)
        columns[f"levels/{index}/Y"] = (mean * np.sqrt(target.mass)).astype(y.dtype)
        columns[f"levels/{index}/M"] = (count / target.mass).astype(np.float32)
    return columns
