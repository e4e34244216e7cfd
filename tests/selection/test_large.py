"""The automatic fit of a problem that is too large to search in full, here on a small one."""

import json
import re
import shutil
from functools import partial

import numpy as np
import pytest
import reference
from divided_brain import DIVISIONS, divided_arrays, divided_problem
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from small_fit import command
from support import same_factors

import bigconn
from bigconn.geometry.order import cell_rows
from bigconn.importers import writer
from bigconn.models import terms_of
from bigconn.models.direct import factorise
from bigconn.models.nonnegative import RowSolver
from bigconn.models.terms.near_field import NearField
from bigconn.results.measures import fit_squares, squares
from bigconn.selection import search
from bigconn.store import thinned

GIVEN = {"divisions": DIVISIONS, "gains": 0, "weight_exponent": 1, "threads": 1}


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    return divided_problem(tmp_path_factory.mktemp("large") / "p")


@pytest.fixture
def large(brain, monkeypatch):
    for name, value in (("_LARGE_ENTRIES", 100), ("_SAMPLE_ENTRIES", 100), ("_LEAST_TARGETS", 256)):
        monkeypatch.setattr(thinned, name, value)
    monkeypatch.setattr(factorise, "_SAMPLED_TARGETS", 300)
    return bigconn.open_problem(brain.path)


def test_a_problem_on_some_targets_scores_as_the_whole_does_on_those(brain):
    rows, arrays = np.arange(3, brain.ny, 7), brain.arrays()
    part, own = thinned.on_targets(brain, rows), brain.target.order[rows]
    assert np.array_equal(part.target.coords, brain.target.coords[own])
    guess = np.random.default_rng(0).random((len(rows), 2))
    found = squares(part, guess.__getitem__, [1, 5]).errors([1, 5])["voxel_mse_rel"]
    Y, M = (arrays[name][own][:, [1, 5]] for name in ("Y", "observed"))
    assert found == pytest.approx(reference.mse_rel(M * guess, M * Y))


def test_the_local_term_is_the_same_in_any_run_of_rows(brain, tmp_path):
    fit = bigconn.fit(brain, tmp_path / "f", roots=True, smoothing=2, divisions=DIVISIONS)
    K = terms_of(fit.settings).K(brain).shaped([0.4, 3.0], [2.0, 0.1])
    near, X = NearField(brain, K, "float64", [7, 2, 9]), brain.arrays()["X"][brain.source.order]
    found = np.concatenate([near(slice(i, i + 16)) for i in range(0, brain.ny, 16)])
    W = np.zeros((brain.ny, brain.nx))
    K.add_block(np.arange(brain.ny), np.arange(brain.nx), W)
    assert_allclose(found, W @ X[:, [7, 2, 9]], atol=1e-9)


def test_rows_are_solved_as_nonnegative_least_squares_solves_them():
    rng = np.random.default_rng(0)
    bumps = np.exp(-(((np.arange(90)[:, None] - np.arange(0, 90, 6)) / 5) ** 2))
    bumps = np.column_stack([bumps * rng.lognormal(0, 2, 15), np.zeros(90)])
    wanted = np.maximum(rng.standard_normal((40, 90)).cumsum(axis=1), 0)
    found = RowSolver(bumps.T @ bumps)(wanted @ bumps)
    best = np.array([nnls(bumps, row)[0] for row in wanted])
    assert found.min() == 0 and (best == 0).mean() > 0.2
    assert_allclose(found @ bumps.T, best @ bumps.T, atol=0.01 * wanted.max())


