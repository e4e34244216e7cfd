"""Every estimator, and the search, is replaced, mended, stopped and resumed in the same way."""

import errno
import itertools
import json
import os
import random
import shutil
import signal
import sys
from functools import partial

import faults
import pytest
from divided_brain import DIVISIONS, divided_problem
from processes import Processes, events
from regional_fit import table_problem
from small_fit import command
from support import same_factors

import bigconn
from bigconn.jobs import recovery
from bigconn.store.drivers import LocalDriver
from bigconn.store.folder import Folder

SOLVER = {"rank": 3, "max_iter": 3, "tol": 0, "levels": 1, "block_rows": 256}
DIRECT = {"method": "direct", "divisions": DIVISIONS, "local": "off", "rank": 4}
FITS = {
    "spline": SOLVER | {"lam": 2},
    "extended": SOLVER | {"smoothing": 1, "divisions": DIVISIONS, "local": 1},
    "direct": DIRECT | {"smoothing": 1.5},
    "kernel": {"sigma": 2, "divisions": DIVISIONS},
    "search": DIRECT
    | {"rank": 12, "source_smoothing": 1.5, "dose_exponent": 1, "weight_exponent": 1}
    | {"gains": 0, "roots": True},
}
each_fit = pytest.mark.parametrize("kind", FITS)
LINES = ["A", "B"] * 6


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    return divided_problem(tmp_path_factory.mktemp("life") / "p", injection_labels={"line": LINES})


@pytest.fixture(scope="module")
def undisturbed(brain, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    return lambda kind: bigconn.fit(brain, folder / kind, **FITS[kind])


@pytest.fixture(scope="module")
def earlier(brain, tmp_path_factory):
    return bigconn.fit(brain, tmp_path_factory.mktemp("earlier") / "f", sigma=5)


@pytest.fixture
def old(earlier, tmp_path):
    return shutil.copytree(earlier.path, tmp_path / "f")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stop_after(steps, how):
    count = itertools.count(1)
    return lambda _: next(count) == steps and how()


@each_fit
def test_a_refused_overwrite_leaves_every_byte(brain, old, kind, monkeypatch):
    before = contents(old)
    with pytest.raises(bigconn.InputError, match="memory"):
        bigconn.fit(brain, old, **FITS[kind], overwrite=True, memory_limit="20MB")
    usage = shutil.disk_usage(old)._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(bigconn.InputError, match="of disk"):
        bigconn.fit(brain, old, **FITS[kind], overwrite=True)
    assert contents(old) == before and not (old / "replacement").exists()


@each_fit
def test_the_old_fit_stays_until_its_replacement_is_complete(
    brain, old, kind, undisturbed, monkeypatch, caplog
):
    before, options = contents(old), FITS[kind] | {"overwrite": True, "threads": 1}

    def fail(_, driver, *__):
        if "/checkpoints/0" in driver._path:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.raises(SystemExit):
        bigconn.fit(brain, old, **options, callback=sys.exit)
    with monkeypatch.context() as patch, pytest.raises(bigconn.StorageError, match="is full"):
        faults.before(patch.setattr, LocalDriver, "write", fail)
        bigconn.fit(brain, old, **options)
    assert contents(old).items() > before.items() and not bigconn.verify(old)
    assert bigconn.fit(brain, old).settings.sigma == 5 and "unfinished replacement" in caplog.text
    steps = []
    assert same_factors(
        bigconn.fit(brain, old, **options, callback=steps.append), undisturbed(kind)
    )
    assert not any(each.total for each in steps), "its tasks were done"
    assert not bigconn.verify(old) and not (old / "replacement").exists()


def test_a_replacement_that_runs_out_of_time_goes_on(brain, old, undisturbed, capsys):
    words = ["fit", brain.path, old, "--overwrite", "--threads", 1]
    words += [word for k, v in FITS["direct"].items() for word in (f"--{k}", v)]
    assert command(*words, "--max-time", 0) == 0
    said = capsys.readouterr()
    assert said.out.startswith("max_time") and "keeps its old fit" in said.err
    assert bigconn.open_fit(old).settings.sigma == 5
    assert command(*words) == 0 and "1 of the connectome's 4 parts" in capsys.readouterr().err
    assert same_factors(bigconn.open_fit(old), undisturbed("direct"))


def test_a_kill_at_any_step_of_the_exchange_is_finished_by_the_same_command(
    brain, old, undisturbed, tmp_path, monkeypatch
):
    def die(*_):
        raise SystemExit

    def unless_a_claim(stop, _, folder, *names):
        """A claim dies with its process, which this one does not."""
        return "claims" not in f"{folder}{names}" and stop(None)

    options = FITS["kernel"] | {"overwrite": True}
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("bigconn.jobs.destination.promote", lambda *_, **__: die())
        bigconn.fit(brain, old, **options)
    for step in itertools.count(1):
        path, stop = shutil.copytree(old, tmp_path / str(step)), stop_after(step, die)
        with monkeypatch.context() as patch:
            for name in ("remove", "move_to"):
                faults.before(patch.setattr, Folder, name, partial(unless_a_claim, stop))
            try:
                bigconn.fit(brain, path, **options)
            except SystemExit:
                pass
            else:
                break
        assert same_factors(bigconn.fit(brain, path, **options), undisturbed("kernel")), step
        assert not bigconn.verify(path) and not (path / "replacement").exists(), step
    assert step > 15


def test_a_users_own_checkpoints_are_not_taken_for_a_damaged_fit(brain, tmp_path):
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / "checkpoints/network.pt").write_text("mine")
    with pytest.raises(bigconn.InputError, match="is not a fit"):
        bigconn.fit(brain, tmp_path, sigma=2, overwrite=True)
    assert contents(tmp_path) == {tmp_path / "checkpoints/network.pt": b"mine"}


