"""The low-rank problem P2: alternating projected Nesterov steps with a step size per entry."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigconn.solve import starts, tasks
from bigconn.solve.passes import Level, Passes, Sums
from bigconn.solve.sides import Side
from bigconn.solve.stopping import nesterov_beta
from bigconn.store.checkpoints import Checkpoint
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.workspace import Generation

_FLOOR = {"float32": 1e-12, "float64": 1e-30}  # of a factor's root mean square


@dataclass(frozen=True)
class Iterate:
    """A whole iteration's result. All but the factors and `momentum` can be measured again."""

    grids: Level
    U: Generation
    V: Generation
    U_prev: Generation
    V_prev: Generation
    U_sums: Sums
    V_sums: Sums
    momentum: int

    @property
    def level(self) -> int:
        return self.grids.index

    @property
    def objective(self) -> float:
        return self.U_sums.loss + self.U_sums.penalty


class LowRank:
    """Makes iterates. An iterate stays whole until the call that makes the next has returned."""

    def __init__(self, passes: Passes, init: tuple[ChunkedArray, ChunkedArray] | None) -> None:
        self._passes, self._init = passes, init
        self._dtype = passes.settings.dtype

    def start(self, level: int) -> Iterate:
        grids = self._passes.level(level)
        if self._init is None:
            U, V = starts.fresh(self._passes, grids)
        else:
            U, V = starts.inherited(self._passes, grids, *self._init)
        return self._measured(grids, U, V, U, V, momentum=0)

    def load(self, checkpoint: Checkpoint) -> Iterate:
        grids = self._passes.level(checkpoint.state.level)
        U, V, U_prev, V_prev = (
            starts.loaded(self._passes, side, checkpoint.arrays[name])
            for name, side in _sides(grids).items()
        )
        return self._measured(grids, U, V, U_prev, V_prev, checkpoint.state.momentum)

    def save(self, iterate: Iterate, folder: Folder) -> Mapping[str, ChunkedArray]:
        sides = _sides(iterate.grids)
        return self._passes.save({n: (sides[n], getattr(iterate, n)) for n in sides}, folder)

    def refine(self, iterate: Iterate) -> Iterate:
        grids = self._passes.level(iterate.level - 1)
        factors = iterate.U, iterate.V
        U, V = starts.refined(self._passes, iterate.grids, grids, factors, iterate.V_sums)
        return self._measured(grids, U, V, U, V, momentum=0)

    def advance(self, old: Iterate) -> Iterate:
        """Step V, then U; V goes first so that U's pass over Y yields the exact objective."""
        grids, beta = old.grids, nesterov_beta(old.momentum)
        inputs = self._inputs(old.U_sums, curvature=old.U_sums.row_sums[3])
        inputs["injected"] = grids.injected.astype(self._dtype)
        V = self._step(grids.source, old.V, old.V_prev, old.V_sums, old.U_sums, inputs, beta)
        V_sums = self._measure_V(grids, V)

        Z = V_sums.matrix
        inputs = self._inputs(V_sums, curvature=Z @ Z.sum(axis=0))
        U = self._step(grids.target, old.U, old.U_prev, old.U_sums, V_sums, inputs, beta)
        momentum = old.momentum + 1
        U_sums = self._measure_U(grids, U, V_sums, old.V_sums, momentum)
        if U_sums.loss + U_sums.penalty > old.objective:
            momentum = 0
            U_sums = self._measure_U(grids, U, V_sums, old.V_sums, momentum)
        return self._kept(Iterate(grids, U, V, old.U, old.V, U_sums, V_sums, momentum))

    def _inputs(self, other: Sums, curvature: np.ndarray) -> dict[str, np.ndarray]:
        """D's column terms. The loss's term takes M as all ones, which bounds it from above."""
        bounds = np.vstack([other.row_sums[:3], curvature])
        # D is zero on a dead column, and off the injections when λ = 0. So is the gradient.
        bounds[0] += np.finfo(self._dtype).tiny
        return {
            "matrix": other.matrix.astype(self._dtype),
            "column_bounds": bounds.astype(self._dtype),
        }

    def _step(
        self,
        side: Side,
        current: Generation,
        previous: Generation,
        own: Sums,
        other: Sums,
        inputs: Mapping[str, np.ndarray],
        beta: float,
    ) -> Generation:
        result = self._passes.generation(side, inputs)
        floor = _FLOOR[self._dtype] * float(np.sqrt(own.squares.mean() / len(side.grid)))
        task = partial(tasks.step, side, current, previous, result, other.coefficients, beta, floor)
        self._passes.map(side, task, self._passes.groups(side))
        return result

    def _measure_V(self, grids: Level, V: Generation) -> Sums:
        return self._passes.measure(grids.source, V, {"k": np.array([self._passes.k])})

    def _measure_U(
        self, grids: Level, U: Generation, V_sums: Sums, V_prev_sums: Sums, momentum: int
    ) -> Sums:
        Z = V_sums.matrix
        ahead = Z + nesterov_beta(momentum) * (Z - V_prev_sums.matrix)
        inputs = {"Z": Z.astype(self._dtype), "Z_ahead": ahead.astype(self._dtype)}
        return self._passes.measure(grids.target, U, inputs, V_sums)

    def _measured(
        self,
        grids: Level,
        U: Generation,
        V: Generation,
        U_prev: Generation,
        V_prev: Generation,
        momentum: int,
    ) -> Iterate:
        V_sums = self._measure_V(grids, V)
        V_prev_sums = self._measure_V(grids, V_prev) if momentum else V_sums
        U_sums = self._measure_U(grids, U, V_sums, V_prev_sums, momentum)
        return self._kept(Iterate(grids, U, V, U_prev, V_prev, U_sums, V_sums, momentum))

    def _kept(self, new: Iterate) -> Iterate:
        parts = (new.grids.source, new.grids.target, new.U, new.V, new.U_prev, new.V_prev)
        sums = (new.U_sums.coefficients, new.V_sums.coefficients)
        self._passes.keep_only([*(part.name for part in parts), *(part.name for part in sums)])
        return new


def _sides(grids: Level) -> dict[str, Side]:
    return {"U": grids.target, "V": grids.source, "U_prev": grids.target, "V_prev": grids.source}
