"""The direct method and the four measures, against dense references."""

import json
import shlex
import signal

import numpy as np
import pytest
import reference
from divided_brain import CORTEX, DIVISIONS, TRAIN, divided_arrays, divided_problem
from numpy.testing import assert_allclose
from small_fit import command
from support import same_factors

import bigconn
from bigconn.models import estimator_of
from bigconn.models.anatomy import Divisions, divisions_in
from bigconn.models.direct import factorise, prior, totals
from bigconn.models.request import estimator_for, requested
from bigconn.results.measures import fit_squares, squares
from bigconn.selection.folds import splits

OPTIONS = {"method": "direct", "smoothing": 1.5, "divisions": DIVISIONS, "injections": TRAIN}


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    return divided_problem(tmp_path_factory.mktemp("direct") / "p")


def dense_field(problem, fit):
    """The closed form, with each target fitted to what it observed."""
    dense, extension = reference.Extended(problem, fit), fit.settings.extension
    division, informed, L = reference.source_anatomy(problem, fit)
    doses = dense.X.sum(axis=0, dtype=float)
    sites = dense.X / doses
    kappa = np.maximum(0.01, np.bincount(division)[division] ** -0.5)
    half = np.linalg.inv(L + np.diag(kappa)) * informed
    varying = half @ half.T
    level = 10 * np.median(np.diag(sites.T @ varying @ sites))
    covariance = varying + level * (division[:, None] == division) * informed
    noise = (doses / np.exp(np.log(doses).mean())) ** (extension.weight_exponent - 2)
    noise *= fit.settings.smoothing**4 * len(doses) / problem.nx
    S, G = sites.T @ covariance @ sites + np.diag(noise), sites.T @ covariance
    units = (dense.Y / dense.response - dense.K @ dense.X) / doses
    Z = np.maximum(units, 0) ** 0.5 if extension.roots else units
    rows = [z[m] @ np.linalg.solve(S[np.ix_(m, m)], G[m]) for z, m in zip(Z, dense.M, strict=True)]
    power = 1 + extension.roots
    scale = reference.totals_ratio(dense, division, units, S, [G] * len(S), power)
    return scale * np.maximum(rows, 0) ** power


@pytest.mark.parametrize("roots", [False, True])
def test_a_draft_is_the_gaussian_process_without_the_hidden_entries(brain, tmp_path, roots):
    options = OPTIONS | {"roots": roots, "dtype": "float64", "dose_exponent": 0.8}
    fit, X = bigconn.fit(brain, tmp_path / "f", **options), brain.arrays()["X"]
    assert any(fit.settings.extension.local_heights) and not brain.arrays()["observed"].all()
    draft = brain.target.to_user(
        estimator_of(fit.settings).draft(brain, fit.settings, range(brain.k))(slice(0, brain.ny))
    )
    found = (draft - reference.local_term(fit) @ X) / X.sum(axis=0)
    expected = dense_field(brain, fit) @ X / X.sum(axis=0)
    assert_allclose(found, expected, atol=1e-5 * found.max())


@pytest.mark.parametrize("options", [{}, {"roots": False}, {"classes": "line"}])
def test_held_out_totals_are_right_where_sites_vary_within(tmp_path, options):
    """A scale from the sites' means, or from clipped residuals, makes them a fifth too high."""
    problem = bigconn.synth(
        tmp_path / "p", voxels=2000, injections=120, truth="lifelike", classes=2
    )
    given = {"method": "direct", "smoothing": 0.8, "local": [1, 2], "dose_exponent": 1} | options
    found = np.zeros(2)
    for train, held in splits(list(range(problem.k)), 10, ""):
        request = requested(problem, True, model="extended", injections=train, **given)
        estimator = estimator_for(problem, request)
        draft = estimator.draft(problem, estimator.calibrated(problem), held)
        found += squares(problem, draft, held).totals.sum(axis=(1, 2))
    assert found[0] / found[1] == pytest.approx(1, abs=0.05)


def test_a_sample_of_the_sites_cells_gives_nearly_the_same_scale(brain, tmp_path, monkeypatch):
    settings, sums = bigconn.fit(brain, tmp_path / "f", **OPTIONS, local="off").settings, []
    for points in (10**6, 60):
        monkeypatch.setattr(totals, "POINTS", points)
        draft = estimator_of(settings).draft(brain, settings, range(brain.k))
        sums.append(draft(slice(0, brain.ny)).sum())
    assert 0 < abs(sums[1] / sums[0] - 1) < 0.03


@pytest.mark.parametrize("roots", [False, True])
def test_injections_that_are_alone_in_their_divisions_are_not_scaled(brain, tmp_path, roots):
    homes = Divisions.of(
        brain, divisions_in(brain, requested(brain, True, divisions=DIVISIONS)), None
    ).homes
    alone = np.sort(np.unique(homes, return_index=True)[1]).tolist()
    options = OPTIONS | {"injections": alone, "roots": roots, "local": "off", "dose_exponent": 1}
    found = fit_squares(brain, bigconn.fit(brain, tmp_path / "f", **options)).totals.sum(axis=1)
    assert len(alone) > 1 and found[0, alone] == pytest.approx(found[1, alone], rel=0.25)


