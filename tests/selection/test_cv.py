import json
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from divided_brain import ATLAS, divided_problem
from processes import Processes, wait_until
from reference import Dense, connectome, mse_rel
from scipy.optimize import nnls
from support import random_arrays, refused, run

import bigconn
from bigconn.models.nonnegative import nonnegative_least_squares
from bigconn.models.request import estimator_for
from bigconn.results.fit import write_fit
from bigconn.results.measures import MEASURES
from bigconn.selection import schedule

QUICK = {"rank": 3, "lam": [1, 30], "folds": 3, "inner_folds": 2, "max_iter": 15}
TINY = random_arrays(source_shape=(4, 4, 3))
FLAGS = ["--rank", 3, "--lambda", 1, 30, "--folds", 3, "--inner-folds", 2, "--max-iter", 15]


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """Too small for a coarse level, where each of a study's fits would spend most of its time."""
    return bigconn.import_arrays(tmp_path_factory.mktemp("tiny") / "p", **TINY)


@pytest.fixture(scope="module")
def expected(tiny, tmp_path_factory):
    return bigconn.cross_validate(tiny, directory=tmp_path_factory.mktemp("cv"), **QUICK)


def predictor(problem, name, train, **settings):
    estimator = estimator_for(problem, settings | {"model": name, "injections": train})
    return estimator.prediction(problem, estimator.calibrated(problem), range(problem.k))


def test_errors_equal_the_dense_ones(problem, arrays, tmp_path, short_windows):
    fit = bigconn.fit(problem, tmp_path / "f", rank=3, lam=1, injections=[0, 1, 2], block_rows=30)
    dense = Dense.of_arrays(arrays, 1)
    pair = dense.M * (connectome(fit) @ dense.X), dense.M * dense.Y
    regions = np.unique(arrays["target_labels"])[:, None] == arrays["target_labels"]
    for asked, columns in ((None, [0, 1, 2]), ([3, 5], [3, 5])):
        found = bigconn.mse_rel(fit, injections=asked)
        voxel, regional = [a[:, columns] for a in pair], [regions @ a[:, columns] for a in pair]
        assert list(found.values()) == pytest.approx([mse_rel(*voxel), mse_rel(*regional)], 1e-4)


def test_the_regional_model_is_masked_least_squares_over_voxels(problem, arrays):
    dense, train = Dense.of_arrays(arrays, 0), [0, 2, 3, 5]
    X = (np.unique(arrays["source_labels"])[:, None] == arrays["source_labels"]) @ dense.X
    found = problem.target.to_user(predictor(problem, "regional", train)(slice(None)))
    for label in np.unique(arrays["target_labels"]):
        inside = arrays["target_labels"] == label
        voxel, column = np.nonzero(dense.M[inside][:, train])
        weights = nnls(X[:, train].T[column], dense.Y[inside][:, train][voxel, column])[0]
        np.testing.assert_allclose(found[inside], np.tile(weights @ X, (inside.sum(), 1)))


@pytest.mark.parametrize("seed", range(20))
def test_least_squares_is_optimal_with_dependent_and_empty_columns(seed):
    rng = np.random.default_rng(seed)
    A = rng.random((40, 30)) * (rng.random((40, 30)) < 0.04) * 10 ** rng.uniform(-3, 4, 30)
    A[:, 20:] = A[:, :10] * rng.random(10)
    y = rng.random(40)
    weights = nonnegative_least_squares(A, y)
    slope = A.T @ (A @ weights - y) / np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    assert (
        weights.min() >= 0
        and abs(np.minimum(slope, weights * np.linalg.norm(A, axis=0))).max() < 1e-8
    )


def test_the_kernel_model_is_nadaraya_watson(problem, arrays):
    train, coords = [0, 2, 3, 5], arrays["source_coords"]
    X, Y = arrays["X"][:, train], arrays["Y"][:, train]
    kernel = np.exp(-((coords[:, None] - X.T @ coords / X.sum(0)[:, None]) ** 2).sum(2) / 8)
    W = (Y / X.sum(0)) @ (kernel / kernel.sum(1, keepdims=True)).T
    found = predictor(problem, "kernel", train, sigma=2.0)(slice(0, problem.ny))
    np.testing.assert_allclose(problem.target.to_user(found), W @ arrays["X"], rtol=1e-6)


@pytest.mark.parametrize("rank", [5, "full"])
def test_distance_and_singular_values_equal_the_dense_ones(problem, tmp_path, rank, short_windows):
    first = bigconn.fit(problem, tmp_path / "a", rank=3, lam=1, block_rows=20, max_iter=9)
    second = bigconn.fit(problem, tmp_path / "b", rank=rank, lam=9, max_iter=9)
    A, B = connectome(first), connectome(second)
    facts = json.loads(run("compare", second.path, first.path, "--json").stdout)
    assert facts["relative_distance"] == pytest.approx(np.linalg.norm(B - A) / np.linalg.norm(A))
    assert facts["singular_values"][:5] == pytest.approx(np.linalg.svd(B)[1][:5], rel=1e-6)
    elsewhere = bigconn.import_arrays(tmp_path / "p", **random_arrays(seed=1))
    with pytest.raises(bigconn.InputError, match="different voxels"):
        bigconn.distance(first, bigconn.fit(elsewhere, tmp_path / "c", rank=2, lam=1, max_iter=1))


