"""What the extended model's two estimators share: its terms, and the choice between them."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.lengths import as_typed, default_in_voxels, in_voxels, in_words
from bigconn.models.anatomy import DIVISIONS, Divisions, divisions_in
from bigconn.models.base import Candidates, Estimator, SearchSpace, setting
from bigconn.models.extension import Extension
from bigconn.models.options import ChoiceOption, LengthOption, Option, Request, SwitchOption
from bigconn.models.settings import Settings, extension_of
from bigconn.models.terms.calibrate import calibrated
from bigconn.models.terms.local import has_local_term
from bigconn.store.problem import NEURONS, TRACER_KIND, Problem, by_kind, stored_problem
from bigconn.store.thinned import is_large

# The width of the kernel model in a blend, and the reach of the direct method's prior.
_BLEND_MICRONS, REACH_MICRONS = 300.0, 1000.0
_LOCAL_MICRONS = (100.0, 200.0, 400.0)
_BORDER_WEIGHT = 0.1
# A larger share goes on trading the error by voxel for the other measures. That is a matter of
# taste, which held-out data cannot settle, so the search tries only this one and none.
_BLEND = 0.25
_MOST_WIDTHS = 16
_OF_THE_CLOSED_FORM = ("roots", "shapes", "reach", "classes", "kind_share", "neuron_noise")

METHOD = ChoiceOption("method", "iterative|direct", "the solver, or the closed form", str)


class _Widths(LengthOption):
    def checked(self, value: Any, problem: Problem) -> list[float]:
        if value is False or (isinstance(value, str) and value.strip().lower() in ("off", "none")):
            return []
        listed = value.split(",") if isinstance(value, str) else value
        listed = [listed] if isinstance(listed, Real) else listed
        widths = sorted({in_voxels(each, problem.atlas, self.flag) for each in listed})
        if len(widths) > _MOST_WIDTHS:
            raise InputError(f"--local has {len(widths)} widths. Give at most {_MOST_WIDTHS}.")
        return widths

    def typed(self, value: Any, atlas: Atlas) -> str:
        return ",".join(as_typed(width, atlas) for width in value) or "off"

    in_words = typed


@dataclass(frozen=True, kw_only=True)
class Extended(Estimator):
    """The settings of the terms. docs/explanation/models.md describes each."""

    model = "extended"

    divisions: list[int] = setting(DIVISIONS)
    border_weight: float = setting(
        Option("border_weight", "B", "smoothing across regions' borders, from 0 to 1", most=1)
    )
    source_smoothing: float = setting(
        LengthOption("source_smoothing", "LENGTH", "a length for the source alone", str)
    )
    local: list[float] = setting(
        _Widths("local", "LENGTHS", "the local term's widths, like 1,2,4; or off", str)
    )
    dose_exponent: float = setting(
        Option("dose_exponent", "P", "signal goes as doseᴾ; 1 is off", most=2)
    )
    dose_curve: bool = setting(
        SwitchOption("dose_curve", "on|off", "let small and large doses show less per unit", str)
    )
    weight_exponent: float = setting(
        Option(
            "weight_exponent", "Q", "an injection counts as dose to the power −Q; 0 is off", most=2
        )
    )
    gains: float = setting(
        Option("gains", "G", "trust in each injection's estimated uptake, from 0 to 1", most=1), 0.0
    )
    blend: float = setting(
        Option("blend", "SHARE", "the kernel model's share of W, from 0 to 0.9", most=0.9), 0.0
    )
    local_reach: str = "tissue"  # see `Extension`

    @classmethod
    def check(cls, problem: Problem, request: Request) -> None:
        whole = cls.defaults(problem, request) | request
        if "class_share" in request and "classes" not in request:
            raise InputError("--class-share needs --classes. Give that too, or drop the flag.")
        if TRACER_KIND not in kinds_in(problem, request) and whole["dose_exponent"] != 1:
            raise InputError("A neuron has no dose. Drop --dose-exponent.")
        if whole["border_weight"] != 1 and problem.source.labels is None:
            raise InputError(
                f"--border-weight needs source labels, and {problem.path} has none. Import it with "
                "labels, or drop the flag."
            )
        if whole["local"] and not has_local_term(problem, whole["divisions"]):
            raise InputError(
                "A local term needs target voxels on the source's grid and in its divisions, and "
                f"{problem.path} has none. Give --local off, or import it with both sides' "
                "coordinates."
            )

    @classmethod
    def defaults(cls, problem: Problem, request: Request) -> Request:
        divisions = divisions_in(problem, request)
        has_tracer = TRACER_KIND in kinds_in(problem, request)
        microns = _LOCAL_MICRONS if has_tracer and has_local_term(problem, divisions) else ()
        return {
            "divisions": divisions,
            "border_weight": _BORDER_WEIGHT if divisions else 1.0,
            "local": [default_in_voxels(each, problem.atlas) for each in microns],
            "dose_exponent": 1.0,
            # A given exponent is the whole law.
            "dose_curve": has_tracer and "dose_exponent" not in request,
        }

    @classmethod
    def terms_to_search(cls, problem: Problem, given: Request, settled: Request) -> SearchSpace:
        usual = cls.defaults(problem, given | settled)
        widths = usual["local"]
        wider = [*widths, *(times * last for last in widths[-1:] for times in (2, 4))]
        local = [[], wider[:2], widths, wider[:4], wider] if widths else [[]]
        space = {"local": Candidates.around(widths, local)}
        # With equal doses, neither exponent has any effect.
        kinds = kinds_in(problem, given)
        doses = stored_problem(problem).doses[next(iter(kinds.values()))]
        varied = np.ptp(np.log(doses)) > 0.01
        for name, values, off in (
            ("dose_exponent", (0.4, 0.55, 0.7, 0.85, 1.0), 1.0),
            ("weight_exponent", (0.0, 0.5, 1.0, 1.5, 2.0), 0.0),
        ):
            space[name] = Candidates.around(usual[name], values) if varied else Candidates([off])
        space["dose_curve"] = Candidates([cls.defaults(problem, given)["dose_curve"]])
        return space if NEURONS in kinds else space | {"blend": Candidates((0.0, _BLEND), 1)}

    @classmethod
    def describe(cls, settings: Settings, atlas: Atlas) -> dict[str, Any]:
        extension = extension_of(settings)
        pairs = zip(extension.local_widths, extension.local_heights, strict=True)
        share = 1 - extension.blend
        parts = (f"{share * height:.3g} at {in_words(width, atlas)}" for width, height in pairs)
        return {
            "model": cls.model,
            "rank": settings.rank,
            **super().describe(settings, atlas),
            "local": "; ".join(parts) or "off",
            "dose curve": f"{extension.dose_curvature:.2g}" if extension.dose_curve else "off",
            "typical dose": f"{extension.typical_dose:.4g}",
        }

    def groups(self, problem: Problem) -> Divisions:
        return Divisions.of(problem, self.divisions, self.injections)

    def extension(
        self, problem: Problem, rank: int | str, smoothing: float, batch: list[float], **own: Any
    ) -> Extension:
        """The terms, calibrated. `own` are the fields that only one method has.

        `batch` has the problem's `batch_gains`.
        """
        groups = self.groups(problem)
        neurons = stored_problem(problem).neurons[groups.columns]
        bare = Extension(
            alpha=(self.source_smoothing / smoothing) ** 2 if smoothing else 1.0,
            dose_exponent=self.dose_exponent,
            weight_exponent=self.weight_exponent,
            gain_share=self.gains,
            local_widths=self.local,
            local_heights=[],
            doses=stored_problem(problem).doses[groups.columns].tolist(),
            gains=[batch[j] if batch else 1.0 for j in groups.columns],
            neurons=neurons.tolist() if neurons.any() else [],
            dose_curve=self.dose_curve,
            method=str(self.method),
            divisions=self.divisions,
            empty_divisions=groups.empty,
            border_weight=self.border_weight,
            local_reach=self.local_reach,
            blend=self.blend,
            blend_width=default_in_voxels(_BLEND_MICRONS, problem.atlas),
            division_ranks=groups.ranks(rank),
            reach=own.pop("reach", default_in_voxels(REACH_MICRONS, problem.atlas)),
            **own,
        )
        return calibrated(groups, bare, self.mask)


def kinds_in(problem: Problem, request: Request) -> dict[str, list[int]]:
    """The experiments of each kind that a request fits."""
    return by_kind(stored_problem(problem).neurons, request.get("injections") or range(problem.k))


def _suits_direct(problem: Problem, request: Request) -> bool:
    """The solver smooths its targets, and works on every entry of Y."""
    return problem.target.are_regions or NEURONS in kinds_in(problem, request)


def for_the_solver(request: Request) -> list[str]:
    """The flags in a request that the direct method cannot honour."""
    given = {
        "--lambda": "lam" in request,
        "--levels": "levels" in request,
        "--rank full": request.get("rank") == "full",
    }
    return [flag for flag in given if given[flag]]


def for_the_closed_form(request: Request) -> list[str]:
    """The flags in a request that the solver cannot honour."""
    return [f"--{name}" for name in _OF_THE_CLOSED_FORM if request.get(name)]


def method_of(problem: Problem, request: Request) -> str:
    """The one that is given, or else the one that suits the problem and the other settings."""
    needs_direct = bool(for_the_closed_form(request))
    suits_direct = _suits_direct(problem, request) and not for_the_solver(request)
    return request.get("method", "direct" if needs_direct or suits_direct else "iterative")


def methods_to_search(problem: Problem, given: Request) -> Candidates:
    # A rank or a smoothing that is given means something else to each method.
    decided = for_the_solver(given) or given.keys() & {"rank", "smoothing", *_OF_THE_CLOSED_FORM}
    if decided or _suits_direct(problem, given):
        return Candidates([method_of(problem, given)])
    # On a large problem, one draft of the solver takes longer than the whole direct fit.
    return Candidates(["direct"] if is_large(problem) else ["iterative", "direct"])
