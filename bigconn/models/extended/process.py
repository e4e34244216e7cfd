"""The side of the closed form that needs no projections: how alike the injections should be."""

import numpy as np

from bigconn.models.anatomy import Groups
from bigconn.models.extended.prior import Prior
from bigconn.models.settings import Settings, extension_of

# That of a division's mean, over that of a site. It is large, so that far from every injection a
# source projects as its division does on the whole, even if that has few injections.
_MEAN_VARIANCE = 10.0


class Process:
    """Its matrices have a row for each fitted injection."""

    def __init__(self, groups: Groups, settings: Settings) -> None:
        extension, problem, columns = extension_of(settings), groups.problem, groups.columns
        self.prior, self._columns = Prior.of(groups, extension), np.array(columns)
        self._homes = groups.homes
        varying, level = np.zeros((2, len(columns), problem.k))
        for block in map(self.prior.block, groups.injected):
            own, place = self.among(block.touching)
            varying[np.ix_(place, block.touching)] += block.covariance[own]
            level[np.ix_(place, block.touching)] += np.outer(block.shares[own], block.shares)
        fitted = np.arange(len(columns)), self._columns
        #: That of a division's mean.
        self.variance = _MEAN_VARIANCE * float(np.median(varying[fitted]))
        self._share, self._classes = 1.0, np.full(len(columns), None, object)
        alike: np.ndarray | float = 1.0
        if extension.classes:
            names = np.array(extension.classes.of_injection, object)
            self._share, self._classes = extension.class_share, names[columns]
            rows = {name: self._likeness(name) for name in set(names)}
            alike = np.stack([rows[name] for name in names], axis=1)
            alike[fitted] = 1
        #: The covariance with the mean over each of the problem's sites.
        self.with_sites = self._covariance(varying, level, alike)
        length = (settings.smoothing or 0) * extension.alpha**0.5
        doses = np.array(extension.doses) / extension.typical_dose
        self.noise = (
            length**4 * len(columns) / problem.nx * doses ** (extension.weight_exponent - 2)
        )
        self.precision = np.linalg.inv(self.with_sites[:, columns] + np.diag(self.noise))

    def among(self, touching: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these injections are fitted, and their places among the fitted ones."""
        own = np.flatnonzero(np.isin(touching, self._columns))
        return own, np.searchsorted(self._columns, touching[own])

    def with_sources(self, varying: np.ndarray, division: int, name: str | None) -> np.ndarray:
        """The covariance with some sources of one class, or with what all classes share.

        `varying` is the prior's (sources, touching). The result is (fitted of those, sources).
        """
        block = self.prior.block(division)
        own, place = self.among(block.touching)
        return self._covariance(
            varying.T[own], block.shares[own, None], self._likeness(name)[place, None]
        )

    def left_out(
        self, division: int, cells: np.ndarray, injections: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some columns of Z S⁻¹, and the weights on them that give F at each of these cells.

        Each goes with a fitted injection that touches it: F is that of its class, and without it.
        """
        block = self.prior.block(division)
        own, place = self.among(block.touching)
        varying = self.prior.with_sites(division)[cells].T[own]
        alike = np.full(varying.shape, self._share)
        for name in set(self._classes[injections]) & set(self._classes[self._homes == division]):
            alike[:, self._classes[injections] == name] = self._likeness(name)[place, None]
        weights = self._covariance(varying, block.shares[own, None], alike)
        pull = np.einsum("ji,ij->j", self.precision[np.ix_(injections, place)], weights)
        at = np.searchsorted(place, injections), np.arange(len(cells))
        weights[at] -= pull / self.precision.diagonal()[injections]
        return place, weights

    def _likeness(self, name: str | None) -> np.ndarray:
        return np.where((self._classes == name) & (name is not None), 1.0, self._share)

    def _covariance(
        self, varying: np.ndarray, level: np.ndarray, alike: np.ndarray | float
    ) -> np.ndarray:
        """The classes share a division's mean, or one that lacks it would be pulled to zero."""
        return varying * alike + self.variance * level
