"""The cells of a table in text or in a workbook, each row with the number of its line."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from bigconn.errors import InputError
from bigconn.io.files.limits import check_array
from bigconn.io.files.opening import parsing
from bigconn.io.files.text import read_text
from bigconn.io.files.workbook import is_workbook, worksheets
from bigconn.words import listed

Line = tuple[int, list[str]]
Locator = Callable[[list[list[str]]], int | None]  # from the first rows, where a table begins

_DELIMITERS = ",\t;|"
_HEAD = 50  # lines, among which a table must begin
_END = "\x1f"  # which `read_text` never gives
_TOO_FEW = "Check that the file is whole. Keep a missing value's cell, and start a note with #."
_TOO_MANY = "With more cells than its header, it needs quotes around one that holds the separator."


class RawTable(NamedTuple):
    """The rows of a table from its header on, as they are written."""

    path: Path
    rows: list[Line]
    delimiter: str = ""  # none in a workbook, whose cells cannot shift

    def header_and_rows(self, whole: bool = False) -> tuple[list[str], list[Line]]:
        """Rows as long as the header, without empty ones and notes. `whole` refuses short ones."""
        headings = [" ".join(cell.split()) for cell in self.rows[0][1]]
        width = max(place for place, text in enumerate(["id", *headings]) if text)
        rows = [(line, row) for line, row in self.rows[1:] if not _is_note(row, width * whole)]
        # R's write.table gives the rows' names no heading. Where rows may be short, only their
        # numbers tell that from a further column at the end.
        longer = all(len(row) == len(headings) + 1 for _, row in rows)
        numbered = all(row[0] == str(n) for n, (_, row) in enumerate(rows, 1))
        if longer and (whole or numbered) and any(row[-1] for _, row in rows):
            headings, width = ["", *headings], width + 1
        for line, row in rows:
            # A name or a note may go over several lines, but not over what could be a row.
            for place, cell in enumerate(row if self.delimiter else ()):
                if "\n" in cell and cell.count(self.delimiter) >= min(max(place, 2), width - 1):
                    raise self.open_quote(line)
            if any(row[width if whole else len(headings) :]) or (whole and len(row) < width):
                raise InputError(
                    f"Line {line} of {self.path} has {len(row)} cells under {width} headings. "
                    + (_TOO_FEW if len(row) < width else _TOO_MANY)
                )
        return headings, [(n, row + [""] * (len(headings) - len(row))) for n, row in rows]

    def open_quote(self, line: int) -> InputError:
        return InputError(
            f"Line {line} of {self.path} has a cell that does not end on that line, and would "
            'swallow the rows after it. Close its quote ("), delete the quote, or put the cell on '
            "one line."
        )


def find_block(path: Path, locate: Locator, worksheet: str | None = None) -> RawTable | None:
    """The table that `locate` finds, on any worksheet or with any delimiter."""
    text = read_text(path)
    if is_workbook(path):
        return _in_workbook(path, locate, worksheet)
    head, found = "\n".join(text.split("\n", _HEAD)[:_HEAD]), []
    for delimiter in filter(f"{head},".__contains__, _DELIMITERS):
        rows = _split(path, head, delimiter)
        if (start := locate([row for _, row in rows])) is not None:
            found.append((rows[start][0], -len(rows[start][1]), start, delimiter))
    if not found and " " in head:  # R's default, but a title has spaces too
        words = [row for _, row in _split(path, head, " ")]
        start = locate(words)
        if start is not None and all(locate([[word]]) is None for word in words[start]):
            found.append((0, 0, start, " "))
    if not found:
        return None
    *_, start, delimiter = min(found)
    block = RawTable(path, _split(path, text, delimiter)[start:], delimiter)
    if (last := block.rows.pop())[1] != ['end"']:
        raise block.open_quote(last[0])
    return block


def _in_workbook(path: Path, locate: Locator, wanted: str | None) -> RawTable | None:
    sheets = worksheets(path)
    if wanted is not None and wanted not in sheets:
        raise InputError(
            f"{path} has no worksheet {wanted!r}. Give {listed(list(map(repr, sheets)), 'or')}."
        )
    blocks = {
        name: RawTable(path, list(enumerate(rows, 1))[start:])
        for name, rows in sheets.items()
        if wanted in (None, name) and (start := locate(rows[:_HEAD])) is not None
    }
    filled = [name for name, block in blocks.items() if len(block.rows) > 1]
    if len(filled) > 1:
        raise InputError(
            f"{path} has such a table on each of the worksheets {listed(list(map(repr, filled)))}. "
            "Join them, or hide all but one. For a table by region, --worksheet chooses one."
        )
    return next((blocks[name] for name in [*filled, *blocks]), None)


def _split(path: Path, text: str, delimiter: str) -> list[Line]:
    """pandas fills short rows and counts no lines, so each line gets a last cell that marks it.

    A further line has a quote, which closes any that the text leaves open.
    """
    import pandas as pd

    lines = text.split("\n")
    width = max(line.count(delimiter) for line in lines) + 2
    check_array(str(path), (len(lines), width), 16)
    with parsing(path, "a table with sound quotes"):
        frame = pd.read_csv(
            io.StringIO(f"{delimiter}{_END}\n".join(["", *lines, f'end"{delimiter}{_END}'])),
            sep=delimiter,
            names=range(2 * width),  # a cell with a line break joins two lines' cells
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        )
    rows, line = [], 1
    for row in frame.to_numpy()[1:].tolist():
        cells = [cell.replace(f"{delimiter}{_END}", "") for cell in row[: row.index(_END)]]
        rows.append((line, [cell.strip() for cell in cells]))
        line += 1 + "".join(cells).count("\n")
    return rows


def _is_note(row: list[str], width: int) -> bool:
    return not any(row) or (row[0].startswith("#") and (len(row) < width or not any(row[1:])))
