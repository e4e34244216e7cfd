"""The model of Harris, Mihalas and Shea-Brown (2016), which the solver fits."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.models.anatomy import Divisions
from bigconn.models.base import Candidates, Estimator, SearchSpace, setting
from bigconn.models.batches import batch_gains
from bigconn.models.extension import Extension
from bigconn.models.options import LEVELS, RANK, SEED, SMOOTHING, Option, Request
from bigconn.models.settings import Settings
from bigconn.models.smoothing import lengths_to_search, smoothing_of, unit_lambda
from bigconn.store.problem import Problem, stored_problem

_LEAST_COARSE_VOXELS = 16
_FIRST_RANKS = (8, 64)


@dataclass(frozen=True, kw_only=True)
class Spline(Estimator):
    """It has either a `smoothing` or a `lam`."""

    model = "spline"
    #: The smoothing that a search starts from.
    usual_microns: ClassVar[float] = 100.0

    rank: int | str = setting(RANK)
    smoothing: float | None = setting(SMOOTHING, None)
    lam: float | None = setting(Option("lam", "L", "the smoothing, as the penalty's weight"), None)
    seed: int = setting(SEED, 0)
    levels: int | None = setting(LEVELS, None)

    @classmethod
    def check(cls, problem: Problem, request: Request) -> None:
        if "lam" in request and "smoothing" in request:
            raise InputError(
                "--lambda and --smoothing are two forms of one setting. Give only one."
            )
        if request.get("levels", 1) > 1 and not request.get("mask", True):
            raise InputError("Coarse levels are made with the mask. Drop --levels or --no-mask.")
        super().check(problem, request)

    @classmethod
    def is_open(cls, request: Request) -> bool:
        return "rank" not in request or not request.keys() & {"lam", "smoothing"}

    @classmethod
    def search_space(cls, problem: Problem, given: Request, settled: Request) -> SearchSpace:
        lengths = lengths_to_search(problem, cls.usual_microns, 1.5, range(-4, 12))
        ranks = Candidates(_ranks(problem, len(given["injections"])))
        return {"rank": ranks} if "lam" in given else {"smoothing": lengths, "rank": ranks}

    @classmethod
    def of_stored(cls, settings: Settings) -> Self:
        """The paper's setting is λ itself, and the extended model's is the length."""
        by_length = settings.extension and settings.lam
        return replace(
            super().of_stored(settings),
            smoothing=settings.smoothing if by_length else None,
            lam=None if by_length else settings.lam,
            levels=None if settings.init else settings.levels,
        )

    @classmethod
    def keywords(cls, settings: Settings) -> Request:
        unsaid = {
            "seed",
            "levels",
            *(["lam"] if settings.lam else ["smoothing", "source_smoothing"]),
        }
        return {k: v for k, v in super().keywords(settings).items() if k not in unsaid}

    @classmethod
    def describe(cls, settings: Settings, atlas: Atlas) -> dict[str, Any]:
        facts = {k: v for k, v in super().describe(settings, atlas).items() if k != "lam"}
        return facts | {"λ": f"{settings.lam:.7g}"}

    def groups(self, problem: Problem) -> Divisions:
        """The sources, by the divisions that share out the columns."""
        return Divisions.of(problem, (), self.injections)

    def level_count(self, problem: Problem) -> int:
        """For a fit from a fresh start."""
        # Without a penalty nothing would undo what a coarse level puts between the injections.
        if self.levels or not self.mask or self.lam == 0:
            return self.levels or 1
        least = max(_LEAST_COARSE_VOXELS, 0 if self.rank == "full" else int(self.rank))
        levels = stored_problem(problem).levels
        return sum(min(len(level.source), len(level.target)) >= least for level in levels) or 1

    def calibrated(self, problem: Problem, init: Settings | None = None) -> Settings:
        smoothing, unit = (
            smoothing_of(problem, self.request()),
            unit_lambda(problem, self.injections),
        )
        gains = batch_gains(problem, self.columns(problem), getattr(self, "dose_exponent", 1.0))
        settings = Settings(
            rank=self.rank,
            lam=smoothing**4 * unit if self.lam is None else self.lam,
            seed=self.seed,
            levels=self.level_count(problem),
            dtype=self.dtype,
            mask=self.mask,
            injections=self.injections,
            init=None,
            model=self.model,
            smoothing=smoothing,
            extension=self.terms(problem, smoothing, gains),
            batch_gains=gains,
        )
        is_warm = init and self.levels is None and _is_near(init, settings)
        return replace(settings, levels=1) if is_warm else settings

    def terms(self, problem: Problem, smoothing: float, gains: list[float]) -> Extension | None:
        """The paper's model has none."""
        return None


def _is_near(init: Settings, settings: Settings) -> bool:
    """Whether `init` is a better start than any coarse level.

    A fit for a distant λ differs in smooth shapes, which only the coarse levels mend quickly.
    """
    first, second = init.extension, settings.extension
    if not init.lam / 3 <= settings.lam <= init.lam * 3:
        return False
    if first is None or second is None:
        return first is second
    shaping = ("method", "divisions", "local_widths")
    return (
        all(getattr(first, name) == getattr(second, name) for name in shaping)
        # Shared columns lose much when they are dealt out to divisions.
        and len(second.division_ranks) <= max(1, len(first.division_ranks))
        and 0.5 <= first.alpha / second.alpha <= 2
    )


def _ranks(problem: Problem, k: int) -> list[int]:
    """From about the number of injections, doubling up to four times that."""
    first = int(np.clip(2 ** round(math.log2(k)), *_FIRST_RANKS))
    doubled = [first << step for step in range(12) if not step or first << step <= 4 * k]
    return sorted({min(rank, problem.nx, problem.ny) for rank in doubled})
