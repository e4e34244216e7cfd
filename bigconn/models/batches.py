"""Experiments that belong together: those of one brain, and the batches of a merged problem."""

from collections.abc import Iterable

import numpy as np

from bigconn.geometry.lengths import default_in_voxels
from bigconn.models.anatomy import Divisions, divisions_in
from bigconn.models.classes import LINE
from bigconn.store.problem import Problem, by_kind, stored_problem
from bigconn.store.sums import site_centres
from bigconn.store.thinned import thinned

#: The label that `merge` gives, and the one that names the animal of each neuron.
BATCH, BRAIN = "batch", "brain"
_BRAIN_LABELS = (BRAIN, "brain_id", "animal_id", "mouse_id", "sample_date")

_NEAR_MICRONS = 1000.0
_UNLIKE = 1e-3  # the weight of a pair of experiments, for each way in which they differ
_MOST_COMPARED = 400  # experiments, on each side


def batches_of(problem: Problem) -> np.ndarray:
    """(k,) their names, which are empty unless the problem was merged."""
    is_merged = "batches" in problem.summary
    return np.array(problem.injection_labels[BATCH] if is_merged else [""] * problem.k)


def by_brain(problem: Problem, columns: Iterable[int]) -> list[list[int]]:
    """An experiment that has no such label is a brain of its own."""
    labels, batches = problem.injection_labels, batches_of(problem)
    found: dict[object, list[int]] = {}
    for column in columns:
        brain = next(filter(None, (labels[n][column] for n in _BRAIN_LABELS if n in labels)), None)
        found.setdefault((batches[column], brain) if brain else column, []).append(column)
    return list(found.values())


def batch_gains(problem: Problem, columns: list[int], exponent: float = 1.0) -> list[float]:
    """How much more signal each experiment's batch shows, by the fitted `columns`.

    The list is empty if there are no batches. The first batch of each kind has a gain of 1. The
    signal is taken to go as the dose to the power `exponent`.
    """
    if not (batches := problem.summary.get("batches")):
        return []
    of_column, gains = batches_of(problem), np.ones(problem.k)
    for kind, fitted in by_kind(stored_problem(problem).neurons, columns).items():
        earlier, known = list[int](), dict[str, float]()
        for name in (name for name in batches if batches[name]["kind"] == kind):
            own, link = [j for j in fitted if of_column[j] == name], batches[name].get("shared")
            if link:
                known[name] = known[link["with"]] * link["signal"] / link["dose"] ** exponent
            elif own and earlier:
                known[name] = _by_neighbours(problem, own, earlier, gains, exponent)
            gains[of_column == name] = known.setdefault(name, 1.0)
            earlier += own
    return [float(f"{gain:.6g}") for gain in gains] if np.ptp(gains) else []


def _by_neighbours(
    problem: Problem, own: list[int], others: list[int], gains: np.ndarray, exponent: float
) -> float:
    """The median ratio of an experiment's signal to that of those like it, on shared targets."""
    own, others = (each[:: 1 + len(each) // _MOST_COMPARED] for each in (own, others))
    sample, columns, count = thinned(problem), own + others, len(own)
    level, doses = stored_problem(sample).levels[0], stored_problem(problem).doses
    Y, M = (a.read_columns(slice(0, sample.ny), columns) for a in (level.Y, level.M))
    Y = Y * M / (doses**exponent * gains)[columns].astype(Y.dtype)
    ours, theirs = Y[:, :count].T @ M[:, count:], M[:, :count].T @ Y[:, count:]
    centres = site_centres(problem, columns) / default_in_voxels(_NEAR_MICRONS, problem.atlas)
    weights = np.exp(-np.square(centres[:count, None] - centres[count:]).sum(axis=2) / 2) + _UNLIKE
    lines = np.array(problem.injection_labels.get(LINE, [None] * problem.k), object)[columns]
    for keys in (Divisions.of(problem, divisions_in(problem, {}), columns).homes, lines):
        weights *= np.where(keys[:count, None] == keys[count:], 1, _UNLIKE)
    weights *= (compared := (ours > 0) & (theirs > 0))
    if not (trust := weights.sum(axis=1)).any():
        return 1.0
    logs = np.log(np.where(compared, ours, 1) / np.where(compared, theirs, 1))
    means = (logs * weights).sum(axis=1) / np.where(trust > 0, trust, 1)
    return float(np.exp(np.quantile(means, 0.5, weights=trust.clip(max=1), method="inverted_cdf")))
