"""Unmixing the shapes of sites that span several regions, or the midline.

The process takes a site's root for the mean of its sources' roots. The root of a mixture is larger,
most of all where a small part alone projects. So the fit's own excess is taken off the data.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bigconn.gp.process import CrossCovariance
from bigconn.models.anatomy import Divisions
from bigconn.models.direct.covariance import SplineCovariance
from bigconn.models.direct.prior import Prior
from bigconn.models.direct.strength import Strengths
from bigconn.store.derived import derived
from bigconn.store.problem import Problem, stored_problem

ROUNDS = 2
_LEAST_SHARE = 0.005  # of a site, for a part to be looked at
_PARTS_AT_ONCE = 1024


@dataclass(frozen=True)
class SiteParts:
    """Each is what one injection has in one region of a division."""

    injections: np.ndarray
    shares: np.ndarray
    cells: sparse.csr_array  # (parts, cells), with rows that sum to 1


def unmixed(
    groups: Divisions,
    covariance: SplineCovariance,
    strengths: Strengths,
    shapes: np.ndarray,
    seen: np.ndarray,
    degree: float,
    solved: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Z S⁻¹, for targets that are regions. `solved` gives that from the roots Z."""
    sides = _Sides(groups, seen)
    smoothed = solved(sides.shared(shapes, np.ones_like(shapes)) ** (1 / degree))
    for _ in range(ROUNDS):
        mixed, linear = np.zeros((2, *shapes.shape), shapes.dtype)
        for division, cross, to_sites in _parts(groups, covariance):
            field = cross.astype(shapes.dtype).mean(smoothed)
            linear += field @ to_sites
            field = _normalised(np.maximum(field, 0) ** degree) * strengths.at(
                division, cross, False
            )
            mixed += field @ to_sites
        mixed, linear = _normalised(mixed), _normalised(np.maximum(linear, 0) ** degree)
        excess = (mixed ** (1 / degree) - linear ** (1 / degree)) * mixed.any(axis=0)
        smoothed = solved((sides.shared(shapes, mixed) ** (1 / degree) - excess) * seen)
    return smoothed


class _Sides:
    """A site on the midline tells how much reaches a region, and not which side it comes from."""

    def __init__(self, groups: Divisions, seen: np.ndarray) -> None:
        problem = groups.problem
        self._mirror = derived(problem, "mirror", lambda: _mirror_rows(problem))
        on_midline = stored_problem(problem).on_midline[groups.columns]
        self._pooled = seen & seen[self._mirror] & on_midline

    def shared(self, shapes: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """With the two sides of such a site parted as they are in `guess`."""
        guess = guess + np.finfo(guess.dtype).tiny
        pooled = (shapes + shapes[self._mirror]) * (guess / (guess + guess[self._mirror]))
        return np.where(self._pooled, pooled, shapes)


def _mirror_rows(problem: Problem) -> np.ndarray:
    """A region that has only one side is its own mirror image."""
    target = problem.target
    assert target.labels is not None and target.right is not None
    keys = list(zip(target.labels[target.order], target.right[target.order], strict=True))
    rows = {key: row for row, key in enumerate(keys)}
    return np.array([rows.get((key, not right), row) for row, (key, right) in enumerate(keys)])


def _parts(
    groups: Divisions, covariance: SplineCovariance
) -> Iterator[tuple[int, CrossCovariance, sparse.csr_array]]:
    """Some parts of the fitted sites at a time, with their shares. A neuron is no mixture."""
    prior, columns = covariance.prior, groups.columns
    mixed = np.array(columns)[~stored_problem(groups.problem).neurons[columns]]
    for division in groups.injected:
        parts = _parts_in(prior, division)
        fitted = np.flatnonzero(np.isin(parts.injections, mixed))
        for first in range(0, len(fitted), _PARTS_AT_ONCE):
            own = fitted[first : first + _PARTS_AT_ONCE]
            sites = np.searchsorted(columns, parts.injections[own])
            cross = covariance.at_sites(
                division, parts.cells[own] @ prior.with_sites(division), sites
            )
            entries = parts.shares[own], (np.arange(len(own)), sites)
            to_sites = sparse.csr_array(entries, (len(own), len(columns)), "float32")
            yield division, cross, to_sites


def _parts_in(prior: Prior, division: int) -> SiteParts:
    def make() -> SiteParts:
        stored, cells = stored_problem(prior.problem), prior.cells(division)
        X = stored.sites[cells.voxels].tocoo()
        regions = X.row * 0 if prior.regions is None else prior.regions[cells.voxels[X.row]]
        keys, part = np.unique(regions * X.shape[1] + X.col, return_inverse=True)
        injections, doses = keys % X.shape[1], np.bincount(part, X.data)
        weights = sparse.csr_array((X.data / doses[part], (part, X.row)), (len(keys), X.shape[0]))
        kept = (shares := doses / stored.doses[injections]) > _LEAST_SHARE
        spread = sparse.csr_array(weights[kept] @ cells.spread, dtype="float32")
        return SiteParts(injections[kept], shares[kept], spread)

    return derived(prior.problem, f"{prior.name} parts {division}", make)


def _normalised(values: np.ndarray) -> np.ndarray:
    sums = values.sum(axis=0)
    return values / np.where(sums > 0, sums, 1)
