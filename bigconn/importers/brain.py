"""The brain that all experiments share, and the voxels of it that the user asks for."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Structure, own_acronym, region_names, sizes_text
from bigconn.geometry.voxels import VoxelSet, voxel_set
from bigconn.importers.request import Notes, Options
from bigconn.io.files.limits import check_voxels
from bigconn.io.volumes.axes import in_words
from bigconn.io.volumes.numbering import misnumbering
from bigconn.io.volumes.place.evidence import DIVISIONS
from bigconn.io.volumes.place.reference import Reference
from bigconn.words import listed


@dataclass(frozen=True)
class Brain:
    atlas: Atlas
    labels: np.ndarray | None  # the volume of structure ids
    tissue: np.ndarray  # True at the voxels that may be sources or targets
    default: np.ndarray  # True at those taken when no region is named
    mirror: bool  # whether sources are on the right only, and left injections are flipped

    @classmethod
    def annotated(cls, atlas: Atlas, annotation: np.ndarray, mirror: bool = True) -> "Brain":
        """A brain whose default is the Allen atlas's major divisions, if it has them."""
        tissue = annotation != 0
        divisions = {(key, acronym) for acronym, (key, _, _) in DIVISIONS.items()}
        # Another species' ids are the same by chance, under other acronyms.
        others = {key for key, _ in {(s.id, own_acronym(s)) for s in atlas.structures} - divisions}
        tops = {key for key, _ in divisions} - others
        grey = [item.id for item in atlas.structures if not tops.isdisjoint(item.path)]
        return cls(atlas, annotation, tissue, np.isin(annotation, grey) if grey else tissue, mirror)

    @cached_property
    def structures(self) -> dict[int, Structure]:
        return {item.id: item for item in self.atlas.structures}

    @cached_property
    def counts(self) -> Counter[int]:
        """The voxels of each structure that has any, in both hemispheres and with descendants."""
        assert self.labels is not None
        labels, sizes = np.unique(self.labels[self.tissue], return_counts=True)
        counts = Counter[int]()
        for label, size in zip(labels.tolist(), sizes.tolist(), strict=True):
            if label in self.structures:
                counts.update(dict.fromkeys(self.structures[label].path, size))
        return counts

    def right(self) -> np.ndarray:
        """A mask of the right hemisphere, which broadcasts against a volume."""
        axis = self.atlas.lateral_axis
        assert axis is not None
        planes = np.arange(self.tissue.shape[axis])
        right = self.atlas.on_right(np.stack([planes] * 3, axis=1))
        return np.reshape(np.asarray(right), [-1 if other == axis else 1 for other in range(3)])

    def holder(self, structure: Structure) -> Structure | None:
        """Itself, or its nearest ancestor with voxels. None if only the root has: it is outside."""
        if structure.id in self.counts:
            return structure
        above = (key for key in reversed(structure.path[1:]) if key in self.counts)
        return next(filter(None, map(self.structures.get, above)), None)

    def lies_outside(
        self, structures: Sequence[Structure], primary: Structure | None, name: str, notes: Notes
    ) -> bool:
        """Whether an injection does, as in the retina. It is then noted as left out."""
        structures = [primary] if primary else structures
        if outside := bool(structures) and not any(map(self.holder, structures)):
            acronyms = listed([item.acronym for item in structures])
            notes.leave_out(name, "injected outside the atlas", acronyms)
        return outside

    def region(self, names: Sequence[str], option: str, notes: Notes) -> np.ndarray:
        """A mask of the named regions, in both hemispheres."""
        if not names:
            return self.default
        if self.labels is None:
            raise InputError(f"{option} needs a label volume. Add --labels or --atlas.")
        region = np.zeros(self.labels.shape, bool)
        for name in region_names(self.atlas, names):
            structure = self.atlas.find(name)
            inside = self.atlas.within(self.labels, structure) & self.tissue
            lost = _lost_descendants(self.atlas, self.labels, structure, inside)
            if not inside.any():
                why = f", perhaps because {lost}" if lost else ". Leave it out."
                raise InputError(f"{option} has {name!r}, which holds no voxel here{why}")
            if lost:
                notes.warn(f"{name} ({inside.sum():,} voxels) may lack its subdivisions, as {lost}")
            region |= inside
        return region

    def masks(self, options: Options, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
        """The source and the target voxels that `options` ask for."""
        source = self.region(options.source_regions, "--source-regions", notes)
        target = self.region(options.target_regions, "--target-regions", notes)
        if self.mirror:
            source = source & self.right()
        if options.target_hemisphere in ("ipsi", "contra"):
            if not self.mirror:
                raise InputError(
                    f"--target-hemisphere {options.target_hemisphere} needs all injections on one "
                    "side. Leave out --no-mirror."
                )
            target = target & (self.right() == (options.target_hemisphere == "ipsi"))
        for side, mask in (("source", source), ("target", target)):
            if not mask.any():
                raise InputError(f"No {side} voxel lies in that hemisphere. Choose other regions.")
        check_voxels(int(source.sum()), int(target.sum()))
        return source, target

    def voxels(self, side: str, mask: np.ndarray, stop_at_borders: bool = False) -> VoxelSet:
        """The voxels of a mask, in C order. To stop at borders is to stop between regions."""
        labels = None if self.labels is None else self.labels[mask].astype(np.int64)
        return labelled_voxels(side, np.argwhere(mask), labels, self.atlas, stop_at_borders)


def noted_brain(
    reference: Reference, notes: Notes, mirror: bool = True, labelled: bool = True
) -> Brain:
    """The brain of an atlas or a lab's own volume, with notes on its ontology and its place."""
    if mirror and reference.obstacle:
        raise InputError(f"Hemispheres cannot be told apart, as {reference.obstacle}")
    atlas, values = reference.atlas(), reference.values
    if labelled and atlas.structures:
        _note_ontology(values, atlas.structures, notes)
    note_place(reference, notes)
    if not reference.own:
        return Brain.annotated(atlas, values, mirror)
    tissue = values != 0
    return Brain(atlas, values if labelled else None, tissue, tissue, mirror)


def named_structures(atlas: Atlas, names: Sequence[str]) -> list[Structure]:
    return [atlas.find(name) for name in region_names(atlas, names)]


def numbered(mask: np.ndarray) -> np.ndarray:
    """Each voxel's row among the `Brain.voxels` of a mask, or -1."""
    return np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)


