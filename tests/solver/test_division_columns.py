"""The solver with columns that belong to a division, against the dense reference."""

import numpy as np
import pytest
import reference
import xarray
from blockwise import blockwise, gradient, gradients
from divided_brain import DIVISIONS, TRAIN, divided_arrays, divided_problem
from numpy.testing import assert_allclose
from support import hold_blocks, same_factors

import bigconn
from bigconn.jobs.deployment import Deployment
from bigconn.jobs.iterative.planner import Planner
from bigconn.results.fit import stored_fit
from bigconn.solver import step
from bigconn.solver.blocks import partition
from bigconn.solver.blocks.workspace import DiskWorkspace, Workspace
from bigconn.solver.kernels import loops_for
from bigconn.solver.level import Ahead
from bigconn.solver.lowrank import measured
from bigconn.solver.shapes import shapes_of
from bigconn.store.folder import Folder
from bigconn.store.problem import stored_problem
from bigconn.store.sums import stored_regions

OPTIONS = {"model": "extended", "rank": 7, "smoothing": 0.6, "dtype": "float64", "max_iter": 8}
OPTIONS |= {"divisions": "VISp,MOs,TH", "injections": TRAIN, "levels": 2, "block_rows": 100}


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    return divided_problem(tmp_path_factory.mktemp("columns") / "p")


@pytest.fixture(scope="module")
def fit(brain, tmp_path_factory):
    return bigconn.fit(brain, tmp_path_factory.mktemp("columns") / "f", **OPTIONS)


@pytest.fixture(scope="module")
def dense(brain, fit):
    return reference.Extended(brain, fit)


def allowed(problem, fit):
    """(nx, r): where V may be nonzero."""
    division, informed, _ = reference.source_anatomy(problem, fit)
    owners = np.repeat(np.unique(division[informed]), fit.settings.extension.division_ranks)
    return division[:, None] == owners


def random_factors(problem, fit, seed):
    rng, inside = np.random.default_rng(seed), allowed(problem, fit)
    return rng.random((problem.ny, inside.shape[1])) / 50, rng.random(inside.shape) * inside


def close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-7 * abs(expected).max())


def test_each_column_stays_in_its_division_and_is_stored_there_alone(brain, fit, dense):
    ranks, inside = fit.settings.extension.division_ranks, allowed(brain, fit)
    V = brain.source.to_user(stored_fit(fit).solved()[1].read())
    assert len(ranks) == 3 and not inside.any(axis=1).all()
    assert not V[~inside].any() and V.any(axis=0).all()
    assert fit.objective == pytest.approx(dense.objective(reference.connectome(fit)), rel=1e-6)
    folder = stored_fit(fit).checkpoint.manifest.folder.url
    assert xarray.open_zarr(folder, consolidated=False).V_packed.shape == (brain.nx, max(ranks))


@pytest.mark.parametrize("rows", [9, 100, 10_000])
def test_objective_and_gradients_equal_the_dense_ones(
    brain, fit, dense, tmp_path, monkeypatch, rows
):
    monkeypatch.setattr(partition, "TILE_ENTRIES", 100)  # several tiles
    loops = loops_for("float64", products=True)
    monkeypatch.setattr(loops, "gram_rank", 2)  # by BLAS, and by the loop
    U, V = random_factors(brain, fit, rows)
    workspace = DiskWorkspace(Folder.at(tmp_path)) if rows == 100 else Workspace()
    _, at = blockwise(brain, U, V, rows, workspace, fit)
    assert 0 < len(at.grids.divisions.crossing) < len(TRAIN)
    assert at.objective == pytest.approx(dense.objective(U @ V.T), rel=1e-7)
    G, (found_U, found_V) = dense.gradient(U @ V.T), gradients(brain, at)
    close(found_U, G @ V)
    close(found_V, G.T @ U * allowed(brain, fit))


