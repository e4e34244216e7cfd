"""What factors predict for the injections, against the plain product."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import random_arrays

import bigconn
from bigconn.models import prediction
from bigconn.store.problem import stored_problem


@pytest.mark.parametrize("divisions", [1, 8])
def test_columns_that_meet_few_injections_give_the_plain_product(tmp_path, monkeypatch, divisions):
    monkeypatch.setattr(prediction, "_PANEL", 3)
    problem = bigconn.import_arrays(tmp_path / "p", **random_arrays(k=25))
    rng, X = np.random.default_rng(0), stored_problem(problem).sites.toarray()
    U, V = rng.random((problem.ny, 16)), np.zeros((problem.nx, 16))
    for columns in np.split(np.arange(16), divisions):
        rows = rng.choice(problem.nx, problem.nx // divisions**2, replace=False)
        V[np.ix_(rows, columns)] = rng.random((len(rows), len(columns)))
    factors, own = prediction.Factors(U.__getitem__, V.__getitem__), list(range(2, 25))
    found = prediction.Prediction(problem, factors, None, "float64", own)(slice(3, 40))
    assert found.any()
    assert_allclose(found, U[3:40] @ V.T @ X[:, own])
