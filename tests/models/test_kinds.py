"""Fits of neurons, of neurons beside tracer, and of several batches."""

import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
from neuron_files import (
    COLUMNS,
    DIVISIONS,
    PATHWAYS,
    columns_of,
    neuron_problem,
    tracer_problem,
    tracer_table,
    write_atlas,
)
from numpy.testing import assert_allclose
from support import refused, run, same_factors

import bigconn
from bigconn.models import estimator_of
from bigconn.models.direct import sparse_mean
from bigconn.results.measures import fit_squares

GIVEN = {"divisions": DIVISIONS, "smoothing": 3, "shapes": True}


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """The tracer has no site in the thalamus."""
    folder = tmp_path_factory.mktemp("kinds")
    atlas = write_atlas(folder / "atlas")
    tracer, neurons = tracer_problem(folder / "allen.zarr", atlas), neuron_problem(folder, atlas)
    both = bigconn.merge([tracer, neurons], folder / "both.zarr")
    fit = bigconn.fit(both, folder / "fit.zarr", **GIVEN)
    alone = bigconn.fit(tracer, folder / "alone.zarr", **GIVEN)
    return SimpleNamespace(**locals())


def outputs(fit, source, **view):
    """Per unit, by column."""
    connectome = bigconn.open_connectome(fit, **view)
    count = bigconn.open_fit(fit).atlas.within(fit.source.labels, fit.atlas.find(source)).sum()
    values = connectome.anterograde(region=source).values / count
    return dict(zip(columns_of(fit), values.tolist(), strict=True))


def test_each_kind_has_its_own_unit_and_the_same_pathways(world):
    assert (
        world.fit.kind == "tracer" and bigconn.open_fit(world.fit, kind="neurons").kind == "neurons"
    )
    length = world.neurons.arrays()["Y"].sum(axis=0).mean()
    for kind, total in (("tracer", 5), ("neurons", length)):
        found = outputs(world.fit, "VISp", kind=kind)
        assert sum(found.values()) == pytest.approx(total, rel=0.15)
        overlap = sum(min(found[k] / total, v) for k, v in PATHWAYS["VISp"].items())
        assert overlap > 0.75
    assert outputs(world.fit, "MOs") == pytest.approx(outputs(world.alone, "MOs"), rel=0.1, abs=0.1)


def test_a_kind_has_no_value_where_only_the_other_was_measured(world):
    assert np.isnan([*outputs(world.fit, "LGd").values()]).all()
    for view, total in (({"borrow": True}, 5), ({"kind": "neurons"}, 300)):
        found = outputs(world.fit, "LGd", **view)
        assert max(found, key=found.get) == "VISp_ipsi"
        assert 0.5 < sum(found.values()) / total < 2


@pytest.mark.parametrize("shapes", [True, False])
def test_the_tracers_unit_changes_no_answer_for_neurons(world, tmp_path, shapes):
    weak = tracer_problem(tmp_path / "weak.zarr", world.atlas, gain=0.01)
    problems = world.both, bigconn.merge([weak, world.neurons], tmp_path / "m")
    options = GIVEN | {"shapes": shapes, "classes": "line"}
    fits = [bigconn.fit(each, tmp_path / str(i), **options) for i, each in enumerate(problems)]
    for kind, line, gain in (
        ("neurons", "Sim1", 1),
        ("neurons", None, 1),
        ("tracer", "Rbp4", 0.01),
    ):
        first, second = ([*outputs(f, "MOs", kind=kind, cell_class=line).values()] for f in fits)
        assert_allclose(second, gain * np.array(first), atol=0.01 * max(second))
    assert list(bigconn.open_fit(fits[0], kind="neurons").classes) == ["Sim1-Cre", "WT"]
    with pytest.raises(bigconn.InputError, match="no class 'Sim1'"):
        bigconn.open_connectome(fits[0], cell_class="Sim1")


@pytest.mark.parametrize(
    "options",
    [GIVEN, {"sigma": 3}, {"model": "spline", "rank": 3, "smoothing": 2, "max_iter": 20}],
    ids=["direct", "kernel", "spline"],
)
def test_a_batchs_gain_changes_no_answer(world, tmp_path, options, short_windows):
    fits = []
    for gain in (1, 0.02):
        rows = tracer_table(3, seed=3, first_id=7)
        own = tracer_problem(tmp_path / f"own{gain}.zarr", world.atlas, rows, gain)
        merged = bigconn.merge([world.tracer, own], tmp_path / f"merged{gain}")
        fits.append(bigconn.fit(merged, tmp_path / f"fit{gain}", **options))
        assert fits[-1].settings.batch_gains[-1] == pytest.approx(gain, rel=0.2)
        assert bigconn.mse_rel(fits[-1], injections=[24, 25, 26])["regional_mse_rel"] < 0.5
    assert outputs(fits[1], "MOs") == pytest.approx(outputs(fits[0], "MOs"), rel=0.02, abs=0.02)
    assert re.search(r"batch gains +allen 1 and own0.02 0.0", run("info", fits[1].path).stdout)