def test_a_fit_resumes_after_its_start_has_gone(brain, undisturbed, tmp_path):
    start = shutil.copytree(undisturbed("spline").path, tmp_path / "start")
    bigconn.fit(brain, tmp_path / "f", **FITS["spline"], init=start)
    shutil.rmtree(start)
    more = FITS["spline"] | {"max_iter": 4}
    assert bigconn.fit(brain, tmp_path / "f", **more, init=start).iteration == 4


def test_overwriting_a_search_forgets_what_it_was_given(brain, tmp_path):
    with pytest.raises(SystemExit):
        bigconn.fit(brain, tmp_path / "f", model="kernel", divisions=DIVISIONS, callback=sys.exit)
    copy = shutil.copytree(tmp_path / "f", tmp_path / "g")
    assert bigconn.fit(brain, copy, model="kernel").settings.parameters["divisions"]
    afresh = bigconn.fit(brain, tmp_path / "f", model="kernel", overwrite=True)
    assert not afresh.settings.parameters["divisions"]


def test_a_fit_can_start_from_the_one_that_it_replaces(brain, tmp_path):
    first = bigconn.fit(brain, tmp_path / "f", **FITS["spline"])
    wider = bigconn.fit(
        brain, first.path, **FITS["spline"] | {"rank": 5}, init=first, overwrite=True
    )
    assert wider.history["objective"][0] == pytest.approx(first.objective, rel=1e-5)
    assert wider.settings.rank == 5 and not bigconn.verify(wider)


@each_fit
@pytest.mark.parametrize("lost", ["checkpoints/*/V*/c.0.0", "source/order/c.0"])
def test_damage_is_mended_by_the_advice_in_its_error(brain, undisturbed, tmp_path, kind, lost):
    path = shutil.copytree(undisturbed(kind).path, tmp_path / "f")
    min(path.glob(lost)).unlink()
    with pytest.raises(bigconn.DamagedStoreError, match="running its `bigconn fit` again"):
        bigconn.open_fit(path).factors()
    mended = bigconn.fit(brain, path, **FITS[kind])
    assert same_factors(mended, undisturbed(kind)) and not bigconn.verify(path)
    assert mended.choice == undisturbed(kind).choice and mended.path == str(path)


@each_fit
def test_passing_storage_errors_change_nothing(brain, undisturbed, tmp_path, monkeypatch, kind):
    faults.install_storage_faults(monkeypatch.setattr)
    monkeypatch.setattr(recovery, "_FIRST_WAIT", 0.001)
    expected, rng, fired = undisturbed(kind), random.Random(0), tmp_path / "fired"
    for trial in range(3):
        strike = stop_after(
            1, lambda: faults.arm("EIO", rng.randrange(25), fired, faults.OUTLASTING)
        )
        fit = bigconn.fit(brain, tmp_path / str(trial), **FITS[kind], threads=1, callback=strike)
        assert same_factors(fit, expected)
    faults.disarm()
    assert len(fired.read_text().split()) == 3


@pytest.mark.parametrize(("kind", "stage"), [("direct", "divisions"), ("search", "search")])
def test_a_killed_driver_keeps_its_finished_tasks(brain, undisturbed, tmp_path, kind, stage):
    """tests/jobs/test_kills.py has the solver's."""
    code = (
        "import os, signal, bigconn\n"
        f"bigconn.fit({brain.path!r}, 'f', **{FITS[kind]!r}, threads=1,\n"
        "            callback=lambda _: os.kill(os.getpid(), signal.SIGKILL))"
    )
    with Processes(tmp_path) as processes:
        assert processes.start(sys.executable, "-c", code).wait() == -signal.SIGKILL
    steps = []
    resumed = bigconn.fit(brain, tmp_path / "f", callback=steps.append)
    assert (steps[0].stage, steps[0].iteration) == (stage, 2)
    assert same_factors(resumed, undisturbed(kind)) and not bigconn.verify(resumed)


