"""Where the source or target voxels of a fit lie: on the grid, in regions and in hemispheres."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.laplacian import lattice_indices
from bigconn.geometry.voxels import twins
from bigconn.space.region_targets import RegionTargets
from bigconn.space.regions import (
    HEMISPHERES,
    Areas,
    Names,
    Parcellation,
    acronyms,
    members,
    named,
    names_in,
    summary_regions,
)
from bigconn.store.voxels import StoredVoxels

# Without an atlas, a volume starts at index 0 unless that would make it larger than this.
_PADDED_VOXELS = 2**27


@dataclass(frozen=True)
class Lattice:
    """A box that holds a voxel set: coords = origin + step × indices."""

    indices: np.ndarray  # (n, d)
    shape: tuple[int, ...]
    origin: np.ndarray  # (d,)
    step: np.ndarray  # (d,)


class VoxelSpace:
    """What the package knows of one side's voxels. Users see only `Voxels`."""

    def __init__(
        self,
        side: str,
        stored: StoredVoxels,
        atlas: Atlas,
        annotation: np.ndarray | None,
        source: "VoxelSpace | None" = None,
    ) -> None:
        self.side, self.stored, self.atlas, self.annotation = side, stored, atlas, annotation
        #: For the targets, the fit's other side. Its voxels tell where target regions lie.
        self.source, sources = source, source.stored if source else None
        #: Only where the "voxels" are whole regions, as targets may be.
        self.whole_regions = RegionTargets(stored, atlas, sources) if stored.are_regions else None
        self.noun = "region" if self.whole_regions else "voxel"

    @property
    def coords(self) -> np.ndarray | None:
        return self.stored.coords

    @cached_property
    def labels(self) -> np.ndarray | None:
        if self.stored.labels is None and self.annotation is not None and self.coords is not None:
            return self.annotation[tuple(self.coords.T)].astype(np.int64)
        return self.stored.labels

    @cached_property
    def right(self) -> np.ndarray | None:
        """(n,) True in the right hemisphere; None without a midline."""
        return self.stored.right if self.whole_regions else self.atlas.on_right(self.coords)

    @cached_property
    def regions(self) -> Parcellation:
        if self.whole_regions:
            return self.whole_regions.own()
        return summary_regions(self.atlas, self.needed_labels())

    @cached_property
    def areas(self) -> Areas:
        return self.regions.by_side(self.right)

    def hemisphere_of(self, chosen: np.ndarray | slice = slice(None)) -> str | None:
        """The hemisphere of some voxels, if it is known and they all lie in one."""
        if self.right is None or len(found := np.unique(self.right[chosen])) != 1:
            return None
        return HEMISPHERES[int(found[0])]

    def on_one_side(self) -> str:
        """For a message about a seed in the other hemisphere, if the voxels all lie in one."""
        side = self.hemisphere_of()
        words = f"All the {self.side}s lie on the {side}"
        if self.side == "source" and side == "right":
            words += ", to which an import mirrors the injections on the left"
        return f"{words}. In a symmetric brain, a seed's mirror image has the mirrored map."

    def select(
        self, regions: Names, hemisphere: str | None, flag: str = "--hemisphere"
    ) -> np.ndarray:
        """`Voxels.select`, whose messages name the hemisphere's `flag`."""
        names = self.listed(regions)
        inside = np.logical_or.reduce([self._select(name, hemisphere, flag) for name in names])
        if hemisphere is None and self.right is not None and not self.hemisphere_of(inside):
            raise InputError(
                f"The regions listed lie in different hemispheres. Give {flag} both, or list those "
                "of one."
            )
        return inside

    def listed(self, regions: Names) -> list[str | int]:
        if isinstance(regions, str) and "," in regions:
            with suppress(InputError):
                named(self.atlas, regions)
                return [regions]
        if not (names := names_in(self.atlas, regions)):
            raise InputError("The list of regions is empty. Name one or more.")
        return list({named(self.atlas, name): name for name in names}.values())

    def _select(self, region: str | int, hemisphere: str | None, flag: str) -> np.ndarray:
        if hemisphere not in (None, "left", "right", "both"):
            raise InputError(f"The hemisphere is {hemisphere!r}. Give left, right or both.")
        structure, inside = members(self.atlas, self.needed_labels(), region)
        if self.whole_regions:
            inside = self.whole_regions.within(structure, inside)
        if not inside.any():
            raise InputError(
                f"No {self.side} {self.noun} lies in {structure.acronym}. The {self.side} regions "
                f"are {acronyms(self.regions.structures)}."
            )
        if hemisphere == "both" or (hemisphere is None and self.right is None):
            return inside
        if self.right is None:
            raise InputError(
                f"The fit does not say where the {hemisphere} hemisphere is. Add --atlas, or leave "
                "the hemisphere out."
            )
        if hemisphere is None:
            if len(np.unique(self.right[inside])) > 1:
                raise InputError(
                    f"{structure.acronym} has {self.side} {self.noun}s in both hemispheres. "
                    f"Give {flag} left, right or both."
                )
            return inside
        inside &= self.right == (hemisphere == "right")
        if not inside.any():
            other = "left" if hemisphere == "right" else "right"
            fault = f"{structure.acronym} has no {self.side} {self.noun} on the {hemisphere}."
            if self.hemisphere_of():
                fault += f" {self.on_one_side()}"
            raise InputError(f"{fault} Give {flag} {other}.")
        return inside

    def selection(
        self, regions: Names, hemisphere: str | None, flag: str = "--hemisphere"
    ) -> tuple[np.ndarray, str]:
        """What `select` gives, and that in words. It warns of a region that is not all there."""
        inside, headings = self.select(regions, hemisphere, flag), []
        for name in self.listed(regions):
            structure = named(self.atlas, name)
            if self.whole_regions:
                own = self._select(name, hemisphere, flag)
                structure = self.whole_regions.heading(structure, own)
            headings.append(structure.acronym)
        sizes = self.whole_regions.sizes_in(inside.astype(int)) if self.whole_regions else 1
        count = round(np.sum(sizes * inside))
        sides = [] if self.right is None else np.unique(self.right[inside]).tolist()
        words = " and ".join(HEMISPHERES[side] for side in sides)
        return inside, f"{words} {' + '.join(headings)}, {count:,} voxels".strip()

    @cached_property
    def lattice(self) -> Lattice | None:
        """None without coordinates on a regular grid."""
        coords = self.coords
        if coords is None:
            return None
        zero, one = np.zeros(coords.shape[1]), np.ones(coords.shape[1])
        if self.atlas.shape and on_grid(coords, self.atlas.shape):
            return Lattice(coords, self.atlas.shape, zero, one)
        indices = lattice_indices(coords)
        if indices is None:
            return None
        low, high, last = coords.min(axis=0), coords.max(axis=0), indices.max(axis=0)
        step = np.where(last > 0, (high - low) / np.maximum(last, 1), 1)
        padded = tuple(int(size) + 1 for size in high)
        if (step == 1).all() and on_grid(coords, padded) and math.prod(padded) <= _PADDED_VOXELS:
            return Lattice(coords, padded, zero, one)
        return Lattice(indices, tuple((last + 1).tolist()), low.astype(float), step)

    def needed_labels(self) -> np.ndarray:
        if self.labels is None:
            raise InputError(
                f"The fit has no {self.side} labels, so no regions. Add --atlas, or import the "
                f"problem with {self.side}_labels."
            )
        return self.labels

    def need_voxels(self, purpose: str) -> None:
        if self.whole_regions:
            raise InputError(
                f"The targets of this fit are whole regions, and {purpose} needs target voxels. "
                "Name targets by region, and take their values as a table. A retrograde map is "
                "over the sources, which are voxels."
            )

    def needed_lattice(self, purpose: str) -> Lattice:
        self.need_voxels(purpose)
        if self.lattice is None:
            raise InputError(
                f"The fit has no {self.side} coordinates on a regular grid, which {purpose} needs. "
                f"Use indices and .csv, or import the problem with {self.side}_coords."
            )
        return self.lattice

    def values_in(self, volume: np.ndarray, name: str) -> np.ndarray:
        """(n,) those of a volume on the atlas's grid, at these voxels."""
        lattice = self.needed_lattice(name)
        shape = lattice.shape
        # Without an atlas the true extent is unknown, so any array that covers the voxels will do.
        if not self.atlas.shape and volume.ndim == len(shape):
            shape = tuple(np.maximum(shape, volume.shape).tolist())
        if volume.shape != shape:
            raise InputError(f"The shape of {name} is {volume.shape}. Give it shape {shape}.")
        return volume[tuple(lattice.indices.T)]


