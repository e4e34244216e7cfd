"""The connectome summed over regions, with the hemispheres kept apart."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bigconn.analysis.reliability.intervals import ENDS, SUPPORTS, Intervals
from bigconn.analysis.support.coverage import (
    FAR,
    STATUSES,
)
from bigconn.analysis.support.seed_intervals import local_shares
from bigconn.errors import InputError
from bigconn.geometry.atlas import Structure
from bigconn.io.output import (
    RANGES_COLUMNS,
    ending,
    has_beside,
    published_file,
    ranges_beside,
    write_csv,
)
from bigconn.markup import cell_output
from bigconn.store.folder import PathLike
from bigconn.words import number_text, with_commas

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: What each normalisation's entries are usually called.
MEASURES = {
    "none": "connection strength",
    "source": "normalised connection strength",
    "target": "connection density",
    "both": "normalised connection density",
}
NORMALISATIONS = tuple(MEASURES)
ABSENT = "absent"  # the status of a region that was asked for and has no source voxel


@dataclass(frozen=True)
class SourceRegion:
    """A row of the regional matrix: a region's source voxels in one hemisphere.

    Attributes
    ----------
    structure : Structure
        The region.
    hemisphere : str or None
        "left" or "right", if known.
    voxels : int
        How many source voxels it has.
    status : str
        That of its `Coverage`, or "absent" for a region that was asked for and has no voxel. It
        is "injected" only if it is the main region of some site.
    injected_share, flagged_share : float
        The shares of its voxels that were injected, and that rest on no data.
    mean_distance : float
        From the nearest injection, in the coverage's unit.
    borrowed_share : float or None
        For a cell class, the share of its voxels that are borrowed from other classes.
    rests_on : str or None
        The id of the one experiment on which the row rests, if it rests on one.
    """

    structure: Structure
    hemisphere: str | None
    voxels: int
    status: str
    injected_share: float
    flagged_share: float
    mean_distance: float
    borrowed_share: float | None = None
    rests_on: str | None = None

    def __repr__(self) -> str:
        return f"SourceRegion({self.name}: {self.voxels} voxels, {self.status})"

    @property
    def name(self) -> str:
        return self.structure.acronym + (f"_{self.hemisphere}" if self.hemisphere else "")

    @property
    def flagged(self) -> bool:
        """Whether the row rests on no data."""
        return self.status in STATUSES[FAR:]


@dataclass(frozen=True)
class TargetRegion:
    """A column of the regional matrix.

    Attributes
    ----------
    structure : Structure
        The region.
    side : str or None
        "ipsi" or "contra" to the row's hemisphere, if known.
    """

    structure: Structure
    side: str | None

    def __repr__(self) -> str:
        return f"TargetRegion({self.name})"

    @property
    def name(self) -> str:
        return self.structure.acronym + (f"_{self.side}" if self.side else "")


@dataclass(frozen=True, eq=False)
class RegionalMatrix:
    """Source regions × target regions, in ontology order, with ipsi columns before contra.

    Attributes
    ----------
    sources : list of SourceRegion
        The rows.
    targets : list of TargetRegion
        The columns.
    population : str
        As for `Connectome`.
    """

    sources: list[SourceRegion] = field(repr=False)
    targets: list[TargetRegion] = field(repr=False)
    _strength: np.ndarray = field(repr=False)
    _source_voxels: np.ndarray = field(repr=False)  # (rows, 1) those that have values
    _target_voxels: np.ndarray = field(repr=False)  # an entry each, as rows differ in hemisphere
    _unit: str = field(repr=False)
    _intervals: Callable[[], Intervals] = field(repr=False)  # they wait to be asked for
    _present: np.ndarray = field(repr=False)  # False where a region has no voxel on that side
    _borrowed: np.ndarray | None = field(repr=False)
    population: str = ""
    _local: np.ndarray | None = field(default=None, repr=False)  # K's part of `_strength`

    def __repr__(self) -> str:
        size = f"{len(self.sources)} sources × {len(self.targets)} targets"
        return f"RegionalMatrix({with_commas(size, self.population)})"

    def _repr_html_(self) -> str:
        corner = self.values()[:8, :8].tolist()
        rows = (
            [row.name, *(number_text(value, ".4g", "") for value in values)]
            for row, values in zip(self.sources, corner, strict=False)
        )
        header = ["source", *(column.name for column in self.targets[:8])]
        title = f"{self!r}: {MEASURES['none']}"
        if max(len(self.sources), len(self.targets)) > 8:
            title += ", first rows and columns"
        return cell_output(title, [("", header, list(rows))])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.values(), dtype)

    def values(self, normalise: str = "none") -> np.ndarray:
        """W summed over each pair of regions.

        NaN stands where the source region has no voxel, the pair is unmeasured, or the target
        region is not on that side. One that the atlas's grid misses has no size to divide by.

        Parameters
        ----------
        normalise : {"none", "source", "target", "both"}
            Divide each sum by the number of voxels of these regions.
        """
        return self._normalised(self._strength, normalise)

    def ranges(self, normalise: str = "none") -> tuple[np.ndarray, np.ndarray]:
        """The low and the high end of each value's 90% range for a new experiment.

        NaN stands where there is none, and `notes` says why.

        Parameters
        ----------
        normalise : str
            As for `values`.
        """
        low, high = (self._normalised(end, normalise) for end in self._intervals().ends[:2])
        return low, high

    def intervals(self, normalise: str = "none") -> tuple[np.ndarray, np.ndarray]:
        """Likewise for the 90% interval of each mean, which is the error bar for a figure.

        Parameters
        ----------
        normalise : str
            As for `values`.
        """
        low, high = (self._normalised(end, normalise) for end in self._intervals().ends[2:])
        return low, high

    def support(self) -> np.ndarray:
        """For each value, "supported", "uncertain", "absent" or "unmeasured"."""
        return np.array(SUPPORTS)[self._intervals().support]

    def borrowed(self) -> np.ndarray | None:
        """For a cell class, True for each value that is borrowed from other classes."""
        return self._borrowed

    @property
    def notes(self) -> list[str]:
        """What the `intervals` and the `ranges` mean, or why some are missing."""
        return self._intervals().notes

    def local_shares(self) -> np.ndarray | None:
        """The share of each value that is the local term, if W has one."""
        return None if self._local is None else local_shares(self._local, self._strength)

    def to_pandas(self, normalise: str = "none") -> "pandas.DataFrame":
        """The values, with rows such as `VISp_right` and columns such as `CP_ipsi`.

        Parameters
        ----------
        normalise : str
            As for `values`.
        """
        import pandas

        return pandas.DataFrame(
            self.values(normalise),
            pandas.Index([row.name for row in self.sources], name="source"),
            pandas.Index([column.name for column in self.targets], name="target"),
        )

    def plot(self, normalise: str = "none", *, ax: "Axes | None" = None) -> "Figure":
        """A heat map on a logarithmic scale, in which rows that rest on no data are hatched.

        Parameters
        ----------
        normalise : str
            As for `values`.
        ax : matplotlib.axes.Axes, optional
            Draw here, and not in a new figure.
        """
        from bigconn.plotting.charts import heat_map

        values = self.values(normalise)
        rows = [f"{r.name} (borrowed)" if r.status == "borrowed" else r.name for r in self.sources]
        names = rows, [column.name for column in self.targets]
        flagged = [row.flagged for row in self.sources]
        measure = with_commas(MEASURES[normalise], self.population)
        return heat_map(values, *names, flagged, measure, ax)

    def save(
        self,
        path: PathLike,
        normalise: str = "none",
        *,
        force: bool = False,
        ranges: bool | None = None,
    ) -> None:
        """Write CSV: a row for each source region, with its coverage and then the targets.

        Parameters
        ----------
        path : path
            The `.csv` file to write.
        normalise : str
            As for `values`.
        force : bool
            Replace the file if it exists.
        ranges : bool, optional
            Whether to write `save_ranges` beside it, with the ending `.ranges.csv`. By default that
            is done if such a file is there. One that is not written again is removed.
        """
        ending(path, [".csv"])
        if ranges is None:
            ranges = has_beside(path, ranges_beside)
        with published_file(path, force, ranges_beside if ranges else None) as scratch:
            write_csv(scratch, self._table(self.values(normalise)), force)
            if ranges:
                self.save_ranges(ranges_beside(scratch), normalise)

    def save_ranges(self, path: PathLike, normalise: str = "none", *, force: bool = False) -> None:
        """Write CSV: a row for each pair of regions, with its intervals and its support.

        Parameters
        ----------
        path, normalise, force
            As for `save`.
        """
        ending(path, [".csv"])
        ends = (self._normalised(end, normalise) for end in self._intervals().ends)
        columns = dict(zip(("value", *ENDS), (self.values(normalise), *ends), strict=True))
        columns["support"] = self.support()
        if (shares := self.local_shares()) is not None:
            columns["local_share"] = shares
        if self._borrowed is not None:
            columns["borrowed"] = self._borrowed.astype(int)
        about = {"population": self.population} if self.population else {}
        names = np.array([column.name for column in self.targets])

        def lines() -> Iterator[list[Any]]:
            yield [*RANGES_COLUMNS[:3], *columns, "status", "rests_on", *about]
            for index, (row, present) in enumerate(zip(self.sources, self._present, strict=True)):
                first = row.structure.acronym, row.hemisphere
                last = row.status, row.rests_on, *about.values()
                own = (
                    each[present].tolist()
                    for each in (names, *(c[index] for c in columns.values()))
                )
                for cells in zip(*own, strict=True):
                    yield [*first, *("" if x != x else x for x in cells), *last]

        write_csv(path, lines(), force)

    def _normalised(self, sums: np.ndarray, normalise: str) -> np.ndarray:
        if normalise not in NORMALISATIONS:
            raise InputError(f"normalise is {normalise!r}. Give {', '.join(NORMALISATIONS)}.")
        values = sums.copy()
        for side, voxels in (("source", self._source_voxels), ("target", self._target_voxels)):
            if normalise in (side, "both"):
                values /= np.where(voxels > 0, voxels, np.nan)
        return values

    def _table(self, values: np.ndarray) -> Iterator[list[Any]]:
        distance = "mean_distance_" + self._unit.replace("µ", "u")
        facts = ["hemisphere", "voxels", "status", "injected_share", "flagged_share"]
        if any(row.borrowed_share is not None for row in self.sources):
            facts.append("borrowed_share")
        about = {"population": self.population} if self.population else {}
        yield ["source", *about, *facts, distance, *(column.name for column in self.targets)]
        for row, entries in zip(self.sources, values.tolist(), strict=True):
            cells = [*(getattr(row, name) for name in facts), row.mean_distance, *entries]
            yield [
                row.structure.acronym,
                *about.values(),
                *("" if cell != cell else cell for cell in cells),
            ]


def divisors(matrix: RegionalMatrix) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of source voxels behind each row, and of target voxels behind each entry.

    A target voxel on the midline counts as half.
    """
    return matrix._source_voxels[:, 0], matrix._target_voxels
