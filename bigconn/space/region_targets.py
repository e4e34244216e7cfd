"""Targets that are whole regions, such as the columns of a table.

They can be added up but never divided, and their sum may be only a part of the structure above.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.atlas import Atlas, Structure
from bigconn.geometry.groups import VoxelGroups
from bigconn.space.regions import PARTIAL, Parcellation, acronyms, marked_regions
from bigconn.store.voxels import StoredVoxels

log = get_logger(__name__)


class RegionTargets:
    """Each is one structure in one hemisphere, and one row of W."""

    def __init__(self, stored: StoredVoxels, atlas: Atlas, sources: StoredVoxels | None) -> None:
        assert stored.labels is not None and stored.sizes is not None
        self._atlas, self._known = atlas, {item.id: item for item in atlas.structures}
        self._labels = stored.labels
        self._filled = np.ones(len(stored), int) if stored.filled is None else stored.filled
        # Earlier stores have the voxels on each side of the grid's middle.
        twins = VoxelGroups.of(np.unique(self._labels, return_inverse=True)[1])
        #: (n,) voxels. A region that the atlas's grid misses has none, though it has values.
        self.sizes = np.ceil(twins.sums(stored.sizes) / twins.sums()).astype(int)[twins.index]
        #: (n,) False for one that is empty in every experiment.
        self.measured = self._filled > 0
        self._right, self._sources = stored.right, sources

    def own(self) -> Parcellation:
        """Each under its own name, but for those that make up a newer structure."""
        labels = self._labels.copy()
        for whole, parts, _ in self._successions:
            labels[parts] = whole.id
        return self.summed(marked_regions(self._atlas, labels, {*labels.tolist()}))

    def sizes_in(self, index: np.ndarray) -> np.ndarray:
        """`sizes`, for sums over groups. The parts of a newer structure have its size together."""
        sizes = self.sizes.astype(float)
        for _, parts, size in self._successions:
            if not np.ptp(index[parts]):
                sizes[parts] = size / len(parts)
        return sizes

    def summed(self, found: Parcellation, listed: bool = False) -> Parcellation:
        """The regions that were `found` by label, under names that claim no more than is known.

        A label here stands for all of a structure, never for its unassigned rest.
        """
        index, structures = np.where(self.measured, found.index, -1), []
        for position, item in enumerate(found.structures):
            item, inside = item if listed else self._known[item.id], index == position
            if item != self._known.get(item.id):
                index[inside] = -1
            structures.append(self._heading(item, index == position))
        regions = Parcellation(structures, index, self.sizes_in(index))
        reasons = [reason for item in regions.absent() if (reason := self._finer(item))]
        if reasons and (index < 0).all():
            raise InputError(reasons[0])
        for reason in reasons[:3]:
            log.warning("%s", reason)
        _warn_of_parts(structures)
        return regions

    def within(self, structure: Structure, inside: np.ndarray) -> np.ndarray:
        """Of those whose label is `inside` a structure, the ones that tell of it."""
        inside = inside & self.measured & (structure == self._known.get(structure.id))
        if not inside.any() and (reason := self._finer(structure)):
            raise InputError(reason)
        return inside

    def heading(self, structure: Structure, inside: np.ndarray) -> Structure:
        """What to call the sum of some that lie in a structure, with a warning if it is a part."""
        _warn_of_parts([heading := self._heading(structure, inside)])
        return heading

    def _heading(self, structure: Structure, inside: np.ndarray) -> Structure:
        levels = self._filled.copy()
        for _, parts, _ in self._successions:
            levels[parts] = np.maximum(levels[parts], 2)
        pairs = zip(self._labels[inside].tolist(), levels[inside].tolist(), strict=True)
        if all(structure.id in self._known[label].path[-filled:] for label, filled in pairs):
            return structure
        name = f"{structure.name}, measured part only"
        return replace(structure, acronym=structure.acronym + PARTIAL, name=name)

    @cached_property
    def _successions(self) -> list[tuple[Structure, np.ndarray, int]]:
        """The summary structures whose children are all targets that the atlas has retired.

        Each comes once for a side, with those targets and its number of source voxels.
        """
        retired = self.measured & (self.sizes == 0)
        paths = (self._known[label].path for label in self._labels[retired].tolist())
        parents = [self._known.get(key) for key in {path[-2] for path in paths if len(path) > 1}]
        found = []
        for whole in (item for item in parents if item and item.summary):
            children = {s.id for s in self._atlas.structures if s.path[-2:-1] == (whole.id,)}
            inside = self._atlas.within(self._labels, whole)
            labels = self._sources.labels if self._sources else None
            size = 0 if labels is None else int(self._atlas.within(labels, whole).sum())
            for right in (True, False):
                parts = np.flatnonzero(inside & (self._right == right))
                if retired[parts].all() and {*self._labels[parts].tolist()} == children:
                    found.append((whole, parts, size))
        return found

    def _finer(self, structure: Structure) -> str | None:
        holders = self._labels[self.measured & np.isin(self._labels, structure.path)]
        if not len(holders):
            return None
        whole = self._known[int(holders[0])].acronym
        return (
            f"{structure.acronym} is only a part of the target region {whole}, which the data do "
            f"not divide. Ask for {whole}."
        )


def _warn_of_parts(headings: list[Structure]) -> None:
    if parts := [item for item in headings if item.acronym.endswith(PARTIAL)]:
        log.warning(
            "The target regions cover only a part of some structures, whose figures are for that "
            "part alone: %s.",
            acronyms(parts),
        )
