"""The spline's covariance of the fitted sites, with a mean for each division, and with classes."""

from collections.abc import Iterator

import numpy as np

from bigconn.gp.process import CrossCovariance, dose_noise
from bigconn.models.anatomy import Divisions
from bigconn.models.direct.prior import Prior
from bigconn.models.extension import Extension, responses
from bigconn.models.settings import Settings, extension_of

# That of a division's mean, over that of a site. It is large, so that far from every injection a
# source projects as its division does on the whole, even if that has few injections.
MEAN_VARIANCE = 10.0
_BACKGROUND = 0.02  # of the median experiment's signal


def site_noise(settings: Settings, nx: int) -> np.ndarray:
    """Of each fitted injection."""
    extension = extension_of(settings)
    length, doses = (settings.smoothing or 0) * extension.alpha**0.5, np.array(extension.doses)
    variance = length**4 * len(doses) / nx
    return dose_noise(variance, doses, extension.typical_dose, extension.weight_exponent - 2)


def background_noise(extension: Extension, totals: np.ndarray) -> np.ndarray:
    """The factor on each shape's noise, by its total per unit. Every brain has some background."""
    signals = totals * responses(extension) * extension.doses
    background = _BACKGROUND * np.median(signals[signals > 0]) if signals.any() else 1
    return 1 + (background / np.maximum(signals, 1e-4 * background)) ** 2


class SplineCovariance:
    """Sites are numbered by their place among the fitted injections.

    The classes share the whole of a division's mean, or one that lacks it would be pulled to zero.
    """

    def __init__(self, groups: Divisions, extension: Extension) -> None:
        self.prior, self._groups = Prior.of(groups, extension), groups
        self._share, self._classes = 1.0, np.full(len(groups.columns), None, object)
        if extension.classes:
            self._share = extension.class_share
            self._classes = np.array(extension.classes.of_injection, object)[groups.columns]
        variances = np.zeros(len(groups.columns))
        for division in groups.injected:
            own, sites = self._touching(division)
            variances[sites] += self.prior.block(division).covariance.diagonal()[own]
        self._mean_variance = MEAN_VARIANCE * float(np.median(variances))

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """There is one, as a site can lie in several divisions."""
        total = np.zeros((len(self._classes),) * 2)
        for division in self._groups.injected:
            sites, _, among = self.within(division)
            total[np.ix_(sites, sites)] += among
        yield np.arange(len(total)), total

    def within(self, division: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sites that touch a division, their shares in it, and its part of their covariance."""
        block, (own, sites) = self.prior.block(division), self._touching(division)
        among, shares = block.covariance[np.ix_(own, own)], block.shares[own]
        if self._share != 1:
            among *= self._likeness(sites, self._classes[sites])
            np.fill_diagonal(among, block.covariance.diagonal()[own])
        among += np.outer(self._mean_variance * shares, shares)
        return sites, shares, among

    def cross(self, division: int, varying: np.ndarray, names: np.ndarray) -> CrossCovariance:
        """With some sources of a division. `varying` is the prior's (sources, touching).

        `names` has each one's class, or one for all. None stands for what all the classes share,
        and so does a class that is not at home in the division.
        """
        own, sites = self._touching(division)
        here = set(self._classes[self._groups.homes == division])
        names = np.array([name if name in here else None for name in names], object)
        level = self._mean_variance * self.prior.block(division).shares[own, None]
        return CrossCovariance(sites, varying.T[own] * self._likeness(sites, names) + level)

    def at_sites(self, division: int, varying: np.ndarray, sites: np.ndarray) -> CrossCovariance:
        """With some sources, each for the class of a site."""
        return self.cross(division, varying, self._classes[sites])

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
