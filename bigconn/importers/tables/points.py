"""An injection's listed point and volume: whether they are possible, and where the point lies."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from bigconn.errors import InputError
from bigconn.geometry.atlas import Structure
from bigconn.io.volumes.axes import ALLEN_RESOLUTIONS, CCF_AXES, Turn, lateral_axis
from bigconn.io.volumes.place.reference import Reference

_SLACK_UM = 150  # how far beyond the brain's outermost voxels registration may put a point
_MIDLINE_SHARE = 0.01  # of the width, which is about 100 µm in a mouse
_MOST_ACROSS = 0.25  # of a site that still has a side
_LARGEST_SHARE = 0.02  # of the brain; the Allen Institute's largest injection is 0.003

#: A structure, and whether that is on the left. None stands for both hemispheres.
Part = tuple[Structure, bool | None]


@dataclass(frozen=True)
class Injection:
    point: tuple[float, ...]  # µm from the front, the top and the left of the atlas's volume
    volume: float  # mm³
    structures: tuple[Structure, ...] = ()
    primary: Structure | None = None
    #: The amount in each part, in any one unit, and without that in the parts within it.
    measured: Mapping[Part, float] = field(default_factory=dict)
    left: bool | None = None  # where more is known of the side than the point says


class PointFrame:
    """From points in the CCF's convention to places on the grid."""

    def __init__(self, reference: Reference) -> None:
        grid, blocks = reference.grid, reference.grid.blocks
        assert grid.axes and grid.voxel_um and blocks
        self._tissue, self._axes = reference.values != 0, grid.axes
        self.voxel_um, self.lateral_axis = np.array(grid.voxel_um), lateral_axis(grid.axes)
        self.voxel_mm3 = float(self.voxel_um.prod()) / 1e9
        fine_um = self.voxel_um / blocks.factors
        # In the atlas's own grid, voxel i has its centre at i times the voxel size.
        self._last = fine_um * blocks.fine - fine_um
        self._first = fine_um * blocks.matrix()[:3, 3]  # the centre of the first pooled voxel
        self._width = float((fine_um * blocks.fine)[self.lateral_axis])
        self._brain_mm3 = self.voxel_mm3 * int(self._tissue.sum())

    def on_left(self, injection: Injection) -> bool:
        return injection.point[2] < self._width / 2 if injection.left is None else injection.left

    def on_midline(self, injection: Injection) -> bool:
        """By its measured hemispheres if it has them, or else by its point."""
        sides = [
            sum(amount for (_, left), amount in injection.measured.items() if left is side)
            for side in (True, False)
        ]
        if any(sides):
            return min(sides) > _MOST_ACROSS * sum(sides)
        return abs(injection.point[2] - self._width / 2) < _MIDLINE_SHARE * self._width

    def place(self, injection: Injection) -> np.ndarray:
        """Of its point, mirrored if it is on the left."""
        ap, dv, ml = injection.point
        return self._place((ap, dv, self._width - ml if self.on_left(injection) else ml))

    def mirrored(self, coords: np.ndarray) -> np.ndarray:
        found, axis = coords.copy(), self.lateral_axis
        found[:, axis] = self._tissue.shape[axis] - 1 - coords[:, axis]
        return found

    def voxels(self, points: np.ndarray, axes: str, mirrored: bool) -> np.ndarray:
        """The indices of points (..., 3) in µm along these axes. They may lie beyond the grid."""
        if mirrored:
            points = np.where(np.arange(3) == lateral_axis(axes), self._width - points, points)
        places = self._place(points, axes) / self.voxel_um
        return np.rint(places.clip(-1e6, 1e6)).astype(int)

    def _place(self, points: ArrayLike, axes: str = CCF_AXES) -> np.ndarray:
        """µm along the array's axes, from the centre of its first voxel."""
        return Turn.between(axes, self._axes).moved(np.asarray(points), self._last) - self._first

    def _in_brain(self, point: tuple[float, ...]) -> bool:
        centre = np.clip(self._place(point) / self.voxel_um, -1e6, 1e6)
        reach = _SLACK_UM / self.voxel_um + 0.5
        ends = zip(np.ceil(centre - reach), np.floor(centre + reach) + 1, strict=True)
        box = tuple(slice(max(int(start), 0), max(int(stop), 0)) for start, stop in ends)
        return bool(self._tissue[box].any())

    def check(self, injection: Injection, where: str) -> None:
        point = injection.point
        if not self._in_brain(point):
            scales = [("be in mm", 1000), *(("count voxels", n) for n in ALLEN_RESOLUTIONS)]
            guesses = [(words, tuple(n * value for value in point)) for words, n in scales]
            guesses += [("have ap and ml swapped", point[::-1])]
            likely = next((f" It may {a}." for a, b in guesses if self._in_brain(b)), "")
            raise InputError(
                f"{where} has the point ap_um {point[0]:g}, dv_um {point[1]:g}, ml_um {point[2]:g}"
                f", which is outside the brain.{likely} Give µm from the front, the top and the "
                "left of the atlas's volume, not from bregma."
            )
        if not 1e-9 <= injection.volume < math.inf:
            raise InputError(f"{where} has a volume_mm3 of {injection.volume:g}. Give mm³ above 0.")
        if injection.volume > _LARGEST_SHARE * self._brain_mm3:
            raise InputError(
                f"{where} has a volume_mm3 of {injection.volume:g}, and the whole brain has "
                f"{self._brain_mm3:.3g} mm³. Give the volume of the labelled site in mm³, not in "
                "nl, µm³ or voxels."
            )
