"""Opening users' files: URLs, optional libraries, and whatever a parser raises."""

import errno
import os
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from bigconn.errors import BigconnError, InputError
from bigconn.io.files.limits import TooLargeError
from bigconn.store.folder import Folder, PathLike

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x00\x1a\x1f"))


def local_path(path: PathLike, role: str) -> Path:
    """The absolute form of a path that must be local and must exist."""
    place = Folder.at(path)
    if not place.is_local:
        raise InputError(f"{role} must be on a local disk, and {place} is a URL. Copy it here.")
    if not Path(place.url).exists():
        raise InputError(f"{place} does not exist. Check the path given as {role}.")
    return Path(place.url)


def named_file(sheet: Path, cell: str, where: str) -> Path:
    """The file that a cell names, whether the sheet was made on Windows, macOS or Linux."""
    for text in (cell, cell.replace("\\", "/").replace("\xa0", " ")):
        for spelling in (text, unicodedata.normalize("NFD", text)):
            if os.path.exists(path := sheet.parent / os.path.expanduser(spelling)):
                return path
    raise InputError(
        f"{where} names {cell!r}, and there is no such file. Give a path that is absolute, or "
        f"relative to {sheet.parent}."
        + ("" if cell.isascii() else " If the name looks garbled, save the sheet as CSV UTF-8.")
    )


@contextmanager
def local_copy(source: PathLike) -> Iterator[Path]:
    """`source` itself if it is local, or else a temporary copy of the file at that URL."""
    place = Folder.at(source)
    if place.is_local:
        yield local_path(source, "SOURCE")
        return
    import fsspec

    with tempfile.TemporaryDirectory(prefix="bigconn-") as scratch:
        copy = Path(scratch, Path(urlsplit(place.url).path).name or "source")
        try:
            fs, path = fsspec.url_to_fs(place.url)
            fs.get_file(path, str(copy))
        except Exception as error:  # fsspec drivers raise their own classes
            raise InputError(
                f"Cannot fetch {place} ({type(error).__name__}: {error}). A URL must name a single "
                "file that you may read; copy a folder to a local disk first."
            ) from error
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), place.url)) from error


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a bad file into an error that names the file."""
    try:
        yield
    except (BigconnError, PermissionError):
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"{path} does not fit in the free memory. Use larger voxels, or a machine with more."
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(
                f"Cannot read {error.filename or path}: {error.strerror}. Check the path and the "
                "disk."
            ) from error
        reason = str(error).strip().rstrip(".")[:200] or type(error).__name__
        raise InputError(
            f"{path} is truncated, damaged or not {kind} ({reason}). Copy, download or save it "
            "again."
        ) from error


@contextmanager
def located(start: str) -> Iterator[None]:
    """Begin the message of any InputError with these words, which say where the fault is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{start} {error}") from error


def optional(module: str, path: Path | str, verb: str = "Reading") -> Any:
    """A library of the `formats` extra, which `path` needs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{verb} {path} needs {module}. Install bigconn with its formats extra."
        ) from error


def visible(text: str) -> str:
    """In composed Unicode, and without the characters that no editor shows."""
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE)
