"""The direct method's W, before it is factorised. docs/explanation/method.md derives it.

Without its sign constraint and the smoothing of targets, the spline predicts each source as a
weighted sum of the injections' projections. Those are smoothed as they are or as roots, and whole
or as shapes that each sum to 1.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from bigconn.gp.process import CrossCovariance, GaussianProcess
from bigconn.models.anatomy import Divisions
from bigconn.models.direct.covariance import SplineCovariance, background_noise, site_noise
from bigconn.models.direct.prior import draft_side
from bigconn.models.direct.sides import SourceColumns, TargetRows
from bigconn.models.direct.strength import Strengths, filled_totals
from bigconn.models.direct.totals import totals_ratio
from bigconn.models.direct.unmixing import unmixed
from bigconn.models.extension import local_gains, populations_of, responses, root_degree
from bigconn.models.kernel import WeightedMean
from bigconn.models.populations import is_apart
from bigconn.models.prediction import population_in
from bigconn.models.settings import Settings, extension_of
from bigconn.models.terms.class_gains import injection_gains, target_groups
from bigconn.models.terms.local import near_field
from bigconn.models.terms.near_field import Predictor
from bigconn.store.derived import derived
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.thinned import thinned

_FIELD_ENTRIES = 2**19

Gains = Callable[[slice], np.ndarray | float]
Summed = Callable[["TargetRows"], np.ndarray]


class PosteriorMean:
    def __init__(self, groups: Divisions, settings: Settings) -> None:
        self.groups, self._extension = groups, (extension := extension_of(settings))
        self._dtype, self._mask = settings.dtype, settings.mask
        self._covariance = SplineCovariance(groups, extension)
        self.prior = self._covariance.prior
        noise = site_noise(settings, groups.problem.nx)
        self._kernel = WeightedMean(groups, extension.blend_width) if extension.blend else None
        self._degree, sample = root_degree(extension), thinned(groups.problem)
        # The sample's own targets are the most that a draft needs, and they give the scale.
        units, seen, plain = self._reader(sample, groups.columns)(slice(0, sample.ny))
        self._strength: Strengths | None = None
        self._totals = np.ones(len(noise), self._dtype)
        fitted = self._fit_shapes if extension.shapes else self._fit_whole
        smoothed, ratios = fitted(units, seen, noise)
        self._scale, self._of_neurons = (1 - extension.blend) * ratios[0], ratios[-1] / ratios[0]
        self._sampled = (sample, TargetRows(smoothed, plain))

    def targets(self, problem: Problem) -> Callable[[slice], TargetRows]:
        """By stored rows of the problem, which may have only some of the fitted one's targets."""
        sample, known = self._sampled
        if problem is sample:
            return lambda rows: TargetRows(known.smoothed[rows], known.plain[rows])
        read = self._reader(problem, self.groups.columns)

        def targets(rows: slice) -> TargetRows:
            units, seen, plain = read(rows)
            return TargetRows(self._solved(units, seen), plain)

        return targets

    def sources(
        self, varying: np.ndarray, places: np.ndarray, division: int, key: str | None = None
    ) -> SourceColumns:
        """Those at `places` in one division, given their `varying` covariance with its sites.

        They are for the population with this `key`.
        """
        own = np.flatnonzero((self.groups.homes == division) & bool(self._kernel))
        plain = np.zeros((0, len(places)))
        if self._kernel:
            plain = self._kernel.weights_in(places, division).T
        cross = self._covariance.cross(division, varying, np.array([key], object))
        scale = np.full(len(places), self._of_neurons if is_apart(key) else 1.0)
        rounded = self._for_targets(cross)
        if self._strength:
            fields = self._fields(self._sampled[1], rounded)
            sums = np.sum([field.sum(axis=0) for _, field in fields], axis=0)
            scale = self._strength.at(division, cross, is_apart(key)) / np.where(
                sums > 0, sums, np.inf
            )
        return SourceColumns(rounded, scale.astype(self._dtype), _normal(plain, self._dtype), own)

    def field(self, targets: TargetRows, sources: SourceColumns) -> np.ndarray:
        """W less its local term, for these targets and sources, and without a class's gains."""
        field = self._undone(sources.cross.mean(targets.smoothed))
        field *= self._scale * sources.scale
        if self._kernel:
            weights = self._extension.blend * sources.plain
            field += targets.plain.take(sources.own, axis=1) @ weights
        return field

    def summed(self, sources: SourceColumns, weights: np.ndarray) -> Summed:
        """`field` times these weights on the sources, with less work."""
        scaled = self._scale * sources.scale[:, None] * weights
        blended = self._extension.blend * sources.plain @ weights if self._kernel else None

        def of(targets: TargetRows) -> np.ndarray:
            found = np.zeros((targets.smoothed.shape[0], weights.shape[1]), self._dtype)
            for rows, field in self._fields(targets, sources.cross):
                found[rows] = field @ scaled
                if blended is not None:
                    found[rows] += targets.plain[rows].take(sources.own, axis=1) @ blended
            return found

        return of

    def predictor(self, columns: Sequence[int]) -> Predictor:
        """W X for these injections, each by its class. On a large problem the cells are coarse."""
        problem, extension, columns = self.groups.problem, self._extension, list(columns)
        doses, targets = stored_problem(problem).doses[columns], self.targets(problem)
        near = near_field(problem, extension, self._dtype, columns)
        share = local_gains(problem, extension, columns)
        pieces = list(self._pieces(columns))

        def predict(rows: slice) -> np.ndarray:
            found = targets(rows)
            far = np.zeros((rows.stop - rows.start, len(columns)), self._dtype)
            for own, summed, gains in pieces:
                far[:, own] += summed(found) * gains(rows)
            far *= doses
            return far + (1 - extension.blend) * share * near(rows) if near else far

        return predict

    def _pieces(self, columns: list[int]) -> Iterator[tuple[np.ndarray, Summed, Gains]]:
        """For each division and population: some places in `columns`, and their sums over it."""
        problem, prior, extension = self.groups.problem, self.prior, self._extension
        side, keys = draft_side(problem), populations_of(problem, extension).of_injection
        names = np.array([each or "" for each in keys], object)
        for place, division in enumerate(self.groups.injected):
            shares, cells = prior.shares(division, side)[:, columns], prior.cells(division, side)
            touches = shares.sum(axis=0) > 0
            for name in sorted(set(names[columns][touches])):
                weights = shares[:, own := np.flatnonzero(touches & (names[columns] == name))]
                used = np.unique(weights.indices)
                varying = prior.with_sites(division, side)[used]
                sources = self.sources(varying, cells.places[used], division, name or None)
                gains = population_in(extension.class_gains, name)
                by_row = self._by_row(problem, np.array(gains[place])[:, None] if gains else None)
                yield own, self.summed(sources, weights[used].toarray().astype(self._dtype)), by_row

    def _by_row(self, problem: Problem, gains: np.ndarray | None) -> Gains:
        """`gains` has a row for each group of targets."""
        if gains is None:
            return lambda _: 1.0
        divisions, table = self._extension.divisions, gains.astype(self._dtype)
        of_row = derived(problem, "groups", lambda: target_groups(problem, divisions), divisions)
        return lambda rows: table[of_row[rows]]

    def _reader(
        self, problem: Problem, columns: list[int]
    ) -> Callable[[slice], tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For some rows: the signal beyond the local term, per unit injected; where that was
        observed; and the kernel model's form of the whole signal."""
        stored, extension, dtype = stored_problem(problem), self._extension, self._dtype
        level, near = stored.levels[0], near_field(problem, extension, dtype, columns)
        per_unit = (1 / responses(extension) / extension.doses).astype(dtype)
        near_share = (local_gains(problem, extension, columns) / extension.doses).astype(dtype)
        gains = self._by_row(problem, injection_gains(self.groups, extension))

        def read(rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            seen = (level.M if self._mask else stored.valid).read_columns(rows, columns) > 0
            units = np.multiply(level.Y.read_columns(rows, columns), per_unit, dtype=dtype)
            plain, gain = units[:, :0], gains(rows)
            if self._kernel:
                valid = stored.valid.read_columns(rows, columns) > 0
                plain = self._kernel.filled(units / gain, valid)
            if near:
                units -= near(rows) * near_share
            units *= seen
            units /= gain
            return units, seen, plain

        return read

    def _fit_whole(
        self, units: np.ndarray, seen: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, list[float]]:
        """Z S⁻¹ of the sample, and the factor on W for each kind."""
        process = self._process = GaussianProcess(self._covariance, noise, self._dtype)
        sample, apart = TargetRows(self._solved(units, seen), units), self._covariance.apart
        arguments = self.groups, self._covariance, process, units, seen
        ratios = [
            totals_ratio(*arguments, lambda C: self._fields(sample, self._for_targets(C)), kind)
            for kind in (~apart, apart)
            if kind.any()
        ]
        # A mean of roots, squared, falls short of the mean. Clipping alone can only add.
        return sample.smoothed, ratios if self._degree > 1 else [min(r, 1.0) for r in ratios]

    def _fit_shapes(
        self, units: np.ndarray, seen: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, list[float]]:
        groups, covariance, extension = self.groups, self._covariance, self._extension
        signals = np.maximum(units, 0).sum(axis=0) / seen.mean(axis=0).clip(1e-3)
        weak = background_noise(extension, signals)
        self._process = GaussianProcess(covariance, noise * weak, self._dtype)
        totals = filled_totals(self._process, units, seen, self._degree)
        self._strength = Strengths(groups, covariance, noise, totals.astype(float))
        self._totals = np.where(totals > 0, totals, 1).astype(self._dtype)
        if not groups.problem.target.are_regions:
            return self._solved(units, seen), [1.0]
        shapes, solved = units / self._totals, partial(self._process.coefficients, gaps=~seen)
        return unmixed(groups, covariance, self._strength, shapes, seen, self._degree, solved), [
            1.0
        ]

    def _solved(self, units: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Z S⁻¹, without what was not observed."""
        values = units / self._totals if self._strength else units
        if self._degree > 1:
            values = np.maximum(values, 0)
            values **= 1 / self._degree
        return self._process.coefficients(values, ~seen)

    def _for_targets(self, cross: CrossCovariance) -> CrossCovariance:
        """The form that multiplies `TargetRows.smoothed`."""
        return cross.astype(self._dtype)

    def _fields(
        self, targets: TargetRows, cross: CrossCovariance
    ) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
        """Without their scale, and a few targets at a time."""
        height = field_rows(cross)
        for rows in (slice(i, i + height) for i in range(0, len(targets.smoothed), height)):
            yield rows, self._undone(cross.mean(targets.smoothed[rows]))

    def _undone(self, field: np.ndarray) -> np.ndarray:
        np.maximum(field, 0, out=field)
        if self._degree == 3:
            field *= np.square(field)
        for _ in range({2: 1, 4: 2}.get(int(self._degree), 0)):  # far quicker than a power
            np.square(field, out=field)
        return field


def field_rows(cross: CrossCovariance) -> int:
    return max(64, _FIELD_ENTRIES // max(1, cross.values.shape[1]))


def _normal(weights: np.ndarray, dtype: str) -> np.ndarray:
    """Without the faintest, whose products would be subnormal and slow."""
    return np.where(weights < 1e-12, 0, weights).astype(dtype)
