"""The map of one seed as a picture, and that of a moving seed as an animation."""

import io
import textwrap
from collections.abc import Sequence
from typing import Unpack

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from PIL import Image

from bigconn.errors import InputError
from bigconn.model.connectome import Connectome
from bigconn.model.output import check_vacant, ending, published_file
from bigconn.model.seeds import Seed, locate, nearest, seed_weights
from bigconn.report.figures import draw_top, png
from bigconn.report.topview import TopView
from bigconn.store.folder import PathLike

_MAX_FRAMES = 500  # Pillow holds them all in memory


def write_picture(
    connectome: Connectome,
    path: PathLike,
    *,
    retrograde: bool = False,
    force: bool = False,
    **seed: Unpack[Seed],
) -> None:
    """Draw a seed's map from above, as PNG. The seed is named as for `Connectome.anterograde`."""
    ending(path, [".png"])
    check_vacant(path, force)
    result = (connectome.retrograde if retrograde else connectome.anterograde)(**seed)
    seeds = connectome.target if retrograde else connectome.source
    weights, _ = seed_weights(seeds, seed)
    view = TopView(result.voxels)
    sheet = _Sheet(view)
    values = view.sums(result.values)
    coords = None if seeds.coords is None else seeds.coords[weights > 0]
    sheet.show(values, values.max(), result.flagged, coords, result.title)
    with published_file(path, force) as scratch:
        scratch.write_bytes(png(sheet.figure))


def write_animation(
    connectome: Connectome,
    path: PathLike,
    *,
    voxel: Sequence[Sequence[float]] | None = None,
    um: Sequence[Sequence[float]] | None = None,
    frames: int = 30,
    retrograde: bool = False,
    force: bool = False,
) -> None:
    """Draw, as GIF, the maps of a seed that moves through the places in `voxel` or `um`.

    It goes in straight lines at an even pace, on the nearest voxels. Frames share a colour scale.
    """
    ending(path, [".gif"])
    check_vacant(path, force)
    stops = um if voxel is None else voxel
    if stops is None or len(stops) < 2 or (voxel is not None and um is not None):
        raise InputError("A path is two or more places. List them in either voxel or um.")
    if not 2 <= frames <= _MAX_FRAMES:
        raise InputError(f"--frames is {frames}. Give a number from 2 to {_MAX_FRAMES}.")
    sides = [(connectome.source, connectome._V), (connectome.target, connectome._U)]
    (seeds, seed_factor), (voxels, factor) = sides[::-1] if retrograde else sides
    corners = [locate(seeds, stop, "um" if voxel is None else "voxel") for stop in stops]
    assert seeds.coords is not None  # or `locate` would have refused
    indices = _walk(seeds.coords, corners, frames)
    view = TopView(voxels)
    maps = seed_factor.rows(indices) @ view.flattened(factor).T
    sheet, unmeasured = _Sheet(view), connectome.coverage.flagged
    film, verb = [], "Retrograde to" if retrograde else "Anterograde from"
    for index, values in zip(indices.tolist(), maps, strict=True):
        flagged = unmeasured if retrograde else np.full(len(voxels), unmeasured[index])
        title = f"{verb} {seeds.describe(index)}"
        sheet.show(values, maps.max(), flagged, seeds.coords[[index]], title)
        frame = Image.open(io.BytesIO(png(sheet.figure, dpi=90))).convert("RGB")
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


class _Sheet:
    """A figure whose layout stays put from frame to frame."""

    def __init__(self, view: TopView) -> None:
        self.figure, self._view = Figure((6.4, 6.4)), view
        self._map = self.figure.add_axes((0.03, 0.07, 0.78, 0.83))
        self._bar = self.figure.add_axes((0.84, 0.2, 0.025, 0.57))

    def show(
        self,
        values: np.ndarray,
        highest: float,
        flagged: np.ndarray,
        seed_coords: np.ndarray | None,
        title: str,
    ) -> None:
        self._map.clear()
        self._bar.clear()
        image = draw_top(
            self._map, self._view, values, flagged, norm=PowerNorm(0.5, 0, highest or 1)
        )
        self.figure.colorbar(image, self._bar, label="sum over depth (square-root scale)")
        if (points := self._view.positions(seed_coords)) is not None:
            x, y = np.unique(points, axis=0).T
            size = 7 if len(x) == 1 else 1.5
            self._map.plot(x, y, "o", ms=size, color="#22d3ee", mec="black", mew=size / 8)
        self.figure.suptitle(textwrap.fill(title, 75), size=10, parse_math=False)
        hatched = "\nHatched: rests on no data." if flagged.any() else ""
        self.figure.supxlabel(self._view.description + hatched, size=8)
