"""Wide, long and transposed tables by region, with one or two header rows, all in one form."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from bigconn.errors import InputError
from bigconn.importers.request import Notes, Options
from bigconn.importers.tables.headings import (
    COLUMNS,
    RELATIVE,
    REQUIRED,
    SUMMARIES,
    Column,
    side_of,
    sided,
    stereotaxic,
)
from bigconn.importers.tracing.sheet import lists_volumes
from bigconn.io.files.cells import Line, RawTable, find_block
from bigconn.io.files.numbers import are_numbers, ungrouped_id
from bigconn.io.files.tables import heading, places_of, unique_places
from bigconn.words import listed

Rows = Sequence[list[str]]

# The columns of a long table. Those of its values go by the words of --values.
_KEYS = {
    "region": (
        *("target", "target_region", "target_structure", "region", "region_acronym", "acronym"),
        *("structure", "structure_acronym", "structure_id", "region_id", "structure_name"),
        *("region_name", "variable", "name"),
    ),
    "side": ("target_hemisphere", "target_side", "hemisphere", "side", "hemi"),
}
_VALUES = {
    "volume": ("projection_volume", "projection_volume_mm3", "axon_mm3"),
    "normalized": ("normalized_projection_volume", "npv", "npv_online"),
    "density": ("projection_density", "density"),
    "": ("value", "values"),
}
_EMPTY = ("", "unnamed")
_CORNERS = ("", "unnamed_0", *_KEYS["region"], *_KEYS["side"])


@dataclass(frozen=True)
class ExperimentTable:
    """Each column has a cell for each experiment, and a region's is headed like VISp_ipsi."""

    path: Path
    columns: list[Column]
    values: str | None  # what the regions' numbers are, if the user or a heading says so


def is_table(file: Path, options: Options) -> bool:
    """Whether a file is a table by region, and not a sheet of volumes."""
    return find_block(file, _start, options.worksheet) is not None


def read_layout(file: Path, options: Options, notes: Notes) -> ExperimentTable:
    block = find_block(file, _start, options.worksheet)
    assert block is not None
    head, word = [row for _, row in block.rows[:2]], "Line"
    if _is_long(head[0]):
        return _pivoted(file, _columns(block, word), options.values, notes)
    if not _is_wide(head):
        headings, rows = block.header_and_rows(whole=True)
        turned = _turned([headings, *(row for _, row in rows)])
        block, word = RawTable(file, list(enumerate(turned, 1))), "Column"
    columns = _columns(block._replace(rows=_with_one_header(block.rows)), word)
    corners = _CORNERS if word == "Column" else ("", "unnamed_0")
    if "id" not in places_of([each.heading for each in columns], COLUMNS):
        first = columns[0]
        counts = first.cells == list(map(str, range(len(first.cells))))
        distinct = len(set(first.cells) - {""}) == len(first.cells)
        if heading(first.heading) in corners and distinct and not counts:
            columns[0] = Column("id", first.cells, first.places)
    return ExperimentTable(file, columns, options.values)


def _start(rows: Rows) -> int | None:
    """The row at which a table by region begins, in any layout."""
    for index, row in enumerate(rows):
        if _is_long(row) or _is_wide(rows[index : index + 2]):
            return index
        if lists_volumes(row):
            return None
    if not _is_wide(_turned([row for row in rows if len(row) > 1])[:2]):
        return None
    # Titles end sooner than the table's rows, and R's header one cell sooner.
    ends = [max((n for n, cell in enumerate(row, 1) if cell), default=0) for row in rows]
    starts = (
        ends[n] and row[0][:1] != "#" and (ends[n] >= max(ends) - 1 or _is_known(row[0]))
        for n, row in enumerate(rows)
    )
    return next((n for n, begins in enumerate(starts) if begins), None)


def _is_known(text: str) -> bool:
    return bool(places_of([text], COLUMNS) or sided(text))


def _is_wide(rows: Rows) -> bool:
    """Two of its columns are enough, so that a message can name one that is missing."""
    if not rows or not (headings := _joined(rows, ()) or rows[0]):
        return False
    found = places_of(headings, COLUMNS)
    sides = [part[1] for text in headings if (part := sided(text))]
    known, relative = len(found.keys() & REQUIRED), sum(side in RELATIVE for side in sides)
    if lists_volumes(headings):
        return known > 1 and relative > 0
    named = known or "id" in found or not headings[0]
    return known + relative > 1 or bool(named and (sides or found.keys() & SUMMARIES))


def _is_long(headings: list[str]) -> bool:
    keys, fixed = places_of(headings, _KEYS), places_of(headings, COLUMNS)
    if "region" not in keys or fixed.get("id", keys["region"]) == keys["region"]:
        return False
    has_values = places_of(headings, _VALUES) or any(map(side_of, headings))
    return bool(has_values) and not any(
        p[1] in RELATIVE for p in filter(None, map(sided, headings))
    )


def _turned(rows: Rows) -> list[list[str]]:
    return list(map(list, zip_longest(*rows, fillvalue="")))


