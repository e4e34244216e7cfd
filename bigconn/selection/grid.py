"""Trying every rank with every value of one setting, as the paper does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from bigconn.jobs.controls import Controls
from bigconn.models.options import Request
from bigconn.results.measures import Errors
from bigconn.selection.folds import Split, best_of_each, mean_errors
from bigconn.selection.schedule import Schedule
from bigconn.selection.trials import Trial
from bigconn.selection.tuner import Selection, Tuner


@dataclass(frozen=True)
class GridSearch(Tuner):
    """It takes the least error by voxel. With no `name`, there is only the request itself."""

    name: str | None = None
    values: Sequence[float] = ()  # rising; the solver's fit at each starts from the one before
    ranks: Sequence[int | str] = ()
    controls: Controls = field(default_factory=Controls)
    is_draft: bool = False

    @property
    def points(self) -> list[Request]:
        return [point for path in self._paths for point in path]

    def fits(self, folds: list[Split]) -> int:
        return sum(trial.fits for trial in self.first_trials(folds))

    def first_trials(self, folds: list[Split]) -> list[Trial]:
        return [self._trial(path, *fold) for fold in folds for path in self._paths]

    def scores(self, schedule: Schedule, folds: list[Split]) -> list[list[Errors]]:
        """For each of the `points`, on each fold."""
        flat = [each for trial in schedule.scores(self.first_trials(folds)) for each in trial]
        return [flat[index :: len(self.points)] for index in range(len(self.points))]

    def curve(self, schedule: Schedule, folds: list[Split]) -> np.ndarray:
        """Each point's mean error by voxel."""
        means = map(mean_errors, self.scores(schedule, folds))
        return np.array([errors["voxel_mse_rel"] for errors in means], float)

    def best_measures(self, schedule: Schedule, folds: list[Split]) -> Errors:
        """Every measure at whichever point suits it best."""
        return best_of_each([mean_errors(each) for each in self.scores(schedule, folds)])

    def selections(self, schedule: Schedule, folds: list[Split]) -> Iterator[Selection]:
        points = self.points
        yield Selection(points[(len(points) - 1) // 2], unchosen=list(points[0]))
        best = int(self.curve(schedule, folds).argmin())
        yield Selection(points[best], self.scores(schedule, folds)[best])

    def _trial(self, path: list[Request], train: list[int], held_out: list[int]) -> Trial:
        estimators = [self.estimator(point, train) for point in path]
        return Trial.of(self.problem, estimators, held_out, self.controls, self.is_draft)

    @property
    def _paths(self) -> list[list[Request]]:
        along = [{self.name: value} for value in self.values] if self.name else [{}]
        return [[{"rank": rank} | point for point in along] for rank in self.ranks] or [along]