@pytest.mark.parametrize("sampled", [False, True])
def test_the_factors_hold_the_closed_form(brain, tmp_path, monkeypatch, sampled):
    if sampled:  # as on a whole brain, with a sample of the targets and with pooled sources
        monkeypatch.setattr(factorise, "_SAMPLED_TARGETS", 300)
        monkeypatch.setattr(prior, "_CELLS", 100)
    problem = divided_problem(tmp_path / "p", X=divided_arrays()["X"] * (1 + sampled))
    fit = bigconn.fit(problem, tmp_path / "f", **OPTIONS, roots=False, local="off")
    (U, V), W = fit.factors(), dense_field(problem, fit)
    assert fit.stop_reason == "complete" and U.min() >= 0 <= V.min() and U.shape[1] == len(TRAIN)
    assert np.linalg.norm(U @ V.T - W) < (0.15 if sampled else 0.08) * np.linalg.norm(W)
    cortex = np.isin(problem.source.labels, CORTEX)
    assert (V[cortex].any(axis=0) != V[~cortex].any(axis=0)).all()


def test_it_resumes_after_a_signal_and_is_the_same_on_workers(brain, tmp_path, monkeypatch, caplog):
    options = OPTIONS | {"blend": 0.25, "threads": 1}
    whole = bigconn.fit(brain, tmp_path / "whole", **options)
    with pytest.raises(bigconn.FitInterrupted):
        stop = lambda _: signal.raise_signal(signal.SIGTERM)  # noqa: E731
        bigconn.fit(brain, tmp_path / "f", **options, callback=stop)
    assert bigconn.open_fit(tmp_path / "f").stop_reason == "interrupted"
    with caplog.at_level("INFO", "bigconn"):
        resumed = bigconn.fit(brain, tmp_path / "f", injections=TRAIN, workers=1)
    assert "1 of the connectome's 4 parts" in caplog.text and not (tmp_path / "f/work").exists()
    assert same_factors(resumed, whole) and not bigconn.verify(resumed)
    with pytest.raises(bigconn.InputError, match="`roots` was True"):
        bigconn.fit(brain, tmp_path / "f", injections=TRAIN, roots=False)


def test_no_held_out_injection_reaches_a_direct_fit(brain, tmp_path):
    arrays = divided_arrays()
    arrays["X"][:, 4], arrays["Y"][:, 4] = 9 * np.roll(arrays["X"][:, 4], 5), 7
    changed = divided_problem(tmp_path / "p", X=arrays["X"], Y=arrays["Y"])
    first, second = (
        bigconn.open_connectome(bigconn.fit(p, tmp_path / str(i), **OPTIONS))
        for i, p in enumerate((brain, changed))
    )
    assert_allclose(first.dense(), second.dense(), atol=1e-5 * np.nanmax(first.dense()))


def test_the_measures_equal_their_definitions(brain, tmp_path):
    fit, arrays, held = bigconn.fit(brain, tmp_path / "f", **OPTIONS), brain.arrays(), [4, 11]
    X, Y, M = (arrays[name][:, held] for name in ("X", "Y", "observed"))
    region = 2 * brain.target.labels + (brain.target.coords[:, 2] >= 6)
    pool = (np.unique(region)[:, None] == region).astype(float)
    ours, theirs = pool @ (M * bigconn.open_connectome(fit).predict(X)), pool @ (M * Y)
    a, b = ours / ours.sum(axis=0), theirs / theirs.sum(axis=0)
    logs = zip(np.log(a.T + 1e-4), np.log(b.T + 1e-4), strict=True)
    expected = {
        "regional_mse_rel": reference.mse_rel(ours, theirs),
        "per_unit_mse_rel": reference.mse_rel(ours / X.sum(axis=0), theirs / X.sum(axis=0)),
        "overlap": np.minimum(a, b).sum(axis=0).mean(),
        "log_correlation": np.mean([np.corrcoef(*pair)[0, 1] for pair in logs]),
    }
    found = fit_squares(brain, fit).errors(held)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-4)


def test_fit_info_and_cv_show_every_measure_beside_the_kernel_models(brain, tmp_path, capsys):
    given = "--method direct --local off --gains 0 --dose-exponent 1 --weight-exponent 1"
    # Far too much smoothing, so that there is something to lose.
    given += f" --source-smoothing 50 --blend 0 --divisions {DIVISIONS}"
    assert command("fit", brain.path, tmp_path / "f", *given.split()) == 0
    *table, chosen, verdict = capsys.readouterr().out.splitlines()
    choice = bigconn.open_fit(tmp_path / "f").choice
    assert choice["held_out"] == 12 and choice["overlap"] < choice["kernel"]["overlap"]
    assert "overlap" in verdict.partition("worse in")[2]
    pair = [f"{each['log_correlation']:.3f}" for each in (choice, choice["kernel"])]
    assert ["log", "correlation", *pair] in [line.split() for line in table]
    assert command("fit", brain.path, tmp_path / "g", *shlex.split(chosen)[1:]) == 0
    assert same_factors(*(bigconn.open_fit(tmp_path / name) for name in "fg"))
    assert command("info", tmp_path / "f") == 0
    assert f"{pair[0]}; the kernel model's is {pair[1]}" in capsys.readouterr().out
    flags = ("--folds", 2, "--inner-folds", 2, "--rank", 2, "--lambda", 1, "--max-iter", 1)
    assert command("cv", brain.path, *flags, "--json") == 0
    results = json.loads(capsys.readouterr().out)
    assert list(results) == ["extended", "spline", "regional", "kernel"]
    assert command("cv", brain.path, *flags) == 0
    said, best = capsys.readouterr().out, results["kernel"]["best"]
    assert all(f"{each['overlap']:.3f}" in said for each in (*results.values(), best))
