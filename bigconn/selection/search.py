"""Choosing the settings that a request leaves open, by the error on held-out injections.

The search starts at the defaults and takes one setting at a time. It steps along that setting's
values for as long as a step gains clearly. With a few dozen injections, a finer search
would mostly follow their noise. Most steps gain nothing, so each gets a first look on a few folds.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bigconn.jobs.controls import Controls
from bigconn.models.base import DRAFT_FOLDS, Candidates
from bigconn.models.options import Request
from bigconn.models.request import search_space
from bigconn.models.spline.paper import Spline
from bigconn.results.measures import Errors, loss_of, shown_measures
from bigconn.selection.folds import Split, by_place, splits
from bigconn.selection.schedule import Schedule
from bigconn.selection.trials import Trial
from bigconn.selection.tuner import Selection, Tuner
from bigconn.solver.stopping import iteration_flops
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem, by_kind, stored_problem

#: With fewer, a fold would hold out one injection, and the choice would be chance.
LEAST_INJECTIONS = 10
_ENOUGH_HELD_OUT = 600
# A step has to gain this share of the losses, on average, and this many standard errors.
_CLEAR_GAIN, _SURE_GAIN = 0.005, 2
_FIRST_LOOK = 12  # held-out injections, on which a step has to gain half of that share
# A smaller loss counts as this. Halving one of 0.1% is not worth a fit that takes far longer.
_SMALL_LOSS = 0.05
# A trial is a draft: its held-out error settles long before its objective does.
_DRAFT_TOL = 1e-2
_COARSE_ITERATIONS, _LEAST_ON_A_LEVEL = 40, 10  # the first are shared among the coarse levels
_FINE_FLOPS, _FINE_ITERATIONS = 4e10, (2, 5)


@dataclass(frozen=True)
class Validation:
    """How well some settings predict."""

    by_fold: list[Errors]
    losses: np.ndarray  # (measures, held-out injections): the part of each in each measure's loss

    def gains_over(self, other: "Validation") -> np.ndarray:
        """As shares of each measure's loss, so that all count alike. `other` may go further."""
        sizes = np.maximum(other.losses.mean(axis=1, keepdims=True), _SMALL_LOSS)
        return (other.losses[:, : self.losses.shape[1]] - self.losses) / sizes

    def clearly_beats(self, other: "Validation") -> bool:
        """No measure may lose more than they all gain on average, as users read each of them."""
        gains = self.gains_over(other)
        noise = gains.mean(axis=0).std(ddof=1) / math.sqrt(gains.shape[1])
        worst = -gains.mean(axis=1).min()
        return bool(gains.mean() > max(_CLEAR_GAIN, _SURE_GAIN * noise, worst))


def folds_of(problem: Problem, injections: list[int]) -> list[Split]:
    """Those that an automatic fit chooses by. Of very many injections, it holds out only some."""
    every = splits(by_place(problem, injections), min(DRAFT_FOLDS, len(injections)), "", problem)
    fewest = min(map(len, by_kind(stored_problem(problem).neurons, injections).values()))
    return every[: math.ceil(DRAFT_FOLDS * _ENOUGH_HELD_OUT / fewest)]


