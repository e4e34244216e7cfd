"""Smoothing as a length, and settings that are chosen on held-out injections."""

import json
import shlex
import signal
from collections import Counter
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from processes import Processes, wait_until
from reference import connectome
from small_fit import ATLAS, command
from support import random_arrays, run, same_factors

import bigconn
from bigconn.selection import search
from bigconn.selection.folds import splits
from bigconn.store.folder import Folder
from bigconn.store.manifest import write_manifest

pytestmark = pytest.mark.usefixtures("short_windows")

ARRAYS = random_arrays(seed=2, source_shape=(5, 4, 3), target_shape=(5, 4, 4), k=12)
TRAIN = list(range(1, 12))
# These leave the smoothing and the local term to be chosen.
GIVEN = {"rank": 4, "source_smoothing": 1.5, "dose_exponent": 0.9, "weight_exponent": 0.5}
GIVEN |= {"levels": 1, "max_iter": 20}
FLAGS = [word for name, value in GIVEN.items() for word in (f"--{name.replace('_', '-')}", value)]


def imported(path, **changes):
    return bigconn.import_arrays(path, **ARRAYS | {"atlas": ATLAS} | changes)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("choosing") / "p")


def test_a_length_means_the_same_in_any_units(small, tmp_path, capsys):
    options = {"rank": 3, "max_iter": 10, "dtype": "float64"}
    lam = 0.8**4 * np.mean(ARRAYS["X"].sum(axis=0) ** 2)
    expected = connectome(bigconn.fit(small, tmp_path / "f", lam=lam, **options))
    scaled = imported(tmp_path / "p", X=255 * ARRAYS["X"], Y=ARRAYS["Y"] / 1000)
    for index, length in enumerate((0.8, "0.8 voxels", "80um", " 80 µm", "8e-2mm")):
        fit = bigconn.fit(scaled, tmp_path / str(index), smoothing=length, **options)
        assert_allclose(255_000 * connectome(fit), expected, atol=1e-5 * expected.max())
    facts = bigconn.info(tmp_path / "f")
    assert [facts[name] for name in ("lambda", "smoothing", "smoothing_um")] == pytest.approx(
        [lam, 0.8, 80]
    )
    assert command("info", fit.path) == 0 and "80 µm (0.8 voxels)" in capsys.readouterr().out
    for given, words in ((lam * 255**2, None), (lam, "too little"), (1e10, "too much")):
        flags = ("--rank", 2, "--lambda", given, "--max-iter", 0, "--levels", 1, "--overwrite")
        assert command("fit", scaled.path, tmp_path / "w", *flags) == 0
        said = capsys.readouterr().err
        assert words in said if words else "far too" not in said


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--smoothing 100um", "size of its voxels"),
        ("--smoothing 0", "Give a length"),
        ("--smoothing 3furlongs", "Give a length"),
        ("--smoothing nan", "Give a length"),
        ("--smoothing 1 --lambda 1", "only one"),
        ("--lambda 0 --source-smoothing 2", "all smoothing off"),
        ("--model spline --gains 1", "--gains is no setting"),
        ("--model kernel --rank 3", "--rank is no setting"),
        ("--sigma 2 --no-mask", "--no-mask"),
        ("--dose-exponent 3", "from 0 to 2"),
        ("--local 1,,2", "--local"),
        ("--init elsewhere", "--init starts"),
    ],
)
def test_bad_settings_are_refused(problem, tmp_path, capsys, flags, words):
    assert command("fit", problem.path, tmp_path / "f", *flags.split()) == 1
    assert words in capsys.readouterr().err and not (tmp_path / "f").exists()


def test_with_few_injections_it_says_that_it_takes_the_defaults(problem, tmp_path, capsys):
    assert command("fit", problem.path, tmp_path / "a", "--max-iter", 3) == 0
    said = capsys.readouterr()
    assert "10 injections or more" in said.err and "defaults" in said.out
    flags = shlex.split(said.out.splitlines()[-1].partition(": ")[2])
    assert command("fit", problem.path, tmp_path / "b", "--max-iter", 3, *flags) == 0
    first, second = (bigconn.open_fit(tmp_path / name) for name in "ab")
    assert first.settings.model == "extended" and second.choice is None
    assert_allclose(connectome(first), connectome(second), atol=1e-6)


