"""The covariance of a fit's experiments with each other, and with any seed.

It is the direct method's, on coarser cells. A digest of format 3 has only the sites' centres, and
so gets the covariance that falls with distance.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from bigconn.analysis.reliability.observations import Observations
from bigconn.geometry.groups import VoxelGroups
from bigconn.gp.kriging import Places
from bigconn.gp.process import GaussianProcess, linked_blocks
from bigconn.models.direct.covariance import MEAN_VARIANCE
from bigconn.models.direct.prior import solver
from bigconn.results.fit import Fit

#: Some source voxels, and the share of a seed in each.
Shares = tuple[np.ndarray, np.ndarray]

_SAMPLES = 16  # of the places in a seed that is larger than an injection
# The variance of a class's mean about its division's, over that of a site. It stands for the gains.
_CLASS_VARIANCE = 0.3
_NOISES = (1, 4, 1 / 4, 1 / 16, 1 / 64)  # over that in the digest


def spread_through(seed: Shares, count: int) -> np.ndarray:
    """So many of its voxels, each for an equal share of it."""
    return seed[0][np.searchsorted(np.cumsum(seed[1]), (np.arange(count) + 0.5) / count)]


def _missed(values: np.ndarray, process: GaussianProcess) -> float:
    return float(np.nansum(np.square(values - process.left_out(values)[0])))


class CellCovariance:
    """As `SplineCovariance`, from a digest. Unless it `is_own`, it chooses its level of noise."""

    def __init__(self, fit: Fit, observations: Observations, is_own: bool) -> None:
        digest, extension = observations.digest, fit.settings.extension
        assert digest.cells is not None and digest.operator is not None
        self._cells, self._share = digest.cells, extension.class_share if extension else 1
        self._masses = np.bincount(digest.cells + 1)[1:]
        of_cell = np.zeros(len(self._masses) + 1, int)
        of_cell[digest.cells] = observations.sources.divisions
        self._classes = observations.sites(by_class=True).classes
        self._class_variance = _CLASS_VARIANCE * bool(digest.classes)
        self._of_kind, self._kind_share = (
            observations.of_kind,
            extension.kind_share if extension else 1,
        )
        sites, self._divisions = self._on_cells(observations.X / observations.doses), []
        variances = np.zeros(len(self._classes))
        for division in np.unique(of_cell[:-1]).tolist():
            own = np.flatnonzero(of_cell[:-1] == division)
            solve = solver(digest.operator[own][:, own])
            touching, shares, roots = self._roots(sites, own, solve)
            self._divisions.append((own, solve, touching, shares, roots))
            variances[touching] += np.square(roots).sum(axis=0)
        self._usual = float(np.median(variances))
        processes = (GaussianProcess(self, np.array(digest.noise) * each) for each in _NOISES)
        roots = np.cbrt(observations.patterns / (np.nansum(observations.patterns, axis=0) + 1e-30))
        self.process = next(processes) if is_own else min(processes, key=partial(_missed, roots))

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        def among(place: int) -> np.ndarray:
            _, _, touching, shares, roots = self._divisions[place]
            same, kinds = (
                self._classes[touching, None] == self._classes[touching],
                self._of_kind[touching],
            )
            found = self._covariance(roots.T @ roots, np.outer(shares, shares), same)
            return found * np.where(kinds[:, None] == kinds, 1, self._kind_share)

        return linked_blocks([each[2] for each in self._divisions], among)

    def with_seeds(self, seeds: Sequence[Shares], asked: int) -> tuple[np.ndarray, np.ndarray]:
        """(k, seeds) their covariance with sites of their own kind, and their own variances.

        They are of the class with the number `asked`.
        """
        voxels, shares = map(np.concatenate, zip(*seeds, strict=True))
        ends = np.cumsum([0, *(len(own) for own, _ in seeds)])
        cells = self._on_cells(
            sparse.csc_array((shares, voxels, ends), (len(self._cells), len(seeds)))
        )
        cross, prior = np.zeros((len(self._classes), len(seeds))), np.zeros(len(seeds))
        for own, solve, touching, of_sites, site_roots in self._divisions:
            met, inside, roots = self._roots(cells, own, solve)
            same = self._classes[touching, None] == asked
            found = self._covariance(site_roots.T @ roots, np.outer(of_sites, inside), same)
            cross[np.ix_(touching, met)] += found
            # What the classes share lacks the variance that each has for itself.
            is_a_class = np.array(asked >= 0)
            prior[met] += self._covariance(np.square(roots).sum(axis=0), inside**2, is_a_class)
        return cross, prior

    def _covariance(self, varying: np.ndarray, shares: np.ndarray, same: np.ndarray) -> np.ndarray:
        level = self._usual * (MEAN_VARIANCE + self._class_variance * same)
        return varying * np.where(same, 1, self._share) + level * shares

    def _on_cells(self, columns: sparse.sparray) -> sparse.csr_array:
        return VoxelGroups(self._cells, len(self._masses)).sums(columns).tocsr()

    def _roots(
        self, columns: sparse.csr_array, own: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those that touch a division, their shares there, and a root of their covariance."""
        touching = np.flatnonzero(shares := columns[own].sum(axis=0))
        roots = solve(columns[own][:, touching].toarray()) * np.sqrt(self._masses[own, None])
        return touching, shares[touching], roots


class CentreCovariance:
    def __init__(self, observations: Observations) -> None:
        self._observations, self.process = observations, observations.kriging(by_class=True)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return self.process.covariance.blocks()

    def with_seeds(self, seeds: Sequence[Shares], asked: int) -> tuple[np.ndarray, np.ndarray]:
        sites, kernel = self.process.sites, self.process.kernel

        def between(first: Places, second: Places) -> np.ndarray:
            return kernel.between(first, second) * (first.divisions[:, None] == second.divisions)

        places = [self._places(seed, asked) for seed in seeds]
        cross = np.transpose([between(own, sites).mean(axis=0) for own in places])
        return cross, np.array([between(own, own).mean() for own in places])

    def _places(self, seed: Shares, asked: int) -> Places:
        """Its centre if one injection could fill it, as each site stands at its own centre."""
        observations = self._observations
        if not observations.is_like_a_site(*seed):
            return observations.places(spread_through(seed, _SAMPLES), asked)
        centre, home, _ = observations.sources.middle(*seed)
        return replace(observations.places(np.array([home]), asked), positions=centre[None])
