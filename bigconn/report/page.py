"""The report: one HTML file that needs nothing else."""

import logging
from typing import Any

import numpy as np

from bigconn._version import __version__
from bigconn.errors import BigconnError
from bigconn.markup import Html, table, tag
from bigconn.models import RIVAL, terms_of
from bigconn.models.request import described
from bigconn.pictures.paper import png
from bigconn.pictures.views import View, top_view
from bigconn.query.connectome import Connectome, open_connectome, weights_of
from bigconn.query.coverage import STATUSES, reach_of
from bigconn.query.output import check_vacant, ending, published_file
from bigconn.query.places import layout_of
from bigconn.query.regional import RegionalMatrix
from bigconn.report import figures, payload
from bigconn.report.explorer import explorer_section
from bigconn.report.injections import InjectionFit, injection_fits, mse_rel
from bigconn.report.markup import document, menu, picture
from bigconn.results.fit import Fit, FitLike, stored_fit
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem, open_problem

log = logging.getLogger(__name__)

_COMPONENTS = 6
Views = tuple[View, View] | None  # of all the source and all the target, from above


def write_report(
    fit: FitLike,
    path: PathLike,
    *,
    problem: Problem | PathLike | None = None,
    force: bool = False,
) -> None:
    """Write one HTML page about a fit, with an explorer of its projections, that opens offline.

    The fit to each injection needs the `problem`, which is by default where the fit found it.
    """
    ending(path, (".html", ".htm"))
    check_vacant(path, force)
    connectome = open_connectome(fit)
    source, target = layout_of(connectome.source), layout_of(connectome.target)
    fits = _injection_fits(connectome, problem)
    views = None
    if source.placement and target.placement:
        views = top_view(source, cortex_first=False), top_view(target, cortex_first=False)
    matrix, no_matrix = None, "the voxels have no labels"
    if source.labels is not None and target.labels is not None:
        no_matrix = "its regions are too many to draw. Use bigconn regional"
        pairs = len(source.regions.structures) * len(target.regions.structures)
        matrix = connectome.regional() if pairs <= payload.MAX_MATRIX_ENTRIES else None
    data: dict[str, Any] = {"palette": payload.palette()}
    sections = {
        "Explorer": explorer_section(connectome, data)
        if views
        else [_warning("There is no explorer, as the voxels have no coordinates on a grid.")],
        "Settings": _settings(connectome),
        "Convergence": _convergence(connectome.fit),
        "Injections": _injections(connectome, fits),
        "Coverage": _coverage(connectome, views, matrix),
        "Regional matrix": _regional(matrix, data)
        if matrix
        else [_warning(f"There is no regional matrix, as {no_matrix}.")],
        "Components": _components(connectome, views),
    }
    anchors = {name: name.split()[0].lower() for name in sections}
    title = _base_name(connectome.fit.path)
    links = (tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items())
    body = [
        tag("header", tag("h1", title), tag("nav", *links)),
        _headline(connectome, fits),
        *(tag("section", tag("h2", name), *sections[name], id=anchors[name]) for name in sections),
        tag("footer", f"Written by bigconn {__version__}."),
    ]
    with published_file(path, force) as scratch:
        scratch.write_text(document(title, body, data), "utf-8", "replace", newline="\n")


def _injection_fits(
    connectome: Connectome, problem: Problem | PathLike | None
) -> list[InjectionFit] | None:
    if problem is not None:
        return injection_fits(connectome, open_problem(problem))
    try:
        return injection_fits(connectome, open_problem(connectome.fit.problem["path"]))
    except BigconnError as error:
        reason = str(error).split(". ")[0]
        log.warning("The page leaves out the fit to each injection: %s. Add --problem.", reason)
        return None


