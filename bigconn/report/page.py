"""The report: one HTML file that needs nothing else."""

import base64
import hashlib
import math
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from bigconn._version import __version__
from bigconn.analysis.answers.regional_matrix import RegionalMatrix
from bigconn.analysis.connectome import Connectome, blanks_of, open_connectome, silenced, weights_of
from bigconn.analysis.experiments import Experiment, experiments
from bigconn.analysis.problem import problem_of
from bigconn.analysis.reliability.intervals import SUPPORTS
from bigconn.analysis.support.caveats import warn_if_unfinished
from bigconn.analysis.support.coverage import BORROWED, FAR, STATUSES, UNTRIED, Coverage, reach_of
from bigconn.errors import BigconnError, InputError
from bigconn.flags import get_logger
from bigconn.io.output import checked_output, published_file
from bigconn.models.request import described
from bigconn.plotting.figures import png
from bigconn.plotting.views import top_view
from bigconn.report import figures, payload
from bigconn.report.choices import choices_of, has_picker
from bigconn.report.evidence import PageEvidence
from bigconn.report.injections import InjectionFit, injection_fits
from bigconn.report.packing import size_of
from bigconn.results.fit import Fit, FitLike, stored_fit
from bigconn.selection import comparison
from bigconn.space.regions import acronyms
from bigconn.space.voxels import space_of
from bigconn.store.folder import Folder, PathLike
from bigconn.store.problem import NEURONS, TRACER_KIND, Problem, sites_in_words
from bigconn.words import number_text

log = get_logger(__name__)

_COMPONENTS = 6
_SCRIPTS = (
    *("common", "address", "picker", "search", "legend", "connection", "heatmap", "matrix"),
    *("side", "local", "projection", "slices", "ranking", "saving", "explorer", "start"),
)


def write_report(
    fit: FitLike,
    path: PathLike,
    *,
    problem: Problem | PathLike | None = None,
    force: bool = False,
) -> None:
    """Write one HTML page about a fit, with an explorer of its projections, that opens offline.

    Parameters
    ----------
    fit : path, Fit or Connectome
        The fit to describe. If it has classes, the page has a picker for them. A Connectome of
        one class gives a page of that class alone, in more detail.
    path : path
        The `.html` file to write.
    problem : path or Problem, optional
        Needed for the error of each injection. By default it is where the fit found it.
    force : bool
        Replace the file if it exists.
    """
    checked_output(path, (".html", ".htm"), force)
    page = _rendered(_content(open_connectome(fit), problem))
    with published_file(path, force) as scratch:
        scratch.write_text(page, "utf-8", "replace", newline="\n")


