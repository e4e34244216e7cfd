"""A voxel set seen from above: anterior at the top, the right hemisphere on the right."""

import math
from functools import cached_property

import numpy as np
from scipy import ndimage

from bigconn.model.places import Voxels
from bigconn.model.products import Factor

_MAX_PIXELS = 40_000


class TopView:
    """An image whose pixels are columns of voxels. Only the m occupied pixels are numbered."""

    def __init__(self, voxels: Voxels) -> None:
        self.voxels = voxels
        self._placement = placement = voxels._needed_placement("a picture")
        atlas, dimensions = voxels._atlas, len(placement.shape)
        #: Whether the atlas names the axes. If not, three axes are taken in the CCF's order.
        self.oriented = dimensions == 3 and atlas.axes is not None
        letters = atlas.axes if self.oriented and atlas.axes else ("R", "PR", "PIR")[dimensions - 1]
        # Coordinates to steps down the image, across it and away from the viewer.
        self._turn = np.array(
            [
                [(letter == to) - (letter == fro) for to, fro in ("PA", "RL", "IS")]
                for letter in letters
            ]
        )
        turned = placement.indices @ self._turn
        self._corner = turned[:, :2].min(axis=0)
        extent = turned[:, :2].max(axis=0) - self._corner + 1
        #: Voxels along the side of a pixel.
        self.binning = 1
        while math.prod(np.ceil(extent / self.binning)) > _MAX_PIXELS:
            self.binning += 1
        self.shape: tuple[int, ...] = tuple((-(-extent // self.binning)).tolist())
        row, column = ((turned[:, :2] - self._corner) // self.binning).T
        #: (m,) each pixel's place in the flat image; (n,) each voxel's pixel; (m,) their counts.
        self.cells, self.pixel, self.counts = np.unique(
            row * self.shape[1] + column, return_inverse=True, return_counts=True
        )
        #: (m,) the topmost voxel of each pixel.
        self.top = np.lexsort([turned[:, 2], self.pixel])[np.cumsum(self.counts) - self.counts]
        sizes = (placement.step * np.array(atlas.voxel_um or 1.0)) @ np.abs(self._turn)
        #: A pixel's height over its width. A line of voxels is drawn as a band.
        self.aspect = float(sizes[0] / sizes[1] if dimensions > 1 else self.shape[1] / 6)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(m,) from (n,)."""
        return np.bincount(self.pixel, values)

    def means(self, values: np.ndarray) -> np.ndarray:
        return self.sums(values) / self.counts

    def flattened(self, factor: Factor) -> np.ndarray:
        """(m, r) a factor summed over depth."""
        return factor.group_sums(self.pixel, len(self.cells))

    def image(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """(height, width) from (m,)."""
        image = np.full(self.shape, fill)
        image.flat[self.cells] = values
        return image

    def positions(self, coords: np.ndarray | None) -> np.ndarray | None:
        """(p, 2) x and y in the image of coordinates (p, d); None if they are of another space."""
        if coords is None or coords.shape[1] != len(self._turn):
            return None
        indices = (coords - self._placement.origin) / self._placement.step
        return (((indices @ self._turn)[:, :2] - self._corner + 0.5) / self.binning)[:, ::-1]

    @cached_property
    def areas(self) -> tuple[list[tuple[str, str]], np.ndarray]:
        """The acronym and hemisphere of each area seen from above, and (m,) each pixel's area."""
        names = [self.voxels.regions, self.voxels.hemispheres]
        pairs = [np.full(len(self.top), "") if name is None else name[self.top] for name in names]
        unique, index = np.unique(np.stack(pairs, axis=1), axis=0, return_inverse=True)
        return [(region, side) for region, side in unique.tolist()], index.reshape(-1)

    @cached_property
    def outlines(self) -> np.ndarray:
        """(s, 2, 2) the two ends, as x and y, of every pixel edge on the border of an area."""
        image = np.pad(self.image(self.areas[1], -1), 1, constant_values=-1)
        upright = np.argwhere(image[1:-1, 1:] != image[1:-1, :-1])[:, None, ::-1]
        level = np.argwhere(image[1:, 1:-1] != image[:-1, 1:-1])[:, None, ::-1]
        ends = np.array([[0, 0], [0, 1]])
        return np.concatenate([upright + ends, level + ends[:, ::-1]])

    @cached_property
    def captions(self) -> list[tuple[str, float, float, float]]:
        """For each named area: its acronym, the x and y of its middle, and the room around that."""
        names, area = self.areas
        image, captions = self.image(area + 1, 0).astype(int), []
        for number, box in enumerate(ndimage.find_objects(image)):
            inside = np.pad(image[box] == number + 1, 1)
            room = ndimage.distance_transform_edt(inside, sampling=(self.aspect, 1))[1:-1, 1:-1]
            widest = np.argwhere(room == room.max())
            row, column = widest[len(widest) // 2] + [box[0].start + 0.5, box[1].start + 0.5]
            captions.append((names[number][0], float(column), float(row), float(room.max())))
        return [caption for caption in captions if caption[0]]

    @property
    def description(self) -> str:
        if self.oriented:
            return "Seen from above: anterior at the top, right on the right."
        if len(self._turn) == 3:
            return "No atlas names the axes: axis 0 runs down, axis 2 across, and axis 1 is depth."
        return "Axis 0 runs down and axis 1 across." if len(self._turn) == 2 else "One axis."
