"""Looking for what a fit could still gain, when its iterations gain no more.

Under a heavy penalty the steps are far too short for the smoothest shapes of W, so standing still
proves nothing. The test of that takes no step. It mixes W with its own mean over the targets, or
over each division's sources, which keeps the rank and the signs, and finds the best such mixture
exactly. It also tries the best constant W.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bigconn.solver import step
from bigconn.solver.blocks.sides import Side
from bigconn.solver.blocks.workspace import Generation
from bigconn.solver.level import Ahead, FactorObjective, Level, Sums
from bigconn.solver.method import Findings, Mixture
from bigconn.store.chunks import runs

_TILE_ENTRIES = 2**15


@dataclass(frozen=True)
class Products:
    """Inner products among W, its mean over the targets, that over the sources, and all ones."""

    loss: np.ndarray  # (5, 5): of their masked predictions, and then Y
    penalty: np.ndarray  # (4, 4); only the diagonal and the first row are used

    def findings(self, first_order: float, means: tuple[np.ndarray, np.ndarray]) -> Findings:
        """A mixture adds a multiple of one of the `means` to U or V, or to W itself."""
        quadratic, linear = self.loss[:4, :4] + np.triu(self.penalty), self.loss[:4, 4]
        size = np.sqrt(np.where(quadratic.diagonal() > 0, quadratic.diagonal(), 1))
        upper, linear = np.triu(quadratic / size / size[:, None]), linear / size
        Q, now = upper + np.triu(upper, 1).T, size * [1, 0, 0, 0]

        def gain(weights: np.ndarray) -> float:
            return float((now - weights) @ (Q @ (now + weights) - 2 * linear))

        options = []
        for mean in (1, 2):
            used = np.diag(np.isin(range(4), (0, mean)))
            both = used @ np.linalg.lstsq(used @ Q @ used, linear)[0]
            for weights in np.maximum([both, *(used * linear)[[0, mean]]], 0):
                own, added = (weights / size)[[0, mean]]
                options.append(Mixture(gain(weights), mean == 1, own, added * means[mean - 1]))
        best = max(options, key=lambda mixture: mixture.gain)
        constant = gain(np.maximum(linear * [0, 0, 0, 1], 0))
        return Findings(first_order, max(best.gain, constant, 0), best)


def entry_gains(F: np.ndarray, G: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> float:
    """`Findings.first_order` of some entries. G is half their gradient, of slope rows @ columns."""
    total = 0.0
    for tile in _tiles(*F.shape):
        slope = rows[tile] @ columns
        back = np.divide(G[tile], slope, out=np.zeros_like(slope), where=slope > 0)
        np.minimum(back, F[tile], out=back)
        total += float(np.vecdot(back, 2 * G[tile] - slope * back).sum(dtype=float))
    return total


def loss_products(Y: np.ndarray, M: np.ndarray, *predictions: np.ndarray) -> np.ndarray:
    """Some entries' share of `Products.loss`."""
    parts = [np.broadcast_to(each, Y.shape) for each in (*predictions, Y)]
    total = np.zeros((5, 5))
    for tile in _tiles(*Y.shape):
        stack = np.stack([part[tile] for part in parts], dtype=float).reshape(5, -1)
        total += stack * M[tile].ravel() @ stack.T
    return total


def examined(level: Level, U: Generation, V: Generation, V_sums: Sums) -> Findings:
    """Of a low-rank iterate at the finest level. It costs about an iteration."""
    Z, divisions = V_sums.matrix, level.divisions
    U_sums, doses = level.measure_U(U, V_sums), level.injected.astype(level.dtype)
    of_U = _Factor.of(level, level.target, U, level.U_terms(V_sums))
    of_V = _Factor.of(level, level.source, V, level.V_terms(U_sums))
    U_mean, V_mean = (each.mean(level).astype(level.dtype) for each in (of_U, of_V))
    Z_mean = [
        np.outer(each.of(own), V_mean[each.columns]).astype(level.dtype)
        for each, own in zip(divisions.each, level.injected_in, strict=True)
    ]
    over_targets = divisions.predicted(U_mean[None], Z)

    def leaf(block: int) -> list[np.ndarray]:
        F, data = level.target.rows(U, block), level.target_data(block)
        own, over_sources = (divisions.predicted(F, each) for each in (Z, Z_mean))
        predictions = own, over_targets, over_sources, doses[:, None]
        return [loss_products(data.Y, data.weights(), *predictions).ravel()]

    penalty = np.zeros((4, 4))
    penalty[0, 0] = U_sums.penalty
    for index, factor, other, mean in ((1, of_U, V_sums, U_mean), (2, of_V, U_sums, V_mean)):
        for each, C, ones in zip(
            divisions.each, level.coefficients(other), factor.ones, strict=True
        ):
            pushed = C @ mean[each.columns] * np.array([[1], [1], [level.weight]])
            penalty[0, index] += np.vdot(pushed, factor.sums[:, each.columns])
            penalty[index, index] += ones @ pushed @ mean[each.columns]
    penalty[3, 3] = level.weight * (of_U.ones[0] * [1, 2, 1]) @ of_V.ones.sum(axis=0)[::-1]
    products = Products(level.target.total(leaf)[0].reshape(5, 5), penalty)
    return products.findings(of_U.first_order + of_V.first_order, (U_mean, V_mean))


def _tiles(rows: int, columns: int) -> Iterator[slice]:
    """Far smaller than a product's tiles: these passes make many copies, which the plan ignores."""
    return runs(rows, max(1, _TILE_ENTRIES // columns))


@dataclass(frozen=True)
class _Factor:
    """L 1 is zero, unless the user gave a Laplacian with other row sums."""

    first_order: float
    sums: np.ndarray  # (3, r): 1ᵀ Lʲ F
    ones: np.ndarray  # (divisions, 3): 1ᵀ Lʲ 1, over the rows that have those columns

    def mean(self, level: Level) -> np.ndarray:
        return self.sums[0] / np.repeat(np.maximum(self.ones[:, 0], 1), level.ranks)

    @classmethod
    def of(cls, level: Level, side: Side, factor: Generation, terms: FactorObjective) -> "_Factor":
        diagonals = [C.diagonal(axis1=1, axis2=2).copy() for C in terms.C]

        def leaf(block: int) -> list[np.ndarray]:
            narrow, gain = side.stencil(block).narrow, 0.0
            rough = narrow @ np.ones(narrow.shape[1], level.dtype)
            sums, ones = np.zeros((3, level.rank)), np.zeros((len(level.ranks), 3))
            F = np.empty((len(rough), side.rank), side.dtype)
            for part in terms.parts(block, Ahead(factor, factor, 0.0), F):
                index, E, L1 = part.division.index, part.powers[:, 0], rough[part.rows]
                for rows, G in step.half_gradients(part.powers, terms.C[index], part.pull):
                    gain += entry_gains(E[rows], G, part.bounds[rows], diagonals[index])
                own = E.sum(axis=0, dtype=float), L1 @ E, L1 @ part.powers[:, 1]
                sums[:, part.division.columns], ones[index] = own, (len(L1), L1.sum(), L1 @ L1)
                del part, E
            return [np.array([gain]), sums.ravel(), ones.ravel()]

        gain, sums, ones = side.total(leaf)
        return cls(float(gain[0]), sums.reshape(3, -1), ones.reshape(-1, 3))
