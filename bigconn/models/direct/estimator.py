"""The extended model by the direct method.

The rest of this folder needs SciPy's sparse solver, which is slow to import. A query does without
it, so each method imports what it uses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.lengths import default_in_voxels
from bigconn.models.base import Candidates, ClosedForm, Cost, Part, SearchSpace, setting
from bigconn.models.classes import CLASSES, Classes
from bigconn.models.direct.class_sites import write_classes
from bigconn.models.extended import REACH_MICRONS, Extended, for_the_solver
from bigconn.models.options import (
    RANK,
    SEED,
    SMOOTHING,
    LengthOption,
    Option,
    Request,
    SwitchOption,
)
from bigconn.models.prediction import Factors
from bigconn.models.settings import Settings, extension_of
from bigconn.models.smoothing import lengths_to_search, unit_lambda
from bigconn.models.terms.near_field import Predictor
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem
from bigconn.words import listed

# Without shapes, and with them. A shape varies less within a region than a whole projection does.
_USUAL_MICRONS = {False: 400.0, True: 500.0}
_REACHES, _ROOTS = (500.0, REACH_MICRONS, 2000.0, 4000.0), (False, True, 3.0, 4.0)
_ROOT_WORDS = {str(degree): roots for degree, roots in enumerate(_ROOTS, 1)}
_ROOT_WORDS |= {"off": False, "false": False, "on": True, "true": True}
_WITH_SHAPES = {"roots": 3.0, "border_weight": 0.1, "dose_exponent": 0.85}
_WIDE = 0.05  # of the atlas's volume, or about an eighth of the brain
_CLASS_SHARES = Candidates((0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 1.0), 3)
_MOST_COLUMNS = 1024


class _Roots(SwitchOption):
    """Square roots are "on", and any other root goes by its degree."""

    def checked(self, value: Any, problem: Problem) -> Any:
        word = str(value).strip().lower().removesuffix(".0")
        if (roots := _ROOT_WORDS.get(word)) is None:
            raise InputError(f"--roots is {value!r}. Give off, on for square roots, 3 or 4.")
        return roots

    def typed(self, value: Any, atlas: Atlas) -> str:
        return super().typed(value, atlas) if isinstance(value, bool) else f"{value:g}"

    in_words = typed


@dataclass(frozen=True, kw_only=True)
class GaussianProcessRegression(Extended, ClosedForm):
    method = "direct"

    rank: int = setting(RANK)
    smoothing: float = setting(SMOOTHING)
    seed: int = setting(SEED, 0)  # a search may end with either method, so both take it
    roots: bool | float = setting(
        _Roots("roots", "on|off|3|4", "smooth square or higher roots, for weak connections", str),
        True,
    )
    shapes: bool = setting(
        SwitchOption("shapes", "on|off", "smooth a projection's shape and strength apart", str)
    )
    reach: float = setting(
        LengthOption("reach", "LENGTH", "beyond which sources have only a mean in common", str)
    )
    classes: Classes | None = setting(CLASSES, None)
    class_share: float = setting(
        Option("class_share", "S", "how much the classes have in common, from 0 to 1", most=1), 1.0
    )

    @classmethod
    def check(cls, problem: Problem, request: Request) -> None:
        if flags := for_the_solver(request):
            raise InputError(
                f"{flags[0]} is for the solver, and the direct method has no use for it. Drop it, "
                "or give --method iterative and no flag of the direct method's."
            )
        if request.get("reach") == 0:
            raise InputError("--reach is 0. Give a length, such as 1mm.")
        super().check(problem, request)

    @classmethod
    def defaults(cls, problem: Problem, request: Request) -> Request:
        shapes = has_shapes(problem, request)
        found = super().defaults(problem, request) | {
            "rank": usual_rank(len(request.get("injections") or range(problem.k))),
            "source_smoothing": request.get("smoothing"),
            "weight_exponent": 1.5,
            "class_share": _CLASS_SHARES.first if request.get("classes") else 1.0,
            "shapes": shapes,
            "reach": _reaches(problem, shapes).first,
        }
        if not shapes:
            return found
        return found | _WITH_SHAPES | ({} if found["divisions"] else {"border_weight": 1.0})

    @classmethod
    def is_open(cls, request: Request) -> bool:
        return "smoothing" not in request

    @classmethod
    def search_space(cls, problem: Problem, given: Request, settled: Request) -> SearchSpace:
        request = given | settled
        terms, shapes = cls.terms_to_search(problem, given, settled), has_shapes(problem, request)
        if shapes:  # a blend would let a bad row in
            del terms["blend"]
        return {
            "smoothing": direct_lengths(problem, request),
            "roots": Candidates(_ROOTS, 2) if shapes else Candidates(_ROOTS[:2], 1),
            **({"reach": _reaches(problem, shapes)} if shapes else {}),
            **({"class_share": _CLASS_SHARES} if given.get("classes") else {}),
            **terms,
        }

    @classmethod
    def keywords(cls, settings: Settings) -> Request:
        keywords, extension = super().keywords(settings), extension_of(settings)
        del keywords["seed"]
        if settings.rank == usual_rank(len(extension.doses)):
            del keywords["rank"]
        if not extension.classes:
            del keywords["class_share"]
        return keywords

    @classmethod
    def describe(cls, settings: Settings, atlas: Atlas) -> dict[str, Any]:
        facts = super().describe(settings, atlas)
        if classes := extension_of(settings).classes:
            members = classes.members(settings.injections)
            counts = [f"{name} ({len(own)})" for name, own in members.items()]
            facts["experiments by class"] = listed(counts, most=len(counts))
        return facts

    def calibrated(self, problem: Problem, init: Settings | None = None) -> Settings:
        if self.rank < (count := self.parts(problem)):
            raise InputError(
                f"--rank is {self.rank}, and each of the {count} injected divisions needs a "
                "column. Give a higher rank, or none."
            )
        names = ("roots", "shapes", "reach", "classes", "class_share")
        own = {name: getattr(self, name) for name in names}
        return Settings(
            rank=self.rank,
            lam=self.smoothing**4 * unit_lambda(problem, self.injections),
            seed=self.seed,
            levels=1,
            dtype=self.dtype,
            mask=self.mask,
            injections=self.injections,
            init=None,
            model=self.model,
            smoothing=self.smoothing,
            extension=self.extension(problem, self.rank, self.smoothing, **own),
        )

    def arrays(self, problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
        groups = self.groups(problem)
        return groups.written(fit) | write_classes(groups, self.classes, fit)

    def cost(self, problem: Problem) -> Cost:
        from bigconn.models.direct.cost import direct_cost

        classes = len(self.classes.members(self.injections)) if self.classes else 0
        itemsize = np.dtype(self.dtype).itemsize
        groups, has_local = self.groups(problem), bool(self.local)
        return direct_cost(groups, self.rank, itemsize, has_local, classes, self.shapes)

    def parts(self, problem: Problem) -> int:
        return len(self.groups(problem).injected)

    def part(self, problem: Problem, settings: Settings, index: int) -> Part:
        from bigconn.models.direct.factorise import learnt
        from bigconn.models.direct.mean import PosteriorMean

        mean = PosteriorMean.of(self.groups(problem), settings)
        return learnt(mean, extension_of(settings), self.rank, index)

    def factors(self, problem: Problem, settings: Settings, parts: Sequence[Part]) -> Factors:
        from bigconn.models.direct.assemble import Assembly

        return Assembly(self.groups(problem), settings, parts).factors()

    def draft(self, problem: Problem, settings: Settings, columns: Sequence[int]) -> Predictor:
        from bigconn.models.direct.mean import PosteriorMean

        # At their usual rank, the factors lose next to nothing of the posterior mean.
        if self.rank < usual_rank(len(self.columns(problem))):
            return self.prediction(problem, settings, columns)
        return PosteriorMean(self.groups(problem), settings).predictor(columns)


def usual_rank(injections: int) -> int:
    """Where sites are so many that they overlap, they need fewer columns."""
    return min(injections, _MOST_COLUMNS)


def has_shapes(problem: Problem, request: Request) -> bool:
    """A strength is a total over the targets, which varies smoothly only if they are widespread."""
    sizes, grid = problem.target.sizes, problem.atlas.shape
    is_wide = sizes is not None and bool(grid and sizes.sum() >= _WIDE * np.prod(grid))
    return request.get("shapes", is_wide)


def _reaches(problem: Problem, shapes: bool) -> Candidates:
    return Candidates([default_in_voxels(each, problem.atlas) for each in _REACHES], 1 + shapes)


def direct_lengths(problem: Problem, request: Request) -> Candidates:
    if "source_smoothing" in request:
        return Candidates([request["source_smoothing"]])
    return lengths_to_search(
        problem, _USUAL_MICRONS[has_shapes(problem, request)], 1.3, range(-7, 9)
    )
