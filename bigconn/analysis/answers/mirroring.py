"""Making a regional matrix square over both hemispheres, into a `Network`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np

from bigconn.analysis.answers.network import Network
from bigconn.analysis.answers.regional_matrix import (
    MEASURES,
    RegionalMatrix,
    SourceRegion,
    divisors,
)
from bigconn.analysis.reliability.intervals import SUPPORTS, UNMEASURED, Intervals
from bigconn.analysis.support.coverage import BORROWED, STATUSES, UNTRIED
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.atlas import Structure
from bigconn.geometry.groups import half
from bigconn.models.kernel import Kernel
from bigconn.results.fit import Fit
from bigconn.space.midline import on_midline
from bigconn.space.region_choice import RegionChoice
from bigconn.space.regions import (
    HEMISPHERES,
    PARTIAL,
    REST,
    Areas,
    Parcellation,
    acronyms,
    marked_regions,
    members,
    named,
)
from bigconn.space.voxels import VoxelSpace, reflected

log = get_logger(__name__)

Sides = tuple[VoxelSpace, VoxelSpace]


def node_regions(source: VoxelSpace, target: VoxelSpace, choice: RegionChoice) -> Parcellation:
    """The sources' regions, such that a node is the same region at both ends."""
    if source.right is None or target.right is None or source.atlas.voxel_um is None:
        raise InputError(
            "A network of both hemispheres needs the midline and the size of a voxel, which the "
            "fit does not know. Add --atlas, or import the problem with one."
        )
    if not (target.whole_regions and choice.is_default):
        return choice.of(source)
    ids = {item.id for item in target.regions.structures}
    ids |= {s.id for s in source.atlas.structures if s.summary and ids.isdisjoint(s.path)}
    return marked_regions(source.atlas, source.needed_labels(), ids)


def mirrored_network(
    matrix: RegionalMatrix,
    normalise: str,
    sides: Sides,
    regions: Parcellation,
    listed: Sequence[str | int],
) -> Network:
    """The square part of a regional matrix. `regions` are those of its sources.

    The nodes are the regions that the user has `listed`, or else those that are at both ends.
    """
    source, target = sides
    values = matrix.values(normalise)
    reached = (np.isfinite(values) | (divisors(matrix)[1] > 0)).any(axis=0)
    columns = {(c.structure.id, c.side): j for j, c in enumerate(matrix.targets) if reached[j]}
    rows = {(r.structure.id, r.hemisphere): i for i, r in enumerate(matrix.sources)}
    structures = _nodes(matrix, {key for key, _ in columns}, sides, regions, listed)
    nodes = [(item, hemisphere) for hemisphere in HEMISPHERES for item in structures]
    chosen = [_best_row(matrix, rows, item, hemisphere) for item, hemisphere in nodes]
    used = [matrix.sources[row] for row in chosen]
    mirrored = np.array(
        [row.hemisphere not in (own, None) for row, (_, own) in zip(used, nodes, strict=True)]
    )
    areas = regions.by_side(source.right, on_midline(source, target))
    places = {item.id: place for place, item in enumerate(regions.structures)}
    own_areas = [half(places[row.structure.id], row.hemisphere == "right") for row in used]
    # A sum over a source takes only its half of the midline, or the two nodes would count it twice.
    shares = areas.totals()[own_areas] / np.maximum(areas.sums()[own_areas], 1)
    scale = shares[:, None] if normalise in ("none", "target") else 1

    def square(entries: np.ndarray, unknown: float = np.nan) -> np.ndarray:
        padded = np.pad(entries[chosen], ((0, 0), (0, 1)), constant_values=unknown)
        ipsi, contra = (
            padded[:, [columns.get((item.id, side), -1) for item in structures]]
            for side in ("ipsi", "contra")
        )
        n = len(structures)
        return np.block([[ipsi[:n], contra[:n]], [contra[n:], ipsi[n:]]])

    @cache
    def intervals() -> Intervals:
        ends = [
            scale * square(end) for end in (*matrix.ranges(normalise), *matrix.intervals(normalise))
        ]
        words = matrix.support()
        support = square(np.argmax([words == word for word in SUPPORTS], axis=0), UNMEASURED)
        return Intervals(np.array(ends), np.where(known, support, UNMEASURED), matrix.notes)

    weights = scale * square(values)
    known = np.isfinite(weights)
    borrowed = np.array([row.status == STATUSES[BORROWED] for row in used])
    network = Network(
        [f"{item.acronym}_{hemisphere}" for item, hemisphere in nodes],
        [item for item, _ in nodes],
        weights,
        known,
        mirrored,
        np.array([row.flagged or not row.voxels for row in used]),
        _centres(sides, areas, own_areas, nodes, mirrored),
        [],
        None if all(row.borrowed_share is None for row in used) else borrowed,
        intervals,
    )
    notes = [f"Cells: {matrix.population}."] if matrix.population else []
    notes += [
        f"Weights are {MEASURES[normalise]}, as `bigconn regional --normalise {normalise}` gives.",
        "Centres are in mm along the atlas's axes, which grow towards "
        f"{', '.join(source.atlas.axes or '')}. Distances are straight lines between them, not "
        "the lengths of tracts.",
    ]
    if areas.midline is not None:
        notes.append(
            "What lies in the plane of the midline counts half on each side. That "
            "goes for the sources too, which `bigconn regional` takes whole."
        )
    return replace(network, notes=notes + _class_notes(used) + _cautions(network, matrix, used))


