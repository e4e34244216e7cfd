"""When a fit stops, the evidence that it gives, and fits that stall."""

import json

import numpy as np
import pytest
from reference import Dense, connectome
from scipy.optimize import minimize
from support import LONG, run, same_factors, shorten_windows_on_workers

import bigconn
from bigconn.jobs.controls import Controls
from bigconn.jobs.progress import time_left
from bigconn.solver.method import Reading
from bigconn.solver.sketch import Sketch, probes
from bigconn.solver.stopping import Trail


@pytest.fixture(scope="module")
def lifelike(tmp_path_factory):
    path = tmp_path_factory.mktemp("lifelike") / "p"
    return bigconn.synth(path, voxels=500, injections=12, truth="lifelike")


def sketch_of(W):
    left, right = (
        probes(range(len(W)), True, "float64"),
        probes(range(W.shape[1]), False, "float64"),
    )
    return Sketch((left @ W @ right.T).ravel(), np.linalg.norm(W))


@pytest.mark.parametrize("rank", [1, 10, 100])
def test_a_sketch_tells_how_far_w_has_moved(rank):
    rng, ratios = np.random.default_rng(rank), []
    for _ in range(100):
        W, move = (
            rng.random((300, 200)),
            rng.normal(size=(300, rank)) @ rng.normal(size=(rank, 200)),
        )
        move *= 0.05 * np.linalg.norm(W) / np.linalg.norm(move)
        ratios.append(sketch_of(W).change_from(sketch_of(W + move).values) / 0.05)
    assert np.mean(np.square(ratios)) == pytest.approx(1, abs=0.15)
    assert np.std(ratios) < {1: 0.3, 10: 0.12, 100: 0.07}[rank]


@pytest.mark.parametrize("rank", [8, "full"])
def test_the_evidence_is_that_of_the_stored_fits(lifelike, tmp_path, short_windows, rank):
    options = {"rank": rank, "lam": 30, "tol": 0, "dtype": "float64", "levels": 2}
    last = bigconn.fit(lifelike, tmp_path / "a", max_iter=120, **options)
    start = 120 - last.evidence.window
    start -= start % 2 ** max(0, start.bit_length() - 4)  # where a sketch is kept
    first = bigconn.fit(lifelike, tmp_path / "b", max_iter=start, **options)
    moved = bigconn.distance(first, last)
    assert moved > 1e-5 and last.evidence.change == pytest.approx(moved, rel=0.4)
    objectives = last.history["objective"]
    gain = objectives[-1 - last.evidence.window] / objectives[-1] - 1
    assert last.evidence.gain == pytest.approx(gain, rel=1e-3)


def trail_of(objectives, sizes, level=0, **options):
    """W is the same shape throughout, at these sizes."""
    trail = Trail(level, [10**12, 10**11, 10**10], **options)
    for objective, size in zip(objectives, sizes, strict=True):
        trail.add(Reading(objective, 1e3, Sketch(np.full(256, size), size)))
    return trail


def test_a_fit_goes_on_while_either_the_objective_or_w_moves():
    controls, t = Controls(1e-3), np.arange(1.0, 2001)
    assert controls.is_level_done(still := trail_of(1 + 0 * t, 1 + 0 * t))
    assert not controls.is_level_done(trail_of(1 + 0 * t, t))
    assert not controls.is_level_done(trail_of(1 + 100 / t, 1 + 0 * t))
    assert not controls.is_level_done(trail_of([1.0] * 10, [1.0] * 10))  # no whole window yet
    assert not Controls(0).is_level_done(still)
    assert len(still.marks) <= 6


def test_a_coarse_level_goes_on_while_that_is_cheap_and_gains():
    def length(level, gain, thorough=False):
        objectives = [1e3, *(10 - gain * np.arange(1000))]
        trail = trail_of([], [], level, thorough=thorough)
        while not trail.objectives or not trail.is_ready_to_refine():
            trail = trail.extended([Reading(objectives[len(trail.objectives)], 1e3, None)])
        return trail.iteration

    assert length(1, 1e-4) == length(2, 1e-5) == 11
    assert length(1, 1e-3) == pytest.approx(160, abs=2)  # the work of 16 fine iterations
    assert length(2, 1e-4) == pytest.approx(800, rel=0.07)  # and of 8
    assert length(1, 1e-4, thorough=True) == length(1, 1e-3) > length(1, 0, thorough=True)


