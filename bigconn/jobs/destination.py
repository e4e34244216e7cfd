"""The folder that a fit goes in, and the fit that is to replace the one there.

A replacement is a fit of its own, inside the folder. Only once it is complete does a record name
it, and its files move up. A move that was cut off is finished from that record.
"""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from bigconn.errors import DamagedStoreError, InputError
from bigconn.results.digest import NAME as DIGEST
from bigconn.results.fit import REPLICATES
from bigconn.store.checkpoints import Checkpoints
from bigconn.store.claim import CLAIMS
from bigconn.store.folder import FURNITURE, UNFINISHED, Folder
from bigconn.store.manifest import read_manifest
from bigconn.store.progress import NAME as PROGRESS
from bigconn.store.publish import unpublish
from bigconn.store.voxels import SIDES

#: Holds the scores of a search for settings, until the fit that it chose has stopped once.
TRIALS = "choosing"
WORK, REPLACEMENTS = "work", "replacement"
_RECORD = "complete.json"
_RESULTS = {"checkpoints", "levels", WORK, REPLICATES, DIGEST, *SIDES}
_OF_A_FIT = {*_RESULTS, "zarr.json", TRIALS, REPLACEMENTS, CLAIMS, PROGRESS, UNFINISHED}


def holds_a_fit(folder: Folder) -> bool:
    """False if it is vacant. A folder with anything else is refused. The fit may be damaged."""
    if folder.is_vacant():
        return False
    if folder.exists("zarr.json"):
        with suppress(DamagedStoreError):
            return bool(read_manifest(folder, "fit"))
    try:
        Checkpoints(folder).names()
    except DamagedStoreError:
        raise InputError(f"{folder} exists and is not a fit. Choose another path.") from None
    return True


def clear_debris(folder: Folder) -> None:
    """Of a vacant folder, unless a search has been at work there."""
    if not folder.exists(TRIALS):
        unpublish(folder.make())


def vacate(folder: Folder) -> None:
    """Take away a fit that holds no result. A search's work stays, and so do a user's files."""
    gone = _RESULTS if folder.exists(TRIALS) else {*_RESULTS, PROGRESS}
    unpublish(folder, keep=set(folder.names()) - gone)


def fingerprint(*values: Any) -> str:
    text = json.dumps(values, default=asdict, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def replacement_in(folder: Folder, name: str) -> Folder:
    """Where to make one. It is named after what it is to be, so the same command finds it again."""
    if strangers := set(folder.names()) - _OF_A_FIT - FURNITURE:
        raise InputError(
            f"{folder} also holds {min(strangers)}, which is no part of a fit. Move that away, or "
            "choose another path."
        )
    return folder / REPLACEMENTS / name


def drop_if_empty(folder: Folder, name: str) -> None:
    """Leave no trace of a replacement that was refused."""
    replacements = folder / REPLACEMENTS
    if not set((replacements / name).names()) - {UNFINISHED}:
        replacements.remove(name)
    if not replacements.names():
        replacements.remove()


def promote(folder: Folder, name: str, kept: Iterable[str] = ()) -> None:
    """Put a complete replacement in the fit's place. The `kept` entries of the old fit stay."""
    entries = [*(folder / REPLACEMENTS / name).names(), *kept]
    record = json.dumps({"name": name, "entries": entries})
    (folder / REPLACEMENTS).write(_RECORD, [record.encode()], durable=True)
    finish_promotion(folder)


def finish_promotion(folder: Folder) -> str | None:
    """The replacement's name, if there was one to finish. Every step can be repeated."""
    replacements = folder / REPLACEMENTS
    if not replacements.exists(_RECORD):
        return None
    record = json.loads(replacements.read(_RECORD).tobytes())
    if (new := replacements / record["name"]).exists("zarr.json"):
        unpublish(folder, keep={*record["entries"], REPLACEMENTS})
        for entry in sorted(set(new.names()) - {UNFINISHED}, key=lambda name: name == "zarr.json"):
            folder.take_over(new, entry)
        new.remove("zarr.json")
    folder.remove(UNFINISHED)
    for name in sorted(replacements.names(), key=lambda name: name == _RECORD):
        if name != _RECORD:
            (replacements / name).remove("zarr.json")  # so that what is left never looks whole
        replacements.remove(name)
    replacements.remove()
    return str(record["name"])
