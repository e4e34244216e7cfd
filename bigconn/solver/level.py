"""One level of the low-rank problem, and the sums of a factor over its blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bigconn.solver import grams, step
from bigconn.solver.blocks.partition import Partition
from bigconn.solver.blocks.sides import LevelContext, Side
from bigconn.solver.blocks.threads import Threads
from bigconn.solver.blocks.workspace import Arrays, Generation
from bigconn.solver.divisions import Blocks, Division, LevelDivisions, Rows, cut
from bigconn.solver.kernels import loops_for
from bigconn.solver.loops import typical
from bigconn.solver.loss import Pull, SourceData, TargetData, pull_of
from bigconn.solver.method import Objective
from bigconn.solver.sketch import PROBES, probes


@dataclass(frozen=True)
class Sums:
    """A factor's sums over all blocks. Every process has them."""

    name: str  # of its packed Gram matrices in the workspace, which may be too large for memory
    matrix: Blocks  # Xᵀ V, or R U
    squares: np.ndarray  # (r,) squared column norms
    probed: np.ndarray  # (PROBES, r), or no rows at a coarse level
    loss: float = 0.0
    penalty: float = 0.0
    norm: float = 0.0  # of W
    #: R U still lacks this times Uᵀ U; see `TargetData.loss_and_slope`.
    shift: Blocks | None = None


