"""A square matrix of both hemispheres, for simulators and graph tools."""

import re
import textwrap
import zipfile
from dataclasses import dataclass
from io import StringIO
from typing import TYPE_CHECKING, Any

import numpy as np

from bigconn.analysis.answers.regional_matrix import (
    MEASURES,
    RegionalMatrix,
    SourceRegion,
    divisors,
)
from bigconn.analysis.optional import library
from bigconn.analysis.support.coverage import BORROWED, STATUSES, UNTRIED
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.atlas import Structure
from bigconn.io.output import ending, published_file
from bigconn.markup import cell_output
from bigconn.space.region_choice import RegionChoice
from bigconn.space.regions import (
    HEMISPHERES,
    PARTIAL,
    REST,
    Parcellation,
    acronyms,
    marked_regions,
)
from bigconn.space.voxels import VoxelSpace, reflected
from bigconn.store.folder import PathLike

if TYPE_CHECKING:
    import networkx
    import pandas

log = get_logger(__name__)

TVB = ".tvb.zip"


@dataclass(frozen=True, eq=False)
class Network:
    """N regions of the left hemisphere and then the same N of the right. Rows are sources.

    Attributes
    ----------
    names : list of str
        Such as VISp_left.
    structures : list of Structure
        The region of each node.
    weights : array
        (2N, 2N) from the row to the column, or NaN.
    known : array
        (2N, 2N) False where that is NaN, as the fit has no such target or it is unmeasured.
    mirrored : array
        (2N,) True where the row is the other hemisphere's, reflected.
    flagged : array
        (2N,) True where the row rests on no data.
    centres : array
        (2N, 3) in mm along the atlas's axes.
    notes : list of str
        How it was made, in sentences.
    borrowed : array or None
        For a cell class, (2N,) True where the row is borrowed from other classes.
    """

    names: list[str]
    structures: list[Structure]
    weights: np.ndarray
    known: np.ndarray
    mirrored: np.ndarray
    flagged: np.ndarray
    centres: np.ndarray
    notes: list[str]
    borrowed: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Network({len(self.names)} regions, {self.mirrored.sum()} of them mirrored)"

    def _repr_html_(self) -> str:
        return cell_output(repr(self), ((note, (), ()) for note in self.notes))

    @property
    def distances(self) -> np.ndarray:
        """(2N, 2N) straight lines between the centres, in mm."""
        return np.linalg.norm(self.centres[:, None] - self.centres, axis=2)

    def to_pandas(self) -> "pandas.DataFrame":
        """The weights, with a row for each source and a column for each target."""
        import pandas

        axes = (pandas.Index(self.names, name=name) for name in ("source", "target"))
        frame = pandas.DataFrame(self.weights.copy(), *axes)
        frame.attrs["notes"] = " ".join(self.notes)
        return frame

    def to_networkx(self) -> "networkx.DiGraph":
        """A directed graph, whose edges are the positive weights, with `weight` and `distance`."""
        graph = library("networkx").DiGraph(notes=" ".join(self.notes))
        for node, (name, structure) in enumerate(zip(self.names, self.structures, strict=True)):
            graph.add_node(
                name,
                region=structure.acronym,
                hemisphere=HEMISPHERES[2 * node // len(self.names)],
                mirrored=bool(self.mirrored[node]),
                flagged=bool(self.flagged[node]),
                **({} if self.borrowed is None else {"borrowed": bool(self.borrowed[node])}),
                **dict(zip("xyz", self.centres[node].tolist(), strict=True)),
            )
        weights, distances = self.weights.tolist(), self.distances.tolist()
        for i, j in np.argwhere(self.weights > 0).tolist():
            graph.add_edge(
                self.names[i], self.names[j], weight=weights[i][j], distance=distances[i][j]
            )
        return graph

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the network as a connectivity for The Virtual Brain.

        Parameters
        ----------
        path : path
            The `.tvb.zip` file to write.
        force : bool
            Replace the file if it exists.
        """
        ending(path, [TVB])
        # TVB splits a line at white space, and takes "#" for a comment.
        labels = [re.sub(r"[^\w./-]", "_", name, flags=re.ASCII) for name in self.names]
        if len(set(labels)) < len(labels):
            labels = [f"{node}_{label}" for node, label in enumerate(labels)]
        centres = zip(labels, _text(self.centres).splitlines(), strict=True)
        direction = "As TVB expects, weights[i, j] is the connection from region j to region i."
        if not self.known.all():
            unknown = "TVB takes no NaN, so an unknown weight is 0. known.txt has a 0 for each."
            log.warning("%s", unknown)
            direction += f" {unknown}"
        files = {
            "weights.txt": _text(np.nan_to_num(self.weights.T)),
            "known.txt": _text(self.known.T),
            "tract_lengths.txt": _text(self.distances),
            "centres.txt": "".join(f"{label} {place}\n" for label, place in centres),
            "hemispheres.txt": _text(np.repeat([0, 1], len(labels) // 2)),
            "README.txt": "\n\n".join(map(textwrap.fill, [direction, *self.notes])) + "\n",
        }
        with published_file(path, force) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            for name, text in files.items():
                archive.writestr(name, text, zipfile.ZIP_DEFLATED)


def check_mirrorable(source: VoxelSpace, target: VoxelSpace) -> None:
    if source.right is None or target.right is None or source.atlas.voxel_um is None:
        raise InputError(
            "A network of both hemispheres needs the midline and the size of a voxel, which the "
            "fit does not know. Add --atlas, or import the problem with one."
        )


def node_regions(source: VoxelSpace, target: VoxelSpace, choice: RegionChoice) -> Parcellation:
    """The sources' regions, such that a node is the same region at both ends."""
    if not (target.whole_regions and choice.is_default):
        return choice.of(source)
    ids = {item.id for item in target.regions.structures}
    ids |= {s.id for s in source.atlas.structures if s.summary and ids.isdisjoint(s.path)}
    return marked_regions(source.atlas, source.needed_labels(), ids)


def mirrored_network(
    matrix: RegionalMatrix, normalise: str, source: VoxelSpace, regions: Parcellation, whole: bool
) -> Network:
    """The square part of a regional matrix. `regions` are those of its sources.

    With `whole` the targets are regions, none of which is the unassigned rest of a structure.
    """
    values = matrix.values(normalise)
    reached = (np.isfinite(values) | (divisors(matrix)[1] > 0)).any(axis=0)
    columns = {(c.structure.id, c.side): j for j, c in enumerate(matrix.targets) if reached[j]}
    rows = {(r.structure.id, r.hemisphere): i for i, r in enumerate(matrix.sources) if r.voxels}
    shared = {key for key, _ in rows} & {key for key, _ in columns}
    structures = [item for item in regions.structures if item.id in shared]
    if whole:
        headings = {column.structure.id: column.structure for column in matrix.targets}
        structures = [headings[item.id] for item in structures if not item.acronym.endswith(REST)]
        shared = {item.id for item in structures}
    parts = [item for item in structures if whole and item.acronym.endswith(PARTIAL)]
    if not structures:
        raise InputError(
            "No region is both a source and a target, so there is no square matrix. Use "
            "`bigconn regional`, or fit a problem whose targets include its sources."
        )
    nodes = [(item, hemisphere) for hemisphere in HEMISPHERES for item in structures]
    chosen = [_best_row(matrix, rows, item, hemisphere) for item, hemisphere in nodes]
    used = [matrix.sources[row] for row in chosen]
    mirrored = np.array([row.hemisphere != own for row, (_, own) in zip(used, nodes, strict=True)])

    padded = np.pad(values[chosen], ((0, 0), (0, 1)), constant_values=np.nan)
    ipsi, contra = (
        padded[:, [columns.get((item.id, side), -1) for item in structures]]
        for side in ("ipsi", "contra")
    )
    n = len(structures)
    weights = np.block([[ipsi[:n], contra[:n]], [contra[n:], ipsi[n:]]])
    known, flagged = np.isfinite(weights), np.array([row.flagged for row in used])
    borrowed = np.array([row.status == STATUSES[BORROWED] for row in used])

    everything = {part.structure.id: part.structure for part in matrix.targets + matrix.sources}
    others = [item for key, item in everything.items() if key not in shared]
    notes = [
        f"Weights are {MEASURES[normalise]}, as `bigconn regional --normalise {normalise}` gives.",
        "Centres are in mm along the atlas's axes, which grow towards "
        f"{', '.join(source.atlas.axes or '')}. Distances are straight lines between them, not "
        "the lengths of tracts.",
    ]
    cautions = {
        f"{mirrored.sum()} of the {2 * n} regions are mirrored: their outputs are those fitted in "
        "the other hemisphere, which assumes a symmetric brain.": mirrored.any(),
        f"{len(others)} regions are left out, as the fit does not have them as both source and "
        f"target: {acronyms(others)}.": bool(others),
        f"{(~known).sum():,} of the {known.size:,} weights are unknown, as the fit has no target "
        "voxel on that side, or no experiment measured them.": not known.all(),
        f"The inputs of {acronyms(parts)} are those of a part of each, as the target regions do "
        "not cover them. Their outputs are those of the whole.": bool(parts),
        f"The outputs of {flagged.sum()} regions rest on no data: in either hemisphere, "
        f"{acronyms((row.structure for row in used if row.flagged), n)}.": flagged.any(),
    }
    if matrix.population:
        notes.insert(0, f"Cells: {matrix.population}.")
    notes += _class_notes(used)
    for caution in filter(cautions.get, cautions):
        log.warning("%s", caution)
        notes.append(caution)
    return Network(
        [f"{item.acronym}_{hemisphere}" for item, hemisphere in nodes],
        [item for item, _ in nodes],
        weights,
        known,
        mirrored,
        flagged,
        _centres(source, regions, used, mirrored),
        notes,
        None if used[0].borrowed_share is None else borrowed,
    )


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
    matrix: RegionalMatrix, rows: dict[Any, int], structure: Structure, hemisphere: str
) -> int:
    """A region's own row, unless it is missing, a sliver or without data and its twin is not."""
    other = HEMISPHERES[hemisphere == "left"]
    own, twin = (rows.get((structure.id, name)) for name in (hemisphere, other))
    if own is None or twin is None:
        return rows[structure.id, other if own is None else hemisphere]
    first, second = matrix.sources[own], matrix.sources[twin]
    if min(first.voxels, second.voxels) < max(first.voxels, second.voxels) / 2:
        return own if first.voxels > second.voxels else twin
    return twin if first.flagged and not second.flagged else own


def _centres(
    source: VoxelSpace, regions: Parcellation, rows: list[SourceRegion], mirrored: np.ndarray
) -> np.ndarray:
    assert source.coords is not None  # `check_mirrorable`
    areas = regions.by_side(source.right)
    number = {(areas.structure(area), areas.hemisphere(area)): area for area in range(areas.count)}
    chosen = [number[row.structure, row.hemisphere] for row in rows]
    centres = areas.sums(source.coords)[chosen] / areas.sums()[chosen, None]
    centres[mirrored] = reflected(source.atlas, centres[mirrored])
    return centres * source.atlas.voxel_um / 1000


def _text(array: np.ndarray) -> str:
    buffer = StringIO()
    np.savetxt(buffer, array, "%.10g")
    return buffer.getvalue()
