"""No passing fault ends a fit, or changes its factors."""

import errno
import os
import random
from collections import Counter
from functools import partial

import faults
import pytest
from distributed import Client
from processes import events, wait_until
from support import LONG, hold_blocks, same_factors, shorten_windows_on_workers

import bigconn
from bigconn.executors.dask import worker
from bigconn.executors.dask.group import DaskGroup
from bigconn.jobs import recovery
from bigconn.jobs.iterative import costs, driver
from bigconn.store.drivers import LocalDriver

OPTIONS = {"rank": 4, "lam": 2, "tol": 0, "max_iter": 15, "levels": 2, "block_rows": 24}
HOLDINGS = ["scratch", "memory", "fit's folder"]
ON_DISK = ["lost scratch", "lost chunk", "zeroed chunk"]
IN_WORKERS = ["ESTALE", "EIO", "lost message", "duplicated message", "late message"]
OTHERS = ["driver's storage", "lost task", "duplicated task", "killed worker", "join"]
# The share of the iterations that meet a fault.
RATE = 0.7 if "BIGCONN_FAULTS" in os.environ else 0.3


@pytest.fixture
def no_waits(monkeypatch):
    faults.install_storage_faults(monkeypatch.setattr)
    monkeypatch.setattr(recovery, "_FIRST_WAIT", 0.001)
    yield
    faults.disarm()


class Saboteur:
    """A fit's callback. It deals the kinds from a shuffled deck, and counts those that struck."""

    def __init__(self, cluster, client, seed):
        self.cluster, self.client, self.rng = cluster, client, random.Random(seed)
        self.record = cluster.folder / "fired"
        self.record.touch()
        self.processes = cluster.workers(3, preload="faults")
        self.deck, self.holdings, self.furthest = [], None, (0, 0)

    def fired(self):
        return Counter(self.record.read_text().splitlines())

    def __call__(self, progress):
        place = -progress.level, progress.iteration
        if place <= self.furthest or self.rng.random() > RATE:
            return
        self.furthest = place
        if not self.deck:
            self.deck = self.rng.sample(kinds := ON_DISK + IN_WORKERS + OTHERS, len(kinds))
        if self.deck[-1] in ON_DISK and self.holdings == "memory":
            self.deck.insert(0, self.deck.pop())
        elif endpoints := self.endpoints():
            self.inject(self.deck.pop(), *self.rng.choice(endpoints))

    def endpoints(self):
        def held(dask_worker):
            extension = dask_worker.extensions.get("bigconn")
            drivers = extension._drivers.items() if extension else ()
            live = [
                (name, b.endpoint) for name, b in drivers if b.endpoint and not b.endpoint.closed
            ]
            keys = [task.key for task in dask_worker.state.long_running]
            return live and keys and (keys[0], live[0][0], live[0][1].group)

        answers = self.client.run(held, on_error="ignore")
        return sorted((address, *endpoint) for address, endpoint in answers.items() if endpoint)

    def inject(self, kind, address, key, executor, group):
        skip, repeats = self.rng.randrange(8), self.rng.choice([1, 2, faults.OUTLASTING])
        alive = [each for each in self.processes if each.poll() is None]
        if kind == "driver's storage":
            return faults.arm(self.rng.choice(["ESTALE", "EIO"]), skip, self.record, repeats)
        if kind == "lost task":
            cancel = lambda dask_scheduler: dask_scheduler.stimulus_cancel(  # noqa: E731
                keys=[key], client=owner, force=True, reason="lost", msg="lost"
            )
            owner = self.client.id
            self.client.run_on_scheduler(cancel)
        elif kind == "duplicated task":
            again = partial(worker.mark, executor, group)
            self.twin = self.client.submit(again, workers=[address], pure=False)
        elif kind == "join" and len(alive) < 4:
            self.processes.append(self.cluster.worker(preload="faults"))
        elif kind == "join" or (kind == "killed worker" and len(alive) < 3):
            return None
        else:
            arm = partial(faults.arm, kind, skip, self.record, repeats * (kind[0] == "E") or 1)
            return self.client.run(arm, workers=[address], on_error="ignore")
        with open(self.record, "a") as file:
            print(kind, file=file)


@pytest.mark.timeout(3600)
def test_seeded_faults_end_in_the_undisturbed_factors(problem, cluster, no_waits):
    """BIGCONN_FAULTS and BIGCONN_SEED give the long form."""
    wanted, fits, setbacks = int(os.environ.get("BIGCONN_FAULTS", 15)), 0, 0
    with Client(cluster.address, set_as_default=False) as client:
        saboteur = Saboteur(cluster, client, int(os.environ.get("BIGCONN_SEED", 0)))
        while (
            (fired := saboteur.fired()).total() < wanted or len(fired) < 8 or fits < len(HOLDINGS)
        ):
            path = cluster.folder / f"fit-{fits}"
            saboteur.holdings, saboteur.furthest = HOLDINGS[fits % 3], (-9, 0)
            with pytest.MonkeyPatch.context() as patch:
                hold_blocks(patch, saboteur.holdings)
                patch.setattr(costs, "_A_MESSAGE", 0)  # so that coarse levels are shared too
                patch.setattr(driver, "_REGROUP_RATIO", 1)
                patch.setattr(DaskGroup, "batch_seconds", 0.04 * (fits % 2))
                shorten_windows_on_workers(patch)
                if not fits:
                    expected = bigconn.fit(problem, cluster.folder / "expected", **OPTIONS)
                options = OPTIONS | {"checkpoint_every": 0.3, "task_timeout": 1}
                options["scratch"] = cluster.folder
                fit = bigconn.fit(problem, path, client=client, callback=saboteur, **options)
            faults.disarm()
            assert same_factors(fit, expected) and not bigconn.verify(path)
            assert (fit.history["objective"] == expected.history["objective"]).all()
            fits, setbacks = fits + 1, setbacks + len(events(path, "setback"))
    print(f"{fired.total()} faults and {setbacks} setbacks in {fits} fits: {dict(fired)}")
    assert setbacks >= 3


