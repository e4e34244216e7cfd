"""The views that a user's keywords ask for."""

import numpy as np

from bigconn.errors import InputError
from bigconn.io.atlases.flatmap import WHERE
from bigconn.plotting.box import PLANES, Box
from bigconn.plotting.flatmap import FlatView
from bigconn.plotting.options import SLICES, VIEWS, PictureOptions
from bigconn.plotting.views import GridView, View, shown_voxels, top_view
from bigconn.space.voxels import VoxelSpace


def chosen_views(space: VoxelSpace, values: np.ndarray, options: PictureOptions) -> list[View]:
    """Of a map with these values."""
    names, within = _view_names(options), options.get("within")
    reduce = options.get("reduce") or "mean"
    views: dict[str, View] = {}
    if "top" in names:
        if options.get("reduce") is not None and Box(space).dimensions < 3:
            raise InputError(f"The {space.side} has no depth to take --reduce over. Drop it.")
        views["top"] = top_view(space, within, reduce)
    if (file := options.get("flatmap")) is not None:
        views["flat"] = FlatView(space, file, within, reduce)
    if slices := [name for name in names if name in SLICES]:
        views |= _slices(space, values, slices, options)
    return [views[name] for name in names]


def _view_names(options: PictureOptions) -> list[str]:
    placed = [name for name in ("through", "at") if options.get(name) is not None]
    has_file, given = options.get("flatmap") is not None, options.get("view")
    if given is None:
        given = [name for name, asked in (("flat", has_file), ("slices", placed)) if asked] or "top"
    words = given if isinstance(given, list | tuple) else str(given).split(",")
    names = [n for word in words for n in (SLICES if word == "slices" else [str(word).strip()])]
    if not names or not set(names) <= set(VIEWS):
        raise InputError(f"--view is {given!r}. Give one or more of {', '.join(VIEWS)}, or slices.")
    if len(placed) > 1:
        raise InputError("--through and --at both place the slices. Drop one of them.")
    if placed and set(names).isdisjoint(SLICES):
        raise InputError("--through and --at place slices. Add one to --view, such as coronal.")
    if options.get("reduce") is not None and set(names) <= set(SLICES):
        raise InputError(
            "--reduce is for the view from above and the flat map. Add one to --view, or drop it."
        )
    if "flat" in names and not has_file:
        raise InputError(f"--view flat needs a look-up file. Add --flatmap FILE; {WHERE}.")
    if has_file and "flat" not in names:
        raise InputError("--flatmap is for the flat map. Add flat to --view, or drop it.")
    return list(dict.fromkeys(names))


def _slices(
    space: VoxelSpace, values: np.ndarray, names: list[str], options: PictureOptions
) -> dict[str, View]:
    box, views = Box(space), dict[str, View]()
    if box.dimensions < 3:
        raise InputError(f"The {space.side} has fewer than three axes. Use --view top.")
    shown, within = shown_voxels(space, options.get("within"))
    if options.get("at") is None:
        point, remark = _peak(space, box, values, shown, options.get("through"))
    else:
        point, remark = _given(box, options.get("at"), names), ""
    for name in names:
        axis = PLANES[name][2]
        title = f"{box.slice_name(name)} at {box.place(axis, point[axis]):g} {box.unit}{remark}"
        if within:
            title += f", {within} only"
        views[name] = GridView(space, box, name, shown, title, point[axis])
        if not len(views[name].voxels):
            raise InputError(f"The {name} slice there holds no voxel to show. Move --at.")
    return views


def _peak(
    space: VoxelSpace, box: Box, values: np.ndarray, shown: np.ndarray, region: str | int | None
) -> tuple[list[int], str]:
    remark = ""
    if region is not None:
        inside, name = shown_voxels(space, [region])
        if not (shown := shown & inside).any():
            raise InputError(f"{name} lies outside --within. Add it there, or drop --within.")
        remark = f", through the peak in {name}"
    candidates = np.flatnonzero(shown)
    heights = np.nan_to_num(values[candidates], nan=-np.inf)
    # A region that is filled with one value has its peak in its middle.
    best = box.cells(space, candidates[heights == heights.max()])
    return best[np.abs(best - best.mean(axis=0)).sum(axis=1).argmin()].tolist(), remark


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
