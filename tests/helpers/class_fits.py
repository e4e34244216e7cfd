"""Two small fits with cell classes, to voxels and to regions, and each class's dense W."""

from types import SimpleNamespace

import numpy as np
from divided_brain import DIVISIONS, divided_arrays, divided_problem
from regional_fit import table_problem
from small_fit import MARKUP

import bigconn
from bigconn.results.fit import stored_fit

# Rbp4 lies in the front of the cortex and in the thalamus, MARKUP in the back of the cortex, with
# rims in the thalamus, and Ntsr1 in the thalamus alone.
LINES = ["Rbp4"] * 4 + [MARKUP] * 4 + ["Rbp4", "Rbp4", "Ntsr1", "Ntsr1"]
TABLE_LINES = ["Rbp4", "Rbp4", MARKUP, MARKUP, "Rbp4", "Ntsr1"]
SETTINGS = {"classes": "line", "divisions": DIVISIONS, "smoothing": 2, "dtype": "float64"}


def dense(fit):
    U, V = fit.factors()
    K = stored_fit(fit).terms.K(fit, False)
    return U @ V.T + (K.times(np.eye(len(V))) if K else 0)


def with_dense(problem, fit, lines):
    W = {name: dense(bigconn.open_fit(fit.path, cell_class=name)) for name in {None, *lines}}
    return SimpleNamespace(problem=problem, fit=fit, path=fit.path, W=W, lines=np.array(lines))


def voxel_problem(path):
    arrays, lines = divided_arrays(), np.array(LINES)
    arrays["Y"][np.ix_(arrays["target_labels"] == 672, lines == MARKUP)] *= 0.2
    arrays["Y"][np.ix_(arrays["target_coords"][:, 2] < 6, lines == "Rbp4")] *= 3
    return divided_problem(path, Y=arrays["Y"], injection_labels={"line": LINES})


def voxel_fit(folder):
    problem = voxel_problem(folder / "problem.zarr")
    fit = bigconn.fit(problem, folder / "fit.zarr", **SETTINGS)
    return with_dense(problem, fit, LINES)


def region_fit(folder):
    table_problem(folder)
    header, *rows = (folder / "table.csv").read_text().splitlines()
    quoted = (line.replace('"', '""') for line in TABLE_LINES)
    lines = [f"{header},line", *(f'{row},"{line}"' for row, line in zip(rows, quoted, strict=True))]
    (folder / "lines.csv").write_text("\n".join(lines) + "\n")
    problem = bigconn.import_problem(folder / "lines.csv", folder / "lines.zarr", atlas=folder)
    return with_dense(problem, bigconn.fit(problem, folder / "fit.zarr", **SETTINGS), TABLE_LINES)
