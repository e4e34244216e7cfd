"""Which SWC files a folder, a zip or a sheet has, and their labels."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

from bigconn.errors import InputError
from bigconn.importers import columns
from bigconn.importers.request import Notes
from bigconn.io.files.limits import check_text
from bigconn.io.files.opening import named_file, parsing
from bigconn.io.files.tables import TABLE_ENDINGS, Table, find_table, plain_id
from bigconn.io.files.text import decoded, read_text

_ENDING = ".swc"
_FILE_COLUMNS = ("swc", "swc_file", "swc_path", "file", "filename", "file_name", "path")
_COLUMNS = {
    "swc": _FILE_COLUMNS,
    "id": (*columns.ID, "neuron", "neuron_id"),
    "line": columns.MOUSE_LINE,
}


@dataclass(frozen=True)
class NeuronFile:
    text: Callable[[], str]
    labels: dict[str, str]


def holds_neurons(source: Path) -> bool:
    if source.is_dir():
        return any(map(_is_swc, (each.relative_to(source) for each in source.rglob("*"))))
    ending = source.suffix.lower()
    return ending in (_ENDING, ".zip") or (ending in TABLE_ENDINGS and bool(_sheet(source)))


@contextmanager
def neuron_files(source: Path, notes: Notes) -> Iterator[dict[str, NeuronFile]]:
    """By name. They can be read meanwhile."""
    if source.is_dir():
        found = filter(_is_swc, (each.relative_to(source) for each in source.rglob("*")))
        yield _named({each: partial(read_text, source / each) for each in found})
    elif source.suffix.lower() == _ENDING:
        yield _named({Path(source.name): partial(read_text, source)})
    elif source.suffix.lower() == ".zip":
        with parsing(source, "a zip file"):
            archive = zipfile.ZipFile(source)
        with archive:
            members = {Path(each.filename.replace("\\", "/")): each for each in archive.infolist()}
            if not (names := [name for name in members if _is_swc(name)]):
                raise InputError(f"{source} holds no {_ENDING} file. Unpack it, and name the data.")
            yield _named({name: partial(_unzipped, archive, members[name]) for name in names})
    else:
        yield _listed(source, notes)


def _is_swc(path: Path) -> bool:
    """macOS adds a hidden twin of each file to a zip or a memory stick."""
    return path.suffix.lower() == _ENDING and not any(part[0] == "." for part in path.parts)


def _named(texts: dict[Path, Callable[[], str]]) -> dict[str, NeuronFile]:
    """By their stems, or with their folders if each brain numbers its own."""
    is_enough = len({path.stem for path in texts}) == len(texts)
    names = {
        path.stem if is_enough else str(PurePosixPath(*path.with_suffix("").parts)): path
        for path in texts
    }
    return {name: NeuronFile(texts[names[name]], {}) for name in sorted(names)}


def _unzipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> str:
    check_text(path := Path(str(archive.filename), member.filename), member.file_size)
    with parsing(path, "in a whole zip file"):
        return decoded(path, archive.read(member))


def _sheet(path: Path) -> Table | None:
    rows = find_table(path, _COLUMNS, ["swc"])
    return rows if rows and any(row["swc"].lower().endswith(_ENDING) for _, row in rows) else None


def _listed(sheet: Path, notes: Notes) -> dict[str, NeuronFile]:
    rows, files = _sheet(sheet), dict[str, NeuronFile]()
    assert rows
    for (line, row), labels in zip(rows, columns.sheet_labels(sheet, rows, [], notes), strict=True):
        where = f"Line {line} of {sheet}"
        if not row["swc"]:
            raise InputError(f"{where} names no SWC file. Fill it in, or delete the line.")
        path = named_file(sheet, row["swc"], where)
        if (name := plain_id(row["id"]) or path.stem) in files:
            raise InputError(f"{where} repeats the neuron {name!r}. Give each an id of its own.")
        files[name] = NeuronFile(partial(read_text, path), labels)
    return files
