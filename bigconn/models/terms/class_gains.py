"""How strongly each class reaches each division on each side, beside the other classes.

Layer 6 reaches the thalamus and not the striatum, wherever in the cortex it lies. One gain holds
that for all of a class's sites in a division, so a few experiments are enough to find it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from bigconn.geometry.groups import VoxelGroups
from bigconn.models.anatomy import Divisions, division_of
from bigconn.models.extension import Extension, populations_of, responses
from bigconn.models.populations import ALL_NEURONS, is_apart
from bigconn.store.derived import derived
from bigconn.store.problem import Problem
from bigconn.store.sums import site_centres, target_sums
from bigconn.store.voxels import HasVoxels

_ROUNDS = 4


def target_groups(store: HasVoxels, divisions: Sequence[int]) -> np.ndarray:
    """For each stored target, the `half` of its division on its side."""
    target, division = store.target, np.zeros(len(store.target), int)
    if target.labels is not None:
        division = division_of(store.atlas, target.labels, divisions)
    right = target.right if target.are_regions else store.atlas.on_right(target.coords)
    return VoxelGroups.of(division).by_side(right).index[target.order]


def with_class_gains(groups: Divisions, extension: Extension, mask: bool) -> Extension:
    """A gain is what a class's experiments show, over what their neighbours would suggest.

    Each kind is judged by itself. The gains of neurons beside tracer also hold their unit.
    """
    problem, columns, divisions = groups.problem, groups.columns, extension.divisions
    totals, seen = derived(
        problem, "totals by group", lambda: _totals(problem, divisions, mask), (divisions, mask)
    )
    units = totals[:, columns] / (responses(extension) * extension.doses)
    populations, seen = populations_of(problem, extension), seen[:, columns]
    keys, apart = np.array(list(populations.members(columns)), object), populations.apart[columns]
    member = np.array(populations.of_injection, object)[columns, None] == keys
    member &= keys != ALL_NEURONS
    centres = site_centres(problem, columns)
    gains = np.ones((len(keys), len(groups.injected), len(units)))
    if apart.any():
        gains[list(map(is_apart, keys))] = _unit(units, seen, apart)
    for (place, division), kind in product(enumerate(groups.injected), (~apart, apart)):
        if not member[own := (groups.homes == division) & kind].any():
            continue
        squares = ((centres[own, None] - centres[own]) ** 2).sum(axis=2)
        near = np.exp(-squares / (2 * extension.reach**2)) + 1e-6
        if extension.shapes:
            units[:, own], seen[:, own] = _levelled(units[:, own], seen[:, own], member[own])
        gains[:, place] *= _ratios(units[:, own], seen[:, own], member[own], near).T
    return replace(extension, class_gains=dict(zip(keys, rounded(gains), strict=True)))


def injection_gains(groups: Divisions, extension: Extension) -> np.ndarray | None:
    """(groups of targets, fitted injections) each one's gains, by its population and division."""
    if not extension.class_gains:
        return None
    gains = np.ones((2 * len(extension.divisions) + 2, len(groups.columns)))
    keys = populations_of(groups.problem, extension).of_injection
    for index, place in enumerate(np.searchsorted(groups.injected, groups.homes).tolist()):
        if key := keys[groups.columns[index]]:
            gains[:, index] = extension.class_gains[key][place]
    return gains


def _unit(units: np.ndarray, seen: np.ndarray, neurons: np.ndarray) -> float:
    """The mean signal of a neuron over that of a unit of tracer, in the groups that both have."""
    shares = [seen[:, own].mean(axis=1) for own in (neurons, ~neurons)]
    weights = np.minimum(*shares)
    means = [
        (units * seen)[:, own].mean(axis=1) / share.clip(1e-9) @ weights
        for own, share in zip((neurons, ~neurons), shares, strict=True)
    ]
    return float(means[0] / means[1]) if all(means) else 1.0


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
    signal, _, seen, _ = target_sums(problem, groups, mask=mask).astype(float)
    sizes = groups.sums().clip(min=1)[:, None]
    return signal / seen.clip(min=1), seen / sizes


def rounded(values: np.ndarray) -> list[Any]:
    """To a few digits, as a manifest lists them."""
    return np.vectorize(lambda value: float(f"{value:.5g}"))(values).tolist()
