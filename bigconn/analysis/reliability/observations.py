"""A fit's experiments as places in its source, with their signal by any group of parcels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bigconn.geometry.atlas import Atlas
from bigconn.geometry.groups import VoxelGroups, half
from bigconn.geometry.lengths import default_in_voxels, voxel_microns
from bigconn.gp.kriging import DistanceKernel, Kriging, Places
from bigconn.models.anatomy import division_of
from bigconn.results.digest import Digest
from bigconn.results.fit import Fit
from bigconn.space.voxels import VoxelSpace
from bigconn.store.problem import NEURONS

_REACH_MICRONS = 1000.0
_BALL = (5 / 3) ** 0.5  # its radius, over the root mean square distance from its centre
_LEAST_SEEN = 0.5  # of a group's voxels, for it to have a value


@dataclass(frozen=True)
class SourcePlaces(Places):
    """All the source voxels, in the user's order."""

    def middle(self, voxels: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, int, float]:
        """An injection's centre, its voxel nearest to that in its main region, and its radius."""
        positions = self.positions[voxels]
        centre = np.average(positions, axis=0, weights=amounts)
        squares = np.square(positions - centre).sum(axis=1)
        main = np.ones(len(voxels), bool)
        for keys in (self.divisions[voxels], self.regions[voxels]):
            main &= keys == np.bincount(keys, amounts * main).argmax()
        home = voxels[np.where(main, squares, np.inf).argmin()]
        return centre, int(home), float(np.average(squares, weights=amounts) ** 0.5)


def source_places(fit: Fit, positions: np.ndarray, divisions: list[int]) -> SourcePlaces:
    labels, atlas, zero = fit.source.labels, fit.atlas, np.zeros(len(positions), int)
    division = division_of(atlas, labels, divisions) if labels is not None and divisions else zero
    regions = _sided_regions(atlas, labels, fit.source.coords, len(positions))
    return SourcePlaces(positions.astype(float), division, regions, zero)


def _sided_regions(
    atlas: Atlas, labels: np.ndarray | None, coords: np.ndarray | None, count: int
) -> np.ndarray:
    regions = np.zeros(count, int) if labels is None else atlas.regions(labels)[1]
    return regions if (right := atlas.on_right(coords)) is None else half(regions, right)


