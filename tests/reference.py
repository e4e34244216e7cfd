"""The model written densely and naively, from the formulas alone."""

import numpy as np


def laplacian(coords, labels=None):
    adjacent = np.abs(coords[:, None] - coords).sum(axis=2) == 1
    if labels is not None:
        adjacent &= labels[:, None] == labels
    return np.diag(adjacent.sum(axis=1)) - adjacent.astype(float)


class Dense:
    def __init__(self, X, Y, M, Lx, Ly, lam):
        self.X, self.Y, self.M, self.Lx, self.Ly = X.astype(float), Y.astype(float), M, Lx, Ly
        self.weight = lam * X.shape[1] / X.shape[0]

    @classmethod
    def of_arrays(cls, arrays, lam):
        source, target = arrays["source_coords"], arrays["target_coords"]
        same_place = (target[:, None] == source).all(axis=2)
        M = ~(same_place @ (arrays["X"] > 0))
        return cls(arrays["X"], arrays["Y"], M, laplacian(source), laplacian(target), lam)

    @classmethod
    def of_problem(cls, problem, lam):
        stored = problem.arrays()
        return cls(*(stored[name] for name in ("X", "Y", "observed", "Lx", "Ly")), lam)

    def objective(self, W):
        loss = ((self.M * (W @ self.X - self.Y)) ** 2).sum()
        return loss + self.weight * ((self.Ly @ W + W @ self.Lx) ** 2).sum()

    def gradient(self, W):
        S = self.Ly @ W + W @ self.Lx
        R = self.M * (W @ self.X - self.Y)
        return 2 * R @ self.X.T + 2 * self.weight * (self.Ly @ S + S @ self.Lx)


def connectome(fit):
    U, V = fit.factors()
    return U.astype(float) @ V.astype(float).T


def mse_rel(prediction, truth):
    return 2 * ((prediction - truth) ** 2).sum() / ((prediction**2).sum() + (truth**2).sum())