def _headline(connectome: Connectome, fits: list[InjectionFit] | None) -> Html:
    fit, (ny, nx) = connectome.fit, connectome.shape
    facts = {
        "source × target voxels": f"{nx:,} × {ny:,}",
        "injections": len(fit.settings.injections or fit.problem["injections"]),
        "model": fit.settings.model,
        "rank": fit.settings.rank,
        "objective": f"{fit.objective:,.6g}",
        "status": fit.stop_reason or "unfinished",
    }
    if fits:
        facts["training MSErel"] = _percent(mse_rel([item for item in fits if item.fitted]))
    return _cards(facts)


def _settings(connectome: Connectome) -> list[Html]:
    fit, settings = connectome.fit, connectome.fit.settings
    facts = {
        "problem": f"{_base_name(fit.problem['path'])} ({fit.problem['identity'][:12]})",
        **{k: v for k, v in described(settings, fit.atlas).items() if k not in ("model", "rank")},
        "levels": settings.levels,
        "random seed": settings.seed,
        "arithmetic": settings.dtype,
        "injection sites": "masked" if settings.mask else "not masked",
        "started from": _base_name(settings.init) if settings.init else "scratch",
        "fitted by": f"bigconn {stored_fit(fit).manifest.fields['software_version']}",
    }
    parts = [_cards(facts)]
    if fit.choice and fit.choice["held_out"]:
        own, kernel = (
            _percent(each["voxel_mse_rel"]) for each in (fit.choice, fit.choice["kernel"])
        )
        text = (
            f"The settings were chosen by the error on {fit.choice['held_out']} held-out "
            f"injections, which flatters that error. By voxel it is {own}."
        )
        text += f" The kernel model's is {kernel}." * (settings.model != RIVAL.name)
        parts.append(tag("p", text))
    if not connectome.local and terms_of(settings).local:
        parts.append(_warning("Everything on this page leaves out the fit's local term."))
    return parts


def _convergence(fit: Fit) -> list[Html]:
    if fit.stop_reason == "complete":
        return [tag("p", "The kernel model is computed directly, without iterations.")]
    text = f"{fit.iteration:,} iterations at the finest level."
    if fit.stop_reason == "converged":
        parts = [tag("p", f"The fit converged after {text}")]
    else:
        state = f"stopped ({fit.stop_reason})" if fit.stop_reason else "is running, or was killed,"
        parts = [_warning(f"This fit has not converged: it {state} after {text}")]
    if fit.evidence:
        parts.append(tag("p", str(fit.evidence)))
    if (fit.history["level"] == 0).any() and len(fit.history["level"]) > 1:
        parts.append(picture(png(figures.convergence(fit.history)), "The objective"))
    return parts


def _injections(connectome: Connectome, fits: list[InjectionFit] | None) -> list[Html]:
    if fits is None:
        name = _base_name(connectome.fit.problem["path"])
        return [_warning(f"The problem, {name}, is gone or has changed. Give it as --problem.")]

    def row(item: InjectionFit) -> tuple[object, ...]:
        error = mse_rel([item])
        bar = tag("meter", max=1, value=f"{np.nan_to_num(error):.3f}")
        return (
            item.name,
            connectome.source.describe(item.site),
            f"{item.site_voxels:,}",
            "fitted" if item.fitted else "held out",
            tag("span", bar, _percent(error)),
        )

    return [
        tag(
            "p",
            "MSErel is 2 ‖Wx − y‖² / (‖Wx‖² + ‖y‖²) over the observed targets. For a fitted "
            "injection it is a training error; bigconn cv measures prediction. Worst first.",
        ),
        table(
            ("injection", "peak of the site", "voxels", "role", "MSErel"),
            map(row, sorted(fits, key=lambda item: -np.nan_to_num(mse_rel([item])))),
        ),
    ]


