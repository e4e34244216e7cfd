"""The picture of the experiments behind a connection."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bigconn.plotting.figures import NotebookFigure

_BESIDE = 1.15  # where the estimate stands, on the axis of shares


class EvidencePanel(NamedTuple):
    title: str
    #: For each experiment: its share in the source, what it measured, its weight, and spill-over.
    points: np.ndarray
    estimate: tuple[float, float, float]  # with the low end before it, and the high end after


def evidence_plot(panels: Sequence[EvidencePanel], unit: str) -> Figure:
    figure = NotebookFigure((4.8 * len(panels) + 0.6, 4.4), layout="constrained")
    every = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, points, (low, value, high)) in zip(every, panels, strict=True):
        for spilt, colour, label in ((0, "C0", "experiment"), (1, "C1", "with spill-over")):
            share, measured, weight, _ = points[points[:, 3] == spilt].T
            faces = [colour if each > 0 else "white" for each in weight]
            areas = 12 + 500 * np.abs(weight)
            axes.scatter(
                share,
                measured,
                areas,
                facecolors=faces or colour,
                edgecolors=colour,
                alpha=0.7,
                clip_on=False,
            )
            axes.plot([], [], "o", color=colour, label=label)
        axes.vlines(_BESIDE, low, high, "black", lw=2)
        axes.plot(_BESIDE, value, "kD", label="estimate, with its 90% interval", clip_on=False)
        axes.set_xticks(
            [0, 0.25, 0.5, 0.75, 1, _BESIDE], ["0%", "25%", "50%", "75%", "100%", "fit"]
        )
        axes.set(xlim=(-0.05, 1.25), xlabel="share of the site in the source")
        axes.set_title(textwrap.fill(title, 55), size=9, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    every[0].set(ylabel=unit, ylim=0)
    note = "A point's area follows its weight. A hollow one has none, or a negative one."
    figure.legend(
        *every[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=8,
        title=note,
        title_fontsize=8,
    )
    return figure
