"""The terms u vᵀ that make up U Vᵀ."""

from dataclasses import dataclass

import numpy as np

from bigconn.query.maps import VoxelMap
from bigconn.query.products import Weights


@dataclass(frozen=True)
class Component:
    """One term u vᵀ of W.

    Attributes
    ----------
    index : int
        Its column in U and V.
    weight, share : float
        The sum of its entries, and that as a share of the sum of W.
    source, target : VoxelMap
        v and u.
    """

    index: int
    weight: float
    share: float
    source: VoxelMap
    target: VoxelMap

    def __repr__(self) -> str:
        return f"Component({self.index}: {self.share:.1%} of W)"


def heaviest(
    weights: Weights, count: int
) -> list[tuple[int, float, float, np.ndarray, np.ndarray]]:
    """The index, sum, share, v and u of the terms with the largest sums, largest first."""
    U, V = weights.U, weights.V
    sums = np.multiply(*(f.group_sums(np.zeros(len(f.voxels), int), 1)[0] for f in (U, V)))
    ranked = np.argsort(-sums, kind="stable")[:count]
    picker = (np.arange(len(sums))[:, None] == ranked).astype(U.dtype)
    whole = sums.sum() + (weights.K.total() if weights.K else 0)
    terms = zip(ranked.tolist(), V.times(picker).T, U.times(picker).T, strict=True)
    return [(j, float(sums[j]), float(sums[j] / (whole or 1)), v, u) for j, v, u in terms]
