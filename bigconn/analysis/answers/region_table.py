"""A map summed over regions, as a table ranked on each side."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from bigconn.checks import checked_count
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.atlas import Structure
from bigconn.io.output import ending, write_csv
from bigconn.markup import cell_output
from bigconn.space.regions import Areas, acronyms, side_of
from bigconn.store.folder import PathLike
from bigconn.words import aligned, interval_text, number_text

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

log = get_logger(__name__)

RANKINGS = ("total", "mean")
# A row's attributes that become columns only where the first of their set is not None.
_OPTIONAL = (
    ("borrowed_share",),
    ("low_90", "high_90", "mean_low_90", "mean_high_90", "support", "rests_on"),
    ("local_share",),
)


@dataclass(frozen=True)
class RegionSum:
    """A row of a `RegionTable`: one region's voxels in one hemisphere.

    Attributes
    ----------
    structure : Structure
        The region.
    hemisphere : str or None
        "left" or "right", if known.
    side : str or None
        "ipsi" or "contra", if the seed lies in one hemisphere.
    voxels : int
        0 for a region that was asked for and is absent. Its figures are then NaN. A target
        region that the atlas's grid misses also has 0, and a total, but no mean. A target voxel on
        the midline counts half on each side, and the number is rounded up.
    total, mean, share : float
        The sum of the map over those voxels, that over their number, and that over the whole sum.
        Voxels where the fit has no value are left out, and with only those the figures are NaN.
    flagged_share : float
        The share of its voxels that rest on no data, or of an anterograde seed's if that is more.
    borrowed_share : float or None
        For a cell class or a kind, likewise the share whose values are borrowed from the others.
    low_90, high_90 : float or None
        The 90% range of the total that a new experiment would show. NaN where there is none, and
        the table's `notes` say why. None if the map is not the answer for a seed.
    mean_low_90, mean_high_90 : float or None
        Likewise, the 90% interval for the mean of that total, which is the error bar for a figure.
    support : str or None
        "supported", "uncertain", "absent" or "unmeasured". None if the map is not that of a seed.
    local_share : float or None
        The share of the total that is the local term, if W has one.
    rests_on : str or None
        The id of the one experiment on which the source rests, if it rests on one.
    """

    structure: Structure
    hemisphere: str | None
    side: str | None
    voxels: int
    total: float
    mean: float
    share: float
    flagged_share: float
    borrowed_share: float | None = None
    low_90: float | None = None
    high_90: float | None = None
    mean_low_90: float | None = None
    mean_high_90: float | None = None
    support: str | None = None
    local_share: float | None = None
    rests_on: str | None = None

    def __repr__(self) -> str:
        name = f"{self.hemisphere or ''} {self.structure.acronym}".strip()
        return f"RegionSum({name}: total {self.total:.4g} over {self.voxels} voxels)"


@dataclass(frozen=True, eq=False)
class RegionTable:
    """One hemisphere's regions from strongest to weakest, then the other's, then the absent.

    Attributes
    ----------
    title, unit : str
        Those of the map.
    rank_by : {"total", "mean"}
        What the regions are ranked by.
    rows : list of RegionSum
        The regions, in that order.
    population : str
        As for `Connectome`.
    notes : list of str
        What the intervals mean or why some are missing, and if the seed rests on one experiment.
    """

    title: str
    unit: str
    rank_by: str
    rows: list[RegionSum]
    population: str = ""
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return self.text(5)

    def _repr_html_(self) -> str:
        cells = ((name, self._cells(rows)) for name, rows in self._sections(8))
        parts = ((name, [*rows[0]], [[*row.values()] for row in rows]) for name, rows in cells)
        return cell_output(
            f"{self.title}. {' '.join(self.notes)}" if self.notes else self.title, parts
        )

    def text(self, top: int | None = None) -> str:
        """The table as `bigconn predict` prints it.

        Parameters
        ----------
        top : int, optional
            How many regions of each hemisphere to give. The default is all.
        """
        lines = [self.title, f"Regions ranked by the {self.rank_by} of {self.unit}"]
        for heading, rows in self._sections(top):
            lines += [
                "",
                heading,
                *aligned(self._cells(rows), ("region", "support", "name"), empty=True),
            ]
        if self.notes:
            lines += ["", *(textwrap.fill(n, 100, break_long_words=False) for n in self.notes)]
        return "\n".join(lines)

    def records(self, top: int | None = None) -> list[dict[str, Any]]:
        """A dictionary for each row, ready for JSON: what is unknown is None.

        Parameters
        ----------
        top : int, optional
            How many regions of each hemisphere to give. The default is all.
        """
        cells = {"population": self.population} if self.population else {}
        return [_record(row) | cells for _, rows in self._sections(top) for row in rows]

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each of the `records`."""
        import pandas

        return pandas.DataFrame(self.records())

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write every row as CSV.

        Parameters
        ----------
        path : path
            The `.csv` file to write.
        force : bool
            Replace the file if it exists.
        """
        ending(path, [".csv"])
        records = self.records()
        write_csv(path, [records[0], *(record.values() for record in records)], force)

    def plot(self, top: int = 15, *, ax: "Axes | None" = None) -> "Figure":
        """Bars for the strongest regions, with the sides next to each other.

        Parameters
        ----------
        top : int
            How many regions to draw.
        ax : matplotlib.axes.Axes, optional
            Draw here, and not in a new figure.
        """
        from bigconn.plotting.charts import ranked_bars

        bars = []
        for row in (row for row in self.rows if not _is_absent(row)):
            name, value = row.structure.acronym, getattr(row, self.rank_by)
            if math.isnan(value):
                name, value = f"{name} (unknown)", 0.0
            bars.append((name, row.side or row.hemisphere or "", value, row.flagged_share >= 0.5))
        label = f"{self.rank_by} of {self.unit}"
        return ranked_bars(bars, self.title, label, checked_count(top, "--top"), ax)

    def _cells(self, rows: list[RegionSum]) -> list[dict[str, str]]:
        """Without the columns that would say nothing in any row, or that a note stands for."""
        has_none = not any(row.high_90 is not None and row.high_90 >= 0 for row in self.rows)
        idle = {
            **dict.fromkeys(("90% interval", "90% range"), has_none),
            "rests on": len({row.rests_on for row in self.rows}) == 1
            and (len(self.rows) > 1 or not self.rows[0].rests_on),
        }
        return [{k: v for k, v in _cells(row).items() if not idle.get(k)} for row in rows]

    def _sections(self, top: int | None) -> Iterator[tuple[str, list[RegionSum]]]:
        top = None if top is None else checked_count(top, "--top")
        for heading, group in groupby(self.rows, _heading):
            rows = list(group)
            if top is None or len(rows) <= top or _is_absent(rows[0]):
                yield heading, rows
            else:
                yield f"{heading}, {top} of {len(rows)} regions", rows[:top]


def summed_columns(values: np.ndarray, flagged: np.ndarray, areas: Areas) -> dict[str, np.ndarray]:
    """The attributes that every `RegionSum` has, for all the areas."""
    blank = flagged & np.isnan(values)  # left out of a total, and of the voxels behind a mean
    totals = np.where(areas.totals(~blank) > 0, areas.totals(np.where(blank, 0, values)), np.nan)
    sizes = areas.voxels()
    # A target region that the grid misses has no voxels to weigh its flag by.
    flags = np.where(sizes, _ratio(areas.voxels(flagged), sizes), share_of(flagged, areas))
    return {
        "voxels": np.ceil(sizes).astype(int),
        "total": totals,
        "mean": _ratio(totals, areas.voxels(~blank)),
        "share": _ratio(totals, np.nansum(values, dtype=float)),
        "flagged_share": flags,
    }


def share_of(marked: np.ndarray, areas: Areas) -> np.ndarray:
    """For each area, the share of its members that are marked."""
    return _ratio(areas.totals(marked), areas.totals())


def ranked_rows(
    areas: Areas, columns: dict[str, np.ndarray], ipsi: str | None, rank_by: str
) -> list[RegionSum]:
    """The `columns` have an entry for each of `areas.rows`. The seed's hemisphere comes first."""
    if rank_by not in RANKINGS:
        raise InputError(f"rank_by is {rank_by!r}. Give {' or '.join(RANKINGS)}.")
    rows, members = [], areas.totals()
    for place, area in enumerate(areas.rows().tolist()):
        hemisphere = areas.hemisphere(area) if members[area] else None
        figures = {name: column.item(place) for name, column in columns.items()}
        side = side_of(hemisphere, ipsi)
        rows.append(RegionSum(areas.structure(area), hemisphere, side, **figures))
    rows.sort(key=lambda row: -np.nan_to_num(getattr(row, rank_by), nan=-np.inf))
    rows.sort(key=lambda row: (_is_absent(row), row.side == "contra", row.hemisphere or ""))
    if absent := areas.regions.absent():
        noun = "voxel" if areas.regions.sizes is None else "region"
        log.warning("The map has no %s in %s.", noun, acronyms(absent))
    return rows


