"""Dividing labelled voxels into regions, so that every region's name means what it says."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Structure, region_names
from bigconn.geometry.groups import VoxelGroups, group_and_side, half
from bigconn.words import listed

HEMISPHERES = ("left", "right")
# Marks what is left of a structure once those of its parts that stand alone are taken out.
REST = "-unassigned"
# Marks a structure of which the targets, being regions, cover only a part.
PARTIAL = "-partial"
Names = str | int | Sequence[str | int]


@dataclass(frozen=True)
class Parcellation:
    """Regions that do not overlap, in ontology order. A listed one may hold no voxel."""

    structures: list[Structure]
    index: np.ndarray  # (n,) each voxel's place in `structures`, or -1 if it is in none
    sizes: np.ndarray | None = None  # (n,) where each "voxel" is a whole region, its voxels

    def absent(self) -> list[Structure]:
        counts = VoxelGroups(self.index, len(self.structures)).sums()
        return [self.structures[index] for index in np.flatnonzero(counts == 0)]

    def by_side(self, right: np.ndarray | None, midline: np.ndarray | None = None) -> "Areas":
        halves = VoxelGroups(self.index, len(self.structures)).by_side(right)
        return Areas(halves.index, halves.count, self, right is not None, midline)


@dataclass(frozen=True, eq=False)
class Areas(VoxelGroups):
    """An area is a region in one hemisphere, or all of it where the midline is unknown."""

    regions: Parcellation
    sided: bool
    #: (n,) True for the members that lie on the midline, and so count half on each side.
    midline: np.ndarray | None = None

    @property
    def pieces(self) -> VoxelGroups:
        """The areas without their members on the midline; and then those, if there are any."""
        if self.midline is None:
            return self
        is_cut = self.midline & (self.index >= 0)
        return VoxelGroups(self.index + self.count * is_cut, 2 * self.count)

    def shared(self, sums: np.ndarray) -> np.ndarray:
        """Each area's due, from sums whose last axis is that of the `pieces`."""
        if self.midline is None:
            return sums
        own, cut = np.split(sums, 2, axis=-1)
        return own + (cut + cut[..., self.twins]) / 2

    def totals(self, values: np.ndarray | None = None) -> np.ndarray:
        """As `sums` of (n,) values, with the midline shared."""
        return self.shared(self.pieces.sums(values))

    @property
    def twins(self) -> np.ndarray:
        """The number of each area's like in the other hemisphere."""
        region, right = group_and_side(np.arange(self.count))
        return np.asarray(half(region, ~right))

    def structure(self, area: int) -> Structure:
        return self.regions.structures[group_and_side(area)[0]]

    def hemisphere(self, area: int) -> str | None:
        return HEMISPHERES[int(group_and_side(area)[1])] if self.sided else None

    def voxels(self, chosen: np.ndarray | bool = True) -> np.ndarray:
        """For each area, the number of voxels in its `chosen` members."""
        sizes = np.ones(len(self.index)) if self.regions.sizes is None else self.regions.sizes
        return self.totals(sizes * chosen)

    def rows(self) -> np.ndarray:
        """The areas that a table lists: those with a member, and one of each absent region."""
        regions, present = np.arange(len(self.regions.structures)), self.totals() > 0
        present[half(regions, False)] |= ~present[half(regions, True)]
        return np.flatnonzero(present)


def side_of(hemisphere: str | None, injected: str | None) -> str | None:
    """Whether a hemisphere is "ipsi" or "contra" to the injected one, if both are known."""
    if hemisphere is None or injected is None:
        return None
    return "ipsi" if hemisphere == injected else "contra"


def summary_regions(atlas: Atlas, labels: np.ndarray) -> Parcellation:
    """The summary structures, and the labels that lie under none of them."""
    structures, index = atlas.regions(labels)
    divided = {key for item in structures for key in item.path[:-1]}
    return Parcellation([_rest(item) if item.id in divided else item for item in structures], index)


def regions_at_depth(atlas: Atlas, labels: np.ndarray, depth: int) -> Parcellation:
    """The structures `depth` steps below the root, and the labels that lie less deep."""
    if not isinstance(depth, int | np.integer) or depth < 0:
        raise InputError(f"--depth is {depth!r}. Give a whole number, from 0 for the root.")
    if not any(len(item.path) > 1 for item in atlas.structures):
        raise InputError(
            "--depth needs an ontology with a hierarchy, and the fit has none. Add --atlas, or "
            "import the problem with --ontology."
        )
    ids = {item.id for item in atlas.structures if len(item.path) == depth + 1}
    return marked_regions(atlas, labels, ids)


def marked_regions(atlas: Atlas, labels: np.ndarray, ids: set[int]) -> Parcellation:
    """As `summary_regions`, if these were the summary structures."""
    marked = (replace(item, summary=item.id in ids) for item in atlas.structures)
    found = summary_regions(replace(atlas, structures=tuple(marked)), labels)
    summary = {item.id for item in atlas.structures if item.summary}
    structures = [replace(item, summary=item.id in summary) for item in found.structures]
    return Parcellation(structures, found.index)


def listed_regions(atlas: Atlas, labels: np.ndarray, names: Names) -> Parcellation:
    """The regions named, each with all its descendants."""
    rank = {item.id: position for position, item in enumerate(atlas.structures)}
    given = {named(atlas, name): name for name in names_in(atlas, names)}
    structures = sorted(given, key=lambda item: (rank.get(item.id, 0), item.id, item.acronym))
    index = np.full(len(labels), -1)
    for position, structure in enumerate(structures):
        inside = members(atlas, labels, given[structure])[1]
        twin = position and structures[position - 1].id == structure.id  # a whole and its rest
        if (other := position - 1 if twin else index[inside].max(initial=-1)) >= 0:
            raise InputError(
                f"--regions lists {structures[other].acronym} and {structure.acronym}, which "
                "overlap. Drop one of them."
            )
        index[inside] = position
    return Parcellation(structures, index)


def members(atlas: Atlas, labels: np.ndarray, name: str | int) -> tuple[Structure, np.ndarray]:
    """A region, and True for each label in it. Any heading of a table can be its name."""
    structure = named(atlas, name)
    if structure == atlas.find(structure.id):
        return structure, atlas.within(labels, structure)
    inside = labels == structure.id
    if any(item.summary and structure.id in item.path[:-1] for item in atlas.structures):
        structures, index = atlas.regions(labels)
        inside |= np.array([item.id == structure.id for item in structures])[index]
    return structure, inside


def names_in(atlas: Atlas, names: Names) -> list[str | int]:
    """Names from a list, or from text with commas between them. A name may hold a comma too."""
    if not isinstance(names, str):
        return [int(names)] if isinstance(names, int | np.integer) else list(names)
    return list(region_names(atlas, names.split(",")))


def named(atlas: Atlas, name: str | int) -> Structure:
    """Like `Atlas.find`, which does not know the headings of a structure's rest or part."""
    text = str(name)
    if not text.endswith((REST, PARTIAL)) or any(s.acronym == text for s in atlas.structures):
        return atlas.find(name)
    whole = atlas.find(text.rpartition("-")[0])
    return _rest(whole) if text.endswith(REST) else whole


def acronyms(structures: Iterable[Structure], most: int = 12) -> str:
    """For a message. One that is given again is named once."""
    return listed([item.acronym for item in dict.fromkeys(structures)], most=most)


def _rest(whole: Structure) -> Structure:
    return replace(whole, acronym=whole.acronym + REST, name=f"{whole.name}, unassigned part")
