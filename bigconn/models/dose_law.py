"""How the signal per unit injected depends on the size of an injection.

Small injections are often weakly labelled, and large ones saturate. So beside a power law there is
a curve that falls off on both sides of the typical dose, as far as the fitted injections show one.
"""

import numpy as np

#: The curve is level beyond doses whose logarithm is this far from the typical one's.
FARTHEST = 2.0
_USUAL_CURVATURE = 0.15  # the standard deviation of its prior, whose mean is 0
_LEAST_INJECTIONS = 10
_HUBER, _PASSES, _LEAST_DEVIATION = 1.345, 10, 0.05


def dose_law(relative: np.ndarray, exponent: float, curvature: float) -> np.ndarray:
    """The factor on W x, for these doses over the typical one."""
    return relative ** (exponent - 1) * np.exp(-curvature * _clipped_logs(relative) ** 2)


def estimated_curvature(relative: np.ndarray, signals: np.ndarray, kinds: np.ndarray) -> float:
    """From a robust parabola through the logarithms, with a level for each kind of injection."""
    relative, signals, kinds = (each[signals > 0] for each in (relative, signals, kinds))
    kinds, logs = np.unique(kinds, return_inverse=True)[1], _clipped_logs(relative)
    if (spare := len(kinds) - len(set(kinds))) < _LEAST_INJECTIONS:
        return 0.0
    columns, weights = np.c_[logs, -(logs**2), np.log(signals / relative)], np.ones(len(logs))
    for _ in range(_PASSES):
        levels = np.transpose([np.bincount(kinds, each * weights) for each in columns.T])
        centred = columns - (levels / np.bincount(kinds, weights)[:, None])[kinds]
        gram = (centred.T * weights) @ centred
        misses = np.abs(centred @ [*np.linalg.lstsq(gram[:2, :2], gram[:2, 2])[0], -1])
        deviation = max(1.48 * np.median(misses) * (len(logs) / spare) ** 0.5, _LEAST_DEVIATION)
        weights = 1 / np.maximum(misses / deviation / _HUBER, 1)
    prior = np.diag([0, (deviation / _USUAL_CURVATURE) ** 2])
    return round(max(0.0, float(np.linalg.lstsq(gram[:2, :2] + prior, gram[:2, 2])[0][1])), 4)


def _clipped_logs(relative: np.ndarray) -> np.ndarray:
    return np.log(relative).clip(-FARTHEST, FARTHEST)