@pytest.mark.parametrize("divisions", [OPTIONS["divisions"], "none"])
def test_with_momentum_the_gradient_is_that_at_the_point_ahead(brain, tmp_path, divisions):
    fit = bigconn.fit(brain, tmp_path, **OPTIONS | {"divisions": divisions, "levels": 1})
    (U, V), (_, before) = (random_factors(brain, fit, seed) for seed in (0, 1))
    _, at = blockwise(brain, U, V, 100, Workspace(), fit, before)
    level = at.grids
    at = measured(level, at.U.now, at.V.now, at.U.now, at.V.before, momentum=2)
    ahead = Ahead(at.V.now, at.V.before, 0.5)
    found = gradient(level, level.source, ahead, level.V_terms(at.U.sums))
    G = reference.Extended(brain, fit).gradient(U @ (1.5 * V - 0.5 * before).T)
    close(brain.source.to_user(found), G.T @ U * allowed(brain, fit))


def test_a_division_sees_the_steps_of_those_before_it(brain, fit, dense):
    U, V = random_factors(brain, fit, 0)
    _, at = blockwise(brain, U, V, 10_000, Workspace(), fit)
    terms, F = at.grids.U_terms(at.V.sums), np.empty(U.shape)
    Z = V.T @ dense.X * dense.response * dense.weights**0.5
    half, moved = dense.gradient(U @ V.T) @ V / 2, np.zeros(U.shape)
    for part in terms.parts(0, Ahead(at.U.now, at.U.now, 0.0), F):
        own = part.division.columns
        ((_, found),) = step.half_gradients(part.powers, terms.C[part.division.index], part.pull)
        close(found, half[brain.target.order, own] + moved @ Z @ Z[own].T)
        moved[:, own] = 1 + part.division.index
        part.out[:] += moved[:, own]


@pytest.mark.parametrize("seed", range(3))
def test_a_step_without_momentum_never_raises_the_objective(brain, fit, seed):
    U, V = random_factors(brain, fit, seed)
    solver, at = blockwise(brain, U * 100.0 ** (seed - 1), V, 100, Workspace(), fit)
    for _ in range(4):
        new = solver.advance(at)
        assert 0 < new.objective < at.objective
        at = measured(new.grids, new.U.now, new.V.now, new.U.now, new.V.now, momentum=0)


@pytest.mark.parametrize("over_targets", [True, False])
def test_the_best_flatter_mixture_gains_what_was_foretold(brain, fit, dense, over_targets):
    U, V = random_factors(brain, fit, 0)
    inside = allowed(brain, fit)
    U, V = (U, inside * 1.0) if over_targets else (np.ones_like(U) * U[0], V)
    solver, at = blockwise(brain, U, V, 100, Workspace(), fit)
    mixture = solver.examine(at).mixture
    assert mixture.over_targets == over_targets and mixture.added.all()
    U, V = (
        (mixture.own * U + mixture.added, V)
        if over_targets
        else (U, mixture.own * V + mixture.added * inside)
    )
    expected = dense.objective(U @ V.T)
    assert at.objective - mixture.gain == pytest.approx(expected, rel=1e-6)
    assert solver.mixed(at, mixture).objective == pytest.approx(expected, rel=1e-6)


def test_the_same_bits_out_of_core_on_workers_and_across_a_resume(
    brain, fit, tmp_path, monkeypatch
):
    hold_blocks(monkeypatch, "scratch")
    bigconn.fit(brain, tmp_path / "f", **OPTIONS | {"max_iter": 3})
    resumed = bigconn.fit(brain, tmp_path / "f", **OPTIONS, workers=2)
    assert same_factors(resumed, fit) and not bigconn.verify(resumed)


def test_a_voxel_starts_from_a_coarse_one_of_its_own_division(brain, fit):
    arrays, plain = stored_fit(fit).for_solver(), stored_problem(brain).levels[0].source.parent
    fine, coarse = (arrays[f"levels/{index}/source/division"].read() for index in (0, 1))
    assert (coarse[plain.read()] != fine)[fine >= 0].any()
    assert (coarse[arrays["levels/0/source/parent"].read()] == fine)[fine >= 0].all()


