"""Lists of experiment ids, as people, spreadsheets, pandas, NumPy and JSON write them."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.flags import flag_of, get_logger
from bigconn.importers import columns
from bigconn.importers.request import Names, split_names
from bigconn.io.files.limits import check_array
from bigconn.io.files.opening import local_path, parsing
from bigconn.io.files.tables import as_texts, find_table, heading, plain_id
from bigconn.io.files.text import json_rows, read_json, read_text
from bigconn.io.files.workbook import is_workbook, worksheets
from bigconn.store.folder import PathLike
from bigconn.words import listed

log = get_logger(__name__)

_FILE_NAME = re.compile(r"\.(txt|csv|tsv|json|npy|xls[xm]?)$", re.IGNORECASE)


def id_list(ids: Names | PathLike | None, name: str = "ids") -> tuple[str, ...]:
    """Experiment ids from a sequence, from text with commas, or from the file that `ids` names."""
    if len(items := parts(ids)) > 1:
        return tuple(dict.fromkeys(key for item in items for key in id_list(item, name)))
    if isinstance(ids, str) and names_a_file(ids):
        ids = Path(ids)
    if not isinstance(ids, os.PathLike):
        given: Any = ids
        if hasattr(given, "columns"):  # a DataFrame, which would iterate over its headings
            given = _column({key: given[key] for key in given.columns}, flag_of(name))
        if isinstance(given, str):
            given = ",".join(_unbracketed(given) or [given])
        elif isinstance(given, np.ndarray):
            given = _flat(given, flag_of(name))
        return tuple(dict.fromkeys(map(plain_id, split_names(given, name))))
    path = local_path(ids, flag_of(name))
    words = _array_words(path) if path.suffix.lower() == ".npy" else _words(path)
    if not (found := tuple(dict.fromkeys(filter(None, map(plain_id, words))))):
        raise InputError(f"{path}, given as {flag_of(name)}, lists no id. Put one on each line.")
    return found


def parts(ids: Any) -> list[Any]:
    """The items of text that has files among its commas; any other list is one part."""
    items = ids.split(",") if isinstance(ids, str) and not os.path.isfile(ids) else []
    return [item.strip() for item in items] if any(map(names_a_file, items)) else [ids]


def names_a_file(ids: Names | PathLike) -> bool:
    if isinstance(ids, str):
        return os.path.isfile(ids) or bool(_FILE_NAME.search(ids))
    return isinstance(ids, os.PathLike)


def _array_words(path: Path) -> list[str]:
    with parsing(path, "a NumPy array of numbers or text, without pickled objects"):
        values = np.load(path, mmap_mode="r", allow_pickle=False)
        check_array(str(path), values.shape, 64)
        return _flat(values, str(path))


def _flat(values: np.ndarray, where: str) -> list[str]:
    if values.size != max(values.shape, default=1) and values.size:
        raise InputError(f"{where} has shape {values.shape}. Give one column of ids.")
    return as_texts(values, where)


def _words(path: Path) -> list[str]:
    if words := _unbracketed(text := read_text(path)):
        return words
    if path.suffix.lower() == ".json" or re.match(r"\s*(\{|\[\s*[{\[])", text):
        with parsing(path, "a list of ids in JSON"):
            return list(_json_words(json_rows(read_json(path)), path))
    if (rows := find_table(path, {"id": columns.ID}, ["id"])) is not None:
        for warning in columns.doubts(path, rows.further, columns.IDS):
            log.warning("%s", warning)
        return [row["id"] for _, row in rows]
    if is_workbook(path) and len(pages := worksheets(path)) > 1:
        raise InputError(
            f"{path} has the worksheets {listed(list(map(repr, pages)))}. Head the column of ids "
            "`id`."
        )
    lines = (line.partition("#")[0] for line in text.split("\n"))
    table = [[cell.strip().strip("\"'") for cell in re.split("[,;\t]", line)] for line in lines]
    table = _without_index([row for row in table if any(row)])
    # Spaces part numbers, but may be inside a lab's own names.
    cells = (cell for row in table for cell in row)
    parts = (cell.split() if re.fullmatch(r"[\d\s.e+]+", cell) else [cell] for cell in cells)
    return [word for part in parts for word in part]


def _without_index(table: list[list[str]]) -> list[list[str]]:
    """pandas heads an unnamed column with 0, and numbers the rows unless it is told not to."""
    if table[:1] == [["", "0"]]:
        return [row[1:] for row in table[1:]]
    numbered = all(len(row) == 2 and row[0] == str(index) for index, row in enumerate(table))
    # Short ids may count from 0 themselves.
    long = all(len(row[-1]) > 5 for row in table[1:]) and len(table) > 1
    if numbered and long:
        return [row[1:] for row in table]
    return table[1:] if table[:1] == [["0"]] and long else table


def _unbracketed(text: str) -> list[str]:
    """The items of one flat list as JSON, Python or NumPy prints it; none for any other text."""
    text = re.sub(r"np\.\w{3,8}\(([^()]*)\)", r"\1", text.strip())
    if not (match := re.fullmatch(r"(?:array\()?\[([^\[\]{}\\]*)\]\)?", text)):
        return []
    items = re.findall(r'"([^"]*)"|\'([^\']*)\'|([^\s,]+)', match[1])
    return [first or second or bare.removesuffix(".") for first, second, bare in items]


def _json_words(entries: Iterable[Any], path: Path) -> Iterable[str]:
    for entry in entries:
        value = _column(entry, str(path)) if isinstance(entry, dict) else entry
        if isinstance(value, dict):
            yield from _json_words(value.values(), path)
        elif isinstance(value, list) and (len(value) == 1 or isinstance(entry, dict)):
            yield from _json_words(value, path)
        elif isinstance(value, str | int | float) and not isinstance(value, bool):
            yield str(value)
        else:
            raise ValueError(f"{str(value)[:40]} is no id")


def _column(table: Mapping[Any, Any], where: str) -> Any:
    """The column of ids, or the only one."""
    named = {heading(str(key)): values for key, values in table.items()}
    if key := next((key for key in columns.ID if key in named), None):
        return named[key]
    if len(named) > 1:
        named.pop("index", None)
    if len(named) != 1:
        raise InputError(
            f"{where} has the columns {listed(list(map(str, table)))}. Name the one with the ids "
            "`id`."
        )
    return next(iter(named.values()))
