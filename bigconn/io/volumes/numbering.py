"""What the numbers in a label volume stand for, where that is not simply the ontology's ids."""

from collections.abc import Sequence

import numpy as np

from bigconn.geometry.atlas import Structure
from bigconn.io.volumes.pooling import thinned
from bigconn.words import listed

_LEAST_BORDERS = 20  # pairs of touching labels, below which their kinship is chance
# In the Allen atlas and its divisions, 11% or more of the pairs of touching labels are kin. With
# the labels numbered in another way, about 1% are.
_LEAST_KINSHIP, _MANY_BORDERS = 0.05, 100
_RENUMBER = (
    "Then every region has a wrong name. Give labels that hold ids, or an --ontology whose column "
    "`id` has each structure's label."
)
_Pairs = list[tuple[int, int]]


def negated_side(labels: np.ndarray, structures: Sequence[Structure]) -> tuple[int, bool] | None:
    """The axis along which one side has the other's ids negated, as iblatlas does on the left.

    With it comes whether that side is at the axis's start. None if the labels are not so.
    """
    if labels.dtype.kind != "i" or labels.min() >= 0:
        return None
    negative, positive = labels < 0, labels > 0
    ids = np.unique(labels[negative])
    known = np.isin(ids, [item.id for item in structures]).any()
    if known or np.isin(-ids, labels[positive]).mean() <= 0.5:
        return None
    for axis in range(3):
        others = tuple({0, 1, 2} - {axis})
        minus, plus = (np.flatnonzero(side.any(axis=others)) for side in (negative, positive))
        # The planes at the midline may have both signs.
        if min(minus[-1] - plus[0], plus[-1] - minus[0]) <= 1 < np.ptp(np.r_[minus, plus]):
            return axis, bool(minus.mean() < plus.mean())
    return None


def misnumbering(labels: np.ndarray, structures: Sequence[Structure]) -> str:
    """Why the labels seem not to be the ontology's ids, with the remedy; empty if they do."""
    present, sizes = np.unique(labels[labels != 0], return_counts=True)
    if not len(present):
        return ""
    ids = np.array([item.id for item in structures])
    stray = ~np.isin(present, ids)
    pairs = _touching(labels)
    if _are_rows(pairs, present, stray, structures):
        return (
            "The labels seem to be row numbers of the ontology, as in allenCCF, iblatlas and the "
            f"ABC atlas's parcellation_index, and not its ids. {_RENUMBER}"
        )
    large = ids[ids >= 2**16]
    cut = np.isin(present, [*large % 2**16, 2**16 - 1]) & stray
    if len(large) and present[-1] < 2**16 and 2 * cut.sum() > stray.sum():
        examples = listed(list(map(str, present[cut])), most=3)
        return (
            f"The labels {examples} seem to be large ids that were cut to 16 bits. Save the "
            "original labels as 32-bit integers."
        )
    if 2 * sizes[stray].sum() > sizes.sum():
        return (
            f"The ontology lacks the labels of {sizes[stray].sum() / sizes.sum():.0%} of the "
            "brain. Check that it is of the same atlas and version, with the labels as its ids."
        )
    named = {item.id: item for item in structures if len(item.path) > 1}
    known = [(a, b) for a, b in pairs if a in named and b in named]
    if len(known) >= _MANY_BORDERS and _kinship(known, named) < _LEAST_KINSHIP:
        return (
            "Regions that touch in the labels are unrelated in the ontology. So the labels seem "
            f"to be an index, such as the ABC atlas's parcellation_index, and not ids. {_RENUMBER}"
        )
    return ""


def _are_rows(
    pairs: _Pairs, present: np.ndarray, stray: np.ndarray, structures: Sequence[Structure]
) -> bool:
    """Neighbours in the brain are kin in the ontology, under the right reading alone."""
    count = len(structures)
    # Rows count from 0, 1 or 2, and iblatlas lists all structures again for the left.
    if present[0] < 0 or present[-1] > 2 * count + 2:
        return False
    if len(pairs) < _LEAST_BORDERS or all(len(item.path) < 3 for item in structures):
        sparse_ids = max(item.id for item in structures) > 2 * count + 2
        return bool(sparse_ids and present[-1] <= count + 1 and stray.mean() >= 0.1)
    by_row = max(
        _kinship(pairs, {label: rows[(label - first) % count] for label in present.tolist()})
        for rows in (structures, sorted(structures, key=lambda item: item.id))
        for first in range(3)
    )
    return by_row > 3 * _kinship(pairs, {item.id: item for item in structures}) + _LEAST_KINSHIP


def _kinship(pairs: _Pairs, named: dict[int, Structure]) -> float:
    """The share of the pairs that are siblings, or parent and child."""
    known = ((named[a].path, named[b].path) for a, b in pairs if a in named and b in named)
    return sum(not set(one[-2:]).isdisjoint(other[-2:]) for one, other in known) / len(pairs)


def _touching(labels: np.ndarray) -> _Pairs:
    """The pairs of labels that share a face."""
    sample, keys = thinned(labels), []
    ids = np.unique(sample)
    places = np.searchsorted(ids, sample)
    for axis in range(3):
        stack = np.moveaxis(places, axis, 0)
        low, high = np.minimum(stack[1:], stack[:-1]), np.maximum(stack[1:], stack[:-1])
        keys.append(np.unique((low * len(ids) + high)[low != high]))
    first, second = (ids[at].tolist() for at in np.divmod(np.unique(np.hstack(keys)), len(ids)))
    return [pair for pair in zip(first, second, strict=True) if pair[0] > 0]
