"""A lab's own experiments: a sheet that lists volumes, with a label or mask volume."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from bigconn.errors import InputError
from bigconn.geometry.atlas import Structure
from bigconn.importers import columns
from bigconn.importers.brain import noted_brain
from bigconn.importers.request import LAYOUTS, Notes, Options
from bigconn.importers.tracing import experiments
from bigconn.importers.tracing.images import Images
from bigconn.importers.tracing.records import Record, chosen, is_cell_list
from bigconn.io.atlases.folders import atlas_reference
from bigconn.io.atlases.ontology import read_ontology
from bigconn.io.files.opening import named_file
from bigconn.io.files.tables import Table, places_of, plain_id, read_table, unless_blank
from bigconn.io.volumes.axes import from_origin, is_code
from bigconn.io.volumes.formats import open_volume
from bigconn.io.volumes.place.reference import Reference, read_reference
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem

_WITH_ATLAS = (*experiments.OPTIONS, "atlas", "mask", "axes", "orientation", "voxel_size")
OPTIONS = (*_WITH_ATLAS, "labels", "ontology")

_ROLES = {
    "injection": ("injection", "injection_density", "cells"),
    "projection": ("projection", "projection_density"),
    "injection_fraction": ("injection_fraction", "site"),
    "data_mask": ("data_mask", "valid", "valid_mask"),
}
_ENDINGS = ("", "_file", "_path", "_filename", "_file_name", "_filepath", "_file_path", "_image")
_FILES = {
    role: [name + end for name in names for end in _ENDINGS] for role, names in _ROLES.items()
}
_COLUMNS = {
    "id": columns.ID,
    "line": columns.MOUSE_LINE,
    "axes": ("axes",),
    "orientation": ("orientation",),
    "cell_units": ("cell_units", "cell_unit", "units", "unit"),
    "cell_order": ("cell_order",),
    "cell_channels": ("cell_channels",),
    **_FILES,
}
_REQUIRED = ("injection", "projection")


def lists_volumes(headings: list[str]) -> bool:
    """Whether a header is a sheet's."""
    return "projection" in places_of(headings, _FILES)


def import_sheet(sheet: Path, path: PathLike, options: Options, notes: Notes) -> Problem:
    if options.orientation in LAYOUTS:
        raise InputError(f"--orientation {options.orientation} is for matrices. Leave it out.")
    notes.warn(options.axes_warning())
    records = chosen(_records(sheet, options, notes), str(sheet), options, notes)
    reference = _reference(sheet, options, notes)
    labelled = bool(options.atlas or options.labels)
    brain = noted_brain(reference, notes, _mirrors(reference, options), labelled)
    images = Images(reference.grid, brain.tissue, brain.mirror, options, notes)
    if options.mask and brain.labels is not None:
        inside = images.mask(options.mask)
        if not (brain.tissue & inside).any():
            raise InputError(f"{options.mask} leaves no voxel in the brain. Check it.")
        brain = replace(brain, tissue=brain.tissue & inside, default=brain.default & inside)
    if not any("data_mask" in record.files for record in records):
        notes.assumed.append("No data_mask column: every voxel with a value counts as valid.")
    else:
        for record in records:
            if "data_mask" not in record.files:
                notes.remark(record.name, "No data_mask: every voxel with a value counts as valid")
    return experiments.import_tracing(records, brain, images, path, options, notes)


