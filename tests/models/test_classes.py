"""Fitting a connectome for each class, against the closed form written densely."""

import json
import shlex

import numpy as np
import pytest
import reference
from divided_brain import DIVISIONS, THALAMUS, divided_arrays, divided_problem
from numpy.testing import assert_allclose
from small_fit import command

import bigconn
from bigconn.models import estimator_of
from bigconn.models.direct import factorise
from bigconn.results.measures import fit_squares

# The last four sites are in the thalamus, where only the second line was injected.
LINES = (
    ["Ntsr1-Cre_GN220", "Rbp4-Cre_KL100"] * 3 + ["Tlx3-Cre", "Tlx3-Cre"] + ["Rbp4-Cre_KL100"] * 4
)
SEXES = ["f", "m"] * 5 + [None, "x"]
OPTIONS = {"smoothing": 1.5, "divisions": DIVISIONS, "classes": "line", "threads": 1}


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    """The first line hardly reaches the striatum."""
    arrays = divided_arrays()
    arrays["Y"][np.ix_(arrays["target_labels"] == 672, [0, 2, 4])] *= 0.1
    labels = {"line": LINES, "sex": SEXES, "room": ["a"] * 12}
    path = tmp_path_factory.mktemp("classes") / "p"
    return divided_problem(path, Y=arrays["Y"], injection_labels=labels)


@pytest.fixture(scope="module")
def fitted(brain, tmp_path_factory):
    return bigconn.fit(brain, tmp_path_factory.mktemp("classes") / "f", **OPTIONS)


def dense_class(problem, fit, name):
    """A class's W, without roots, a blend or a local term."""
    dense, extension = reference.Extended(problem, fit), fit.settings.extension
    division, informed, L = reference.source_anatomy(problem, fit)
    doses, lines = dense.X.sum(axis=0, dtype=float), np.array(LINES)
    sites, share = dense.X / doses, extension.class_share
    half = np.linalg.inv(L + np.diag(np.maximum(0.01, np.bincount(division)[division] ** -0.5)))
    varying = (half * informed) @ (half * informed).T
    level = 10 * np.median(np.diag(sites.T @ varying @ sites))
    level = level * (division[:, None] == division) * informed
    noise = (doses / np.exp(np.log(doses).mean())) ** (extension.weight_exponent - 2)
    S = sites.T @ varying @ sites * np.where(lines[:, None] == lines, 1, share)
    S += sites.T @ level @ sites + np.diag(noise * 1.5**4 * len(doses) / problem.nx)
    in_thalamus = np.isin(problem.source.labels, THALAMUS)
    deep = sites[in_thalamus].sum(axis=0) > 0.5
    G = {}
    for line in (None, *set(LINES)):
        own = (lines == line)[:, None] & np.isin(in_thalamus, deep[lines == line])
        G[line] = sites.T @ varying * np.where(own, 1, share) + sites.T @ level
    labels = problem.target.labels
    group = 2 * np.select([labels == 672, np.isin(labels, THALAMUS)], [2, 1])
    group += problem.target.coords[:, 2] >= 6
    gains = {line: np.array(each)[:, group] for line, each in extension.class_gains.items()}
    Z = (
        dense.Y
        / dense.response
        / doses
        / np.array([gains[a][int(d)] for a, d in zip(lines, deep, strict=True)]).T
    )
    rows = [
        z[m] @ np.linalg.solve(S[np.ix_(m, m)], G[name][m]) for z, m in zip(Z, dense.M, strict=True)
    ]
    scale = reference.totals_ratio(dense, division, Z, S, [G[line] for line in LINES])
    return scale * np.maximum(rows, 0) * (gains[name][in_thalamus.astype(int)].T if name else 1)


