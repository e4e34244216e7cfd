"""A fit of two classes with gaps, and its report."""

from types import SimpleNamespace

import numpy as np
import pytest
from divided_brain import CORTEX, DIVISIONS, THALAMUS
from many_experiments import ARRAYS, CENTRES, FITTED, LABELS, SOURCE, TARGET, imported
from matplotlib.figure import Figure
from small_fit import MARKUP

import bigconn
from bigconn import open_connectome
from bigconn.plotting.figures import png
from bigconn.report import cells

STRONG, WEAK = MARKUP, "Rbp4"
# The page's numbers are those of `predict` to the digits that it gives.
TOLERANCES = dict.fromkeys(("flagged_share", "borrowed_share", "voxels"), 1e-9)
TOLERANCES |= dict.fromkeys(("total", "mean", "share"), 6e-4)
TOLERANCES |= dict.fromkeys(("mean_low_90", "mean_high_90"), 5.2e-3)
TOLERANCES |= dict.fromkeys(("low_90", "high_90"), 5.2e-2)


def written(connectome, path):
    """With cells of several voxels, and without the still pictures, which take longest."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cells, "_MAX_CELLS", 500)
        patch.setattr("bigconn.report.page.png", lambda figure: png(Figure((1, 1))))
        bigconn.write_report(connectome, path)
    return path


def two_classes(folder):
    """One class lies only at the back of the cortex, is three times as strong, and lacks LGd.

    The experiments in the thalamus lack a part of VISp, and CP has no experiment.
    """
    targets = ARRAYS["target_labels"]
    is_strong = np.isin(LABELS[CENTRES], CORTEX) & (SOURCE[CENTRES, 0] > 9)
    is_strong[::3] = False
    missing = np.outer(targets == 170, is_strong)
    missing |= np.outer((targets == 385) & (TARGET[:, 0] > 12), np.isin(LABELS[CENTRES], THALAMUS))
    problem = imported(
        folder / "problem",
        Y=ARRAYS["Y"] * np.where(is_strong, 3, 1),
        missing=missing,
        injection_labels={"line": np.where(is_strong, STRONG, WEAK).tolist()},
    )
    settings = {"smoothing": 1.5, "divisions": DIVISIONS, "classes": "line", "injections": FITTED}
    common = open_connectome(bigconn.fit(problem, folder / "fit", **settings), max_distance=150)
    return SimpleNamespace(common=common, report=written(common, folder / "r.html"))
