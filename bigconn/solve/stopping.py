"""The momentum schedule, and when a level is done."""

from collections.abc import Sequence

DEFAULT_TOL = 1e-3
_LEAST_WINDOW = 20


def nesterov_beta(momentum: int) -> float:
    return momentum / (momentum + 2)


def converged(objectives: Sequence[float], tol: float, coarse: bool = False) -> bool:
    """Whether the last quarter of a level's iterations gained less than `tol` of the objective.

    Under Nesterov's 1/t² law what is left to gain is 1.3 times that quarter's gain, so `tol` means
    about the same on a problem of any size or conditioning. A gain per iteration would not.
    """
    if coarse:  # only a start, so it ends by the same rule whatever is asked of the finest level
        tol = DEFAULT_TOL
    window = max(_LEAST_WINDOW, len(objectives) // 4)
    if len(objectives) <= window or not tol:
        return False
    # The second term ends a fit whose objective is heading for zero, which no ratio would.
    scale = abs(objectives[-1]) + 1e-6 * abs(objectives[0])
    return objectives[-1 - window] - objectives[-1] <= tol * scale