@pytest.mark.parametrize("coarse", [False, True])
def test_each_class_is_the_gaussian_process_with_its_gains(brain, tmp_path, monkeypatch, coarse):
    if coarse:  # as with many classes on a whole brain
        monkeypatch.setattr(factorise, "_CLASS_ROWS", 0.3)
        monkeypatch.setattr(factorise, "_SAMPLED_TARGETS", 300)
    options = OPTIONS | {"roots": False, "local": "off", "class_share": 0.6, "rank": 24}
    fit, X = bigconn.fit(brain, tmp_path / "f", **options), brain.arrays()["X"]
    expected = {name: dense_class(brain, fit, name) for name in (None, *fit.classes)}
    for name, W in expected.items():
        U, V = bigconn.open_fit(fit, name).factors()
        errors = {other: np.linalg.norm(U @ V.T - each) for other, each in expected.items()}
        assert U.min() >= 0 <= V.min() and min(errors, key=errors.get) == name
        assert errors[name] < (0.12 if coarse else 0.04) * np.linalg.norm(W)
    draft = estimator_of(fit.settings).draft(brain, fit.settings, range(12))
    draft = brain.target.to_user(draft(slice(0, brain.ny)))
    own = np.column_stack([expected[line] @ x for line, x in zip(LINES, X.T, strict=True)])
    assert_allclose(draft, own, atol=1e-4 * own.max())


def test_a_gain_finds_the_target_that_one_class_avoids(brain, fitted):
    striatum, cortex = brain.target.labels == 672, brain.arrays()["X"][:, :8].sum(axis=1)
    totals = {}
    for name in ("ntsr1", "Rbp4-cre", "TLX3"):
        U, V = bigconn.open_fit(fitted, name).factors()
        totals[name] = (U[striatum] @ V.T @ cortex).sum()
    assert totals["ntsr1"] < 0.4 * min(totals["Rbp4-cre"], totals["TLX3"])


def test_each_injection_is_scored_by_its_class_and_the_objective_agrees(brain, fitted):
    X, Y, M = (brain.arrays()[name] for name in ("X", "Y", "observed"))
    assert np.ptp(list(fitted.settings.extension.local_gains.values())) > 0.01
    guess = np.empty_like(Y)
    for name, own in fitted.classes.items():
        view = bigconn.open_fit(fitted, name)
        guess[:, own] = bigconn.open_connectome(view, borrow=True).predict(X[:, own])
        expected = reference.mse_rel((M * guess)[:, own], (M * Y)[:, own])
        assert bigconn.mse_rel(view)["voxel_mse_rel"] == pytest.approx(expected, rel=1e-4)
        assert_allclose(view.injected, X[:, own].sum(axis=1), atol=1e-6)
    losses = ((M * (guess - Y)) ** 2).sum(axis=0)
    assert_allclose(fit_squares(brain, fitted).voxel[0], losses, rtol=1e-3)
    assert fitted.objective == pytest.approx(losses.sum(), rel=1e-3)


def test_it_stops_in_time_and_resumes_on_workers_to_the_same_classes(brain, fitted, tmp_path):
    stopped = bigconn.fit(brain, tmp_path / "f", **OPTIONS, max_time=1e-9)
    assert (stopped.stop_reason, stopped.objective) == ("max_time", None)
    resumed = bigconn.fit(brain, tmp_path / "f", workers=1)
    for name in (None, *fitted.classes):
        pairs = zip(
            *(bigconn.open_fit(each, name).factors() for each in (resumed, fitted)), strict=True
        )
        assert all(np.array_equal(*pair) for pair in pairs)
    assert resumed.stop_reason == "complete" and not bigconn.verify(resumed)
    with pytest.raises(
        bigconn.InputError, match=r"was line, and sex now .*: 0 was Ntsr1-Cre_GN220 and is now f"
    ):
        bigconn.fit(brain, tmp_path / "f", classes="sex")


