"""From a caller's keywords to a request, from a request to its estimator, and back to flags."""

from collections.abc import Sequence
from typing import Any

from bigconn.checks import checked_count, checked_dtype
from bigconn.errors import InputError
from bigconn.flags import flag_of
from bigconn.geometry.atlas import Atlas
from bigconn.models import estimator_named, estimator_of, model_names, model_options
from bigconn.models.base import Estimator, SearchSpace
from bigconn.models.extended import Extended, kinds_in, method_of, methods_to_search
from bigconn.models.kernel import Kernel
from bigconn.models.options import Request
from bigconn.models.settings import Settings
from bigconn.models.spline.paper import Spline
from bigconn.store.problem import Problem


def requested(problem: Problem, mask: bool = True, **keywords: Any) -> Request:
    """It has no "model" if the keywords leave that open. Those that are None count as not given."""
    given = {name: _checked(name, v, problem) for name, v in keywords.items() if v is not None}
    request = {"mask": bool(mask), **given}
    if model := request.get("model") or _implied_model(problem, given):
        request["model"], own = model, model_options(model)
        if strange := [name for name in model_options() if name in given and name not in own]:
            raise InputError(
                f"{flag_of(strange[0])} is no setting of the {model} model. Drop it, or give "
                "another --model."
            )
        estimator_type(problem, request).check(problem, request)
    return request


def for_a_new_fit(problem: Problem, request: Request) -> Request:
    """With the default model, unless it names another."""
    request = {"model": Extended.model} | request
    (estimator := estimator_type(problem, request)).check(problem, request)
    if len(kinds_in(problem, request)) > 1 and not estimator.knows_kinds:
        raise InputError(
            f"{problem.path} has both tracer and neurons, whose units differ, and only the direct "
            "method fits them together. Drop the flags that ask for another, or fit one kind's "
            "own problem."
        )
    return request


def estimator_type(problem: Problem, request: Request) -> type[Estimator]:
    return estimator_named(request["model"], method_of(problem, request))


def estimator_for(problem: Problem, request: Request) -> Estimator:
    """Of a request that is not open."""
    return estimator_type(problem, request).of(problem, request)


def is_open(problem: Problem, request: Request) -> bool:
    return estimator_type(problem, request).is_open(request)


def search_space(problem: Problem, given: Request, settled: Request) -> SearchSpace:
    """The method comes first, as all else depends on it."""
    own = estimator_type(problem, given | settled)
    methods = {"method": methods_to_search(problem, given)} if own.method else {}
    return methods | own.search_space(problem, given, settled)


def as_flags(request: Request, atlas: Atlas) -> list[str]:
    """The words that give `bigconn fit` these settings."""
    options = model_options()
    return [
        word
        for name, value in request.items()
        for word in (flag_of(name), options[name].typed(value, atlas) if name in options else value)
    ]


def keywords_of(settings: Settings) -> Request:
    """Those that give a stored fit's settings, without a search."""
    return estimator_of(settings).keywords(settings)


def described(settings: Settings, atlas: Atlas) -> dict[str, Any]:
    """A fit's model and its settings, for people to read."""
    return estimator_of(settings).describe(settings, atlas)


def _implied_model(problem: Problem, given: Request) -> str | None:
    if "sigma" in given:
        return Kernel.model
    if given.keys() & (model_options(Extended.model).keys() - Spline.options().keys()):
        return Extended.model
    # The paper's model smooths its targets, so a length alone suggests it only if they are voxels.
    is_the_papers = not problem.target.are_regions and method_of(problem, given) != "direct"
    return Spline.model if "lam" in given or ("smoothing" in given and is_the_papers) else None


def _checked(name: str, value: Any, problem: Problem) -> Any:
    if option := model_options().get(name):
        return option.checked(value, problem)
    if name == "dtype":
        return checked_dtype(value)
    if name == "injections":
        return _checked_injections(value, problem)
    if name != "model":
        raise TypeError(f"There is no keyword argument {name!r}.")
    if value not in (names := model_names(storable=True)):
        raise InputError(f"--model is {value!r}. Choose from {', '.join(names)}.")
    return value


def _checked_injections(injections: Sequence[int], problem: Problem) -> list[int]:
    columns = sorted({checked_count(column, "An injection's index", 0) for column in injections})
    if not columns or columns[-1] >= problem.k:
        raise InputError(f"injections is {columns}. Give indices from 0 to {problem.k - 1}.")
    return columns
