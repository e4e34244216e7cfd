"""One factor's projected step on one block.

F is the factor in hand, and E its extrapolation. Half the gradient at E is

    E C₀ + L E C₁ + λ′ L² E C₂ − pull,

where C holds the other factor's Gram matrices. They are positive semidefinite, so diagonal bounds
in place of L and λ′ L² bound the Hessian from above and part the rows: row i is left with
C₀ + b₁ᵢ C₁ + b₂ᵢ C₂. The step lowers that bound one column at a time, so it depends on no block.

Columns go in panels. A panel's gradient is taken after the earlier panels have moved, which costs
no more than taking it before. Divisions go in turn in the same way.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigconn.geometry.blocks import Stencil
from bigconn.solver.blocks.threads import Threads
from bigconn.solver.kernels import loops_for, tiles
from bigconn.solver.loops import Loops, Panel, padded
from bigconn.solver.loss import Pull
from bigconn.store.chunks import runs

#: Over a panel at the finest level. Coarse levels settle which column goes where, and take more.
PASSES = 2
_COARSE_PASSES = 4
_PANEL_COLUMNS = 256
_MOST_PANELS = 16
# With momentum, b₁ and b₂ are cut to this share. Nesterov's method is stable down to 3/4, and a
# rise of the objective brings a step without momentum, which keeps the whole bounds.
_BOLDNESS = 0.8


def panel_columns(rank: int) -> int:
    """A sweep's work grows with a panel's width, and a narrow product is slow."""
    count = min(-(-rank // _PANEL_COLUMNS), _MOST_PANELS)
    return min(rank, padded(-(-rank // count)))


def row_bounds(stencil: Stencil, weight: float, reach: np.ndarray | float) -> np.ndarray:
    """(rows, 3): 1, b₁ and b₂. `reach` is the loss's share of b₂."""
    bounds = stencil.bounds.copy()
    bounds[:, 2] = weight * bounds[:, 2] + reach
    return bounds


@dataclass(frozen=True)
class Curvature:
    """What all blocks share for one division, in one half of an iteration."""

    C: np.ndarray  # (3, r, r)
    ordinary: np.ndarray  # (3,): the `row_bounds` of an ordinary row
    shares: np.ndarray  # (3,): how much of those the step keeps
    panels: list[Panel]  # of that row's bound

    @classmethod
    def of(cls, C: np.ndarray, ordinary: np.ndarray, bold: bool, coarse: bool) -> "Curvature":
        shares = np.array([1, _BOLDNESS, _BOLDNESS] if bold else [1, 1, 1], C.dtype)
        rank, panels, (_, first, second) = C.shape[1], [], shares * ordinary
        for columns in runs(rank, panel_columns(rank)):
            own = C[:, columns, columns]
            H = own[0] + first * own[1] + second * own[2]
            panels.append(Panel.of(columns, H, _COARSE_PASSES if coarse else PASSES))
        return cls(C, ordinary, shares, panels)

    def sweep_bounds(self, bounds: np.ndarray) -> np.ndarray:
        """Within a panel, a row takes a multiple of the ordinary bound that covers its own."""
        result = np.empty_like(bounds)
        for power in (1, 2):  # by columns, as NumPy is slow along rows of three
            np.multiply(bounds[:, power], self.shares[power], out=result[:, power])
        ratios = (bounds[:, power] / self.ordinary[power] for power in (1, 2))
        result[:, 0] = np.maximum(np.maximum(*ratios), 1)
        return result


class Room(threading.local):
    """Each thread's memory for E and its powers. Fresh pages would cost more than filling them."""

    _held: np.ndarray | None = None

    def extrapolated(
        self, now: Sequence[np.ndarray], before: Sequence[np.ndarray], beta: float, columns: slice
    ) -> np.ndarray:
        """(rows, 3, columns): E from the same pieces of F and F_prev, with room for `powers_of`."""
        rows, width, dtype = sum(map(len, now)), now[0][:, columns].shape[1], now[0].dtype
        if self._held is None or len(self._held) < 3 * rows * width:
            self._held = None
            self._held = np.empty(3 * rows * width, dtype)
        room, start = self._held[: 3 * rows * width].reshape(rows, 3, width), 0
        for piece, earlier in zip(now, before, strict=True):
            out = room[start : (start := start + len(piece)), 0]
            loops_for(dtype.name).extrapolate(piece[:, columns], earlier[:, columns], beta, out)
        return room


def powers_of(room: np.ndarray, stencil: Stencil, weight: float) -> np.ndarray:
    """(own rows, 3, r): E, L E and λ′ L² E, from an `extrapolated` E with both halos."""
    (own, inner), loops = stencil.narrow.shape, loops_for(room.dtype.name)
    loops.stencil(stencil.wide, [room[:, 0]], room[:inner, 1])
    loops.stencil(stencil.narrow, [room[:inner, 1]], room[:own, 2], weight)
    return room[:own]


def half_gradients(
    powers: np.ndarray, C: np.ndarray, pull: Pull
) -> Iterator[tuple[slice, np.ndarray]]:
    """For each tile of rows, half the gradient at E."""
    rank = powers.shape[2]
    for rows in tiles(len(powers), rank):
        gradient = powers[rows].reshape(-1, 3 * rank) @ C.reshape(-1, rank)
        gradient -= pull(rows)
        yield rows, gradient


def stepped(
    loops: Loops,
    powers: np.ndarray,
    curvature: Curvature,
    bounds: np.ndarray,
    pull: Pull,
    floor: float,
    lanes: Threads,
    F: np.ndarray,
) -> None:
    """Write the new rows to F, given their `row_bounds`. It uses up `powers`."""
    count, _, rank = powers.shape
    C = curvature.C.reshape(-1, rank)
    bounds = curvature.sweep_bounds(bounds)

    def sweep(panel: Panel, arrays: Sequence[np.ndarray], lane: int) -> None:
        height = -(-len(arrays[0]) // lanes.count)
        G, pulled, tile, limits, out = (a[lane * height : (lane + 1) * height] for a in arrays)
        loops.sweep(panel, G, pulled, tile, limits, floor, out)

    for rows in tiles(count, rank):
        tile, pulled = powers[rows], pull(rows)
        for panel in curvature.panels:
            own = panel.columns
            gradient = loops.product(tile.reshape(-1, 3 * rank), C[:, own])
            arrays = gradient, pulled[:, own], tile, bounds[rows], F[rows, own]
            lanes.map(partial(sweep, panel, arrays), range(lanes.count))
