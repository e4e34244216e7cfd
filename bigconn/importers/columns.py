"""The columns that any table may have: ids, labels, those not used, and those that may matter."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from bigconn.importers.labels import LINE, Labels, column_labels, label_name, label_values, row_of
from bigconn.importers.request import Notes
from bigconn.io.files.tables import Further, Table, heading, unless_blank
from bigconn.io.volumes.formats import ENDINGS
from bigconn.words import listed

Hints = dict[str, str]  # a pattern of words in a heading, and the remedy for ignoring them

# The headings of two columns, best first.
ID = (
    *("id", "experiment_id", "data_set_id", "ids", "experiment", "experiments"),
    *("experiment_ids", "section_data_set_id", "image_series_id", "exp_image_series_id", "name"),
)
MOUSE_LINE = ("line", "cre_line", "transgenic_line", "mouse_line")

_CHOICE = "exclud|includ|ignor|omit|skip|discard|reject|drop|keep|use$|usable|bad$|qc$"
ROWS: Hints = {_CHOICE: "Delete the rows that you do not want, or list them in --exclude-ids."}
SHEET: Hints = {
    **ROWS,
    "orient|axes|axis|flip|mirror|transpos|rotat": (
        "Give the axes of a row's volumes in a column `axes`, such as PIR, or `orientation`, such "
        "as asr."
    ),
    "(voxel|pixel)_?size|resolution|spacing": (
        "Sizes come from the headers, or from --voxel-size and --resolution."
    ),
    "scal(e|ing)|gain|factor|weights?$(?<!body_weight)|threshold|normali|offset": (
        "Values are taken as they are, so apply it to the volumes."
    ),
    "channel": "Save each channel as a volume of its own.",
    "atlas|labels$|ontology|margin|min_(share|valid)|(source|target)_regions|target_hemisphere": (
        "Give that as a flag, which holds for all rows."
    ),
}
IDS: Hints = {_CHOICE: "Every id in the file counts, so delete the rows that you do not mean."}
ONTOLOGY: Hints = {"parent|ancest|path$": "Name it `parent`, or `structure_id_path`."}
CELLS: Hints = {
    f"{_CHOICE}|type|class|count|weight|channel|prob|score": (
        "Every row counts as one cell, so list each cell once, and nothing else."
    )
}


def sheet_labels(path: Path, rows: Table, aside: Further, notes: Notes) -> list[dict[str, str]]:
    """Each row's labels, with its mouse line, in a sheet that lists files."""
    labels = take_labels(path, rows.further, aside, SHEET, notes)
    labels[LINE] = label_values(LINE, (row["line"] for _, row in rows))
    return [row_of(labels, index) for index in range(len(rows))]


def take_labels(path: Path, further: Further, aside: Further, hints: Hints, notes: Notes) -> Labels:
    """The further columns that look like no setting. The rest, and those `aside`, are noted."""
    labels = column_labels([each for each in further if not _doubt(path, *each, hints)])
    unused = [each for each in further if label_name(each[0]) not in labels]
    note_unused(path, unused + aside, hints, notes)
    return labels


def note_unused(path: Path, further: Further, hints: Hints, notes: Notes) -> None:
    if names := dict.fromkeys(name or "one without a heading" for name, _ in _filled(further)):
        notes.assumed.append(f"These columns of {path.name} are not used: {', '.join(names)}.")
    notes.warn(*doubts(path, further, hints))


def doubts(path: Path, further: Further, hints: Hints) -> Iterator[str]:
    return filter(None, (_doubt(path, *each, hints) for each in _filled(further)))


def _filled(further: Further) -> Further:
    return [each for each in further if any(map(unless_blank, each[1]))]


def _doubt(path: Path, name: str, cells: list[str], hints: Hints) -> str:
    start = f"The column {name!r} of {path.name} is not used"
    if hints is SHEET and (files := [cell for cell in cells if cell and _is_volume(path, cell)]):
        return (
            f"{start}, though it names volumes: {listed(files, most=2)}. If it is the data_mask, "
            "which is 1 where valid, or the injection_fraction, give it that name."
        )
    remedies = (hints[words] for words in hints if re.search(f"(^|_)({words})", heading(name)))
    remedy = next(remedies, "")
    return remedy and f"{start}, though it looks like a setting. {remedy}"


def _is_volume(sheet: Path, cell: str) -> bool:
    """By its ending, or as a folder of planes."""
    if cell.lower().rstrip("/").endswith((*ENDINGS, ".zarr")):
        return True
    return os.path.isdir(sheet.parent / cell) and any((sheet.parent / cell).glob("*.tif*"))
