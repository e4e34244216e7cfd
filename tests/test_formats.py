"""Stores written in every released format still open whole.

Each archive holds a small generated problem, its fit stopped after 4 iterations, and the factors
and objectives that the release gave then and after 10. Add one for each new version; change none.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bigconn
from bigconn.store.manifest import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_old_store_opens_and_resumes(tmp_path, version):
    shutil.unpack_archive(Path(__file__).parent / f"stores/format-{version}.zip", tmp_path)
    problem, path = tmp_path / "problem.zarr", tmp_path / "fit.zarr"
    expected = json.loads((tmp_path / "expected.json").read_text())
    assert not bigconn.verify(problem) and not bigconn.verify(path)
    assert np.array_equal(bigconn.open_problem(problem).arrays()["Y"], expected["Y"])
    fit = bigconn.open_fit(path)
    assert (fit.iteration, fit.objective) == (4, expected["objective_at_4"])
    assert all(map(np.array_equal, fit.factors(), (expected["U"], expected["V"])))
    resumed = bigconn.fit(problem, path, rank=2, lam=1, max_iter=10)
    assert resumed.objective == pytest.approx(expected["objective_at_10"], rel=1e-3)
