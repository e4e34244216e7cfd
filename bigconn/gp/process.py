"""Gaussian-process regression of many targets on the same sites, with a prior mean of zero.

Values Z have a row for each target and a column for each site. S is the covariance of the sites
plus their noise, and C their covariance with some other places. The mean there is then Z S⁻¹ C.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bigconn.gp.arrowhead import inverted

_BATCH_ENTRIES = 2**20
_TILE_ENTRIES = 2**18  # so that a sum stays in the cache


class Covariance(Protocol):
    def blocks(self) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """Each set of sites that is independent of the rest, and a new array of its covariance."""


@dataclass(frozen=True)
class CrossCovariance:
    """C: of some places with some sites of one block. With all other sites it is zero."""

    sites: np.ndarray  # rising
    values: np.ndarray  # (sites, places)

    def mean(self, coefficients: np.ndarray) -> np.ndarray:
        """(targets, places), from `GaussianProcess.coefficients`."""
        return _columns(coefficients, self.sites) @ self.values

    def astype(self, dtype: str | np.dtype) -> "CrossCovariance":
        return CrossCovariance(self.sites, self.values.astype(dtype))


class GaussianProcess:
    def __init__(self, covariance: Covariance, noise: np.ndarray, dtype: str = "float64") -> None:
        """`noise` has each site's variance. `dtype` is that of the values to come."""
        self.noise = noise
        self._blocks = [_Block(sites, S, dtype) for sites, S in _with_noise(covariance, noise)]
        self._block_of = np.zeros(len(noise), int)
        #: The variance at each site when it is left out. NaN for the only one of a block.
        self.left_out_variance = np.full(len(noise), np.nan)
        for number, block in enumerate(self._blocks):
            self._block_of[block.sites] = number
            if len(block.sites) > 1:
                unexplained = 1 / block.precision.diagonal()
                self.left_out_variance[block.sites] = unexplained - noise[block.sites]

    def coefficients(self, values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Z S⁻¹, where each row is fitted without its `gaps`. `values` are zero there."""
        if len(self._blocks) == 1 and len(self._blocks[0].sites) == len(self.noise):
            return self._blocks[0].conditioned(values, gaps)[0]
        found = np.zeros_like(values)
        for block in self._blocks:
            own = block.sites
            found[:, own] = block.conditioned(values[:, own], gaps[:, own])[0]
        return found

    def expected(self, values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Each entry by the other sites, once the gaps are filled."""
        found = np.zeros_like(values)
        for block in self._blocks:
            own = values[:, block.sites]
            coefficients, guesses = block.conditioned(own, gaps[:, block.sites])
            found[:, block.sites] = own + guesses - coefficients / block.precision.diagonal()
        return found

    def weights(self, cross: CrossCovariance) -> tuple[np.ndarray, np.ndarray]:
        """The sites of a block, and the weights (places, sites) on them that give the mean."""
        if not len(cross.sites):
            return cross.sites, cross.values.T
        block = self._block_with(cross)
        return block.sites, cross.values.T @ block.precision[block.places_of(cross.sites)]

    def solved(self, cross: CrossCovariance) -> CrossCovariance:
        """S⁻¹ C, whose `mean` takes the values themselves. That is quicker if they are sparse."""
        sites, weights = self.weights(cross)
        return CrossCovariance(sites, weights.T)

    def variance(self, cross: CrossCovariance, prior: float, weights: np.ndarray) -> np.ndarray:
        """At the places of `cross`, given their `prior` variance and their `weights`."""
        block = self._block_with(cross)
        explained = np.einsum("ij,ji->i", weights[:, block.places_of(cross.sites)], cross.values)
        return np.maximum(prior - explained, 0)

    def without(self, cross: CrossCovariance, left_out: np.ndarray) -> CrossCovariance:
        """One whose mean at each place is that of the process without one of `cross.sites`."""
        block = self._block_with(cross)
        own, among = (np.searchsorted(block.sites, each) for each in (left_out, cross.sites))
        weights = np.einsum("ji,ij->j", block.precision[np.ix_(own, among)], cross.values)
        values, at = cross.values.copy(), np.searchsorted(cross.sites, left_out)
        values[at, np.arange(len(own))] -= weights / block.precision.diagonal()[own]
        return CrossCovariance(cross.sites, values)

    def left_out(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the other sites predict for each entry, and `values` with that in each NaN's place.

        Both are NaN where no other site of the block has a value.
        """
        predicted, filled = np.full((2, *values.shape), np.nan)
        for block in self._blocks:
            gaps = np.isnan(own := values[:, block.sites])
            known, counts = np.where(gaps, 0, own), (~gaps).sum(axis=1, keepdims=True)
            coefficients, guesses = block.conditioned(known, gaps)
            known += guesses
            others = known - np.where(gaps, 0, coefficients / block.diagonals(gaps))
            predicted[:, block.sites] = np.where(counts - ~gaps > 0, others, np.nan)
            filled[:, block.sites] = np.where(counts > 0, known, np.nan)
        return predicted, filled

    def left_out_errors(self, gaps: np.ndarray) -> np.ndarray:
        """The variance, noise included, of each entry about what `left_out` predicts for it."""
        found = np.empty(gaps.shape)
        for block in self._blocks:
            found[:, block.sites] = 1 / block.diagonals(gaps[:, block.sites])
        return found

    def lost_to(self, gaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(targets, places) the variance that each row's gaps add. `weights` is (sites, places)."""
        found = np.zeros((len(gaps), weights.shape[1]))
        for block in self._blocks:
            for rows in _patterns(own_gaps := gaps[:, block.sites]):
                own = weights[block.sites[hidden := np.flatnonzero(own_gaps[rows[0]])]]
                found[rows] += (own * block.among(hidden, own)).sum(axis=0)
        return found

    def passed_on(self, gaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """One place's `weights` for one target, with those of its `gaps` handed to other sites."""
        found = weights.copy()
        for block in self._blocks:
            hidden = np.flatnonzero(gaps[block.sites])
            solved = block.among(hidden, weights[block.sites[hidden]])
            found[block.sites] -= block.precision[:, hidden] @ solved
        return np.where(gaps, 0, found)

    def precisions(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each block's sites, and its S⁻¹."""
        return ((block.sites, block.precision) for block in self._blocks)

    def _block_with(self, cross: CrossCovariance) -> "_Block":
        return self._blocks[self._block_of[cross.sites[0]]]


def linked_blocks(
    touching: Sequence[np.ndarray], among: Callable[[int], np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`Covariance.blocks` for a sum of terms. Term i has these sites, and is `among(i)`."""
    linked = [[np.isin(first, second).any() for second in touching] for first in touching]
    count, block_of = csgraph.connected_components(sparse.csr_array(linked), directed=False)
    for terms in (np.flatnonzero(block_of == number).tolist() for number in range(count)):
        sites = np.unique(np.concatenate([touching[term] for term in terms]))
        total = np.zeros((len(sites),) * 2) if len(terms) > 1 else among(terms.pop())
        for term in terms:
            total[np.ix_(*[np.searchsorted(sites, touching[term])] * 2)] += among(term)
        if len(sites):
            yield sites, total


def dose_noise(variance: float, doses: np.ndarray, typical: float, power: float) -> np.ndarray:
    """Each site's noise, if that of the typical dose has this variance."""
    return variance * (doses / typical) ** power


def misfit(covariance: Covariance, noise: np.ndarray, values: np.ndarray) -> float:
    """It rises as the likelihood of one target's values falls, with the scale of S at its best."""
    from scipy.linalg import solve_triangular  # slow to import, and most fits do without

    squares = log_determinant = 0.0
    for sites, S in _with_noise(covariance, noise):
        root = np.linalg.cholesky(S)
        squares += np.square(solve_triangular(root, values[sites], lower=True)).sum()
        log_determinant += 2 * np.log(root.diagonal()).sum()
    return float(squares * np.exp(log_determinant / len(noise)))


class _Block:
    """Values have a column for each of its sites."""

    def __init__(self, sites: np.ndarray, S: np.ndarray, dtype: str) -> None:
        self.sites, self._dtype = sites, dtype
        self.precision, self._times = inverted(S, dtype)

    @cached_property
    def _rounded(self) -> np.ndarray:
        return self.precision.astype(self._dtype, copy=False)

    def places_of(self, sites: np.ndarray) -> np.ndarray | slice:
        return slice(None) if len(sites) == len(self.sites) else np.searchsorted(self.sites, sites)

    def conditioned(
        self, values: np.ndarray, gaps: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """Z S⁻¹ with each gap filled by what the other sites predict, and those predictions.

        A row's fit is then exactly the one without its gaps.
        """
        coefficients = self._times(values) if self._times else values @ self._rounded
        places = np.divmod(np.flatnonzero(gaps), gaps.shape[1])
        guesses = sparse.csr_array((np.zeros(len(places[0]), values.dtype), places), gaps.shape)
        for rows, hidden in _batches(gaps):
            solved = self._solved(hidden, coefficients[rows[:, None], hidden])
            guesses.data[guesses.indptr[rows, None] + np.arange(hidden.shape[1])] = -solved
        height = 1 + _TILE_ENTRIES // gaps.shape[1]
        for first in np.unique(places[0] // height) * height:
            coefficients[first : first + height] += guesses[first : first + height] @ self._rounded
        return coefficients, guesses

    def among(self, hidden: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Columns of `values` over the precision among the `hidden` sites."""
        return np.linalg.solve(self.precision[np.ix_(hidden, hidden)], values)

    def _solved(self, hidden: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each row of `values`, over the precision among that row's `hidden` sites."""
        if len(hidden) == 1:
            return self.among(hidden[0], values.T).T
        among = self.precision[hidden[..., None], hidden[:, None]]
        return np.linalg.solve(among, values[..., None])[..., 0]

    def diagonals(self, gaps: np.ndarray) -> np.ndarray:
        """For each row, that of the precision of its observed sites alone; and 1 in its gaps."""
        diagonals = np.tile(self.precision.diagonal(), (len(gaps), 1))
        for rows, hidden in _batches(gaps):
            across = self.precision[hidden]
            among = self.precision[hidden[..., None], hidden[:, None]]
            diagonals[rows] -= np.einsum("rhk,rhk->rk", np.linalg.solve(among, across), across)
        return np.where(gaps, 1, diagonals)


def _columns(values: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Along whichever way they lie in memory."""
    if sparse.issparse(values):
        return values[:, own]
    return values.take(own, axis=1) if values.flags.c_contiguous else values.T[own].T


def _with_noise(
    covariance: Covariance, noise: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for sites, S in covariance.blocks():
        S[np.diag_indices(len(sites))] += noise[sites]
        yield sites, S


def _patterns(gaps: np.ndarray) -> list[np.ndarray]:
    """The rows that have gaps, in sets that have the same."""
    found: dict[bytes, list[int]] = {}
    rows = np.flatnonzero(gaps.any(axis=1))
    for row, bits in zip(rows.tolist(), np.packbits(gaps[rows], axis=1), strict=True):
        found.setdefault(bits.tobytes(), []).append(row)
    return list(map(np.array, found.values()))


def _batches(gaps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows that have equally many gaps, and some values, with the gaps' columns.

    Those have one row if it holds for all, as where some experiments lack the same targets.
    """
    counts = gaps.sum(axis=1)
    for rows in _patterns(gaps):
        if len(rows) > 1 and counts[rows[0]] < gaps.shape[1]:
            counts[rows] = 0
            yield rows, np.flatnonzero(gaps[rows[0]])[None]
    for count in np.setdiff1d(counts, [0, gaps.shape[1]]).tolist():
        alike = np.flatnonzero(counts == count)
        size = max(1, _BATCH_ENTRIES // (count * gaps.shape[1]))
        for rows in (alike[start : start + size] for start in range(0, len(alike), size)):
            yield rows, np.nonzero(gaps[rows])[1].reshape(-1, count)
