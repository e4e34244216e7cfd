"""A value for each source or target voxel, which knows where its voxels are."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from bigconn.analysis.answers.region_table import (
    RegionTable,
    ranked_rows,
    share_of,
    summed_columns,
)
from bigconn.analysis.optional import library
from bigconn.analysis.support.seed_intervals import SeedIntervals
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.io.output import (
    checked_output,
    published_file,
    published_zarr,
    write_csv,
)
from bigconn.io.volumes import stacks, writing
from bigconn.markup import fact_sheet
from bigconn.plotting.options import PICTURES, PictureOptions
from bigconn.space.flatmap import Flattening, reduced
from bigconn.space.midline import areas_of
from bigconn.space.painted import painted
from bigconn.space.region_choice import Parcels, RegionChoice, Regions
from bigconn.space.regions import acronyms
from bigconn.space.voxels import SeedVoxels, Voxels, VoxelSpace, space_of
from bigconn.store.folder import PathLike

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

log = get_logger(__name__)

ENDINGS = (*writing.ENDINGS, stacks.ZARR_ENDING, ".csv", *PICTURES)
ANTEROGRADE_UNIT = "predicted signal (units of the data)"
RETROGRADE_UNIT = "signal in the seed per unit injected"
_DIRECTIONS = {"A": "ap", "P": "ap", "S": "dv", "I": "dv", "L": "ml", "R": "ml"}


@dataclass(frozen=True, eq=False)
class VoxelMap:
    """The answer to a query. Arrays are in the user's voxel order.

    Attributes
    ----------
    values : array
        (n,) a value for each voxel, or NaN where the fit has none. A target that is a whole region
        has the sum over its voxels.
    voxels : Voxels
        The source or the target.
    title, unit : str
        The question, and what the values are, in words.
    flagged : array
        (n,) True where the value rests on no data.
    borrowed : array or None
        For a cell class, (n,) True where the value is borrowed from other classes.
    population : str
        As for `Connectome`.
    """

    values: np.ndarray
    voxels: Voxels
    title: str
    flagged: np.ndarray
    unit: str = "value"
    _seed: SeedVoxels | None = None
    borrowed: np.ndarray | None = None
    population: str = ""
    _intervals: SeedIntervals | None = None
    #: Of a seed in the source, the shares that rest on no data and that are borrowed.
    _shortfall: tuple[float, float] = (0.0, 0.0)

    def __repr__(self) -> str:
        over = f"{len(self.voxels):,} {self.voxels.side} {space_of(self.voxels).noun}s"
        return f"VoxelMap({self.title}; over {over})"

    def _repr_html_(self) -> str:
        count = f"{len(self.voxels):,} of the {self.voxels.side}"
        facts = {f"{space_of(self.voxels).noun}s": count, "values": self.unit}
        if not np.isnan(self.values).all():
            facts["peak"] = f"{self.values[self.peak]:.4g} at {self.voxels.describe(self.peak)}"
        return fact_sheet(self.title, facts | {"rests on no data": f"{self.flagged.mean():.1%}"})

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    @property
    def coords(self) -> np.ndarray | None:
        return self.voxels.coords

    @property
    def labels(self) -> np.ndarray | None:
        return self.voxels.labels

    @property
    def peak(self) -> int:
        """The index of the largest value."""
        if np.isnan(self.values).all():
            raise InputError("This map has no values, so no peak. Choose a seed that has data.")
        return int(np.nanargmax(self.values))

    def volume(self, fill: float = 0) -> np.ndarray:
        """The values on the atlas's grid.

        Parameters
        ----------
        fill : float
            The value of the voxels that were not fitted.
        """
        return self._on_grid(self.values, fill)

    def flatmap(self, file: PathLike) -> np.ndarray:
        """The values on the flattened cortex, as an image.

        Each pixel has the mean over the fitted voxels of its path, or NaN if none has a value.

        Parameters
        ----------
        file : path
            One of the Allen Institute's look-up files, such as `dorsal_flatmap_paths_100.h5`. It
            must be for the grid of the fit.
        """
        flat = Flattening(file, space := space_of(self.voxels))
        voxels, pixels = flat.under(space)
        if not len(voxels):
            log.warning("No %s voxel lies in the cortex that %s maps.", space.side, file)
        return reduced(self.values[voxels], pixels, flat.paths.shape)

    def by_region(
        self,
        regions: Regions | None = None,
        *,
        depth: int | None = None,
        parcels: Parcels | None = None,
        rank_by: str = "total",
    ) -> RegionTable:
        """The map summed over regions, which are ranked in each hemisphere.

        Parameters
        ----------
        regions, depth, parcels : optional
            The regions to sum over, as for `Connectome.regional`.
        rank_by : {"total", "mean"}
            What the regions are ranked by.
        """
        space, seed = space_of(self.voxels), self._seed
        areas = areas_of(RegionChoice(space.atlas, regions, depth, parcels).of(space), space)
        columns = summed_columns(self.values, self.flagged, areas)
        columns["flagged_share"] = np.maximum(columns["flagged_share"], self._shortfall[0])
        if self.borrowed is not None:
            of_seed = self._shortfall[1] * ~np.isnan(columns["total"])
            columns["borrowed_share"] = np.maximum(share_of(self.borrowed, areas), of_seed)
        shown, notes = areas.rows(), list[str]()
        columns = {name: column[shown] for name, column in columns.items()}
        if self._intervals and self._intervals.answer is self.values:
            more, notes = self._intervals.columns(areas, shown, columns["total"])
            columns |= more
        ipsi = seed.space.hemisphere_of(seed.indices) if seed else None
        rows = ranked_rows(areas, columns, ipsi, rank_by)
        return RegionTable(self.title, self.unit, rank_by, rows, self.population, notes)

    def to_xarray(self) -> "xarray.DataArray":
        """The values on the atlas's grid, NaN at all other voxels, with coordinates in µm.

        The dimensions are `ap`, `dv` and `ml` where the atlas names its axes, and else `i`, `j`
        and `k`. Where the size of a voxel is unknown, the coordinates are those imported.
        """
        xarray, space = library("xarray"), space_of(self.voxels)
        lattice, atlas = space.needed_lattice("a volume"), space.atlas
        count = len(lattice.shape)
        names = (
            [_DIRECTIONS[letter] for letter in atlas.axes] if atlas.axes else list("ijk"[:count])
        )
        coords: dict[str, Any] = {"flagged": (names, self._on_grid(self.flagged, False))}
        for axis, name in enumerate(names):
            places = lattice.origin[axis] + lattice.step[axis] * np.arange(lattice.shape[axis])
            facts = {"units": "µm"} if atlas.voxel_um else {}
            facts |= {"towards": atlas.axes[axis]} if atlas.axes else {}
            coords[name] = (name, places * (atlas.voxel_um[axis] if atlas.voxel_um else 1), facts)
        facts = {"title": self.title, "long_name": self.unit}
        return xarray.DataArray(self.volume(np.nan), coords, names, "value", facts)

    def plot(self, *, ax: "Axes | None" = None, **options: Unpack[PictureOptions]) -> "Figure":
        """Draw the map, and give the Matplotlib figure.

        Targets that are regions are filled with their means, on the sources and their mirror image.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Draw one view here, and not in a new figure.
        view : str or sequence of str
            "top" (the default), "flat", "coronal", "sagittal", "horizontal", several of these, or
            "slices" for the last three.
        flatmap : path
            The look-up file of the flat view, as for `flatmap`. It makes that view the default.
        through : str or int
            A region. The slices pass through the map's peak in it, not the overall peak.
        at : float or sequence of float
            Where the slices lie instead, in the unit of the axes: a point, or one slice's place.
        within : str, int or sequence of them
            The only structures to show. From above the default is the isocortex, if present.
        reduce : {"mean", "max"}
            Of the voxels under each point of the top or the flat view. The default is the mean.
        scale : {"sqrt", "linear", "log"}
            Of the colours. The default is the square root.
        vmax : float
            The top of the colour bar. By default it is the largest value outside the seed.
        label : str
            The text of the colour bar, in place of the map's `unit`.
        crop : bool
            False keeps the frame of all the fitted voxels, however few of them are shown.
        footnote : bool
            False leaves out the note that explains the marks.
        """
        from bigconn.plotting.map_figure import Subject, draw_map

        space, values, flagged, unit = space_of(self.voxels), self.values, self.flagged, self.unit
        if space.whole_regions and self._seed:
            space, values, flagged = self._painted(self._seed.space)
            unit = f"each region's mean of {unit}"
        unit = unit if (label := options.get("label")) is None else label
        return draw_map(space, values, Subject(self.title, unit, flagged, self._seed), options, ax)

    def save(
        self, path: PathLike, *, force: bool = False, **options: Unpack[PictureOptions]
    ) -> None:
        """Write the map in the format that the ending of `path` names.

        Parameters
        ----------
        path : path
            A volume (`.nrrd`, `.nii`, `.nii.gz`, `.tif`, `.ome.zarr`), a table of the voxels
            (`.csv`) or a picture (`.png`, `.svg`, `.pdf`).
        force : bool
            Replace the file if it exists.
        view, flatmap, through, at, within, reduce, scale, vmax, label, crop, footnote
            For a picture, as for `plot`.
        """
        kind = checked_output(path, PICTURES if options else ENDINGS, force)
        if kind in PICTURES:
            from bigconn.plotting.figures import save_figure

            save_figure(self.plot(**options), path, force)
        elif kind == ".csv":
            write_csv(path, self._table(), force)
        else:
            note, space = self.title, space_of(self.voxels)
            if self.flagged.any():
                note = f"{self.flagged.mean():.1%} rests on no data. {note}"
            if self.population:  # first, as NIfTI keeps only 79 characters
                note = f"Cells: {self.population}. {note}"
            lattice = space.needed_lattice("a volume")
            placed = self.volume(), space.atlas, lattice.origin, lattice.step
            if kind == stacks.ZARR_ENDING:
                with published_zarr(path, force) as folder:
                    stacks.write_zarr(folder, stacks.Stack.of(*placed), note, self.unit)
            else:
                with published_file(path, force) as file:
                    writing.write_map(file, *placed, note)

    def _painted(self, source: VoxelSpace) -> tuple[VoxelSpace, np.ndarray, np.ndarray]:
        """Voxels for targets that are regions, with their means and flags."""
        target = space_of(self.voxels)
        space, area = painted(target, source)
        columns = summed_columns(self.values, self.flagged, areas_of(target.regions, target))
        if hidden := [target.areas.structure(n) for n in np.setdiff1d(target.areas.rows(), area)]:
            log.warning("The picture lacks %s, where no source voxel lies.", acronyms(hidden))
        flagged = np.append(columns["flagged_share"] >= 0.5, False)
        return space, np.append(columns["mean"], np.nan)[area], flagged[area]

    def _on_grid(self, values: np.ndarray, fill: float) -> np.ndarray:
        lattice = space_of(self.voxels).needed_lattice("a volume")
        volume = np.full(lattice.shape, fill, np.result_type(values, fill))
        volume[tuple(lattice.indices.T)] = values
        return volume

    def _table(self) -> Iterable[Iterable[object]]:
        axes = [] if self.coords is None else list(self.coords.T)
        columns = {
            "index": np.arange(len(self.values)),
            **dict(zip("ijk", axes, strict=False)),
            "label": self.labels,
            "region": self.voxels.regions,
            "hemisphere": self.voxels.hemispheres,
            "voxels": self.voxels.sizes,
            "value": self.values,
            "flagged": self.flagged.astype(int),
            "borrowed": None if self.borrowed is None else self.borrowed.astype(int),
            "population": [self.population] * len(self.values) if self.population else None,
        }
        known = {name: column for name, column in columns.items() if column is not None}
        yield known
        yield from zip(*known.values(), strict=True)
