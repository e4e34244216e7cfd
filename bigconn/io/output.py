"""Result files, which appear whole or not at all and replace nothing unasked.

A result and its side files are replaced together, so no side file outlives its result.
"""

import csv
import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bigconn.errors import InputError, StorageError
from bigconn.io.volumes.stacks import ZARR_ENDING, ZARR_MANIFEST, is_zarr_map
from bigconn.store.folder import Folder, PathLike

#: The first columns of a file of ranges, which tell it from a user's own file of that name.
RANGES_COLUMNS = ("source", "hemisphere", "target", "value", "low_90", "high_90")
#: Likewise, the first line of a network's notes.
NOTES_TITLE = "Notes on a network from bigconn"


def ending(path: PathLike, known: Iterable[str]) -> str:
    """Which of the `known` endings a path has."""
    endings = list(known)
    for candidate in endings:
        if str(Folder.at(path)).lower().endswith(candidate):
            return candidate
    raise InputError(
        f"The ending of {os.fspath(path)} names no format. Use one of {', '.join(endings)}."
    )


def checked_output(path: PathLike, known: Iterable[str], force: bool) -> str:
    """The `ending` of a path that can take a result. Call it before any long work."""
    kind = ending(path, known)
    check = _check_zarr_vacant if kind == ZARR_ENDING else check_vacant
    check(path, force)
    return kind


def check_vacant(path: PathLike | Folder, force: bool) -> None:
    place = Folder.at(path)
    if place.is_local and os.path.isdir(place.url):
        raise InputError(f"{place} is a folder. Give the name of a file to write.")
    if not force and place.exists():
        raise InputError(f"{place} already exists. Choose another path, or add --force.")


def _check_zarr_vacant(path: PathLike, force: bool) -> None:
    """A Zarr map is a folder, which replaces only its own kind."""
    place = Folder.at(path)
    if place.names() or (place.exists() and not os.path.isdir(place.url)):
        if not is_zarr_map(place):
            raise InputError(
                f"{place} already exists, and holds something other than a map, which even --force "
                "does not replace. Choose another path."
            )
        if not force:
            raise InputError(f"{place} already exists. Choose another path, or add --force.")


def ranges_beside(path: PathLike) -> str:
    """Where the ranges of the matrix in a `.csv` file lie."""
    return f"{os.fspath(path)[: -len('.csv')]}.ranges.csv"


def notes_beside(path: PathLike) -> str:
    """Where the notes on the network in a `.csv` file lie."""
    return f"{os.fspath(path)[: -len('.csv')]}.notes.txt"


SideFile = Callable[[PathLike], str]
_BEGINNINGS: dict[SideFile, str] = {
    ranges_beside: ",".join(RANGES_COLUMNS),
    notes_beside: NOTES_TITLE,
}


def has_beside(path: PathLike, side_file: SideFile) -> bool:
    """Whether such a side file lies beside this one."""
    place, heading = Folder.at(path), _BEGINNINGS[side_file].encode()
    beside = Folder(side_file(place.url))
    if not place.url.lower().endswith(".csv") or not beside.exists() or os.path.isdir(beside.url):
        return False
    return beside.read("", 0, len(heading)).tobytes() == heading


@contextmanager
def published_file(
    path: PathLike, force: bool, side_file: SideFile | None = None
) -> Iterator[Path]:
    """A local file to write, which goes to `path` only if the block ends well.

    The block also writes the `side_file`, if one is given. In any case, those of an old matrix go
    when that is replaced.
    """
    place = Folder.at(path)
    folder, name = place.parent, place.name
    names = [
        name,
        *(each(name) for each in _BEGINNINGS if each is side_file or has_beside(path, each)),
    ]
    with published_files(folder, names, force) as scratch:
        yield scratch / name


@contextmanager
def published_files(folder: Folder, names: Sequence[str], force: bool) -> Iterator[Path]:
    """A local folder in which to write the first of `names`, and any of the rest: its side files.

    If the block ends well, they take the place of all the files of these names in `folder`.
    """
    check_vacant(folder / names[0], force)
    with _scratch(folder, names[0]) as scratch:
        yield scratch
        check_vacant(folder / names[0], force)
        for name in names[1:]:
            # One that holds just what is new, as after `save_ranges`, is not in the way.
            if force or not _is_copy(folder / name, scratch / name):
                check_vacant(folder / name, force)
        for written in scratch.iterdir():
            with open(written, "rb+") as file:
                os.fsync(file.fileno())
        if len(names) > 1:
            _replace(folder, names, scratch)
        elif folder.is_local:
            _move(Folder(str(scratch)) / names[0], folder / names[0])
        else:
            folder.make().upload(names[0], scratch / names[0])


@contextmanager
def published_zarr(path: PathLike, force: bool) -> Iterator[Path]:
    """The local path of a Zarr map to write, which goes to `path` only if the block ends well."""
    place = Folder.at(path)
    place = Folder(os.path.realpath(place.url)) if place.is_local else place
    folder, name = place.parent, place.name
    with _scratch(folder, name) as scratch:
        yield (new := scratch / name)
        _check_zarr_vacant(path, force)
        names = [name]
        if not place.is_local:  # where a folder can be moved only file by file
            files = set(place.files())
            files |= {file.relative_to(new).as_posix() for file in new.rglob("*") if file.is_file()}
            names = [f"{name}/{file}" for file in (ZARR_MANIFEST, *files - {ZARR_MANIFEST})]
        _replace(folder, names, scratch)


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


@contextmanager
def _scratch(folder: Folder, name: str) -> Iterator[Path]:
    """A local folder in which to prepare `name`."""
    near = None
    if folder.is_local:
        # On the same disk, so that publishing is a rename.
        near = next(p for p in (Path(folder.url), *Path(folder.url).parents) if p.exists())
    try:
        with tempfile.TemporaryDirectory(".partial", ".bigconn-", near) as scratch:
            yield Path(scratch)
    except OSError as error:
        raise StorageError(
            f"Cannot write {folder / name}: {error.strerror or error}. "
            "Check the path, its permissions and the free space."
        ) from error


def _replace(folder: Folder, names: Sequence[str], scratch: Path) -> None:
    """Put those of `names` that are in `scratch` in the place of all that are in `folder`.

    The first leaves first and arrives last, so that no mixture of old and new ever looks whole.
    The old files are only moved aside until then, and a fault brings them back.
    """
    aside = folder / f".bigconn-{uuid.uuid4().hex[:8]}.partial"
    staged = Folder(str(scratch)) if folder.is_local else aside / "new"
    written = [name for name in reversed(names) if (scratch / name).exists()]
    moves = [(folder / name, aside / "old" / name) for name in names if folder.exists(name)]
    moves += [(staged / name, folder / name) for name in written]
    begun = []
    try:
        if not folder.is_local:
            for name in written:
                place = staged / name
                place.parent.make().upload(place.name, scratch / name)
        for source, destination in moves:
            begun.append((source, destination))
            _move(source, destination)
    except BaseException:
        for source, destination in reversed(begun):
            if destination.exists():
                _move(destination, source)
        with suppress(StorageError):
            aside.remove()
        raise
    aside.remove()


def _move(source: Folder, destination: Folder) -> None:
    destination.parent.make()
    source.move_to(destination)


def _is_copy(place: Folder, file: Path) -> bool:
    return file.exists() and place.exists() and place.read("").tobytes() == file.read_bytes()
