"""First factors for a level: smooth bumps, a coarser level's, or an earlier fit's."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigconn.blocks.partition import Partition, Split
from bigconn.blocks.sides import Side
from bigconn.blocks.workspace import Generation
from bigconn.solve import kernels
from bigconn.solve.level import Level, Sums
from bigconn.solve.method import Objective
from bigconn.store.chunks import ChunkedArray
from bigconn.store.problem import StoredGrid

Factors = tuple[Generation, Generation]  # U, V

_SAMPLE = 20_000


@dataclass(frozen=True)
class Coarse:
    """What a process holds of the level below."""

    grids: Level
    U: Generation
    V: Generation
    V_sums: Sums


def fresh(objective: Objective, level: Level) -> Factors:
    """V as bumps; each column of U as the mean projection of the injections under its bump."""
    source, target = level.source, level.target
    bumps = _shapes(objective, level, level.rank)
    V = source.produce(lambda block: _bumps(source, bumps, block) * _root_mass(source, block))
    sums = level.measure_V(V)
    # A bump that no injection touches, or whose injections hide a voxel, gets the mean of all.
    Z = sums.matrix + 1e-3 * sums.matrix.mean(axis=0)

    def means(block: int) -> np.ndarray:
        data = level.target_data(block)
        seen, injected = (data.M * data.Y) @ Z.T, data.M @ (Z * level.injected.astype(Z.dtype)).T
        return np.divide(seen, injected, out=seen, where=injected > 0)

    U = _smoothed(target, target.produce(means))
    U_scale, V_scale = _scales(level, U, sums, with_penalty=False)
    result = scaled(target, U, U_scale), scaled(source, V, V_scale)
    target.drop(U)
    source.drop(V)
    return result


def refined(
    objective: Objective, partition: Partition, coarse: Coarse | None, fine: Level
) -> Factors:
    """The factors of the level below, with this `partition`: rescaled, copied up and smoothed."""
    # Under a heavy penalty the steps are too short to mend the overall size of W.
    found = {0: _scales(coarse.grids, coarse.U, coarse.V_sums, with_penalty=True)} if coarse else {}
    ((U_scale, V_scale),) = fine.context.comm.allgather_items(found, [0])
    below = objective.problem.levels[fine.index + 1]
    held = [(coarse.grids.target, coarse.U), (coarse.grids.source, coarse.V)] if coarse else None
    return (
        _copied_up(fine.target, below.target, partition.target, held[0] if held else None, U_scale),
        _copied_up(fine.source, below.source, partition.source, held[1] if held else None, V_scale),
    )


def loaded(side: Side, array: ChunkedArray) -> Generation:
    """A checkpoint's array, exactly."""
    return side.produce(partial(side.read, array))


def inherited(objective: Objective, level: Level, U: ChunkedArray, V: ChunkedArray) -> Factors:
    """An earlier fit's factors. New columns are bumps in V and zero in U, so W is unchanged."""
    known = U.shape[1]
    bumps = _shapes(objective, level, level.rank - known) if level.rank > known else None

    def taken(side: Side, array: ChunkedArray, block: int) -> np.ndarray:
        member = side.read(side.grid.member, block)
        rows = np.zeros((len(member), level.rank), side.dtype)
        rows[:, :known] = array.take(member)
        if bumps is not None and side is level.source:
            # A typical size, from a chunk that every block agrees on.
            size = float(array.read_chunk(0).sum(axis=1).mean()) or 1.0
            rows[:, known:] = size * _bumps(side, bumps, block)
        rows *= _root_mass(side, block)
        return rows

    def factor(side: Side, array: ChunkedArray) -> Generation:
        result = side.produce(partial(taken, side, array))
        return _smoothed(side, result) if level.index else result

    return factor(level.target, U), factor(level.source, V)


def scaled(
    side: Side, factor: Generation, scale: np.ndarray | float, added: np.ndarray | float = 0.0
) -> Generation:
    scale, added = np.asarray(scale, side.dtype), np.asarray(added, side.dtype)
    return side.produce(lambda block: side.rows(factor, block) * scale + added)


