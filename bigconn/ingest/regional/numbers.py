"""The numbers of a table, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

from bigconn.errors import InputError
from bigconn.volumes.files.tables import BLANKS

Cell = tuple[str, str]  # its text, and its place in words

_GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_PATTERNS = {
    mark: re.compile(
        rf"(?:(?:{_GROUPED % groups}|[+-]?\d+)(?:[{mark}]\d*)?|[+-]?[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, groups in ((".", "[, '’\xa0\u202f]"), (",", "[. '’\xa0\u202f]"))
}


def decimal_mark(cells: Iterable[Cell]) -> str:
    """The mark that a table uses. A cell such as 1,234 could have either, so the others decide."""
    shown: dict[str, Cell] = {}
    doubts: dict[str, Cell] = {}
    for text, where in cells:
        mark = max(".,", key=text.rfind)
        if _EITHER.fullmatch(text):
            doubts.setdefault(mark, (text, where))
        elif mark in text and mark not in shown and _PATTERNS[mark].fullmatch(text):
            shown[mark] = (text, where)
    if len(shown) > 1:
        (first, here), (second, there) = shown.values()
        raise InputError(
            f"{there} has {second!r}, while {here[0].lower()}{here[1:]} has {first!r}. Use a "
            "decimal point or a decimal comma, not both."
        )
    if not shown and "," in doubts:
        text, where = doubts[","]
        raise InputError(
            f"{where} has {text!r}, whose comma could mark decimals or thousands. Write it with a "
            "decimal point, or without the comma."
        )
    return next(iter(shown), ".")


def number(text: str, where: str, mark: str) -> float:
    """A cell's value; NaN if it is empty."""
    if text.casefold() in BLANKS:
        return math.nan
    plain = text.replace("−", "-")
    if _PATTERNS[mark].fullmatch(plain):
        value = float(re.sub(rf"[^\deE+\-{mark}]", "", plain).replace(",", "."))
        if math.isfinite(value):
            return value
    raise InputError(
        f"{where} has {text[:40]!r}, which is no number. Give the number alone, or leave the cell "
        "empty if it is unknown."
    )
