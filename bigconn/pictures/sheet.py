"""A map as a figure: its views side by side at one scale, with one colour bar."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure

from bigconn.errors import InputError
from bigconn.pictures import panel
from bigconn.pictures.paper import DECADES, Paper, figure_of
from bigconn.pictures.views import View, chosen_views
from bigconn.query.look import REDUCTIONS, SCALES, Look
from bigconn.query.places import Origin, VoxelSpace

# Inches: the margins left of a panel, above it and below it, and the room for the colour bar.
_LEFT, _ABOVE, _BELOW, _BAR = 0.7, 0.4, 0.45, 1.05
_LINE = 0.16


@dataclass(frozen=True, eq=False)
class Subject:
    """What a figure says of a map, beside its values."""

    title: str
    unit: str
    flagged: np.ndarray
    origin: Origin | None


def draw_map(
    space: VoxelSpace, values: np.ndarray, subject: Subject, look: Look, ax: Axes | None
) -> Figure:
    check_look(look)
    views = chosen_views(space, values, look)
    if ax is not None and len(views) > 1:
        raise InputError(f"ax takes one view, not {len(views)}. Name one, such as view='coronal'.")
    images = [view.image(values, look.get("reduce") or "mean") for view in views]
    return draw_sheet(views, images, subject, colour_scale(images, look), ax)


def check_look(look: Look) -> None:
    if unknown := set(look) - set(Look.__annotations__):
        known = ", ".join(Look.__annotations__)
        raise InputError(f"A picture has no option {', '.join(sorted(unknown))}. It has {known}.")
    for name, choices in (("reduce", REDUCTIONS), ("scale", SCALES)):
        if look.get(name) not in (None, *choices):
            raise InputError(f"--{name} is {look.get(name)!r}. Give {' or '.join(choices)}.")
    if (vmax := look.get("vmax")) is not None and not 0 < vmax < np.inf:
        raise InputError(f"--vmax is {vmax}. Give a positive number.")


def colour_scale(images: Any, look: Look) -> Normalize:
    high = look.get("vmax") or max(np.nanmax(image, initial=0) for image in images) or 1.0
    if look.get("scale") == "log":
        return LogNorm(high / 10**DECADES, high)
    return Normalize(0, high) if look.get("scale") == "linear" else PowerNorm(0.5, 0, high)


def draw_sheet(
    views: list[View],
    images: list[np.ndarray],
    subject: Subject,
    norm: Normalize,
    ax: Axes | None = None,
) -> Figure:
    """The layout depends on the views alone, so that it stays put from frame to frame."""
    if ax is None:
        figure, panels, bar = _laid_out(views)
    else:
        figure, panels, bar = figure_of(ax), [ax], ax.inset_axes((1.04, 0.15, 0.04, 0.7))
    origin, seeded, log = subject.origin, False, isinstance(norm, LogNorm)
    for axes, view, image in zip(panels, views, images, strict=True):
        # On a logarithmic scale Matplotlib would leave a zero blank, as if it were no tissue.
        shown = np.maximum(image, norm.vmin or 0) if log else image
        drawn = panel.draw_image(axes, view, shown, subject.flagged, norm=norm)
        panel.draw_frame(axes, view)
        letters = round(17 * axes.get_window_extent().width / figure.dpi) + 8
        axes.set_title(textwrap.fill(view.title, letters), size=8, parse_math=False)
        if origin and view.box.shares_grid(origin.space):
            seeded |= panel.draw_seed(axes, view, view.box.cells(origin.space, origin.indices))
        panel.draw_names(axes, view, drawn)

    clipped = any((image > norm.vmax).any() for image in images)
    extend = [["neither", "max"], ["min", "both"]][log][clipped]
    colours = figure.colorbar(drawn, bar, extend=extend)
    scale = "\nsquare-root scale" * isinstance(norm, PowerNorm)
    colours.set_label(textwrap.fill(subject.unit, 44) + scale, size=8, parse_math=False)
    colours.ax.tick_params(labelsize=7, length=2, width=0.5)
    if ax is None:
        width, height = figure.get_size_inches()
        deep = any(view.cell is None and view.box.dimensions == 3 for view in views)
        notes = {
            "Cyan marks the seed" + " (from above, at whatever depth)" * deep + ".": seeded,
            "Hatched voxels rest on no data.": any(
                subject.flagged[v.pixel >= 0].any() for v in views
            ),
            "From above, outlines follow the region with the most voxels, and a name stands only "
            "where there is no other.": any(
                view.cell is None and (view.areas[0] != view.areas[1]).any() for view in views
            ),
        }
        caption = textwrap.fill(" ".join(filter(notes.get, notes)), round(17 * width))
        figure.text(0.5, 0.06 / height, caption, size=7, color="0.3", ha="center", va="bottom")
        title = textwrap.fill(subject.title, round(12 * width), max_lines=2)
        figure.suptitle(title, y=1 - 0.08 / height, size=9.5, parse_math=False)
    return figure


def _laid_out(views: list[View]) -> tuple[Figure, list[Axes], Axes]:
    """Two panels to a row, all at the same number of inches to a micrometre."""
    sizes = np.array([(w, h + panel.FOOT * max(w, h)) for w, h in (view.size for view in views)])
    widths = np.array([sizes[column::2, 0].max() for column in range(min(2, len(views)))])
    heights = np.array([sizes[row : row + 2, 1].max() for row in range(0, len(views), 2)])
    room = (4.6, 4.8) if len(views) == 1 else (7.0, 4.0 * len(heights))
    scale = min(room[0] / widths.sum(), room[1] / heights.sum())
    widths, heights = np.maximum(widths * scale, 4.6 / len(widths)), np.maximum(heights * scale, 2)
    rights, bottoms = np.cumsum(widths + _LEFT), np.cumsum(heights + _ABOVE + _BELOW) - _BELOW
    size = np.array([rights[-1] + _BAR, bottoms[-1] + _BELOW + 4.5 * _LINE])
    figure = Paper(tuple(size))
    figure.set_layout_engine("none")  # whatever the user's Matplotlib settings say

    def axes(left: float, bottom: float, width: float, height: float) -> Axes:
        box = np.array([left, size[1] - bottom - 2 * _LINE, width, height]) / np.tile(size, 2)
        return figure.add_axes(tuple(box))

    panels = []
    for index, (width, height) in enumerate(sizes * scale):
        row, column = divmod(index, 2)
        left = rights[column] - (widths[column] + width) / 2
        panels.append(axes(left, bottoms[row] - (heights[row] - height) / 2, width, height))
    length = min(2.8, heights.sum())
    return (
        figure,
        panels,
        axes(rights[-1] + 0.15, (bottoms[-1] + _ABOVE + length) / 2, 0.12, length),
    )