class Invented:
    """A schedule whose trials have the errors that a function gives their estimators."""

    def __init__(self, folder, errors):
        self.folder, self.errors, self.counter = Folder.at(folder), errors, Mock()

    def allows(self, rank, dtype):
        return rank < 32

    def scores(self, trials):
        for trial in trials:
            errors = [self.errors(trial.estimators[0], column) for column in trial.held_out]
            scores = [{"regional_mse_rel": np.mean(errors)}]
            fields = {"scores": scores, "parts": {"regional_mse_rel": errors}}
            write_manifest(self.folder / trial.name, "trial", fields)


def test_the_search_steps_along_each_setting_while_that_gains_clearly(small, tmp_path):
    def error(estimator, column):
        return (
            1
            + np.log(estimator.smoothing / 2.5) ** 2
            + abs(estimator.dose_exponent - 0.55)
            + 0.1 * len(estimator.local)
            - 1e-3 * (not estimator.blend)  # too small a gain
            + (10 if estimator.method == "direct" else 1 / estimator.rank)
            - estimator.weight_exponent * (column == 3)  # a gain for one injection alone
        )

    tuner, folds = search.Search(small, {"model": "extended"}), splits(TRAIN, 2, "")
    found = list(tuner.selections(Invented(tmp_path, error), folds))[-1].settings
    assert (found["smoothing"], found["dose_exponent"], found["local"]) == (2.5, 0.55, [])
    assert (found["blend"], found["weight_exponent"], found["rank"]) == (0.25, 1, 16)


def test_a_step_that_gains_nothing_at_first_is_not_tried_on_the_other_folds(tmp_path):
    problem = bigconn.synth(tmp_path / "p", voxels=200, injections=60)
    scored = Counter()

    def error(estimator, column):
        scored[estimator.weight_exponent] += 1
        return 2 - estimator.weight_exponent

    given = {"model": "extended", "rank": 4, "smoothing": 1, "source_smoothing": 1}
    tuner = search.Search(problem, given | {"local": [], "dose_exponent": 1})
    folds = search.folds_of(problem, list(range(60)))
    *_, found = tuner.selections(Invented(tmp_path, error), folds)
    assert found.settings["weight_exponent"] == 2
    assert scored[0.5] == 12 and scored[1.5] >= 60


def test_the_order_of_the_injections_changes_no_choice(small, tmp_path):
    order = np.random.default_rng(0).permutation(12)
    columns = {name: each[:, order] for name, each in ARRAYS.items() if each.shape[1:] == (12,)}
    first, second = (
        bigconn.fit(problem, tmp_path / name, method="direct", dtype="float64")
        for name, problem in (("a", small), ("b", imported(tmp_path / "p", **columns)))
    )
    assert first.choice["voxel_mse_rel"] == pytest.approx(second.choice["voxel_mse_rel"])
    assert_allclose(connectome(first), connectome(second), atol=5e-3 * connectome(first).max())


def test_a_step_may_not_trade_one_measure_away():
    before = search.Validation([], np.ones((3, 20)) * [[0.5], [0.1], [0.3]])
    for factors, wanted in (([0.9, 0.9, 1.02], True), ([0.8, 0.8, 1.2], False)):
        after = search.Validation([], before.losses * np.array(factors)[:, None])
        assert after.clearly_beats(before) == wanted


def test_the_search_finds_a_dose_law_that_the_data_follow(tmp_path):
    X = ARRAYS["X"] / ARRAYS["X"].sum(axis=0)
    doses = np.random.default_rng(0).permutation(np.geomspace(1, 30, 12))
    Y = np.outer(1 + ARRAYS["target_coords"][:, 0], doses**0.55)
    given = GIVEN | {
        "dose_exponent": None,
        "rank": None,
        "smoothing": 0.5,
        "local": "off",
        "gains": 0,
    }
    fit = bigconn.fit(imported(tmp_path / "p", X=X * doses, Y=Y), tmp_path / "f", **given)
    assert fit.settings.extension.dose_exponent == 0.55


