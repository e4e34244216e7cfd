"""The momentum schedule, and when a level is done."""

import math
from collections.abc import Sequence

DEFAULT_TOL = 1e-3
_COARSE_TOL = 1e-3
_LEAST_WINDOW = 20


def nesterov_beta(momentum: int) -> float:
    return momentum / (momentum + 2)


def converged(objectives: Sequence[float], tol: float) -> bool:
    """Whether the last quarter of the iterations gained less than `tol` of the objective.

    Under Nesterov's 1/t² law what is left to gain is 1.3 times that quarter's gain, so `tol` means
    about the same on a problem of any size or conditioning. A gain per iteration would not.
    """
    # The second term ends a fit whose objective is heading for zero, which no ratio would.
    scale = abs(objectives[-1]) + 1e-6 * abs(objectives[0])
    return tol > 0 and _recent_gain(objectives) <= tol * scale


def ready_to_refine(objectives: Sequence[float]) -> bool:
    """Whether a coarse level has made a good enough start for the next.

    The yardstick is the level's first objective: a coarse level can fit its data almost exactly,
    and the last digits of such a fit do not survive the move up.
    """
    return _recent_gain(objectives) <= _COARSE_TOL * abs(objectives[0])


def _recent_gain(objectives: Sequence[float]) -> float:
    window = max(_LEAST_WINDOW, len(objectives) // 4)
    return objectives[-1 - window] - objectives[-1] if len(objectives) > window else math.inf
