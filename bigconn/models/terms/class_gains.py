"""How strongly each class reaches each division on each side, beside the other classes.

Layer 6 reaches the thalamus and not the striatum, wherever in the cortex it lies. One gain holds
that for all of a class's sites in a division, so a few experiments are enough to find it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bigconn.geometry.groups import VoxelGroups
from bigconn.models.anatomy import Divisions, division_of
from bigconn.models.extension import Extension, responses
from bigconn.models.terms.local import HasVoxels
from bigconn.store.derived import derived
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import site_centres
from bigconn.store.thinned import spans

_ROUNDS = 4


def target_groups(store: HasVoxels, divisions: Sequence[int]) -> np.ndarray:
    """For each stored target, the `half` of its division on its side."""
    target, division = store.target, np.zeros(len(store.target), int)
    if target.labels is not None:
        division = division_of(store.atlas, target.labels, divisions)
    right = target.right if target.are_regions else store.atlas.on_right(target.coords)
    return VoxelGroups.of(division).by_side(right).index[target.order]


def with_class_gains(groups: Divisions, extension: Extension, mask: bool) -> Extension:
    """A gain is what a class's experiments show, over what their neighbours would suggest."""
    assert extension.classes
    problem, columns, divisions = groups.problem, groups.columns, extension.divisions
    totals, seen = derived(
        problem, "totals by group", lambda: _totals(problem, divisions, mask), (divisions, mask)
    )
    units = totals[:, columns] / (responses(extension) * extension.doses)
    names, seen = list(extension.classes.members(columns)), seen[:, columns]
    member = np.array(extension.classes.of_injection, object)[columns, None] == np.array(
        names, object
    )
    centres = site_centres(problem, columns)
    gains = np.ones((len(names), len(groups.injected), len(units)))
    for place, division in enumerate(groups.injected):
        own = groups.homes == division
        squares = ((centres[own, None] - centres[own]) ** 2).sum(axis=2)
        near = np.exp(-squares / (2 * extension.reach**2)) + 1e-6
        if extension.shapes:
            units[:, own], seen[:, own] = _levelled(units[:, own], seen[:, own], member[own])
        gains[:, place] = _ratios(units[:, own], seen[:, own], member[own], near).T
    return replace(extension, class_gains=dict(zip(names, rounded(gains), strict=True)))


def injection_gains(groups: Divisions, extension: Extension) -> np.ndarray | None:
    """(groups of targets, fitted injections) each one's gains, by its class and its division."""
    if extension.classes is None:
        return None
    gains = np.ones((2 * len(extension.divisions) + 2, len(groups.columns)))
    for index, place in enumerate(np.searchsorted(groups.injected, groups.homes).tolist()):
        if name := extension.classes.of_injection[groups.columns[index]]:
            gains[:, index] = extension.class_gains[name][place]
    return gains


def _levelled(
    units: np.ndarray, seen: np.ndarray, member: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With each experiment as strong as the median of its class. One with no signal is unseen."""
    totals, factors = (units * seen).sum(axis=0), np.zeros(len(member))
    for own in np.c_[member, ~member.any(axis=1)].T & (totals > 0):
        factors[own] = np.median(totals[own]) / totals[own] if own.any() else 0
    return units * factors, seen * (totals > 0)


def _ratios(
    units: np.ndarray, seen: np.ndarray, member: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """(groups, classes). Each class has one more experiment, of gain 1, which steadies it."""
    gains, tiny = np.ones((len(units), member.shape[1])), np.finfo(float).tiny
    usual = (units * seen).sum(axis=1, keepdims=True) / (seen.sum(axis=1, keepdims=True) + tiny)
    for _ in range(_ROUNDS):
        own = gains @ member.T + ~member.any(axis=1)
        expected = (units * seen) @ near / ((own * seen) @ near + tiny)
        gains = ((units * seen) @ member + usual + tiny) / (
            (expected * seen) @ member + usual + tiny
        )
    return gains


def _totals(
    problem: Problem, divisions: Sequence[int], mask: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(groups, k) the mean signal in each group's observed targets, and the share of those."""
    groups = VoxelGroups(target_groups(problem, divisions), 2 * len(divisions) + 2)
    level = (stored := stored_problem(problem)).levels[0]
    signal, seen = np.zeros((2, groups.count, problem.k))
    for rows in spans(problem):
        Y, M = (a.read(rows.start, rows.stop) for a in (level.Y, level.M if mask else stored.valid))
        for total, values in ((signal, np.maximum(Y, 0) * M), (seen, M)):
            total += groups[rows].sums(values)
    sizes = groups.sums().clip(min=1)[:, None]
    return signal / seen.clip(min=1), seen / sizes


def rounded(values: np.ndarray) -> list[Any]:
    """To a few digits, as a manifest lists them."""
    return np.vectorize(lambda value: float(f"{value:.5g}"))(values).tolist()
