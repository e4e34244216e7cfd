"""The extended model's gains and local heights, from the fitted injections and no others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigconn.models.extended.extension import Extension, residual_scales, responses
from bigconn.models.extended.localdata import fitted_term
from bigconn.models.nonnegative import nonnegative_least_squares
from bigconn.models.signals import each_column, each_site
from bigconn.store.chunks import ChunkedArray
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import site_centres

_MOST_GAIN = 10.0  # and the least is its inverse
_FIELD_REACHES = (1 / 8, 1 / 4, 1 / 2)  # of the greatest distance between two injections
_FIELD_VARIANCES = (0, 0.1, 0.3, 1, 3, 10, 30, 100)  # over that of the noise
_SHORTFALL_WEIGHT = 0.5
_HEIGHT_PASSES = 3  # of reweighting, which is Newton's method here


def calibrated(problem: Problem, bare: Extension, columns: Sequence[int], mask: bool) -> Extension:
    """`bare` has the settings that were asked for, the doses, and gains of 1."""
    stored = stored_problem(problem)
    M = stored.levels[0].M if mask else stored.valid
    if bare.gain_share:
        bare = replace(bare, gains=_gains(problem, bare, list(columns), M).tolist())
    if bare.local_widths:
        bare = replace(bare, local_heights=_heights(problem, bare, columns, M).tolist())
    return bare


def _gains(problem: Problem, bare: Extension, columns: list[int], M: ChunkedArray) -> np.ndarray:
    """An injection's uptake is what its place leaves unexplained of its signal for its dose."""
    signal = np.zeros(len(columns))
    for rows, Y in stored_problem(problem).levels[0].Y.chunks():
        signal += (Y * M.read(rows.start, rows.stop)).sum(axis=0, dtype=float)[columns]
    logs, seen = np.zeros(len(columns)), signal > 0
    if seen.sum() > 1:
        strength = np.log(signal[seen]) - bare.dose_exponent * np.log(bare.doses)[seen]
        logs[seen] = bare.gain_share * _scatter(strength, site_centres(problem, columns)[seen])
    gains = np.exp(logs).clip(1 / _MOST_GAIN, _MOST_GAIN)
    # So that they move signal between injections, and leave its total alone.
    return gains / np.average(gains, weights=bare.doses)


def _scatter(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The expected noise, if the values are independent noise plus a smooth Gaussian field.

    The field's reach and variance are the likeliest ones. Comparing each value with its neighbours
    instead would make the neighbours of an outlier into outliers of the other sign.
    """
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    distances /= distances.max() or 1
    options = []
    for reach in _FIELD_REACHES:
        sizes, shapes = np.linalg.eigh(np.exp(-((distances / reach) ** 2) / 2))
        parts = shapes.T @ (values - values.mean())
        for variance in _FIELD_VARIANCES:
            spreads = 1 + variance * np.maximum(sizes, 0)
            # The likelihood falls as this rises, with the noise's own variance at its best.
            surprise = np.sum(parts**2 / spreads) * np.exp(np.log(spreads).mean())
            options.append((surprise, shapes @ (parts / spreads)))
    noise = min(options, key=lambda option: option[0])[1]
    return noise - noise.mean()


def _heights(
    problem: Problem, extension: Extension, columns: Sequence[int], M: ChunkedArray
) -> np.ndarray:
    """Those with which K alone has the least loss, if what it leaves unexplained counts less.

    U Vᵀ can make up for a K that is too low, but not for one that is too high. By plain least
    squares, the two together would therefore predict too much.
    """
    level, term = stored_problem(problem).levels[0], fitted_term(extension, problem, stored=True)
    if term is None:  # its only targets lie in divisions without an injection
        return np.zeros(len(extension.local_widths))
    term = term.shaped(extension.local_widths, [1.0] * len(extension.local_widths))
    factors, heights = (
        (responses(extension), residual_scales(extension)),
        np.zeros(len(term.widths)),
    )
    for _ in range(_HEIGHT_PASSES):
        data = [each_column(array, term.rows.members, columns) for array in (level.Y, M)]
        gram = np.zeros((len(heights) + 1,) * 2)
        for x, y, seen, response, scale in zip(
            each_site(problem, columns), *data, *factors, strict=True
        ):
            terms = np.stack([*(response * part for part in term.parts(x)), y])
            weights = np.where(heights @ terms[:-1] > y, 1, _SHORTFALL_WEIGHT) * seen * scale**2
            gram += (terms * weights) @ terms.T
        heights = _least_squares(gram)
    return heights


def _least_squares(gram: np.ndarray) -> np.ndarray:
    """The nonnegative weights on some vectors that best give the last, from their Gram matrix."""
    # Any root of the Gram matrix poses the same least-squares problem.
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    heights = nonnegative_least_squares(root[:, :-1], root[:, -1])
    return np.where(gram.diagonal()[:-1] > 0, heights * sizes[-1] / sizes[:-1], 0)