def test_no_held_out_injection_and_no_unit_reaches_a_choice_a_gain_or_a_height(
    small, tmp_path, monkeypatch
):
    monkeypatch.setattr(search, "_COARSE_ITERATIONS", 3)  # quicker drafts
    X, Y = ARRAYS["X"].copy(), ARRAYS["Y"].copy()
    X[:, 0], Y[:, 0] = 700 * np.roll(X[:, 0], 11), 50 * np.random.default_rng(0).random(len(Y))
    scaled = imported(tmp_path / "s", X=255 * ARRAYS["X"], Y=ARRAYS["Y"] / 1000)
    first, changed, rescaled = (
        bigconn.fit(problem, tmp_path / str(index), injections=TRAIN, gains=0.5, **GIVEN)
        for index, problem in enumerate((small, imported(tmp_path / "p", X=X, Y=Y), scaled))
    )
    assert first.choice["held_out"] == 11 and np.ptp(first.settings.extension.doses) > 1
    assert np.ptp(first.settings.extension.gains) > 1e-3
    assert (first.settings, first.choice) == (changed.settings, changed.choice)
    assert same_factors(first, changed)
    expected = bigconn.open_connectome(first).predict(ARRAYS["X"])
    found = 1000 * bigconn.open_connectome(rescaled).predict(255 * ARRAYS["X"])
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


def test_a_search_on_workers_resumes_and_keeps_a_users_files(small, tmp_path):
    words = ["fit", small.path, path := tmp_path / "f", *FLAGS, "--gains", 0, "--local", "off"]
    with Processes(tmp_path) as processes:
        driver = processes.bigconn(*words, "--workers", 2)
        wait_until(lambda: list(path.glob("choosing/*/zarr.json")))
        driver.send_signal(signal.SIGTERM)
        assert driver.wait() == 75
    with pytest.raises(bigconn.InputError, match="being chosen"):
        bigconn.info(path)
    (path / "job.log").write_text("mine")
    done = run(*words)
    *_, choice, errors = done.stdout.splitlines()
    assert "done already" in done.stderr and (path / "job.log").read_text() == "mine"
    assert "the kernel model's" in errors and not (path / "choosing").exists()
    flags = shlex.split(choice.removeprefix("chosen: "))
    assert command("fit", small.path, tmp_path / "g", *flags, "--levels", 1, "--max-iter", 20) == 0
    assert_allclose(*(connectome(bigconn.open_fit(tmp_path / name)) for name in "fg"), atol=1e-6)
    assert command("fit", small.path, path, *flags, "--max-iter", 21) == 0


def test_cv_suits_its_grid_to_the_units_and_ends_with_a_command(small, tmp_path, capsys):
    scaled = imported(tmp_path / "p", X=1e6 * ARRAYS["X"])
    flags = ["--rank", 3, "--folds", 2, "--inner-folds", 0, "--max-iter", 0, "--models"]
    found = []
    for problem in (small, scaled):
        assert command("cv", problem.path, *flags, "spline", "--json") == 0
        found.append(json.loads(capsys.readouterr().out)["spline"])
    assert found[1]["folds"][0]["lambda"] == pytest.approx(1e12 * found[0]["folds"][0]["lambda"])
    assert found[1]["voxel_mse_rel"] == pytest.approx(found[0]["voxel_mse_rel"], rel=0.02)
    assert command("cv", small.path, *flags, "spline") == 0
    last = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert last == ["bigconn", "fit", small.path, "fit.zarr", *found[0]["flags"]]


def test_cv_scores_the_extended_model_as_fit_makes_it(small, tmp_path):
    options = {"rank": 3, "max_iter": 5}
    result = bigconn.cross_validate(
        small, models=["extended"], folds=2, directory=tmp_path / "cv", **options
    )["extended"]
    fit = bigconn.fit(small, tmp_path / "f", injections=range(1, 12, 2), **options)
    errors = bigconn.mse_rel(fit, injections=range(0, 12, 2))
    assert {name: result["folds"][0][name] for name in errors} == pytest.approx(errors)
