"""The tasks of a fit that takes no iterations, and their results in the fit's folder.

A model may first learn some parts, which need nothing of each other. From those come the rows of U,
a span at a time. Each is kept until all are there, so an interrupted fit resumes.
"""

import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bigconn.errors import DamagedStoreError, InputError, StorageError
from bigconn.models import estimator_of
from bigconn.models.base import ClosedForm
from bigconn.models.prediction import Factors, own_prediction, with_doses
from bigconn.models.settings import Settings
from bigconn.results.fit import CLASS_TABLES
from bigconn.results.measures import squared_error
from bigconn.store.chunks import ChunkedArray
from bigconn.store.derived import derived
from bigconn.store.folder import Folder
from bigconn.store.manifest import Manifest, read_manifest, write_manifest
from bigconn.store.problem import Problem, shared_problem, stored_problem
from bigconn.store.thinned import spans

Arrays = Mapping[str, ChunkedArray]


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
        return self._estimator.parts(self.problem)

    @property
    def spans(self) -> int:
        return len(list(spans(self.problem)))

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
        """A span of U, and its share of the loss."""
        problem, settings, learnt = self.problem, self.settings, self._learnt()
        make = partial(
            own_prediction, problem, settings, factors := self._factors(learnt), settings.injections
        )
        predict = derived(problem, "prediction", make, factors)
        rows = list(spans(problem))[index]
        U, columns = factors.U(rows).astype(settings.dtype), settings.injections
        shown = with_doses(problem, settings, lambda rows: predict.given(rows, U), columns)
        loss = squared_error(problem, rows, shown(rows), columns)
        self._write(f"rows-{index}", {"U": U}, {"loss": loss, "parts": _stamp(learnt)})

    def result(self) -> tuple[float, Callable[[Folder], Arrays]]:
        """The loss, and what writes the factors in a folder."""
        learnt, solved = self._learnt(), [self._manifest(f"rows-{i}") for i in range(self.spans)]
        if any(each.fields["parts"] != _stamp(learnt) for each in solved):
            raise StorageError(
                f"A worker that had been given up for lost has changed {self.folder}."
            )
        loss = float(sum(each.fields["loss"] for each in solved))
        return loss, partial(self._save, self._factors(learnt), solved)

    def _save(self, factors: Factors, solved: list[Manifest], to: Folder) -> Arrays:
        level = stored_problem(self.problem).levels[0]
        pieces = (piece for each in solved for piece in each.arrays.values())
        chunks = (rows for piece in pieces for _, rows in piece.chunks())
        width, dtype = factors.V(np.arange(1)).shape[1], self.settings.dtype
        U = ChunkedArray(to / "U", (level.Y.shape[0], width), dtype, level.Y.chunk_rows)
        # V is zero outside each column's division, and so packs well.
        V = ChunkedArray(to / "V", (level.X.shape[0], width), dtype, level.X.chunk_rows, True)
        arrays = {
            "U": U.made_of(lambda *_: next(chunks)),
            "V": V.made_of(lambda start, stop: factors.V(np.arange(start, stop))),
        }
        for name, make in factors.tables.items():
            key, table = CLASS_TABLES + name, make()
            arrays[key] = _array_for(to / key, table, True).filled(table)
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
            array = _array_for(folder / f"{run}/{key}", table, False)
            if key == "U":
                array = replace(
                    array, chunk_rows=stored_problem(self.problem).levels[0].Y.chunk_rows
                )
            arrays[f"{run}/{key}"] = array.filled(table)
        write_manifest(folder, "part", fields, arrays)


def _stamp(learnt: list[Manifest]) -> list[str]:
    """The run of its task that wrote each part."""
    return [next(iter(each.arrays)).split("/")[0] for each in learnt]


def _array_for(folder: Folder, table: np.ndarray, compressed: bool) -> ChunkedArray:
    return ChunkedArray(folder, table.shape, table.dtype.name, len(table), compressed)
