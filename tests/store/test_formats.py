"""Stores written in every released format still open whole, and other tools open new ones.

Each archive holds a small generated problem, its fit stopped after 4 iterations, and the factors
and objectives that the release gave then and after 10. Add one for each new version; change none.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from reference import Dense, Extended, connectome
from small_fit import fitted
from support import random_arrays

import bigconn
from bigconn.store.manifest import FORMAT_VERSION
from bigconn.store.problem import stored_problem


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_old_store_opens_and_resumes(tmp_path, version):
    shutil.unpack_archive(Path(__file__).parents[1] / f"stores/format-{version}.zip", tmp_path)
    problem, path = tmp_path / "problem.zarr", tmp_path / "fit.zarr"
    expected = json.loads((tmp_path / "expected.json").read_text())
    assert not bigconn.verify(problem) and not bigconn.verify(path)
    assert np.array_equal(bigconn.open_problem(problem).arrays()["Y"], expected["Y"])
    fit = bigconn.open_fit(path)
    assert (fit.iteration, fit.objective) == (4, expected["objective_at_4"])
    assert all(map(np.array_equal, fit.factors(), (expected["U"], expected["V"])))
    history = fit.history["objective"]
    resumed = bigconn.fit(problem, path, rank=2, lam=1, max_iter=10)
    # It goes on from the stored iterate, by steps that gain at least as much as the release's did.
    assert np.array_equal(resumed.history["objective"][:-6], history)
    assert (
        resumed.objective <= expected["objective_at_10"] * (1 + 1e-6) < expected["objective_at_4"]
    )
    dense = Dense.of_problem(bigconn.open_problem(problem), 1)
    assert resumed.objective == pytest.approx(dense.objective(connectome(resumed)), rel=1e-5)
    assert bigconn.fit(problem, path, rank=2, lam=1).stop_reason == "converged"
    assert not bigconn.verify(path)
    metadata = problem / "levels/0/Y/zarr.json"
    metadata.write_text(metadata.read_text().replace("little", "big"))
    assert [fault.split(". ")[0] for fault in bigconn.verify(problem)] == [f"{metadata} is altered"]


@pytest.mark.parametrize("model", ["extended", "kernel"])
def test_the_other_models_of_format_2_open_whole_and_resume(tmp_path, model):
    """This archive has fits with two replicates each, and the answers that they gave."""
    shutil.unpack_archive(Path(__file__).parents[1] / "stores/format-2-models.zip", tmp_path)
    problem, path = bigconn.open_problem(tmp_path / "problem.zarr"), tmp_path / f"{model}.zarr"
    expected = json.loads((tmp_path / "expected.json").read_text())[model]
    assert not bigconn.verify(path)
    stored = bigconn.open_connectome(path)
    assert np.allclose(stored.predict(problem.arrays()["X"]), expected["predicted"], 1e-5, 0)
    assert bigconn.info(path)["replicates"] == 2
    for number, answer in enumerate(expected["replicates"], 1):
        replicate = bigconn.open_connectome(path / f"replicates/{number}-of-2")
        found = replicate.anterograde(index=0).values  # for its own typical dose, and not the fit's
        assert np.allclose(found / found.sum(), np.divide(answer, sum(answer)), 1e-5, 0)
    resumed = bigconn.fit(problem, path, max_iter=10)
    if model == "extended":
        assert resumed.objective < stored.fit.objective
        dense = Extended(problem, resumed).objective(connectome(resumed))
        assert resumed.objective == pytest.approx(dense, rel=1e-5)


def test_a_table_of_format_4_keeps_its_midline_its_shapes_and_its_answers(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stores/format-4.zip", tmp_path)
    problem, path = bigconn.open_problem(tmp_path / "table.zarr"), tmp_path / "shapes.zarr"
    expected = json.loads((tmp_path / "expected.json").read_text())["table"]
    assert not bigconn.verify(problem) and not bigconn.verify(path)
    assert stored_problem(problem).on_midline.sum() == 1
    fit = bigconn.fit(problem, path)
    assert fit.settings.extension.shapes and fit.settings.extension.roots == 3
    assert np.allclose(bigconn.open_connectome(fit).regional().values(), expected, 1e-5, 0)


def test_a_fit_of_format_4_keeps_its_evidence_without_its_problem(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stores/format-4.zip", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())["automatic"]
    assert not bigconn.verify(tmp_path / "automatic.zarr")
    matrix = bigconn.open_connectome(tmp_path / "automatic.zarr").regional()
    assert np.allclose(matrix.values(), expected["values"], 1e-5, 0, equal_nan=True)
    assert np.allclose(matrix.intervals(), expected["intervals"], 1e-4, 0, equal_nan=True)
    assert matrix.support().tolist() == expected["support"]


def test_neurons_and_a_fit_of_both_kinds_of_format_4_keep_their_answers(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stores/format-4.zip", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    neurons, merged, path = (tmp_path / f"{name}.zarr" for name in ("neurons", "merged", "kinds"))
    assert not any(map(bigconn.verify, (neurons, merged, path)))
    assert np.allclose(bigconn.open_problem(neurons).arrays()["Y"].sum(axis=0), expected["neurons"])
    fit = bigconn.fit(merged, path)
    assert fit.kinds == {"tracer": [*range(8)], "neurons": [*range(8, 20)]}
    for kind, values in expected["kinds"].items():
        found = bigconn.open_connectome(fit, kind=kind, cell_class="WT").regional().values()
        assert np.allclose(found, values, 1e-5, 0, equal_nan=True)


@pytest.mark.filterwarnings("ignore:Object at")  # the log and the claims are no Zarr arrays
@pytest.mark.parametrize("rank", [3, "full"])
def test_xarray_opens_a_problem_and_a_fit(tmp_path, rank):
    own = fitted(tmp_path, random_arrays(), rank, levels=2)
    paths = own.problem.path, own.path
    problem, fit = (xarray.open_datatree(p, engine="zarr", consolidated=False) for p in paths)
    assert xarray.open_zarr(paths[0], consolidated=False).valid.dims == ("target", "injection")
    data = problem["levels/0"]
    assert data.X.dims == ("source", "injection") and problem["levels/1"].X.dims[0] == "source_1"
    assert np.allclose(data.Y, own.Y[problem["target"].order])
    assert np.array_equal(problem["source/coords"], own.source_coords[problem["source/order"]])
    newest = fit["checkpoints"].attrs["bigconn"]["checkpoints"][-1]
    factors = xarray.open_zarr(own.path, group=f"checkpoints/{newest}", consolidated=False)
    W = xarray.dot(factors.U, factors.V)
    assert W.dims == ("target", "source")
    assert np.allclose(W, own.W[np.ix_(fit["target/order"], fit["source/order"])])


def test_reading_a_store_does_not_import_zarr(problem):
    code = f"import sys, bigconn; bigconn.verify({problem.path!r}); print('zarr' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
