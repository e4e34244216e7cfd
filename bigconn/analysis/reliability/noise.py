"""How much of the scatter between experiments is noise, and how much is variation of W.

A prediction hardly depends on that, so a fit's smoothing may be well off. The error of a mean does,
as only noise averages out. docs/explanation/statistics.md has the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigconn.analysis.reliability.calibration import Residuals
from bigconn.gp.process import Covariance, GaussianProcess

_MULTIPLES = (1 / 6, 1, 6, 36)  # of the process's noise. Those between them are interpolated
_MOST_ROWS = 48  # of the values by which the level is chosen
_TINY = 1e-30


@dataclass(frozen=True)
class NoiseLevel:
    multiple: float  # of the process's own
    scale: float  # the unit of variance at this level, over that at the process's

    def error(self, variances: np.ndarray, from_noise: np.ndarray, times: float = 1) -> np.ndarray:
        """The variance of the process's means, if the noise is really so many `times` this level.

        The process itself gives them `variances`, of which it puts `from_noise` down to noise.
        """
        from_variation = np.maximum(variances - from_noise, 0)
        return self.scale * (from_variation + times * self.multiple * from_noise)


def likeliest_noise(
    covariance: Covariance, process: GaussianProcess, tables: Sequence[Residuals]
) -> list[NoiseLevel]:
    """For each table, the level under which its values are likeliest when left out in turn."""
    processes = (
        process if each == 1 else GaussianProcess(covariance, each * process.noise)
        for each in _MULTIPLES
    )
    found = np.array([[_misfit(each, table) for table in tables] for each in processes])
    known, levels = np.log(_MULTIPLES), []
    between = np.linspace(known[0], known[-1], 61)
    for own in found.swapaxes(0, 1):
        scales, errors = (np.polyval(np.polyfit(known, y, 3), between) for y in own.T)
        best, at_one = np.argmin(scales + errors), own[_MULTIPLES.index(1), 0]
        levels.append(NoiseLevel(np.exp(between[best]), np.exp(scales[best] - at_one)))
    return levels


def _misfit(process: GaussianProcess, table: Residuals) -> tuple[float, float]:
    """The mean logarithms of the rows' scales, and of the variances of the entries' misses.

    Their sum is, but for a constant, minus twice the mean logarithm of the entries' likelihood.
    """
    rows = np.flatnonzero(table.standard.any(axis=1))  # one without a miss says nothing of noise
    if not len(rows):
        return 0, 0
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    values, gaps, judged = table.filled[rows], table.gaps[rows], table.judged[rows]
    misses = values - process.left_out(np.where(gaps, np.nan, values))[0]
    errors = process.left_out_errors(gaps)
    scales = np.log(np.mean(misses**2 / errors, axis=1, where=judged) + _TINY)
    return np.average(scales, weights=judged.sum(axis=1)), np.log(errors[judged]).mean()
