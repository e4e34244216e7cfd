"""The reference values of the real data sets."""

import numpy as np
import pandas as pd
import pytest
from reference import Dense, connectome
from scipy.io import loadmat
from support import LONG, run

import bigconn

# visual34's best objectives by λ, from long fits that each started from the one before.
RANK_40 = {1e3: 641.86}
if LONG:
    RANK_40 |= {1e1: 123.38, 1e5: 2126.2, 1e7: 5135.5, 1e8: 6833.3, 1e9: 7772.3, 1e10: 8268.5}
    RANK_40[1e12] = 8485.1


def test_the_main_job_on_visual_cortex(data, tmp_path):
    run("import", data / "visual_cortex/visual34.npz", "vis.zarr", cwd=tmp_path)
    done = run("fit", "vis.zarr", "fit.zarr", "--rank", 160, "--lambda", 1e5, cwd=tmp_path)
    assert "No injection reaches" in done.stderr
    run("export", "fit.zarr", "factors.npz", cwd=tmp_path)
    factors = np.load(tmp_path / "factors.npz")
    dense = Dense.of_problem(bigconn.open_problem(tmp_path / "vis.zarr"), 1e5)
    assert (dense.M * dense.Y**2).sum() == pytest.approx(15065.5, abs=0.05)
    objective = dense.objective(factors["U"].astype(float) @ factors["V"].astype(float).T)
    print(f"visual34: objective {objective:.2f}")
    assert 1995.7 < objective <= 2121
    assert bigconn.open_fit(tmp_path / "fit.zarr").objective == pytest.approx(objective, rel=1e-5)


@pytest.fixture(scope="module")
def visual34(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("visual34") / "p"
    return bigconn.import_problem(data / "visual_cortex/visual34.npz", path)


@pytest.mark.parametrize(("lam", "reference"), RANK_40.items())
def test_a_fresh_fit_reaches_the_reference_at_any_lambda(visual34, tmp_path, lam, reference):
    fit = bigconn.fit(visual34, tmp_path / "f", rank=40, lam=lam)
    objective = Dense.of_problem(visual34, lam).objective(connectome(fit))
    print(f"λ = {lam:g}: {objective:.2f}, {objective / reference - 1:+.2%} from the reference")
    assert fit.stop_reason == "converged" and objective <= 1.01 * reference


def test_the_toy_is_recovered(data, tmp_path):
    problem = bigconn.import_problem(data / "toy/test_matrices.mat", tmp_path / "p")
    fit = bigconn.fit(problem, tmp_path / "f", rank=20, lam=100)
    truth = loadmat(data / "toy/test_matrices.mat")["W_true"]
    error = np.linalg.norm(connectome(fit) - truth) / np.linalg.norm(truth)
    print(f"toy: objective {fit.objective:.4f}, error {error:.2%}, {fit.iteration} iterations")
    assert error <= 0.11 and fit.objective <= 1.02 * 2.436


@pytest.mark.parametrize(("side", "reference"), [("ipsi", 178.0), ("contra", 8.80)])
def test_the_authors_file_reaches_its_reference(data, tmp_path, side, reference):
    source = data / "visual_cortex/visual_output.mat"
    problem = bigconn.import_problem(source, tmp_path / "p", side=side)
    fit = bigconn.fit(problem, tmp_path / "f", rank=40, lam=1e5)
    print(f"{side}: objective {fit.objective:.3f}, {fit.iteration} iterations")
    assert fit.objective == pytest.approx(reference, rel=0.01)


def test_the_baselines_give_the_reference_errors(visual34):
    results = bigconn.cross_validate(visual34, models=["regional", "kernel"], sigma=3)
    found = [r[f"{kind}_mse_rel"] for r in results.values() for kind in ("voxel", "regional")]
    assert found == pytest.approx([0.795, 0.453, 0.361, 0.128], abs=0.001)


@pytest.fixture(scope="module")
def whole_brain(data, tmp_path_factory):
    """The automatic fit of the real table and its sites, at 200 µm so that it is quick."""
    folder = tmp_path_factory.mktemp("whole-brain")
    rows, sites = (pd.read_csv(data / f"tables/wild_type{end}.csv") for end in ("", "_injected"))
    rows.merge(sites, "left", "id").to_csv(table := folder / "table.csv", index=False)
    problem = bigconn.import_problem(
        table, folder / "p", atlas=data / "allen_cache", resolution=200
    )
    return bigconn.open_connectome(bigconn.fit(problem, folder / "f"))


def test_the_whole_brain(whole_brain):
    """One test, as each of pytest's workers would make the fit again."""
    check_that_it_predicts_better_than_the_kernel_model(whole_brain)
    check_that_textbook_pathways_are_among_the_strongest(whole_brain)
    check_that_the_striatum_reaches_the_cortex_far_less_than_its_injections_do(whole_brain)
    (connection,) = whole_brain.evidence("RT", "Isocortex").connections
    assert connection.spill_over > 0.5 and "VPL" in connection.summary


def check_that_it_predicts_better_than_the_kernel_model(whole_brain):
    choice = whole_brain.fit.choice
    assert choice["held_out"] == 373 and whole_brain.rank > 300
    assert choice["overlap"] > choice["kernel"]["overlap"] + 0.03 > 0.66
    assert choice["log_correlation"] > choice["kernel"]["log_correlation"] > 0.78
    assert choice["per_unit_mse_rel"] < choice["kernel"]["per_unit_mse_rel"]


def check_that_textbook_pathways_are_among_the_strongest(whole_brain):
    pathways = (
        ("CP", {"GPe", "SNr"}, 3),
        ("LGd", {"VISp"}, 3),
        ("CA3", {"CA1"}, 1),
        ("MOB", {"PIR"}, 2),
    )
    for source, targets, among in pathways:
        ranked = [name for name, _ in _ranked(whole_brain, source) if name != source]
        assert targets <= set(ranked[:among]), source


def check_that_the_striatum_reaches_the_cortex_far_less_than_its_injections_do(whole_brain):
    atlas, fit = whole_brain.atlas, whole_brain.fit
    seed = atlas.within(fit.source.labels, atlas.find("CP"))
    cortex = atlas.within(fit.target.labels, atlas.find("Isocortex"))
    X, Y = (bigconn.open_problem(fit.problem["path"]).arrays()[name] for name in "XY")
    measured = (Y / X.sum(axis=0))[:, X[seed].sum(axis=0) > 0.5 * X.sum(axis=0)]
    output = whole_brain.predict(seed)
    assert output[cortex].sum() / output.sum() < measured[cortex].sum() / measured.sum() / 2


def _ranked(connectome, source):
    """Its ipsilateral targets, by their total."""
    atlas, fit = connectome.atlas, connectome.fit
    output = connectome.predict(atlas.within(fit.source.labels, atlas.find(source)))
    order = [row for row in np.argsort(-output) if fit.target.right[row]]
    return [(atlas.find(int(fit.target.labels[row])).acronym, output[row]) for row in order]
