"""The settings that a caller names, checked one by one and against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from bigconn.errors import InputError
from bigconn.jobs.checks import checked_count, checked_dtype, checked_number, checked_rank
from bigconn.jobs.localdata import stored_term
from bigconn.space.lengths import Length, in_voxels
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.settings import MODELS, flag_of

#: The settings that only the extended model has.
PARTS = ("source_smoothing", "local", "dose_exponent", "weight_exponent", "gains")
_MOST = {"dose_exponent": 2, "weight_exponent": 2, "gains": 1}
_MOST_WIDTHS = 16
_NOT_OF_THE_MODEL = {
    "spline": (*PARTS, "sigma"),
    "extended": ("sigma",),
    "kernel": ("rank", "lam", "smoothing", *PARTS, "seed", "levels"),
}


@dataclass(frozen=True)
class Request:
    """Lengths are in voxels. A resumed fit keeps its own settings for those left at None."""

    rank: int | str | None = None
    lam: float | None = None
    mask: bool = True
    injections: list[int] | None = None
    seed: int | None = None
    levels: int | None = None
    dtype: str | None = None
    model: str | None = None
    smoothing: float | None = None
    source_smoothing: float | None = None
    local: list[float] | None = None  # the widths; none for no local term
    dose_exponent: float | None = None
    weight_exponent: float | None = None
    gains: float | None = None
    sigma: float | None = None

    @property
    def is_open(self) -> bool:
        """Whether a new fit has to choose its settings first."""
        if self.model == "kernel":
            return self.sigma is None
        return self.rank is None or (self.lam is None and self.smoothing is None)


def requested(
    problem: Problem,
    rank: int | str | None,
    lam: float | None,
    *,
    mask: bool = True,
    **others: Any,
) -> Request:
    """`others` are the rest of `Request`, as a user gives them."""
    given = {k: v for k, v in (others | {"rank": rank, "lam": lam}).items() if v is not None}
    named = Request(mask=bool(mask), **{k: _checked(k, v, problem) for k, v in given.items()})
    if named.lam is not None and named.smoothing is not None:
        raise InputError("--lambda and --smoothing are two forms of one setting. Give only one.")
    if named.lam == 0 and named.source_smoothing:
        raise InputError("--lambda 0 turns all smoothing off. Drop it or --source-smoothing.")
    if (named.levels or 1) > 1 and not mask:
        raise InputError("Coarse levels are made with the mask. Drop --levels or --no-mask.")
    named = replace(named, model=named.model or _implied_model(given))
    for name in _NOT_OF_THE_MODEL.get(named.model or "", ()):
        if name in given:
            raise InputError(
                f"{flag_of(name)} is no setting of the {named.model} model. Drop it, or give "
                "another --model."
            )
    if named.model == "kernel" and not mask:
        raise InputError("The kernel model always uses the signal in the sites. Drop --no-mask.")
    if named.local and stored_term(problem) is None:
        raise InputError(
            f"A local term needs target voxels that lie on the source's grid, and {problem.path} "
            "has none. Give --local off, or import it with both sides' coordinates."
        )
    return named


def _implied_model(given: dict[str, Any]) -> str | None:
    if "sigma" in given:
        return "kernel"
    if given.keys() & PARTS:
        return "extended"
    return "spline" if given.keys() & {"lam", "smoothing"} else None


def _checked(name: str, value: Any, problem: Problem) -> Any:
    flag = flag_of(name)
    match name:
        case "rank":
            return checked_rank(value, problem)
        case "seed":
            return checked_count(value, flag, least=0)
        case "levels":
            return min(checked_count(value, flag), len(stored_problem(problem).levels))
        case "dtype":
            return checked_dtype(value)
        case "injections":
            return _checked_injections(value, problem)
        case "smoothing" | "source_smoothing" | "sigma":
            return in_voxels(value, problem.atlas, flag)
        case "local":
            return _checked_widths(value, problem)
        case "model":
            if value not in MODELS:
                raise InputError(f"--model is {value!r}. Choose from {', '.join(MODELS)}.")
            return value
    number = checked_number(value, flag)
    if name in _MOST and number > _MOST[name]:
        raise InputError(f"{flag} is {value!r}. Give a number from 0 to {_MOST[name]}.")
    return number


def _checked_widths(value: Length | Sequence[Length] | bool, problem: Problem) -> list[float]:
    if value is False or (isinstance(value, str) and value.strip().lower() in ("off", "none")):
        return []
    listed: Any = value.split(",") if isinstance(value, str) else value
    listed = [listed] if isinstance(listed, Real) else listed
    widths = sorted({in_voxels(each, problem.atlas, "--local") for each in listed})
    if len(widths) > _MOST_WIDTHS:
        raise InputError(f"--local has {len(widths)} widths. Give at most {_MOST_WIDTHS}.")
    return widths


def _checked_injections(injections: Sequence[int], problem: Problem) -> list[int]:
    columns = sorted({checked_count(column, "An injection's index", 0) for column in injections})
    if not columns or columns[-1] >= problem.k:
        raise InputError(f"injections is {columns}. Give indices from 0 to {problem.k - 1}.")
    return columns
