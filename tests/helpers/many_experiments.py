"""The divided brain with enough noisy experiments to calibrate intervals on, and a known W."""

import numpy as np
from divided_brain import ATLAS, DIVISIONS, STRIATUM, divided_arrays

import bigconn

BASE = divided_arrays()
SOURCE, TARGET, LABELS = BASE["source_coords"], BASE["target_coords"], BASE["source_labels"]
K, FITTED = 160, list(range(60))
KERNEL = {"sigma": 2, "divisions": DIVISIONS}
DIRECT = {"method": "direct", "smoothing": 1.5, "divisions": DIVISIONS, "local": [1.5]}
FAR = SOURCE * [-1, 1, 1] + [14, 0, 0]
W = sum(np.exp(-((TARGET[:, None] - at) ** 2).sum(axis=2) / 8) for at in (SOURCE, FAR)) + 0.01


def experiments_of(k):
    """Sites in the cortex and the thalamus. Each has a noisy total, and noise in each region."""
    rng, regions = (
        np.random.default_rng(1),
        np.unique(BASE["target_labels"], return_inverse=True)[1],
    )
    centres = rng.choice(np.flatnonzero(~np.isin(LABELS, STRIATUM)), k)
    X = np.maximum(1 - ((SOURCE[:, None] - SOURCE[centres]) ** 2).sum(axis=2) / 2.5, 0)
    X *= (LABELS[:, None] == LABELS[centres]) * rng.lognormal(0, 0.3, k)
    noise = rng.lognormal(0, 0.3, (regions.max() + 1, k))[regions] * rng.lognormal(0, 0.3, k)
    return BASE | {"X": X, "Y": W @ X * noise, "injections": [f"e{j}" for j in range(k)]}, centres


ARRAYS, CENTRES = experiments_of(K)


def imported(path, **changes):
    return bigconn.import_arrays(path, **ARRAYS | {"atlas": ATLAS} | changes)
