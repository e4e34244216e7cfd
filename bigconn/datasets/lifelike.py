"""A known connectome with the features of a real brain's, for `synth --truth lifelike`.

The source is cut into a few hundred compact patches, and neighbouring patches form areas. A patch
reaches the tissue around it, its mirror image in the other hemisphere, and one place on each of
its area's pathways. A pathway is topographic: it lays the area out again somewhere else, turned
and resized. Each patch is one component of W, so the rank is the number of patches.

Every shape is a Gaussian, which is a product of one profile for each axis. So a sum of them on the
grid is one matrix product, and a projection needs neither U nor V in memory.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from bigconn.geometry.order import kd_order

_MOST_PATCHES = 512
_LEAST_PATCH_VOXELS = 8
_AREAS = 16
_PATHWAYS = 4
# Widths are standard deviations, in units of the distance between patches.
_SOURCE_WIDTH = 0.45
_LOCAL = ((0.3, 1.0), (0.8, 0.05))  # the width and height of a core and of its surround
_MIRROR = (0.4, 0.15)
_OWN = (0.35, 0.35, 0.5)  # of a class's own pathway: width, height and the scale of its map
_TAKEN = 0.4  # the share of the neurons that follow each pathway
_FAINTEST = 1e-8  # of a profile, so that no product of three is subnormal


def draw_truth(
    source: np.ndarray, target: np.ndarray, width: int, rng: np.random.Generator
) -> dict[str, Any]:
    """What defines a connectome between these coordinates, on a grid `width` from left to right."""
    # A power of two, so that runs of the k-d order are compact.
    count = min(_MOST_PATCHES, 2 ** int(np.log2(max(1, len(source) / _LEAST_PATCH_VOXELS))))
    runs = np.array_split(source[kd_order(source)], count)
    areas = [
        [
            {
                "centre": target[rng.integers(len(target))].tolist(),
                "map": (_turn(rng) * rng.uniform(0.6, 1.2)).tolist(),
                "width": rng.uniform(0.25, 0.45),
                "height": rng.lognormal(np.log(0.35), 0.5),
            }
            for _ in range(_PATHWAYS)
        ]
        for _ in range(min(_AREAS, count))
    ]
    return {
        "patches": [run.mean(axis=0).round(2).tolist() for run in runs],
        "spacing": (len(source) / count) ** (1 / 3),
        "midline": (width - 1) / 2,
        "areas": areas,
    }


class Lifelike:
    def __init__(
        self,
        truth: dict[str, Any],
        source: np.ndarray,
        target: np.ndarray,
        cells: dict[str, Any] | None = None,
    ) -> None:
        """`cells` is one class of `variation.draw_classes`."""
        patches, spacing = np.array(truth["patches"]), truth["spacing"]
        mirrored = patches * [1, 1, -1] + [0, 0, 2 * truth["midline"]]
        every, self._rank = np.arange(len(patches)), len(patches)
        shapes = [(every, patches, *each) for each in _LOCAL]
        shapes.append((every, mirrored, _MIRROR[0], _MIRROR[1] * (cells["mirror"] if cells else 1)))
        areas = zip(np.split(every, len(truth["areas"])), truth["areas"], strict=True)
        for area, (members, pathways) in enumerate(areas):
            offsets = patches[members] - patches[members].mean(axis=0)
            strengths = cells["strengths"][area] if cells else [1] * len(pathways)
            for way, strength in zip(pathways, strengths, strict=True):
                centres = way["centre"] + offsets @ way["map"]
                shapes.append((members, centres, way["width"], way["height"] * strength))
            if cells and area in cells["own_sources"]:
                shapes.append((members, cells["own_target"] + _OWN[2] * offsets, *_OWN[:2]))
        self._step = truth["gain"]  # of axon, in each point that `axon` draws
        self._U = _Gaussians.of(target, shapes, spacing, truth["gain"])
        self._V = _Gaussians.of(source, [(every, patches, _SOURCE_WIDTH, 1.0)], spacing, 1.0)

    def project(self, x: np.ndarray) -> np.ndarray:
        """W x."""
        return self._U.times(self._V.transposed_times(x, self._rank))

    def axon(self, soma: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The targets of one neuron, and its length in each. The mean of that is W's column.

        It has all the local shapes, and only some of the others.
        """
        x = self._V.row(soma, self._rank)
        is_local = np.arange(self._U.shape[-1] + 1) < len(_LOCAL)
        factors = np.where(is_local, 1, (rng.random(len(is_local)) < _TAKEN) / _TAKEN)
        rows, counts = self._U.scattered(
            x[self._U.column] * factors[self._U.shape] / self._step, rng
        )
        return rows, counts * self._step

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return self._U.dense(self._rank), self._V.dense(self._rank)