@dataclass(frozen=True)
class Ahead:
    """Where a step starts: F + β (F − F_prev)."""

    now: Generation
    before: Generation
    beta: float
    room: step.Room = field(default_factory=step.Room)

    def pieces(self, side: Side, block: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        now = side.pieces(self.now, block, far=True)
        return now, side.pieces(self.before, block, far=True) if self.beta else now


@dataclass(frozen=True)
class Part:
    """One division's share of a block; `bigconn.solver.step` has the symbols."""

    division: Division
    rows: Rows
    powers: np.ndarray
    bounds: np.ndarray
    pull: Pull
    out: np.ndarray  # for its new values


@dataclass(frozen=True)
class FactorObjective:
    """The objective as one factor sees it."""

    C: list[np.ndarray]  # for each division
    ordinary: np.ndarray  # an ordinary row's 1, b₁ and b₂
    #: A block's parts in turn. Each sees the `out` of those before it, if that has been written,
    #: and the last argument collects them all.
    parts: Callable[[int, Ahead, np.ndarray], Iterator[Part]]


class Level:
    def __init__(
        self, objective: Objective, index: int, partition: Partition, context: LevelContext
    ) -> None:
        self.index, self.context, self.k = index, context, objective.k
        self.ranks, self.dtype = objective.ranks, objective.settings.dtype
        self.rank, self.weight, width = sum(self.ranks), objective.weight, max(self.ranks)
        self._lanes = context.lanes if width >= grams.LANES_RANK else Threads()
        #: For work within a block: the cores that wait for BLAS, where one thread takes the blocks.
        self.block_lanes = self._lanes if context.threads.count == 1 else Threads()
        self.loops = loops_for(self.dtype, products=context.lanes.count == context.threads.count)
        source, target = objective.source(index), objective.problem.levels[index].target

        def injections(start: int, stop: int) -> Arrays:
            X = objective.injections(index, start, stop)
            return SourceData.arrays(X, objective.division(index, start, stop), self.dtype)

        def projections(start: int, stop: int) -> Arrays:
            return TargetData.arrays(*objective.projections(index, start, stop), self.dtype)

        self.source = Side(context, partition.source, source, width, self.dtype, injections)
        self.target = Side(context, partition.target, target, self.rank, self.dtype, projections)
        #: (divisions, k) column sums of X, and (k,) their totals
        self.injected_in = self.doses(lambda _: 1.0)
        self.injected = self.injected_in.sum(axis=0)
        self.divisions = LevelDivisions.of(self.ranks, self.injected_in > 0, self.loops)
        #: The loss of W = 0
        self.energy = float(self.target.total(self._energy)[0][0])
        self._ordinary = [self._ordinary_row(side) for side in (self.source, self.target)]
        self._gram_sizes = [grams.packed_size(rank) for rank in self.ranks]
        shapes = [each.shape for each in self.divisions.each]
        self._sum_bytes = sum_entries(shapes) * np.dtype(self.dtype).itemsize

    def doses(self, weights: Callable[[int], np.ndarray | float]) -> np.ndarray:
        """(divisions, k) sums of X, with these weights on each block's rows."""

        def leaf(block: int) -> list[np.ndarray]:
            data, sums = self.source_data(block), np.zeros((len(self.ranks), self.k))
            X = weights(block) * data.X
            for index, rows in data.members.items():
                sums[index, data.columns] = X[rows].sum(axis=0, dtype=np.float64)
            return [sums.ravel()]

        return self.source.total(leaf)[0].reshape(-1, self.k)

    def source_data(self, block: int) -> SourceData:
        return self.source.data(block, lambda arrays: SourceData(**arrays))

    def target_data(self, block: int) -> TargetData:
        def build(arrays: Arrays) -> TargetData:
            return TargetData(arrays["Y"], arrays["gaps"], np.asarray(arrays["M"], self.dtype))

        return self.target.data(block, build)

    def measure_V(self, V: Generation) -> Sums:
        def leaf(block: int) -> list[np.ndarray]:
            F, data = self.source.pieces(V, block, far=False), self.source_data(block)
            used = self._used(data)
            LF = grams.roughness([piece[:, used] for piece in F], self.source.stencil(block))
            (flat, Z), signs = self.divisions.zeros(self.dtype), self._probes(self.source, block)
            packed = np.zeros(sum(self._gram_sizes), self.dtype)
            probed = np.zeros((len(signs), self.rank), self.dtype)
            for index, rows in data.members.items():
                division = self.divisions.each[index]
                own, (X, places) = F[0][rows, : division.rank], data.within(division)
                Z[index][places] = X.T @ own
                out = cut(packed, self._gram_sizes)[index]
                grams.share(self.loops, own, LF[rows, : division.rank], out)
                probed[:, division.columns] = signs[:, rows] @ own
            return [packed, probed.ravel(), flat]

        packed, probed, Z = self.source.total(leaf, self._sum_bytes)
        return self._sums(packed, probed, Z)

    def measure_U(self, U: Generation, V_sums: Sums, shift: Blocks | None = None) -> Sums:
        """With the objective, and R U where V's next step will start: at Xᵀ V plus `shift`."""

        def leaf(block: int) -> list[np.ndarray]:
            F, data = self.target.pieces(U, block, far=False), self.target_data(block)
            Z, signs = V_sums.matrix, self._probes(self.target, block)
            loss, slope, probed = data.loss_and_slope(F[0], self.divisions, Z, shift, signs)
            LF = grams.roughness(F, self.target.stencil(block))
            packed = np.empty(sum(self._gram_sizes), self.dtype)
            for each, out in zip(self.divisions.each, cut(packed, self._gram_sizes), strict=True):
                grams.share(self.loops, F[0][:, each.columns], LF[:, each.columns], out)
            return [packed, probed.ravel(), slope, np.array([loss])]

        packed, probed, slope, loss = self.target.total(leaf, self._sum_bytes)
        triples = zip(cut(packed, self._gram_sizes), self._grams(V_sums), self.ranks, strict=True)
        roughness, square = np.sum([grams.sizes(*each, self._lanes) for each in triples], axis=0)
        return replace(
            self._sums(packed, probed, slope),
            loss=float(loss[0]),
            penalty=self.weight * float(roughness),
            norm=float(np.sqrt(square)),
            shift=None if shift is None else self._within(shift),
        )

    def coefficients(self, other: Sums) -> list[np.ndarray]:
        """The penalty's part of each division's C."""
        pairs = zip(self._grams(other), self.ranks, strict=True)
        return [grams.coefficients(*pair, self.weight, self._lanes) for pair in pairs]

    def V_terms(self, U_sums: Sums) -> FactorObjective:
        """With M as all ones, X Xᵀ is at most the diagonal of its row sums, which is the reach."""
        injected, C = self.injected.astype(self.dtype), self.coefficients(U_sums)

        def parts(block: int, ahead: Ahead, F: np.ndarray) -> Iterator[Part]:
            data, stencil = self.source_data(block), self.source.stencil(block)
            used = self._used(data)
            room = ahead.room.extrapolated(*ahead.pieces(self.source, block), ahead.beta, used)
            powers = step.powers_of(room, stencil, self.weight)
            bounds = step.row_bounds(stencil, self.weight, data.X @ injected[data.columns])
            is_whole = any(isinstance(rows, slice) for rows in data.members.values())
            F[:, used.stop if is_whole else 0 :] = 0
            for index, rows in data.members.items():
                division = self.divisions.each[index]
                X, places = data.within(division)
                slope = U_sums.matrix[index][places]
                if U_sums.shift is not None:
                    slope += U_sums.shift[index][places] @ C[index][2]
                own = np.ascontiguousarray(powers[rows, :, : division.rank])
                out = F[rows, : division.rank]
                yield Part(division, rows, own, bounds[rows], pull_of(self.loops, X, -slope), out)
                if not is_whole:
                    F[rows, : division.rank] = out

        return FactorObjective(C, self._ordinary[0], parts)

    def U_terms(self, V_sums: Sums) -> FactorObjective:
        """With M as all ones, the loss's curvature is Zᵀ Z in every row."""
        Z, C = V_sums.matrix, self.coefficients(V_sums)
        for own, each in zip(Z, C, strict=True):
            each[0] += own.T @ own

        def parts(block: int, ahead: Ahead, F: np.ndarray) -> Iterator[Part]:
            stencil, (now, before) = self.target.stencil(block), ahead.pieces(self.target, block)
            bounds, pulls = step.row_bounds(stencil, self.weight, 0.0), None
            if len(C) > 1:
                self.loops.extrapolate(now[0], before[0], ahead.beta, F)
                now[0] = before[0] = F  # a division's columns hold E until its turn
            for division in self.divisions.in_turn:
                room = ahead.room.extrapolated(now, before, ahead.beta, division.columns)
                if division is self.divisions.in_turn[-1]:
                    now = before = []
                powers = step.powers_of(room, stencil, self.weight)
                if pulls is None:
                    E = F if len(C) > 1 else powers[:, 0]
                    pulls = self.target_data(block).pulls(E, self.divisions, Z)
                out = F[:, division.columns]
                yield Part(division, slice(None), powers, bounds, next(pulls), out)
                del room, powers

        return FactorObjective(C, self._ordinary[1], parts)

    def _used(self, data: SourceData) -> slice:
        """The columns of a packed V that need not be zero on a block."""
        return slice(max((self.ranks[index] for index in data.members), default=1))

    def _probes(self, side: Side, block: int) -> np.ndarray:
        """Only the finest level's stopping rule looks at a sketch, so the others have none."""
        if self.index:
            return np.empty((0, len(side.span(block))), self.dtype)
        return probes(side.span(block), side is self.target, self.dtype)

    def _within(self, matrix: Blocks) -> Blocks:
        """With zeros for the injections that cross a border."""
        result = [each.copy() for each in matrix]
        for division, each in zip(self.divisions.each, result, strict=True):
            each[division.crossing] = 0
        return result

    def _sums(self, packed: np.ndarray, probed: np.ndarray, matrix: np.ndarray) -> Sums:
        workspace, blocks = self.context.workspace, self.divisions.blocks(matrix)
        workspace.put(name := workspace.new("sums"), "grams", {"packed": packed})
        each = map(grams.squared_norms, cut(packed, self._gram_sizes), self.ranks)
        squares = np.concatenate(list(each))
        return Sums(name, blocks, squares, probed.reshape(-1, self.rank))

    def _grams(self, sums: Sums) -> list[np.ndarray]:
        return cut(self.context.workspace.get(sums.name, "grams")["packed"], self._gram_sizes)

    def _energy(self, block: int) -> list[np.ndarray]:
        return [np.array([self.target_data(block).energy()])]

    def _ordinary_row(self, side: Side) -> np.ndarray:
        """Any positive values give a safe step. Typical ones give the longest."""
        weights = side.grid.weights
        first = side.grid.scale * typical(
            abs(weights.read_chunk(weights.n_chunks // 2)).sum(axis=1)
        )
        second = max(self.weight * first**2, 1e-9 * self.injected.max() ** 2)
        return np.array([1, first, second or 1], self.dtype)


def sum_entries(shapes: Sequence[tuple[int, int]]) -> int:
    """Numbers in a factor's sums, given each division's `shape`."""
    return sum(grams.packed_size(rank) + rank * (k + PROBES) for k, rank in shapes)
