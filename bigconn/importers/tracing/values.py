"""What the values of a volume of signal mean: measured, missing, or left by interpolation."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from bigconn.errors import InputError
from bigconn.io.volumes.volume import Volume

_OLD_MISSING_MARKS = (-1, -2, -3)
_DEEPEST_RINGING = 1 / 3  # of the peak. A cubic spline dips to 0.23 beside a single voxel.
_LEAST_GAPS = 4


@dataclass
class Scan:
    """One pass over a volume's planes, and what it has seen by its end."""

    volume: Volume
    marks: bool = True  # whether -1, -2 and -3 mark missing voxels, as NaN does
    floor: float = 0  # values up to this are ringing too
    marked: bool = False  # whether any voxel is missing
    depths: set[float] = field(default_factory=set)  # the extremes of each plane's negative values
    peak: float = 0
    total: float = 0
    clipped: float = 0  # the sum of what was below zero
    filled: list[np.ndarray] = field(default_factory=list)  # by axis, the planes with signal
    seen: list[np.ndarray] = field(default_factory=list)  # those that are not wholly missing

    @property
    def lowest(self) -> float:
        return min(self.depths, default=0.0)

    def planes(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each plane, with zero for what is negative or missing, and where nothing is missing."""
        volume = self.volume
        self.filled, self.seen = ([np.zeros(n, bool) for n in volume.shape] for _ in range(2))
        rows, columns = (axis for axis in range(3) if axis != volume.slow_axis)
        for index, plane in enumerate(volume.planes()):
            plane, measured = self._cleaned(plane)
            for profiles, present in ((self.filled, plane > 0), (self.seen, measured)):
                profiles[rows] |= present.any(axis=1)
                profiles[columns] |= present.any(axis=0)
                profiles[volume.slow_axis][index] = present.any()
            self.peak = max(self.peak, float(plane.max()))
            self.total += float(plane.sum(dtype=np.float64))
            yield plane, measured
        if -self.lowest > _DEEPEST_RINGING * self.peak:
            why = f"which beside its peak of {self.peak:g} is too far below zero for resampling"
        elif len(self.depths) == 1 and self.lowest < -9 and self.lowest.is_integer():
            why = "and no other negative value, so that seems to be a mark"
        else:
            return
        raise InputError(
            f"{volume.path} holds {self.lowest:g}, {why}. Values must be nonnegative, or NaN, -1, "
            "-2 or -3 for missing. Clip or mark the others."
        )

    def again(self, site: bool) -> "Scan | None":
        """The pass that a volume with ringing needs instead, if this one will not do.

        Ringing goes above zero too, by under half as much, and there would widen a site.
        """
        marks = self.lowest > min(_OLD_MISSING_MARKS)
        if self.lowest < 0 and (site or (self.marked and not marks)):
            return Scan(self.volume, marks, -self.lowest / 2 if site else 0)
        return None

    def striped_axis(self) -> int | None:
        """An axis along which blank planes cut all of the signal into like slices.

        Sparse signal has blank planes too, but not evenly, and not from end to end.
        """
        for axis, (filled, seen) in enumerate(zip(self.filled, self.seen, strict=True)):
            runs = np.diff(np.flatnonzero(np.diff(filled, prepend=False, append=False)))
            slices, gaps = runs[::2], runs[1::2]
            if len(gaps) < _LEAST_GAPS or not seen[filled.argmax() :][: runs.sum()].all():
                continue
            if np.ptp(gaps) <= 1 and slices.max() - slices[1:-1].min() <= 1:
                return axis
        return None

    def _cleaned(self, plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        measured = (plane >= 0) & (plane < np.inf)
        if measured.all() and not self.floor:
            return plane, measured
        if np.isinf(plane).any():
            raise InputError(
                f"{self.volume.path} holds {plane[np.isinf(plane)][0]}. Values must be finite, or "
                "NaN, -1, -2 or -3 for missing. Mend or mark the others."
            )
        missing = np.isnan(plane) | (self.marks & np.isin(plane, _OLD_MISSING_MARKS))
        negative = plane[~measured & ~missing]
        self.marked |= bool(missing.any())
        if len(negative):
            self.depths |= {float(negative.min()), float(negative.max())}
        self.clipped -= float(negative.sum(dtype=np.float64))
        return np.where(plane > self.floor, plane, 0), ~missing


def lost_dose(injection: np.ndarray, shares: np.ndarray, tissue: np.ndarray) -> float:
    """The share of an injection that lies in invalid voxels, if they are like the valid near them.

    `shares` has how much of each voxel is valid, and `injection` counts the rest as zero.
    """
    box = box_around(injection > 0, 2)
    dose, valid, tissue = injection[box].astype(float), shares[box].astype(float), tissue[box]
    near, known = (ndimage.correlate(part, np.ones((3, 3, 3))) for part in (dose, valid))
    density = np.where(valid > 0, dose, near) / np.maximum(np.where(valid > 0, valid, known), 1e-9)
    lost = (density * (1 - valid))[tissue].sum()
    return float(lost / (lost + dose.sum()))


def box_around(mask: np.ndarray, margin: int) -> tuple[slice, ...]:
    spans = ndimage.find_objects(mask.view(np.uint8))[0]
    return tuple(slice(max(span.start - margin, 0), span.stop + margin) for span in spans)
