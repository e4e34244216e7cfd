"""From a request to a new fit's settings, and holding a resumed fit to the ones it began with."""

import hashlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.jobs.calibrate import calibrated
from bigconn.jobs.localdata import stored_term
from bigconn.jobs.request import Request
from bigconn.space.lengths import default_in_voxels
from bigconn.store.fit import Fit, stored_fit
from bigconn.store.manifest import Manifest
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.settings import Extension, Settings, as_named, flag_of, stored_settings

#: The extended model's defaults. The source is smoothed over this many times the target's length.
SOURCE_RATIO = 3.0
LOCAL_MICRONS = (100.0, 200.0, 400.0)
DEFAULTS = {"dose_exponent": 0.85, "weight_exponent": 0.5, "gains": 0.0}

_NOT_FLAGS = {"mask": "the mask", "injections": "the choice of injections"}
_LEAST_COARSE_VOXELS = 16


def unit_lambda(problem: Problem, injections: list[int] | None) -> float:
    """The λ of a smoothing length of one voxel."""
    stored = stored_problem(problem)
    doses = stored.doses if injections is None else stored.doses[injections]
    return float(np.mean(doses**2)) / (stored.edge or 1) ** 2


def smoothing_of(problem: Problem, named: Request) -> float | None:
    """The length that was asked for, in either form."""
    if named.lam is None:
        return named.smoothing
    return float((named.lam / unit_lambda(problem, named.injections)) ** 0.25)


def with_defaults(problem: Problem, named: Request) -> Request:
    """With every part of the extended model set, if that is its model."""
    if named.model != "extended":
        return named
    has_local = named.local is None and stored_term(problem)
    defaults: dict[str, Any] = {
        "source_smoothing": SOURCE_RATIO * (smoothing_of(problem, named) or 0),
        "local": [default_in_voxels(each, problem.atlas) for each in LOCAL_MICRONS if has_local],
        **DEFAULTS,
    }
    return replace(named, **{k: v for k, v in defaults.items() if getattr(named, k) is None})


def new_settings(problem: Problem, named: Request, init: Fit | None) -> Settings:
    """Of a request that leaves nothing to choose."""
    named, smoothing = with_defaults(problem, named), smoothing_of(problem, named)
    assert named.model and named.rank is not None and smoothing is not None
    lam = smoothing**4 * unit_lambda(problem, named.injections) if named.lam is None else named.lam
    extension = _extension(problem, named, smoothing) if named.model == "extended" else None
    # A fit for a nearby λ is a better start than any coarse level. One for a distant λ differs in
    # smooth shapes, which only the coarse levels mend quickly.
    near = init is not None and init.settings.lam / 3 <= lam <= init.settings.lam * 3
    near &= init is not None and _is_alike(init.settings.extension, extension)
    return Settings(
        rank=named.rank,
        lam=lam,
        seed=named.seed or 0,
        levels=named.levels or (1 if near else level_count(problem, named)),
        dtype=named.dtype or "float32",
        mask=named.mask,
        injections=named.injections,
        init=None if init is None else init_identity(init),
        model=named.model,
        smoothing=smoothing,
        extension=extension,
    )


def level_count(problem: Problem, named: Request) -> int:
    """For a fit from a fresh start."""
    assert named.rank is not None
    # Without a penalty nothing would undo what a coarse level puts between the injections.
    if named.levels or not named.mask or named.lam == 0:
        return named.levels or 1
    least = max(_LEAST_COARSE_VOXELS, 0 if named.rank == "full" else int(named.rank))
    levels = stored_problem(problem).levels
    return sum(min(len(level.source), len(level.target)) >= least for level in levels) or 1


def resumed_settings(store: Manifest, problem: Problem, named: Request) -> Settings:
    settings = stored_settings(store.fields["settings"])
    stored = asdict(settings) | as_named(settings)
    same_problem = store.fields["problem"]["identity"] == problem.identity
    if settings.model == "spline" and settings.smoothing is None and same_problem:
        earlier = Request(lam=settings.lam, injections=settings.injections)
        stored["smoothing"] = named.smoothing and smoothing_of(problem, earlier)
    asked = asdict(named)
    if named.model not in (None, settings.model):
        asked = {"model": named.model}  # the rest follows from that
    differences = [
        f"{_NOT_FLAGS.get(name) or flag_of(name)} was {stored.get(name)} and is now {value}"
        for name, value in asked.items()
        if (value is not None or name == "injections") and _differ(name, stored.get(name), value)
    ]
    if not same_problem:
        began = store.fields["problem"]["path"]
        differences.insert(0, f"the problem at {problem.path} is not the one fitted (from {began})")
    if differences:
        raise InputError(
            f"{store.folder} holds another fit: {'; '.join(differences)}. Resume it with its own "
            "settings, or choose a new path; `--init` starts a new fit from an old one."
        )
    return settings


def init_identity(init: Fit) -> str:
    """Names an earlier fit by its factors, wherever it lies."""
    checksums = [array.checksums for array in stored_fit(init).factors()]
    return hashlib.sha256(repr(checksums).encode()).hexdigest()[:16]


def check_init(init: Fit, problem: Problem, rank: int | str) -> None:
    if init.problem["identity"] != problem.identity:
        raise InputError(
            f"--init {init.path} is a fit of another problem. Give one of this problem."
        )
    columns = stored_fit(init).factors()[0].shape[1]
    if rank != "full" and columns > int(rank):
        raise InputError(f"--init {init.path} has rank {columns}. Give a --rank of that or more.")


def _extension(problem: Problem, named: Request, smoothing: float) -> Extension:
    columns = named.injections or list(range(problem.k))
    assert named.dose_exponent is not None and named.weight_exponent is not None
    bare = Extension(
        alpha=((named.source_smoothing or 0) / smoothing) ** 2 if smoothing else 1.0,
        dose_exponent=named.dose_exponent,
        weight_exponent=named.weight_exponent,
        gain_share=named.gains or 0.0,
        local_widths=list(named.local or []),
        local_heights=[],
        doses=stored_problem(problem).doses[columns].tolist(),
        gains=[1.0] * len(columns),
    )
    return calibrated(problem, bare, columns, named.mask)


def _is_alike(first: Extension | None, second: Extension | None) -> bool:
    """In what shapes U Vᵀ at large."""
    if not (first and second):
        return first == second
    return first.local_widths == second.local_widths and 0.5 <= first.alpha / second.alpha <= 2


def _differ(name: str, stored: Any, asked: Any) -> bool:
    """Lengths may have been through µm and seven digits."""
    is_length = name in ("smoothing", "source_smoothing", "local", "sigma")
    if is_length and stored is not None and np.shape(stored) == np.shape(asked):
        return not np.allclose(stored, asked, rtol=1e-6, atol=0)
    return bool(stored != asked)
