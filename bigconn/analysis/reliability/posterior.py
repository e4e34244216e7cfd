"""The posterior of a seed's signal in some targets: its share there, times the seed's strength.

Both are predicted from the fit's experiments with the same weights.
docs/explanation/statistics.md has the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from bigconn.analysis.reliability.calibration import ROOT, Calibration, Residuals, total_variance
from bigconn.analysis.reliability.covariances import (
    CellCovariance,
    CentreCovariance,
    Shares,
    spread_through,
)
from bigconn.analysis.reliability.noise import NoiseLevel, likeliest_noise
from bigconn.analysis.reliability.observations import Observations
from bigconn.geometry.groups import VoxelGroups
from bigconn.models import estimator_of, terms_of
from bigconn.results.fit import Fit

_NORMAL_90 = 1.645
_PLACES = 8  # at which a new experiment may lie, in a seed that is larger than an injection
_ASTRAY = 3.0  # robust deviations, beyond which a strength is taken for a fault
_FILLINGS, _LEAST_SEEN = 2, 0.05
_MOST_RECENT = 2  # sets of targets whose residuals are kept, as a report asks them of each class
# Regions differ in strength more abruptly than the process allows, so its noise counts twice.
# The factor is from synthetic tables, whose injected sources are covered too rarely without it.
_OF_STRENGTH = 2


@dataclass(frozen=True)
class SeedWeights:
    """How the experiments predict some seeds, or some places."""

    weights: np.ndarray  # (k, seeds)
    variances: np.ndarray  # (seeds,) in the process's own unit
    of_tracer: np.ndarray  # `weights` for the tracer, by which its sites are unmixed


@dataclass(frozen=True)
class Estimate:
    """(targets, seeds) roots of shares. Their powers times `strengths` are signals per unit."""

    roots: np.ndarray
    strengths: np.ndarray  # (seeds,)
    share_width: np.ndarray  # to either side, for 90%
    strength_width: np.ndarray  # (seeds,) likewise, as a share of the strength's root

    @cached_property
    def width(self) -> np.ndarray:
        return np.hypot(self.share_width, self.roots * self.strength_width)


class Posterior:
    """That of one kind of experiment. All its classes share it."""

    def __init__(self, fit: Fit, observations: Observations, areas: np.ndarray) -> None:
        """`areas` has each parcel's default region, or -1."""
        self.observations, self.areas = observations, areas
        self._recent: dict[bytes, Residuals] = {}
        has_cells = observations.digest.cells is not None
        #: Whether it is that of the fit itself.
        self.is_own = has_cells and estimator_of(fit.settings).method == "direct"
        self._covariance = (
            CellCovariance(fit, observations, self.is_own)
            if has_cells
            else CentreCovariance(observations)
        )
        self._kind_share = extension.kind_share if (extension := fit.settings.extension) else 1
        self.process = self._covariance.process
        homes, own = observations.sites(by_class=False).divisions, observations.of_kind
        # The misses of the other kind say nothing of this one's.
        self._alone = (np.bincount(homes)[homes] == 1) | ~own
        law = terms_of(fit.settings).dose_law(observations.doses)
        #: (k,) by which each experiment shows more per unit than one of this kind and typical dose.
        self.factors = np.where(observations.neurons, 1, law)
        if not own.all():
            logs = np.log(self._totals / self.factors)
            self.factors[~own] *= np.exp(np.nanmedian(logs[~own]) - np.nanmedian(logs[own]))

    def weights(self, seeds: Sequence[Shares], cell_class: str | None = None) -> SeedWeights:
        observations = self.observations
        cross, prior = self._covariance.with_seeds(seeds, observations.number_of(cell_class))

        def solved(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            C = cross * np.where(own, 1, self._kind_share)[:, None]
            return C, self.process.coefficients(C.T, np.zeros(C.T.shape, bool)).T

        C, weights = solved(observations.of_kind)
        is_apart = not (observations.of_kind | observations.neurons).all()
        of_tracer = solved(~observations.neurons)[1] if is_apart else weights
        return SeedWeights(weights, np.maximum(prior - (weights * C).sum(axis=0), 0), of_tracer)

    def shares(self, groups: np.ndarray) -> Residuals:
        """For each parcel's group, from 0, or -1."""
        if (key := groups.tobytes()) not in self._recent:
            found = self._residuals(self.observations.totals(groups)[0])
            self._recent = dict([*self._recent.items(), (key, found)][-_MOST_RECENT:])
        return self._recent[key]

    def mean(self, seeds: SeedWeights, shares: Residuals) -> Estimate:
        roots, (logs, of_strength) = shares.filled @ seeds.weights, self._strength_at(seeds)
        of_share = shares.variances(seeds.weights, self.calibration.usual(roots))
        of_shares, of_strengths = self._noise_levels
        from_noise = self.process.noise @ np.square(seeds.weights)
        variances = of_shares.error(seeds.variances, from_noise)
        variances = variances + self.process.lost_to(shares.gaps, seeds.weights)
        share_width = self.calibration.width(roots) * np.sqrt(variances * of_share)
        whole = np.sum(np.maximum(self._patches.filled @ seeds.weights, 0) ** ROOT, axis=0)
        roots = np.maximum(roots, 0) / np.where(whole > 0, whole, 1) ** (1 / ROOT)
        variances = of_strengths.error(seeds.variances, from_noise, _OF_STRENGTH)
        strength_width = _NORMAL_90 * np.sqrt(variances * of_strength) / ROOT
        return Estimate(roots, np.exp(logs) * self._to_the_mean, share_width, strength_width)

    def new_experiment(
        self, seeds: Sequence[Shares], shares: Residuals, cell_class: str | None
    ) -> np.ndarray:
        """(2, targets, seeds) the range of the root of its signal per unit, outside its site."""
        places = [self._places(seed) for seed in seeds]
        found = self.weights([each for own in places for each in own], cell_class)
        counts = np.array(list(map(len, places)))
        seed_of = np.repeat(np.arange(len(seeds)), counts)
        mean = (VoxelGroups.of(seed_of).indicator() / counts[:, None]).T
        roots, (logs, of_strength) = shares.filled @ found.weights, self._strength_at(found)
        of_share = shares.variances(found.weights, self.calibration.usual(roots))
        variances = found.variances + self.process.lost_to(shares.gaps, found.weights)
        variances += self.calibration.noise
        variances *= total_variance(roots, of_share, of_strength)
        scale = np.exp(logs / ROOT)
        # The range of a mixture of the places is wider by the spread of their own predictions.
        centre = (roots * scale) @ mean
        spread = _NORMAL_90**2 * np.square(roots * scale - centre[:, seed_of]) @ mean
        ends = []
        for deviations in self.calibration.ends(roots):
            away = deviations * np.sqrt(variances) * scale
            ends.append(centre + np.sign(away @ mean) * np.sqrt(np.square(away) @ mean + spread))
        return np.array(ends)

    def plain_mean(self, seeds: SeedWeights, shares: Residuals) -> tuple[np.ndarray, np.ndarray]:
        """The root and the `share_width` of the mean of the shares themselves, by their scatter.

        A mean of roots is next to nothing where only a few of the cells project.
        """
        weights, values = np.maximum(seeds.weights, 0), np.maximum(shares.filled, 0) ** ROOT
        weights /= weights.sum(axis=0)
        mean, squared = values @ weights, np.square(weights)
        variance = values**2 @ squared - 2 * mean * (values @ squared)
        variance += mean**2 * squared.sum(axis=0)
        roots, error = mean ** (1 / ROOT), np.sqrt(np.maximum(variance, 0))
        return roots, _NORMAL_90 * roots * error / (ROOT * mean + 1e-30)

    def chance_of_more(self, seed: SeedWeights, shares: Residuals, roots: np.ndarray) -> float:
        """That the first of two targets has the larger share. `roots` are the expected ones."""
        widths = self.mean(seed, shares).share_width[:, 0]
        misses = shares.standard * np.sqrt(np.abs(seed.weights[:, 0]))
        (first, across), (_, second) = misses @ misses.T
        count = np.abs(seed.weights).sum() ** 2 / np.square(seed.weights).sum()
        correlation = across / (np.sqrt(first * second) or 1) * count / (count + 2)
        width = np.sqrt(widths @ widths - 2 * correlation * widths.prod())
        return float(ndtr(_NORMAL_90 * (roots[0] - roots[1]) / width))

    @cached_property
    def calibration(self) -> Calibration:
        return Calibration(self.process, self.shares(self.areas), self._strengths, self.factors)

    @cached_property
    def _noise_levels(self) -> list[NoiseLevel]:
        return likeliest_noise(self._covariance, self.process, [self._patches, self._strengths])

    @cached_property
    def _totals(self) -> np.ndarray:
        """(k,) per unit, and NaN for no signal. A gap holds the share that the others expect."""
        patterns = self.observations.patterns
        totals = observed = np.where((sums := np.nansum(patterns, axis=0)) > 0, sums, np.nan)
        for _ in range(_FILLINGS if np.isnan(patterns).any() else 0):
            expected = self.process.left_out((patterns / totals) ** (1 / ROOT))[0]
            expected = np.maximum(np.nan_to_num(expected), 0) ** ROOT + 1e-30
            seen = (expected * ~np.isnan(patterns)).sum(axis=0) / expected.sum(axis=0)
            totals = observed / np.maximum(seen, _LEAST_SEEN)
        return totals

    @cached_property
    def _patches(self) -> Residuals:
        return self._residuals(self.observations.patterns)

    @cached_property
    def _level(self) -> float:
        return float(np.nanmedian(np.log(self._totals / self.factors)))

    @cached_property
    def _strengths(self) -> Residuals:
        """One row of logarithms less their `_level`, in which a stray one is drawn in."""
        logs = np.log(self._totals / self.factors)[None] - self._level
        for _ in range(2):
            found = Residuals.of(self.process, logs, self._alone)
            if found.judged.any():
                misses = np.where(found.judged, logs - found.predicted, 0)
                limit = _ASTRAY * 1.48 * np.median(np.abs(misses[found.judged]))
                logs = logs - misses + misses.clip(-limit, limit)
        return Residuals.of(self.process, logs, self._alone)

    @cached_property
    def _to_the_mean(self) -> float:
        """From a geometric one."""
        found = self._strengths
        return float(np.exp(found.filled - found.predicted)[found.judged].mean())

    def _strength_at(self, seeds: SeedWeights) -> tuple[np.ndarray, np.ndarray]:
        """Its logarithm, and the scale of that one's variance."""
        variances = self._strengths.variances(seeds.weights, self.calibration.strength_variance)
        return self._level + self._strengths.filled[0] @ seeds.weights, variances[0]

    def _residuals(self, signals: np.ndarray) -> Residuals:
        return Residuals.of(self.process, (signals / self._totals) ** (1 / ROOT), self._alone)

    def _places(self, seed: Shares) -> list[Shares]:
        if self.observations.is_like_a_site(*seed):
            return [seed]
        return [
            self.observations.site_at(voxel, seed[0]) for voxel in spread_through(seed, _PLACES)
        ]
