"""A square matrix of both hemispheres, for simulators and graph tools."""

import re
import textwrap
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from io import StringIO
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bigconn.analysis.optional import library
from bigconn.analysis.reliability.intervals import SUPPORTED, SUPPORTS, UNMEASURED, Intervals
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.atlas import Structure
from bigconn.io.output import NOTES_TITLE, ending, notes_beside, published_file, write_csv
from bigconn.markup import cell_output
from bigconn.space.regions import (
    HEMISPHERES,
    acronyms,
)
from bigconn.store.folder import PathLike

if TYPE_CHECKING:
    import networkx
    import pandas

log = get_logger(__name__)

TVB = ".tvb.zip"
ENDINGS = (".csv", TVB)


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
        (2N, 2N) False where that is NaN, as the fit lacks an end or the pair is unmeasured.
    mirrored : array
        (2N,) True where the row is the other hemisphere's, reflected.
    flagged : array
        (2N,) True where the row rests on no data.
    centres : array
        (2N, 3) in mm along the atlas's axes, or NaN for a listed region without a fitted voxel.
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
    borrowed: np.ndarray | None
    _intervals: Callable[[], Intervals] = field(repr=False)  # they wait to be asked for

    def __repr__(self) -> str:
        return f"Network({len(self.names)} regions, {self.mirrored.sum()} of them mirrored)"

    def _repr_html_(self) -> str:
        return cell_output(repr(self), ((note, (), ()) for note in self.notes))

    @property
    def distances(self) -> np.ndarray:
        """(2N, 2N) straight lines between the centres, in mm."""
        return np.linalg.norm(self.centres[:, None] - self.centres, axis=2)

    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high end of each estimate's 90% interval, or NaN where there is none."""
        low, high = self._intervals().ends[2:]
        return low, high

    def support(self) -> np.ndarray:
        """For each weight, "supported", "uncertain", "absent" or "unmeasured"."""
        return np.array(SUPPORTS)[self._intervals().support]

    def to_pandas(self) -> "pandas.DataFrame":
        """The weights, with a row for each source and a column for each target."""
        import pandas

        axes = (pandas.Index(self.names, name=name) for name in ("source", "target"))
        frame = pandas.DataFrame(self.weights.copy(), *axes)
        frame.attrs["notes"] = " ".join(self.notes)
        return frame

    def to_networkx(self) -> "networkx.DiGraph":
        """A directed graph, whose edges are the positive weights.

        Each has its `weight`, its `support`, the ends of its interval as `mean_low_90` and
        `mean_high_90`, its `distance` in mm, and a `cost` of 1 / weight for shortest paths.
        """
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
        edges, (low, high) = np.nonzero(self.weights > 0), self.intervals()
        facts = {
            "weight": self.weights[edges],
            "cost": 1 / self.weights[edges],
            "distance": self.distances[edges],
            "support": self.support()[edges],
            "mean_low_90": low[edges],
            "mean_high_90": high[edges],
        }
        for i, j, *own in zip(*(each.tolist() for each in (*edges, *facts.values())), strict=True):
            graph.add_edge(self.names[i], self.names[j], **dict(zip(facts, own, strict=True)))
        return graph

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the network in the format that the ending of `path` names.

        Parameters
        ----------
        path : path
            A `.csv` file has the matrix with its labels, with a row for each source, and the notes
            go beside it with the ending `.notes.txt`. A `.tvb.zip` file is for The Virtual Brain.
        force : bool
            Replace the file if it exists.
        """
        if ending(path, ENDINGS) == TVB:
            self._save_tvb(path, force)
            return
        rows = (
            [name, *("" if weight != weight else weight for weight in weights)]
            for name, weights in zip(self.names, self.weights.tolist(), strict=True)
        )
        layout = "Each row is a source, and each column a target. An empty cell is unknown."
        with published_file(path, force, notes_beside) as scratch:
            write_csv(scratch, [["source", *self.names], *rows], force)
            notes = _paragraphs([NOTES_TITLE, layout, *self.notes])
            Path(notes_beside(scratch)).write_text(notes, "utf-8")

    def _save_tvb(self, path: PathLike, force: bool) -> None:
        # TVB splits a line at white space, and takes "#" for a comment.
        labels = [re.sub(r"[^\w./-]", "_", name, flags=re.ASCII) for name in self.names]
        if len(set(labels)) < len(labels):
            labels = [f"{node}_{label}" for node, label in enumerate(labels)]
        centres = zip(labels, _text(np.nan_to_num(self.centres)).splitlines(), strict=True)
        direction = "As TVB expects, weights[i, j] is the connection from region j to region i."
        if not self.known.all():
            unknown = "TVB takes no NaN, so an unknown weight is 0. known.txt has a 0 for each."
            log.warning("%s", unknown)
            direction += f" {unknown}"
        if np.isnan(self.centres).any():
            unplaced = acronyms(
                compress(self.structures, np.isnan(self.centres[:, 0])), len(labels)
            )
            unknown = (
                f"The fit has no voxel in {unplaced}, so 0 stands for their centres and lengths."
            )
            log.warning("%s", unknown)
            direction += f" {unknown}"
        files = {
            "weights.txt": _text(np.nan_to_num(self.weights.T)),
            "known.txt": _text(self.known.T),
            "tract_lengths.txt": _text(np.nan_to_num(self.distances)),
            "centres.txt": "".join(f"{label} {place}\n" for label, place in centres),
            "hemispheres.txt": _text(np.repeat([0, 1], len(labels) // 2)),
            "README.txt": _paragraphs([direction, *self.notes]),
        }
        with published_file(path, force) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            for name, text in files.items():
                archive.writestr(name, text, zipfile.ZIP_DEFLATED)


def supported_part(network: Network) -> Network:
    """The network without its other connections. What is unmeasured stays unknown."""
    support = network.support()
    kept, known = support == SUPPORTS[SUPPORTED], support != SUPPORTS[UNMEASURED]
    if not kept.any():
        raise InputError(
            f"No connection is supported, so the network would be empty. "
            f"{' '.join(network._intervals().notes)} Drop --supported."
        )
    note = (
        f"Only the {kept.sum():,} supported connections are kept, of {known.sum():,} that were "
        "measured. The others have the weight 0, though some are only uncertain, and not absent."
    )
    log.info("%s", note)
    weights = np.where(known, network.weights * kept, np.nan)
    return replace(network, weights=weights, known=known, notes=[*network.notes, note])


def _paragraphs(notes: list[str]) -> str:
    """No line breaks inside a name such as SSp-bfd."""
    return "\n\n".join(textwrap.fill(note, 100, break_on_hyphens=False) for note in notes) + "\n"


def _text(array: np.ndarray) -> str:
    buffer = StringIO()
    np.savetxt(buffer, array, "%.17g")
    return buffer.getvalue()