def with_another_first_injection(arrays, path):
    changed = {name: arrays[name].copy() for name in "XY"}
    changed["Y"][:, 0] = 50 * np.random.default_rng(0).random(len(changed["Y"]))
    changed["X"][:, 0] = 7 * np.roll(changed["X"][:, 0], 11)
    return bigconn.import_arrays(path, **arrays | changed)


def test_held_out_data_cannot_change_a_folds_fit_or_its_choice(expected, tmp_path):
    problem = with_another_first_injection(TINY, tmp_path / "p")
    found = bigconn.cross_validate(problem, **QUICK)
    for model in ("spline", "regional", "kernel"):
        ours, theirs = found[model]["folds"], expected[model]["folds"]
        assert 0 in ours[0]["held_out"]
        different = {name for name in ours[0] if ours[0][name] != theirs[0][name]}
        assert different == set(MEASURES)
        assert ours[1]["train_voxel_mse_rel"] != theirs[1]["train_voxel_mse_rel"]


def test_held_out_data_reach_no_coarse_level(problem, arrays, tmp_path, short_windows):
    fits = [
        bigconn.fit(each, tmp_path / f"fit-{index}", rank=3, lam=1, injections=[1, 2, 4, 5])
        for index, each in enumerate(
            [problem, with_another_first_injection(arrays, tmp_path / "p")]
        )
    ]
    assert fits[0].settings.levels > 1
    assert np.array_equal(*map(connectome, fits))


def test_workers_and_a_kill_do_not_change_the_result(tiny, expected, tmp_path):
    words = ["cv", tiny.path, *FLAGS, "--dir", tmp_path / "cv", "--workers", 2]
    with Processes(tmp_path) as processes:
        driver = processes.bigconn(*words)
        wait_until(lambda: list((tmp_path / "cv").glob("spline-*/zarr.json")))
        driver.send_signal(signal.SIGKILL)
        driver.wait()
    done = run(*words, "--json")
    assert json.loads(done.stdout) == expected
    assert "done already" in done.stderr and "edge of the grid" in done.stderr
    assert "kernel" in run(*words[:-2]).stdout
    assert (tmp_path / "cv/cv.png").read_bytes().startswith(b"\x89PNG")


def test_large_folds_run_one_by_one_and_resume(tiny, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "_SMALL_FLOPS", 0)
    options = {"models": ["spline"], "directory": tmp_path, **QUICK}

    def die_at_the_second_lambda(folder, *_):
        if folder.url.endswith("fits/1"):
            raise KeyboardInterrupt
        write_fit(folder, *_)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("bigconn.jobs.lifecycle.write_fit", die_at_the_second_lambda)
        bigconn.cross_validate(tiny, **options)
    assert list(tmp_path.glob("spline-*/fits/0"))
    assert bigconn.cross_validate(tiny, **options)["spline"] == expected["spline"]
    assert not list(tmp_path.glob("*/fits"))


def test_scores_are_not_reused_after_an_import_with_another_atlas(tmp_path):
    options = {"models": ["regional", "kernel"], "sigma": 2, "folds": 2}
    first = divided_problem(tmp_path / "p", atlas=replace(ATLAS, structures=()))
    before = bigconn.cross_validate(first, **options)
    shutil.rmtree(first.path)
    mended = divided_problem(tmp_path / "p")
    assert mended.identity == first.identity
    afresh = bigconn.cross_validate(mended, directory=tmp_path / "cv", **options)
    assert bigconn.cross_validate(mended, **options) == afresh != before


def test_without_nesting_the_best_candidate_is_reported(tiny, tmp_path):
    options = QUICK | {"inner_folds": 0, "rank": [1, 3]}
    result = bigconn.cross_validate(tiny, models=["spline"], directory=tmp_path, **options)
    errors = [each["voxel_mse_rel"] for each in result["spline"]["candidates"]]
    assert len(set(errors)) == 4 and result["spline"]["voxel_mse_rel"] == pytest.approx(min(errors))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--folds", 7], "6 injections"),
        (["--models", "magic"], "Choose from"),
        (["--sigma", 0], "above"),
    ],
)
def test_bad_requests_are_refused(problem, flags, words):
    assert words in refused("cv", problem.path, "--inner-folds", 2, *flags)
    assert not list(Path(problem.path).parent.glob("*-cv*"))