def test_it_chooses_on_a_sample_and_fits_every_target(large, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(search, "_ENOUGH_HELD_OUT", 7)
    flags = ("--divisions", DIVISIONS, "--gains", 0, "--weight-exponent", 1)
    assert command("fit", large.path, tmp_path / "f", *flags) == 0
    fit, said = bigconn.open_fit(tmp_path / "f"), capsys.readouterr()
    assert "Each of 8 injections" in said.out and "on 256 of the targets" in said.out
    assert re.search(r"holding out 8 of the 12 .* fitting, about \d+ s left", said.err)
    assert fit.settings.extension.method == "direct" and fit.stop_reason == "complete"
    X, Y, M = (large.arrays()[name] for name in ("X", "Y", "observed"))
    guess = bigconn.open_connectome(fit).predict(X)
    assert fit.objective == pytest.approx(((M * (guess - Y)) ** 2).sum(), rel=1e-3)
    assert reference.mse_rel(M * guess, M * Y) < fit.choice["voxel_mse_rel"]


def test_spans_of_targets_give_the_same_fit_and_resume(large, tmp_path, monkeypatch, caplog):
    arrays = {name: value for name, value in divided_arrays().items() if name in "XY"}
    options = GIVEN | {"roots": True, "smoothing": 2, "blend": 0.25}
    whole = bigconn.fit(large, tmp_path / "whole", **options)
    monkeypatch.setattr(writer, "cell_rows", lambda count, most: cell_rows(count, 100))
    monkeypatch.setattr(thinned, "_SPAN_ENTRIES", 2400)
    chunked = divided_problem(tmp_path / "p", **arrays)
    assert len(list(thinned.spans(chunked))) == 4

    def die_at_the_last(progress):
        if (progress.stage, progress.iteration) == ("targets", 4):
            raise MemoryError

    with pytest.raises(MemoryError):
        bigconn.fit(chunked, tmp_path / "f", **options, callback=die_at_the_last)
    next((tmp_path / "f/work/rows-2").glob("*/U/c.0.0")).write_bytes(b"torn")
    shutil.copytree(tmp_path / "f", tmp_path / "g")
    with caplog.at_level("INFO", "bigconn"):
        resumed = bigconn.fit(chunked, tmp_path / "f")
        shutil.rmtree(tmp_path / "g/work/part-1")
        bigconn.fit(chunked, tmp_path / "g", max_time=1e-9)
        assert same_factors(bigconn.fit(chunked, tmp_path / "g"), resumed)
    assert "2 of the connectome's 9 parts" in caplog.text  # the rows of a part that is made again
    assert "5 of the connectome's 9 parts" in caplog.text
    W = reference.connectome(whole)
    assert_allclose(reference.connectome(resumed), W, atol=1e-3 * W.max())
    assert resumed.objective == pytest.approx(fit_squares(chunked, resumed).voxel[0].sum(), 1e-4)


def test_the_closed_form_chooses_for_the_solver(large, tmp_path, monkeypatch):
    monkeypatch.setattr("bigconn.selection.trials.LifeCycle", None)  # so that no draft can iterate
    fit = bigconn.fit(large, tmp_path / "f", method="iterative", max_iter=2, **GIVEN)
    assert (fit.settings.extension.method, fit.settings.rank, fit.iteration) == ("iterative", 12, 2)
    assert fit.choice["held_out"] == 12 and not fit.settings.extension.roots


def test_plan_prices_the_automatic_fit_and_refuses_too_little_memory(
    large, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("bigconn.models.direct.cost._FACTORISING_A_CELL", 10**5)  # as if larger
    assert command("plan", large.path, "--json", "--threads", 2) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["method"], found["rank"], found["threads"]) == ("direct", 12, 2)
    assert 0 < found["search_seconds"] < found["seconds"]
    tight = bigconn.plan(large, threads=2, memory_limit=found["peak_memory"] - 10**7)
    assert tight.threads == 1 and tight.peak_memory <= tight.memory_limit
    for words in (("plan", large.path), ("fit", large.path, tmp_path / "f")):
        assert command(*words, "--memory-limit", "60MB") == 1
        assert "with --memory-limit" in capsys.readouterr().err and not (tmp_path / "f").exists()


def test_the_direct_methods_plan_has_room_for_the_digest(large, monkeypatch):
    monkeypatch.setattr("bigconn.jobs.memory._DIGEST_A_VOXEL", 10**6)
    alone, shared = (bigconn.plan(large, workers=count) for count in (None, 1))
    assert alone.method == shared.method == "direct"
    assert alone.peak_memory == shared.driver_memory > large.ny * 10**6 > shared.peak_memory


def test_plan_prices_a_search_by_the_solver(brain, capsys):
    found = bigconn.plan(brain)
    assert (found.method, found.rank) == ("iterative", 16) and found.seconds > found.search_seconds
    assert command("plan", brain.path) == 0 and "search time" in capsys.readouterr().out


def test_the_plan_refuses_a_limit_that_only_the_kernel_models_drafts_exceed(
    large, tmp_path, monkeypatch
):
    monkeypatch.setattr("bigconn.models.kernel._BYTES_AN_ENTRY", 100_000)
    refusals = []
    for refused in (bigconn.plan, partial(bigconn.fit, path=tmp_path / "f")):
        with pytest.raises(bigconn.InputError, match="does not fit in 500 MB") as error:
            refused(large, memory_limit="500MB")
        refusals.append(str(error.value))
    assert refusals[0] == refusals[1] and not (tmp_path / "f/choosing").exists()
