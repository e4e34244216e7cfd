"""The curve of the dose law: when it is found, and what it does to a prediction."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import random_arrays

import bigconn
from bigconn.models.dose_law import estimated_curvature

DOSES = np.exp(np.linspace(-1.8, 1.8, 200))
KINDS = np.arange(200) % 4


def signals(curvature, seed=0):
    noise = np.random.default_rng(seed).lognormal(0, 0.3, 200)
    return DOSES**0.9 * np.exp(-curvature * np.log(DOSES) ** 2) * 10.0**KINDS * noise


@pytest.mark.parametrize("curvature", [-0.2, 0, 0.1, 0.3])
def test_the_curvature_is_found_whatever_the_kinds_levels_and_one_bad_row(curvature):
    found = signals(curvature)
    found[[0, 1]] *= 1000, 0
    assert estimated_curvature(DOSES, found, KINDS) == pytest.approx(max(curvature, 0), abs=0.05)


def test_few_noisy_or_equal_doses_give_little_or_none():
    assert estimated_curvature(DOSES[::25], signals(0.3)[::25], KINDS[::25]) == 0
    assert estimated_curvature(np.ones(200), signals(0.3), KINDS) == 0
    noise = np.random.default_rng(0).lognormal(0, 3, (50, 20))
    assert np.mean([estimated_curvature(DOSES[::10], each, np.zeros(20)) for each in noise]) < 0.03


def test_a_fit_follows_the_curve_unless_it_is_given_an_exponent(tmp_path):
    arrays, doses = random_arrays(k=20), 5 * DOSES[5::10]
    logs = np.log(doses) - np.log(doses).mean()
    X = arrays["X"] / arrays["X"].sum(axis=0) * doses
    Y = np.outer(1 + arrays["target_coords"][:, 0], doses * np.exp(-0.2 * logs**2))
    coords = {
        "source_coords": arrays["source_coords"],
        "target_coords": arrays["target_coords"] + 50,
    }
    problem = bigconn.import_arrays(tmp_path / "p", X, Y, **coords)
    given = {"method": "direct", "smoothing": 2, "local": "off"}
    curved = bigconn.open_connectome(bigconn.fit(problem, tmp_path / "a", **given))
    assert_allclose(curved.predict(X), Y, rtol=0.1)
    huge = curved.predict(np.outer(X[:, 0], [1e3, 1e4]))
    assert_allclose(huge[:, 1], 10 * huge[:, 0])
    bigconn.export(curved, tmp_path / "w.npz")
    assert np.load(tmp_path / "w.npz")["dose_curvature"] == pytest.approx(0.2, abs=0.01)
    linear = bigconn.open_connectome(bigconn.fit(problem, tmp_path / "b", dose_exponent=1, **given))
    assert_allclose(linear.predict(3 * X), 3 * linear.predict(X))