def _joined(header: Rows, body: Rows) -> list[str] | None:
    """One header from two rows, if either has the sides. A merged cell holds until the next."""
    if len(header) < 2 or sum(any(map(side_of, row)) for row in header) != 1:
        return None
    upper, lower = _turned(_turned(header))
    sides_above = any(map(side_of, upper))
    if any(are_numbers([cell]) for cell in (upper if sides_above else lower)):
        return None  # an experiment, with a label such as "left"
    if not sides_above and not next(a for a, b in zip(upper, lower, strict=True) if side_of(b)):
        return None  # a title
    cells, headings, surgeons = _turned(body), [], stereotaxic(lower)
    band = ""
    for place in range(len(upper)):
        band = upper[place] or band
        name, side = (lower[place], band) if sides_above else (band, lower[place])
        words = place < len(cells) and Column(name, cells[place], []).has_words()
        other = place in surgeons or (words and not upper[place])
        if name and side_of(side) and not other and not places_of([name], COLUMNS):
            headings.append(f"{name}_{side_of(side)}")
        else:  # pandas writes "Unnamed: 0_level_1" for an empty heading
            headings.append(upper[place] if heading(lower[place])[:7] in _EMPTY else lower[place])
    return headings


def _with_one_header(lines: list[Line]) -> list[Line]:
    rows = [row for _, row in lines]
    if (headings := _joined(rows[:2], rows[2:])) is None:
        return lines
    if rows[2:] and places_of(rows[2], COLUMNS):  # pandas gives its index's names a third row
        headings = [b or a for a, b in zip_longest(headings, rows[2], fillvalue="")]
        return [(lines[0][0], headings), *lines[3:]]
    return [(lines[0][0], headings), *lines[2:]]


def _columns(block: RawTable, word: str) -> list[Column]:
    headings, rows = block.header_and_rows(whole=True)
    if not rows:
        raise InputError(f"{block.path} lists no experiment. Add a line for each below the header.")
    places = [f"{word} {line} of {block.path}" for line, _ in rows]
    return [Column(text, [row[n] for _, row in rows], places) for n, text in enumerate(headings)]


def _pivoted(
    path: Path, columns: list[Column], values: str | None, notes: Notes
) -> ExperimentTable:
    """From a row for each experiment, region and side."""
    headings = [each.heading for each in columns]
    fixed, keys = unique_places(path, headings, COLUMNS), unique_places(path, headings, _KEYS)
    kinds = unique_places(path, headings, _VALUES)
    regions = columns[keys["region"]]
    if all(map(sided, regions.cells)):
        keys.pop("side", None)  # it can only be the injection's
    if sides := [place for place, text in enumerate(headings) if side_of(text)]:
        measured = {place: [headings[place]] * len(regions.cells) for place in sides}
    elif (kind := next((k for k in kinds if values in (None, k) or not k), None)) is None:
        raise InputError(
            f"--values is {values}, and {path} has "
            f"{listed([headings[place] for place in kinds.values()])}. Leave it out."
        )
    else:
        blank = [""] * len(regions.cells)
        measured = {kinds[kind]: columns[keys["side"]].cells if "side" in keys else blank}
        values = kind or values

    ids = list(map(ungrouped_id, columns[fixed["id"]].cells))
    starts = dict(reversed(list(zip(ids, regions.places, strict=True))))
    starts = {name: starts[name] for name in ids}

    def gathered(text: str, column: Column, rows: Sequence[int], strict: bool) -> Column | None:
        """Each experiment's one cell among these rows; None if it has several, and may have."""
        cells, places = dict.fromkeys(starts, ""), dict(starts)
        for row in rows:
            name, cell = ids[row], column.cells[row]
            if not cells[name]:
                cells[name], places[name] = cell, column.places[row]
            elif cell and cell != cells[name] and strict:
                raise InputError(
                    f"{column.places[row]} gives experiment {name} a second {text}, {cell}, after "
                    f"{cells[name]}. Keep one."
                )
            elif cell and cell != cells[name]:
                return None
        return Column(text, list(cells.values()), list(places.values()))

    found: list[Column | None] = [Column("id", list(starts), list(starts.values()))]
    for place in sorted(set(range(len(columns))) - {fixed["id"], *keys.values(), *measured}):
        found.append(
            gathered(headings[place], columns[place], range(len(ids)), place in fixed.values())
        )
        if found[-1] is None and headings[place]:
            notes.assumed.append(f"The column {headings[place]!r} varies by row, and is not used.")
    for place, words in measured.items():
        for text, rows in _rows_by_heading(regions, words).items():
            found.append(gathered(text, columns[place], rows, True))
    return ExperimentTable(path, list(filter(None, found)), values)


def _rows_by_heading(regions: Column, sides: list[str]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for row, (name, word) in enumerate(zip(regions.cells, sides, strict=True)):
        side = side_of(word)
        if not name or (word and not side):
            raise InputError(
                f"{regions.places[row]} has the region {name!r} and the side {word!r}. Give a "
                "region with ipsi, contra, left or right, or delete the line."
            )
        rows.setdefault(f"{name}_{side}" if side else name, []).append(row)
    return rows