def test_tasks_outlast_the_loss_of_a_worker(brain, undisturbed, cluster):
    """tests/executors/test_cluster.py has the solver's."""
    workers, seen = cluster.workers(3), set()

    def kill_one_in_each_stage(progress):
        if progress.stage not in {*seen, "targets"}:
            seen.add(progress.stage)
            workers.pop().kill()

    options = FITS["search"] | {"scheduler": cluster.address, "callback": kill_one_in_each_stage}
    assert same_factors(bigconn.fit(brain, cluster.folder / "f", **options), undisturbed("search"))
    assert len(workers) == 1


@pytest.mark.parametrize("fault", [SystemExit, bigconn.ClusterError])
def test_a_search_outlives_a_fault_before_its_fit(brain, undisturbed, tmp_path, monkeypatch, fault):
    def fail(*_):
        raise fault

    with monkeypatch.context() as patch, pytest.raises(fault):
        patch.setattr("bigconn.jobs.lifecycle.write_fit", fail)
        bigconn.fit(brain, tmp_path / "f", **FITS["search"])
    steps = []
    fit = bigconn.fit(brain, tmp_path / "f", **FITS["search"], callback=steps.append)
    assert "search" not in {each.stage for each in steps}
    assert fit.choice == undisturbed("search").choice and same_factors(fit, undisturbed("search"))


def test_a_search_that_runs_out_of_time_goes_on_to_the_same_choice(brain, undisturbed, tmp_path):
    first = bigconn.fit(brain, tmp_path / "f", **FITS["search"], max_time=0, threads=1)
    assert (first.stop_reason, first.objective) == ("max_time", None)
    assert first.choice["unchosen"] == ["blend"]
    assert bigconn.info(first)["progress"]["stage"] == "search" and command("info", first.path) == 0
    assert bigconn.fit(brain, first.path, max_time=0, threads=1).stop_reason == "max_time"
    last = bigconn.fit(brain, first.path)
    assert last.choice == undisturbed("search").choice and "unchosen" not in last.choice
    assert same_factors(last, undisturbed("search")) and not (tmp_path / "f/choosing").exists()


def test_every_stage_tells_the_callback_and_the_log(brain, tmp_path):
    steps = []
    bigconn.fit(brain, tmp_path / "f", **FITS["search"], callback=steps.append)
    ends = {each.stage: (each.iteration, each.total) for each in steps}
    assert list(ends) == ["search", "divisions", "targets"]
    assert ends["divisions"] == (2, 2) and ends["search"][0] == ends["search"][1] >= 12
    logged = events(tmp_path / "f", "task")
    assert [(e["stage"], e["iteration"]) for e in logged] == [(p.stage, p.iteration) for p in steps]
    json.dumps(logged, allow_nan=False)


def test_corrected_labels_are_never_passed_over(brain, tmp_path):
    options = FITS["direct"] | {"classes": "line"}
    bigconn.fit(brain, tmp_path / "f", **options)
    corrected = divided_problem(tmp_path / "p", injection_labels={"line": ["B", *LINES[1:]]})
    assert corrected.identity == brain.identity
    for given in (options, {}):
        with pytest.raises(
            bigconn.InputError, match=r"0 was A and is now B\. Add `overwrite=True`"
        ):
            bigconn.fit(corrected, tmp_path / "f", **given)
    assert 0 in bigconn.fit(corrected, tmp_path / "f", **options, overwrite=True).classes["B"]


@pytest.mark.parametrize(
    ("settings", "model", "method"),
    [
        ({"rank": 5}, "extended", "direct"),
        ({"smoothing": "400um"}, "extended", "direct"),
        ({"rank": 5, "smoothing": "400um", "levels": 1}, "extended", "iterative"),
        ({"rank": 5, "lam": 1}, "spline", "iterative"),
        ({"sigma": 2}, "kernel", "direct"),
    ],
)
def test_plan_and_fit_resolve_a_request_on_a_table_alike(
    tmp_path, short_windows, monkeypatch, settings, model, method
):
    monkeypatch.setattr("bigconn.jobs.pace._PATIENT_SECONDS", 0)
    table = table_problem(tmp_path)
    plan, fit = bigconn.plan(table, **settings), bigconn.fit(table, tmp_path / "f", **settings)
    assert (fit.settings.model, plan.method, plan.rank) == (model, method, fit.settings.rank)
    assert (fit.stop_reason == "complete") == (method == "direct")


def test_a_closed_form_says_which_flags_it_has_no_use_for(brain, tmp_path, caplog):
    bigconn.fit(brain, tmp_path / "f", sigma=2, max_iter=5, block_rows=9)
    assert "no use for `max_iter` or `block_rows`" in caplog.text
