"""Lists of cells: the XML of cellfinder and of Fiji's Cell Counter, and tables of points."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bigconn.errors import InputError
from bigconn.importers import columns
from bigconn.importers.request import Notes
from bigconn.io.files.numbers import decimal_marks, number
from bigconn.io.files.opening import located, parsing
from bigconn.io.files.tables import Table, find_table, heading, no_header, plain_id
from bigconn.io.files.text import read_text
from bigconn.io.volumes.place.size import MICROMETRES, micrometres
from bigconn.words import listed

_VOXELS = ("voxel", "vox", "vx", "pixel", "px", "index")
_UNITS = [heading(unit) + plural for unit in (*MICROMETRES, *_VOXELS) for plural in ("", "s")]
# The axes that three columns run along, the stems of their headings, and their usual unit.
_LAYOUTS = (
    ("PIL", [[f"coordinate_atlas_axis_{n}"] for n in range(3)], "voxels"),  # brainmapper
    ("PIR", [[stem, f"ccf_{stem}", f"{stem}_ccf"] for stem in ("ap", "dv", "ml")], ""),
    ("xyz", [[n, f"centroid_{n}", f"position_{n}", f"marker{n}"] for n in "xyz"], ""),
    ("012", [[f"axis_{n}"] for n in range(3)], "voxels"),  # napari
)
_CELL, _REJECTED = "2", ("1", "-1")  # cellfinder's types
_FARTHEST = 1e12


@dataclass(frozen=True)
class CellList:
    path: Path
    places: np.ndarray  # (n, 3)
    axes: str  # a code such as PIR; "xyz", as a viewer names them; or "012", as napari does
    um: float | None = None  # the length of a unit; None if it is a voxel of the projection
    indices: bool = True  # whether 0 is the centre of the first voxel, and not its corner
    stack: str = ""  # Cell Counter's image, whose every channel and plane has a z of its own


def read_points(path: Path, units: str, notes: Notes, fijis: bool = False) -> CellList:
    """`units` is the user's word on the places, which must agree with the file's own.

    `fijis` is the user's word that XML is Cell Counter's.
    """
    stated: list[str]
    if path.suffix.lower() == ".xml":
        points, stated, usual = _markers(path, notes, fijis), [], "voxels"
    else:
        points, stated, usual = _table_points(path, notes)
    if not len(points.places):
        raise InputError(f"{path} lists no cell. Check it, or leave its experiment out.")
    if np.abs(points.places).max() > _FARTHEST:
        raise InputError(
            f"{path} holds {np.abs(points.places).max():g}, which is no place. Mend it."
        )
    meanings = {_unit(path, word): word for word in [*stated, units] if word}
    if any(um and indices for um, indices in meanings):  # the size of the voxels that it names
        meanings.pop((None, True), None)
    if len(meanings) > 1:
        raise InputError(
            f"The places of {path} are said to be in {listed(list(meanings.values()))}. "
            "Give one unit."
        )
    if not meanings and not usual:
        raise InputError(
            f"{path} does not give the unit of its places. Head the columns like x_um, x_mm or "
            "x_voxels, or give the unit in the sheet's column `cell_units`."
        )
    um, indices = next(iter(meanings), (None, True))
    scale = um if um and not indices and um != 1e3 else 1  # lengths are told in µm or mm
    return replace(points, places=points.places * scale, um=um and um / scale, indices=indices)


def _unit(path: Path, text: str) -> tuple[float | None, bool]:
    """A unit's length in µm, and whether it counts voxels."""
    word = text.casefold().removesuffix("s")
    if word in _VOXELS:
        return None, True
    if um := micrometres(word):
        return um, False
    sized = re.fullmatch(r"(\d{1,6}(?:\.\d{1,9})?) ?([^\W\d]*)(?: voxel| pixel)?", word)
    if sized and (um := micrometres(sized[2] or "um")) and float(sized[1]):
        return float(sized[1]) * um, True
    raise InputError(
        f"The unit of {path}, {text[:40]!r}, is unknown. Give um, mm, voxels, or the size of the "
        "voxels that it counts, such as 25 um."
    )


