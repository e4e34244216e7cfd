"""A V whose columns each belong to a division, stored without the zeros elsewhere."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from bigconn.store.chunks import ChunkedArray
from bigconn.store.joined import ArrayView

#: In a checkpoint. A row holds its own division's columns first, and then zeros.
PACKED_V = "V_packed"


def division_name(level: int) -> str:
    """Of a fit's array with each source's place among the injected divisions, or −1."""
    return f"levels/{level}/source/division"


def column_spans(ranks: Sequence[int]) -> list[slice]:
    """Each division's columns of U and V."""
    return [slice(*ends) for ends in pairwise(accumulate(ranks, initial=0))]


def unpacked(V: ChunkedArray, division: ChunkedArray, ranks: Sequence[int]) -> ArrayView:
    """All of a packed V's columns, given each row's `division`."""
    return ArrayView.of([V], (V.shape[0], sum(ranks)), partial(_unpacked_rows, V, division, ranks))


def _unpacked_rows(
    V: ChunkedArray, division: ChunkedArray, ranks: Sequence[int], start: int, stop: int
) -> np.ndarray:
    packed, places = V.read(start, stop), division.read(start, stop)
    rows = np.zeros((len(packed), sum(ranks)), V.dtype)
    for place, span in enumerate(column_spans(ranks)):
        inside = np.flatnonzero(places == place)
        rows[inside, span] = packed[inside, : ranks[place]]
    return rows
