"""What the signal shows of a volume's axes: it lies in the brain, and not in its mirror image."""

import itertools

import numpy as np

from bigconn.io.volumes.axes import Turn, lateral_axis
from bigconn.io.volumes.place.matching import Grid
from bigconn.io.volumes.pooling import thinned


class SignalTest:
    """Compares volumes, as they were put on a grid, with every other turn that fits that grid."""

    def __init__(self, grid: Grid, brain: np.ndarray, sides: bool) -> None:
        """Without `sides`, turns that differ by a left-right flip alone count as one."""
        sizes = grid.voxel_um or (1, 1, 1)
        lateral = None if sides or grid.axes is None else lateral_axis(grid.axes)
        if lateral is not None:
            brain = brain | np.flip(brain, lateral)
        outside = ~brain
        turns = (
            Turn(order, flips)
            for order in itertools.permutations(range(3))
            for flips in itertools.product((False, True), repeat=3)
            if lateral is None or not flips[lateral]
        )
        self._outside = {
            turn: thinned(turn.inverse().apply(outside))
            for turn in turns
            if turn.sizes(grid.shape) == grid.shape and np.allclose(turn.sizes(sizes), sizes)
        }
        #: The other turns that no volume has yet spoken against.
        self.rivals = set(self._outside) - {Turn()}

    def objection(self, values: np.ndarray) -> str:
        """Words for the turn under which much less of the signal is outside the brain, if any."""
        values = thinned(values)
        places = np.nonzero(values > 0)
        weights = values[places].astype(float)
        if not len(weights):
            return ""
        shares = {
            turn: weights[outside[places]].sum() / weights.sum()
            for turn, outside in self._outside.items()
        }
        own, best = shares[Turn()], min(shares, key=shares.__getitem__)
        self.rivals -= {turn for turn in shares if _clearly_more(shares[turn], own)}
        if not _clearly_more(own, shares[best]):
            return ""
        return (
            f"{own:.0%} of its signal lies outside the brain, but only {shares[best]:.0%} would "
            f"with {best}"
        )


def _clearly_more(share: float, other: float) -> bool:
    return share > 2 * other + 0.03