class Observations:
    def __init__(self, fit: Fit, digest: Digest, sources: SourcePlaces | None = None) -> None:
        self.digest, self.doses = digest, np.array(digest.doses)
        self.ids: list[str] = [fit.problem["injections"][column] for column in digest.columns]
        self.sources = sources or source_places(fit, digest.positions, digest.divisions)
        self.reach = default_in_voxels(_REACH_MICRONS, fit.atlas)
        self.neurons = np.array(digest.neurons or [False] * len(self.doses))
        #: True for each experiment of the kind that the fit was opened for.
        self.of_kind = self.neurons == (fit.kind == NEURONS)
        self._classes = sorted({name for name in digest.classes or () if name is not None})

    def of_one_kind(self, fit: Fit) -> "Observations":
        """Those of the kind that it was opened for."""
        if (kept := self.neurons == (fit.kind == NEURONS)).all():
            return self
        return Observations(fit, self.digest.on_columns(kept), self.sources)

    def kernel_name(self, by_class: bool) -> str:
        """Among `Digest.covariances`, for experiments of one kind."""
        name = "own" if by_class and self.digest.classes else "pooled"
        return f"{NEURONS} {name}" if self.neurons.any() else name

    def on_atlas(self, fit: Fit, source: VoxelSpace) -> "Observations":
        """With the regions and the voxel size of an atlas that was attached after the fit."""
        atlas, digest, sources = source.atlas, self.digest, self.sources
        if not fit.atlas.voxel_um and atlas.voxel_um:
            stretch = np.divide(atlas.voxel_um, voxel_microns(atlas) or 1)
            digest = replace(digest, centres=(np.array(digest.centres) * stretch).tolist())
            sources = replace(sources, positions=sources.positions * stretch)
        regions = _sided_regions(atlas, source.labels, source.coords, len(sources))
        result = Observations(fit, digest, replace(sources, regions=regions))
        result.reach = default_in_voxels(_REACH_MICRONS, atlas)
        return result

    def sites(self, by_class: bool) -> Places:
        digest = self.digest
        sites = replace(self.sources[np.array(digest.homes)], positions=np.array(digest.centres))
        if by_class and digest.classes:
            # An experiment of no class is like one of a class of its own.
            numbers = {name: number for number, name in enumerate(self._classes)}
            classes = [-1 - j if c is None else numbers[c] for j, c in enumerate(digest.classes)]
            return replace(sites, classes=np.array(classes))
        return sites

    def kriging(self, by_class: bool) -> Kriging:
        """Without `by_class`, the differences between classes count as noise."""
        return Kriging(self.sites(by_class), self.doses, self._kernel(by_class))

    def default_kriging(self, by_class: bool) -> Kriging:
        """With the default reach and noise. Those chosen from a few experiments are erratic."""
        chosen = self._kernel(by_class)
        kernel = DistanceKernel(
            self.reach, by_class=chosen.by_class, class_level=chosen.class_level
        )
        return Kriging(self.sites(by_class), self.doses, kernel)

    def places(self, voxels: np.ndarray, number: int) -> Places:
        """For new injections at these source voxels, of the class with this number."""
        return replace(self.sources[voxels], classes=np.full(len(voxels), number))

    def number_of(self, cell_class: str | None) -> int:
        """As in `sites` by class. No site has -1 - k, which so stands for what classes share."""
        if cell_class is None:
            return -1 - len(self.doses) if self.digest.classes else 0
        return self._classes.index(cell_class)

    def is_like_a_site(self, voxels: np.ndarray, amounts: np.ndarray) -> bool:
        """Whether one injection could fill this seed."""
        return self.sources.middle(voxels, amounts)[2] <= self._usual_radius

    def site_at(self, centre: int, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of some voxels that a site of the median size fills, and its share in each."""
        positions = self.sources.positions
        distances = np.linalg.norm(positions[voxels] - positions[centre], axis=1)
        own = voxels[distances <= _BALL * self._median_radius]
        return own, np.full(len(own), 1 / len(own))

    @cached_property
    def _median_radius(self) -> float:
        return float(np.median(self.digest.radii))

    @cached_property
    def _usual_radius(self) -> float:
        return float(np.quantile(self.digest.radii, 0.9)) * (1 + 1e-6)

    @cached_property
    def X(self) -> sparse.csc_array:
        """The sites. A digest that did not keep them has each wholly in one voxel."""
        if self.digest.sites is not None:
            return self.digest.sites
        entries = self.doses, (self.digest.homes, np.arange(len(self.doses)))
        return sparse.csc_array(entries, (len(self.sources), len(self.doses)))

    @cached_property
    def patterns(self) -> np.ndarray:
        """(patches, k) the signal per unit injected. NaN where a patch is mostly unobserved."""
        observed, seen, sizes = self._summed(np.array(self.digest.patches), (0, 2))
        return self._per_unit(observed, seen, sizes)

    def totals(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(groups, k) the signal per unit injected, without and with that in the site.

        Each parcel has a group's number, or -1. NaN stands where a group was mostly not imaged.
        """
        observed, hidden, imaged, sizes = self._summed(groups, (0, 1, 3))
        without, whole = (self._per_unit(x, imaged, sizes) for x in (observed, observed + hidden))
        return without, np.maximum(without, whole)

    def _kernel(self, by_class: bool) -> DistanceKernel:
        return DistanceKernel(**self.digest.covariances[self.kernel_name(by_class)])

    def _summed(self, groups: np.ndarray, layers: tuple[int, ...]) -> list[np.ndarray]:
        """Some of the digest's sums, and then the sizes."""
        tables = *(self.digest.sums[layer] for layer in layers), np.c_[self.digest.sizes]
        return list(map(VoxelGroups.of(groups).sums, tables))

    def _per_unit(self, signal: np.ndarray, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        enough = (counts >= _LEAST_SEEN * sizes) & (counts > 0)
        return np.maximum(signal, 0) * sizes / np.where(enough, counts, np.nan) / self.doses
