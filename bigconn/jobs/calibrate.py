"""The extended model's gains and local heights, from the fitted injections and no others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigconn.jobs.localdata import each_column, stored_term
from bigconn.solve.nonnegative import nonnegative_least_squares
from bigconn.store.chunks import ChunkedArray
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.settings import Extension, residual_scales, responses

_MOST_GAIN = 10.0  # and the least is its inverse


def calibrated(problem: Problem, bare: Extension, columns: Sequence[int], mask: bool) -> Extension:
    """`bare` has the settings that were asked for, the doses, and gains of 1."""
    stored = stored_problem(problem)
    M = stored.levels[0].M if mask else stored.valid
    if bare.gain_share:
        bare = replace(bare, gains=_gains(problem, bare, list(columns), M).tolist())
    if bare.local_widths:
        bare = replace(bare, local_heights=_heights(problem, bare, columns, M).tolist())
    return bare


def site_centres(problem: Problem, columns: list[int]) -> np.ndarray:
    """(injections, d) the centroids of these injections, in voxels."""
    level = stored_problem(problem).levels[0]
    moments = np.zeros((len(columns), level.source.position.shape[1]))
    for rows, X in level.X.chunks():
        moments += X[:, columns].T @ level.source.position.read(rows.start, rows.stop).astype(float)
    return moments / stored_problem(problem).doses[columns, None]


def _gains(problem: Problem, bare: Extension, columns: list[int], M: ChunkedArray) -> np.ndarray:
    """An injection's uptake is its signal for its dose, over that of the injections around it."""
    signal = np.zeros(len(columns))
    for rows, Y in stored_problem(problem).levels[0].Y.chunks():
        signal += (Y * M.read(rows.start, rows.stop)).sum(axis=0, dtype=float)[columns]
    logs, seen = np.zeros(len(columns)), signal > 0
    if seen.sum() > 1:
        strength = np.log(signal[seen]) - bare.dose_exponent * np.log(bare.doses)[seen]
        centres = site_centres(problem, columns)[seen]
        squares = np.square(centres[:, None] - centres).sum(axis=2)
        np.fill_diagonal(squares, np.inf)
        spacing = max(float(np.median(squares.min(axis=1))), 1.0)
        weights = (1 + squares / spacing) ** -2
        excess = strength - weights @ strength / weights.sum(axis=1)
        logs[seen] = bare.gain_share * (excess - excess.mean())
    return np.exp(logs).clip(1 / _MOST_GAIN, _MOST_GAIN)


def _heights(
    problem: Problem, extension: Extension, columns: Sequence[int], M: ChunkedArray
) -> np.ndarray:
    """Those with which K alone has the least loss."""
    level, term = stored_problem(problem).levels[0], stored_term(problem)
    assert term is not None
    term = term.shaped(extension.local_widths, [1.0] * len(extension.local_widths))
    arrays = (level.X, term.columns), (level.Y, term.rows), (M, term.rows)
    data = (each_column(array, points.members, columns) for array, points in arrays)
    gram = np.zeros((len(term.widths) + 1,) * 2)
    factors = responses(extension), residual_scales(extension)
    for x, y, seen, response, scale in zip(*data, *factors, strict=True):
        terms = np.stack([*(response * part for part in term.parts(x)), y]) * (scale * seen)
        gram += terms @ terms.T
    # Any root of the Gram matrix poses the same least-squares problem.
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    heights = nonnegative_least_squares(root[:, :-1], root[:, -1])
    return np.where(gram.diagonal()[:-1] > 0, heights * sizes[-1] / sizes[:-1], 0)
