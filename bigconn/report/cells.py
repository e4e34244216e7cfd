"""The explorer's cells: small cubes of voxels, cut so that none holds two regions."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from bigconn.geometry.atlas import Structure
from bigconn.geometry.groups import VoxelGroups
from bigconn.plotting.box import Box
from bigconn.space.midline import areas_of
from bigconn.space.painted import painted
from bigconn.space.voxels import VoxelSpace

_MAX_CELLS = 145_000  # of both sides together
_MAX_GRID = 4_000_000  # points that the slices can show
MAX_REGIONS = 1_000


class ExplorerCells:
    """One side's voxels in cubes `binning` voxels wide. An area is a region in one hemisphere."""

    def __init__(self, space: VoxelSpace, box: Box, binning: int = 1) -> None:
        self.space, self.box, self.binning = space, box, binning
        self._places = box.cells(space)
        self.named = space.labels is not None and len(space.regions.structures) <= MAX_REGIONS
        self._find_areas()
        cubes = np.ravel_multi_index(tuple(self._places.T // binning), box.shape)
        keys = np.unique(cubes, return_inverse=True)[1] * self.by_area.count + self.by_area.index
        #: (m,) a voxel of each cell; (n,) the cell at each place; (m,) the cells' voxel counts.
        _, self._member, self._drawn, self.counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        self.by_cell, self.area = VoxelGroups.of(self._drawn), self.by_area.index[self._member]

    def _find_areas(self) -> None:
        """An area that has only its share of the midline holds no voxel."""
        space, count = self.space, len(self.space.stored)
        #: Each area's number among the space's `areas`, the voxels by area, and the shared ones.
        self.numbers, self.by_area = np.zeros(1, int), VoxelGroups(np.zeros(count, int), 1)
        self.midline = np.zeros(count, bool)
        if self.named:
            areas = areas_of(space.regions, space)
            self.numbers = np.flatnonzero(areas.totals())
            self.by_area = VoxelGroups(self.places_of(areas.index), len(self.numbers))
            if areas.midline is not None:
                self.midline = areas.midline

    def places_of(self, numbers: np.ndarray) -> np.ndarray:
        """For some of the space's `areas`, their places among these, or -1."""
        return np.where(np.isin(numbers, self.numbers), np.searchsorted(self.numbers, numbers), -1)

    def __len__(self) -> int:
        return self.by_cell.count

    def grid(self, values: np.ndarray | None = None) -> np.ndarray:
        """The cell at each point of the slices, or one of `values` (n,); -1 outside the voxels."""
        grid = np.full(self._shape, -1, np.int32)
        grid.flat[self._points] = self._drawn if values is None else values
        return grid

    def homes(self) -> np.ndarray:
        """(m,) a point of each cell, as a place in the flat grid."""
        return self._points[self._member]

    def regions(self) -> list[tuple[Structure, str | None]]:
        """Each area's region and hemisphere."""
        areas = self.space.areas
        return [(areas.structure(area), areas.hemisphere(area)) for area in self.numbers.tolist()]

    def areas(self) -> list[dict[str, Any]]:
        """Each area's names, its point nearest to its centre, and its like across the midline."""
        if not self.named:
            return []
        twins = self.places_of(self.space.areas.twins[self.numbers]).tolist()
        facts = zip(self.regions(), self._centres.tolist(), twins, self.by_area.sums(), strict=True)
        return [
            names_of(item)
            | {"id": item.id, "hemisphere": side or "", "home": home}
            | {"twin": twin, "empty": not members}
            for (item, side), home, twin, members in facts
        ]

    def geometry(self) -> dict[str, Any]:
        box = self.box
        return {
            "shape": self._shape,
            "start": (box.start + box.pitch * (self.stride - 1) / 2).tolist(),
            "pitch": (box.pitch * self.stride).tolist(),
            "axes": box.axes,
            "unit": box.unit,
            "oriented": box.oriented,
            "dimensions": box.dimensions,
        }

    @cached_property
    def stride(self) -> int:
        """Voxels from one point of a slice to the next."""
        stride = 1
        while math.prod(-(-size // stride) for size in self.box.shape) > _MAX_GRID:
            stride += 1
        return stride

    @cached_property
    def _centres(self) -> np.ndarray:
        """For each area, its point nearest to its centre, or -1 if it has none."""
        drawn, areas = VoxelGroups.of(self.area[self._drawn]).occupied()
        area, sizes = areas.index, areas.sums()
        centres = areas.sums(self._places) / sizes[:, None]
        offsets = np.linalg.norm((self._places - centres[area]) * self.box.pitch, axis=1)
        points = np.full(self.by_area.count, -1)
        points[drawn] = self._points[np.lexsort([offsets, area])[np.cumsum(sizes) - sizes]]
        return points

    @property
    def _shape(self) -> list[int]:
        return [-(-size // self.stride) for size in self.box.shape]

    @cached_property
    def _points(self) -> np.ndarray:
        return np.ravel_multi_index(tuple(self._places.T // self.stride), self._shape)


class RegionCells(ExplorerCells):
    """Targets that are regions, each of which is one cell and one area.

    A fit has no voxels of theirs. So they are drawn on the sources, and on their mirror image.
    """

    def __init__(self, space: VoxelSpace, source: VoxelSpace, box: Box) -> None:
        self.space, self.box, self.binning, self.named = space, box, 1, True
        self._find_areas()
        self.by_cell, self.area = self.by_area, np.arange(self.by_area.count)
        self._sizes = np.rint(space.areas.voxels()[self.numbers]).astype(int)
        self.counts = np.maximum(self._sizes, 1)  # so that a total is always its mean times this
        canvas, areas = painted(space, source)
        places, drawn = box.cells(canvas), self.places_of(areas)
        self._places, self._drawn = places[drawn >= 0], drawn[drawn >= 0]

    def homes(self) -> np.ndarray:
        return self._centres

    def areas(self) -> list[dict[str, Any]]:
        pairs = zip(super().areas(), self._sizes.tolist(), strict=True)
        return [area | {"sizeless": not size} for area, size in pairs]


def names_of(structure: Structure) -> dict[str, Any]:
    return {"acronym": structure.acronym, "name": structure.name}


def both_sides(source: VoxelSpace, target: VoxelSpace) -> tuple[ExplorerCells, ExplorerCells]:
    """The finest cells that a page has room for, in one box if the sides share a grid."""
    if target.whole_regions:
        box = Box(source, mirrored=True)
        sides = [ExplorerCells(source, box), RegionCells(target, source, box)]
    elif Box(target).shares_grid(source):
        box = Box(target, source)
        sides = [ExplorerCells(source, box), ExplorerCells(target, box)]
    else:
        sides = [ExplorerCells(source, Box(source)), ExplorerCells(target, Box(target))]
    while sum(map(len, sides)) > _MAX_CELLS:
        large = [
            side for side in sides if len(side) > _MAX_CELLS // 4 and not side.space.whole_regions
        ]
        finer = min(large, key=lambda side: (side.binning, -len(side)))
        sides[sides.index(finer)] = ExplorerCells(finer.space, finer.box, finer.binning + 1)
    return sides[0], sides[1]


def coarsened(
    sides: tuple[ExplorerCells, ExplorerCells], copies: tuple[int, int], most: int
) -> tuple[ExplorerCells, ExplorerCells]:
    """Larger cells, until so many copies of each side's have at most `most`, or are whole areas."""
    found = list(sides)
    while (
        sum(rows := [count * len(side) for count, side in zip(copies, found, strict=True)]) > most
    ):
        large = [i for i, side in enumerate(found) if len(side) > 2 * side.by_area.count]
        if not large:
            break
        finer = found[index := max(large, key=rows.__getitem__)]
        found[index] = ExplorerCells(finer.space, finer.box, finer.binning + 1 + finer.binning // 6)
    return found[0], found[1]
