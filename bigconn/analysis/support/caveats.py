"""The warnings that go with an answer: about the whole fit, and about the sources behind it."""

import numpy as np

from bigconn.analysis.support.cell_classes import notice_of
from bigconn.analysis.support.coverage import BORROWED, FAR, STATUSES, UNREACHED, UNTRIED, Reach
from bigconn.analysis.support.mask import Gaps
from bigconn.flags import get_logger
from bigconn.results.fit import Fit
from bigconn.words import listed

log = get_logger(__name__)

_UNFINISHED = {
    None: "is still running, or was killed. Wait for it, or run the same `bigconn fit` again.",
    "max_iter": "stopped at --max-iter. Run the same `bigconn fit` again with a higher limit.",
    "max_time": "stopped at --max-time. Run the same `bigconn fit` again.",
    "interrupted": "was interrupted. Run the same `bigconn fit` again.",
    "stalled": "stalled short of its optimum. Fit again with less smoothing.",
}
# From whom an answer borrows, and what it means that a division is untried.
_OF_A_CLASS = "other classes", "this class was never injected. The class may have no cells there."
_OF_A_KIND = "the other kind", "there is no experiment of this kind."
#: What a title adds for a seed of these statuses.
REMARKS = {
    STATUSES[BORROWED]: " (borrowed from other classes)",
    STATUSES[UNTRIED]: " (never injected in this division)",
}


def warn_if_unfinished(fit: Fit) -> None:
    if why := _UNFINISHED.get(fit.stop_reason):
        log.warning("%s is unfinished, so its answers are not final: it %s", fit.path, why)


class Notices:
    """What holds for every answer of a fit. It is said with the first of them."""

    def __init__(self, fit: Fit, silent: bool = False) -> None:
        self._fit, self.silent, self._given = fit, silent, silent

    def give(self) -> None:
        if not self._given:
            self._given = True
            warn_if_unfinished(self._fit)
            if notice := notice_of(self._fit):
                log.warning("%s", notice)


def _shortfalls(reach: Reach, codes: np.ndarray) -> dict[str, np.ndarray]:
    """Each way in which sources of these `codes` lack data, in words, and which of them do."""
    limit = f"{reach.max_distance:g} {reach.unit}"
    others, own = _OF_A_KIND if reach.own and reach.own.is_a_kind else _OF_A_CLASS
    found = {
        f"rests on no data: it is over {limit} from every injection, or cut off from all of "
        "them.": np.isin(codes, (FAR, UNREACHED)),
        f"is flagged: it lies in a division where {own}": codes == UNTRIED,
        f"is borrowed from {others}: it is over {limit} from every injection of this one.": (
            codes == BORROWED
        ),
    }
    return {words: which for words, which in found.items() if which.any()}


def warn_of_sources(
    what: str, reach: Reach, codes: np.ndarray, weights: np.ndarray | None = None
) -> None:
    """`what` names some source voxels, and `codes` are their positions in STATUSES."""
    for words, which in _shortfalls(reach, codes).items():
        log.warning("%.1f%% of the %s %s", 100 * np.average(which, weights=weights), what, words)


def warn_of_lost(blank: np.ndarray, weights: np.ndarray) -> None:
    """`blank` marks those of a seed's voxels that have no values."""
    if blank.any():
        log.warning(
            "%.1f%% of the seed lies where the fit has no values. The map leaves that out.",
            100 * np.average(blank, weights=weights),
        )


def warn_of_injections(reach: Reach, X: np.ndarray) -> None:
    """For a prediction of the new injections X."""
    for words, which in _shortfalls(reach, reach.codes).items():
        if count := np.count_nonzero(X[which].sum(axis=0) > X.sum(axis=0) / 2):
            log.warning("Most of %d of the injections %s", count, words)


def warn_of_mask(gaps: Gaps, where: str) -> None:
    """For all of W, in a form that cannot hold NaN. `where` says how to find the mask."""
    blanks = {"sources": gaps.blank, "targets": gaps.T.blank}
    parts = [f"{own.sum()} of the {side} have no data" for side, own in blanks.items() if own.any()]
    some = gaps.table[gaps.rows][:, ~gaps.table.all(axis=0)].any(axis=1) & ~gaps.T.blank
    if some.any():
        parts.append(f"{some.sum()} of the targets were not measured from every division")
    if parts:
        log.warning(
            "%s. Those weights are unknown, whatever number they have. %s", listed(parts), where
        )


def warn_of_unmeasured(fit: Fit, count: int, noun: str, is_borrowed: bool) -> None:
    """Some targets of a seed that has data. `is_borrowed` if they have other classes' values."""
    whose = f" of class {fit.cell_class}" if fit.cell_class else ""
    whose = f" ({fit.kind}){whose}" if len(fit.kinds) > 1 else whose
    others = "other classes" if fit.cell_class else "the other kind"
    remedy = f" --borrow gives those of {others}." if whose else ""
    outcome = (
        f"Their values are those of {others}." if is_borrowed else f"They have no value.{remedy}"
    )
    if count:
        log.warning(
            "No experiment%s in the seed's division measured %s target %ss. %s",
            whose,
            f"{count:,}",
            noun,
            outcome,
        )
