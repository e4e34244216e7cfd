"""The one Gaussian process, against its formulas written densely."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from bigconn.gp import arrowhead
from bigconn.gp.kriging import DistanceKernel, Kriging, Places
from bigconn.gp.process import CrossCovariance, GaussianProcess, misfit

KERNEL = DistanceKernel(3, 0.2, 0.3, 0.2, 0.5)


class Given:
    """Any covariance plugs in."""

    def __init__(self, matrix):
        self.matrix = matrix

    def blocks(self):
        yield np.arange(len(self.matrix)), self.matrix.copy()


def random_places(rng, n):
    return Places(rng.uniform(0, 9, (n, 3)), *rng.integers(0, 2, (3, n)))


def between(first, second):
    return KERNEL.between(first, second) * (first.divisions[:, None] == second.divisions)


@pytest.fixture(params=range(3))
def case(request):
    """A process, its S, values that have from no gap to only gaps, and other places."""
    rng = np.random.default_rng(request.param)
    sites, values = random_places(rng, 14), rng.random((30, 14))
    values[rng.random(values.shape) < np.linspace(0, 1, 30)[:, None]] = np.nan
    values[[3, 9, 21]] = values[12] + rng.random((3, 14))  # some rows have the same gaps
    process = Kriging(sites, rng.lognormal(size=14), KERNEL)
    return process, between(sites, sites) + np.diag(process.noise), values, random_places(rng, 9)


def test_leaving_out_equals_solving_again_without_the_site_and_the_gaps(case):
    process, S, values, _ = case
    divisions, expected = process.sites.divisions, np.full(values.shape, np.nan)
    for row, j in np.ndindex(values.shape):
        rest = (divisions == divisions[j]) & ~np.isnan(values[row]) & (np.arange(14) != j)
        if rest.any():
            expected[row, j] = S[j, rest] @ np.linalg.solve(
                S[np.ix_(rest, rest)], values[row, rest]
            )
    assert_allclose(process.left_out(values)[0], expected, atol=1e-8)
    rest = np.arange(14) != 0
    explained = S[0, rest] @ np.linalg.solve(S[np.ix_(rest, rest)], S[rest, 0])
    assert process.left_out_variance[0] == pytest.approx(KERNEL.prior - explained)


def test_the_mean_of_each_row_is_that_of_its_observed_sites(case):
    process, S, values, places = case
    places, gaps = places[places.divisions == 1], np.isnan(values)
    C, coefficients = (
        between(process.sites, places),
        process.coefficients(np.nan_to_num(values), gaps),
    )
    expected = [
        z[seen] @ np.linalg.solve(S[np.ix_(seen, seen)], C[seen])
        for z, seen in zip(values, ~gaps, strict=True)
    ]
    assert_allclose(process.cross(places).mean(coefficients), expected, atol=1e-8)


def test_weights_and_variances_are_the_posteriors(case):
    process, S, _, places = case
    C = between(process.sites, places)
    weights, variances = np.zeros((9, 14)), np.zeros(9)
    for batch, sites, found, variance in process.at(places):
        weights[np.ix_(batch, sites)], variances[batch] = found, variance
    assert_allclose(weights, np.linalg.solve(S, C).T, atol=1e-9)
    assert_allclose(variances, KERNEL.prior - np.diag(C.T @ np.linalg.solve(S, C)), atol=1e-9)


def test_the_mean_anywhere_can_be_had_without_one_site():
    rng = np.random.default_rng(0)
    root, values, touching = rng.random((8, 8)), rng.random((5, 8)), np.array([1, 2, 4, 7])
    process, C = GaussianProcess(Given(root @ root.T), np.full(8, 0.3)), np.zeros((8, 3))
    C[touching], left_out = rng.random((4, 3)), np.array([2, 7, 2])
    cross = process.without(CrossCovariance(touching, C[touching]), left_out)
    found = cross.mean(process.coefficients(values, np.zeros(values.shape, bool)))
    for place, site in enumerate(left_out):
        rest = np.arange(8) != site
        S = (root @ root.T + 0.3 * np.eye(8))[np.ix_(rest, rest)]
        assert_allclose(found[:, place], values[:, rest] @ np.linalg.solve(S, C[rest, place]))


def test_the_misfit_follows_the_likelihood_at_its_best_scale():
    rng = np.random.default_rng(0)
    values, noise = rng.standard_normal(8), rng.uniform(0.5, 1, 8)
    for root in rng.standard_normal((3, 8, 8)):
        S = root @ root.T + np.diag(noise)
        best = multivariate_normal(cov=S * (values @ np.linalg.solve(S, values)) / 8).logpdf(values)
        found = misfit(Given(root @ root.T), noise, values)
        assert best == pytest.approx(-4 * (np.log(2 * np.pi * found / 8) + 1))


@pytest.mark.parametrize("seed", range(3))
def test_sites_in_groups_with_some_across_borders_are_solved_as_densely(monkeypatch, seed):
    monkeypatch.setattr(arrowhead, "_LEAST_SITES", 0)
    rng, S = np.random.default_rng(seed), np.zeros((150, 150))
    homes = rng.integers(0, 4, 150)
    for division in range(4):
        own = (homes == division) | (rng.random(150) < 0.1)
        shapes = rng.normal(size=(150, 30)) * own[:, None]
        S += shapes @ shapes.T
    noisy, values = S + np.eye(150), rng.random((9, 150))
    inverse, times = arrowhead.inverted(noisy, "float64")
    assert_allclose(inverse, np.linalg.inv(noisy), atol=1e-10)
    assert_allclose(times(values), values @ inverse, atol=1e-10)
    gaps = rng.random(values.shape) < 0.05
    found = GaussianProcess(Given(S), np.ones(150)).coefficients(values * ~gaps, gaps)
    for row, own, seen in zip(found, values, ~gaps, strict=True):
        assert_allclose(row[seen], np.linalg.solve(noisy[np.ix_(seen, seen)], own[seen]), atol=1e-9)
    cross = CrossCovariance(np.arange(0, 150, 3), rng.random((50, 2)))
    assert_allclose(cross.mean(found), found[:, ::3] @ cross.values)


@pytest.mark.parametrize(
    "sites, divisions, linking, share",
    [
        (2000, 10, 500, 0.25),
        (2000, 1, 0, 1),
        (2000, 2, 0, 0.5),
        (2000, 10, 1600, 1),
        (500, 10, 0, 1),
    ],
)
def test_the_plan_counts_on_a_saving_only_where_the_blocks_give_one(
    sites, divisions, linking, share
):
    touches = np.arange(sites) % divisions == np.arange(divisions)[:, None]
    touches[:, :linking] |= np.roll(touches[:, :linking], 1, axis=0)
    assert arrowhead.work_share(touches) == share
