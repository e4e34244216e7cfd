"""The one factor on the closed form that makes the totals of left-out injections right.

Clipping and squaring do not commute with the mean over a site. So a site is summed over its cells,
as it is when W is applied to it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from bigconn.gp.process import CrossCovariance, GaussianProcess
from bigconn.models.anatomy import Divisions
from bigconn.models.direct.covariance import SplineCovariance
from bigconn.store.problem import stored_problem

#: If the sites have more cells than this in all, a sample stands for them.
POINTS = 2048
# Where the local term overshoots, the rest of W gives way, but by no more than this share.
_MOST_YIELDED = 0.5
_ROUNDING = 1e-4


#: F undone, for the sources of a cross-covariance: some rows of targets at a time.
Fields = Callable[[CrossCovariance], Iterator[tuple[slice | np.ndarray, np.ndarray]]]


def totals_ratio(
    groups: Divisions,
    covariance: SplineCovariance,
    process: GaussianProcess,
    units: np.ndarray,
    seen: np.ndarray | None,
    fields: Fields,
    counted: np.ndarray,
) -> float:
    """The `counted` injections' signal beyond the local term, over what the others predict.

    `units` is that signal per unit, and zero where it was not `seen`. None stands for no gaps. The
    only injection of a division has no others, and does not count.
    """
    has_others = np.bincount(groups.homes)[groups.homes] > 1
    doses = stored_problem(groups.problem).doses[groups.columns] * has_others * counted
    positive = units if seen is None else units.clip(0)
    signed, clipped = (each.sum(axis=0, dtype=float) @ doses for each in (units, positive))
    if not clipped:
        return 1.0
    predicted = _left_out_total(groups, covariance, process, doses, seen, fields)
    # Rounding is all that is left of a prediction from injections that show nothing.
    if predicted <= _ROUNDING * clipped:
        return 1.0
    return float(max(signed, (1 - _MOST_YIELDED) * clipped) / predicted)


def _left_out_total(
    groups: Divisions,
    covariance: SplineCovariance,
    process: GaussianProcess,
    doses: np.ndarray,
    seen: np.ndarray | None,
    fields: Fields,
) -> float:
    total = 0.0
    sites = [covariance.prior.shares(each)[:, groups.columns].tocoo() for each in groups.injected]
    amounts = [site.data * doses[site.col] for site in sites]
    ends = np.cumsum([len(each) for each in amounts])
    weights = np.split(_sampled(np.concatenate(amounts)), ends[:-1])
    for division, site, weight in zip(groups.injected, sites, weights, strict=True):
        cells, injections, weight = (each[weight > 0] for each in (site.row, site.col, weight))
        varying = covariance.prior.with_sites(division)[cells]
        cross = process.without(covariance.at_sites(division, varying, injections), injections)
        for rows, field in fields(cross):
            if seen is not None:
                field *= seen[rows].take(injections, axis=1)
            total += float((field @ weight.astype(field.dtype)).sum(dtype=float))
    return total


def _sampled(amounts: np.ndarray) -> np.ndarray:
    """Weights with the same sum, of which at most `POINTS` are not zero, spread evenly."""
    if len(amounts) <= POINTS:
        return amounts
    step = amounts.sum() / POINTS
    return step * np.diff(np.round(np.cumsum(amounts) / step), prepend=0)
