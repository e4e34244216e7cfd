"""The tasks of an iteration. Each reads named inputs, and writes under a name that is new.

Sums over blocks follow one fixed binary tree, whatever the number of workers or of blocks in a
task, so a fit's factors do not depend on where it runs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bigconn.solve import kernels
from bigconn.solve.sides import Side
from bigconn.store.workspace import Generation, Workspace


@dataclass(frozen=True)
class Coefficients:
    """The matrices C (3, r, r) of `kernels`, stored in panels of rows."""

    name: str
    panels: tuple[tuple[int, int], ...]

    def load(self, workspace: Workspace, dtype: str) -> np.ndarray:
        if len(self.panels) == 1:
            return workspace.get(self.name, "0")["C"]
        rank = self.panels[-1][1]
        C = np.empty((3, rank, rank), dtype)
        for index, (start, stop) in enumerate(self.panels):
            C[:, start:stop] = workspace.get(self.name, str(index))["C"]
        return C


def tree_sum(items: range, leaf: Callable[[int], list[np.ndarray]]) -> list[np.ndarray]:
    """Sum the arrays of each item pairwise in float64. It may add into a leaf's arrays."""
    if len(items) == 1:
        return leaf(items[0])
    half = 1 << (len(items) - 1).bit_length() - 1
    totals = [part.astype(np.float64, copy=False) for part in tree_sum(items[:half], leaf)]
    for total, part in zip(totals, tree_sum(items[half:], leaf), strict=True):
        total += part
    return totals


def loss_gradient(side: Side, block: int, matrix: np.ndarray) -> kernels.LossGradient:
    """`matrix` (r, k) is Uᵀ R on the source side, and Z on the target side."""
    if side.is_source:
        source = side.source_data(block)
        pull = matrix[:, source.columns].T
        return lambda rows, _: source.X[rows] @ pull
    target = side.target_data(block)
    return lambda rows, E: target.residual(rows, E, matrix) @ matrix.T


def step(
    side: Side,
    current: Generation,
    previous: Generation,
    result: Generation,
    coefficients: Coefficients,
    beta: float,
    floor: float,
    blocks: range,
) -> None:
    """One projected Nesterov step of either factor."""
    C = coefficients.load(side.workspace, side.dtype)
    inputs = side.workspace.get(result.name, "inputs")

    def update(block: int) -> None:
        stencil = side.stencil(block)
        now = side.pieces(current, block, far=True)
        if beta:
            E = kernels.extrapolated(now, side.pieces(previous, block, far=True), beta)
        else:
            E = np.concatenate(now)
        del now
        reach = stencil.bounds[:, 0]
        if side.is_source:
            data = side.source_data(block)
            reach = data.X @ inputs["injected"][data.columns]
        gradients = kernels.half_gradients(
            E, stencil, C, loss_gradient(side, block, inputs["matrix"])
        )
        row_bounds = np.column_stack([stencil.bounds, reach])
        F = kernels.projected_step(E, gradients, row_bounds, inputs["column_bounds"], floor)
        del E
        side.workspace.put_block(result, block, F, stencil)

    for block in blocks:
        update(block)


def measure(
    side: Side, factor: Generation, scratch: str, panels: Sequence[tuple[int, int]], blocks: range
) -> list[float]:
    """Store some blocks' sum of Gram matrices, and of VᵀX or UᵀR. Returns each block's loss."""
    inputs = side.workspace.get(scratch, "inputs")
    losses = []

    def leaf(block: int) -> list[np.ndarray]:
        F = np.concatenate(side.pieces(factor, block, far=False))
        stencil = side.stencil(block)
        own = F[: len(stencil.bounds)]
        if side.is_source:
            data = side.source_data(block)
            matrix = np.zeros((F.shape[1], int(inputs["k"][0])), F.dtype)
            matrix[:, data.columns] = own.T @ data.X
        else:
            target = side.target_data(block)
            loss, matrix = kernels.loss_and_pull(own, target, inputs["Z"], inputs["Z_ahead"])
            losses.append(loss)
        return [kernels.grams(F, stencil), matrix]

    grams, matrix = tree_sum(blocks, leaf)
    for index, (start, stop) in enumerate(panels):
        panel = {"grams": grams[:, start:stop], "matrix": matrix[start:stop]}
        side.workspace.put(scratch, f"{blocks.start}.{index}", panel)
    return losses


@dataclass(frozen=True)
class PanelSums:
    """What the driver needs of a panel of p rows: nothing that grows as r²."""

    matrix: np.ndarray  # (p, k)
    row_sums: np.ndarray  # (4, p): of |C₀|, |C₁|, |C₂| and FᵀF
    squares: np.ndarray  # (p,) squared column norms
    penalty: float


def reduce(
    workspace: Workspace,
    scratch: str,
    groups: Sequence[int],
    result: Coefficients,
    other: Coefficients | None,
    weight: float,
    dtype: str,
    panel: int,
) -> PanelSums:
    """Finish `measure`'s sums on one panel, and store the other factor's coefficients."""

    def leaf(index: int) -> list[np.ndarray]:
        partial = workspace.get(scratch, f"{groups[index]}.{panel}")
        return [np.require(partial[name], requirements="W") for name in ("grams", "matrix")]

    A, matrix = (np.asarray(total, np.float64) for total in tree_sum(range(len(groups)), leaf))
    C = (A[::-1] * np.array([weight, 2 * weight, weight])[:, None, None]).astype(dtype)
    workspace.put(result.name, str(panel), {"C": C})
    penalty = 0.0
    if other is not None:
        penalty = float((A * workspace.get(other.name, str(panel))["C"]).sum())
    row_sums = np.vstack([np.abs(C).sum(axis=2), A[0].sum(axis=1)])
    return PanelSums(matrix, row_sums, A[0].diagonal(result.panels[panel][0]).copy(), penalty)
