"""The extended model's settings, defaults, search space and description."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.models.base import Ladder, Request, Terms
from bigconn.models.extended.calibrate import calibrated
from bigconn.models.extended.extension import Extension, residual_scales, responses
from bigconn.models.extended.localdata import local_term, stored_term, write_local
from bigconn.models.options import LengthOption, Option
from bigconn.models.settings import Settings
from bigconn.models.spline import Spline, rounded, smoothing_of
from bigconn.space.atlas import Atlas
from bigconn.space.lengths import as_typed, default_in_voxels, in_voxels, in_words
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem, stored_problem

#: By default the source is smoothed over this many times the target's length.
_SOURCE_RATIO = 3.0
_LOCAL_MICRONS = (100.0, 200.0, 400.0)
_DEFAULTS = {"dose_exponent": 0.85, "weight_exponent": 0.5, "gains": 0.0}
_MOST_WIDTHS = 16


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


_PARTS = (
    LengthOption("source_smoothing", "LENGTH", "a length for the source alone", str),
    _Widths("local", "LENGTHS", "the local term's widths, like 1,2,4; or off", str),
    Option("dose_exponent", "P", "signal goes as doseᴾ; 1 is off", most=2),
    Option("weight_exponent", "Q", "an injection counts as dose to the power −Q; 0 is off", most=2),
    Option("gains", "G", "trust in each injection's estimated uptake, from 0 (off) to 1", most=1),
)


class Extended(Spline):
    name = "extended"
    options = (*Spline.options, *_PARTS)
    implied_by = tuple(option.name for option in _PARTS)
    swept = None
    usual_microns = 50.0

    def check(self, problem: Problem, request: Request) -> None:
        super().check(problem, request)
        if request.get("lam") == 0 and "source_smoothing" in request:
            raise InputError("--lambda 0 turns all smoothing off. Drop it or --source-smoothing.")
        if request.get("local") and stored_term(problem) is None:
            raise InputError(
                f"A local term needs target voxels that lie on the source's grid, and "
                f"{problem.path} has none. Give --local off, or import it with both sides' "
                "coordinates."
            )

    def ladders(self, problem: Problem, request: Request) -> dict[str, Ladder]:
        ladders = super().ladders(problem, request)
        ranks = ladders.pop("rank")
        if request.get("lam") != 0:
            ladders["source_smoothing"] = _around(_SOURCE_RATIO, (1.0, 2.0, 3.0, 5.0, 8.0, 13.0))
        if widths := _usual_widths(problem):
            wider = [*widths, 2 * widths[-1], 4 * widths[-1]]
            ladders["local"] = Ladder([[], wider[:2], widths, wider[:4], wider], 2)
        # With equal doses, neither exponent has any effect.
        varied = np.ptp(np.log(stored_problem(problem).doses[request["injections"]])) > 0.01
        for name, values, off in (
            ("dose_exponent", (0.4, 0.55, 0.7, 0.85, 1.0), 1.0),
            ("weight_exponent", (0.0, 0.5, 1.0, 1.5, 2.0), 0.0),
        ):
            ladders[name] = _around(_DEFAULTS[name], values) if varied else Ladder([off], 0)
        return ladders | {"gains": _around(_DEFAULTS["gains"], (0.0, 0.5, 1.0)), "rank": ranks}

    def at_point(self, problem: Problem, request: Request, point: dict[str, Any]) -> Request:
        """A point has the source's smoothing as a multiple of the target's."""
        request = request | point
        if "source_smoothing" in point:
            request["source_smoothing"] = rounded(
                point["source_smoothing"] * smoothing_of(problem, request)
            )
        return request if "local" in request else request | {"local": []}

    def calibrated(self, problem: Problem, request: Request, settings: Settings) -> Settings:
        smoothing, columns = settings.smoothing, settings.injections or list(range(problem.k))
        request = _DEFAULTS | {"source_smoothing": _SOURCE_RATIO * (smoothing or 0)} | request
        bare = Extension(
            alpha=(request["source_smoothing"] / smoothing) ** 2 if smoothing else 1.0,
            dose_exponent=request["dose_exponent"],
            weight_exponent=request["weight_exponent"],
            gain_share=request["gains"],
            local_widths=request["local"] if "local" in request else _usual_widths(problem),
            local_heights=[],
            doses=stored_problem(problem).doses[columns].tolist(),
            gains=[1.0] * len(columns),
        )
        return replace(settings, extension=calibrated(problem, bare, columns, settings.mask))

    def is_near(self, init: Settings, settings: Settings) -> bool:
        first, second = init.extension, settings.extension
        if not (first and second and super().is_near(init, settings)):
            return False
        return first.local_widths == second.local_widths and 0.5 <= first.alpha / second.alpha <= 2

    def arrays(self, problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
        return write_local(problem, settings, fit)

    def terms(self, settings: Settings) -> Terms:
        extension = _extension(settings)
        scales = residual_scales(extension)
        return Terms(
            alpha=extension.alpha,
            scales=(scales * responses(extension), scales),
            gains=extension.gains,
            dose_exponent=extension.dose_exponent,
            typical_dose=extension.typical_dose,
            local=partial(local_term, extension) if any(extension.local_heights) else None,
        )

    def request(self, settings: Settings) -> Request:
        extension, length = _extension(settings), settings.smoothing
        return {
            **super().request(settings),
            **({"source_smoothing": length * extension.alpha**0.5} if length else {}),
            "local": extension.local_widths,
            "dose_exponent": extension.dose_exponent,
            "weight_exponent": extension.weight_exponent,
            "gains": extension.gain_share,
        }

    def describe(self, settings: Settings, atlas: Atlas) -> dict[str, Any]:
        extension = _extension(settings)
        pairs = zip(extension.local_widths, extension.local_heights, strict=True)
        parts = (f"{height:.3g} at {in_words(width, atlas)}" for width, height in pairs)
        return super().describe(settings, atlas) | {
            "local": "; ".join(parts) or "off",
            "typical dose": f"{extension.typical_dose:.4g}",
        }


def _extension(settings: Settings) -> Extension:
    assert settings.extension is not None
    return settings.extension


def _usual_widths(problem: Problem) -> list[float]:
    has_local = stored_term(problem) is not None
    return [default_in_voxels(each, problem.atlas) for each in _LOCAL_MICRONS if has_local]


def _around(default: float, values: Sequence[float]) -> Ladder:
    return Ladder(values, values.index(default))