def diagonal_note(fit: Fit) -> str:
    start = "The diagonal holds the connections within each region."
    if fit.target.are_regions:
        return (
            f"{start} It leaves out the injection sites' own signal, as far as the data do, so it "
            "is not on a par with the other weights."
        )
    if fit.settings.model == Kernel.model or not (
        fit.settings.mask and fit.problem["summary"]["masked_share"]
    ):
        return f"{start} It includes the injection sites' own signal, which is not all axon."
    return (
        f"{start} It leaves out the injection sites' own signal, for which the tissue around them "
        "stands in, so it is not on a par with the other weights."
    )


def _nodes(
    matrix: RegionalMatrix,
    reached: set[int],
    sides: Sides,
    regions: Parcellation,
    listed: Sequence[str | int],
) -> list[Structure]:
    """Those of one hemisphere. `reached` has the ids of the targets."""
    source, target = sides
    shared = reached & {row.structure.id for row in matrix.sources if row.voxels}
    structures = [item for item in regions.structures if item.id in shared]
    if listed:
        structures = list(dict.fromkeys(named(source.atlas, name) for name in listed))
    elif target.whole_regions:  # none of which is the unassigned rest of a structure
        structures = [item for item in structures if not item.acronym.endswith(REST)]
    if not shared.intersection(item.id for item in structures):
        raise InputError(
            "No region is both a source and a target, so there is no square matrix. Use "
            "`bigconn regional`, or fit a problem whose targets include its sources."
        )
    if not target.whole_regions:
        return structures
    headings = {column.structure.id: column.structure for column in matrix.targets}
    return [headings.get(item.id, item) for item in structures]


def _cautions(network: Network, matrix: RegionalMatrix, used: list[SourceRegion]) -> list[str]:
    """Notes that name every region, after warnings that name the first few."""
    nodes, known, mirrored = network.structures, network.known, network.mirrored
    ids = {item.id for item in nodes}
    ends = dict.fromkeys(part.structure for part in matrix.targets + matrix.sources)
    others = [item for item in ends if item.id not in ids]
    parts = [item for item in nodes if item.acronym.endswith(PARTIAL)]
    sourceless = [row.structure for row in used if not row.voxels]
    flagged = [row.structure for row in used if row.flagged]
    unreached = np.ravel(~known.reshape(-1, len(nodes) // 2).any(axis=0))
    notes = []
    if mirrored.any():
        notes.append(
            f"{mirrored.sum()} of the {len(nodes)} regions are mirrored: their outputs are those "
            "fitted in the other hemisphere, which assumes a symmetric brain."
        )
    if not known.all():
        notes.append(
            f"{(~known).sum():,} of the {known.size:,} weights are unknown, as the fit lacks the "
            "source or the target on that side, or no experiment measured them."
        )
    for note in notes:
        log.warning("%s", note)
    for words, regions in {
        "These are left out, as the fit does not have them as both source and target: {}.": others,
        "The inputs of {} are those of a part of each, as the target regions do not cover them. "
        "Their outputs are those of the whole.": parts,
        "The outputs of {} are unknown, as they are no sources of the fit.": sourceless,
        "The inputs of {} are unknown.": list(compress(nodes, unreached)),
        "The outputs of {} rest on no data.": flagged,
    }.items():
        if regions:
            log.warning("%s", words.format(acronyms(regions)))
            notes.append(words.format(acronyms(regions, len(regions))))
    return notes


def _class_notes(rows: list[SourceRegion]) -> list[str]:
    notes = []
    for code, words in (
        (BORROWED, "The outputs of these regions are borrowed from other classes"),
        (UNTRIED, "The class was never injected in the division of these, and may have no cells"),
    ):
        if found := [row.structure for row in rows if row.status == STATUSES[code]]:
            notes.append(f"{words}: {acronyms(found, len(found))}.")
    return notes


def _best_row(
    matrix: RegionalMatrix,
    rows: dict[tuple[int, str | None], int],
    structure: Structure,
    hemisphere: str,
) -> int:
    """A region's own row, unless it is missing, a sliver or without data and its twin is not."""
    other = HEMISPHERES[hemisphere == "left"]
    own, twin = (rows.get((structure.id, name)) for name in (hemisphere, other))
    if own is None or twin is None:  # the row of a region without any source has no hemisphere
        return next(row for row in (own, twin, rows.get((structure.id, None))) if row is not None)
    first, second = matrix.sources[own], matrix.sources[twin]
    if min(first.voxels, second.voxels) < max(first.voxels, second.voxels) / 2:
        return own if first.voxels > second.voxels else twin
    return twin if first.flagged and not second.flagged else own


def _centres(
    sides: Sides,
    areas: Areas,
    own_areas: list[int],
    nodes: list[tuple[Structure, str]],
    mirrored: np.ndarray,
) -> np.ndarray:
    """Those of the nodes' source voxels, or else of their target voxels, or else NaN."""
    (source, target), counts = sides, areas.sums()[own_areas, None]
    centres = areas.sums(source.coords)[own_areas] / np.where(counts > 0, counts, np.nan)
    centres[mirrored] = reflected(source.atlas, centres[mirrored])
    if target.coords is not None:
        for node in np.flatnonzero(counts == 0).tolist():
            item, hemisphere = nodes[node]
            inside = members(target.atlas, target.needed_labels(), item.acronym)[1]
            if inside.any():
                places = target.coords[inside]
                is_own = target.atlas.on_right(places) == (hemisphere == "right")
                centres[node] = np.where(
                    np.c_[is_own], places, reflected(target.atlas, places)
                ).mean(axis=0)
    return centres * source.atlas.voxel_um / 1000
