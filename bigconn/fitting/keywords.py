"""The keywords that define a fit. `fit` and `plan` make a request of them in the same way."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypedDict

from bigconn.fitting.exclude import Ids, kept_injections
from bigconn.geometry.lengths import Length
from bigconn.models.options import Request
from bigconn.models.request import requested
from bigconn.store.problem import Problem

if TYPE_CHECKING:
    from bigconn.io.classes import ClassesLike


class FitKeywords(TypedDict, total=False):
    """`fit` explains them. One that is None counts as not given."""

    model: str | None
    method: str | None
    rank: int | str | None
    lam: float | None
    smoothing: Length | None
    source_smoothing: Length | None
    local: Length | Sequence[Length] | None
    dose_exponent: float | None
    dose_curve: bool | str | None
    weight_exponent: float | None
    gains: float | None
    roots: bool | float | str | None
    shapes: bool | str | None
    reach: Length | None
    divisions: str | Sequence[str | int] | None
    border_weight: float | None
    blend: float | None
    classes: "ClassesLike | None"
    class_share: float | None
    kind_share: float | None
    neuron_noise: float | None
    sigma: Length | None
    seed: int | None
    levels: int | None
    dtype: str | None
    mask: bool
    injections: Sequence[int] | None
    exclude_ids: Ids | None


def request_of(problem: Problem, keywords: FitKeywords) -> Request:
    given: dict[str, Any] = dict(keywords)
    excluded = given.pop("exclude_ids", None)
    given["injections"] = kept_injections(problem, excluded, given.get("injections"))
    if given.get("classes") is not None:
        from bigconn.io.classes import read_classes  # slow to import, and most fits do without

        given["classes"] = read_classes(problem, given["classes"])
    return requested(problem, **given)
