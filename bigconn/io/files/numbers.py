"""The numbers of a table, with a decimal point or a decimal comma.

pandas must be told a file's marks, and with a point for thousands it reads 0.5 as 5. So they are
found here, and a cell that could be read in two ways is refused.
"""

import math
import re
from collections.abc import Iterable, Sequence

from bigconn.errors import InputError
from bigconn.io.files.tables import plain_id, unless_blank

_SPACES = " '’\xa0\u202f"  # which may part thousands, as may the mark that is not the decimal one
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[-+−\d.,e ]*%?", re.IGNORECASE)
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?([1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+([{mark}]\d*)?"
        rf"|(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?)",  # thousands or an exponent
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in (".,", ",.")}


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that these cells are seen to use. A cell such as 1,234 could have either."""
    return {
        mark
        for text in texts
        for mark in ".,"
        if mark in text and not _EITHER.fullmatch(text) and _PATTERNS[mark].fullmatch(text)
    }


def number(text: str, marks: set[str]) -> float:
    """A cell's value, or NaN if it is empty. `marks` are those of its table."""
    if not unless_blank(text):
        return math.nan
    plain, readings = text.replace("−", "-"), ".,"
    if _EITHER.fullmatch(plain):
        if len(marks) > 1 or (not marks and "," in plain):
            raise InputError(
                f"{text!r}, whose mark could be for decimals or thousands. Use one decimal mark in "
                "the whole table, and none for thousands."
            )
        readings = "".join(marks) or "."
    for mark in readings:
        if _PATTERNS[mark].fullmatch(plain):
            if math.isfinite(value := float(plain.translate(_GROUPING[mark]))):
                return value
            break
    raise InputError(
        f"{text[:40]!r}, which is no number. Give the number alone, or leave the cell empty if it "
        "is unknown."
    )


def are_numbers(cells: Sequence[str]) -> bool:
    """Whether most of these cells look like numbers."""
    return 2 * sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) > len(cells)


def ungrouped_id(text: str) -> str:
    """An id without what a spreadsheet's format adds to a whole number."""
    if re.fullmatch(rf"[1-9]\d{{0,2}}([.,{_SPACES}])\d{{3}}(\1\d{{3}})*", text):
        return re.sub(r"\D", "", text)
    return plain_id(re.sub(r"^(\d+),0+$", r"\1", text))