@pytest.mark.parametrize("power", [1, 2])
def test_the_time_left_follows_the_pace_of_the_gains(power):
    controls, t = Controls(1e-3), np.arange(1.0, 500)
    objectives = 1 + 0.002 * (200 / t) ** power
    trails = [trail_of(objectives[:n], np.ones(n)) for n in range(1, 300)]
    end = next(trail.iteration for trail in trails if controls.is_level_done(trail))
    assert controls.seconds_left(trails[end // 2], 2.0) == pytest.approx(end, rel=0.3)
    assert controls.seconds_left(trails[end], 2.0) == 0
    assert Controls(0, 50).seconds_left(trails[20], 2.0) == 60
    assert Controls(0).seconds_left(trails[20], 2.0) is None
    assert [time_left(s) for s in (None, 40, 200)] == [
        "",
        ", about 40 s left",
        ", about 3 minutes left",
    ]


@pytest.mark.parametrize("rank", [4, "full"])
@pytest.mark.parametrize("leak", [0, 0.1])
def test_the_findings_equal_dense_ones(problem, arrays, tmp_path, short_windows, rank, leak):
    """With a leak, the rows of the Laplacians do not sum to zero."""
    stored = problem.arrays()
    graphs = {n: stored[n].toarray() + leak * np.eye(stored[n].shape[0]) for n in ("Lx", "Ly")}
    own = bigconn.import_arrays(tmp_path / "p", **arrays, **graphs)
    options = {"rank": rank, "lam": 3e3, "tol": 1e3, "levels": 1, "dtype": "float64"}
    fit = bigconn.fit(own, tmp_path / "f", block_rows=30, **options)
    dense, W = Dense.of_problem(own, 3e3), connectome(fit)

    def best(first, second):
        def objective(x):
            return dense.objective(x[0] * first + x[1] * second) / fit.objective

        return 1 - minimize(objective, [1, 0], bounds=[(0, None)] * 2, tol=1e-14).fun

    means = (np.broadcast_to(W.mean(axis, keepdims=True), W.shape) for axis in (0, 1))
    expected = max(*(best(W, mean) for mean in means), best(0, np.ones(W.shape)))
    assert expected > 1e-6 and fit.evidence.flattening == pytest.approx(expected, rel=1e-3)

    def gains(F, G, slope):
        back = np.minimum(G / 2 / slope, F)
        return np.sum(back * G - slope * back**2)

    def bounds(L):
        first = abs(L).sum(axis=1)
        return [np.ones(len(first)), 2 * first, abs(L) @ first]

    def slope(L, other, F):
        powers = [(other @ F) ** 2, F * (other @ F), F**2]
        return dense.weight * np.transpose(bounds(L)) @ np.sum(powers, axis=1)

    G, (U, V), reach = dense.gradient(W), fit.factors(), dense.X @ dense.X.sum(axis=0)
    if rank == "full":
        columns = np.array(bounds(dense.Lx))[::-1] * [[1], [0.5], [1]]
        total = gains(W, G, dense.weight * np.transpose(bounds(dense.Ly)) @ columns + reach)
    else:
        total = gains(U, G @ V, slope(dense.Ly, dense.Lx, V) + ((dense.X.T @ V) ** 2).sum(axis=0))
        total += gains(
            V, G.T @ U, slope(dense.Lx, dense.Ly, U) + np.outer(reach, (U**2).sum(axis=0))
        )
    assert fit.evidence.first_order == pytest.approx(total / fit.objective, rel=1e-3)


def best_constant(problem):
    dense = Dense.of_problem(problem, 0)
    unit = dense.M * dense.X.sum(axis=0)
    size = np.vdot(unit, dense.Y) / np.vdot(unit, unit)
    return dense.objective(np.full((problem.ny, problem.nx), size))


HEAVY = [1e10, 1e13, 1e16, 1e22]


@pytest.mark.parametrize(
    ("rank", "levels", "lam"),
    [("full", None, lam) for lam in (HEAVY if LONG else HEAVY[::3])]
    + [(4, None, lam) for lam in (HEAVY if LONG else HEAVY[::2])]
    + [(4, 1, lam) for lam in (HEAVY if LONG else HEAVY[1::2])],
)
def test_a_fit_short_of_the_best_constant_never_says_converged(
    lifelike, tmp_path, rank, levels, lam
):
    options = {"rank": rank, "lam": lam, "levels": levels, "max_iter": 1500 if LONG else 500}
    fit = bigconn.fit(lifelike, tmp_path / "f", **options)
    assert fit.stop_reason != "converged" or fit.objective <= 1.01 * best_constant(lifelike)
    # Nor do its steps find a penalty that is only low through rounding.
    dense = Dense.of_problem(lifelike, lam).objective(connectome(fit))
    assert fit.history["objective"].min() > 0 and fit.objective > 0.99 * dense


def test_a_stalled_fit_says_so_and_exits_with_3(lifelike, tmp_path):
    command = ["fit", lifelike.path, tmp_path / "f", "--rank=4", "--lambda=1e22"]
    for _ in range(2):  # finished already, the second time
        done = run(*command, check=False)
        assert done.returncode == 3 and done.stdout.startswith("stalled: ")
        assert "a lower --lambda or --dtype float64" in done.stderr
    assert bigconn.open_fit(tmp_path / "f").objective > 1.01 * best_constant(lifelike)
    assert "a flatter W" in run("info", tmp_path / "f").stdout


@pytest.mark.parametrize("lam", [30, 1e13])
def test_a_resumed_fit_stops_where_an_unbroken_one_does(lifelike, tmp_path, monkeypatch, lam):
    if not LONG:
        shorten_windows_on_workers(monkeypatch)
    whole = bigconn.fit(lifelike, tmp_path / "a", rank=4, lam=lam)
    assert whole.stop_reason == "converged"
    # Under the heavy penalty it recovers by flattening W, which is its largest late gain.
    gains = -np.diff(whole.history["objective"][-whole.iteration - 1 :])
    largest = 10 + int(gains[10:].argmax())
    assert lam == 30 or gains[largest] > 10 * gains[largest - 1]
    for count in sorted((5, largest, whole.iteration // 2, whole.iteration - 3)):
        bigconn.fit(lifelike, tmp_path / "b", rank=4, lam=lam, max_iter=count)
        assert bigconn.open_fit(tmp_path / "b").stop_reason == "max_iter"
    resumed = bigconn.fit(lifelike, tmp_path / "b", rank=4, lam=lam, workers=2)
    assert same_factors(resumed, whole) and resumed.evidence == whole.evidence
    facts = json.loads(run("info", tmp_path / "b", "--json").stdout)
    assert facts["evidence"] == vars(whole.evidence) and facts["progress"]["seconds_left"] == 0
