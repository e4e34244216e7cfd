"""Tables with named columns, as spreadsheets, pandas and R save them."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from bigconn.errors import InputError
from bigconn.io.files.cells import find_block
from bigconn.io.files.text import read_text

Row = tuple[int, dict[str, str]]  # a line number, and that line's cells by column
Columns = Mapping[str, Sequence[str]]  # the headings that each column may have, best first
Further = list[tuple[str, list[str]]]  # columns by their headings, each with a cell for every row

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm")
BLANKS = ("", "na", "n/a", "#n/a", "<na>", "nan", "none", "null", "-")


class Table(list[Row]):
    """The rows of a table, and what else its file holds."""

    names: dict[str, str]  # the heading of each column that was found, as it is written
    further: Further  # the other columns

    def set_aside(self, column: str) -> Further:
        """Take out a column whose cells are not what its heading promised."""
        cells = [row[column] for _, row in self]
        for _, row in self:
            row[column] = ""
        return [(self.names.pop(column, column), cells)]


def read_table(path: Path, columns: Columns, required: Sequence[str]) -> Table:
    """The rows below the first line that names the `required` columns."""
    if (rows := find_table(path, columns, required)) is None:
        raise no_header(path, required)
    return rows


def no_header(path: Path, required: Sequence[str]) -> InputError:
    return InputError(
        f"{path} has no header line with the columns {', '.join(required)}; it begins "
        f"{read_text(path).strip()[:80].partition(chr(10))[0]!r}. Add one, with commas or tabs."
    )


def find_table(path: Path, columns: Columns, required: Sequence[str]) -> Table | None:
    """Like `read_table`, but None if no line is such a header."""
    needed = {column: columns[column] for column in required}

    def locate(rows: list[list[str]]) -> int | None:
        found = (n for n, row in enumerate(rows) if len(places_of(row, needed)) == len(needed))
        return next(found, None)

    if (block := find_block(path, locate)) is None:
        return None
    written, rows = block.header_and_rows()
    places = unique_places(path, written, columns)
    empty = dict.fromkeys(columns, "")
    table = Table((line, empty | {n: row[at] for n, at in places.items()}) for line, row in rows)
    table.names = {name: written[at] for name, at in places.items()}
    rest = sorted(set(range(len(written))) - set(places.values()))
    table.further = [(written[at], [row[at] for _, row in rows]) for at in rest]
    return table


def places_of(headings: Sequence[str], columns: Columns) -> dict[str, int]:
    """Where each of `columns` is, of those that are there."""
    folded = list(map(heading, headings))
    found = {column: [name for name in columns[column] if name in folded] for column in columns}
    return {column: folded.index(names[0]) for column, names in found.items() if names}


def unique_places(path: Path, headings: Sequence[str], columns: Columns) -> dict[str, int]:
    places, folded = places_of(headings, columns), list(map(heading, headings))
    for place in places.values():
        if folded.count(folded[place]) > 1:
            raise InputError(f"{path} has two columns named {folded[place]}. Keep one.")
    return places


def heading(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.casefold()).strip("_")


def unless_blank(cell: str) -> str:
    """The cell, or nothing if it only says that there is no value."""
    return "" if cell.casefold() in BLANKS else cell


def as_texts(values: np.ndarray, where: str) -> list[str]:
    """The names or ids in an array."""
    if values.dtype.kind == "f" and values.itemsize < 8 and (np.abs(values) > 2**24).any():
        raise InputError(f"{where} holds {values.dtype}, which rounds ids. Give integers.")
    return list(map(as_text, values.ravel().tolist()))


def as_text(value: object) -> str:
    """A name or an id from an array. MATLAB keeps whole numbers as doubles."""
    if value is None or (isinstance(value, float) and value.is_integer()):
        return "" if value is None else str(int(value))
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def plain_id(text: str) -> str:
    """An id with plain spaces, and a whole number without what a spreadsheet or NumPy adds."""
    text = " ".join(text.split())
    if match := re.fullmatch(r"(-?\d+)\.0+", text):
        return match[1]
    # 9.97E+02 has all the digits of its number, but a spreadsheet's 1.00141E+08 has lost some.
    match = re.fullmatch(r"-?\d\.(\d{1,30})e\+(\d\d)", text, re.IGNORECASE | re.ASCII)
    if match and int(match[2]) <= len(match[1]) and int(number := Decimal(text)) == number:
        return str(int(number))
    return text