@pytest.mark.parametrize("holdings", HOLDINGS)
def test_one_process_outlasts_storage_errors_anywhere(
    problem, tmp_path, monkeypatch, no_waits, holdings
):
    hold_blocks(monkeypatch, holdings)
    options = OPTIONS | {"max_iter": 4, "levels": 1, "block_rows": 60, "checkpoint_every": 0}
    whole, rng = bigconn.fit(problem, tmp_path / "whole", **options), random.Random(0)
    stride = 5 if LONG else 25
    skips = [start + rng.randrange(stride) for start in range(0, 150, stride)]
    for skip in skips:

        def strike(progress, skip=skip, once=[]):  # noqa: B006
            if not once:
                once.append(True)
                faults.arm("ESTALE", skip, tmp_path / "fired", faults.OUTLASTING)

        fit = bigconn.fit(problem, tmp_path / str(skip), callback=strike, threads=1, **options)
        assert same_factors(fit, whole)
    assert len((tmp_path / "fired").read_text().split()) == len(skips)


def fail_under(monkeypatch, place, number):
    def fail(method, driver, *_):
        if driver._path.startswith(str(place)):
            raise OSError(number, os.strerror(number))

    faults.before(monkeypatch.setattr, LocalDriver, "write", fail)


@pytest.mark.parametrize("number", [errno.EIO, errno.ENOSPC])
def test_a_scratch_disk_that_keeps_failing_is_left_for_the_fits_folder(
    problem, tmp_path, monkeypatch, no_waits, caplog, number
):
    hold_blocks(monkeypatch, "scratch")
    fail_under(monkeypatch, tmp_path / "disk", number)
    options = OPTIONS | {"max_iter": 3, "levels": 1}
    fit = bigconn.fit(problem, tmp_path / "f", scratch=tmp_path / "disk", **options)
    assert "Using the fit's folder instead" in caplog.text
    monkeypatch.undo()
    assert same_factors(fit, bigconn.fit(problem, tmp_path / "g", **options))


def test_storage_that_never_recovers_ends_the_fit_and_spares_its_folder(
    problem, tmp_path, monkeypatch, no_waits
):
    monkeypatch.setattr(recovery, "_LONGEST_WAIT", 0)
    path, options = tmp_path / "f", OPTIONS | {"max_iter": 3, "levels": 1}
    with monkeypatch.context() as patch, pytest.raises(bigconn.StorageError, match="Input/output"):
        fail_under(patch, path / "checkpoints/0", errno.EIO)  # every checkpoint, not the index
        bigconn.fit(problem, path, **options)
    assert len(events(path, "iteration")) == 4
    assert bigconn.fit(problem, path, **options).iteration == 3


def test_workers_that_die_at_the_same_point_end_the_fit(problem, cluster, monkeypatch):
    monkeypatch.setattr(recovery, "_MOST_FAULTS", 2)
    workers = cluster.workers(3, preload="faults")
    with Client(cluster.address, set_as_default=False) as client:
        client.run(faults.arm, "killed worker", 0, cluster.folder / "fired")
        with pytest.raises(bigconn.ClusterError, match="lack of memory"):
            bigconn.fit(
                problem, cluster.folder / "f", client=client, **OPTIONS | {"block_rows": 999}
            )
    assert wait_until(lambda: sum(each.poll() is not None for each in workers) == 2)


def test_the_interval_follows_a_checkpoints_cost_and_the_setbacks_seen():
    policy, fixed = (recovery.Recovery(every, lambda: False) for every in (None, 500))
    assert (policy.interval, fixed.interval) == (60, 500)
    for cost, interval in ((0.1, 66), (10, 657)):
        policy.saved(cost, further=True)
        assert round(policy.interval) == interval
    for each in (policy, fixed):
        each.saved(10, further=True)
        each.survive(bigconn.errors.Setback("Lost."), "Going back.")
        assert each.interval < 60


def test_an_index_that_is_damaged_during_a_fit_is_mended(problem, tmp_path, short_windows):
    expected = bigconn.fit(problem, tmp_path / "expected", **OPTIONS)

    def damage(progress):
        if (progress.level, progress.iteration) == (0, 10):
            (tmp_path / "f/checkpoints/zarr.json").write_bytes(b"")

    fit = bigconn.fit(problem, tmp_path / "f", callback=damage, **OPTIONS)
    assert same_factors(fit, expected) and not bigconn.verify(fit.path)
