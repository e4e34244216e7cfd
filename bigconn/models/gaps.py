"""Rows with values that were not observed, in batches that one call of a solver can take."""

from collections.abc import Iterator

import numpy as np

_BATCH_ENTRIES = 2**22


def batches_by_gaps(gaps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows that have equally many gaps, with the gaps' columns."""
    counts = gaps.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        alike = np.flatnonzero(counts == count)
        size = max(1, _BATCH_ENTRIES // (count * gaps.shape[1]))
        for rows in (alike[start : start + size] for start in range(0, len(alike), size)):
            yield rows, np.nonzero(gaps[rows])[1].reshape(-1, count)
