"""What an annotation shows of voxel indices that are said to be its own.

Right ones lie in the brain, have the labels that came with them, and, as they were mostly chosen
by region, end where regions end.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigconn.geometry.atlas import Atlas
from bigconn.io.volumes.axes import Turn

_SAMPLE = 20_000  # voxels
_LEAST_FACES = 100  # below which some reading fits the borders by chance
_STEPS = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])

Reading = tuple[Turn, int]  # how indices are turned, once the number they count from is taken off


class _Test(NamedTuple):
    shares: dict[Reading, float]  # what is amiss under each reading
    words: str
    lead: float  # by which another reading must do better
    most: float  # that may be amiss, though no reading does better


def misplacement(
    atlas: Atlas, annotation: np.ndarray, coords: np.ndarray, labels: np.ndarray | None = None
) -> str:
    """Why whole `coords` (n, 3) seem not to index the annotation, as words that follow their name.

    They end with the remedy, and are empty if nothing speaks against the indices.
    """
    coords = np.asarray(coords).astype(np.int64)
    if not (readings := list(_readings(atlas, coords, annotation.shape))):
        return ""
    chosen = np.random.default_rng(0).permutation(len(coords))[:_SAMPLE]
    sample = coords[chosen]
    inner, outer = _faces(sample, coords)

    def look(reading: Reading, indices: np.ndarray) -> np.ndarray:
        placed = _placed(reading, indices, annotation.shape)
        within = np.asarray(((placed >= 0) & (placed < annotation.shape)).all(axis=1))
        return annotation[tuple((placed * within[:, None]).T)] * within

    def off_borders(reading: Reading) -> float:
        same = look(reading, inner) == look(reading, outer)
        sides = [atlas.on_right(_placed(reading, at, annotation.shape)) for at in (inner, outer)]
        return float((same & (sides[0] == sides[1])).mean())

    own = (Turn(), 0)
    outside = {reading: float((look(reading, sample) == 0).mean()) for reading in readings}
    tests = [_Test(outside, "of them lie outside the atlas's brain", 0.03, 0.2)]
    if labels is not None and np.isin(labels, [item.id for item in atlas.structures]).mean() > 0.5:
        shares = {r: _unlike(atlas, labels[chosen], look(r, sample)) for r in readings}
        # Another version of an atlas moves many borders, but leaves most regions in their place.
        tests.append(_Test(shares, "of them have another label in the atlas", 0.1, 0.9))
    if len(inner) >= _LEAST_FACES:
        shares = {reading: off_borders(reading) for reading in readings}
        tests.append(_Test(shares, "of their outline lies off the regions' borders", 0.2, 1))
    best = min(readings, key=lambda r: sum(test.shares[r] for test in tests))
    if own not in readings and outside[best] > 0.01:
        return ""
    if own not in readings:
        return f"would lie in its brain if they were {_mended(best)}"
    for shares, words, lead, _ in tests:
        if shares[best] < 0.1 and shares[own] > 2 * shares[best] + lead:
            return (
                f"may be misread: {shares[own]:.0%} {words}, against {shares[best]:.0%} if they "
                f"are {_mended(best)}"
            )
    for shares, words, _, most in tests:
        if shares[own] > most:
            return (
                f"may not be indices of this atlas: {shares[own]:.0%} {words}. Check the atlas, "
                "its resolution, the order and direction of the axes, and that any labels are ids "
                "and not row numbers."
            )
    return ""


def _readings(atlas: Atlas, coords: np.ndarray, shape: tuple[int, ...]) -> Iterator[Reading]:
    """The usual slips under which all indices fit the grid. A left-right flip leaves no trace."""
    turns = [Turn(order) for order in itertools.permutations(range(3))]
    if (lateral := atlas.lateral_axis) is not None:
        flips = itertools.product((False, True), repeat=3)
        turns += [Turn(flips=flip) for flip in flips if any(flip) and not flip[lateral]]
    corners = np.stack([coords.min(axis=0), coords.max(axis=0)])
    for first, turn in itertools.product((0, 1), turns):
        placed = _placed((turn, first), corners, shape)
        if ((placed >= 0) & (placed < shape)).all():
            yield turn, first


def _placed(reading: Reading, coords: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    turn, first = reading
    return turn.moved(coords - first, np.subtract(shape, 1))


def _mended(reading: Reading) -> str:
    turn, first = reading
    causes = [("counted from 1, as in MATLAB", "subtract 1")] if first else []
    if turn.order != (0, 1, 2):
        cause = "in reverse order, as in ITK" if turn.order == (2, 1, 0) else "in another order"
        causes.append((cause, f"put their columns in the order {turn.order}"))
    for axis in np.flatnonzero(turn.flips):
        causes.append((f"counted from the far end of axis {axis}", f"reverse axis {axis}"))
    why, remedy = (" and ".join(parts) for parts in zip(*causes, strict=True))
    return f"{why}. If so, {remedy}."


def _faces(sample: np.ndarray, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The voxels of the sample that lie on the outline of `coords`, and their neighbours beyond."""
    low, sides = coords.min(axis=0) - 1, np.ptp(coords, axis=0) + 3
    inner, outer = np.repeat(sample, 6, axis=0), (sample[:, None] + _STEPS).reshape(-1, 3)
    keys = (np.ravel_multi_index(tuple((part - low).T), sides) for part in (outer, coords))
    beyond = ~np.isin(*keys)
    return inner[beyond], outer[beyond]


def _unlike(atlas: Atlas, given: np.ndarray, found: np.ndarray) -> float:
    """The share of pairs of labels in which neither is or holds the other."""
    paths = {item.id: item.path for item in atlas.structures}
    pairs = zip(given.tolist(), found.tolist(), strict=True)
    apart = (a not in paths.get(b, (b,)) and b not in paths.get(a, ()) for a, b in pairs)
    return sum(apart) / len(given)