def _ratio(part: np.ndarray, whole: np.ndarray | float) -> np.ndarray:
    return part / np.where(whole == 0, np.nan, whole)


def _is_absent(row: RegionSum) -> bool:
    """A target region that the grid misses has no voxels either, but it has a hemisphere."""
    return not row.voxels and row.hemisphere is None


def _heading(row: RegionSum) -> str:
    if _is_absent(row):
        return "Absent from the fit"
    if row.hemisphere is None:
        return "Hemisphere unknown"
    name = f"{row.hemisphere.capitalize()} hemisphere"
    return f"{name} ({row.side}lateral)" if row.side else name


def _cells(row: RegionSum) -> dict[str, str]:
    def shown(value: float | None, form: str) -> str | None:
        return None if value is None else number_text(value, form)

    acronym, name = row.structure.acronym, row.structure.name
    cells = {
        "region": acronym,
        "total": shown(row.total, ".5g"),
        "90% interval": None
        if row.support is None
        else interval_text(row.mean_low_90, row.mean_high_90, 3),
        "support": row.support,
        "90% range": None if row.support is None else interval_text(row.low_90, row.high_90, 2),
        "share": shown(row.share, ".1%"),
        "mean": shown(row.mean, ".4g"),
        "voxels": f"{row.voxels:,}",
        "no data": shown(row.flagged_share, ".0%"),
        "borrowed": shown(row.borrowed_share, ".0%"),
        "local": shown(row.local_share, ".0%"),
        "rests on": row.rests_on or "",
        "name": "" if name == acronym else name,
    }
    return {heading: cell for heading, cell in cells.items() if cell is not None}


def _record(row: RegionSum) -> dict[str, Any]:
    idle = [name for names in _OPTIONAL if getattr(row, names[0]) is None for name in names]
    facts = {k: None if v != v else v for k, v in vars(row).items() if k not in idle}
    del facts["structure"]
    structure = row.structure
    return {"region": structure.acronym, "name": structure.name, "id": structure.id, **facts}
