"""The tasks of a fit that takes no iterations, and their results in the fit's folder.

A model may first learn some parts, which need nothing of each other. From those come the rows of U
and of V, a span at a time. Each is kept until all are there, so an interrupted fit resumes. The
driver then only moves their chunks into the checkpoint.
"""

import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bigconn.errors import DamagedStoreError, InputError, StorageError
from bigconn.models import estimator_of, terms_of
from bigconn.models.base import ClosedForm
from bigconn.models.prediction import Factors, dose_factors, own_prediction
from bigconn.models.settings import Settings
from bigconn.results.fit import CLASS_TABLES
from bigconn.results.measures import squared_error
from bigconn.store.chunks import ChunkedArray, runs, write_array
from bigconn.store.derived import derived
from bigconn.store.folder import Folder
from bigconn.store.manifest import Manifest, read_manifest, write_manifest
from bigconn.store.problem import Problem, shared_problem, stored_problem
from bigconn.store.thinned import spans

Arrays = Mapping[str, ChunkedArray]

_SOURCE_CHUNKS = 2  # in a span of V


@dataclass(frozen=True)
class Tasks:
    """Those of one fit. It is sent to the workers."""

    path: str  # the problem's
    identity: str
    settings: Settings
    folder: Folder

    @property
    def problem(self) -> Problem:
        return shared_problem(self.path, self.identity)

    @property
    def parts(self) -> int:
        count = partial(self._estimator.parts, self.problem)
        return derived(self.problem, "parts", count, self.settings)

    @property
    def spans(self) -> int:
        return len(self._spans)

    def parts_due(self) -> list[int]:
        return [index for index in range(self.parts) if not self._whole(f"part-{index}")]

    def spans_due(self) -> list[int]:
        """A part that was made again may have other columns, and the rows have to match it."""
        stamp, found = _stamp(self._learnt()), (self._whole(f"rows-{i}") for i in range(self.spans))
        return [i for i, each in enumerate(found) if not each or each.fields["parts"] != stamp]

    def learn(self, index: int) -> None:
        part = self._estimator.part(self.problem, self.settings, index)
        self._write(f"part-{index}", part, {})

    def solve(self, index: int) -> None:
        """A span of U and its share of the loss, or a span of V."""
        factors, (name, rows) = self._factors(learnt := self._learnt()), self._spans[index]
        found = factors.U(rows) if name == "U" else factors.V(np.r_[rows])
        found = found.astype(self.settings.dtype, copy=False)
        loss = self._loss(factors, rows, found) if name == "U" else 0.0
        self._write(f"rows-{index}", {name: found}, {"loss": loss, "parts": _stamp(learnt)})

    def result(self) -> tuple[float, Callable[[Folder], Arrays]]:
        """The loss, and what writes the factors in a folder."""
        learnt, solved = self._learnt(), [self._manifest(f"rows-{i}") for i in range(self.spans)]
        if any(each.fields["parts"] != _stamp(learnt) for each in solved):
            raise StorageError(
                f"A worker that had been given up for lost has changed {self.folder}."
            )
        loss = float(sum(each.fields["loss"] for each in solved))
        return loss, partial(self._save, self._factors(learnt), solved)

    @property
    def _spans(self) -> list[tuple[str, slice]]:
        problem = self.problem
        height = _SOURCE_CHUNKS * stored_problem(problem).levels[0].X.chunk_rows
        sides = {"U": spans(problem), "V": runs(problem.nx, height)}
        return [(name, rows) for name, each in sides.items() for rows in each]

    def _loss(self, factors: Factors, rows: slice, U: np.ndarray) -> float:
        problem, settings, columns = self.problem, self.settings, self.settings.injections
        make = partial(own_prediction, problem, settings, factors, columns)
        predict = derived(problem, "prediction", make, factors)
        doses, axons = dose_factors(problem, settings, columns), stored_problem(problem).axons
        if axons is None or terms_of(settings).local:
            return squared_error(problem, rows, predict.given(rows, U) * doses, columns)
        return predict.sparse_misfit(rows, U, axons[rows][:, columns or slice(None)], doses)

    def _save(self, factors: Factors, solved: list[Manifest], to: Folder) -> Arrays:
        pieces = [piece for each in solved for piece in each.arrays.values()]
        arrays = {
            name: _gathered([piece for piece in pieces if piece.folder.name == name], to / name)
            for name in "UV"
        }
        for name, make in factors.tables.items():
            arrays[CLASS_TABLES + name] = write_array(to / (CLASS_TABLES + name), make())
        return arrays

    @property
    def _estimator(self) -> ClosedForm:
        estimator = estimator_of(self.settings)
        assert isinstance(estimator, ClosedForm)
        return estimator

    def _learnt(self) -> list[Manifest]:
        return [self._manifest(f"part-{index}") for index in range(self.parts)]

    def _factors(self, learnt: list[Manifest]) -> Factors:
        def make() -> Factors:
            parts = [
                {key.split("/")[1]: array.read() for key, array in each.arrays.items()}
                for each in learnt
            ]
            return self._estimator.factors(self.problem, self.settings, parts)

        return derived(self.problem, "factors", make, (self.settings, _stamp(learnt)))

    def _whole(self, name: str) -> Manifest | None:
        with suppress(InputError, DamagedStoreError):
            return None if any((found := self._manifest(name)).faults()) else found
        return None

    def _manifest(self, name: str) -> Manifest:
        return read_manifest(self.folder / name, "part")

    def _write(self, name: str, tables: Mapping[str, np.ndarray], fields: dict[str, Any]) -> None:
        # A task may run twice at once, so each run writes arrays of its own.
        folder, run, arrays = self.folder / name, uuid.uuid4().hex[:8], {}
        for key, table in tables.items():
            array = ChunkedArray(folder / f"{run}/{key}", table.shape, table.dtype.name, len(table))
            if name.startswith("rows"):
                # V is zero outside each column's division, and so is much of the U of neurons.
                level = (stored := stored_problem(self.problem)).levels[0]
                rows = (level.Y if key == "U" else level.X).chunk_rows
                array = replace(array, chunk_rows=rows, compressed=key == "V" or stored.is_sparse)
            arrays[f"{run}/{key}"] = array.filled(table)
        write_manifest(folder, "part", fields, arrays)


def _gathered(pieces: list[ChunkedArray], folder: Folder) -> ChunkedArray:
    """One array from runs of its rows, whose chunks move there."""
    shape = sum(piece.shape[0] for piece in pieces), pieces[0].shape[1]
    checksums = tuple(each for piece in pieces for each in piece.checksums or ())
    whole = replace(pieces[0], folder=folder, shape=shape, checksums=checksums).create()
    chunks = (piece.folder / piece.key(i) for piece in pieces for i in range(piece.n_chunks))
    for index, chunk in enumerate(chunks):
        chunk.move_to(folder / whole.key(index))
    folder.sync()
    return whole


def _stamp(learnt: list[Manifest]) -> list[str]:
    """The run of its task that wrote each part."""
    return [next(iter(each.arrays)).split("/")[0] for each in learnt]