@pytest.mark.parametrize("kind", ["tracer", "neurons"])
def test_the_kernel_models_draft_is_what_its_fit_predicts(world, tmp_path, kind):
    problem = getattr(world, kind)
    fitted, held = list(range(1, problem.k, 2)), list(range(0, problem.k, 2))
    fit = bigconn.fit(problem, tmp_path / "f", sigma=3, divisions=DIVISIONS, injections=fitted)
    estimator, rows = estimator_of(fit.settings), slice(0, problem.ny)
    expected = estimator.prediction(problem, fit.settings, held)(rows)
    found = estimator.draft(problem, fit.settings, held)(rows)
    assert expected.any()
    assert_allclose(found, expected, atol=1e-5 * expected.max())


def test_shared_experiments_give_the_gain(world, tmp_path):
    rows = tracer_table(30, columns=COLUMNS[:4])
    other = tracer_problem(tmp_path / "other.zarr", world.atlas, rows, gain=1.13)
    fit = bigconn.fit(bigconn.merge([world.tracer, other], tmp_path / "m"), tmp_path / "f", **GIVEN)
    assert fit.settings.batch_gains == pytest.approx([1] * 24 + [1.13] * 6, rel=1e-4)


def test_errors_and_distances_are_of_the_targets_that_both_have(world, tmp_path):
    rows = tracer_table(columns=COLUMNS[3::-1])
    fewer = tracer_problem(tmp_path / "fewer.zarr", world.atlas, rows)
    arrays, connectome = world.tracer.arrays(), bigconn.open_connectome(world.alone)
    guess, truth = connectome.predict(arrays["X"])[:4], arrays["Y"][:4]
    error = 2 * np.square(guess - truth).sum() / (np.square(guess).sum() + np.square(truth).sum())
    assert bigconn.mse_rel(world.alone, fewer)["regional_mse_rel"] == pytest.approx(error, rel=1e-3)
    other = bigconn.fit(fewer, tmp_path / "fit", **GIVEN)
    ours, theirs = (
        bigconn.open_connectome(world.fit).dense()[:4],
        bigconn.open_connectome(other).dense(),
    )
    known = ~np.isnan(theirs[::-1] + ours)
    wanted = np.linalg.norm((ours - theirs[::-1])[known]) / np.linalg.norm(theirs[::-1][known])
    assert bigconn.distance(world.fit, other) == pytest.approx(wanted, rel=1e-3)
    with pytest.raises(bigconn.InputError, match="are for tracer"):
        bigconn.mse_rel(world.alone, world.neurons)
    with pytest.raises(bigconn.InputError, match="units differ"):
        bigconn.distance(bigconn.open_connectome(world.fit, kind="neurons"), world.alone)


def test_evidence_counts_the_cells_that_reach_the_target(world):
    lengths = world.both.arrays()["Y"][COLUMNS.index("LGd_ipsi"), 24:][1::3]
    assert 0 < np.count_nonzero(lengths) < 20
    for kind in world.fit.kinds:
        table = bigconn.open_connectome(world.fit, kind=kind).evidence("VISp", "LGd")
        (found,) = table.connections
        assert (found.cells, found.cells_reaching) == (20, np.count_nonzero(lengths))
        assert found.cells_mean_um == pytest.approx(lengths.mean(), rel=1e-4)
        assert found.mean_low_90 < found.estimate < found.mean_high_90 and found.spill_over < 0.5
        assert {each.kind for each in found.experiments} == {"tracer", "neurons"}
        assert f"Of the 20 neurons in the source, {found.cells_reaching} reach" in found.summary


def test_the_interval_holds_the_mean_of_a_target_that_few_cells_reach(world, tmp_path, monkeypatch):
    monkeypatch.setitem(PATHWAYS, "VISp", {"VISp_ipsi": 0.6, "LGd_ipsi": 0.36, "CP_ipsi": 0.04})
    problem = neuron_problem(tmp_path, world.atlas, regional=True, count=90, sources=["VISp"])
    fit = bigconn.fit(problem, tmp_path / "f", **GIVEN)
    (found,) = bigconn.open_connectome(fit).evidence("VISp", "CP").connections
    assert found.estimate < found.cells_mean_um / 5 and found.support != "absent"
    assert found.mean_low_90 <= found.estimate
    assert found.cells_mean_um < found.mean_high_90 < 3 * found.cells_mean_um


