"""The models to beat. Each is fit to the `train` injections and predicts all of them."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from bigconn.errors import InputError
from bigconn.evaluate.measures import Predictor, region_sums, stored_regions
from bigconn.jobs.calibrate import site_centres
from bigconn.solve.nonnegative import nonnegative_least_squares
from bigconn.store.problem import Problem, stored_problem


def check_supported(problem: Problem, model: str) -> None:
    if model == "regional" and (problem.source.labels is None or problem.target.labels is None):
        raise InputError(
            f"The regional model needs source and target labels, and {problem.path} has none. "
            "Import it with labels, or leave the model out of --models."
        )


def regional_predictor(problem: Problem, train: Sequence[int]) -> Predictor:
    """Masked nonnegative least squares with one weight for each pair of regions (Oh et al. 2014).

    Within a target region the loss depends on Y only through its observed sum and count.
    """
    level, columns = stored_problem(problem).levels[0], list(train)
    sources, targets = (stored_regions(problem, side) for side in (problem.source, problem.target))
    assert sources is not None and targets is not None
    X = np.zeros((sources.max() + 1, problem.k))
    for rows, chunk in level.X.chunks():
        X += region_sums(sources, rows, chunk)
    counts, sums = np.zeros((2, targets.max() + 1, len(columns)))
    for rows, Y in level.Y.chunks():
        M = level.M.read(rows.start, rows.stop)[:, columns]
        counts += region_sums(targets, rows, M)
        sums += region_sums(targets, rows, M * Y[:, columns])
    weights = [
        nonnegative_least_squares(root[:, None] * X[:, columns].T, total / np.maximum(root, 1))
        for root, total in zip(np.sqrt(counts), sums, strict=True)
    ]
    prediction = np.array(weights) @ X
    return lambda rows: prediction[targets[rows]]


class KernelModel:
    """Nadaraya-Watson regression with a Gaussian of `sigma` voxels, after Knox et al. (2018).

    A source voxel projects as a weighted mean of the injections around it, each per unit injected
    and with the signal in its site kept. Where imaging failed, the other injections stand in. So
    it is some U Vᵀ too, with a column for each injection.
    """

    def __init__(self, problem: Problem, train: Sequence[int], sigma: float) -> None:
        self._stored, self._columns, self._sigma = stored_problem(problem), list(train), sigma
        self._centres = site_centres(problem, self._columns)
        self._stand_ins = self.V(self._centres).T + 1e-30

    def V(self, places: np.ndarray) -> np.ndarray:
        """Its rows for the sources at these positions."""
        return _weights(places, self._centres, self._sigma)

    def U(self, rows: slice) -> np.ndarray:
        stored, columns = self._stored, self._columns
        Y = stored.levels[0].Y.read(rows.start, rows.stop)[:, columns]  # zero where invalid
        units = Y / stored.doses[columns]
        valid = stored.valid.read(rows.start, rows.stop)[:, columns] > 0
        gaps = ~valid.all(axis=1) & valid.any(axis=1)
        filled = (units[gaps] @ self._stand_ins) / (valid[gaps] @ self._stand_ins)
        units[gaps] = np.where(valid[gaps], units[gaps], filled)
        return units


def kernel_predictor(problem: Problem, train: Sequence[int], sigma: float) -> Predictor:
    model, level = KernelModel(problem, train, sigma), stored_problem(problem).levels[0]
    shares = np.zeros((len(train), problem.k))
    for rows, X in level.X.chunks():
        injected = X.any(axis=1)
        places = level.source.position.read(rows.start, rows.stop)[injected]
        shares += model.V(places).T @ X[injected]
    return lambda rows: model.U(rows) @ shares


def _weights(places: np.ndarray, centres: np.ndarray, sigma: float) -> np.ndarray:
    """Gaussian weights (places, centres) whose rows sum to one, however far the nearest centre."""
    squares = cdist(places, centres, "sqeuclidean")
    weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * sigma**2))
    return weights / weights.sum(axis=1, keepdims=True)
