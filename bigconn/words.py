"""Names and numbers as a sentence has them, and tables as a terminal shows them."""

import math
from collections.abc import Container, Sequence


def listed(names: Sequence[str], last: str = "and", most: int = 20) -> str:
    """Such as "A, B and C", or with `most` of 2, "A, B and 1 more"."""
    shown = list(names[:most])
    if len(names) > most:
        shown.append(f"{len(names) - most:,} more")
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}" if len(shown) > 1 else "".join(shown)


def with_commas(*parts: str) -> str:
    """Those of the parts that are not empty, such as a title and its remarks."""
    return ", ".join(part for part in parts if part)


def number_text(value: float | None, form: str = ",", unknown: str = "-") -> str:
    return unknown if value is None or math.isnan(value) else format(value, form)


def interval_text(low: float | None, high: float | None, digits: int) -> str:
    ends = [number_text(end and float(f"{end:.{digits}g}"), ".5g") for end in (low, high)]
    return "-" if "-" in ends else " to ".join(ends)


def aligned(rows: list[dict[str, str]], left: Container[str], empty: bool = False) -> list[str]:
    """The lines of a table, with the keys as its header. A column of nothing needs `empty`."""
    names = [name for name in rows[0] if empty or any(row[name] for row in rows)]
    columns = []
    for name in names:
        cells = [name, *(row[name] for row in rows)]
        pad, width = str.ljust if name in left else str.rjust, max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return ["  ".join(["", *line]).rstrip() for line in zip(*columns, strict=True)]