def test_the_commands_take_a_kind(world, tmp_path):
    path = world.fit.path
    for kind, own in world.fit.kinds.items():
        ranked = json.loads(run("experiments", path, "--kind", kind, "--json").stdout)
        assert sorted(each["index"] for each in ranked) == own
    assert (
        "single neurons (µm" in run("predict", path, "--region", "MOs", "--kind", "neurons").stdout
    )
    run("advise", path, "--kind", "neurons", "--count", 1)
    run("report", path, tmp_path / "r.html", "--kind", "neurons")
    assert "single neurons (µm" in (tmp_path / "r.html").read_text()
    assert "has tracer" in refused(
        "predict", world.alone.path, "--region", "MOs", "--kind", "neurons"
    )
    for flags in (("--model", "kernel"), ("--method", "iterative"), ("--lambda", 1)):
        assert "only the direct method" in refused("fit", world.both.path, tmp_path / "f", *flags)
    assert "together" in refused("fit", world.tracer.path, tmp_path / "f", "--kind-share", 0.5)


def test_the_methods_paragraph_tells_of_both_kinds(world):
    text = bigconn.open_connectome(world.fit).methods().paragraph
    assert "24 tracing experiments" in text and "and to 60 single neurons" in text
    assert "the batches allen and neurons" in text and "its own unit and noise" in text
    assert "MouseLight" not in text and "kind share 0.93" in text


def test_cv_holds_out_whole_brains_and_scores_each_kind(world, tmp_path):
    options = {"folds": 3, "inner_folds": 0, "sigma": 3, "directory": tmp_path / "cv"}
    results = bigconn.cross_validate(world.both, models=["extended", "kernel"], **options)
    brains = np.array(world.both.injection_labels["brain"])
    for result in results.values():
        held = [set(brains[fold["held_out"]]) - {None} for fold in result["folds"]]
        assert sorted(map(len, held)) == [2, 2, 2] and len(set.union(*held)) == 6
        assert result["overlap"] > 0.8 and 0.4 < result["neurons_overlap"] < 0.8
        assert result["regional_mse_rel"] < 0.2 < result["neurons_regional_mse_rel"] < 1
    assert "6 brains" in refused("cv", world.neurons.path, "--folds", 7)


@pytest.mark.parametrize("options", [{}, {"roots": True, "classes": "line"}])
def test_sparse_neurons_give_the_fit_that_dense_ones_do(world, tmp_path, monkeypatch, options):
    options |= {"divisions": DIVISIONS, "smoothing": 2}
    fit = bigconn.fit(world.neurons, tmp_path / "sparse", **options)
    assert fit.kind == "neurons" and not fit.settings.extension.local_widths
    assert fit.objective == pytest.approx(fit_squares(world.neurons, fit).voxel[0].sum(), rel=1e-4)
    monkeypatch.setattr(sparse_mean, "SparseMean", sparse_mean.PosteriorMean)
    assert bigconn.distance(fit, bigconn.fit(world.neurons, tmp_path / "dense", **options)) < 0.01


def test_workers_give_the_same_factors_as_one_process(world, tmp_path):
    given = {"divisions": DIVISIONS, "smoothing": 2}
    fits = (bigconn.fit(world.neurons, tmp_path / str(n), workers=n, **given) for n in (None, 2))
    assert same_factors(*fits)


def test_the_papers_solver_takes_neurons_as_one_voxel_injections(world, tmp_path, short_windows):
    arrays, neurons = world.neurons.arrays(), world.neurons
    places = {"source_coords": neurons.source.coords, "target_coords": neurons.target.coords}
    dense = bigconn.import_arrays(
        tmp_path / "p", X=arrays["X"], Y=arrays["Y"], observed=arrays["observed"], **places
    )
    options = {"model": "spline", "rank": 4, "smoothing": 1, "max_iter": 10, "levels": 1}
    fits = [bigconn.fit(p, tmp_path / str(i), **options) for i, p in enumerate((neurons, dense))]
    assert same_factors(*fits) and fits[0].kind == "neurons"
    assert "single neurons" in bigconn.open_connectome(fits[0]).population


def test_generated_neurons_scatter_about_their_truth_and_the_fit_finds_it(tmp_path):
    problem = bigconn.synth(tmp_path / "p", voxels=500, neurons=1500)
    (U, V), arrays = bigconn.true_factors(problem), problem.arrays()
    found, wanted = arrays["Y"].sum(axis=1), U @ (V.T @ arrays["X"].sum(axis=1))
    assert np.linalg.norm(found - wanted) < 0.25 * np.linalg.norm(wanted)
    W = bigconn.open_connectome(
        bigconn.fit(problem, tmp_path / "f", smoothing=0.8, rank=64)
    ).dense()
    assert np.linalg.norm(W - U @ V.T) < 0.6 * np.linalg.norm(U @ V.T)
