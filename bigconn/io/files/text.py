"""Text and JSON as editors save them. pandas reads JSON only in a layout that it is told."""

import functools
import json
import re
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.io.files.limits import check_text
from bigconn.io.files.opening import parsing, visible
from bigconn.io.files.workbook import is_workbook, worksheets

log = get_logger(__name__)

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def read_text(path: Path) -> str:
    """A file's text in composed Unicode, with line ends as \\n. Of a workbook, its first sheet."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the file in it that you mean.")
    if is_workbook(path):
        return "\n".join(map("\t".join, next(iter(worksheets(path).values()), [])))
    check_text(path, path.stat().st_size)
    return decoded(path, path.read_bytes())


@functools.lru_cache(1)  # a reader may try several sets of headings
def decoded(path: Path, raw: bytes) -> str:
    # A sample of one character turns off the guess by language, which takes some tables of
    # numbers in UTF-8 for Windows-1252.
    found = from_bytes(raw, 1, 1, cp_isolation=_ENCODINGS, threshold=100).best()
    if found is None:
        raise InputError(f"{path} is no text in a known encoding. Save it as UTF-8.")
    if found.encoding == "cp1252" or "\x00" in str(found):
        log.warning(
            "%s is not UTF-8, and was read as Windows-1252. If names look garbled, save it as CSV "
            "UTF-8.",
            path,
        )
    text = re.sub(r"(?<!\r)\r+\n|\r", "\n", visible(str(found)))
    return re.sub(r"(?m)^```\w*$", "", text)  # the fence of a table that was pasted from Markdown


def read_json(path: Path) -> Any:
    """The value in a JSON file, or the list of values in one that has a value on each line."""
    with parsing(path, "JSON"):
        try:
            return json.loads(text := read_text(path))
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in text.split("\n") if line.strip()]


def json_rows(value: Any) -> list[Any]:
    """The entries of a list, of the Allen API's reply, or of a table in any layout of pandas'."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else [value]
    if "msg" in value:
        return json_rows(value["msg"])
    if isinstance(rows := value.get("data"), list):
        names = value.get("columns")
        return [dict(zip(names, row, strict=True)) for row in rows] if names else rows
    parts = list(value.values())
    if all(map(str.isdecimal, value)) and not any(isinstance(part, dict) for part in parts):
        return parts
    if all(isinstance(part, dict) for part in parts):
        if not {"id", "data_set_id", "acronym"} & set(parts[0]):  # a key for each column
            value = {row: {key: value[key][row] for key in value} for row in parts[0]}
        # The rows' keys may be ids, but not if they only count the rows.
        counted = set(value) == set(map(str, range(len(value))))
        return [row if counted else {"index": key, **row} for key, row in value.items()]
    if all(isinstance(part, list) for part in parts):
        return [dict(zip(value, row, strict=True)) for row in zip(*parts, strict=True)]
    return [value]
