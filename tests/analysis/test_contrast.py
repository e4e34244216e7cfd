"""Where two groups differ: the test against a dense reference, and what must not be a finding."""

import csv
import itertools
import json
import shutil

import numpy as np
import pytest

import bigconn
from bigconn import Atlas, InputError, contrast
from bigconn.analysis.contrast import permutation
from bigconn.analysis.contrast.permutation import Design, permutation_test
from bigconn.cli.main import main

SHAPE = (12, 1, 8)  # regions 1 to 3 from front to back; the right hemisphere is [..., 4:]
COORDS = np.argwhere(np.ones(SHAPE))
REGIONS, RIGHT = 1 + COORDS[:, 0] // 4, COORDS[:, 2] >= 4
LINES = ["Ntsr1-Cre_GN220", "Rbp4-Cre_KL100"] * 8


def brain(path, mirror=1.0, sizes=1, left=(), change=None, **labels):
    """Sixteen injections at two places in region 1. `mirror` scales the first line's 3 contra."""
    rng, first = np.random.default_rng(0), np.arange(16) % 2 == 0
    X = np.zeros((len(COORDS), 16))
    for j in range(16):
        site = (COORDS[:, 0] == 3 * (j // 8)) & np.isin(COORDS[:, 2], (5, 6))
        X[:, j] = site * np.broadcast_to(sizes, 16)[j]
    Y = np.where(RIGHT, 3.0, 1.0)[:, None] * rng.lognormal(0, 0.1, (3, 16))[REGIONS - 1]
    Y *= X.sum(axis=0)
    Y[np.ix_(~RIGHT & (REGIONS == 3), first)] *= mirror
    for matrix in (X, Y):
        matrix[:, left] = matrix.reshape(*SHAPE, 16)[:, :, ::-1].reshape(-1, 16)[:, left]
    arrays = {"X": X, "Y": Y, "missing": X > 0}
    if change:
        change(arrays, first)
    known = {"source_coords": COORDS, "source_labels": REGIONS}
    atlas = Atlas(SHAPE, (400, 400, 400), "PIR")
    labels = {"line": LINES} | labels
    return bigconn.import_arrays(path, **arrays, **known, atlas=atlas, injection_labels=labels)


def found(result):
    return {(row.region, row.side) for row in result.differences}


@pytest.fixture(scope="module")
def weak(tmp_path_factory):
    sexes = ["F", "F", "M", "M"] * 3 + ["F", "F", "M", None]
    labels = {"sex": sexes, "batch": ["a", "b"] * 8, "drug": ["x"] + ["none"] * 15}
    return brain(tmp_path_factory.mktemp("contrast") / "p", mirror=0.2, **labels)


def test_the_p_values_are_those_of_least_squares_under_every_relabelling(monkeypatch):
    monkeypatch.setattr(permutation, "_HEIGHTS", np.zeros(1))
    rng, strata = np.random.default_rng(1), np.repeat([0, 1], [6, 5])
    first, covariates = np.array([1, 1, 1, 0, 0, 0, 1, 1, 0, 0, 0], bool), rng.normal(size=(11, 1))
    values = rng.normal(size=(11, 4)) + np.outer(first, [5, -2, 0, 2])
    values[6:, 3] = np.nan

    def t(labels, y):
        known = ~np.isnan(y)
        A = np.column_stack([labels, covariates, strata[:, None] == np.unique(strata[known])])[
            known
        ]
        slopes, (squares,), *_ = np.linalg.lstsq(A, y[known])
        variance = squares / (len(A) - A.shape[1]) + 0.01
        return slopes[0] / np.sqrt(variance * np.linalg.inv(A.T @ A)[0, 0])

    ways = itertools.product(*map(itertools.combinations, (range(6), range(6, 11)), (3, 2)))
    null = abs(np.array([[t(np.isin(range(11), a + b), y) for y in values.T] for a, b in ways]))
    seen, expected = null[0], np.zeros(4)
    for column in np.argsort(-seen):
        own = (null[:, seen <= seen[column]].max(axis=1) >= seen[column] - 1e-9).mean()
        expected[column] = max(own, expected.max())
    design = Design(first, strata, covariates, np.zeros((11, 1)))
    assert permutation_test(design, values, 200, 0).p == pytest.approx(expected)
    sampled = [permutation_test(design, values, 199, seed).p for seed in (0, 0, 1)]
    assert (sampled[0] == sampled[1]).all() and (sampled[0] != sampled[2]).any()
    assert sampled[0] == pytest.approx(expected, abs=0.1) and sampled[0].min() >= 1 / 199


def test_a_planted_difference_is_found_where_it_is(weak, tmp_path):
    result = contrast(weak, "ntsr1,Rbp4", 1, measure="strength")
    assert found(result) == {("3", "contra"), ("all", "contra"), ("all", None)}
    assert result.permutations == 70**2
    row = result.rows[3]
    Y = weak.arrays()["Y"][~RIGHT & (REGIONS == 3)].sum(axis=0) / 2
    assert (row.first, row.second) == pytest.approx((Y[::2].mean(), Y[1::2].mean()))
    assert row.values[0] == pytest.approx(Y[::2]) and row.ratio == pytest.approx(0.2, abs=0.03)
    assert result.sets == [list(map(str, range(start, start + 8))) for start in (0, 8)]
    assert [note for note in result.notes if "also differ" in note] == [
        "The two groups also differ in their batch, which is not allowed for."
    ]
    shares = contrast(weak, LINES[:2], 1, regions=[3])
    assert [row.region for row in shares.rows] == ["all", "all", "3", "3"]
    assert shares.rows[0].first + shares.rows[1].first == pytest.approx(1)
    # Sides are those of the injection, wherever it was made.
    flipped = brain(tmp_path / "p", mirror=0.2, left=list(range(8)))
    rows = contrast(flipped, LINES[:2], 1, measure="strength").rows
    assert [row.first for row in rows] == pytest.approx([row.first for row in result.rows])


def test_hidden_and_missing_targets_make_no_difference(tmp_path):
    def change(arrays, first):
        arrays["missing"][np.ix_(RIGHT & (COORDS[:, 0] < 3), first)] = True
        arrays["missing"][~RIGHT & (REGIONS == 2), 9] = True
        arrays["missing"][5:, 15] = True
        arrays["Y"][arrays["missing"]] = 1e6

    result = contrast(brain(tmp_path / "p", change=change), LINES[:2], 1)
    rows = {(row.region, row.side): row for row in result.rows}
    assert not result.untested and not result.differences
    assert rows["1", "ipsi"].compared < 0.25 and rows["3", "ipsi"].compared == 1
    assert rows["2", "contra"].values[0][4:] == [None] * 4 and rows["2", "contra"].p
    assert any(note.endswith("lack most of the targets: 15.") for note in result.notes)


def test_a_difference_of_dose_is_none_of_class(tmp_path):
    def saturate(arrays, first):
        arrays["Y"] /= np.sqrt(arrays["X"].sum(axis=0))

    sizes = np.tile([1, 4, 2, 8, 3, 12, 5, 20], 2)
    problem = brain(tmp_path / "a", sizes=sizes, change=saturate)
    result = contrast(problem, LINES[:2], 1, measure="strength")
    assert result.rows[2].first > 1.8 * result.rows[2].second
    assert not result.untested and not result.differences and "4.0 times as large" in str(result)
    apart = contrast(brain(tmp_path / "b", sizes=[1, 4] * 8), LINES[:2], 1)
    assert "cannot be told apart" in apart.untested and {row.p for row in apart.rows} == {None}


def test_a_difference_of_place_is_none_of_class(tmp_path):
    """One smooth connectome with little noise, and groups that are a core and its shell."""
    problem = bigconn.synth(tmp_path / "p", voxels=1500, injections=200)
    X, findings = problem.arrays()["X"], 0
    centres = X.T @ problem.source.coords / X.sum(axis=0)[:, None]
    for shift in np.random.default_rng(0).normal(size=(10, 3)):
        radii = np.linalg.norm(centres - centres.mean(axis=0) - shift, axis=1)
        problem.injection_labels = {"line": np.where(radii > np.median(radii), "a", "b").tolist()}
        result = contrast(problem, "a,b", list(range(1, 9)), permutations=200)
        assert not result.untested
        findings += bool(result.differences)
    assert findings <= 2


def test_too_few_comparable_experiments_give_no_p_values(tmp_path):
    labels = {"place": ["front"] * 8 + ["back"] * 8, "few": ["a", "b"] * 3 + [None] * 10}
    problem = brain(tmp_path / "p", mirror=0.01, **labels)
    few = contrast(problem, "a,b", 1, label="few")
    assert few.rows and {row.p for row in few.rows} == {None} and "Only 3 and 3" in str(few)
    assert any("have no few: 6, 7, 8, 9, 10 and 5 more" in note for note in few.notes)
    apart = contrast(problem, "front,back", 1, label="place")
    assert not apart.rows and "none lies in the same region and within 1000 µm" in apart.untested
    assert "has 0 experiments in 2" in contrast(problem, LINES[:2], 2).untested
    with pytest.raises(InputError, match="nothing to draw"):
        apart.save(tmp_path / "a.png")


def test_what_cannot_be_compared_is_named(weak, problem):
    for classes, options, message in (
        ("Ntsr1,Tlx3", {}, "no line 'Tlx3'. Choose from Ntsr1-Cre_GN220 and Rbp4.* by sex, batch"),
        ("Ntsr1", {}, "Give two"),
        ("Ntsr1,ntsr1-cre", {}, "twice"),
        ("x,none", {"label": "Drug"}, "x has only one experiment, 0"),
        ("a,b", {"label": "diet"}, "no label 'diet'. `label` takes line, sex, batch or drug"),
        (LINES[:2], {"measure": "sum"}, "Give share or strength"),
        (LINES[:2], {"within": 0}, "above zero"),
    ):
        with pytest.raises(InputError, match=message):
            contrast(weak, classes, 1, **options)
    with pytest.raises(InputError, match="have no labels"):
        contrast(problem, "a,b", 1)


def test_the_command_follows_a_fit_and_finds_its_problem(weak, problem, tmp_path, capsys):
    here, fit = shutil.copytree(weak.path, tmp_path / "p"), str(tmp_path / "fit")
    bigconn.fit(here, fit, classes="batch", smoothing=2, exclude_ids=[3])
    moved = shutil.move(here, tmp_path / "moved")
    words = ["contrast", fit, "--classes", "a,b", "--region", "1"]
    assert main(words) == 1 and "Give its path with --problem" in capsys.readouterr().err
    assert main([*words, "--problem", problem.path]) == 1
    assert "is not the problem of" in capsys.readouterr().err
    files = [tmp_path / name for name in ("t.csv", "t.svg")]
    assert not main([*words, "--problem", str(moved), "--json", *map(str, files)])
    printed = json.loads(capsys.readouterr().out)
    assert printed["experiments"]["b"] == ["1", "5", "7", "9", "11", "13", "15"]
    assert "differ in their line" in printed["notes"][-1]
    rows = list(csv.DictReader(files[0].read_text().splitlines()))
    assert [float(row["p"]) for row in rows] == [row["p"] for row in printed["rows"]]
    assert float(rows[0]["share a"]) < float(rows[0]["share b"]) and float(rows[0]["p"]) < 0.01
    assert "the other hemisphere" in files[1].read_text()
    assert main([*words, "--problem", str(moved), str(files[0])]) == 1
    by_sex = contrast(fit, "F,M", 1, label="sex", problem=moved)
    assert not by_sex.untested and not by_sex.differences


@pytest.mark.parametrize("classes", ["line", {"Ntsr1": LINES[:1], "Rbp4": LINES[1:2]}], ids=str)
def test_labels_that_were_corrected_since_the_fit_count_and_are_told(tmp_path, caplog, classes):
    wrong = LINES[1::-1] + LINES[2:]
    problem = brain(tmp_path / "p", mirror=0.2, line=wrong)
    fit = bigconn.fit(problem, tmp_path / "fit", classes=classes, smoothing=2)
    assert not any("has changed" in note for note in contrast(fit, "Ntsr1,Rbp4", 1).notes)
    shutil.rmtree(problem.path)
    expected = contrast(brain(tmp_path / "p", mirror=0.2), "Ntsr1,Rbp4", 1)
    result = contrast(fit.path, "Ntsr1,Rbp4", 1)
    assert result.rows == expected.rows and result.differences
    assert "The line of 0 and 1 has changed since the fit" in str(result)
    assert "has changed since the fit" in caplog.text
    with pytest.raises(InputError, match="opened for class Rbp4"):
        contrast(bigconn.open_fit(fit, cell_class="Rbp4"), "Ntsr1,Rbp4", 1, label="line")


def test_a_picture_that_is_refused_leaves_the_old_table_too(weak, tmp_path, capsys):
    files = [tmp_path / name for name in ("t.csv", "t.svg")]
    for file in files:
        file.write_text("old")
    words = ["contrast", weak.path, *map(str, files), "--classes", "Ntsr1,Rbp4", "--force"]
    assert main([*words, "--region", "2"]) == 1 and "nothing to draw" in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old", "old"]


def test_a_seed_or_a_top_that_has_no_effect_is_told(weak, tmp_path):
    result = contrast(weak, LINES[:2], 1, seed=3)
    assert "the seed has no effect" in str(result)
    assert "no effect" not in str(contrast(weak, LINES[:2], 1, seed=3, permutations=100))
    with pytest.raises(InputError, match="has every row"):
        result.save(tmp_path / "t.csv", top=3)


def test_ntsr1_reaches_the_other_hemisphere_less_than_rbp4(data, tmp_path):
    table, atlas = data / "tables/cre_lines.csv", data / "allen_cache"
    options = {"atlas": atlas, "resolution": 200, "cre_lines": LINES[:2]}
    problem = bigconn.import_problem(table, tmp_path / "p", **options)
    row = contrast(problem, "Ntsr1,Rbp4", "Isocortex").rows[0]
    assert (row.region, row.side) == ("all", "contra") and row.p < 0.01
    assert row.ratio < 0.5 and row.first < 0.6 * row.second
    lines, findings = problem.injection_labels["line"], 0
    for seed in range(40):
        np.random.default_rng(seed).shuffle(lines)
        findings += bool(contrast(problem, "Ntsr1,Rbp4", 315, permutations=200).differences)
    assert findings <= 4


def test_the_experiments_of_one_animal_count_once(tmp_path):
    """One odd animal of each line, with eight experiments, is no difference between the lines."""
    two = brain(tmp_path / "two", mirror=0.2, brain=["a", "b"] * 8)
    result = contrast(two, "Ntsr1,Rbp4", 1)
    assert "Only 1 and 1 animals" in result.untested and not result.differences
    assert result.experiments[LINES[0]] == ["0+2+4+6"]

    names = ["a", "b", "a", *map(str, range(13))]
    pooled, apart = (
        contrast(brain(tmp_path / n, mirror=0.2, **labels), "Ntsr1,Rbp4", 1)
        for n, labels in (("pooled", {"brain": names}), ("apart", {}))
    )
    assert "of 7 and 8 animals" in pooled.notes[0] and found(pooled) >= {("3", "contra")}
    own = apart.rows[0].values[0]
    assert pooled.rows[0].values[0] == pytest.approx([(own[0] + own[1]) / 2, *own[2:]])


def test_a_batchs_unit_is_no_difference_in_strength(tmp_path):
    def brighter(arrays, first):
        arrays |= {"Y": arrays["Y"] * 50, "injections": [f"b{j}" for j in range(16)]}

    lines = {"a": [LINES[0]] * 6 + [LINES[1]] * 2, "b": [LINES[1]] * 6 + [LINES[0]] * 2}
    parts = [
        brain(tmp_path / name, change=change, line=lines[name] * 2)
        for name, change in (("a", None), ("b", brighter))
    ]
    merged = bigconn.merge(parts, tmp_path / "merged")
    result = contrast(merged, "Ntsr1,Rbp4", 1, measure="strength")
    assert merged.k == 32 and not result.untested and not result.differences
    assert result.rows[0].first == pytest.approx(result.rows[0].second, rel=0.1)
    by_batch = contrast(merged, "a,b", 1, label="batch", measure="strength")
    assert "the same region and batch" in by_batch.untested
