"""For each sum of W over a source and a target: its 90% intervals, and its support.

One is for the mean, and one for a new experiment. docs/how-to/reliability.md explains them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from bigconn.analysis.reliability.calibration import (
    LEAST_EXPERIMENTS,
    ROOT,
    Residuals,
    TooFewExperiments,
)
from bigconn.analysis.reliability.covariances import Shares
from bigconn.analysis.reliability.digest import observations_of
from bigconn.analysis.reliability.posterior import Estimate, Posterior, SeedWeights
from bigconn.analysis.reliability.spill_over import SpillOver, shares_inside
from bigconn.errors import BigconnError, InputError
from bigconn.geometry.groups import VoxelGroups
from bigconn.results.fit import Fit
from bigconn.space.voxels import VoxelSpace
from bigconn.store.problem import NEURONS

SUPPORTS = ("supported", "uncertain", "absent", "unmeasured")
SUPPORTED, UNCERTAIN, ABSENT, UNMEASURED = range(len(SUPPORTS))
#: The names of the ends, as in tables.
ENDS = ("low_90", "high_90", "mean_low_90", "mean_high_90")

# Of the share that a target would get if the signal were spread evenly over the targets' volume.
_SUPPORTED_OVER, _ABSENT_UNDER = 0.5, 0.25
_MOST_IF_ABSENT = 0.001  # of the source's output, however large the target is
_MOST_WEIGHT = 2 / 3  # with more than this of a prediction, one experiment is all that it rests on
_MEANING = (
    "The 90% interval is for the mean. The 90% range is for what one new experiment in the source "
    "would show outside its site, scaled to the amount that the value is for. Both are calibrated "
    "on {} experiments, each left out in turn."
)
_OF_NEURONS = "For neurons, the interval spans both a typical cell and the mean of all cells."
_STAND_IN = (
    "This fit has no posterior. So the intervals and the support are those of the direct method's "
    "process, on the same experiments."
)
_OLD_DIGEST = (
    "The fit's digest has only the centres of the sites, so the intervals may be far too narrow. "
    "Run the same `bigconn fit` again with its problem."
)
_OUTSIDE = (
    "{:,} of {:,} values lie outside their interval, and are not what the experiments suggest."
)
_REMOTE = "A source has no intervals if its division has no experiment."
_DIVIDED = "A target has no intervals unless it is made of whole regions that the problem labelled."
_NO_LOCAL = "There are no intervals without the local term, as an experiment would show that too."


@dataclass(frozen=True)
class Sources:
    """Some seeds, and how the experiments predict those that lie in an injected division."""

    amounts: np.ndarray  # injected in each
    reached: np.ndarray  # the numbers of those, to which the next two belong
    seeds: list[Shares]
    weights: SeedWeights | None
    #: For each, the experiment that outweighs all others, or that leads and is alone in the source.
    rests_on: list[str | None]


@dataclass(frozen=True)
class Intervals:
    """Arrays are (sources, targets)."""

    ends: np.ndarray  # one for each of `ENDS`, with NaN where there is none
    support: np.ndarray  # positions in `SUPPORTS`
    notes: list[str] = field(default_factory=list)

    @classmethod
    def none(cls, values: np.ndarray, note: str) -> "Intervals":
        support = np.where(np.isnan(values), UNMEASURED, UNCERTAIN)
        return cls(np.full((len(ENDS), *values.shape), np.nan), support, [note])


class Inference:
    """That of one connectome. Nothing is read until it is asked for."""

    def __init__(
        self,
        fit: Fit,
        target: VoxelSpace,
        blank: np.ndarray,
        outputs: Callable[[], np.ndarray] | None,
        like: "Inference | None" = None,
    ) -> None:
        """`blank` marks the sources without a value. `outputs` gives the sum of each column of W,
        and is None if W has lost its local term. `like` has the same posterior, and lends it."""
        self._fit, self._target, self._blank, self._outputs = fit, target, blank, outputs
        self._like = like

    def sources(self, seeds: Sequence[tuple[np.ndarray, np.ndarray | None]]) -> Sources:
        """Each has some voxels and their amounts, or else one unit in each."""
        amounts, found = np.zeros(len(seeds)), dict[int, Shares]()
        for number, (voxels, given) in enumerate(seeds):
            own = (np.ones(len(voxels)) if given is None else given) * ~self._blank[voxels]
            amounts[number], own = own.sum(), own * self._is_injected[voxels]
            if own.sum() > amounts[number] / 2:
                found[number] = voxels[own > 0], own[own > 0] / own.sum()
        lone: list[str | None] = [None] * len(seeds)
        met, cell_class = list(found.values()), self._fit.cell_class
        if weights := self.posterior.weights(met, cell_class) if met else None:
            for number, own in zip(found, weights.weights.T, strict=True):
                lone[number] = self._dominant(found[number], own)
        return Sources(amounts, np.array(list(found), int), met, weights, lone)

    def intervals(self, sources: Sources, targets: VoxelGroups, values: np.ndarray) -> Intervals:
        """`values` are the fit's own sums, (sources, targets), with NaN for no data."""
        if obstacle := self._obstacle:
            return Intervals.none(values, obstacle)
        groups, is_divided = self.whole_groups(targets.index)
        present, whole = VoxelGroups(groups, targets.count).occupied()
        found = Intervals.none(values, _REMOTE if len(present) else _DIVIDED)
        if not (len(present) and sources.weights):
            return found
        own, amounts = np.ix_(sources.reached, present), sources.amounts[sources.reached]
        ends, support = self._judged(sources, whole.index, values[own].T / amounts)
        known = ~np.isnan(values[own])
        found.ends[:, own[0], own[1]] = np.where(known, (ends * amounts).swapaxes(1, 2), np.nan)
        found.support[own] = np.where(known, support.T, UNMEASURED)
        outside = np.count_nonzero((values < found.ends[2]) | (values > found.ends[3] * (1 + 1e-9)))
        has_sites = self.posterior.observations.digest.sites is not None
        notes = {
            _MEANING.format(self.posterior.calibration.experiments): True,
            _OF_NEURONS: self._fit.kind == NEURONS,
            _STAND_IN if has_sites else _OLD_DIGEST: not self.posterior.is_own,
            _OUTSIDE.format(outside, known.sum()): outside and not self.posterior.is_own,
            _REMOTE: len(sources.reached) < np.count_nonzero(sources.amounts),
            _DIVIDED: is_divided,
        }
        return Intervals(found.ends, found.support, list(filter(notes.get, notes)))

    def chance_of_more(self, source: Sources, targets: VoxelGroups, values: np.ndarray) -> float:
        """That one source sends more to the first of two targets, for which it has intervals."""
        assert source.weights
        shares = self.posterior.shares(self.whole_groups(targets.index)[0])
        mean = self.posterior.mean(source.weights, shares)
        roots, _ = self._centres(source, mean, values[:, None] / source.amounts)
        return self.posterior.chance_of_more(source.weights, shares, roots[:, 0])

    @cached_property
    def at_home(self) -> np.ndarray | None:
        """(nx,) True where one of the class's sites lies in its own main region."""
        if isinstance(self._posterior, str):
            return None
        observations, found = self.posterior.observations, np.zeros(len(self._blank), bool)
        sites, regions = observations.X.tocoo(), observations.sources.regions
        is_main = regions[sites.row] == regions[observations.digest.homes][sites.col]
        found[sites.row[is_main & self._of_class[sites.col]]] = True
        return found

    @property
    def posterior(self) -> Posterior:
        if isinstance(self._posterior, str):
            raise InputError(self._posterior)
        return self._posterior

    def whole_groups(self, targets: np.ndarray) -> tuple[np.ndarray, bool]:
        return _whole_groups(self.posterior.observations.digest.parcels, targets)

    def _judged(
        self, sources: Sources, groups: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends per unit injected, and the support. Like `values` they are (targets, seeds)."""
        assert sources.weights
        posterior, shares = self.posterior, self.posterior.shares(groups)
        mean = posterior.mean(sources.weights, shares)
        roots, strengths = self._centres(sources, mean, values)
        interval, bounds = _powers(roots, mean.width), _powers(roots, mean.share_width)
        if posterior.observations.neurons.any():
            plain, width = posterior.plain_mean(sources.weights, shares)
            bounds = _spanned(bounds, _powers(plain, width))
            if self._fit.kind == NEURONS:
                width = np.hypot(width, plain * mean.strength_width)
                interval = _spanned(interval, _powers(plain, width))
        low, high = interval * strengths
        if not posterior.is_own:  # W may hold anything from none to all of what the sites hide
            without, whole = posterior.observations.totals(groups)
            high += np.maximum(np.nan_to_num(whole - without) @ sources.weights.weights, 0)
        ranges = posterior.new_experiment(sources.seeds, shares, self._fit.cell_class)
        if self._target.whole_regions:  # a sum over voxels also holds what a site would hide
            ranges *= (roots + mean.width) / (mean.roots + mean.width)
            ranges *= (strengths / mean.strengths) ** (1 / ROOT)
        ends = np.array([*np.maximum(ranges, 0) ** ROOT, low, high])
        return ends, self._support(sources, shares, self._even_shares(groups)[:, None], *bounds)

    def _support(
        self,
        sources: Sources,
        shares: Residuals,
        even: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
    ) -> np.ndarray:
        """From the interval of each share."""
        assert sources.weights
        inside = (shares_inside(self.posterior.observations, seed) for seed in sources.seeds)
        of_seed = partial(SpillOver.of, shares, self.posterior.observations.neurons)
        spills = map(of_seed, sources.weights.weights.T, sources.weights.of_tracer.T, inside)
        is_own = ~np.transpose([each.prevails for each in spills])
        is_absent = high < np.minimum(_ABSENT_UNDER * even, _MOST_IF_ABSENT)
        cases = is_own & (low > _SUPPORTED_OVER * even), is_absent
        return np.select(cases, (SUPPORTED, ABSENT), UNCERTAIN)

    def _centres(
        self, sources: Sources, mean: Estimate, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The roots of the shares, and the strengths. A fit's own posterior is centred on its W."""
        if not self.posterior.is_own:
            return mean.roots, mean.strengths
        assert self._outputs
        outputs = self._outputs()
        strengths = np.array([outputs[voxels] @ shares for voxels, shares in sources.seeds])
        strengths = np.where(strengths > 0, strengths, mean.strengths)
        return (np.maximum(values, 0) / strengths) ** (1 / ROOT), strengths

    def _even_shares(self, groups: np.ndarray) -> np.ndarray:
        """A target region that the grid misses counts as one of the median size."""
        digest, given = self.posterior.observations.digest, self._target.stored.sizes
        sizes = np.array(digest.sizes)
        if given is not None and given.any():
            sizes[digest.parcels[given == 0]] = np.median(given[given > 0])
        return np.asarray(VoxelGroups.of(groups).sums(sizes) / sizes.sum())

    @cached_property
    def _posterior(self) -> Posterior | str:
        if self._like:
            return self._like._posterior
        try:
            observations, target = observations_of(self._fit, with_sites=True), self._target
        except BigconnError as error:
            return str(error)
        areas = np.full(len(target.stored), -1) if target.labels is None else target.areas.index
        whole = VoxelGroups.of(_whole_groups(observations.digest.parcels, areas)[0]).occupied()[1]
        return Posterior(self._fit, observations, whole.index)

    @cached_property
    def _obstacle(self) -> str:
        """Why there are no intervals at all."""
        if not self._outputs:
            return _NO_LOCAL
        if isinstance(self._posterior, str):
            return f"There are no intervals. {self._posterior}"
        if (self._posterior.areas < 0).all():
            return _DIVIDED
        try:
            _ = self._posterior.calibration
        except TooFewExperiments as count:
            return (
                f"There are no intervals. They take {LEAST_EXPERIMENTS} experiments that others "
                f"can predict, and the fit has {count}."
            )
        return ""

    @cached_property
    def _is_injected(self) -> np.ndarray:
        """(nx,) True in the divisions that are home to an experiment."""
        if isinstance(self._posterior, str):
            return np.zeros(len(self._blank), bool)
        observations = self._posterior.observations
        divisions = observations.sources.divisions
        return np.isin(divisions, divisions[observations.digest.homes])

    @cached_property
    def _of_class(self) -> np.ndarray:
        digest, name = self.posterior.observations.digest, self._fit.cell_class
        named = np.array([name in (None, own) for own in digest.classes or digest.columns])
        return named & self.posterior.observations.of_kind

    def _dominant(self, seed: Shares, weights: np.ndarray) -> str | None:
        observations, shares = self.posterior.observations, np.maximum(weights, 0)
        inside = np.isin(observations.digest.homes, seed[0]) & self._of_class
        is_alone = inside[first := int(shares.argmax())] and inside.sum() == 1
        outweighs = shares[first] > _MOST_WEIGHT * shares.sum()
        return observations.ids[first] if is_alone or outweighs else None


def _powers(roots: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The two ends of an interval about these roots."""
    return np.maximum([roots - width, roots + width], 0) ** ROOT


def _spanned(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])


def _whole_groups(parcels: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each parcel's group, or -1; and whether some group was dropped for dividing a parcel."""
    groups = np.full(parcels.max() + 1, -1)
    groups[parcels] = targets
    mixed = np.zeros(len(groups), bool)
    mixed[parcels[groups[parcels] != targets]] = True
    divided = np.unique(targets[mixed[parcels]])
    return np.where(np.isin(groups, divided), -1, groups), bool((divided >= 0).any())
