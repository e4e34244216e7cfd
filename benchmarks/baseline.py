"""The stated baseline: projected Nesterov in plain in-memory NumPy, with one step size a factor.

It has bigconn's r × r algebra, float32 and restarts, so the comparison is not with a straw man. It
lacks the step per entry, the smooth start, the coarse levels and the threads over blocks.
"""

import time
from typing import Any

import numpy as np


def plain_nesterov(arrays: dict[str, Any], rank: int, lam: float, goal: float) -> tuple[float, int]:
    """The seconds and iterations that it takes to bring the objective down to `goal`."""
    began = time.perf_counter()
    X, Y, M, Lx, Ly = (arrays[n].astype(np.float32) for n in ("X", "Y", "observed", "Lx", "Ly"))
    weight = lam * X.shape[1] / len(X)
    top_x, top_y = (float(abs(L).sum(axis=1).max()) for L in (Lx, Ly))
    data_norm = _norm(X.T @ X)
    rng = np.random.default_rng(0)
    U, V = (rng.random((len(data), rank), np.float32) for data in (Y, X))
    prediction = M * (U @ (V.T @ X))
    scale = np.sqrt(np.vdot(prediction, Y) / np.vdot(prediction, prediction))
    U_prev, V_prev = U, V = U * scale, V * scale

    def grams(F: np.ndarray, L: Any) -> list[np.ndarray]:
        LF = L @ F
        return [F.T @ F, F.T @ LF, LF.T @ LF]

    def step(
        E: np.ndarray, L: Any, top: float, B: list[np.ndarray], gradient: np.ndarray, bound: float
    ) -> np.ndarray:
        LE = L @ E
        gradient += weight * ((L @ LE) @ B[0] + LE @ (2 * B[1]) + E @ B[2])
        lipschitz = bound + weight * _norm(top**2 * B[0] + 2 * top * B[1] + B[2])
        return np.maximum(E - gradient / lipschitz, 0)

    B, Z, last, momentum = grams(V, Lx), V.T @ X, np.inf, 0
    for iteration in range(1, 20_001):
        beta = momentum / (momentum + 3)
        E = U + beta * (U - U_prev)
        U_prev, U = U, step(E, Ly, top_y, B, (M * (E @ Z - Y)) @ Z.T, _norm(Z.T @ Z))
        A = grams(U, Ly)
        E = V + beta * (V - V_prev)
        pull = (M * (U @ (E.T @ X) - Y)).T @ U
        V_prev, V = V, step(E, Lx, top_x, A, X @ pull, data_norm * _norm(A[0]))
        B, Z = grams(V, Lx), V.T @ X
        penalty = sum(
            c * np.sum(a * b, dtype=float) for c, a, b in zip((1, 2, 1), A, B[::-1], strict=True)
        )
        objective = np.sum((M * (U @ Z - Y)) ** 2, dtype=float) + weight * penalty
        if objective <= goal:
            return time.perf_counter() - began, iteration
        momentum, last = (0 if objective > last else momentum + 1), objective
    raise RuntimeError(f"the baseline did not reach {goal}")


def _norm(matrix: np.ndarray) -> float:
    """The largest eigenvalue by power iteration, which costs next to nothing."""
    vector = np.ones(len(matrix))
    for _ in range(8):
        vector = matrix @ (vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))
