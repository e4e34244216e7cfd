"""Manifests: checksummed attributes of a Zarr group, which list its arrays and their chunks."""

import hashlib
import json
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bigconn.errors import DamagedStoreError, InputError
from bigconn.store.chunks import ChunkedArray, damaged
from bigconn.store.folder import UNFINISHED, Folder
from bigconn.store.metadata import format_1_metadata

FORMAT_VERSION = 4
_PLAIN_GROUP = b'{"zarr_format": 3, "node_type": "group"}'


@dataclass(frozen=True)
class Manifest:
    folder: Folder
    kind: str
    fields: dict[str, Any]
    arrays: dict[str, ChunkedArray]
    metadata: dict[str, str]  # the SHA-256 of each array's zarr.json; empty in format 1

    def faults(self, unread: Container[str] = ()) -> Iterator[str]:
        """A message for each damaged file below it, the chunks of `unread` arrays aside."""
        for group in _groups(self.arrays):
            yield from _metadata_faults(self.folder / group, _digest(_PLAIN_GROUP))
        for name, array in self.arrays.items():
            layout = array.shape, array.dtype, array.chunk_rows, array.compressed
            expected = self.metadata.get(name) or _digest(format_1_metadata(*layout))
            yield from _metadata_faults(array.folder, expected)
            if name not in unread:
                yield from array.faults()


def write_manifest(
    folder: Folder,
    kind: str,
    fields: Mapping[str, Any],
    arrays: Mapping[str, ChunkedArray] | None = None,
) -> None:
    """Commit a group. Its arrays must be complete and synced already."""
    arrays = arrays or {}
    for group in _groups(arrays):
        (folder / group).write("zarr.json", [_PLAIN_GROUP], durable=True)
    entries = {
        name: array.entry() | {"metadata": _metadata_digest(folder / name)}
        for name, array in arrays.items()
    }
    body = {"kind": kind, "format_version": FORMAT_VERSION, **fields, "arrays": entries}
    folder.make().sync()
    folder.write("zarr.json", [_encoded(body)], durable=True)


def read_manifest(folder: Folder, kind: str | None = None) -> Manifest:
    """Open a group, and check that it is whole, of a known version and of the given kind."""
    wanted = f"a bigconn {kind or 'store'}"
    try:
        raw = folder.read("zarr.json").tobytes()
    except FileNotFoundError:
        if not folder.exists():
            raise InputError(f"{folder} does not exist. Give the path of {wanted}.") from None
        if folder.exists(UNFINISHED):
            raise InputError(
                f"{folder} is not {wanted} yet: it is being written, or its settings are being "
                "chosen. If that command has stopped, run it again."
            ) from None
        raise InputError(
            f"{folder} is not {wanted}, or has lost its zarr.json. Check the path; "
            "data files go through `bigconn import` first."
        ) from None
    try:
        body = json.loads(raw)["attributes"]["bigconn"]
    except (ValueError, KeyError, TypeError):
        raise damaged(folder / "zarr.json", "is damaged, or is not bigconn's") from None
    version = body.get("format_version") if isinstance(body, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this bigconn reads up to "
            f"{FORMAT_VERSION}. Upgrade bigconn."
        )
    if raw != _encoded(body):
        raise damaged(folder / "zarr.json", "is altered (its checksum fails)")
    found = body.pop("kind")
    if kind not in (None, found):
        raise InputError(f"{folder} is a bigconn {found}. Give the path of {wanted}.")
    entries = body.pop("arrays")
    arrays = {name: ChunkedArray.from_entry(folder / name, entries[name]) for name in entries}
    metadata = {name: entry["metadata"] for name, entry in entries.items() if "metadata" in entry}
    return Manifest(folder, found, body, arrays, metadata)


def _metadata_digest(folder: Folder) -> str:
    """From the file, as its bytes depend on the release of zarr-python that wrote it."""
    try:
        return _digest(folder.read("zarr.json").tobytes())
    except FileNotFoundError:
        raise damaged(folder / "zarr.json", "is missing") from None


def _metadata_faults(folder: Folder, expected: str) -> Iterator[str]:
    try:
        if _metadata_digest(folder) != expected:
            yield str(damaged(folder / "zarr.json", "is altered"))
    except DamagedStoreError as error:
        yield str(error)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _encoded(body: Any) -> bytes:
    checksum = _digest(json.dumps(body).encode())
    attributes = {"bigconn": body, "sha256": checksum}
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def _groups(names: Iterable[str]) -> list[str]:
    paths = [name.split("/") for name in names]
    return sorted({"/".join(path[:depth]) for path in paths for depth in range(1, len(path))})