@dataclass(frozen=True, eq=False)
class SeedVoxels:
    """The seed of a map."""

    space: VoxelSpace
    indices: np.ndarray  # of its voxels

    def covers(self, other: VoxelSpace) -> np.ndarray:
        """(n,) True for those of the other side's voxels that lie at the place of one of these."""
        own, theirs = self.space.coords, other.coords
        if own is None or theirs is None or own.shape[1] != theirs.shape[1]:
            return np.zeros(len(other.stored), bool)
        return twins(own[self.indices], theirs) >= 0


class Voxels:
    """The source or the target voxels of a connectome. Every array is in the user's order.

    The targets of a fit to a table by region are whole regions, each in one hemisphere. They have
    `sizes`, and no `coords`.

    Parameters
    ----------
    space : object
        A `Connectome` makes this, and has the two as `source` and `target`.
    """

    def __init__(self, space: VoxelSpace) -> None:
        #: "source" or "target".
        self.side = space.side
        self._space, self._atlas = space, space.atlas

    def __len__(self) -> int:
        return len(self._space.stored)

    def __repr__(self) -> str:
        return f"Voxels({len(self)} {self.side} {self._space.noun}s)"

    @property
    def coords(self) -> np.ndarray | None:
        """(n, d) coordinates as imported: with an atlas, indices into its grid."""
        return self._space.coords

    @property
    def labels(self) -> np.ndarray | None:
        """(n,) structure ids."""
        return self._space.labels

    @property
    def sizes(self) -> np.ndarray | None:
        """(n,) for targets that are regions, their numbers of voxels. None for voxels."""
        return self._space.whole_regions.sizes if self._space.whole_regions else None

    @cached_property
    def regions(self) -> np.ndarray | None:
        """(n,) the acronym of each voxel's region."""
        if self.labels is None:
            return None
        if self._space.whole_regions:  # one without any value is in none of the `regions`
            known = {item.id: item.acronym for item in self._atlas.structures}
            return np.array([known[label] for label in self.labels.tolist()])
        regions = self._space.regions
        return np.array([item.acronym for item in regions.structures])[regions.index]

    @cached_property
    def hemispheres(self) -> np.ndarray | None:
        """(n,) "left" or "right"."""
        right = self._space.right
        return None if right is None else np.where(right, "right", "left")

    def select(self, region: Names, hemisphere: str | None = None) -> np.ndarray:
        """(n,) True in a region, its descendants included.

        Parameters
        ----------
        region : str, int or sequence of them
            An acronym or id, or several.
        hemisphere : {"left", "right", "both"}, optional
            It is needed if the region has voxels in both.
        """
        return self._space.selection(region, hemisphere)[0]

    def describe(self, index: int) -> str:
        """One voxel in words, such as "voxel (90, 12, 82) = (9000, 1200, 8200) µm, right VISp".

        Parameters
        ----------
        index : int
            The voxel's row in the imported arrays.
        """
        text = f"{self.side} index {index}"
        if self.coords is not None:
            text = f"voxel {point_text(self.coords[index])}"
            if self._atlas.voxel_um:
                text += f" = {point_text(self.coords[index] * self._atlas.voxel_um)} µm"
        words = [side] if (side := self._space.hemisphere_of(np.array([index]))) else []
        if self._space.whole_regions and self.regions is not None:
            words.append(self.regions[index])
        elif self.labels is not None:
            region = self._atlas.regions(self.labels[[index]])[0][0]
            words.append(region.acronym if self._atlas.structures else f"label {region.id}")
        return f"{text}, {' '.join(words)}" if words else text


