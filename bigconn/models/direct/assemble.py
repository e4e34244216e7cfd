"""Putting the divisions' columns side by side, as rows of U and V and as the classes' tables."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from numcodecs import BitRound
from scipy import sparse

from bigconn.models.anatomy import Divisions
from bigconn.models.base import Part
from bigconn.models.direct.factorise import class_side
from bigconn.models.direct.prior import Prior
from bigconn.models.direct.sides import SourceColumns, TargetRows
from bigconn.models.direct.sparse_mean import shared_mean
from bigconn.models.nonnegative import RowSolver
from bigconn.models.prediction import Factors
from bigconn.models.settings import Settings, extension_of
from bigconn.models.terms.class_gains import target_groups

# A class's V is kept to three digits, far more than the data give, and then packs twice as well.
_CLASS_BITS = 10


class Assembly:
    def __init__(self, groups: Divisions, settings: Settings, parts: Sequence[Part]) -> None:
        self._groups, self._settings, self._parts = groups, settings, parts
        self._extension = extension_of(settings)
        self._widths = [part["V"].shape[1] for part in parts]

    def factors(self) -> Factors:
        return Factors(self._U, self._V, self._tables() if self._extension.class_gains else {})

    def _U(self, rows: slice) -> np.ndarray:
        if "U" in self._parts[0]:
            return np.concatenate([part["U"][rows] for part in self._parts], axis=1)
        targets, solvers = self._solvers
        found = targets(rows)
        return np.concatenate([solve(found) for solve in solvers], axis=1)

    def _V(self, rows: np.ndarray) -> np.ndarray:
        result, first = np.zeros((len(rows), sum(self._widths)), self._settings.dtype), 0
        for division, part in zip(self._groups.injected, self._parts, strict=True):
            own = slice(first, first := first + part["V"].shape[1])
            if (inside := self._groups.of_source[rows] == division).any():
                cells = self._prior.cells(division)
                spread = cells.spread[np.searchsorted(cells.voxels, rows[inside])]
                result[inside, own] = spread.astype(result.dtype) @ part["V"]
        return result

    @cached_property
    def _prior(self) -> Prior:
        return Prior.of(self._groups, self._extension)

    @cached_property
    def _solvers(
        self,
    ) -> tuple[Callable[[slice], TargetRows], list[Callable[[TargetRows], np.ndarray]]]:
        mean = shared_mean(self._groups, self._settings)

        def solver(part: Part) -> Callable[[TargetRows], np.ndarray]:
            pull = mean.summed(
                SourceColumns.of_tables(part), part["anchors"] / part["sizes"][:, None]
            )
            solve = RowSolver(part["anchors"].T.astype(float) @ part["anchors"])
            return lambda targets: solve(pull(targets)) * part["peaks"]

        return mean.targets(self._groups.problem), list(map(solver, self._parts))

    def _tables(self) -> dict[str, Callable[[], np.ndarray]]:
        """What `ClassFactors` reads. Only one class's V need be in memory at a time."""
        problem, extension, dtype = self._groups.problem, self._extension, self._settings.dtype
        side, places = (
            class_side(problem, len(extension.class_gains)),
            np.arange(len(self._parts), dtype="int32"),
        )
        cells = [self._prior.cells(division, side) for division in self._groups.injected]
        counts = [len(each.places) for each in cells]
        voxels = np.concatenate([c.voxels for c in cells])
        spread = sparse.block_diag([each.spread for each in cells], "coo")
        spread = sparse.csr_array(
            (spread.data, (voxels[spread.row], spread.col)), (problem.nx, sum(counts))
        )
        names = [f"V{index}" for index in range(len(extension.class_gains))]
        tables = {
            "groups": target_groups(problem, extension.divisions).astype("int32"),
            "columns": np.repeat(places, self._widths),
            "cells": np.repeat(places, counts),
            "own": np.array([[name in part for part in self._parts] for name in names], "uint8"),
            "spread_counts": np.diff(spread.indptr).astype("int32"),
            "spread_cells": spread.indices.astype("int32"),
            "spread_weights": spread.data.astype(dtype),
        }

        def of_class(name: str) -> np.ndarray:
            V, codec = np.zeros((sum(counts), max(self._widths)), dtype), BitRound(_CLASS_BITS)
            for place, part in enumerate(self._parts):
                if name in part:
                    V[tables["cells"] == place, : self._widths[place]] = part[name]
            return np.asarray(codec.decode(codec.encode(V))).reshape(V.shape)

        shared = {name: table.view for name, table in tables.items()}
        return {**shared, **{name: partial(of_class, name) for name in names}}
