"""One view in one Matplotlib axes: the colours, outlines, names, seed and scale bar."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.font_manager import FontProperties
from matplotlib.image import AxesImage
from matplotlib.textpath import text_to_path
from scipy import ndimage

from bigconn.pictures.paper import COLOURS
from bigconn.pictures.views import View

SEED_COLOUR = "#22d3ee"
FOOT = 0.1  # room under the image for the scale bar, as a share of its longer side
_NAME_SIZES = (7.0, 5.0)  # points


def draw_image(
    axes: Axes, view: View, image: np.ndarray, flagged: np.ndarray, **style: Any
) -> AxesImage:
    """An image under the outlines of the regions, hatched where `flagged` (n,)."""
    (left, top), (right, bottom) = view.places(np.array([(0, 0), view.shape[::-1]]))
    layout: dict[str, Any] = {"extent": (left, right, bottom, top), "interpolation": "none"}
    main = view.areas[0]
    if (hidden := (main >= 0) & np.isnan(image)).any():
        axes.imshow(np.where(hidden, 0.1, np.nan), cmap="Greys", vmin=0, vmax=1, **layout)
    drawn = axes.imshow(image, **layout, **{"cmap": COLOURS, **style})
    if flagged.any():
        row, column = np.nonzero(view.image(flagged) >= 0.5)
        strokes = np.stack([column, row + 1, column + 1, row], axis=1).reshape(-1, 2, 2)
        spacing = max(1, round(0.09 / _inches(axes, view)[0]))
        _lines(axes, view, strokes[(row + column) % spacing == 0], colors="0.85", linewidths=0.4)
    _lines(axes, view, _edges(main), colors="0.62", linewidths=0.35)
    return drawn


def draw_frame(axes: Axes, view: View) -> None:
    """Axis titles and a scale bar. Call it after `draw_image`, and before `draw_names`."""
    box, (width, height) = view.box, view.size
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    foot = math.copysign(FOOT * max(width, height), bottom - top)
    axes.set_ylim(bottom + foot, top)
    length = max(n * 10.0**e for e in range(-9, 9) for n in (1, 2, 5) if n * 10.0**e <= width / 4)
    text = f"{length / 1000:g} mm" if box.unit == "µm" and length >= 1000 else None
    end = right - 0.02 * (right - left)
    start, level = end - math.copysign(length, right - left), bottom + foot / 2
    axes.plot([start, end], [level] * 2, "k", lw=2, solid_capstyle="butt", gid="scale-bar")
    label = text or f"{length:g} {box.unit.removesuffix('s') if length == 1 else box.unit}"
    axes.annotate(
        label, (start, level), (-4, 0), textcoords="offset points", size=7, ha="right", va="center"
    )
    axes.locator_params(nbins="auto", steps=[1, 2, 5, 10])
    axes.set_xlabel(box.axis_title(view.across), size=8)
    if box.dimensions > 1:
        axes.set_ylabel(box.axis_title(view.down, upward=True), size=8)
    else:
        axes.set_yticks([])
    axes.tick_params(labelsize=7, length=2, width=0.5)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_linewidth(0.5)


def draw_names(axes: Axes, view: View, drawn: AxesImage) -> None:
    """Name each area where the name fits wholly over pixels that hold no other tissue.

    Names keep clear of a seed's dot.
    """
    sole, inches = view.areas[1].copy(), _inches(axes, view)
    for dot in (line for line in axes.lines if line.get_gid() == "seed"):
        column, row = view.pixel_at(np.asarray(dot.get_xydata())[0])
        sole[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2] = -1
    colours = np.asarray(drawn.to_rgba(np.ma.asarray(drawn.get_array())))
    light = np.where(colours[..., 3] > 0, colours[..., :3] @ [0.3, 0.6, 0.1], 1)
    for area, window in enumerate(ndimage.find_objects(sole + 1)):
        if window is None or not (name := view.area_name(area)):
            continue
        inside = sole[window] == area
        for size, upright in ((s, u) for u in (False, True) for s in _NAME_SIZES):
            extent = _text_inches(name)[:: -1 if upright else 1] * size / inches
            if (spot := _room(inside, np.ceil(extent).astype(int))) is not None:
                centre = [(part.start + part.stop) / 2 for part in spot[::-1]]
                x, y = view.places(np.add(centre, [window[1].start, window[0].start]))
                style: dict[str, Any] = {"size": size, "rotation": 90 * upright, "gid": "region"}
                style["color"] = "black" if light[window][spot].mean() > 0.6 else "white"
                axes.text(x, y, name, ha="center", va="center", parse_math=False, **style)
                break


def draw_seed(axes: Axes, view: View, cells: np.ndarray) -> bool:
    """Outline the part of a seed (p, 3) that is in view, and say whether there is any."""
    pixels = np.unique(view.pixels(cells))
    pixels = pixels[pixels >= 0]
    if len(cells) == len(pixels) == 1:
        x, y = view.places(np.array(divmod(pixels[0], view.shape[1]))[::-1] + 0.5)
        axes.plot(x, y, "o", ms=5, color=SEED_COLOUR, mec="black", mew=0.6, gid="seed")
    elif len(pixels):
        inside = np.full(view.shape, -1)
        inside.flat[pixels] = 0
        _lines(axes, view, _edges(inside), colors=SEED_COLOUR, linewidths=0.9, gid="seed")
    return bool(len(pixels))


def _inches(axes: Axes, view: View) -> np.ndarray:
    """The width and height of a pixel on paper."""
    axes.apply_aspect()
    corners = axes.transData.transform(view.places(np.array([(0, 0), (1, 1)])))
    return np.abs(corners[1] - corners[0]) / axes.figure.dpi


@lru_cache(maxsize=4096)
def _text_inches(text: str) -> np.ndarray:
    """The width and height of a line of text, for each point of its size."""
    width = text_to_path.get_text_width_height_descent(text, FontProperties(size=100), False)[0]
    return np.array([width / 100 + 0.1, 1.0]) / 72


def _room(inside: np.ndarray, extent: np.ndarray) -> tuple[slice, slice] | None:
    """The innermost window, `extent` wide and high, that lies wholly inside an area."""
    width, height = extent.tolist()
    if height > inside.shape[0] or width > inside.shape[1]:
        return None
    fits = ndimage.minimum_filter(inside, (height, width), mode="constant")
    if not fits.any():
        return None
    depth = ndimage.distance_transform_edt(np.pad(fits, 1))[1:-1, 1:-1]
    deepest = np.argwhere(depth == depth.max())
    row, column = deepest[len(deepest) // 2] - [height // 2, width // 2]
    return slice(row, row + height), slice(column, column + width)


def _edges(areas: np.ndarray) -> np.ndarray:
    """(s, 2, 2) the two ends, as x and y, of every pixel edge on the border of an area."""
    image = np.pad(areas, 1, constant_values=-1)
    upright = np.argwhere(image[1:-1, 1:] != image[1:-1, :-1])[:, None, ::-1]
    level = np.argwhere(image[1:, 1:-1] != image[:-1, 1:-1])[:, None, ::-1]
    ends = np.array([[0, 0], [0, 1]])
    return np.concatenate([upright + ends, level + ends[:, ::-1]])


def _lines(axes: Axes, view: View, segments: np.ndarray, **style: Any) -> None:
    """As one path, broken by NaN, which a drawing program then selects as one object."""
    breaks = np.full((len(segments), 1, 2), np.nan)
    path = np.concatenate([view.places(segments), breaks], axis=1).reshape(-1, 2)
    lines = LineCollection([path], capstyle="projecting", clip_on=False, **style)
    axes.add_collection(lines, autolim=False)
