"""The connectomes that a page lets its reader choose among: the fit's own, and each class's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigconn.analysis.answers.regional_matrix import RegionalMatrix
from bigconn.analysis.connectome import Connectome, gaps_in, open_connectome, silenced
from bigconn.analysis.reliability.intervals import SUPPORTS
from bigconn.analysis.support.coverage import reach_of
from bigconn.analysis.support.mask import Gaps
from bigconn.report.packing import FLOAT_BITS, packed, size_of
from bigconn.words import listed

_MAX_CLASSES = 30
_ALWAYS = ("strength", "support")
_CLASS_TABLE_BYTES = 7_000_000  # for all the classes' matrices, out of the factors' share
_CLASS_BITS, _RANGE_BITS = 15, 9  # enough for the four digits and the two that are shown


@dataclass(frozen=True, eq=False)
class Choice:
    """What is kept of one connectome. The classes' are open only one at a time."""

    cell_class: str | None
    population: str
    experiments: int
    codes: np.ndarray  # (nx,) of its coverage
    distance: np.ndarray  # (nx,)
    gaps: Gaps
    table: dict[str, Any] | None  # its regional matrix, for the page

    @classmethod
    def of(cls, connectome: Connectome, matrix: RegionalMatrix | None, bits: int) -> "Choice":
        fit, reach = connectome.fit, reach_of(connectome.coverage)
        own = fit.settings.injections or fit.problem["injections"]
        return cls(
            fit.cell_class,
            connectome.population,
            len(own if fit.cell_class is None else fit.classes[fit.cell_class]),
            reach.codes,
            reach.distance.astype(np.float32),
            gaps_in(connectome),
            _table(matrix, bits) if matrix else None,
        )

    def size(self, ranged: bool = True) -> int:
        """The bytes of its table, with or without the intervals and the local shares."""
        arrays = self.table["arrays"] if self.table else {}
        return size_of(*(each for name, each in arrays.items() if ranged or name in _ALWAYS))

    def unranged(self) -> "Choice":
        assert self.table
        arrays = {name: self.table["arrays"][name] for name in _ALWAYS}
        return replace(self, table=self.table | {"arrays": arrays, "notes": []})


def has_picker(connectome: Connectome) -> bool:
    return bool(connectome.fit.classes) and connectome.fit.cell_class is None


def choices_of(
    connectome: Connectome, matrix: RegionalMatrix | None
) -> tuple[list[Choice], list[str]]:
    """The connectome and then its classes, and a sentence for what there was no room for."""
    first = Choice.of(connectome, matrix, FLOAT_BITS)
    if not has_picker(connectome):
        return [first], []
    classes, notes = connectome.fit.classes, []
    kept: dict[str, Choice] = {}
    room = _CLASS_TABLE_BYTES
    for name in sorted(classes, key=lambda name: -len(classes[name]))[:_MAX_CLASSES]:
        own = silenced(open_connectome(connectome, cell_class=name))
        choice = Choice.of(own, own.regional() if matrix else None, _CLASS_BITS)
        if (room := room - choice.size(ranged=False)) < 0:
            break
        kept[name] = choice
    found = [kept[name] for name in classes if name in kept]
    if sum(choice.size() for choice in found) > _CLASS_TABLE_BYTES:
        found = [choice.unranged() for choice in found]
        notes.append("There is no room for the classes' intervals.")
    if left_out := [name for name in classes if name not in kept]:
        notes.append(f"There is no room for {listed(left_out)}.")
    return [first, *found], notes


def _table(matrix: RegionalMatrix, bits: int) -> dict[str, Any]:
    support = np.argmax(matrix.support()[..., None] == SUPPORTS, axis=2)
    arrays = {"strength": packed(matrix.values(), "f4", bits), "support": packed(support, "i2")}
    names = ("low", "high", "meanLow", "meanHigh")
    more = dict(zip(names, (*matrix.ranges(), *matrix.intervals()), strict=True))
    for name, values in (more | {"local": matrix.local_shares()}).items():
        if values is not None and np.nan_to_num(values).any():
            arrays[name] = packed(values, "f4", _RANGE_BITS)
    rows = [
        {"status": row.status, "flagged": row.flagged, "restsOn": row.rests_on}
        for row in matrix.sources
    ]
    return {"rows": rows, "notes": matrix.notes, "arrays": arrays}
