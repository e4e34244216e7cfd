"""Divisions, borders, the reach of the local term and the blend, against dense references."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from divided_brain import (
    ATLAS,
    CORTEX,
    DIVISIONS,
    STRIATUM,
    THALAMUS,
    TRAIN,
    divided_arrays,
    divided_problem,
)
from numpy.testing import assert_allclose
from small_fit import command
from support import same_factors

import bigconn
from bigconn import Structure
from bigconn.geometry.laplacian import unpadded_rows
from bigconn.results.fit import stored_fit
from bigconn.store.problem import stored_problem

OPTIONS = {"model": "extended", "rank": 5, "smoothing": 0.6, "dtype": "float64", "max_iter": 10}
OPTIONS |= {"divisions": DIVISIONS, "injections": TRAIN, "levels": 2, "block_rows": 128}


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    return divided_problem(tmp_path_factory.mktemp("anatomy") / "p")


@pytest.fixture(scope="module")
def fit(brain, tmp_path_factory):
    return bigconn.fit(brain, tmp_path_factory.mktemp("anatomy") / "f", **OPTIONS)


def test_the_solver_minimises_the_objective_with_its_borders(brain, fit):
    dense = reference.Extended(brain, fit)
    assert fit.settings.extension.border_weight == 0.1 and not dense.informed.all()
    assert dense.X[~dense.informed].any()  # a site's rim lies in the striatum
    U, V = (
        side.to_user(a.read())
        for side, a in zip((fit.target, fit.source), stored_fit(fit).solved(), strict=True)
    )
    W = U @ V.T
    rough = dense.Ly @ W + W @ dense.Lx
    loss = (dense.weights * dense.residual(W * dense.informed) ** 2).sum()
    assert fit.objective == pytest.approx(loss + dense.penalty * (rough**2).sum(), rel=1e-6)


def test_on_every_level_a_constant_for_each_division_costs_nothing(brain, fit):
    division = reference.source_anatomy(brain, fit)[0][brain.source.order]
    for index, level in enumerate(stored_problem(brain).levels[:2]):
        grid, weights = level.source, stored_fit(fit).for_solver()[f"levels/{index}/source/weights"]
        steps = (1 + division[grid.member.read()]) * np.sqrt(grid.mass.read())
        cut = unpadded_rows(grid.neighbours.read(), weights.read(), len(grid))
        assert abs(cut @ steps).max() < 1e-9 < abs(grid.laplacian() @ steps).max()


@pytest.mark.parametrize(
    "options", [OPTIONS, {"sigma": 2}, {"method": "direct", "smoothing": 2, "blend": 0.25}]
)
def test_a_division_without_an_injection_is_empty_and_says_so(brain, tmp_path, caplog, options):
    found = bigconn.fit(brain, tmp_path / "f", **options | {"divisions": DIVISIONS})
    empty, W = np.isin(brain.source.labels, STRIATUM), bigconn.open_connectome(found).dense()
    assert np.array_equal(stored_fit(found).reach_groups() == -1, empty)
    assert np.isnan(W[:, empty]).all() and W[:, ~empty].any(axis=0).all()
    assert f"{empty.sum()} source voxels" in caplog.text


def test_the_local_term_stays_in_its_division_and_goes_beyond_the_sources(brain, fit, tmp_path):
    found = bigconn.open_connectome(fit)
    K = np.nan_to_num(found.dense()) - reference.connectome(fit)
    assert_allclose(K, reference.local_term(fit), atol=1e-12)
    assert_allclose(found.operator() @ np.ones(brain.nx), np.nansum(found.dense(), axis=1))
    assert_allclose(found.operator().T @ np.ones(brain.ny), np.nansum(found.dense(), axis=0))
    cortex, back = np.isin(brain.source.labels, CORTEX), brain.target.coords[:, 0] == 15
    assert not reference.local_term(fit)[np.isin(brain.target.labels, THALAMUS)][:, cortex].any()
    assert K[back].sum() > 0.1 * K[brain.target.coords[:, 0] == 14].sum() > 0
    other = bigconn.fit(brain, tmp_path / "f", **OPTIONS | {"divisions": "none"})
    known = ~np.isnan(W := found.dense())
    theirs = reference.whole_connectome(other)[known]
    expected = np.linalg.norm(W[known] - theirs) / np.linalg.norm(theirs)
    assert bigconn.distance(fit, other) == pytest.approx(expected)


def test_an_answer_does_not_depend_on_where_the_sources_end(tmp_path):
    arrays = divided_arrays()
    inside = arrays["source_labels"] == 385
    columns = arrays["X"][inside].sum(axis=0) > 0.5 * arrays["X"].sum(axis=0)
    X, Y = (arrays["X"] * inside[:, None])[:, columns], arrays["Y"][:, columns]
    answers = []
    for name, rows in (("narrow", inside), ("wide", np.isin(arrays["source_labels"], CORTEX))):
        sides = {key: arrays[key][rows] for key in ("source_coords", "source_labels")}
        problem = divided_problem(tmp_path / name, X=X[rows], Y=Y, **sides)
        options = OPTIONS | {"injections": None, "max_iter": 30}
        found = bigconn.open_connectome(bigconn.fit(problem, tmp_path / f"{name}-fit", **options))
        answers.append(found.anterograde(region="VISp").values[problem.target.labels == 993].sum())
    assert answers[0] == pytest.approx(answers[1], rel=0.1)


def test_the_kernel_model_works_within_each_division(brain, fit, tmp_path):
    found = bigconn.fit(brain, tmp_path / "k", sigma=2, divisions=DIVISIONS, injections=TRAIN)
    U, V = reference.kernel_factors(brain, reference.source_anatomy(brain, fit)[0], 2, TRAIN)
    assert_allclose(reference.connectome(found), U @ V.T, rtol=1e-4, atol=1e-12)


def test_a_blend_is_the_weighted_mean_of_the_two_models(brain, fit, tmp_path):
    bigconn.fit(brain, tmp_path / "f", **OPTIONS | {"blend": 0.25, "max_iter": 3})
    blend = bigconn.fit(brain, tmp_path / "f", injections=TRAIN, max_iter=10, workers=2)
    U, V = reference.kernel_factors(brain, reference.source_anatomy(brain, fit)[0], 3, TRAIN)
    kernel = U / reference.Extended(brain, fit).response @ V.T
    expected = 0.75 * reference.whole_connectome(fit) + 0.25 * kernel
    assert_allclose(
        np.nan_to_num(bigconn.open_connectome(blend).dense()), expected, atol=1e-5 * expected.max()
    )
    assert blend.factors()[0].shape[1] == 5 + len(TRAIN) and not bigconn.verify(blend)
    again = OPTIONS | {"blend": 0.25, "levels": 1, "max_iter": 0}
    started = bigconn.fit(brain, tmp_path / "g", **again, init=blend)
    assert started.objective == pytest.approx(blend.objective, rel=1e-3)


def test_the_atlas_gives_the_divisions_and_the_papers_model_ignores_them(tmp_path):
    more = [
        Structure(i, name, name, (997, i))
        for i, name in enumerate(("HY", "MB", "P", "MY", "CB"), 1)
    ]
    allen = divided_problem(
        tmp_path / "a", atlas=replace(ATLAS, structures=(*ATLAS.structures, *more))
    )
    plain = divided_problem(tmp_path / "p")
    options = {"rank": 3, "max_iter": 2}
    usual = bigconn.fit(allen, tmp_path / "e", model="extended", smoothing=1, **options)
    assert usual.settings.extension.divisions == [1, 2, 3, 4, 5, 315, 549]
    assert stored_fit(bigconn.fit(allen, tmp_path / "k", sigma=2)).reach_groups() is not None
    papers = (
        bigconn.fit(p, tmp_path / str(i), lam=1, **options) for i, p in enumerate((allen, plain))
    )
    assert same_factors(*papers)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--divisions Isocortex,VISp", "do not overlap"),
        ("--divisions Isocortx", "Did you mean Isocortex"),
        ("--divisions SUBd", "holds no source voxel"),
        ("--divisions ,", "or `none`"),
        ("--border-weight 2", "from 0 to 1"),
        ("--model spline --divisions TH", "no setting of the spline"),
        ("--roots on --method iterative", "needs --method direct"),
        ("--roots on --lambda 3", "--lambda is for the solver"),
        ("--roots maybe", "off, on for square roots, 3 or 4"),
        ("--roots on --smoothing 2 --rank 1 --divisions Isocortex,TH", "needs a column"),
    ],
)
def test_bad_settings_are_refused(brain, tmp_path, capsys, flags, words):
    assert command("fit", brain.path, tmp_path / "f", *flags.split()) == 1
    assert words in capsys.readouterr().err and not (tmp_path / "f").exists()
