"""A folder on a local disk or behind an fsspec URL, with atomic and optionally durable writes."""

import errno
import glob
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np

from bigconn.errors import BigconnError, InputError, StorageError

PathLike = str | os.PathLike[str]
Bytes = bytes | np.ndarray

# Marks a place on an object store whose files, until a manifest joins them, are debris of ours.
_UNFINISHED = "unfinished.bigconn"


@dataclass(frozen=True)
class Folder:
    """An absolute path or a URL. It holds no connection, so it can travel to workers."""

    url: str

    @classmethod
    def at(cls, path: "PathLike | Folder") -> "Folder":
        if isinstance(path, Folder):
            return path
        text = os.fspath(path)
        if text.startswith("file://"):
            text = text.removeprefix("file://")
            text = text if os.path.exists(text) else unquote(text)
        if "://" in text:
            return cls(text.rstrip("/"))
        return cls(os.path.abspath(os.path.expanduser(text)))

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self._path(name))

    def __str__(self) -> str:
        return self.url

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def read(self, name: str, start: int = 0, size: int | None = None) -> np.ndarray:
        """A file's bytes, or `size` of them from `start`. Raises FileNotFoundError if absent."""
        path = self._path(name)
        with self._explained("read", name):
            if not self.is_local:
                span = {} if size is None else {"start": start, "end": start + size}
                return np.frombuffer(self._fs().cat_file(path, **span), np.uint8)
            with open(path, "rb", buffering=0) as file:
                data = np.empty(os.fstat(file.fileno()).st_size if size is None else size, np.uint8)
                file.seek(start)
                filled = 0
                while filled < len(data) and (count := file.readinto(data.data[filled:])):
                    filled += count
                return data[:filled]

    def write(self, name: str, parts: Sequence[Bytes], durable: bool = False) -> None:
        """Replace a file in one step. The folder must exist: a late task may not revive one."""
        path = self._path(name)
        with self._explained("write", name):
            if not self.is_local:
                self._fs().pipe_file(path, b"".join(bytes(part) for part in parts))
                return
            scratch = f"{path}.{uuid.uuid4().hex[:12]}.partial"
            try:
                with open(scratch, "wb") as file:
                    for part in parts:
                        file.write(part.data if isinstance(part, np.ndarray) else part)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                os.replace(scratch, path)
            except BaseException:
                with suppress(OSError):
                    os.unlink(scratch)
                raise
        if durable:
            self.sync()

    def sync(self) -> None:
        """Make this folder's entries survive a power cut."""
        if self.is_local and os.name == "posix":
            descriptor = os.open(self.url, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            except OSError as error:
                # Some network file systems cannot sync a folder.
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                    raise
            finally:
                os.close(descriptor)

    def make(self) -> "Folder":
        if self.is_local:
            with self._explained("create", ""):
                os.makedirs(self.url, exist_ok=True)
        return self

    def exists(self, name: str = "") -> bool:
        path = self._path(name)
        with self._explained("read", name):
            return os.path.exists(path) if self.is_local else bool(self._fs().exists(path))

    def names(self) -> list[str]:
        """The entries of this folder, sorted; none if it does not exist."""
        try:
            with self._explained("list", ""):
                if self.is_local:
                    return sorted(os.listdir(self.url))
                entries = self._fs().ls(self.url, detail=False)
                return sorted(entry.rstrip("/").rsplit("/", 1)[-1] for entry in entries)
        except FileNotFoundError:
            return []

    def is_vacant(self) -> bool:
        """Whether a store can be put here without replacing anything."""
        if self.is_local:
            return not os.path.isfile(self.url) and not self.names()
        names = self.names()
        return not names or (_UNFINISHED in names and "zarr.json" not in names)

    def remove(self, name: str = "") -> None:
        """Delete an entry, or the whole folder, if it is there."""
        path = self._path(name)
        with suppress(FileNotFoundError), self._explained("delete", name):
            if not self.is_local and glob.has_magic(path):
                # `rm` would take the name for a pattern, and delete whatever else matches.
                for file in self._fs().find(path):
                    self._fs().rm_file(file)
            elif not self.is_local:
                self._fs().rm(path, recursive=True)
            elif os.path.isdir(path):
                shutil.rmtree(path, ignore_errors=True)
            else:
                os.unlink(path)

    def free_bytes(self) -> int | None:
        """Free space on the disk that holds this folder; None on an object store."""
        if not self.is_local:
            return None
        path = self.url
        while not os.path.exists(path):
            path = os.path.dirname(path)
        return shutil.disk_usage(path).free

    @contextmanager
    def published(self) -> Iterator["Folder"]:
        """A folder to fill, which takes this name only if the block ends well."""
        self._check_vacant()
        with self._filled_aside() if self.is_local else self._filled_in_place() as folder:
            yield folder

    def _check_vacant(self) -> None:
        if not self.is_vacant():
            raise InputError(f"{self} already exists. Choose another path, or delete it first.")

    @contextmanager
    def _filled_aside(self) -> Iterator["Folder"]:
        scratch = Folder(f"{self.url}.{uuid.uuid4().hex[:8]}.partial")
        try:
            yield scratch.make()
            with self._explained("create", ""):
                with suppress(FileNotFoundError):
                    os.rmdir(self.url)
                os.rename(scratch.url, self.url)
            Folder(os.path.dirname(self.url)).sync()
        except BaseException:
            with suppress(BigconnError):
                scratch.remove()
            raise

    @contextmanager
    def _filled_in_place(self) -> Iterator["Folder"]:
        """An object store cannot rename, so the manifest, written last, is what publishes it.

        The claim tells a killed writer, whose files may go, from one that is still at work.
        """
        from bigconn.store.claim import Claim  # which keeps its own files in a Folder

        def clear() -> None:
            for name in set(self.names()) - {_UNFINISHED, "claims"}:
                self.remove(name)

        self.write(_UNFINISHED, [b"bigconn has not finished writing this folder.\n"])
        with Claim(self) as claim:
            if self.exists("zarr.json"):  # the writer that we waited for has finished
                self.remove(_UNFINISHED)
                self._check_vacant()
            clear()
            try:
                yield self
                claim.check()
            except BaseException:
                with suppress(BigconnError):
                    claim.check()
                    self.remove("zarr.json")  # first, so that what is left never looks whole
                    clear()
                    self.remove(_UNFINISHED)
                raise
            self.remove(_UNFINISHED)

    def _path(self, name: str) -> str:
        return f"{self.url}/{name}" if name else self.url

    def _fs(self) -> Any:
        import fsspec

        protocol = self.url.split("://")[0]
        # To fetch in parallel parts, s3fs would ask for the size before every read.
        options = {"max_concurrency": 1} if protocol == "s3" else {}
        try:
            # Workers write behind the driver's back, so a cached listing would be stale.
            return fsspec.filesystem(protocol, use_listings_cache=False, **options)
        except ImportError as error:
            remedy = "Install bigconn's s3 extra" if protocol == "s3" else str(error).rstrip(".")
            raise InputError(f"{self} needs a driver for {protocol}://. {remedy}.") from error
        except ValueError as error:
            raise InputError(f"{self}: {error}. Give a local path or an fsspec URL.") from error

    @contextmanager
    def _explained(self, verb: str, name: str) -> Iterator[None]:
        try:
            yield
        except BigconnError:
            raise
        except Exception as error:  # fsspec drivers raise their own classes
            if isinstance(error, FileNotFoundError | NotADirectoryError) and verb in _LOOKUPS:
                raise FileNotFoundError(errno.ENOENT, "No such file", self._path(name)) from error
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                cause = "the disk or quota is full. Free some space and run the command again"
            else:
                reason = getattr(error, "strerror", None) or error
                remedy = "Check that the path exists, is reachable and permits this"
                if self.url.startswith("s3://"):
                    remedy = "Check the bucket, the credentials and AWS_ENDPOINT_URL"
                cause = f"{str(reason).rstrip('.')}. {remedy}"
            raise StorageError(f"Cannot {verb} {self._path(name)}: {cause}.") from error


_LOOKUPS = ("read", "list", "delete")