def _rendered(content: dict[str, Any]) -> str:
    loader = jinja2.PackageLoader("bigconn.report", "")
    jinja = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    jinja.filters |= {"number": _number, "percent": _percent, "base_name": _base_name}
    assets = files("bigconn.report")
    script = "\n".join(assets.joinpath(f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return jinja.get_template("page.html").render(content, script=script, digest=digest)


def _content(connectome: Connectome, problem: Problem | PathLike | None) -> dict[str, Any]:
    """The variables of page.html. `data` is what the page's scripts draw from."""
    if has_picker(connectome):
        warn_if_unfinished(connectome.fit)
        connectome = silenced(connectome)
    fit, source, target = connectome.fit, space_of(connectome.source), space_of(connectome.target)
    fits, error = _injection_fits(connectome, problem)
    components = connectome.components(_COMPONENTS)
    labelled = source.labels is not None and target.labels is not None
    matrix = _matrix(connectome) if labelled else None
    choices, omissions = choices_of(connectome, matrix)
    data: dict[str, Any] = {
        "palette": payload.palette(),
        "supports": SUPPORTS,
        "statuses": STATUSES,
        "choices": [
            {
                "name": each.cell_class,
                "population": each.population,
                "table": each.table,
                "borrows": each.borrows,
            }
            for each in choices
        ],
    }
    taken = 0
    if matrix:
        data["matrix"] = payload.matrix_data(matrix)
    if matrix and (evidence := PageEvidence.of(connectome)):
        data["experiments"] = evidence.experiments(matrix)
        taken = size_of(*data["experiments"]["arrays"].values())
    drawn: dict[str, Figure] = {}
    reductions: list[str] = []
    if (fit.history["level"] == 0).any() and len(fit.history["level"]) > 1:
        drawn["objective"] = figures.convergence(fit.history)
    if source.lattice and (target.lattice or target.whole_regions):
        data["explorer"], reductions = payload.explorer_data(connectome, choices, matrix, taken)
        sources = top_view(source, cortex_first=False)
        targets = None if target.whole_regions else top_view(target, cortex_first=False)
        drawn["coverage"] = figures.coverage_map(sources, connectome.coverage)
        drawn["components"] = figures.component_maps(sources, targets, components)
    local_share, first = None, components[0]
    if K := weights_of(connectome).K:
        local_share = K.total() * first.share / first.weight if first.weight else 1
    held_out = [item for item in fits if not item.fitted]
    measures = comparison.comparison(fit)
    return {
        "version": __version__,
        "connectome": connectome,
        "fit": fit,
        "data": data,
        "headline": _headline(connectome, error),
        "reductions": reductions,
        "settings": _settings(fit),
        "sites": sites_in_words(fit.problem["summary"]),
        "without_local": not connectome.local and stored_fit(fit).terms.local,
        "measures": measures,
        "verdict": comparison.verdict(measures),
        "caveats": [comparison.HOW_TO_READ, comparison.CAVEAT.replace("`", "")],
        "experiments": _experiments(connectome, problem),
        "held_out": sorted(held_out, key=lambda item: -np.nan_to_num(item.error)),
        "has_problem": error is not None,
        "methods": connectome.methods(),
        "choices": choices,
        "omissions": omissions,
        "class_coverage": [(each, _class_coverage(each.codes)) for each in choices[1:]],
        "coverage": _coverage(connectome.coverage),
        "labelled": labelled,
        "voxel": " × ".join(f"{size:g}" for size in connectome.atlas.voxel_um or ()),
        "blank": _blank_regions(connectome),
        "matrix": matrix,
        "components": components,
        "local_share": local_share,
        "pictures": {
            name: f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
            for name, figure in drawn.items()
        },
    }


def _matrix(connectome: Connectome) -> RegionalMatrix | None:
    """The regional matrix, if the page has room for it."""
    source, target = space_of(connectome.source), space_of(connectome.target)
    areas = (np.count_nonzero(side.areas.sums()) for side in (source, target))
    return connectome.regional() if math.prod(map(int, areas)) <= payload.MAX_TOTALS else None


def _experiments(connectome: Connectome, problem: Problem | PathLike | None) -> list[Experiment]:
    try:
        return experiments(connectome, problem)
    except InputError as error:
        log.warning("The page leaves out the ranking of the experiments. %s", error)
        return []


def _injection_fits(
    connectome: Connectome, problem: Problem | PathLike | None
) -> tuple[list[InjectionFit], float | None]:
    try:
        return injection_fits(connectome, problem_of(connectome.fit, problem))
    except BigconnError as error:
        if problem is not None:
            raise
        reason = str(error).split(". ")[0]
        log.warning("The page leaves out the fit to each injection: %s. Add --problem.", reason)
        return [], None


def _headline(connectome: Connectome, error: float | None) -> dict[str, object]:
    fit, (ny, nx) = connectome.fit, connectome.shape
    sides = "voxels × target regions" if fit.target.are_regions else "× target voxels"
    nouns = {TRACER_KIND: "injections", NEURONS: "neurons"}
    facts: dict[str, object] = {
        f"source {sides}": f"{nx:,} × {ny:,}",
        **{nouns[kind]: len(own) for kind, own in fit.kinds.items()},
        "model": fit.settings.model,
        "rank": fit.settings.rank,
        "objective": f"{fit.objective:,.6g}",
        "status": fit.stop_reason or "unfinished",
    }
    if fit.cell_class is not None:
        facts[nouns[fit.kind]] = f"{len(fit.classes[fit.cell_class])} of {len(fit.kinds[fit.kind])}"
    if has_picker(connectome):
        facts["classes"] = len(fit.classes)
    elif connectome.population:
        facts["cells"] = connectome.population
    if error is not None:
        facts["training MSErel"] = _percent(error)
    return facts


def _settings(fit: Fit) -> dict[str, object]:
    settings = fit.settings
    return {
        "problem": f"{_base_name(fit.problem['path'])} ({fit.problem['identity'][:12]})",
        **{k: v for k, v in described(settings, fit.atlas).items() if k not in ("model", "rank")},
        "levels": settings.levels,
        "random seed": settings.seed,
        "arithmetic": settings.dtype,
        "injection sites": "masked" if settings.mask else "not masked",
        "started from": _base_name(settings.init) if settings.init else "scratch",
        "fitted by": f"bigconn {stored_fit(fit).manifest.fields['software_version']}",
    }


def _coverage(coverage: Coverage) -> list[str]:
    limit = f"{coverage.max_distance:g} {coverage.unit}"
    meanings = (
        "injected",
        f"within {limit} of an injection",
        "not injected, at a distance unknown",
        f"within {limit} of another class's injection only (borrowed)",
        f"farther than {limit} from one (flagged)",
        "in a division where the class was never injected (flagged)",
        "cut off from every injection, so undetermined (flagged)",
    )
    counts = np.bincount(reach_of(coverage).codes, minlength=len(STATUSES)).tolist()
    return [f"{count:,} {text}" for count, text in zip(counts, meanings, strict=True) if count]


def _class_coverage(codes: np.ndarray) -> list[float]:
    """The shares of the sources that are a class's own, borrowed, untried, and without data."""
    kinds = (
        codes < BORROWED,
        codes == BORROWED,
        codes == UNTRIED,
        (codes >= FAR) & (codes != UNTRIED),
    )
    return [float(kind.mean()) for kind in kinds]


def _blank_regions(connectome: Connectome) -> str:
    """The source regions in which the fit has no value at all."""
    source, blank = space_of(connectome.source), blanks_of(connectome)[0]
    if source.labels is None:
        return ""
    regions = source.regions
    known = np.bincount(regions.index, ~blank)
    return acronyms([regions.structures[index] for index in np.flatnonzero(known == 0)], 20)


def _number(value: float | None, form: str = ",", unknown: object = "unknown") -> str:
    return number_text(value, form, str(unknown))


def _percent(share: float) -> str:
    return number_text(share, ".1%", "no signal")


def _base_name(path: str) -> str:
    """A page gets passed around, so it names no folder."""
    return Folder.at(path).name
