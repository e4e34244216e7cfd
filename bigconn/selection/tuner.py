"""What chooses the settings that a request leaves open. `fit` and `cv` take either kind."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bigconn.models.base import Estimator
from bigconn.models.options import Request
from bigconn.models.request import estimator_for
from bigconn.results.measures import Errors
from bigconn.selection.folds import Split
from bigconn.selection.schedule import Schedule
from bigconn.selection.trials import Trial
from bigconn.store.problem import Problem


@dataclass(frozen=True)
class Selection:
    """The best settings so far."""

    settings: Request  # those that the tuner's request lacks
    by_fold: Sequence[Errors] = ()  # on the held-out injections; none before the first trials
    unchosen: Sequence[str] = ()  # the settings that are still open


@dataclass(frozen=True)
class Tuner(ABC):
    """It looks at the injections of the folds that it is given, and at no others."""

    problem: Problem
    request: Request

    @abstractmethod
    def fits(self, folds: list[Split]) -> int:
        """How many it makes at the least."""

    @abstractmethod
    def selections(self, schedule: Schedule, folds: list[Split]) -> Iterator[Selection]:
        """Its start, which takes no trial, and then ever better ones. The last is its choice."""

    @abstractmethod
    def first_trials(self, folds: list[Split]) -> list[Trial]:
        """Those that it will run whatever their scores, and that can run beside others'."""

    def estimator(self, point: Request, train: list[int]) -> Estimator:
        """With the settings of `point` for those that are open."""
        return estimator_for(self.problem, self.request | point | {"injections": train})
