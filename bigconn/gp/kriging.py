"""The Gaussian process over the sites' centres, with a covariance that falls with distance.

It needs no Laplacian, and so no problem. docs/explanation/statistics.md has the formula.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bigconn.gp.process import CrossCovariance, GaussianProcess, dose_noise

#: The variance of a division's mean, where that between two far places of it is 1.
LEVEL = 10.0
_BATCH_ENTRIES = 2**20
#: So many experiments are enough to choose a kernel by.
MOST_KRIGED = 1600
_LEAST_TO_CHOOSE = 10  # experiments
_MOST_ROWS = 256  # of the values by which a covariance is chosen
# The values that each setting may take. The reach is a multiple of the usual one.
_CANDIDATES = {
    "noise": (0.01, 0.03, 0.1, 0.3, 1.0, 3.0),
    "reach": (0.25, 0.5, 1.0, 2.0, 4.0),
    "by_region": (0.0, 0.15, 0.3, 0.5),
    "by_class": (0.0, 0.15, 0.3, 0.6),
    "class_level": (0.0, 0.1, 0.3, 1.0),
}


@dataclass(frozen=True)
class Places:
    """Points of the source, each with the numbers of its division, region and class."""

    positions: np.ndarray
    divisions: np.ndarray
    regions: np.ndarray
    classes: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, kept: np.ndarray) -> "Places":
        return Places(*(values[kept] for values in vars(self).values()))


@dataclass(frozen=True)
class DistanceKernel:
    """The covariance of two places, and the noise of an experiment."""

    reach: float  # in voxels
    noise: float = 0.1  # the variance of an experiment of the median dose
    by_region: float = 0.15  # the share that is lost across a region's border
    by_class: float = 0.0  # and that between two classes
    class_level: float = 0.0  # the variance of a class's mean about the division's

    @property
    def prior(self) -> float:
        """The variance at a place of which nothing is known."""
        return 1 + LEVEL + self.class_level

    def between(self, first: Places, second: Places) -> np.ndarray:
        """For places of one division."""
        a, b = first.positions, second.positions
        squares = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * a @ b.T
        result = np.exp(-np.sqrt(np.maximum(squares, 0)) / self.reach)
        result *= 1 - self.by_region * (first.regions[:, None] != second.regions)
        if self.by_class or self.class_level:
            same = first.classes[:, None] == second.classes
            result = result * (1 - self.by_class * ~same) + self.class_level * same
        return result + LEVEL


@dataclass(frozen=True)
class _DistanceCovariance:
    sites: Places
    kernel: DistanceKernel

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for division in np.unique(self.sites.divisions).tolist():
            own = np.flatnonzero(self.sites.divisions == division)
            yield own, self.kernel.between(self.sites[own], self.sites[own])


class Kriging(GaussianProcess):
    def __init__(self, sites: Places, doses: np.ndarray, kernel: DistanceKernel) -> None:
        self.sites, self.kernel = sites, kernel
        self.covariance = _DistanceCovariance(sites, kernel)
        noise = dose_noise(kernel.noise, doses, float(np.median(doses)), -0.5)
        super().__init__(self.covariance, noise)

    def cross(self, places: Places) -> CrossCovariance:
        """For places of one division."""
        own = np.flatnonzero(self.sites.divisions == places.divisions[0])
        return CrossCovariance(own, self.kernel.between(places, self.sites[own]).T)

    def has_tried(self, places: Places) -> np.ndarray:
        """For places of one class, whether that class has a site in their division."""
        own = self.sites.classes == places.classes[0]
        return np.isin(places.divisions, self.sites.divisions[own])

    def at(self, places: Places) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of places in injected divisions: their numbers, the division's sites, the
        weights (places, sites) that predict them, and their variances."""
        for division in np.intersect1d(self.sites.divisions, places.divisions).tolist():
            inside = np.flatnonzero(places.divisions == division)
            size = _BATCH_ENTRIES // np.count_nonzero(self.sites.divisions == division)
            for batch in (inside[start : start + size] for start in range(0, len(inside), size)):
                sites, weights = self.weights(cross := self.cross(places[batch]))
                yield batch, sites, weights, self.variance(cross, self.kernel.prior, weights)


def best_kernel(
    sites: Places, doses: np.ndarray, values: np.ndarray, reach: float
) -> DistanceKernel:
    """The one under which the sites predict each other best. Each setting climbs in turn."""
    has_classes = bool(np.ptp(sites.classes))
    best = DistanceKernel(reach, by_class=0.15 * has_classes, class_level=0.3 * has_classes)
    if len(sites) < _LEAST_TO_CHOOSE:
        return best
    values = values[:: -(-len(values) // _MOST_ROWS)]

    def loss(kernel: DistanceKernel) -> float:
        predicted = np.maximum(Kriging(sites, doses, kernel).left_out(values)[0], 0)
        errors = np.nansum(np.square(values - predicted), axis=0)
        sizes = np.nansum(np.square(values) + np.square(predicted), axis=0)
        return float(np.sum(errors / np.where(sizes > 0, sizes, 1)))

    least = loss(best)
    names = ["noise", "reach", "by_region"] if np.ptp(sites.regions) else ["noise", "reach"]
    for name in [*names, "by_class", "class_level"] if has_classes else names:
        candidates = [each * (reach if name == "reach" else 1) for each in _CANDIDATES[name]]
        start = candidates.index(getattr(best, name))
        for steps in (candidates[start + 1 :], candidates[:start][::-1]):
            for value in steps:
                if (found := loss(trial := replace(best, **{name: value}))) >= least * (1 - 1e-4):
                    break
                best, least = trial, found
            if getattr(best, name) != candidates[start]:
                break
    return best
