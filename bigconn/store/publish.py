"""Making a new store appear whole or not at all."""

import os
from collections.abc import Container, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from bigconn.errors import BigconnError, InputError
from bigconn.store.claim import CLAIMS, Claim
from bigconn.store.drivers import partial_name
from bigconn.store.folder import FURNITURE, UNFINISHED, Folder


def published(destination: Folder) -> AbstractContextManager[Folder]:
    """A folder to fill, which is a store at `destination` only if the block ends well.

    A folder that is there already is filled, never replaced: it may be a link or a mount point,
    or have a mode, access lists or striping that its owner chose.
    """
    _check_vacant(destination)
    if destination.is_local and not destination.exists():
        return _filled_aside(Folder(os.path.realpath(destination.url)))
    return _filled_in_place(destination)


def held(destination: Folder) -> AbstractContextManager[Claim]:
    """The claim on a store or a vacant folder. One that stays empty is left as it was found."""
    return _claimed(destination) if destination.is_vacant() else Claim(destination)


def unpublish(store: Folder, keep: Container[str] = ()) -> None:
    """Make a store vacant, but `keep` some entries, and the folder. The caller holds its claim."""
    mark_unfinished(store)
    store.remove("zarr.json")  # first, so that what is left never looks whole
    for name in _contents(store):
        if name not in keep:
            store.remove(name)


def mark_unfinished(folder: Folder) -> None:
    folder.write(UNFINISHED, [b"bigconn has not finished writing this folder.\n"])


def _tidy(store: Folder, keep_folder: bool) -> None:
    """Once the claim is released, remove what it and the mark have left."""
    if not (store / CLAIMS).names():
        store.remove(CLAIMS)
        store.remove(UNFINISHED)
        if not keep_folder and not store.names():
            store.remove()


def _check_vacant(destination: Folder) -> None:
    if not destination.is_vacant():
        raise InputError(f"{destination} already exists. Choose another path, or delete it first.")


@contextmanager
def _filled_aside(destination: Folder) -> Iterator[Folder]:
    scratch = Folder(partial_name(destination.url))
    try:
        yield scratch.make()
        scratch.move_to(destination)
        Folder(os.path.dirname(destination.url)).sync()
    except BaseException:
        with suppress(BigconnError):
            scratch.remove()
        raise


@contextmanager
def _filled_in_place(destination: Folder) -> Iterator[Folder]:
    """The manifest, written last, is what publishes the store."""
    with _claimed(destination) as claim:
        if destination.exists("zarr.json"):  # the writer that we waited for has finished
            _check_vacant(destination)
        unpublish(destination)
        try:
            yield destination
            claim.check()
        except BaseException:
            with suppress(BigconnError):
                claim.check()
                unpublish(destination)
            raise


@contextmanager
def _claimed(destination: Folder) -> Iterator[Claim]:
    """The claim tells a killed writer, whose files may go, from one that is still at work."""
    prepared = destination.exists()
    if destination.is_local:  # it may be a link to a folder that is yet to be made
        Folder(os.path.realpath(destination.url)).make()
    mark_unfinished(destination.make())
    try:
        with Claim(destination) as claim:
            yield claim
    finally:
        with suppress(BigconnError):
            if destination.exists("zarr.json") or not _contents(destination):
                _tidy(destination, keep_folder=prepared)


def _contents(folder: Folder) -> set[str]:
    return set(folder.names()) - {UNFINISHED, CLAIMS, *FURNITURE}