@dataclass(frozen=True)
class _Gaussians:
    """A factor whose every column is a sum of Gaussians."""

    coords: np.ndarray  # (voxels, 3)
    column: np.ndarray  # (Gaussians,)
    shape: np.ndarray  # (Gaussians,) the number of the shape that each is a part of
    centres: np.ndarray  # (Gaussians, 3)
    width: np.ndarray
    height: np.ndarray
    profiles: list[np.ndarray]  # for each axis, (its length, Gaussians)

    @classmethod
    def of(
        cls,
        coords: np.ndarray,
        shapes: list[tuple[np.ndarray, np.ndarray, float, float]],
        spacing: float,
        gain: float,
    ) -> "_Gaussians":
        """A shape has columns, a centre for each, and one width and one height for all."""
        columns, places, widths, heights = zip(*shapes, strict=True)
        counts, centres = list(map(len, columns)), np.concatenate(places)
        width, profiles = spacing * np.repeat(widths, counts), []
        for axis, length in enumerate(coords.max(axis=0) + 1):
            profile = np.exp(-(((np.arange(length)[:, None] - centres[:, axis]) / width) ** 2) / 2)
            profiles.append(np.where(profile < _FAINTEST, 0, profile).astype(np.float32))
        shape, height = (np.repeat(each, counts) for each in (range(len(shapes)), heights))
        return cls(coords, np.concatenate(columns), shape, centres, width, gain * height, profiles)

    def scattered(
        self, weights: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some voxels and the points in each, whose mean number is this sum of the Gaussians."""
        counts = rng.poisson(weights * self.height * (2 * np.pi) ** 1.5 * self.width**3)
        own = np.repeat(np.arange(len(counts)), counts)
        places = self.centres[own] + self.width[own, None] * rng.standard_normal((len(own), 3))
        rows = self._rows[
            tuple(np.rint(places).clip(-1, np.array(self._rows.shape) - 1).astype(int).T)
        ]
        return np.unique(rows[rows >= 0], return_counts=True)

    @cached_property
    def _rows(self) -> np.ndarray:
        """Over the grid, with -1 off the voxels. A last plane on each axis is for all beyond."""
        rows = np.full(self.coords.max(axis=0) + 2, -1)
        rows[tuple(self.coords.T)] = np.arange(len(self.coords))
        return rows

    def row(self, voxel: int, rank: int) -> np.ndarray:
        along = [each[index] for each, index in zip(self.profiles, self.coords[voxel], strict=True)]
        return np.bincount(self.column, self.height * np.prod(along, axis=0), rank)

    def times(self, weights: np.ndarray) -> np.ndarray:
        heights = self.height * weights[self.column]
        used = np.flatnonzero(heights > _FAINTEST * heights.max())
        first, second, third = (profile[:, used] for profile in self.profiles)
        third = third * heights[used].astype(np.float32)
        volume = np.stack([(second * plane) @ third.T for plane in first])
        return volume[tuple(self.coords.T)]

    def transposed_times(self, x: np.ndarray, rank: int) -> np.ndarray:
        """For an x with few nonzero entries."""
        rows = np.flatnonzero(x)
        along = [
            each[index] for each, index in zip(self.profiles, self.coords[rows].T, strict=True)
        ]
        return np.bincount(self.column, self.height * (x[rows] @ np.prod(along, axis=0)), rank)

    def dense(self, rank: int) -> np.ndarray:
        result = np.empty((rank, len(self.coords)), np.float32)
        for column, unit in enumerate(np.eye(rank)):
            result[column] = self.times(unit)
        return result.T


def _turn(rng: np.random.Generator) -> np.ndarray:
    return Rotation.from_quat(rng.standard_normal(4)).as_matrix()
