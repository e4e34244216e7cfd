"""What every estimator offers. docs/development.md shows how to add one."""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np

from bigconn.geometry.atlas import Atlas
from bigconn.models.batches import batch_gains
from bigconn.models.options import Option, Request
from bigconn.models.prediction import Factors, own_prediction
from bigconn.models.settings import Settings, as_request
from bigconn.models.terms.near_field import Predictor
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem

#: Some small arrays, by name, that a closed form learns before it can give its factors.
Part = dict[str, np.ndarray]
#: A draft predicts one of so many parts of the injections.
DRAFT_FOLDS = 5


@dataclass(frozen=True)
class Candidates:
    """The values of one setting that a search may step along."""

    values: Sequence[Any]
    start: int = 0

    @classmethod
    def around(cls, first: Any, values: Sequence[Any]) -> Self:
        return cls(values, values.index(first))

    @property
    def first(self) -> Any:
        return self.values[self.start]


#: By setting, in the order in which they are chosen.
SearchSpace = dict[str, Candidates]


@dataclass(frozen=True)
class Cost:
    """Of a closed form. Times are in seconds on the plan's reference core."""

    setup: float = 0.0  # once in each process
    draft: float = 0.0
    parts: Sequence[float] = ()
    rows: float = 0.0  # all of U and V
    held: int = 0  # bytes, in each process
    working: int = 0  # bytes, for each task
    drafting: int | None = None  # likewise for a draft, if that differs
    own: int = 0  # those of `held` that each draft of a search has for itself
    searching: int = 0  # bytes that each process holds besides, during a search
    disk: int = 0

    def of_drafts(self) -> "Cost":
        held = self.held + self.searching - self.own
        working = (self.drafting or self.working) + self.own
        return Cost(self.setup, self.draft, held=held, working=working)


def setting(option: Option, default: Any = MISSING) -> Any:
    """A field of an estimator that users can give, as a flag or as a keyword."""
    return field(default=default, metadata={"option": option})


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """A way to fit W, with all of its settings. Lengths are in voxels.

    The class methods concern a request, which may still leave settings open.
    """

    #: What `--model` calls it, and `--method` too if the model has two estimators.
    model: ClassVar[str]
    method: ClassVar[str | None] = None
    #: False for a baseline that `cv` scores, and `fit` does not offer.
    storable: ClassVar[bool] = True
    #: Whether it can fit tracer and neurons together.
    knows_kinds: ClassVar[bool] = False

    injections: list[int] | None = None
    mask: bool = True
    dtype: str = "float32"

    @classmethod
    def options(cls) -> dict[str, Option]:
        return {each.name: each.metadata["option"] for each in fields(cls) if each.metadata}

    @classmethod
    def check(cls, problem: Problem, request: Request) -> None:
        """Refuse settings that clash with each other, or with the problem."""

    @classmethod
    def is_open(cls, request: Request) -> bool:
        """Whether a new fit has to choose its settings first."""
        return False

    @classmethod
    def search_space(cls, problem: Problem, given: Request, settled: Request) -> SearchSpace:
        """`settled` has the choices so far."""
        return {}

    @classmethod
    def defaults(cls, problem: Problem, request: Request) -> Request:
        """Those that depend on the problem, or on other settings."""
        return {}

    @classmethod
    def of(cls, problem: Problem, request: Request) -> Self:
        """For a request that is not open."""
        return cls._from(cls.defaults(problem, request) | request)

    @classmethod
    def of_stored(cls, settings: Settings) -> Self:
        """One that fits other injections in just the same way."""
        return cls._from(as_request(settings))

    @classmethod
    def keywords(cls, settings: Settings) -> Request:
        """What a user would give for a stored fit's settings."""
        stored = as_request(settings)
        own = {name: stored[name] for name in cls.options() if stored.get(name) is not None}
        return cls._names() | own

    @classmethod
    def describe(cls, settings: Settings, atlas: Atlas) -> dict[str, Any]:
        """The same, for people to read."""
        options = cls.options()
        return {
            name.replace("_", " "): options[name].in_words(value, atlas)
            if name in options
            else value
            for name, value in cls.keywords(settings).items()
        }

    def request(self) -> Request:
        """One that gives this estimator again."""
        return self._names() | {k: v for k, v in vars(self).items() if v is not None}

    def columns(self, problem: Problem) -> list[int]:
        """The fitted injections."""
        return self.injections or list(range(problem.k))

    def surrogate(self, problem: Problem) -> "Estimator":
        """One that predicts much the same and sooner, by which a search may judge this one."""
        return self

    def calibrated(self, problem: Problem, init: Settings | None = None) -> Settings:
        """What a fit stores. It may look at the fitted injections only."""
        own = {name: getattr(self, name) for name in self.options()}
        rank, given = len(self.columns(problem)), (self.dtype, self.mask, self.injections)
        gains = batch_gains(problem, self.columns(problem))
        return Settings(
            rank, 0.0, 0, 1, *given, None, self.model, parameters=own, batch_gains=gains
        )

    def arrays(self, problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
        """Write whatever else a new fit stores."""
        return {}

    @classmethod
    def _from(cls, values: Request) -> Self:
        return cls(**{each.name: values[each.name] for each in fields(cls) if each.name in values})

    @classmethod
    def _names(cls) -> Request:
        return {"model": cls.model, "method": cls.method} if cls.method else {"model": cls.model}


@dataclass(frozen=True, kw_only=True)
class ClosedForm(Estimator):
    """An estimator that takes no iterations. It needs only a `model` and `factors`."""

    def cost(self, problem: Problem) -> Cost:
        """By default, too little to plan for."""
        return Cost()

    def parts(self, problem: Problem) -> int:
        """How many there are to learn. They need nothing of each other."""
        return 0

    def part(self, problem: Problem, settings: Settings, index: int) -> Part:
        raise NotImplementedError

    def factors(self, problem: Problem, settings: Settings, parts: Sequence[Part]) -> Factors:
        raise NotImplementedError

    def prediction(self, problem: Problem, settings: Settings, columns: Sequence[int]) -> Predictor:
        """W X for these injections, without storing a fit."""
        parts = [self.part(problem, settings, index) for index in range(self.parts(problem))]
        return own_prediction(problem, settings, self.factors(problem, settings, parts), columns)

    def draft(self, problem: Problem, settings: Settings, columns: Sequence[int]) -> Predictor:
        """The same, or something quicker that is good enough to choose settings by."""
        return self.prediction(problem, settings, columns)
