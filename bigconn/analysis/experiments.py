"""Which experiments are at odds with the rest. docs/explanation/statistics.md has the method."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bigconn.analysis.connectome import open_connectome
from bigconn.analysis.problem import present_classes, problem_of
from bigconn.analysis.reliability.digest import observations_of
from bigconn.analysis.reliability.local_signal import left_out_with, local_shapes
from bigconn.analysis.reliability.observations import Observations
from bigconn.errors import BigconnError, InputError
from bigconn.flags import get_logger
from bigconn.models import terms_of
from bigconn.models.nonnegative import nonnegative_least_squares
from bigconn.results.fit import Fit, FitLike
from bigconn.space.voxels import VoxelSpace, space_of
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem

log = get_logger(__name__)

#: With fewer experiments that others can predict, no spread can be told, and so no score.
LEAST_TO_SCORE = 5
_LEAST_TO_TRUST = 20
_EXTREME = 3.0  # standard deviations
_LEAST_FACTOR = 3.0  # and an extreme dose or total is off by at least this factor
_LEAST_SPREAD = 0.1  # of log odds or logarithms, so that equal data raise no alarm
_PER_SLOPE = 8  # experiments, for each thing that is allowed for
_PASSES = 10  # of reweighting


@dataclass(frozen=True)
class Experiment:
    """One fitted experiment, as the others see it. Get them all from `experiments`.

    Attributes
    ----------
    id : str
        Its name in the problem.
    index : int
        Its column in the problem.
    score : float or None
        By how many standard deviations its overlap falls short of the expected one. None if it
        cannot be judged, and then a note says why.
    overlap : float or None
        Of its projection with the one that the others predict, from 0 to 1.
    expected_overlap : float or None
        The usual overlap of an experiment that is as isolated and as small.
    region : str or None
        The region that holds most of its site, or with an attached atlas its centre.
    cell_class : str or None
        Its class, if the fit has classes.
    dose, total : float
        The sums of its injection, and of its observed projection.
    notes : list of str
        What else is unusual about it.
    """

    id: str
    index: int
    score: float | None
    overlap: float | None
    expected_overlap: float | None
    region: str | None
    cell_class: str | None
    dose: float
    total: float
    notes: list[str]

    def record(self) -> dict[str, Any]:
        """Its attributes, ready for JSON."""
        return asdict(self)


def experiments(fit: FitLike, problem: PathLike | Problem | None = None) -> list[Experiment]:
    """Rank a fit's experiments by how badly the others predict them.

    The ranking allows for how isolated and how small each is. It depends on the data and not on
    the model, which can always reproduce an experiment that it was fitted to.

    Parameters
    ----------
    fit : path, fsspec URL, Fit or Connectome
        The fit. The view of one class or kind gives the experiments of that.
    problem : path, fsspec URL or Problem, optional
        Where the problem is now, for corrected labels or a fit with no digest of its experiments.

    Returns
    -------
    list of Experiment
        The worst first, and those that cannot be judged last.
    """
    connectome = open_connectome(fit)
    fit = connectome.fit
    observations = _relabelled(observations_of(fit, problem).of_one_kind(fit), fit, problem)
    digest, measured = observations.digest, observations.patterns
    kriging = observations.kriging(by_class=True)
    roots = left_out_with(kriging, np.sqrt(measured), np.sqrt(local_shapes(fit, digest)))
    both = ~np.isnan(measured + roots)
    pair = np.where(both, [measured, np.square(np.maximum(roots, 0))], 0)
    sums = pair.sum(axis=1)
    shares = pair / np.where(sums > 0, sums, 1)[:, None]
    overlaps = np.where(both.sum(axis=0) > 1, shares.min(axis=0).sum(axis=0), np.nan)
    totals = digest.sums[0].sum(axis=0, dtype=float)
    sizes = np.maximum(totals, 1e-9 * totals.max() if totals.max() > 0 else 1)
    covariates = kriging.left_out_variance + kriging.kernel.noise, 1 / sizes, 1 / observations.doses
    scores, expected = _scores(overlaps, np.log(covariates))
    notes = _notes(observations, sums, np.isnan(kriging.left_out_variance), np.isnan(overlaps))
    _warn_of_few(int(np.isfinite(overlaps).sum()))
    regions = _regions(space_of(connectome.source), digest.homes)
    found = [
        Experiment(
            observations.ids[j],
            digest.columns[j],
            _number(scores[j]),
            _number(overlaps[j]),
            _number(expected[j]),
            regions[j],
            digest.classes[j] if digest.classes else None,
            digest.doses[j],
            float(totals[j]),
            notes[j],
        )
        for j in np.lexsort([overlaps, -scores]).tolist()
    ]
    return [each for each in found if fit.cell_class in (None, each.cell_class)]


def _relabelled(
    observations: Observations, fit: Fit, given: PathLike | Problem | None
) -> Observations:
    """With the classes that the problem gives now, if it can be found and still has their label."""
    if not (fitted := terms_of(fit.settings).classes):
        return observations
    try:
        problem = problem_of(fit, given)
    except BigconnError:  # the digest stands in for it
        return observations
    if fitted.label not in problem.injection_labels:
        return observations
    classes, digest = present_classes(fit, fitted, problem, "ranking")[0], observations.digest
    classes = [classes[column] for column in digest.columns]
    if fit.cell_class not in (None, *classes):
        raise InputError(
            f"By the present labels of {problem.path}, no fitted experiment is of class "
            f"{fit.cell_class}. Ask without a class, or fit again with --overwrite."
        )
    return Observations(fit, replace(digest, classes=classes), observations.sources)


def _scores(overlaps: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the expected overlaps, whose log odds fall in proportion to each row of `covariates`."""
    scores, expected = np.full((2, len(overlaps)), np.nan)
    if (count := (judged := np.isfinite(overlaps)).sum()) < LEAST_TO_SCORE:
        return scores, expected
    held = overlaps[judged].clip(1e-3, 1 - 1e-3)
    odds, terms = np.log((1 - held) / held), covariates[: count // _PER_SLOPE, judged].T
    usual = np.full(count, np.median(odds))
    if terms.size:
        # Beyond most of the others a slope is a guess, and could excuse anything.
        terms = terms.clip(*np.quantile(terms, [0.05, 0.95], axis=0))
        for _ in range(_PASSES):  # Huber's weights, so that bad experiments set no standard
            weights = 1 / np.maximum(abs(odds - usual) / _robust_deviation(odds - usual) / 1.345, 1)
            both = np.c_[terms, odds]
            both = (both - np.average(both, 0, weights)) * np.sqrt(weights)[:, None]
            usual = terms @ nonnegative_least_squares(both[:, :-1], both[:, -1])
            usual += np.median(odds - usual)
    scores[judged] = (odds - usual) / _robust_deviation(odds - usual)
    expected[judged] = 1 / (1 + np.exp(usual))
    return scores, expected


def _notes(
    observations: Observations, sums: np.ndarray, alone: np.ndarray, unjudged: np.ndarray
) -> list[list[str]]:
    """`sums` has the measured totals and the predicted ones."""
    notes = [list(each) for each in observations.digest.notes]
    for j in np.flatnonzero(unjudged):
        why = "is alone in its division" if alone[j] else "shares too few targets with others"
        notes[j].append(f"It {why}, so it cannot be judged.")
    for j in np.flatnonzero(~observations.digest.sums[0].any(axis=0)):
        notes[j].append("It has no signal outside its site.")
    ratios = sums[0] / np.where(sums.all(axis=0), sums[1], np.nan)
    for values, name, usual in (
        (observations.doses, "dose", "the median"),
        (ratios, "total", "that expected for its dose and place"),
    ):
        if np.isfinite(values).sum() < LEAST_TO_SCORE:
            continue
        logs = np.log(values / np.nanmedian(values))
        for j in np.flatnonzero(
            abs(logs) > max(_EXTREME * _robust_deviation(logs), np.log(_LEAST_FACTOR))
        ):
            factor = f"{float(f'{np.exp(abs(logs[j])):.2g}'):,.10g}"
            size = f"{factor} times" if logs[j] > 0 else f"1/{factor} of"
            notes[j].append(f"Its {name} is {size} {usual}.")
    return notes


def _robust_deviation(deviations: np.ndarray) -> float:
    """A standard deviation that outliers leave alone."""
    return max(1.4826 * float(np.nanmedian(np.abs(deviations))), _LEAST_SPREAD)


def _warn_of_few(count: int) -> None:
    if count < LEAST_TO_SCORE:
        log.warning(
            "Scores take %d experiments that others can predict, and the fit has %d. So the order "
            "is by overlap alone, and does not show which is at fault.",
            LEAST_TO_SCORE,
            count,
        )
    elif count < _LEAST_TO_TRUST:
        log.warning("Only %d experiments can be compared, so their scores are rough.", count)


def _regions(source: VoxelSpace, voxels: list[int]) -> list[str | None]:
    if source.labels is None:
        return [None] * len(voxels)
    structures, index = source.atlas.regions(source.labels[voxels])
    return [structures[each].acronym for each in index]


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