def _coverage(connectome: Connectome, views: Views, matrix: RegionalMatrix | None) -> list[Html]:
    coverage = connectome.coverage
    limit = f"{coverage.max_distance:g} {coverage.unit}"
    meanings = (
        "injected",
        f"within {limit} of an injection",
        "not injected, at a distance unknown",
        f"farther than {limit} from one (flagged)",
        "cut off from every injection, so undetermined (flagged)",
    )
    counts = np.bincount(reach_of(coverage).codes, minlength=len(STATUSES)).tolist()
    shares = [f"{count:,} {text}" for count, text in zip(counts, meanings, strict=True) if count]
    parts = [tag("p", f"Source voxels: {'; '.join(shares)}.")]
    if unobserved := connectome.fit.problem["summary"]["unobserved_target_voxels"]:
        parts.append(_warning(f"Target voxels cut off from every observation: {unobserved:,}."))
    if views:
        drawing = png(figures.coverage_map(views[0], coverage))
        parts.append(picture(drawing, "Each source's distance from the nearest injection"))
    if matrix:
        counted = matrix.sources[0].effective_injections is not None
        header = ["region", "hemisphere", "voxels", *["effective injections"] * counted]
        header += ["injected", "flagged"]
        rows = (
            (
                row.structure.acronym,
                row.hemisphere or "unknown",
                f"{row.voxels:,}",
                *[f"{row.effective_injections or 0:.1f}"] * counted,
                _percent(row.injected_share),
                _percent(row.flagged_share),
                "unknown" if np.isnan(row.mean_distance) else f"{row.mean_distance:,.1f}",
                tag("span", row.status, class_=row.status),
            )
            for row in matrix.sources
        )
        parts.append(table((*header, f"mean distance ({coverage.unit})", "status"), rows))
    return parts


def _regional(matrix: RegionalMatrix, data: dict[str, Any]) -> list[Html]:
    if (size := len(matrix.sources) * len(matrix.targets)) > payload.MAX_MATRIX_ENTRIES:
        return [_warning(f"Its {size:,} entries are too many to draw. Use bigconn regional.")]
    data["matrix"] = payload.matrix_data(matrix)
    options = {
        "both": "both sizes",
        "source": "the source's size",
        "target": "the target's size",
        "none": "nothing (total strength)",
    }
    sided = matrix.targets[0].side is not None
    return [
        tag(
            "div",
            menu("normalise", "Divide by", options),
            tag("span", id="matrix-text", class_="hint"),
            class_="controls",
        ),
        tag("div", tag("canvas", id="matrix", role="img", aria_label="matrix"), class_="scroll"),
        tag(
            "p",
            f"{len(matrix.sources):,} source rows and {len(matrix.targets):,} target columns, in "
            "ontology order; a large matrix scrolls. Hatched rows rest on no data."
            + " No midline is known, so ipsi and contra are not apart."
            * (not sided),
            class_="note",
        ),
    ]


def _components(connectome: Connectome, views: Views) -> list[Html]:
    components = connectome.components(_COMPONENTS)
    text = (
        f"The {len(components)} heaviest of {connectome.rank:,} terms u vᵀ, with their column "
        "and their share of the sum of W. A factorisation is not unique: another fit may split "
        "the same W otherwise."
    )
    if K := weights_of(connectome).K:
        share = (
            K.total() * components[0].share / components[0].weight if components[0].weight else 1
        )
        text += f" The local term holds {_percent(share)} of that sum."
    if views is None:
        rows = ((item.index, _percent(item.share)) for item in components)
        return [tag("p", text), table(("column", "share"), rows)]
    drawing = png(figures.component_maps(*views, components))
    text += " Each picture shows the mean over depth of all the voxels, on a scale of its own."
    return [tag("p", text), picture(drawing, "The sources and targets of each component")]


def _cards(facts: dict[str, object]) -> Html:
    cards = (tag("div", tag("dt", name), tag("dd", value)) for name, value in facts.items())
    return tag("dl", *cards, class_="facts")


def _warning(text: str) -> Html:
    return tag("p", text, class_="warning")


def _percent(share: float) -> str:
    return "no signal" if np.isnan(share) else f"{share:.1%}"


def _base_name(path: str) -> str:
    """A page gets passed around, so it names no folder."""
    return path.rstrip("/").rsplit("/", 1)[-1]