def _table_points(path: Path, notes: Notes) -> tuple[CellList, list[str], str]:
    """The points, the units that the table names, and the one that goes without saying."""
    table, axes, usual = _table(path)
    # The units may have a row of their own, below the headings.
    below = [table[0][1][axis].strip("()[]") for axis in axes] if table else [""]
    if has_units := all(heading(cell) in _UNITS for cell in below):
        del table[0]
    rows = _cells_only(path, table, notes)
    endings = [heading(table.names[axis]).rpartition("_")[2] for axis in axes]
    stated = [ending for ending in endings if ending in _UNITS]
    stated += sorted({row["unit"] for _, row in rows}) + below * has_units
    columns.note_unused(path, table.further, columns.CELLS, notes)
    marks = decimal_marks(row[axis] for _, row in rows for axis in axes)
    places = np.zeros((len(rows), 3))
    for place, (line, row) in zip(places, rows, strict=True):
        with located(f"Line {line} of {path} has"):
            place[:] = [number(row[axis], marks) for axis in axes]
        if np.isnan(place).any():
            raise InputError(f"Line {line} of {path} lacks a coordinate. Fill it in, or delete it.")
    return CellList(path, places, axes), stated, usual


def _table(path: Path) -> tuple[Table, str, str]:
    for axes, stems, usual in _LAYOUTS:
        wanted = {
            axis: [f"{stem}_{unit}" for unit in _UNITS for stem in names] + names
            for axis, names in zip(axes, stems, strict=True)
        }
        wanted |= {"unit": ["unit", "units"], "type": ["type"]}
        if (table := find_table(path, wanted, list(axes))) is not None:
            return table, axes, usual
    raise no_header(path, ["x_um", "y_um", "z_um or the like"])


def _cells_only(path: Path, table: Table, notes: Notes) -> list[tuple[int, dict[str, str]]]:
    """cellfinder's tables also list what it has rejected."""
    types = {plain_id(row["type"]) for _, row in table}
    if _CELL not in types or not types <= {_CELL, *_REJECTED}:
        table.further += table.set_aside("type")
        return table
    cells = [(line, row) for line, row in table if plain_id(row["type"]) == _CELL]
    if len(cells) < len(table):
        notes.warn(_only_cells(path, len(table) - len(cells), "delete the column `type`"))
    return cells


def _only_cells(path: Path, others: int, remedy: str) -> str:
    return (
        f"{path.name} is taken for cellfinder's, in which type 2 is a cell, so {others:,} points "
        f"of other types are left out. If they are cells too, {remedy}."
    )


def _markers(path: Path, notes: Notes, fijis: bool) -> CellList:
    """The voxels x, y, z of the cells. The two programs share the format, but not its meaning."""
    with parsing(path, "the XML of cellfinder or Cell Counter"):
        root = ElementTree.fromstring(read_text(path).lstrip())
        if root.tag != "CellCounter_Marker_File":
            raise ValueError(f"it begins with <{root.tag}>")
        markers: dict[str, list[list[float]]] = {}
        for group in root.iterfind("Marker_Data/Marker_Type"):
            markers.setdefault(str(int(group.findtext("Type", ""))), []).extend(
                [float(marker.findtext(f"Marker{axis}", "")) for axis in "XYZ"]
                for marker in group.iterfind("Marker")
            )
        every = np.reshape([place for group in markers.values() for place in group], (-1, 3))
        if not np.isfinite(every).all():
            raise ValueError("a marker has no finite place")
    image = root.findtext("Image_Properties/Image_Filename", "").strip()
    certain = image in ("", "placeholder.tif")
    fijis |= root.find(".//Name") is not None or not set(markers) <= {_CELL, *_REJECTED}
    if not certain and (fijis or _CELL not in markers):
        notes.assumed.append(
            f"{path.name} is of Fiji's Cell Counter: every type is a cell, and planes count from 1."
        )
        return CellList(path, every - (0, 0, 1), "xyz", stack=image)
    cells = np.reshape(markers.get(_CELL, []), (-1, 3))
    if len(every) and not len(cells):
        raise InputError(
            f"{path} has no marker of type 2, which is a cell in cellfinder. Give its classified "
            "cells, cell_classification.xml, and not its candidates."
        )
    if not certain:
        notes.warn(_only_cells(path, len(every) - len(cells), "give them in a table"))
    elif len(cells) < len(every):
        notes.assumed.append(f"{len(every) - len(cells):,} points of {path.name} are no cells.")
    return CellList(path, cells, "xyz")
