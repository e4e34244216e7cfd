"""The extended model by the direct method.

The rest of this folder needs SciPy's sparse solver, which is slow to import. A query does without
it, so each method imports what it uses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.flags import flag_of
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.lengths import default_in_voxels
from bigconn.models.base import Candidates, ClosedForm, Cost, Part, SearchSpace, setting
from bigconn.models.batches import batch_gains
from bigconn.models.classes import CLASSES, Classes
from bigconn.models.direct.class_sites import write_classes
from bigconn.models.extended import REACH_MICRONS, Extended, for_the_solver, kinds_in
from bigconn.models.extension import are_neurons, populations_of
from bigconn.models.options import (
    RANK,
    SEED,
    SMOOTHING,
    LengthOption,
    Option,
    Request,
    SwitchOption,
)
from bigconn.models.populations import Populations, is_mixed
from bigconn.models.prediction import Factors
from bigconn.models.settings import Settings, extension_of
from bigconn.models.smoothing import lengths_to_search, unit_lambda
from bigconn.models.terms.near_field import Predictor
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.problem import NEURONS, TRACER_KIND, Problem, stored_problem
from bigconn.words import listed

# Without shapes, and with them. A shape varies less within a region than a whole projection does.
_USUAL_MICRONS = {False: 400.0, True: 500.0}
_REACHES, _ROOTS = (500.0, REACH_MICRONS, 2000.0, 4000.0), (False, True, 3.0, 4.0)
_ROOT_WORDS = {str(degree): roots for degree, roots in enumerate(_ROOTS, 1)}
_ROOT_WORDS |= {"off": False, "false": False, "on": True, "true": True}
_WITH_SHAPES = {"roots": 3.0, "dose_exponent": 0.85}
_BORDER_WITHOUT_SHAPES = 0.3  # a lower weight predicts maps worse
_WIDE = 0.05  # of the atlas's volume, or about an eighth of the brain
_CLASS_SHARES = Candidates((0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 1.0), 3)
_OF_KINDS = {
    "kind_share": Candidates((0.5, 0.7, 0.85, 0.93, 0.97, 0.99, 1.0), 3),
    "neuron_noise": Candidates((2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0), 3),
}
_NEURONS_AT_USUAL = 1000  # so many neurons suit the usual length, and more take a shorter one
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
    knows_kinds = True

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
    kind_share: float = setting(
        Option("kind_share", "S", "how much tracer and neurons have in common, 0 to 1", most=1), 1.0
    )
    neuron_noise: float = setting(
        Option("neuron_noise", "N", "a neuron's variance over that of an injection", most=1e6), 1.0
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
        if request.get("neuron_noise") == 0:
            raise InputError("--neuron-noise is 0. Give a number above that, such as 16.")
        if len(kinds_in(problem, request)) > 1:
            if request.get("blend"):
                raise InputError("A blend would pool tracer and neurons. Drop --blend.")
        elif given := sorted(request.keys() & _OF_KINDS):
            raise InputError(f"{flag_of(given[0])} is for tracer and neurons together. Drop it.")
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
        if shapes:
            found |= _WITH_SHAPES
        elif found["divisions"]:
            found["border_weight"] = _BORDER_WITHOUT_SHAPES
        if len(kinds := kinds_in(problem, request)) > 1:
            return found | {name: each.first for name, each in _OF_KINDS.items()}
        if NEURONS in kinds:
            found |= {"dose_exponent": 1.0, "roots": found.get("roots", False)}
            if not problem.target.are_regions:  # axons overlap far less than injections do
                found["rank"] = min(len(kinds[NEURONS]), 2 * _MOST_COLUMNS)
        return found

    @classmethod
    def is_open(cls, request: Request) -> bool:
        return "smoothing" not in request

    @classmethod
    def search_space(cls, problem: Problem, given: Request, settled: Request) -> SearchSpace:
        request = given | settled
        terms, shapes = cls.terms_to_search(problem, given, settled), has_shapes(problem, request)
        if shapes:  # a blend would let a bad row in
            terms.pop("blend", None)
        kinds = kinds_in(problem, request)
        return {
            "smoothing": direct_lengths(problem, request),
            "roots": Candidates(_ROOTS, 2)
            if shapes
            else Candidates(_ROOTS[:2], int(TRACER_KIND in kinds)),
            **({"reach": _reaches(problem, shapes)} if shapes else {}),
            **({"class_share": _CLASS_SHARES} if given.get("classes") else {}),
            **(_OF_KINDS if len(kinds) > 1 else {}),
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
        if not is_mixed(are_neurons(extension)):
            del keywords["kind_share"], keywords["neuron_noise"]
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
        names = ("roots", "shapes", "reach", "classes", "class_share", *_OF_KINDS)
        own = {name: getattr(self, name) for name in names}
        gains = batch_gains(problem, self.columns(problem), self.dose_exponent)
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
            extension=self.extension(problem, self.rank, self.smoothing, gains, **own),
            batch_gains=gains,
        )

    def arrays(self, problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
        groups, populations = self.groups(problem), populations_of(problem, extension_of(settings))
        return groups.written(fit) | write_classes(groups, populations, fit)

    def cost(self, problem: Problem) -> Cost:
        from bigconn.models.direct.cost import direct_cost, sparse_cost
        from bigconn.models.direct.sparse_mean import is_sparse

        neurons = stored_problem(problem).neurons
        populations = Populations.of(self.classes, neurons, is_mixed(neurons, self.injections))
        classes = len(populations.members(self.injections))
        itemsize = np.dtype(self.dtype).itemsize
        groups, has_local = self.groups(problem), bool(self.local)
        if is_sparse(problem, self.shapes, has_local, self.blend):
            return sparse_cost(groups, self.rank, itemsize, classes)
        return direct_cost(groups, self.rank, itemsize, has_local, classes, self.shapes)

    def parts(self, problem: Problem) -> int:
        return len(self.groups(problem).injected)

    def part(self, problem: Problem, settings: Settings, index: int) -> Part:
        from bigconn.models.direct.factorise import learnt
        from bigconn.models.direct.sparse_mean import shared_mean

        mean = shared_mean(self.groups(problem), settings)
        return learnt(mean, extension_of(settings), self.rank, index)

    def factors(self, problem: Problem, settings: Settings, parts: Sequence[Part]) -> Factors:
        from bigconn.models.direct.assemble import Assembly

        return Assembly(self.groups(problem), settings, parts).factors()

    def draft(self, problem: Problem, settings: Settings, columns: Sequence[int]) -> Predictor:
        from bigconn.models.direct.sparse_mean import posterior_mean

        # At their usual rank, the factors lose next to nothing of the posterior mean.
        if self.rank < usual_rank(len(self.columns(problem))):
            return self.prediction(problem, settings, columns)
        return posterior_mean(self.groups(problem), settings).predictor(columns)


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
    microns, kinds = _USUAL_MICRONS[has_shapes(problem, request)], kinds_in(problem, request)
    if TRACER_KIND not in kinds:
        microns *= (_NEURONS_AT_USUAL / len(kinds[NEURONS])) ** 0.25
    return lengths_to_search(problem, microns, 1.3, range(-7, 9))
