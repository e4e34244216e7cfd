"""The drawings of the report and of `predict`. None touches pyplot or its global state."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke

from bigconn.model.connectome import Component
from bigconn.model.coverage import Coverage
from bigconn.report.topview import TopView

COLOURS = "magma"
_ACCENT = "#2b6cb0"


def png(figure: Figure, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def draw_top(
    axes: Axes,
    view: TopView,
    values: np.ndarray,
    flagged: np.ndarray | None = None,
    captions: bool = True,
    **style: Any,
) -> AxesImage:
    """Values (m,) under the outlines of the regions, hatched where `flagged` (n,)."""
    height, width = view.shape
    layout: dict[str, Any] = {
        "extent": (0, width, height, 0),
        "aspect": view.aspect,
        "interpolation": "nearest",
    }
    image = axes.imshow(view.image(values), **layout, **{"cmap": COLOURS, **style})
    if flagged is not None and (hidden := view.means(flagged) >= 0.5).any():
        row, column = np.divmod(view.cells[hidden], width)
        strokes = np.stack([column, row + 1, column + 1, row], axis=1).reshape(-1, 2, 2)
        strokes = strokes[(row + column) % max(1, max(view.shape) // (35 if captions else 15)) == 0]
        axes.add_collection(LineCollection(list(strokes), colors="0.8", linewidths=0.6))
    outlines = LineCollection(list(view.outlines), colors="0.6", linewidths=0.5, clip_on=False)
    axes.add_collection(outlines, autolim=False)
    for text, x, y, room in view.captions if captions else ():
        if room > len(text) * max(width, height * view.aspect) / 190:
            axes.text(
                *(x, y, text),
                size=7,
                color="white",
                ha="center",
                va="center",
                parse_math=False,
                path_effects=[withStroke(linewidth=1.4, foreground="0.15")],
            )
    axes.set(xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    return image


def convergence(history: dict[str, np.ndarray]) -> Figure:
    figure = Figure((10, 3), layout="constrained")
    whole, tail = figure.subplots(1, 2)
    levels, objective = history["level"], history["objective"]
    for level in np.unique(levels)[::-1].tolist():
        steps = np.flatnonzero(levels == level)
        name, colour = (f"coarse level {level}", None) if level else ("finest level", _ACCENT)
        colour = colour or f"C{level}"
        whole.plot(steps, objective[steps], ".-", ms=2, label=name, color=colour)
    whole.set(xlabel="iteration, over all levels", ylabel="objective")
    if (objective > 0).all():
        whole.set_yscale("log")
    whole.legend(frameon=False)
    fine = objective[levels == 0]
    above = np.flatnonzero(fine > fine.min())
    excess = fine[above] / max(fine.min(), 1e-300) - 1
    tail.plot(history["iteration"][levels == 0][above], excess, ".-", ms=2, color=_ACCENT)
    tail.set(xlabel="iteration at the finest level", ylabel="excess over the lowest, relative")
    tail.set_yscale("log" if len(above) else "linear")
    for axes in (whole, tail):
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
    return figure


def coverage_map(view: TopView, coverage: Coverage) -> Figure:
    figure = Figure((10, 4.4), layout="constrained")
    top, spread = figure.subplots(1, 2)
    label = f"distance from the nearest injection ({coverage.unit})"
    image = draw_top(top, view, view.means(coverage.distance), coverage.flagged, cmap="viridis")
    figure.colorbar(image, label=f"mean over depth ({coverage.unit})", shrink=0.8)
    spread.hist(coverage.distance, 30, color=_ACCENT)
    if np.isfinite(coverage.max_distance):
        spread.axvline(coverage.max_distance, color="#b7410e", ls="--", label="flagged beyond")
        spread.legend(frameon=False)
    spread.set(xlabel=label, ylabel="source voxels")
    spread.spines[["top", "right"]].set_visible(False)
    return figure


def component_maps(source: TopView, target: TopView, components: Sequence[Component]) -> Figure:
    figure = Figure((10, 4), layout="constrained")
    grid = figure.subplots(2, len(components), squeeze=False)
    for (upper, lower), item in zip(grid.T, components, strict=True):
        for axes, view, part in ((upper, source, item.source), (lower, target, item.target)):
            draw_top(axes, view, view.sums(part.values), part.flagged, captions=False, vmin=0)
        upper.set_title(f"{item.index}: {item.share:.1%}", size=10)
    for axes, name in zip(grid[:, 0], ("sources", "targets"), strict=True):
        axes.text(-0.1, 0.5, name, rotation=90, ha="right", va="center", transform=axes.transAxes)
    return figure
