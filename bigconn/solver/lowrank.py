"""The low-rank problem P2: alternating projected Nesterov steps in V and in U.

Every process runs this on its own blocks. An iteration has two exchanges of halos, between
neighbours, and two sums, for which everyone waits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bigconn.solver import starts, step
from bigconn.solver.blocks.partition import Partition
from bigconn.solver.blocks.sides import LevelContext, Side
from bigconn.solver.blocks.workspace import Generation
from bigconn.solver.examine import examined
from bigconn.solver.level import Ahead, FactorObjective, Level, Sums
from bigconn.solver.loops import typical
from bigconn.solver.method import Findings, Mixture, Objective, Reading
from bigconn.solver.sketch import Sketch
from bigconn.solver.stopping import nesterov_beta
from bigconn.store.checkpoints import Checkpoint
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.packed import PACKED_V

_FLOOR = {"float32": 1e-12, "float64": 1e-30}  # of a typical column's root mean square


@dataclass(frozen=True)
class HeldFactor:
    now: Generation
    before: Generation
    sums: Sums


@dataclass(frozen=True)
class LowRankIterate:
    """A whole iteration's result. All but the factors and `momentum` can be measured again."""

    grids: Level
    U: HeldFactor
    V: HeldFactor
    momentum: int

    @property
    def level(self) -> int:
        return self.grids.index

    @property
    def objective(self) -> float:
        return self.U.sums.loss + self.U.sums.penalty

    @property
    def reading(self) -> Reading:
        sketch = Sketch.of_factors(self.U.sums.probed, self.V.sums.probed, self.U.sums.norm)
        return Reading(self.objective, self.grids.energy, sketch)


class LowRank:
    def __init__(
        self,
        objective: Objective,
        partitions: Sequence[Partition],
        contexts: Sequence[LevelContext],
        init: tuple[ChunkedArray, ChunkedArray] | None,
    ) -> None:
        """`partitions` and `contexts` have an entry for each level."""
        self._objective, self._init = objective, init
        self._partitions, self._contexts = partitions, contexts

    def start(self, level: int) -> LowRankIterate:
        """An earlier fit for a distant λ starts a coarse level, unless a fresh start is better."""
        grids, options = self.level(level), []
        if self._init:
            options.append(starts.inherited(self._objective, grids, *self._init))
        if level or not self._init:
            options.append(starts.fresh(self._objective, grids))
        iterates = (measured(grids, U, V, U, V, momentum=0) for U, V in options)
        return min(iterates, key=lambda iterate: iterate.objective)

    def load(self, checkpoint: Checkpoint) -> LowRankIterate:
        grids, arrays = self.level(checkpoint.state.level), checkpoint.arrays
        U, U_prev = (starts.loaded(grids.target, arrays[name]) for name in ("U", "U_prev"))
        names = _V_name(grids), f"{_V_name(grids)}_prev"
        V, V_prev = (starts.loaded(grids.source, arrays[name]) for name in names)
        return measured(grids, U, V, U_prev, V_prev, checkpoint.state.momentum)

    def save(self, iterate: LowRankIterate, folder: Folder) -> Mapping[str, ChunkedArray]:
        arrays, grids = {}, iterate.grids
        factors = ("U", grids.target, iterate.U), (_V_name(grids), grids.source, iterate.V)
        for name, side, factor in factors:
            for key, values in ((name, factor.now), (f"{name}_prev", factor.before)):
                arrays[key] = side.save(values, folder / key)
        return arrays

    def refine(self, iterate: LowRankIterate | None, level: int) -> LowRankIterate:
        grids, coarse = self.level(level), None
        if iterate:
            coarse = starts.Coarse(iterate.grids, iterate.U.now, iterate.V.now, iterate.V.sums)
        U, V = starts.refined(self._objective, self._partitions[level + 1], coarse, grids)
        return measured(grids, U, V, U, V, momentum=0)

    def advance(self, old: LowRankIterate) -> LowRankIterate:
        """Step V, then U; V goes first so that U's pass over Y yields the exact objective."""
        grids, beta = old.grids, nesterov_beta(old.momentum)
        V = _step(grids, grids.source, old.V, grids.V_terms(old.U.sums), beta)
        V_sums = grids.measure_V(V)
        U = _step(grids, grids.target, old.U, grids.U_terms(V_sums), beta)
        momentum = old.momentum + 1
        U_sums = _measure_U(grids, U, V_sums, old.V.sums, momentum)
        if U_sums.loss + U_sums.penalty > old.objective:
            momentum = 0
            U_sums = _measure_U(grids, U, V_sums, old.V.sums, momentum)
        return LowRankIterate(
            grids, HeldFactor(U, old.U.now, U_sums), HeldFactor(V, old.V.now, V_sums), momentum
        )

    def examine(self, iterate: LowRankIterate) -> Findings:
        return examined(iterate.grids, iterate.U.now, iterate.V.now, iterate.V.sums)

    def mixed(self, iterate: LowRankIterate, mixture: Mixture) -> LowRankIterate:
        grids, U, V = iterate.grids, iterate.U.now, iterate.V.now
        if mixture.over_targets:
            U = starts.scaled(grids, grids.target, U, mixture.own, mixture.added)
        else:
            V = starts.scaled(grids, grids.source, V, mixture.own, mixture.added)
        return measured(grids, U, V, U, V, momentum=0)

    def keep_only(self, iterate: LowRankIterate | None) -> None:
        names = set()
        if iterate:
            names = {iterate.grids.source.name, iterate.grids.target.name}
            for factor in (iterate.U, iterate.V):
                names |= {factor.now.name, factor.before.name, factor.sums.name}
        for index, context in enumerate(self._contexts):
            context.workspace.keep_only(names if iterate and index == iterate.level else ())

    def level(self, index: int) -> Level:
        return Level(self._objective, index, self._partitions[index], self._contexts[index])


def measured(
    grids: Level,
    U: Generation,
    V: Generation,
    U_prev: Generation,
    V_prev: Generation,
    momentum: int,
) -> LowRankIterate:
    V_sums = grids.measure_V(V)
    V_prev_sums = grids.measure_V(V_prev) if momentum else V_sums
    U_sums = _measure_U(grids, U, V_sums, V_prev_sums, momentum)
    return LowRankIterate(
        grids, HeldFactor(U, U_prev, U_sums), HeldFactor(V, V_prev, V_sums), momentum
    )


def _V_name(grids: Level) -> str:
    return PACKED_V if len(grids.ranks) > 1 else "V"


def _measure_U(grids: Level, U: Generation, V_sums: Sums, V_prev_sums: Sums, momentum: int) -> Sums:
    pairs, beta = zip(V_sums.matrix, V_prev_sums.matrix, strict=True), nesterov_beta(momentum)
    return grids.measure_U(U, V_sums, [beta * (Z - old) for Z, old in pairs] if beta else None)


def _step(
    grids: Level, side: Side, factor: HeldFactor, terms: FactorObjective, beta: float
) -> Generation:
    ahead, coarse = Ahead(factor.now, factor.before, beta), grids.index > 0
    curvatures = [step.Curvature.of(C, terms.ordinary, beta > 0, coarse) for C in terms.C]
    floor = _FLOOR[side.dtype] * float(np.sqrt(typical(factor.sums.squares) / len(side.grid)))
    loops, lanes = grids.loops, grids.block_lanes

    def update(block: int, F: np.ndarray) -> None:
        for part in terms.parts(block, ahead, F):
            curvature = curvatures[part.division.index]
            step.stepped(
                loops, part.powers, curvature, part.bounds, part.pull, floor, lanes, part.out
            )
            del part

    return side.filled(update)