def voxel_tables(voxels: Voxels) -> dict[str, np.ndarray]:
    """What identifies each voxel in a file of arrays, as far as it is known."""
    stored = voxels._space.stored
    right = None if stored.right is None else stored.right.astype(np.uint8)
    tables = {"coords": voxels.coords, "labels": voxels.labels, "sizes": voxels.sizes}
    pairs = (tables | {"right": right}).items()
    return {f"{voxels.side}_{name}": table for name, table in pairs if table is not None}


def space_of(voxels: Voxels) -> VoxelSpace:
    """The way in for the rest of the package."""
    return voxels._space


def reflected(atlas: Atlas, coords: np.ndarray) -> np.ndarray:
    """Voxel indices (n, d), mirrored in the midline."""
    axis = atlas.lateral_axis
    assert atlas.shape and axis is not None
    return np.where(np.arange(coords.shape[-1]) == axis, atlas.shape[axis] - 1 - coords, coords)


def on_grid(coords: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether `coords` are indices into an array of this shape."""
    if coords.dtype.kind != "i" or coords.shape[1] != len(shape):
        return False
    return coords.min() >= 0 and bool((coords < shape).all())


def point_text(point: np.ndarray) -> str:
    return f"({', '.join(f'{value:.8g}' for value in point)})"