def _records(sheet: Path, options: Options, notes: Notes) -> list[Record]:
    records: dict[str, Record] = {}
    rows, aside = read_table(sheet, _COLUMNS, _REQUIRED), []
    if not any(is_code(row["orientation"]) for _, row in rows):  # it may say "coronal"
        aside += rows.set_aside("orientation")
    if not any(is_cell_list(Path(row["injection"])) for _, row in rows):
        aside += rows.set_aside("cell_units")
    first, index_cells = next(iter(rows.further), ("id", []))  # pandas and R give it no heading
    if "id" not in rows.names and not first and not any(map(str.isdecimal, index_cells)):
        for (_, row), cell in zip(rows, rows.further.pop(0)[1], strict=True):
            row["id"] = cell
    labels = columns.sheet_labels(sheet, rows, aside, notes)
    for (line, row), known in zip(rows, labels, strict=True):
        where = f"Line {line} of {sheet}"
        cells = {role: row[role] for role in _FILES if unless_blank(row[role])}
        for role in _REQUIRED:
            if role not in cells:
                raise InputError(f"{where} names no {role} volume. Fill it in, or delete the line.")
        name = plain_id(row["id"]) or cells["projection"]
        if name in records:
            raise InputError(f"{where} repeats the experiment {name!r}. List each one once.")
        wanted = cells if options.wants(name) else {}
        files = {role: named_file(sheet, cell, where) for role, cell in wanted.items()}
        records[name] = Record(name, files, known, axes=_axes(row, where), **_of_cells(row, where))
    if not records:
        raise InputError(f"{sheet} lists no experiment. Add a line for each below the header.")
    return list(records.values())


def _of_cells(row: dict[str, str], where: str) -> dict[str, Any]:
    """What a row says of its list of cells."""
    units, order, channels = (
        unless_blank(row[name]) for name in ("cell_units", "cell_order", "cell_channels")
    )
    if order.lower() not in ("", "xyz", "zyx"):
        raise InputError(f"{where} has the cell_order {order!r}. Give xyz or zyx.")
    if not re.fullmatch(r"([1-9][0-9]?)?", count := plain_id(channels)):
        raise InputError(f"{where} has the cell_channels {channels!r}. Give a number, such as 2.")
    return {
        "cell_units": units,
        "cell_order": order.lower(),
        "cell_channels": int(count) if count else None,
    }


def _axes(row: dict[str, str], where: str) -> str | None:
    """The two codes share their letters and mean the opposite, so each must keep to its case."""
    axes, origin = unless_blank(row["axes"]) or None, unless_blank(row["orientation"])
    if axes and not (is_code(axes) and axes.isupper()):
        raise InputError(
            f"{where} has the axes {axes!r}. Give in capitals the end towards which each axis "
            "grows, such as PIR; BrainGlobe's asr is PIL."
        )
    if origin and not (is_code(origin) and origin.islower()):
        raise InputError(
            f"{where} has the orientation {origin!r}. Give in lower case the end at which each "
            "axis starts, such as BrainGlobe's asr. A code such as RAS, which names where each "
            "ends, goes in a column `axes`."
        )
    if origin and axes not in (None, from_origin(origin)):
        raise InputError(
            f"{where} has the axes {axes} and the orientation {origin}, which disagree. Give one."
        )
    return from_origin(origin) if origin else axes


def _ontology(path: Path, notes: Notes) -> tuple[Structure, ...]:
    def seen(table: Table) -> None:
        has_tree = not {"parent", "path"}.isdisjoint(table.names)
        columns.note_unused(path, table.further, {} if has_tree else columns.ONTOLOGY, notes)

    return read_ontology(path, seen)


def _reference(sheet: Path, options: Options, notes: Notes) -> Reference:
    if options.atlas:
        options.allow("a sheet with --atlas", _WITH_ATLAS)
        return atlas_reference(options.atlas, options.resolution)
    if (path := options.labels or options.mask) is None:
        raise InputError(
            f"Nothing says where the brain is in the volumes of {sheet}. Add --labels VOLUME, "
            "--mask VOLUME or --atlas DIR."
        )
    return read_reference(
        open_volume(path),
        _ontology(options.ontology, notes) if options.ontology else (),
        labelled=options.labels is not None,
        axes=options.given_axes,
        voxel_um=options.voxel_size,
        resolution=options.resolution,
    )


def _mirrors(reference: Reference, options: Options) -> bool:
    if options.mirror is not None:
        return options.mirror
    by_default = bool(options.atlas) and not reference.obstacle
    return by_default or options.target_hemisphere in ("ipsi", "contra")
