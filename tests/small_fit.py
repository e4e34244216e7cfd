"""A small fit with shuffled voxels, unlike source and target, and an awkward ontology."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import random_arrays

import bigconn
from bigconn import Atlas, Structure

MARKUP = '</script><img src=x onerror="window.broken=1">$\\frac$'
FORMULA = "=1+1"
# The order is not that of the ids. VISp has a layer, whose id float32 cannot hold.
LAYER = 614454277
ATLAS = Atlas(
    (12, 6, 6),
    (100.0, 50.0, 200.0),
    "PIR",
    structures=(
        Structure(997, "root", "root", (997,), False),
        Structure(9, "VIS", "Visual areas", (997, 9), False),
        Structure(40, "VISp", "Primary visual area", (997, 9, 40)),
        Structure(LAYER, "VISp1", "Its first layer", (997, 9, 40, LAYER), False),
        Structure(7, "VISl", "Lateral visual area", (997, 9, 7)),
        Structure(30, MARKUP, "Markup", (997, 30)),
        Structure(5, FORMULA, "Formula", (997, 5)),
    ),
)
REGIONS = {"VISp": [40, LAYER], "VISl": [7], MARKUP: [30], FORMULA: [5]}


def fitted(folder, arrays, rank=5, **options):
    """A brief fit in several chunks, with what went in and its dense W."""
    problem = bigconn.import_arrays(folder / "problem.zarr", **arrays)
    settings = {"lam": 0.1, "max_iter": 8, "levels": 1, "block_rows": 32, "dtype": "float64"}
    fit = bigconn.fit(problem, folder / "fit.zarr", rank=rank, **settings | options)
    U, V = fit.factors()
    return SimpleNamespace(**arrays, problem=problem, fit=fit, path=fit.path, U=U, V=V, W=U @ V.T)


def labelled_arrays():
    arrays = random_arrays(seed=4, k=3)
    for side in ("source", "target"):
        along = arrays[f"{side}_coords"][:, 0]
        arrays[f"{side}_labels"] = np.array([LAYER, 40, 40, 7, 7, 30, 30, 5, 5, 5, 5, 5])[along]
    return arrays | {"atlas": ATLAS, "injections": [MARKUP, FORMULA, "plain"]}


def small_fixture():
    """The fixture of that fit, for a test module to bind to a name."""

    @pytest.fixture(scope="module")
    def small(tmp_path_factory):
        return fitted(tmp_path_factory.mktemp("small"), labelled_arrays())

    return small


def right(coords):
    return coords[:, 2] >= 3


def place(point):
    return ",".join(map(str, point))
