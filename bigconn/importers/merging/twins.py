"""Experiments that several problems have, and what they tell of the problems' gains."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# Ids can agree by chance, so twins must also have their sites near each other. That is enough for
# an id with as many digits as an accession number: two accounts of one injection can overlap by
# under a half, if they treat the signal around its site differently.
_NEAR_MICRONS, _ACCESSION_DIGITS = 1000.0, 6
# Two laboratories can each inject a "mouse1" in one area, so other twins must be all but the same.
_SAME_MICRONS, _LEAST_OVERLAP = 200.0, 0.95


@dataclass(frozen=True, eq=False)
class Entry:
    """An experiment in one of the problems."""

    problem: int
    column: int
    name: str
    batch: str
    is_neuron: bool
    centre: np.ndarray  # µm
    dose: float
    signal: np.ndarray  # on some groups of targets that are the same for all; NaN where unknown

    def shared_with(self, other: "Entry") -> tuple[np.ndarray, np.ndarray]:
        known = ~np.isnan(self.signal + other.signal)
        return self.signal[known], other.signal[known]

    def is_twin_of(self, other: "Entry") -> bool:
        distance = np.linalg.norm(self.centre - other.centre)
        if self.is_neuron != other.is_neuron or distance > _NEAR_MICRONS:
            return False
        if not self.is_neuron and sum(map(str.isdecimal, self.name)) >= _ACCESSION_DIGITS:
            return True
        if distance > _SAME_MICRONS:
            return False
        ours, theirs = self.shared_with(other)
        if not (ours.any() and theirs.any()):
            return not (ours.any() or theirs.any())
        return bool(np.minimum(ours / ours.sum(), theirs / theirs.sum()).sum() >= _LEAST_OVERLAP)


def as_experiments(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Each experiment's entries. They have one name, or else the very same numbers."""
    found: list[list[Entry]] = []
    known: dict[str | bytes, list[list[Entry]]] = {}
    for entry in entries:
        keys = entry.name, entry.centre.tobytes() + entry.signal.tobytes()
        alike = (twins for key in keys for twins in known.get(key, []))
        others = (twins for twins in alike if all(e.problem != entry.problem for e in twins))
        if twins := next((twins for twins in others if entry.is_twin_of(twins[0])), None):
            twins.append(entry)
        else:
            found.append([entry])
            for key in keys:
                known.setdefault(key, []).append(found[-1])
    return found


def fullest(twins: Sequence[Entry]) -> Entry:
    """The first of those that have the most values."""
    return min(twins, key=lambda entry: np.isnan(entry.signal).sum())


def gain_links(experiments: Sequence[Sequence[Entry]]) -> dict[str, dict[str, Any]]:
    """For each batch that shares experiments with an earlier one, the median ratios of the two."""
    ratios: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for first, *later in experiments:
        for entry in later:
            ours, theirs = (each.sum(dtype=float) for each in entry.shared_with(first))
            if ours and theirs and entry.batch != first.batch:
                pair = ours / theirs, entry.dose / first.dose
                ratios.setdefault((entry.batch, first.batch), []).append(pair)
    links = {}
    for (batch, earlier), pairs in sorted(ratios.items(), key=lambda item: len(item[1])):
        signal, dose = np.exp(np.median(np.log(pairs), axis=0)).tolist()
        links[batch] = {"with": earlier, "experiments": len(pairs), "signal": signal, "dose": dose}
    return links
