"""The spline's covariance of the fitted sites, with a mean for each division, and with classes."""

from collections.abc import Iterator

import numpy as np

from bigconn.gp.process import CrossCovariance, dose_noise, linked_blocks
from bigconn.models.anatomy import Divisions
from bigconn.models.direct.prior import Prior
from bigconn.models.extension import (
    Extension,
    are_neurons,
    populations_of,
    relative_doses,
    responses,
)
from bigconn.models.populations import class_of, is_apart
from bigconn.models.settings import Settings, extension_of

# That of a division's mean, over that of a site. It is large, so that far from every injection a
# source projects as its division does on the whole, even if that has few injections.
MEAN_VARIANCE = 10.0
_BACKGROUND = 0.02  # of the median experiment's signal


def site_noise(settings: Settings, nx: int) -> np.ndarray:
    """Of each fitted experiment. All together, they tell W to about the smoothing length."""
    extension = extension_of(settings)
    length = (settings.smoothing or 0) * extension.alpha**0.5
    factors = np.where(are_neurons(extension), extension.neuron_noise, 1)
    variance = length**4 * np.sum(1 / factors) / nx
    return dose_noise(
        variance * factors, relative_doses(extension), 1, extension.weight_exponent - 2
    )


def background_noise(extension: Extension, totals: np.ndarray) -> np.ndarray:
    """The factor on each shape's noise, by its total per unit. Every image has some background."""
    neurons = are_neurons(extension)
    signals = totals * responses(extension) * extension.doses / extension.gains * ~neurons
    background = _BACKGROUND * np.median(signals[signals > 0]) if signals.any() else 1
    return 1 + ~neurons * (background / np.maximum(signals, 1e-4 * background)) ** 2


class SplineCovariance:
    """Sites are numbered by their place among the fitted injections.

    The classes share the whole of a division's mean, or one that lacks it would be pulled to zero.
    The two kinds share only a part of anything.
    """

    def __init__(self, groups: Divisions, extension: Extension) -> None:
        self.prior, self._groups = Prior.of(groups, extension), groups
        self._share = extension.class_share if extension.classes else 1.0
        self._kind_share, populations = (
            extension.kind_share,
            populations_of(groups.problem, extension),
        )
        self._classes, self._keys = (
            np.array(each, object)[groups.columns]
            for each in (populations.classes, populations.of_injection)
        )
        #: True for each site that is a neuron beside tracer.
        self.apart = populations.apart[groups.columns]
        variances = np.zeros(len(groups.columns))
        for division in groups.injected:
            own, sites = self._touching(division)
            variances[sites] += self.prior.block(division).covariance.diagonal()[own]
        self._mean_variance = MEAN_VARIANCE * float(np.median(variances))

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A site can lie in several divisions, and then links them."""
        injected = self._groups.injected
        touching = [self._touching(division)[1] for division in injected]
        return linked_blocks(touching, lambda place: self.within(injected[place])[2])

    def within(self, division: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sites that touch a division, their shares in it, and its part of their covariance."""
        block, (own, sites) = self.prior.block(division), self._touching(division)
        among, shares = block.covariance[np.ix_(own, own)], block.shares[own]
        if self._share != 1:
            among *= self._likeness(sites, self._classes[sites])
            np.fill_diagonal(among, block.covariance.diagonal()[own])
        among += np.outer(self._mean_variance * shares, shares)
        if self.apart.any():
            among *= self._kinship(sites, self.apart[sites])
        return sites, shares, among

    def cross(self, division: int, varying: np.ndarray, keys: np.ndarray) -> CrossCovariance:
        """With some sources of a division. `varying` is the prior's (sources, touching).

        `keys` has each one's population, or one for all. None stands for what all the classes
        share, and so does a class that is not at home in the division.
        """
        own, sites = self._touching(division)
        here = set(self._classes[self._groups.homes == division])
        names = np.array([name if name in here else None for name in map(class_of, keys)], object)
        level = self._mean_variance * self.prior.block(division).shares[own, None]
        values = varying.T[own] * self._likeness(sites, names) + level
        if self.apart.any():
            values *= self._kinship(sites, np.array(list(map(is_apart, keys))))
        return CrossCovariance(sites, values)

    def at_sites(self, division: int, varying: np.ndarray, sites: np.ndarray) -> CrossCovariance:
        """With some sources, each for the population of a site."""
        return self.cross(division, varying, self._keys[sites])

    def _kinship(self, sites: np.ndarray, apart: np.ndarray) -> np.ndarray:
        return np.where(self.apart[sites, None] == apart, 1, self._kind_share)

    def _touching(self, division: int) -> tuple[np.ndarray, np.ndarray]:
        """The fitted injections that touch it: their places in the prior's block, and as sites."""
        touching, columns = self.prior.block(division).touching, self._groups.columns
        own = np.flatnonzero(np.isin(touching, columns))
        return own, np.searchsorted(columns, touching[own])

    def _likeness(self, sites: np.ndarray, names: np.ndarray) -> np.ndarray:
        """(sites, names)"""
        likeness = np.full((len(sites), len(names)), self._share)
        for name in set(names) - {None}:
            likeness[np.ix_(self._classes[sites] == name, names == name)] = 1
        return likeness
