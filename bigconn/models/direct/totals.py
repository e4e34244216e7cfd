"""The one factor on the closed form that makes the totals of left-out injections right.

Clipping and squaring do not commute with the mean over a site. So a site is summed over its cells,
as it is when W is applied to it.
"""

from collections.abc import Callable

import numpy as np

from bigconn.gp.process import GaussianProcess
from bigconn.models.anatomy import Divisions
from bigconn.models.direct.covariance import SplineCovariance
from bigconn.store.problem import stored_problem

#: If the sites have more cells than this in all, a sample stands for them.
POINTS = 2048
_BATCH_ENTRIES = 2**19
# Where the local term overshoots, the rest of W gives way, but by no more than this share.
_MOST_YIELDED = 0.5
_ROUNDING = 1e-4


def totals_ratio(
    groups: Divisions,
    covariance: SplineCovariance,
    process: GaussianProcess,
    units: np.ndarray,
    seen: np.ndarray,
    smoothed: np.ndarray,
    undone: Callable[[np.ndarray], np.ndarray],
) -> float:
    """The injections' signal beyond the local term, over what the others predict for each.

    `units` is that signal per unit, and zero where it was not `seen`. `smoothed` is Z S⁻¹, and
    `undone` takes F to W. The only injection of a division has no others, and does not count.
    """
    has_others = np.bincount(groups.homes)[groups.homes] > 1
    doses = stored_problem(groups.problem).doses[groups.columns] * has_others
    signed, clipped = (each.sum(axis=0, dtype=float) @ doses for each in (units, units.clip(0)))
    predicted = _left_out_total(groups, covariance, process, doses, seen, smoothed, undone)
    # Rounding is all that is left of a prediction from injections that show nothing.
    if not clipped or predicted <= _ROUNDING * clipped:
        return 1.0
    return float(max(signed, (1 - _MOST_YIELDED) * clipped) / predicted)


def _left_out_total(
    groups: Divisions,
    covariance: SplineCovariance,
    process: GaussianProcess,
    doses: np.ndarray,
    seen: np.ndarray,
    smoothed: np.ndarray,
    undone: Callable[[np.ndarray], np.ndarray],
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
        cross, weight = cross.astype(smoothed.dtype), weight.astype(smoothed.dtype)
        height = max(64, _BATCH_ENTRIES // max(1, len(cells)))
        for rows in (slice(i, i + height) for i in range(0, len(seen), height)):
            field = undone(cross.mean(smoothed[rows]))
            field *= seen[rows].take(injections, axis=1)
            total += float((field @ weight).sum(dtype=float))
    return total


def _sampled(amounts: np.ndarray) -> np.ndarray:
    """Weights with the same sum, of which at most `POINTS` are not zero, spread evenly."""
    if len(amounts) <= POINTS:
        return amounts
    step = amounts.sum() / POINTS
    return step * np.diff(np.round(np.cumsum(amounts) / step), prepend=0)