@dataclass(frozen=True)
class Search(Tuner):
    """It looks only at what does not depend on the data's units."""

    ranks: Sequence[int | str] = ()  # the ones to try, if not the model's own
    checkpoint_every: float | None = None

    def start(self, injections: list[int]) -> Request:
        """Every open setting at its first value."""
        return self._completed(injections, {})

    def fits(self, folds: list[Split]) -> int:
        if len(injections := _injections(folds)) < LEAST_INJECTIONS:
            return 0
        steps = (_steps(values) for _, _, values in self._walk(injections, {}))
        return len(folds) + len(_first_look(folds)) * sum(map(len, steps))

    def first_trials(self, folds: list[Split]) -> list[Trial]:
        if len(injections := _injections(folds)) < LEAST_INJECTIONS:
            return []
        start = self.start(injections)
        trials = [self._draft(start, fold) for fold in folds]
        # The first steps are sure to be tried, and keep busy the workers that few folds leave idle.
        steps = (each for each in self._walk(injections, {}) if len(each[2].values) > 1)
        if len(folds) == 1 and (first := next(steps, None)) and first[1] != "rank":
            settled, name, candidates = first
            for step in _steps(candidates):
                point = settled | {name: candidates.values[candidates.start + step]}
                trials.append(self._draft(self._completed(injections, point), folds[0]))
        return trials

    def selections(self, schedule: Schedule, folds: list[Split]) -> Iterator[Selection]:
        injections, settled = _injections(folds), Request()

        def selection(settings: Request, by_fold: Sequence[Errors]) -> Selection:
            still = self._walk(injections, settled)
            return Selection(settings, by_fold, [n for _, n, each in still if len(each.values) > 1])

        yield selection(point := self.start(injections), ())
        if len(injections) < LEAST_INJECTIONS:
            return
        (best,) = self._validated(schedule, folds, [point])
        yield selection(point, best.by_fold)
        while step := next(self._walk(injections, settled), None):
            _, name, candidates = step
            values, at, steps = candidates.values, candidates.start, _steps(candidates)
            while steps := [s for s in steps if self._can_run(schedule, name, values, at + s)]:
                if at != candidates.start:
                    schedule.counter.expect(len(_first_look(folds)))
                points = {
                    s: self._completed(injections, settled | {name: values[at + s]}) for s in steps
                }
                if not (better := self._better(schedule, folds, points, best)):
                    break
                steps = [max(better, key=lambda s: better[s].gains_over(best).mean())]
                point, best, at = points[steps[0]], better[steps[0]], at + steps[0]
                yield selection(point, best.by_fold)
            settled[name] = values[at]
            yield selection(point, best.by_fold)

    def _walk(
        self, injections: list[int], settled: Request
    ) -> Iterator[tuple[Request, str, Candidates]]:
        """The settings still to choose, each as it would be if those before it kept their first."""
        given = self.request | {"injections": injections}
        ranked = given | {"rank": self.ranks[0]} if self.ranks else given
        while True:
            space = search_space(self.problem, ranked, settled)
            space |= {"rank": Candidates(self.ranks)} if self.ranks else {}
            if (
                name := next((name for name in space if name not in given | settled), None)
            ) is None:
                return
            settled = settled | {name: space[name].first}
            yield settled, name, space[name]

    def _completed(self, injections: list[int], settled: Request) -> Request:
        return [settled, *(each for each, _, _ in self._walk(injections, settled))][-1]

    def _can_run(self, schedule: Schedule, name: str, values: Sequence[int], at: int) -> bool:
        if not 0 <= at < len(values):
            return False
        return name != "rank" or schedule.allows(values[at], self.request.get("dtype", "float32"))

    def _better(
        self, schedule: Schedule, folds: list[Split], points: dict[int, Request], best: Validation
    ) -> dict[int, Validation]:
        """Those that clearly beat the best so far."""
        looks = self._validated(schedule, first := _first_look(folds), list(points.values()))
        gains = (each.gains_over(best).mean() for each in looks)
        kept = [key for key, gain in zip(points, gains, strict=True) if gain > _CLEAR_GAIN / 2]
        schedule.counter.expect(len(kept) * (len(folds) - len(first)))
        found = zip(kept, self._validated(schedule, folds, [points[k] for k in kept]), strict=True)
        return {key: each for key, each in found if each.clearly_beats(best)}

    def _validated(
        self, schedule: Schedule, folds: list[Split], points: list[Request]
    ) -> list[Validation]:
        groups = [[self._draft(point, fold) for fold in folds] for point in points]
        schedule.scores([trial for group in groups for trial in group])
        return [self._validation(group, schedule.folder) for group in groups]

    def _validation(self, trials: list[Trial], folder: Folder) -> Validation:
        by_fold = [trial.stored(folder)[0] for trial in trials]
        parts = [trial.parts(folder) for trial in trials]
        names = shown_measures(parts[0], self.problem.target.are_regions)
        losses = np.array(
            [[loss_of(name, value) for each in parts for value in each[name]] for name in names]
        )
        # Each kind has measures of its own, so that the more numerous cannot outvote the other.
        neurons, first = stored_problem(self.problem).neurons, trials[0]
        held_out = [column for trial in trials for column in trial.held_out]
        share = neurons[[*first.held_out, *(first.estimators[0].injections or [])]].mean()
        if 0 < share < 1:
            kinds = ~neurons[held_out] / (1 - share), neurons[held_out] / share
            losses = np.concatenate([losses * weights for weights in kinds])
        return Validation(by_fold, losses)

    def _draft(self, point: Request, fold: Split) -> Trial:
        problem, (train, held_out) = self.problem, fold
        estimator = self.estimator(point, train).surrogate(problem)
        if not isinstance(estimator, Spline):
            return Trial.of(problem, [estimator], held_out, Controls(), is_draft=True)
        rank = problem.nx if estimator.rank == "full" else int(estimator.rank)
        affordable = _FINE_FLOPS / iteration_flops(problem.nx, problem.ny, rank, len(train))
        fine, each = int(np.clip(affordable, *_FINE_ITERATIONS)), None
        if coarse := estimator.level_count(problem) - 1:
            each = max(_COARSE_ITERATIONS // coarse, _LEAST_ON_A_LEVEL)
        else:
            fine += _COARSE_ITERATIONS
        controls = Controls(_DRAFT_TOL, fine, self.checkpoint_every, each)
        return Trial.of(problem, [estimator], held_out, controls)


def _first_look(folds: list[Split]) -> list[Split]:
    return folds[: math.ceil(_FIRST_LOOK / len(folds[0][1]))]


def _injections(folds: list[Split]) -> list[int]:
    return sorted([*folds[0][0], *folds[0][1]])


def _steps(candidates: Candidates) -> list[int]:
    return [step for step in (-1, 1) if 0 <= candidates.start + step < len(candidates.values)]
