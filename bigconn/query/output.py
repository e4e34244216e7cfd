"""Result files, which appear whole or not at all and replace nothing unasked."""

import csv
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bigconn.errors import InputError, StorageError
from bigconn.store.folder import Folder, PathLike


def ending(path: PathLike, known: Iterable[str]) -> str:
    """Which of the `known` endings a path has."""
    endings = list(known)
    for candidate in endings:
        if str(Folder.at(path)).lower().endswith(candidate):
            return candidate
    raise InputError(
        f"The ending of {os.fspath(path)} names no format. Use one of {', '.join(endings)}."
    )


def check_vacant(path: PathLike | Folder, force: bool) -> None:
    """Refuse a path that cannot take a new file. Call it before any long work."""
    place = Folder.at(path)
    if place.is_local and os.path.isdir(place.url):
        raise InputError(f"{place} is a folder. Give the name of a file to write.")
    if not force and place.exists():
        raise InputError(f"{place} already exists. Choose another path, or add --force.")


@contextmanager
def published_file(path: PathLike, force: bool) -> Iterator[Path]:
    """A local file to write, which goes to `path` only if the block ends well."""
    parent, name = Folder.at(path).url.rsplit("/", 1)
    with published_files(Folder(parent or "/"), [name], force) as scratch:
        yield scratch / name


@contextmanager
def published_files(folder: Folder, names: Sequence[str], force: bool) -> Iterator[Path]:
    """A local folder in which to write `names`. They move to `folder` if the block ends well."""
    for name in names:
        check_vacant(folder / name, force)
    near = None
    if folder.is_local:
        # On the same disk, so that publishing is a rename.
        near = next(p for p in (Path(folder.url), *Path(folder.url).parents) if p.exists())
    try:
        with tempfile.TemporaryDirectory(".partial", ".bigconn-", near) as scratch:
            yield Path(scratch)
            for name in names:
                check_vacant(folder / name, force)
            folder.make()
            for name in names:
                _publish(os.path.join(scratch, name), folder, name)
    except OSError as error:
        raise StorageError(
            f"Cannot write {folder / names[0]}: {error.strerror or error}. "
            "Check the path, its permissions and the free space."
        ) from error


def write_csv(path: PathLike, rows: Iterable[Iterable[Any]], force: bool) -> None:
    """Write a table in which a spreadsheet takes no text for a formula."""
    with (
        published_file(path, force) as scratch,
        open(scratch, "w", newline="", encoding="utf-8") as file,
    ):
        csv.writer(file).writerows(map(_inert, row) for row in rows)


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{cell}" if risky else cell


def _publish(scratch: str, folder: Folder, name: str) -> None:
    if folder.is_local:
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, (folder / name).url)
    else:
        folder.upload(name, scratch)
