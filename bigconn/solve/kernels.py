"""The arithmetic on one block, apart from the step. Nothing here knows Dask or Zarr."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from bigconn.blocks.partition import tile_rows
from bigconn.solve.loops import Loops
from bigconn.solve.native.compiled import Compiled
from bigconn.space.blocks import Stencil

# Jacobi weights for a copied-up factor, two to a halo. The first three cancel its steps along
# three, two and one axes. The last makes the sum zero, which undoes their blur of smooth shapes.
SWEEPS = [(0.5, 0.75), (1.5, -2.75)]

# The data's part of half the gradient, negated, given a tile's rows and the factor on them.
Pull = Callable[[slice, np.ndarray], np.ndarray]


@cache
def loops_for(dtype: str) -> Loops:
    """The compiled loops, unless they were not built or $BIGCONN_LOOPS is `numpy`."""
    if os.environ.get("BIGCONN_LOOPS") != "numpy":
        with suppress(OSError):
            return Compiled(dtype)
    return Loops()


def lacks_compiled_loops() -> bool:
    """And not by the user's choice."""
    return "BIGCONN_LOOPS" not in os.environ and not isinstance(loops_for("float32"), Compiled)


@dataclass(frozen=True)
class SourceData:
    columns: np.ndarray  # the injections that touch this block
    X: np.ndarray  # (rows, len(columns))

    def pull(self, UR: np.ndarray) -> Pull:
        """On V, from Uᵀ R (r, k): −X Rᵀ U."""
        touching = -UR[:, self.columns].T
        return lambda rows, _: self.X[rows] @ touching


@dataclass(frozen=True)
class TargetData:
    Y: np.ndarray  # (rows, k)
    M: np.ndarray  # (rows, k) weights, at most 1

    @cached_property
    def _has_gaps(self) -> np.ndarray:
        return np.asarray((self.M < 1).any(axis=1))

    def residual(self, rows: slice, U: np.ndarray, Z: np.ndarray) -> tuple[np.ndarray, float]:
        """R = M ∘ (U Z − Y) on some of the rows, and their loss."""
        R = U @ Z
        return R, loops_for(R.dtype.name).residual(R, self.Y[rows], self.M[rows])

    def energy(self) -> float:
        """The loss of W = 0."""
        return loops_for(self.Y.dtype.name).residual(np.zeros_like(self.Y), self.Y, self.M)

    def pull(self, Z: np.ndarray) -> Pull:
        """On U: U Z Zᵀ − R Zᵀ. That is Y Zᵀ, with the prediction filling in what is masked."""

        def pull(rows: slice, U: np.ndarray) -> np.ndarray:
            Y, gaps = self.Y[rows], np.flatnonzero(self._has_gaps[rows])
            if len(gaps):
                filling = (U[gaps] @ Z - Y[gaps]) * (1 - self.M[rows][gaps])
                Y = Y.copy()
                Y[gaps] += filling
            return Y @ Z.T

        return pull


def tiles(rows: int, rank: int) -> Iterator[slice]:
    """Even runs of rows, each less than twice `tile_rows`."""
    count = max(1, rows // tile_rows(rank))
    return (slice(rows * i // count, rows * (i + 1) // count) for i in range(count))


def loss_and_slope(
    U: np.ndarray, data: TargetData, Z: np.ndarray, Z_ahead: np.ndarray
) -> tuple[float, np.ndarray]:
    """The loss at Z, and Uᵀ R (r, k) at the Z from which V's next step will start."""
    loss, UR = 0.0, np.zeros(Z.shape, U.dtype)
    for rows in tiles(*U.shape):
        R, part = data.residual(rows, U[rows], Z)
        loss += part
        UR += U[rows].T @ (R if Z_ahead is Z else data.residual(rows, U[rows], Z_ahead)[0])
    return loss, UR


def jacobi_sweep(
    F: np.ndarray, laplacian: sparse.csr_array, diagonal: np.ndarray, weight: float
) -> np.ndarray:
    result = np.empty((laplacian.shape[0], F.shape[1]), F.dtype)
    loops_for(F.dtype.name).stencil(laplacian, [F], result)
    result *= (-weight / np.where(diagonal > 0, diagonal, 1))[:, None]
    result += F[: len(result)]
    return result


def smoothed(F: np.ndarray, stencil: Stencil, weights: tuple[float, float]) -> np.ndarray:
    """Two damped Jacobi sweeps of F, which has both halos, on the own rows."""
    for laplacian, weight in zip((stencil.wide, stencil.narrow), weights, strict=True):
        F = jacobi_sweep(F, laplacian, stencil.diagonal[: laplacian.shape[0]], weight)
    return np.maximum(F, 0, out=F)


def bumps(position: np.ndarray, centres: np.ndarray, width: float, dtype: str) -> np.ndarray:
    """Gaussian bumps (rows, len(centres)), scaled to sum to one at each position."""
    result = np.empty((len(position), len(centres)), dtype)
    for rows in tiles(len(position), min(len(centres), 256)):
        score = position[rows] @ (centres.T / width**2)
        score -= (centres**2).sum(axis=1) / (2 * width**2)
        score -= score.max(axis=1, keepdims=True)
        score[score < -20] = -np.inf  # no subnormal tails
        np.exp(score, out=score)
        result[rows] = score / score.sum(axis=1, keepdims=True)
    return result
