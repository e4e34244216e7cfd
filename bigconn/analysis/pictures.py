"""The map of one seed as a picture, and that of a moving seed as an animation."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from bigconn.analysis.answers.voxel_map import ANTEROGRADE_UNIT, RETROGRADE_UNIT
from bigconn.analysis.connectome import gaps_in, open_connectome, titled, weights_of
from bigconn.errors import InputError
from bigconn.geometry.groups import VoxelGroups
from bigconn.io.output import checked_output, published_file
from bigconn.plotting.figures import png
from bigconn.plotting.map_figure import Subject, check_options, colour_scale, draw_sheet, is_on
from bigconn.plotting.options import PICTURES, PictureOptions
from bigconn.plotting.views import top_view
from bigconn.results.fit import FitLike
from bigconn.space.regions import Names
from bigconn.space.seeds import locate, nearest
from bigconn.space.voxels import SeedVoxels, space_of
from bigconn.store.folder import PathLike

_MAX_FRAMES = 500  # Pillow holds them all in memory


def write_picture(
    connectome: FitLike,
    path: PathLike,
    *,
    retrograde: bool = False,
    force: bool = False,
    **options: Any,
) -> None:
    """Draw a seed's map in a file.

    Parameters
    ----------
    connectome : path, Fit or Connectome
        The fit to ask.
    path : path
        The `.png`, `.svg` or `.pdf` file to write.
    retrograde : bool
        Put the seed in the target, and draw its sources.
    force : bool
        Replace the file if it exists.
    **options
        The seed, as for `Connectome.anterograde`, and the keywords of `VoxelMap.plot`.
    """
    checked_output(path, PICTURES, force)
    picture = {
        name: options.pop(name) for name in PictureOptions.__annotations__ if name in options
    }
    opened = open_connectome(connectome)
    result = (opened.retrograde if retrograde else opened.anterograde)(**options)
    result.save(path, force=force, **picture)


def write_animation(
    connectome: FitLike,
    path: PathLike,
    *,
    voxel: Sequence[Sequence[float]] | None = None,
    um: Sequence[Sequence[float]] | None = None,
    frames: int = 30,
    retrograde: bool = False,
    force: bool = False,
    within: Names | None = None,
    scale: str | None = None,
    vmax: float | None = None,
    crop: bool = True,
    footnote: bool = True,
) -> None:
    """Draw the maps of a moving seed as an animation.

    The seed goes in straight lines at an even pace, on the nearest voxels. Each frame is the mean
    over depth from above, and all share a colour scale.

    Parameters
    ----------
    connectome : path, Fit or Connectome
        The fit to ask.
    path : path
        The `.gif` file to write.
    voxel, um : sequence of places
        Two or more stops, in voxel coordinates or else in µm.
    frames : int
        From 2 to 500.
    retrograde : bool
        Put the seed in the target, and draw its sources.
    force : bool
        Replace the file if it exists.
    within, scale, vmax, crop, footnote : optional
        As for `VoxelMap.plot`.
    """
    checked_output(path, [".gif"], force)
    stops = um if voxel is None else voxel
    if stops is None or len(stops) < 2 or (voxel is not None and um is not None):
        raise InputError("A path is two or more places. List them in either voxel or um.")
    if not 2 <= frames <= _MAX_FRAMES:
        raise InputError(f"--frames is {frames}. Give a number from 2 to {_MAX_FRAMES}.")
    check_options(picture := PictureOptions(scale=scale, vmax=vmax, crop=crop, footnote=footnote))
    opened = open_connectome(connectome)
    space_of(opened.target).need_voxels("an animation")
    gaps = gaps_in(opened).T if retrograde else gaps_in(opened)
    weights = weights_of(opened).T if retrograde else weights_of(opened)
    seeds, voxels = (opened.target, opened.source) if retrograde else (opened.source, opened.target)
    corners = [locate(seeds, stop, "um" if voxel is None else "voxel") for stop in stops]
    assert seeds.coords is not None  # or `locate` would have refused
    indices = _walk(seeds.coords, corners, frames)
    view = top_view(space_of(voxels), within)
    visited, group = np.unique(indices), np.full(len(seeds), -1)
    group[visited] = np.arange(len(visited))
    origins = {index: SeedVoxels(space_of(seeds), np.array([index])) for index in visited.tolist()}
    if is_on(picture, "crop"):
        view.crop(view.seed_pixels(SeedVoxels(space_of(seeds), visited)))
    pixels, places = np.unique(view.pixels, return_inverse=True)
    under = np.full(len(voxels), -1)
    under[view.voxels] = places
    groups = VoxelGroups.of(under), VoxelGroups.of(group)
    counts = gaps.known(*groups)
    means = gaps.group_sums(weights.group_sums, *groups) / np.where(counts > 0, counts, np.nan)
    seeded = [
        np.isin(np.arange(len(pixels)), under[o.covers(view.space)]) for o in origins.values()
    ]
    norm, unmeasured = (
        colour_scale(list(np.nan_to_num(means.T)), seeded, picture),
        opened.coverage.flagged,
    )
    film, verb = [], "Retrograde to" if retrograde else "Anterograde from"
    statuses = opened.coverage.status
    for index in indices.tolist():
        image = np.full(view.whole, np.nan)
        image.flat[pixels] = means[:, group[index]]
        status = "" if retrograde else statuses[index]
        subject = Subject(
            titled(opened, f"{verb} {seeds.describe(index)}", status),
            RETROGRADE_UNIT if retrograde else ANTEROGRADE_UNIT,
            unmeasured if retrograde else np.full(len(voxels), unmeasured[index]),
            origins[index],
        )
        figure = draw_sheet([view], [image[view.window]], subject, norm, picture, steady=True)
        frame = Image.open(io.BytesIO(png(figure, dpi=100))).convert("RGB")
        # The default method spends no colour on something as small as the seed.
        film.append(frame.quantize(method=Image.Quantize.MAXCOVERAGE))
    with published_file(path, force) as scratch:
        film[0].save(scratch, save_all=True, append_images=film[1:], duration=125, loop=0)


def _walk(coords: np.ndarray, corners: list[int], frames: int) -> np.ndarray:
    """The voxels nearest to evenly spaced points of a path."""
    stops = coords[corners].astype(float)
    along = np.concatenate([[0], np.linalg.norm(np.diff(stops, axis=0), axis=1).cumsum()])
    wanted = np.linspace(0, along[-1], frames)
    points = np.stack([np.interp(wanted, along, axis) for axis in stops.T], axis=1)
    return np.array([nearest(coords, point) for point in points])
