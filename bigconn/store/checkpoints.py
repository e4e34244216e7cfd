"""A fit's checkpoints: written under a new name, synced, and only then listed in the index."""

import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass

import numpy as np

from bigconn.errors import CheckpointsLost, DamagedStoreError, InputError, StorageError
from bigconn.flags import get_logger
from bigconn.store.chunks import ChunkedArray, damaged, write_array
from bigconn.store.folder import Folder
from bigconn.store.manifest import Manifest, read_manifest, write_manifest

log = get_logger(__name__)

HISTORY_COLUMNS = ("level", "iteration", "objective", "seconds")
KEPT = 2


@dataclass(frozen=True)
class Evidence:
    """How near a fit is to its end. All but `window` are shares, of the objective or of W.

    Attributes
    ----------
    window : int
        The last iterations, over which `gain` and `change` were measured.
    gain : float
        The fall of the objective.
    change : float or None
        The movement of W. None just after a checkpoint that did not record it.
    first_order : float or None
        What a plain projected step in each entry alone would gain. None until the fit has settled.
    flattening : float or None
        What a flatter W would gain. None until the fit has settled.
    """

    window: int
    gain: float
    change: float | None
    first_order: float | None = None
    flattening: float | None = None

    def __str__(self) -> str:
        text = f"In the last {self.window:,} iterations the objective fell by {self.gain:.3%}"
        text += "." if self.change is None else f", and W moved by about {self.change:.1%}."
        if self.first_order is not None:
            text += (
                f" A plain step would gain {self.first_order:.3%}, and a flatter W "
                f"{self.flattening:.3%}."
            )
        return text


@dataclass(frozen=True)
class State:
    """What a solver needs besides its arrays and history, and why it stopped, if it did."""

    level: int
    iteration: int  # at this level
    momentum: int  # iterations since the last restart
    objective: float
    seconds: float
    stop_reason: str | None
    tol: float
    max_iter: int | None
    block_rows: list[list[int]]  # source and target, for each level
    software_version: str
    evidence: Evidence | None = None


@dataclass(frozen=True)
class Checkpoint:
    state: State
    manifest: Manifest

    @property
    def arrays(self) -> dict[str, ChunkedArray]:
        return self.manifest.arrays

    def sketches(self) -> dict[int, np.ndarray]:
        """Of W, by iteration. A coarse level and format 1 have none."""
        table = self.arrays.get("sketches")
        return {int(row[0]): row[1:] for row in table.read()} if table else {}


class Checkpoints:
    def __init__(self, fit: Folder) -> None:
        self.folder = fit / "checkpoints"

    def write_index(self, names: list[str]) -> None:
        write_manifest(self.folder, "checkpoint index", {"checkpoints": names})

    def names(self) -> list[str]:
        """The committed checkpoints, oldest first."""
        return list(self._manifest(self.folder, "checkpoint index").fields["checkpoints"])

    def open(self, name: str) -> Checkpoint:
        manifest = self._manifest(self.folder / name, "checkpoint")
        fields = dict(manifest.fields["state"])
        evidence = fields.pop("evidence", None)
        return Checkpoint(State(**fields, evidence=evidence and Evidence(**evidence)), manifest)

    def latest(self) -> Checkpoint | None:
        """The newest checkpoint. Readers never fall back: that would be another result."""
        names = self.names()
        return self.open(names[-1]) if names else None

    def recover(self, will_load: Callable[[State], bool] = lambda _: False) -> Checkpoint | None:
        """The newest checkpoint whose every byte is whole, made the newest in the index.

        If the caller `will_load` one, its factors are not read here. Each process checks its own
        blocks as it loads them, and if one is damaged the caller must ask again.
        """
        try:
            listed = names = self.names()
        except DamagedStoreError:
            log.warning("The index in %s is damaged; looking for whole checkpoints.", self.folder)
            listed, names = None, [n for n in self.folder.names() if not n.startswith("zarr.json")]
        for count in range(len(names), 0, -1):
            try:
                checkpoint = self.open(names[count - 1])
                factors = checkpoint.arrays.keys() - {"history", "sketches"}
                unread = factors if will_load(checkpoint.state) else ()
                fault = next(checkpoint.manifest.faults(unread), None)
            except DamagedStoreError as error:
                fault = str(error)
            if fault is None:
                if names[:count] != listed:
                    log.warning("Falling back to checkpoint %s.", names[count - 1])
                    self.write_index(names[:count])
                return checkpoint
            log.warning("Checkpoint %s is damaged: %s.", names[count - 1], fault.split(". ")[0])
        if names:
            raise CheckpointsLost(f"Every checkpoint in {self.folder} is damaged.")
        if listed is None:
            self.write_index([])
        return None

    def commit(
        self,
        state: State,
        history: np.ndarray,
        sketches: Mapping[int, np.ndarray],
        save: Callable[[Folder], Mapping[str, ChunkedArray]],
        check_claim: Callable[[], None],
    ) -> Checkpoint:
        """Add a checkpoint. `save` writes and syncs the solver's arrays in the folder it gets."""
        check_claim()
        names = self.names()
        self._sweep(names)
        serial = int(names[-1].split("-")[0]) + 1 if names else 1
        name = f"{serial:06d}-{uuid.uuid4().hex[:8]}"
        folder = self.folder / name
        try:
            arrays = dict(save(folder.make()))
            marks = np.array([[iteration, *values] for iteration, values in sketches.items()])
            for key, table in (("history", history), ("sketches", marks)):
                if len(table):
                    arrays[key] = write_array(folder / key, table.astype(float))
            write_manifest(folder, "checkpoint", {"state": asdict(state)}, arrays)
            self.folder.sync()
            check_claim()
        except BaseException:
            with suppress(StorageError):  # the next checkpoint sweeps it away
                folder.remove()
            raise
        names = [*names, name][-KEPT:]
        self.write_index(names)
        self._sweep(names)
        return self.open(name)

    def _sweep(self, names: list[str]) -> None:
        for name in set(self.folder.names()) - {*names, "zarr.json"}:
            self.folder.remove(name)

    @staticmethod
    def _manifest(folder: Folder, kind: str) -> Manifest:
        try:
            return read_manifest(folder, kind)
        except InputError:  # the fit's own manifest has vouched for the version already
            raise damaged(folder / "zarr.json", "is missing or altered") from None