def _shapes(objective: Objective, level: Level, count: int) -> tuple[np.ndarray, float]:
    """The centres and the width of `count` bumps.

    Steps shorten with the roughness of the other factor's columns, even where W itself is smooth.
    So under a heavy penalty the bumps are about as wide as the shapes that it will leave in W.
    """
    doses = level.doses(partial(_root_mass, level.source))
    centres, width = _centres(objective, count)
    return centres, max(width, objective.length(doses) / 2)


def _centres(objective: Objective, count: int) -> tuple[np.ndarray, float]:
    """Evenly spread points among the source voxels, and a width at which their bumps overlap."""
    position = objective.problem.levels[0].source.position
    rng = np.random.default_rng(objective.settings.seed)
    n = position.shape[0]
    sample = position.take(np.sort(rng.choice(n, min(n, max(_SAMPLE, 2 * count)), replace=False)))
    axes = np.ascontiguousarray(sample.T)
    nearest, cell = np.full(len(sample), np.inf), np.zeros(len(sample), int)
    chosen = [int(rng.integers(len(sample)))]
    for index in range(count):  # farthest-point sampling
        distance = ((axes - axes[:, chosen[-1], None]) ** 2).sum(axis=0)
        cell[distance < nearest] = index
        np.minimum(nearest, distance, out=nearest)
        chosen.append(int(nearest.argmax()))
    # Those points crowd the surface; the middles of their cells do not.
    sizes = np.bincount(cell, minlength=count)
    means = np.stack([np.bincount(cell, axis, count) for axis in axes], axis=1)
    centres = np.where(
        sizes[:, None] > 0, means / np.maximum(sizes, 1)[:, None], sample[chosen[:-1]]
    )
    return centres, max(float(np.sqrt(nearest.max())), 1.0) / 2


def _bumps(side: Side, bumps: tuple[np.ndarray, float], block: int) -> np.ndarray:
    return kernels.bumps(side.read(side.grid.position, block), *bumps, side.dtype)


def _scales(
    level: Level, U: Generation, V_sums: Sums, with_penalty: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Column scales for U and V that give W its best size, and their columns equal norms."""
    Z = V_sums.matrix
    sums = level.measure_U(U, V_sums, Z)
    # With P the prediction, Σ (UᵀR ∘ Z) = PP − PY and the loss is PP − 2 PY + YY.
    excess = float(np.einsum("ij,ij->", sums.matrix, Z, dtype=float))
    overlap = excess - sums.loss + level.energy
    curvature = excess + overlap + (sums.penalty if with_penalty else 0)
    size = overlap / curvature if overlap > 0 and curvature > 0 else 1.0
    alive = (sums.squares > 0) & (V_sums.squares > 0)
    ratio = np.divide(V_sums.squares, sums.squares, out=np.ones(len(alive)), where=alive) ** 0.25
    return math.sqrt(size) * ratio, math.sqrt(size) / ratio


def _copied_up(
    side: Side,
    below: StoredGrid,
    split: Split,
    held: tuple[Side, Generation] | None,
    scale: np.ndarray,
) -> Generation:
    def finish(block: int, parent: np.ndarray, rows: np.ndarray) -> np.ndarray:
        rows *= _root_mass(side, block) / np.sqrt(below.mass.take(parent))[:, None]
        rows *= scale
        return rows

    give = partial(held[0].rows, held[1]) if held else None
    return _smoothed(side, side.copied_up(split, give, finish))


def _smoothed(side: Side, factor: Generation) -> Generation:
    def sweep(factor: Generation, weights: tuple[float, float], block: int) -> np.ndarray:
        F = np.concatenate(side.pieces(factor, block, far=True))
        return kernels.smoothed(F, side.stencil(block), weights)

    for weights in kernels.SWEEPS:
        result = side.produce(partial(sweep, factor, weights))
        side.drop(factor)
        factor = result
    return factor


def _root_mass(side: Side, block: int) -> np.ndarray:
    """A coarse factor is the fine one's mean times this; see `bigconn.space.grids`."""
    return np.sqrt(side.read(side.grid.mass, block)).astype(side.dtype)[:, None]