def test_a_voxel_starts_from_its_own_side_of_a_border_within_a_division(brain, tmp_path):
    options = OPTIONS | {"divisions": "none", "border_weight": 0.1, "max_iter": 1}
    arrays = stored_fit(bigconn.fit(brain, tmp_path / "f", **options)).for_solver()
    fine, coarse = (level.source for level in stored_problem(brain).levels[:2])
    regions = stored_regions(brain, brain.source)
    below = regions[coarse.member.read()]
    assert (below[fine.parent.read()] != regions).any()
    assert (below[arrays["levels/0/source/parent"].read()] == regions).all()


def test_a_division_that_no_coarse_voxel_lies_in_is_fitted_all_the_same(tmp_path):
    arrays = divided_arrays()
    plain = divided_problem(tmp_path / "plain")
    hidden = np.ones(plain.nx, bool)
    hidden[plain.source.order[stored_problem(plain).levels[1].source.member.read()]] = False
    small = hidden & (arrays["X"][:, 8] > 0)
    labels = np.where(small, 170, np.where(arrays["source_labels"] == 385, 385, 993))
    X = np.c_[arrays["X"][:, :8], arrays["X"][:, 8] * small]
    problem = divided_problem(tmp_path / "p", X=X, Y=arrays["Y"][:, :9], source_labels=labels)
    options = OPTIONS | {"divisions": DIVISIONS, "injections": None, "max_iter": 30}
    one, two = (bigconn.fit(problem, tmp_path / str(n), **options | {"levels": n}) for n in (1, 2))
    assert not stored_fit(two).for_solver()["levels/1/source/division"].read().any()
    assert reference.connectome(two)[:, small].any() and two.objective < 1.05 * one.objective


@pytest.mark.parametrize("rank", [7, 12])
def test_a_start_from_a_fit_with_the_same_divisions_keeps_its_connectome(
    brain, fit, tmp_path, rank
):
    options = OPTIONS | {"rank": rank, "levels": 1, "max_iter": 0}
    started = bigconn.fit(brain, tmp_path / "f", **options, init=fit)
    close(reference.connectome(started), reference.connectome(fit))
    assert started.factors()[1].any(axis=0).all()


def test_a_start_from_shared_columns_merges_those_that_a_division_has_no_room_for(brain, tmp_path):
    options = OPTIONS | {"levels": 1, "max_iter": 0}
    shared = bigconn.fit(brain, tmp_path / "shared", **OPTIONS | {"divisions": "none"})
    started = bigconn.fit(brain, tmp_path / "f", **options, init=shared)
    inside = allowed(brain, started)
    W, expected = reference.connectome(started), reference.connectome(shared) * inside.any(axis=1)
    assert (shared.factors()[1].T @ inside > 0).sum(axis=0).max() > inside.sum(axis=1).max()
    assert np.linalg.norm(W - expected) < 0.3 * np.linalg.norm(expected)


def test_the_plan_counts_the_divisions_own_work_and_checkpoints(brain, fit):
    hosts, shapes = Deployment(1, None, "1GB").imagined_hosts(), shapes_of(brain, fit.settings)
    divided, shared = (
        Planner(brain, 7, "float64", 100, each).assign(hosts) for each in (shapes, ())
    )
    _, at = blockwise(brain, *random_factors(brain, fit, 0), 100, Workspace(), fit)
    assert [(each.k, each.rank) for each in shapes] == [Z.shape for Z in at.V.sums.matrix]
    factors = [a for name, a in stored_fit(fit).checkpoint.arrays.items() if name[0] in "UV"]
    assert divided.plan.disk == 3 * sum(8 * a.n_chunks * 100 * a.shape[1] for a in factors)
    assert divided.plan.flops < shared.plan.flops / 2
