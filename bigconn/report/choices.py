"""The connectomes that a page lets its reader choose among: the fit's own, and each class's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigconn.analysis.answers.regional_matrix import RegionalMatrix
from bigconn.analysis.connectome import Connectome, gaps_in, open_connectome, silenced
from bigconn.analysis.reliability.intervals import SUPPORTS
from bigconn.analysis.support.coverage import reach_of
from bigconn.analysis.support.mask import Gaps
from bigconn.flags import get_logger
from bigconn.report.evidence import PageEvidence
from bigconn.report.midline import shared_areas, unshared_entries
from bigconn.report.packing import FLOAT_BITS, packed, size_of
from bigconn.words import listed

log = get_logger(__name__)

_MAX_CLASSES = 30
_ENDS = ("low", "high", "meanLow", "meanHigh")
_DISPENSABLE = (*_ENDS, "local")
_CLASS_TABLE_BYTES = 7_000_000  # for all the classes' matrices, out of the factors' share
# Enough for the four, three and two digits that are shown.
_CLASS_BITS, _MEAN_BITS, _RANGE_BITS = 15, 12, 9


@dataclass(frozen=True, eq=False)
class Choice:
    """What is kept of one connectome. The classes' are open only one at a time."""

    cell_class: str | None
    population: str
    experiments: int
    borrows: bool  # whether it draws on other classes, or on the other kind
    codes: np.ndarray  # (nx,) of its coverage
    distance: np.ndarray  # (nx,)
    gaps: Gaps
    own_gaps: Gaps  # what the class itself has not measured, even if it borrows
    table: dict[str, Any] | None  # its regional matrix, for the page

    @classmethod
    def of(cls, connectome: Connectome, matrix: RegionalMatrix | None, bits: int) -> "Choice":
        fit, reach = connectome.fit, reach_of(connectome.coverage)
        unlent = open_connectome(connectome, borrow=False) if connectome.borrow else connectome
        return cls(
            fit.cell_class,
            connectome.population,
            len(fit.classes.get(fit.cell_class or "", fit.kinds[fit.kind])),
            reach.own is not None,
            reach.codes,
            reach.distance.astype(np.float32),
            gaps_in(connectome),
            gaps_in(unlent),
            _table(connectome, matrix, bits) if matrix else None,
        )

    def size(self, ranged: bool = True) -> int:
        """The bytes of its table, with or without the intervals and the local shares."""
        arrays = self.table["arrays"] if self.table else {}
        return size_of(*(arrays[name] for name in arrays if ranged or name not in _DISPENSABLE))

    def unranged(self) -> "Choice":
        assert self.table
        arrays = {k: v for k, v in self.table["arrays"].items() if k not in _DISPENSABLE}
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
    largest = sorted(classes, key=lambda name: -len(classes[name]))[:_MAX_CLASSES]
    for number, name in enumerate(largest, 1):
        log.info("Adding class %d of %d to the page: %s", number, len(largest), name)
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


def _table(connectome: Connectome, matrix: RegionalMatrix, bits: int) -> dict[str, Any]:
    """An array of entries has those of the matrix, and then the `unshared_entries`."""
    support = np.argmax(matrix.support()[..., None] == SUPPORTS, axis=2)
    entries = [matrix.values(), support, *matrix.ranges(), *matrix.intervals()]
    if (local := matrix.local_shares()) is not None:
        entries.append(local)
    if len(shared := shared_areas(connectome)):
        sums, found, shares = unshared_entries(connectome, shared)
        more = [sums, found.support, *found.ends, *([] if shares is None else [shares])]
        entries = [np.append(*pair) for pair in zip(entries, more, strict=True)]
    arrays = {"strength": packed(entries[0], "f4", bits), "support": packed(entries[1], "i2")}
    for name, values in zip(_DISPENSABLE, entries[2:], strict=False):
        if np.nan_to_num(values).any():
            arrays[name] = packed(values, "f4", _MEAN_BITS if name in _ENDS[2:] else _RANGE_BITS)
    if (borrowed := matrix.borrowed()) is not None:
        arrays["borrowed"] = packed(borrowed, "u1")
    if evidence := PageEvidence.of(connectome):
        arrays |= evidence.weights()
    rows = [
        {
            "status": row.status,
            "flagged": row.flagged,
            "flaggedShare": float(np.nan_to_num(row.flagged_share)),
            "borrowedShare": row.borrowed_share,
            "restsOn": row.rests_on,
        }
        for row in matrix.sources
    ]
    return {"rows": rows, "notes": matrix.notes, "arrays": arrays}
