"""Small nonnegative least-squares problems."""

import numpy as np


def nonnegative_least_squares(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Safe for dependent columns, as when two regions share their only injection.

    On those SciPy's `nnls` can return a wrong answer without a word, even with a ridge. This one
    is too slight to change the fit, and makes undetermined weights unique.
    """
    from scipy.optimize import lsq_linear  # slow to import, and most fits do without

    norms, size = np.linalg.norm(A, axis=0), float(np.linalg.norm(y)) or 1.0
    norms[norms == 0] = 1
    stacked = np.vstack([A / norms, 1e-6 * np.eye(len(norms))])
    padded = np.concatenate([y / size, np.zeros(len(norms))])
    found = lsq_linear(stacked, padded, (0, np.inf), "bvls", tol=1e-14, max_iter=20 * len(norms))
    return np.maximum(found.x, 0) * size / norms
