"""Which cells an answer describes: one class, what the classes have in common, or several lines."""

from collections.abc import Iterable

import numpy as np

from bigconn.analysis.support.coverage import ClassSites, Coverage, Reach
from bigconn.models.classes import LINE
from bigconn.results.fit import Fit, stored_fit
from bigconn.space.voxels import VoxelSpace
from bigconn.store.problem import NEURONS
from bigconn.words import listed, with_commas

_OF_NEURONS = "single neurons (µm of axon of a typical cell)"


def population_of(fit: Fit) -> str:
    """Such as "class Rbp4", "common to 14 classes" or "14 lines pooled". Often it is empty."""
    every = fit.kinds[fit.kind]
    kind = _OF_NEURONS if fit.kind == NEURONS else fit.kind if len(fit.kinds) > 1 else ""
    if fit.cell_class is not None:
        words, lines = f"class {fit.cell_class}", _count_lines(fit, fit.classes[fit.cell_class])
    elif fit.classes:
        mixed = any(_count_lines(fit, own) > 1 for own in fit.classes.values())
        words = f"common to {len(fit.classes)} classes"
        lines = _count_lines(fit, every) if mixed else 0
    else:
        words, lines = "", _count_lines(fit, every)
    return with_commas(kind, words, f"{lines} lines pooled" if lines > 1 else "")


def notice_of(fit: Fit) -> str | None:
    """What to tell someone who may take an answer for that of one class."""
    if fit.cell_class is not None:
        if len(fit.classes[fit.cell_class]) > 1:
            return None
        return (
            f"Class {fit.cell_class} has one experiment, so its answers are mostly those of the "
            "other classes."
        )
    if fit.classes:
        return (
            f"No class is chosen, so the answers are those of the connectome common to all "
            f"{len(fit.classes)}. --class takes {listed(list(fit.classes), 'or')}."
        )
    if (lines := _count_lines(fit, fit.kinds[fit.kind])) > 1:
        return (
            f"The answers are those of {lines} lines pooled, though lines label different cells. "
            "To keep them apart, fit with --classes line."
        )
    return None


def coverage_of(fit: Fit, source: VoxelSpace, max_distance: float | None) -> Coverage:
    """A class's or a kind's is measured from its own sites, beside those that it borrows from."""
    stored, groups = stored_fit(fit), stored_fit(fit).reach_groups()
    if not stored.view:
        return Coverage(Reach(source, fit.injected, max_distance, groups))
    tried = np.ones(len(source.stored), bool)
    if groups is not None:
        tried = np.isin(groups, stored.tried_groups)
    own = ClassSites(fit.injected, tried, fit.cell_class is None)
    every = fit.source.to_user(stored.injected(0))
    return Coverage(Reach(source, every, max_distance, groups, own))


def _count_lines(fit: Fit, injections: Iterable[int]) -> int:
    lines = fit.problem.get("injection_labels", {}).get(LINE)
    return len({lines[index] for index in injections} - {None}) if lines else 0
