"""Slices and views from above: which voxels lie under each pixel, and whose tissue that is."""

import math
from functools import cached_property

import numpy as np

from bigconn.errors import InputError
from bigconn.pictures.box import PLANES, Box
from bigconn.query.look import SLICES, VIEWS, Look
from bigconn.query.places import VoxelSpace
from bigconn.query.regions import Names, listed, members, named, some_of

_MAX_PIXELS = 2_000_000
_CORTEX = "Isocortex"


class View:
    """An image of one side's voxels: the slice at `cell`, or without one, all of them at once."""

    def __init__(
        self,
        space: VoxelSpace,
        box: Box,
        name: str,
        shown: np.ndarray,
        title: str,
        cell: int | None,
    ) -> None:
        self.space, self.box, self.title, self.cell = space, box, title, cell
        self.down, self.across, self.depth = PLANES[name]
        extent = np.array([box.shape[self.down], box.shape[self.across]])
        #: Voxels along the side of a pixel.
        self.binning = math.ceil(math.sqrt(math.prod(extent.tolist()) / _MAX_PIXELS))
        self.shape: tuple[int, ...] = tuple((-(-extent // self.binning)).tolist())
        pixel = self.pixels(box.cells(space))
        #: (n,) the place in the flat image that each voxel colours, or -1.
        self.pixel = np.where(shown, pixel, -1)
        # A slice outlines all its tissue. From above, what is not shown must not claim a pixel.
        self._tissue = self.pixel if cell is None else pixel

    def pixels(self, cells: np.ndarray) -> np.ndarray:
        """The place of each cell (p, 3) in the flat image, or -1 if it is not in view."""
        row, column = cells[:, self.down] // self.binning, cells[:, self.across] // self.binning
        inside = (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
        if self.cell is not None:
            inside &= cells[:, self.depth] == self.cell
        return np.where(inside, row * self.shape[1] + column, -1)

    def image(self, values: np.ndarray, reduce: str = "mean") -> np.ndarray:
        """(height, width) from (n,). A pixel with no value under it is NaN."""
        used = (self.pixel >= 0) & ~np.isnan(values)
        pixel, size = self.pixel[used], math.prod(self.shape)
        image = np.full(size, np.nan)
        if reduce == "max":
            np.fmax.at(image, pixel, values[used].astype(float))
        else:
            counts = np.bincount(pixel, minlength=size)
            np.divide(np.bincount(pixel, values[used], size), counts, image, where=counts > 0)
        return image.reshape(self.shape)

    @cached_property
    def areas(self) -> tuple[np.ndarray, np.ndarray]:
        """Two images: the area that most of a pixel's voxels are in, and the one that all are in.

        An area is a region in one hemisphere, numbered as `Partition.groups`. None is -1.
        """
        space, used = self.space, self._tissue >= 0
        area = np.zeros(len(used), int)
        if space.labels is not None:
            area = space.regions.groups(space.right)
        span = int(area.max()) + 1
        pairs, counts = np.unique(self._tissue[used] * span + area[used], return_counts=True)
        pixel, area = np.divmod(pairs[np.lexsort([-counts, pairs // span])], span)
        pixel, first, kinds = np.unique(pixel, return_index=True, return_counts=True)
        main, sole = np.full((2, *self.shape), -1)
        main.flat[pixel] = area[first]
        sole.flat[pixel] = np.where(kinds == 1, area[first], -1)
        return main, sole

    def area_name(self, area: int) -> str:
        space = self.space
        return "" if space.labels is None else space.regions.structures[area // 2].acronym

    def places(self, points: np.ndarray) -> np.ndarray:
        """Points (..., 2) as x and y from the image's corner in pixels, in the box's unit."""
        axes = [self.across, self.down]
        return self.box.start[axes] + (points * self.binning - 0.5) * self.box.pitch[axes]

    def pixel_at(self, place: np.ndarray) -> list[int]:
        """The column and the row at a place, which is x and y in the box's unit."""
        corner, next_corner = self.places(np.array([(0, 0), (1, 1)]))
        return ((place - corner) // (next_corner - corner)).astype(int).tolist()

    @property
    def size(self) -> np.ndarray:
        """Width and height in the box's unit."""
        return np.abs(np.diff(self.places(np.array([(0, 0), self.shape[::-1]])), axis=0))[0]


def top_view(
    space: VoxelSpace, within: Names | None = None, reduce: str = "mean", cortex_first: bool = True
) -> View:
    """The structures `within` from above. The default is all, or with `cortex_first` any cortex."""
    box, known = Box(space), (item.acronym for item in space.atlas.structures)
    if within is None and cortex_first and _CORTEX in known:
        cortex = space.labels is not None and members(space.atlas, space.labels, _CORTEX)[1]
        within = [_CORTEX] if np.any(cortex) else None
    shown, names = _shown(space, within)
    title = names or "All fitted voxels"
    if box.dimensions == 3:
        how = "mean" if reduce == "mean" else "maximum"
        title += f" from above, {how} over depth" if box.oriented else f", {how} along axis 1"
    return View(space, box, "top", shown, title, None)


def chosen_views(space: VoxelSpace, values: np.ndarray, look: Look) -> list[View]:
    """The views that the user's keywords ask for, of a map with these values."""
    through, at, reduce = look.get("through"), look.get("at"), look.get("reduce")
    names = _view_names(look.get("view"), sliced=through is not None or at is not None)
    slices = [name for name in names if name in SLICES]
    if through is not None and at is not None:
        raise InputError("--through and --at both place the slices. Drop one of them.")
    if not slices and (through is not None or at is not None):
        raise InputError("--through and --at place slices. Add one to --view, such as coronal.")
    if reduce is not None and "top" not in names:
        raise InputError("--reduce is for the view from above. Add top to --view, or drop it.")
    views = {"top": top_view(space, look.get("within"), reduce or "mean")} if "top" in names else {}
    if slices:
        box = Box(space)
        if box.dimensions < 3:
            raise InputError(f"The {space.side} has fewer than three axes. Use --view top.")
        shown, within = _shown(space, look.get("within"))
        if at is None:
            point, remark = _peak(space, box, values, shown, through)
        else:
            point, remark = _given(box, at, slices), ""
        for name in slices:
            axis = PLANES[name][2]
            title = f"{box.slice_name(name)} at {box.place(axis, point[axis]):g} {box.unit}{remark}"
            title += f", {within} only" * bool(within)
            views[name] = View(space, box, name, shown, title, point[axis])
            if (views[name].pixel < 0).all():
                raise InputError(f"The {name} slice there holds no voxel to show. Move --at.")
    return [views[name] for name in names]


def _view_names(view: object, sliced: bool) -> list[str]:
    given = ("slices" if sliced else "top") if view is None else view
    words = given if isinstance(given, list | tuple) else str(given).split(",")
    names = [n for word in words for n in (SLICES if word == "slices" else [str(word).strip()])]
    if not names or not set(names) <= set(VIEWS):
        raise InputError(f"--view is {view!r}. Give one or more of {', '.join(VIEWS)}, or slices.")
    return list(dict.fromkeys(names))


def _shown(space: VoxelSpace, within: Names | None) -> tuple[np.ndarray, str]:
    if within is None:
        return np.ones(len(space.stored), bool), ""
    if not (names := listed(space.atlas, within)):
        raise InputError("--within lists no structure. Name one, or drop it.")
    inside = np.any([space.select(name, "both") for name in names], axis=0)
    return inside, some_of([named(space.atlas, name) for name in names], 6)


def _peak(
    space: VoxelSpace, box: Box, values: np.ndarray, shown: np.ndarray, region: str | int | None
) -> tuple[list[int], str]:
    remark = ""
    if region is not None:
        inside, name = _shown(space, [region])
        if not (shown := shown & inside).any():
            raise InputError(f"{name} lies outside --within. Add it there, or drop --within.")
        remark = f", through the peak in {name}"
    candidates = np.flatnonzero(shown)
    best = candidates[[np.nan_to_num(values[candidates], nan=-np.inf).argmax()]]
    return box.cells(space, best)[0].tolist(), remark


def _given(box: Box, at: object, slices: list[str]) -> list[int]:
    places = np.atleast_1d(np.asarray(at, float))
    if places.shape not in ((3,), (len(slices) == 1,)) or not places.size:
        raise InputError(f"--at is {places.tolist()}. Give three numbers, or one for one slice.")
    point = [0, 0, 0]
    for axis in (PLANES[name][2] for name in slices):
        place = places[box.axes[axis] if len(places) == 3 else 0]
        cell = np.floor((place - box.start[axis]) / box.pitch[axis] + 0.5)
        if not 0 <= cell < box.shape[axis]:
            low, high = sorted(box.place(axis, end) for end in (0, box.shape[axis] - 1))
            raise InputError(
                f"--at has {place:g}, outside the fitted voxels. Give a place from {low:g} to "
                f"{high:g} {box.unit}."
            )
        point[axis] = int(cell)
    return point
