"""The extended model and the kernel model as fits, against dense references."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from browsing import browser_fixture, visit
from numpy.testing import assert_allclose
from reference import Extended, connectome, local_term, mse_rel, whole_connectome
from report_page import find
from small_fit import brain_arrays, command, voxels_of
from support import hold_blocks, random_arrays, same_factors

import bigconn
from bigconn.jobs.iterative import workload
from bigconn.models.terms import near_field as signals
from bigconn.report import cells
from bigconn.results.fit import stored_fit
from bigconn.solver import stopping
from bigconn.store.problem import stored_problem

browser = browser_fixture()
OPTIONS = {"model": "extended", "rank": 5, "smoothing": 0.6, "dtype": "float64", "max_iter": 8}
OPTIONS |= {"levels": 1, "gains": 0.5, "dose_exponent": 0.85}
TRAIN = [0, 1, 2, 4, 5, 7]
OF_BRAIN = OPTIONS | {"injections": TRAIN, "block_rows": 512, "local": [1, 2, 4, 8], "levels": 2}


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    """Its voxels are not cubes, its injections differ in dose and uptake, and two are held out."""
    folder, arrays = tmp_path_factory.mktemp("extended"), brain_arrays()
    rng = np.random.default_rng(0)
    sizes, uptakes = rng.lognormal(0, 0.5, (2, 8))
    arrays |= {"X": arrays["X"] * sizes, "Y": arrays["Y"] * sizes * uptakes}
    problem = bigconn.import_arrays(folder / "p", **arrays)
    fit = bigconn.fit(problem, folder / "f", **OF_BRAIN)
    K = local_term(fit)
    assert np.count_nonzero(fit.settings.extension.local_heights) > 1
    assert K.sum() > 0.05 * connectome(fit).sum() and np.ptp(fit.settings.extension.gains) > 0.1
    return SimpleNamespace(**arrays, problem=problem, fit=fit, K=K, W=connectome(fit) + K)


def test_a_full_rank_fit_ends_where_the_dense_gradient_vanishes(problem, tmp_path):
    options = OPTIONS | {"rank": "full", "injections": [0, 2, 3, 5], "max_iter": 900, "tol": 1e-12}
    options |= {"levels": None}
    fit = bigconn.fit(problem, tmp_path / "f", **options)
    dense, W = Extended(problem, fit), connectome(fit)
    assert dense.K.any() and fit.objective == pytest.approx(dense.objective(W), rel=1e-9)
    assert abs(np.minimum(W, dense.gradient(W))).max() < 1e-3 * abs(dense.gradient(0 * W)).max()


def test_the_local_heights_have_the_least_loss_if_a_shortfall_counts_half(brain):
    dense, extension = Extended(brain.problem, brain.fit), brain.fit.settings.extension
    residual = dense.residual(0 * dense.K)
    pull = residual * np.where(residual > 0, 1, 0.5) * dense.weights * dense.response
    for width, height in zip(extension.local_widths, extension.local_heights, strict=True):
        signal = local_term(brain.fit, [(width, 1)]) @ dense.X
        along = np.vdot(pull, signal) / np.vdot(abs(pull), signal)
        assert abs(along) < 1e-2 if height else along > -1e-2


def test_gains_follow_the_uptake_and_not_the_strength_of_the_place(tmp_path):
    places, rng = np.arange(1, 120, 3), np.random.default_rng(0)
    doses, uptakes = rng.lognormal(0, 0.5, 40), rng.lognormal(0, 0.2, 40)
    uptakes[20] = 0.3
    X = (np.arange(120)[:, None] == places) * doses
    Y = np.ones((120, 1)) * np.exp(np.sin(places / 25)) * doses**0.85 * uptakes
    problem = bigconn.import_arrays(tmp_path / "p", X, Y, source_coords=np.arange(120)[:, None])
    whole, half = (
        bigconn.fit(
            problem, tmp_path / str(share), **OPTIONS | {"gains": share}
        ).settings.extension.gains
        for share in (1, 0.5)
    )
    assert np.std(np.log(whole / uptakes)) < 0.5 * np.std(np.log(uptakes))
    assert np.average(whole, weights=doses) == pytest.approx(1)
    assert np.ptp(np.log(whole) - 2 * np.log(half)) < 1e-9


def test_coarse_levels_lose_the_local_term_as_if_it_had_been_taken_off_before_the_import(
    brain, tmp_path, monkeypatch
):
    monkeypatch.setattr(signals, "_BATCH_ENTRIES", 1000)
    fit = bigconn.fit(brain.problem, tmp_path / "f", **OF_BRAIN)
    assert same_factors(fit, brain.fit)
    dense = Extended(brain.problem, fit)
    coords = {name: getattr(brain, name) for name in ("source_coords", "target_coords")}
    near = bigconn.import_arrays(
        tmp_path / "p", dense.X, dense.K @ dense.X * dense.response, **coords
    )
    arrays = stored_fit(fit).for_solver().values()
    assert len(arrays) == fit.settings.levels > 1
    for array, level in zip(arrays, stored_problem(near).levels, strict=False):
        assert_allclose(array.read(), level.Y.read(), rtol=1e-6, atol=1e-9)


def test_the_movement_of_w_is_a_share_of_all_of_it(brain, tmp_path, monkeypatch):
    monkeypatch.setattr(stopping, "_WINDOW_RANGE", (10, 10))
    options = OF_BRAIN | {"max_iter": 10, "levels": 1}
    whole = bigconn.fit(brain.problem, tmp_path / "a", **options)
    monkeypatch.setattr(workload, "local_norm", lambda *_: 0.0)
    of_factors = bigconn.fit(brain.problem, tmp_path / "b", **options).evidence.change
    parts = np.linalg.norm(connectome(whole)), np.linalg.norm(brain.K)
    assert 0 < of_factors < 1
    assert whole.evidence.change == pytest.approx(of_factors * parts[0] / np.hypot(*parts))


def test_with_every_part_off_it_is_the_papers_model(problem, tmp_path):
    off = {"source_smoothing": 0.6, "local": "off", "dose_exponent": 1, "weight_exponent": 0}
    bare = bigconn.fit(problem, tmp_path / "a", **OPTIONS | off | {"gains": 0})
    paper = bigconn.fit(
        problem, tmp_path / "b", **OPTIONS | dict.fromkeys(("model", "gains", "dose_exponent"))
    )
    assert paper.settings.model == "spline"
    assert_allclose(connectome(bare), connectome(paper), atol=1e-9)


def test_workers_disks_and_a_resume_leave_the_factors_the_same(brain, tmp_path, monkeypatch):
    bigconn.fit(brain.problem, tmp_path / "f", **OF_BRAIN | {"max_iter": 3})
    hold_blocks(monkeypatch, "scratch")
    resumed = bigconn.fit(brain.problem, tmp_path / "f", injections=TRAIN, max_iter=8, workers=2)
    assert same_factors(resumed, brain.fit) and not bigconn.verify(resumed)
    paper = dict.fromkeys(("model", "local", "gains", "dose_exponent"))
    for change in ({"gains": 0.2}, {"local": "off"}, paper, {"smoothing": "61um"}):
        with pytest.raises(bigconn.InputError, match="holds another fit"):
            bigconn.fit(brain.problem, tmp_path / "f", **OF_BRAIN | change)
    next((tmp_path / "f/levels/0/local").glob("c.*")).unlink()
    assert "local" in bigconn.verify(resumed)[0]


@pytest.mark.parametrize("local", [True, False])
def test_every_query_equals_the_dense_one(brain, tmp_path, local):
    found, W = bigconn.open_connectome(brain.fit, local=local), brain.W - brain.K * (not local)
    close = lambda ours, dense: assert_allclose(ours, dense, atol=1e-10 * abs(dense).max())  # noqa: E731
    seed, patch = voxels_of(brain, "source", 385), voxels_of(brain, "target", 993, "right")
    close(found.anterograde(region="VISp").values, W @ seed)
    close(found.retrograde(region="MOs").values, patch @ W)
    close(found.retrograde(region="CP").values, voxels_of(brain, "target", 672, "right") @ W)
    assert ("without the local" in found.anterograde(index=1).title) != local
    close(found.dense(), W)
    close(found.block("VISp", "MOs").values, W[np.ix_(patch, seed)])
    close(found.regional().to_pandas().loc["VISp_right", "MOs_ipsi"], patch @ W @ seed)
    close(found.regional(["MOs", "VISp"]).values()[1, 0], patch @ W @ seed)
    signed = np.random.default_rng(0).standard_normal((len(W), 2))
    close(found.operator().T @ signed, W.T @ signed)
    (first,) = found.components(1)
    assert first.share == pytest.approx(first.weight / W.sum())

    other = bigconn.fit(brain.problem, tmp_path / "g", **OPTIONS, local=[1.5, 3])
    reference = whole_connectome(other)
    expected = np.linalg.norm(W - reference) / np.linalg.norm(reference)
    assert bigconn.distance(found, other) == pytest.approx(expected)

    doses = brain.X.sum(axis=0)
    law = (doses / np.exp(np.log(doses[TRAIN]).mean())) ** (0.85 - 1)
    assert_allclose(found.predict(brain.X), W @ brain.X * law, rtol=1e-6)
    assert_allclose(found.predict(brain.X[:, 3]), W @ brain.X[:, 3] * law[3], rtol=1e-6)
    M = brain.problem.arrays()["observed"]
    law[TRAIN] *= brain.fit.settings.extension.gains
    for columns in (TRAIN, [3, 6]):
        pair = (M * (W @ brain.X * law))[:, columns], (M * brain.Y)[:, columns]
        error = bigconn.mse_rel(found, injections=columns)["voxel_mse_rel"]
        assert error == pytest.approx(mse_rel(*pair), rel=1e-5)


def test_a_fit_is_scored_on_another_problem_with_its_voxels(brain, problem, tmp_path):
    kept = ("source_coords", "target_coords", "source_labels", "target_labels", "atlas")
    same = {name: getattr(brain, name) for name in kept}
    new = bigconn.import_arrays(tmp_path / "p", brain.X[:, [3, 6]], brain.Y[:, [3, 6]], **same)
    expected = bigconn.mse_rel(brain.fit, injections=[3, 6])
    assert bigconn.mse_rel(brain.fit, new) == pytest.approx(expected)
    with pytest.raises(bigconn.InputError, match="different voxels"):
        bigconn.mse_rel(brain.fit, problem)
    for bad in (brain.X.T, -brain.X, brain.X * np.nan, "X"):
        with pytest.raises(bigconn.InputError, match="X"):
            bigconn.open_connectome(brain.fit).predict(bad)


def test_exports_carry_the_local_term_or_say_that_they_cannot(brain, tmp_path, capsys):
    assert command("export", brain.fit.path, tmp_path / "w.npz") == 0
    with np.load(tmp_path / "w.npz") as file:
        offsets = file["local_target_places"][:, None] - file["local_source_places"]
        shapes = np.exp(-(offsets**2).sum(axis=2)[..., None] / (2 * file["local_widths"] ** 2))
        W = file["U"] @ file["V"].T + np.nan_to_num(shapes @ file["local_heights"])
        assert file["dose_exponent"] == 0.85
    assert_allclose(W, brain.W)
    assert command("export", brain.fit.path, tmp_path / "w.mcmodels") == 1
    assert "--no-local" in capsys.readouterr().err and not (tmp_path / "w.mcmodels").exists()
    assert command("export", brain.fit.path, tmp_path / "w.mcmodels", "--no-local") == 0
    assert "dose law" in capsys.readouterr().err


@pytest.mark.parametrize("most_cells", [10**5, 900])
def test_the_explorer_shows_the_local_term(brain, browser, tmp_path, monkeypatch, most_cells):
    monkeypatch.setattr(cells, "_MAX_CELLS", most_cells)
    bigconn.write_report(brain.fit, tmp_path / "r.html")
    script = "(all) => all.map((at) => explorer.to.grid[explorer.to.index(at)])"
    with visit(browser, tmp_path / "r.html") as page:
        assert "60 µm (0.6 voxels)" in page.inner_text("#settings")
        for direction, coords, exact in (
            ("anterograde", brain.target_coords, brain.W @ voxels_of(brain, "source", 385)),
            ("retrograde", brain.source_coords, voxels_of(brain, "target", 385, "right") @ brain.W),
        ):
            page.select_option("#direction", label=direction)
            find(page, "right VISp")
            cell = page.evaluate(script, (coords - brain.target_coords.min(axis=0)).tolist())
            means = np.bincount(cell, exact) / np.bincount(cell)
            assert_allclose(page.evaluate("[...explorer.values]"), means, atol=1e-3 * means.max())


def test_the_kernel_model_is_a_fit_like_any_other(brain, tmp_path, capsys):
    words = ("fit", brain.problem.path, tmp_path / "k", "--model", "kernel", "--sigma", "200um")
    assert command(*words) == 0 and capsys.readouterr().out.startswith("complete")
    coords, doses = brain.source_coords, brain.X.sum(axis=0)
    weights = np.exp(-((coords[:, None] - brain.X.T @ coords / doses[:, None]) ** 2).sum(2) / 8)
    W = (brain.Y / doses) @ (weights / weights.sum(axis=1, keepdims=True)).T
    assert_allclose(bigconn.open_connectome(tmp_path / "k").dense(), W, rtol=1e-4)
    loss = ((brain.problem.arrays()["observed"] * (W @ brain.X - brain.Y)) ** 2).sum()
    assert bigconn.open_fit(tmp_path / "k").objective == pytest.approx(loss, rel=1e-4)
    assert command("compare", tmp_path / "k", brain.fit.path, "--json") == 0
    found = json.loads(capsys.readouterr().out)["relative_distance"]
    assert found == pytest.approx(np.linalg.norm(W - brain.W) / np.linalg.norm(brain.W), rel=1e-4)
    assert command("report", tmp_path / "k", tmp_path / "k.html") == 0
    assert "has not converged" not in (tmp_path / "k.html").read_text()
    # As if it had been killed before its one checkpoint.
    shutil.rmtree(tmp_path / "k/checkpoints")
    assert command(*words[:3]) == 0 and not bigconn.verify(tmp_path / "k")
    assert_allclose(bigconn.open_connectome(tmp_path / "k").dense(), W, rtol=1e-4)
    assert command(*words[:3], "--rank", 3, "--lambda", 1) == 1
    assert "--model was kernel" in capsys.readouterr().err


def test_without_shared_voxels_there_is_no_local_term(tmp_path):
    arrays = random_arrays()
    arrays["target_coords"] = arrays["target_coords"] + 50
    problem = bigconn.import_arrays(tmp_path / "p", **arrays)
    assert bigconn.fit(problem, tmp_path / "f", **OPTIONS).settings.extension.local_widths == []
    with pytest.raises(bigconn.InputError, match='`local="off"`'):
        bigconn.fit(problem, tmp_path / "g", **OPTIONS, local=2)
