"""One model in a cross-validation: each fold chooses its settings, and is then fitted afresh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigconn.flags import flag_of, get_logger
from bigconn.jobs.controls import Controls
from bigconn.models.options import Request
from bigconn.models.request import as_flags, estimator_type
from bigconn.selection.folds import Split, by_place, mean_errors, splits
from bigconn.selection.grid import GridSearch
from bigconn.selection.schedule import Schedule
from bigconn.selection.search import LEAST_INJECTIONS, Search
from bigconn.selection.trials import Trial
from bigconn.selection.tuner import Selection

log = get_logger(__name__)


@dataclass(frozen=True)
class Study:
    tuner: GridSearch | Search
    outer: list[Split]
    inner_folds: int
    controls: Controls

    @property
    def is_nested(self) -> bool:
        """Otherwise one choice is made, on the outer folds."""
        has_a_choice = isinstance(self.tuner, Search) or len(self.tuner.points) > 1
        return bool(self.inner_folds) and has_a_choice

    @property
    def fits(self) -> int:
        refits = len(self.outer) if self._refits else 0
        return refits + sum(map(self.tuner.fits, self._foldings))

    def first_trials(self) -> list[Trial]:
        return [trial for folds in self._foldings for trial in self.tuner.first_trials(folds)]

    def result(self, schedule: Schedule) -> dict[str, Any]:
        tuner = self.tuner
        chosen = [list(tuner.selections(schedule, folds))[-1] for folds in self._foldings]
        if not all(each.by_fold for each in chosen):
            text = "With under %d injections, the %s model has its defaults."
            log.warning(text, LEAST_INJECTIONS, tuner.request["model"])
        chosen *= len(self.outer) // len(chosen)
        pairs, errors = list(zip(chosen, self.outer, strict=True)), chosen[0].by_fold
        if self._refits:
            trials = [
                Trial.of(tuner.problem, [tuner.estimator(each.settings, train)], out, self.controls)
                for each, (train, out) in pairs
            ]
            errors = [scores[0] for scores in schedule.scores(trials)]
        result = {
            **mean_errors(errors),
            "best": None,
            "nested": self.is_nested,
            "at_edge": False,
            "flags": self._flags({"rank": tuner.ranks[0]} if len(tuner.ranks) == 1 else {}),
            "folds": [
                {"held_out": fold[1], **_by_flag(each.settings), **scores}
                for (each, fold), scores in zip(pairs, errors, strict=True)
            ],
            "candidates": [],
        }
        if isinstance(tuner, GridSearch):
            result |= self._of_grid(tuner, schedule, chosen)
        return result

    @property
    def _refits(self) -> bool:
        """A grid on the outer folds has scored its choice there in full already."""
        return self.is_nested or isinstance(self.tuner, Search)

    @property
    def _foldings(self) -> list[list[Split]]:
        """The folds of each choice."""
        if not self.is_nested:
            return [self.outer]
        trains = [train for train, _ in self.outer]
        if isinstance(self.tuner, Search):  # as in `fit`
            trains = [by_place(self.tuner.problem, train) for train in trains]
        problem = self.tuner.problem
        return [splits(train, self.inner_folds, "--inner-folds", problem) for train in trains]

    def _of_grid(
        self, grid: GridSearch, schedule: Schedule, chosen: list[Selection]
    ) -> dict[str, Any]:
        curve = np.mean([grid.curve(schedule, folds) for folds in self._foldings], axis=0)
        found: dict[str, Any] = {
            "flags": self._flags(grid.points[curve.argmin()]),
            "candidates": [
                {**_by_flag(point), "voxel_mse_rel": float(error)}
                for point, error in zip(grid.points, curve, strict=True)
            ],
        }
        if grid.name and len(grid.values) > 1:
            ends = grid.values[0], grid.values[-1]
            found["at_edge"] = any(each.settings[grid.name] in ends for each in chosen)
            if found["at_edge"]:
                flag = flag_of(grid.name)
                log.warning("The best %s lies at the edge of the grid. Widen %s.", flag[2:], flag)
            if not grid.ranks:  # a closed form is quick enough to try on the outer folds too
                found["best"] = grid.best_measures(schedule, self.outer)
        return found

    def _flags(self, settings: Request) -> list[str] | None:
        problem, request = self.tuner.problem, self.tuner.request | settings
        estimator = estimator_type(problem, request)
        storable = estimator.storable and (estimator.knows_kinds or len(problem.kinds) == 1)
        return as_flags(request, problem.atlas) if storable else None


def _by_flag(settings: Request) -> Request:
    return {"lambda" if name == "lam" else name: value for name, value in settings.items()}