def test_the_share_is_chosen_and_each_class_is_nearer_its_truth(tmp_path):
    problem = bigconn.synth(tmp_path / "p", voxels=300, injections=45, classes=3)
    given = {"method": "direct", "local": "off", "gains": 0, "blend": 0, "roots": False}
    joint = bigconn.fit(problem, tmp_path / "f", classes="line", **given)
    pooled = bigconn.fit(problem, tmp_path / "g", **given)
    assert joint.choice["overlap"] > pooled.choice["overlap"]
    totals = np.zeros(3)
    for name, own in joint.classes.items():
        U, V = bigconn.true_factors(problem, name)
        alone = bigconn.fit(problem, tmp_path / name, injections=own, **given)
        errors = [
            np.linalg.norm(reference.connectome(each) - U @ V.T)
            for each in (bigconn.open_fit(joint, name), pooled, alone)
        ]
        assert errors[0] < 1.02 * min(errors[1:])
        totals += errors
    assert totals[0] < 0.95 * min(totals[1:])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "line,class\nNtsr1,L6\nRbp4-Cre_KL100,L5\ntlx3,l5\nCux2,L2/3\n"),
        (
            "a.tsv",
            "\ufeff# layers\r\nClass\tLine\r\nL6\tntsr1\r\nL5\tRbp4\r\nL5 \tTlx3\r\nL2\tCux2",
        ),
        ("a.json", '{"L6": ["Ntsr1"], "L5": ["Rbp4", "Tlx3"], "L2": ["Cux2"]}'),
    ],
)
def test_a_file_groups_lines(brain, tmp_path, capsys, name, text):
    (file := tmp_path / name).write_text(text)
    flags = ("--classes", file, "--smoothing", 2, "--max-time", 1e-9)
    assert command("fit", brain.path, tmp_path / "f", *flags) == 0
    assert "names Cux2, which no experiment has" in capsys.readouterr().err
    assert bigconn.open_fit(tmp_path / "f").classes == {
        "L5": [1, 3, 5, 6, 7, 8, 9, 10, 11],
        "L6": [0, 2, 4],
    }


@pytest.mark.parametrize(
    ("flags", "text", "words"),
    [
        ("--classes strain", "", "Its labels are line, sex and room"),
        ("--classes room", "", "only the class a"),
        ("--classes absent.csv", "", "absent.csv"),
        ("--classes FILE", "Ntsr1,L6\n", "needs a header line"),
        ("--classes FILE", "line,class\nNtsr1,A\nntsr1-cre,B\n", "in both A and B"),
        ("--classes FILE", "line,class\nNtsr1,L2,3\n", "more cells than its header"),
        ("--classes FILE", '{"L6": "Ntsr1"}', "a list of its lines"),
        ("--classes line --method iterative", "", "--classes needs --method direct"),
        ("--classes line --lambda 3", "", "--lambda is for the solver"),
        ("--classes line --model spline", "", "no setting of the spline model"),
        ("--class-share 0.5", "", "needs --classes"),
    ],
)
def test_bad_classes_are_refused(brain, tmp_path, capsys, flags, text, words):
    (tmp_path / "c").write_text(text)
    flags = flags.replace("FILE", str(tmp_path / "c")).split()
    assert command("fit", brain.path, tmp_path / "f", *flags) == 1
    assert words in capsys.readouterr().err and not (tmp_path / "f").exists()


def test_it_says_what_is_pooled_missing_single_or_unknown(brain, fitted, problem, tmp_path, capsys):
    def said(*words, status=0):
        assert command(*words) == status
        return "".join(capsys.readouterr())

    given = ("--roots", "on", "--smoothing", 2)
    assert "pools 3 lines" in said("fit", brain.path, tmp_path / "a", *given)
    text = said("fit", brain.path, tmp_path / "b", *given, "--classes", "Sex")
    assert "only one experiment of x" in text and "1 experiment(s) have no class by sex: 10" in text
    assert "f (5), m (5) and x (1)" in said("info", tmp_path / "b")
    assert "has no label" in said(
        "fit", problem.path, tmp_path / "c", "--classes", "line", status=1
    )
    for path, name, words in (
        (fitted, "Cux2", "no class 'Cux2'. Choose from Ntsr1-Cre_GN220, Rbp4"),
        (tmp_path / "a", "Rbp4", "has no classes"),
    ):
        with pytest.raises(bigconn.InputError, match=words):
            bigconn.open_fit(path, name)


def test_cv_scores_each_held_out_injection_by_its_class(brain, tmp_path, capsys):
    flags = ("--classes", "line", "--models", "extended", "--folds", 2, "--dir", tmp_path / "cv")
    assert command("cv", brain.path, *flags, "--json") == 0
    result = json.loads(capsys.readouterr().out)["extended"]
    words = shlex.join(["--exclude-ids", "0,2,4,6,8,10", *result["flags"]])
    assert command("fit", brain.path, tmp_path / "f", *shlex.split(words)) == 0
    errors = bigconn.mse_rel(tmp_path / "f", injections=range(0, 12, 2))
    assert bigconn.open_fit(tmp_path / "f").classes
    assert {name: result["folds"][0][name] for name in errors} == pytest.approx(errors, rel=1e-4)
