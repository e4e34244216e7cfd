"""How far experiments fall from what the others predict, which gives the posterior its scale.

The covariance says where a mean is well known, and not in what unit. That differs from one target
and one part of the source to the next. docs/explanation/statistics.md has the method.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigconn.gp.process import GaussianProcess

ROOT = 3  # the degree of the root in which shares are near to Gaussian
#: Of n results, a further one falls outside their extremes with chance 2 / (n + 1).
LEAST_EXPERIMENTS = 19
_PRIOR_EXPERIMENTS = 2  # the weight of the usual variance, beside that of the experiments nearby
_LEAST_PAIRS = 40  # in a band of strength
_BAND = np.log(10) / 3
_FLOOR = 1e-6  # of an experiment's total. Weaker shares are not told from zero
_LEAST_VARIANCE = 1e-12


class TooFewExperiments(Exception):
    """There are not enough experiments that others predict."""


@dataclass(frozen=True)
class Residuals:
    """Of some rows of values, with a column for each experiment."""

    predicted: np.ndarray  # by the other experiments, or NaN
    filled: np.ndarray  # the values, with predictions in their gaps
    smoothed: np.ndarray  # by all the experiments
    gaps: np.ndarray
    standard: np.ndarray  # each miss over its deviation in the process, and else 0
    judged: np.ndarray  # True where there is such a miss

    @classmethod
    def of(cls, process: GaussianProcess, values: np.ndarray, alone: np.ndarray) -> "Residuals":
        """An experiment that is `alone` in its division has none to be judged by."""
        (predicted, filled), gaps = process.left_out(values), np.isnan(values)
        standard = (
            np.where(alone, np.nan, values - predicted) / process.left_out_errors(gaps) ** 0.5
        )
        filled, judged = np.nan_to_num(filled), ~np.isnan(standard)
        smoothed = filled - process.noise * process.coefficients(filled, np.zeros_like(gaps))
        return cls(predicted, filled, smoothed, gaps, np.nan_to_num(standard), judged)

    def variances(self, weights: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
        """(rows, places) the mean square of the misses of the experiments that predict each."""
        sizes = np.abs(weights)
        return self._shrunk(np.square(self.standard) @ sizes, sizes, usual)

    def left_out_variances(self, process: GaussianProcess, usual: np.ndarray | float) -> np.ndarray:
        """The same at each experiment, whose own value has no part in the others' misses."""
        found = np.empty(self.standard.shape)
        for sites, precision in process.precisions():
            linked = precision / np.sqrt(np.outer(*[precision.diagonal()] * 2))
            np.fill_diagonal(linked, 0)
            sizes = np.abs(linked) * np.sqrt(precision.diagonal()[:, None] / precision.diagonal())
            misses, judged = self.standard[:, sites], self.judged[:, sites]
            weights = sizes / (1 - linked**2)
            squares = misses**2 @ weights - 2 * misses * (misses @ (weights := weights * linked))
            squares += misses**2 * (judged @ (weights * linked))
            own = replace(self, judged=judged)
            found[:, sites] = own._shrunk(
                squares, sizes, np.broadcast_to(usual, found.shape)[:, sites]
            )
        return found

    def _shrunk(
        self, squares: np.ndarray, sizes: np.ndarray, usual: np.ndarray | float
    ) -> np.ndarray:
        judged = self.judged.astype(float)
        total = judged @ sizes + 1e-30
        count = total**2 / (judged @ sizes**2 + 1e-30)
        pooled = count * squares / total + _PRIOR_EXPERIMENTS * usual
        return np.maximum(pooled / (count + _PRIOR_EXPERIMENTS), _LEAST_VARIANCE)


class Calibration:
    """Variances and quantiles of the misses on the default regions, by the predicted share."""

    def __init__(
        self, process: GaussianProcess, shares: Residuals, strengths: Residuals, factors: np.ndarray
    ) -> None:
        """`shares` has roots, and `strengths` one row of logarithms. `factors` are the dose law."""
        known = shares.judged & strengths.judged
        if (count := known.any(axis=0).sum()) < LEAST_EXPERIMENTS:
            raise TooFewExperiments(count)
        self.experiments, self.noise = (
            int(count),
            float(np.median(process.noise[known.any(axis=0)])),
        )
        order = np.argsort(levels := _level(shares.predicted[known]))
        bands = [order[band] for band in _bands(levels[order])]
        self._centres = np.array([np.median(levels[band]) for band in bands])
        self._usual = np.array([np.mean(shares.standard[known][band] ** 2) for band in bands])
        self.strength_variance = float(np.mean(strengths.standard[strengths.judged] ** 2))
        of_share = shares.left_out_variances(process, self.usual(shares.predicted))
        of_strength = strengths.left_out_variances(process, self.strength_variance)
        lost = process.left_out_errors(shares.gaps) - process.noise + self.noise
        variance = lost * total_variance(shares.predicted, of_share, of_strength)
        ratio = np.exp((strengths.filled - strengths.predicted) / ROOT) * factors ** (1 / ROOT)
        totals = (shares.filled * ratio - shares.predicted)[known] / np.sqrt(variance[known])
        misses = np.abs(shares.standard / np.sqrt(of_share))[known]
        self._ends = np.transpose([_quantiles(totals[band], [0.05, 0.95]) for band in bands])
        self._widths = np.array([_quantiles(misses[band], [0.9])[0] for band in bands])

    def usual(self, roots: np.ndarray) -> np.ndarray:
        """The variance of a miss, where the root of the share is predicted to be so."""
        return np.interp(_level(roots), self._centres, self._usual)

    def width(self, roots: np.ndarray) -> np.ndarray:
        """So many deviations to either side hold nine in ten shares."""
        return np.interp(_level(roots), self._centres, self._widths)

    def ends(self, roots: np.ndarray) -> list[np.ndarray]:
        """One in twenty totals lies below the first number of deviations, and above the second."""
        return [np.interp(_level(roots), self._centres, each) for each in self._ends]


def total_variance(roots: np.ndarray, of_share: np.ndarray, of_strength: np.ndarray) -> np.ndarray:
    """Of the root of a total over its expected strength."""
    return of_share + np.square(np.maximum(roots, 0) / ROOT) * of_strength


def _level(roots: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(roots, 0) ** ROOT + _FLOOR)


def _quantiles(values: np.ndarray, levels: list[float]) -> np.ndarray:
    """For a further value, and not for these."""
    return np.quantile(values, levels, method="weibull")


def _bands(levels: np.ndarray) -> list[slice]:
    """Runs of rising logarithms, each wide enough and full enough. They start from the top."""
    bands, stop = [], len(levels)
    while stop:
        least = min(levels[stop - 1] - _BAND, levels[max(0, stop - _LEAST_PAIRS)])
        start = int(np.searchsorted(levels, least))
        start = start if start >= _LEAST_PAIRS else 0
        bands.append(slice(start, stop))
        stop = start
    return bands[::-1]