def labelled_voxels(
    side: str, coords: np.ndarray, labels: np.ndarray | None, atlas: Atlas, stop_at_borders: bool
) -> VoxelSet:
    # Cortical layers have labels of their own, and smoothing must go on across them.
    regions = atlas.regions(labels)[1] if stop_at_borders and labels is not None else labels
    voxels = voxel_set(side, len(coords), coords, regions, None, stop_at_borders, indexed=True)
    return VoxelSet(voxels.laplacian, voxels.position, voxels.coords, labels)


def note_place(reference: Reference, notes: Notes) -> None:
    """Record in words where the axes point and how large a voxel is."""
    grid, size, name = reference.grid, reference.size, Path(reference.grid.name).name
    if sketch := notes.sketch:
        sketch.labels, sketch.axes, sketch.voxel_um = reference.values, grid.axes, grid.voxel_um
    notes.place["axes"] = "unknown, so left and right are not told apart"
    if grid.axes:
        notes.place["axes"] = f"{in_words(grid.axes)} ({grid.axes}; {reference.basis})"
        if reference.obstacle:
            notes.assumed.append(f"Left and right are not told apart, as {reference.obstacle}")
    notes.place["voxel size"] = f"{sizes_text(grid.voxel_um)} µm" if grid.voxel_um else "unknown"
    if grid.blocks and grid.blocks.pools:
        notes.place["voxel size"] += f", pooled from blocks of {sizes_text(grid.blocks.factors)}"
    notes.assumed.extend(reference.remarks)
    notes.warn(*reference.warnings)
    if size.corrected:
        notes.warn(f"{name} {size.note}. If that is wrong, add --voxel-size.")
    elif size.note:
        notes.assumed.append(f"{name} {size.note}.")
    if grid.voxel_um and max(grid.voxel_um) > 1.01 * min(grid.voxel_um):
        notes.assumed.append("The voxels are not cubes, yet smoothing weighs all axes alike.")


def _note_ontology(labels: np.ndarray, structures: Sequence[Structure], notes: Notes) -> None:
    strays = labels[~np.isin(labels, [0, *(item.id for item in structures)])]
    notes.warn(misnumbering(labels, structures))
    if len(strays):
        notes.assumed.append(
            f"Label ids missing from the ontology are part of no named region: "
            f"{listed(list(map(str, np.unique(strays))), most=8)} ({len(strays):,} voxels)."
        )
    if shared := [item.acronym for item in structures if own_acronym(item) != item.acronym]:
        notes.assumed.append(
            f"Shared acronyms are told apart by their ids: {listed(shared, most=8)}."
        )
    if all(item.summary for item in structures):
        notes.assumed.append("No summary structures are marked: every label is its own region.")


def _lost_descendants(
    atlas: Atlas, labels: np.ndarray, region: Structure, inside: np.ndarray
) -> str:
    """Why a region seems to have lost its descendants, with the remedy; empty if it does not."""
    remedy = "Give an --ontology that has every structure, with its parent or its path."
    structures = atlas.structures
    if not structures:
        allens = {key: acronym for acronym, (key, _, _) in DIVISIONS.items()}
        if region.id in allens and np.isin(list(allens), labels).sum() > len(allens) / 2:
            return f"it is the Allen atlas's {allens[region.id]}, without an ontology. {remedy}"
        return ""
    if not any(region.id in item.path[:-1] for item in structures):
        kin = [item for item in structures if _looks_like_child(item, region)]
        if kin := [item for item in kin if (labels == item.id).any()]:
            names = listed([item.acronym for item in kin], most=3)
            return f"the ontology does not put {names} under it. {remedy}"
        flat = all(len(item.path) == 1 for item in structures)
        nested = {*DIVISIONS, "root", "grey", "CTX", "BS"} & {item.acronym for item in structures}
        # A flat list of the divisions alone is whole; one with hundreds of structures is not.
        if flat and nested and ("root" in nested or len(structures) > 2 * len(nested)):
            return f"the ontology gives no parents. {remedy}"
    unknown = ~np.isin(labels, [0, *(item.id for item in structures)])
    if unknown.any() and len(
        beside := np.unique(labels[unknown & ndimage.binary_dilation(inside)])
    ):
        names = listed(list(map(str, beside)), most=3)
        return f"the ontology lacks the labels beside it, {names}. {remedy}"
    return ""


def _looks_like_child(item: Structure, parent: Structure) -> bool:
    """As VISp2/3 does of VISp, and "Primary visual area, layer 1" of "Primary visual area"."""
    # An ontology that has found a place for it, below the top, knows better than its name does.
    if item.id == parent.id or item.id in parent.path or len(item.path) > 2:
        return False
    rest = item.acronym.removeprefix(parent.acronym)
    layered = rest[:1] == "-" or (rest[:1].isdecimal() and not parent.acronym[-1:].isdecimal())
    return (rest != item.acronym and layered) or item.name.startswith(f"{parent.name},")
