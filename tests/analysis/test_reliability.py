"""The ranking of experiments, the ranges and the advice, and the digest that they come from."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from divided_brain import ATLAS, DIVISIONS, STRIATUM, THALAMUS
from lab_files import write_allen_atlas
from many_experiments import (
    ARRAYS,
    BASE,
    CENTRES,
    DIRECT,
    FITTED,
    KERNEL,
    LABELS,
    SOURCE,
    TARGET,
    K,
    imported,
)
from regional_fit import table_problem
from small_fit import brain_labels

import bigconn
from bigconn.analysis.reliability import digest
from bigconn.cli.main import main
from bigconn.gp.kriging import Places


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("reliability") / "problem")


@pytest.fixture(scope="module")
def fit(brain):
    return bigconn.fit(brain, Path(brain.path).with_name("fit"), injections=FITTED, **DIRECT)


def ends(table):
    return {(r.structure.acronym, r.hemisphere): (r.low_90, r.high_90) for r in table.rows}


def printed(capsys, *words, status=0):
    capsys.readouterr()
    assert main(list(map(str, words))) == status
    return capsys.readouterr()[status]


@pytest.mark.parametrize(
    "options",
    [DIRECT, KERNEL, {"model": "spline", "rank": 4, "smoothing": 1, "max_iter": 2}],
    ids=["direct", "kernel", "spline without labels"],
)
def test_a_swapped_experiment_ranks_worst_and_extremes_are_noted(tmp_path, capsys, options):
    X, Y, depth = ARRAYS["X"].copy(), ARRAYS["Y"].copy(), SOURCE[CENTRES, 0]
    bad, other = 1 + depth[1:50].argmin(), 60 + np.abs(depth[60:] - 7).argmin()
    Y[:, bad] = Y[:, other]
    Y[:, 51] *= 100
    X[:, 52], Y[:, 52] = X[:, 52] / 100, Y[:, 52] / 100
    bare = dict.fromkeys(("source_labels", "target_labels", "atlas")) if "rank" in options else {}
    problem = imported(tmp_path / "problem", X=X, Y=Y, **bare)
    bigconn.fit(problem, tmp_path / "fit", injections=FITTED[1:], **options)
    found = json.loads(printed(capsys, "experiments", tmp_path / "fit", "--json"))
    assert sorted(each["index"] for each in found) == FITTED[1:]
    assert found[0]["id"] == f"e{bad}" and found[0]["score"] > 3
    notes = {each["index"]: " ".join(each["notes"]) for each in found}
    assert "Its total is" in notes[51] and "times that expected" in notes[51]
    assert "Its dose is 1/" in notes[52] and "total" not in notes[52]
    text = printed(capsys, "experiments", tmp_path / "fit")
    assert text.splitlines()[3].split()[:2] == ["1", f"e{bad}"] and notes[52] in text


def test_few_experiments_get_no_score_and_no_range_and_are_told_why(tmp_path, caplog):
    problem = table_problem(tmp_path)
    fit = bigconn.fit(problem, tmp_path / "fit", injections=[0, 1, 2, 4], **KERNEL)
    found = bigconn.experiments(fit)
    assert "Scores take 5 experiments" in caplog.text
    assert [each.score for each in found] == [None] * 4
    assert (found[-1].index, found[-1].overlap) == (4, None) and "alone" in found[-1].notes[0]
    table = bigconn.open_connectome(fit).anterograde(region="LGd").by_region()
    assert all(row["low_90"] is None for row in table.records())
    assert "They take 19 experiments" in table.notes[0] and "90% range" not in table.text()
    assert f"The seed rests on one experiment, {problem.injections[4]}." in table.notes
    rows = bigconn.open_connectome(fit).retrograde(region="CP").by_region().rows
    lone = {row.structure.acronym: row.rests_on for row in rows}
    assert (lone["LGd"], lone["CP"]) == (problem.injections[4], None)


def test_ranges_cover_new_experiments_even_if_the_fit_is_poor(brain, fit, tmp_path):
    poor = bigconn.fit(brain, tmp_path / "poor", injections=FITTED, sigma=13, divisions=DIVISIONS)
    for connectome in map(bigconn.open_connectome, (fit, poor)):
        target, found = connectome.target, []
        for x, y in zip(ARRAYS["X"].T[60:120], ARRAYS["Y"].T[60:120], strict=True):
            site = (TARGET[:, None] == SOURCE[x > 0]).all(axis=2).any(axis=1)
            for row in connectome.anterograde(weights=x).by_region().rows:
                own = (target.regions == row.structure.acronym) & (
                    target.hemispheres == row.hemisphere
                )
                found.append((row.low_90, row.high_90, y[own & ~site].sum()))
        low, high, measured = np.array([row for row in found if row[0] >= 0]).T
        assert len(low) > 0.85 * len(found)
        assert 0.85 < np.mean((low <= measured) & (measured <= high)) < 0.98
        assert np.median(high / low) < 15


def test_both_tables_and_the_matrix_agree_on_a_range(fit, tmp_path, capsys):
    connectome = bigconn.open_connectome(fit)
    matrix = connectome.regional()
    row = [each.name for each in matrix.sources].index("VISp_right")
    column = [each.name for each in matrix.targets].index("CP_ipsi")
    pair = np.array([end[row, column] for end in matrix.ranges()])
    assert 0 < pair[0] < matrix.values()[row, column] < pair[1]
    forward = ends(connectome.anterograde(region="VISp").by_region())["CP", "right"]
    backward = ends(connectome.retrograde(region="CP").by_region())["VISp", "right"]
    tripled = connectome.anterograde(weights=3.0 * connectome.source.select("VISp")).by_region()
    np.testing.assert_allclose([forward, backward], [pair, pair], rtol=1e-5)
    np.testing.assert_allclose(ends(tripled)["CP", "right"], 3 * pair, rtol=1e-5)

    printed(capsys, "regional", fit.path, tmp_path / "m.csv", "--normalise", "both")
    with open(tmp_path / "m.ranges.csv") as file:
        lines = {(line["source"], line["target"]): line for line in csv.DictReader(file)}
    line, size = lines["VISp", "CP_ipsi"], matrix.values()[row, column]
    found = [float(line[name]) / float(line["value"]) for name in ("low_90", "high_90")]
    np.testing.assert_allclose(found, pair / size, rtol=1e-5)
    (tmp_path / "m.csv").unlink()
    assert "already exists" in printed(capsys, "regional", fit.path, tmp_path / "m.csv", status=1)
    assert not (tmp_path / "m.csv").exists()
    assert "90% range" in printed(capsys, "predict", fit.path, "--region", "VISp")


def test_the_local_share_is_what_leaving_the_term_out_takes_away(fit):
    whole, bare = (bigconn.open_connectome(fit, local=local) for local in (True, False))
    for ask in ("anterograde", "retrograde"):
        table, less = (getattr(c, ask)(region="VISp").by_region() for c in (whole, bare))
        rest = {(row.structure, row.hemisphere): row.total for row in less.rows}
        expected = [1 - rest[row.structure, row.hemisphere] / row.total for row in table.rows]
        assert np.nanmax(expected) > 0.05
        np.testing.assert_allclose([row.local_share for row in table.rows], expected, atol=1e-5)
        assert "without the local term" in less.notes[0]
        assert np.isnan(list(ends(less).values())).all()
    matrix = whole.regional()
    expected = 1 - bare.regional().values() / matrix.values()
    np.testing.assert_allclose(matrix.local_shares(), expected, atol=1e-5)


def test_there_is_no_range_where_none_was_calibrated(fit):
    connectome, halves = bigconn.open_connectome(fit), np.ones(ATLAS.shape, int)
    halves[:, ::2] = 2
    uneven = connectome.target.select("CP", "right") * (1.0 + (TARGET[:, 0] % 2))
    for table, words in (
        (connectome.anterograde(region="CP").by_region(), "division has no experiment"),
        (connectome.anterograde(region="VISp").by_region(parcels=halves), "whole regions"),
        (connectome.retrograde(index=0).by_region(), "whole regions"),
        (connectome.retrograde(weights=uneven).by_region(), "unequally"),
    ):
        assert np.isnan(list(ends(table).values())).all() and words in " ".join(table.notes)
    merged = connectome.anterograde(region="VISp").by_region("Isocortex,TH")
    assert np.isfinite(list(ends(merged).values())).all()


def test_a_class_is_judged_and_ranged_by_its_own_experiments(tmp_path):
    rare = [j for j in FITTED if LABELS[CENTRES[j]] not in THALAMUS][::5]
    Y, in_striatum = ARRAYS["Y"].copy(), np.isin(BASE["target_labels"], STRIATUM)
    Y[np.ix_(in_striatum, rare)] *= 30
    lines = {"line": ["rare" if j in rare else "usual" for j in range(K)]}
    lines["line"][max(set(FITTED) - set(rare))] = None
    problem = imported(tmp_path / "problem", Y=Y, injection_labels=lines)
    pooled = bigconn.fit(problem, tmp_path / "pooled", injections=FITTED, **KERNEL)
    fit = bigconn.fit(problem, tmp_path / "fit", injections=FITTED, classes="line", **DIRECT)
    view = bigconn.open_fit(fit, cell_class="rare")
    own = bigconn.experiments(view)
    assert sorted(each.index for each in own) == rare
    blind = [each.overlap for each in bigconn.experiments(pooled) if each.index in rare]
    assert np.median([each.overlap for each in own]) > np.median(blind) + 0.1
    first, second = (bigconn.open_connectome(fit, cell_class=name) for name in ("rare", "usual"))
    lows = [
        ends(c.anterograde(region="VISp").by_region())["CP", "right"][0] for c in (first, second)
    ]
    assert lows[0] > 3 * lows[1]
    untried = first.anterograde(region="LGd").by_region()
    assert np.isnan(list(ends(untried).values())).all()
    assert {row.support for row in untried.rows} == {"unmeasured"}
    assert bigconn.advise(view, 1).map.flagged[np.isin(LABELS, THALAMUS)].all()


def test_the_digest_stands_in_for_the_problem_and_is_verified_and_mended(fit, brain, tmp_path):
    def answers(path):
        table = bigconn.open_connectome(path).anterograde(region="VISp").by_region()
        return table.records(), bigconn.experiments(path), bigconn.advise(path, 2).sites

    problem, path = shutil.copytree(brain.path, tmp_path / "problem"), tmp_path / "fit"
    bigconn.fit(problem, path, injections=FITTED, **KERNEL)
    expected = answers(path)
    moved = problem.rename(tmp_path / "moved")
    assert answers(path) == expected

    chunk = path / "experiments/sums/c.0.0"
    chunk.write_bytes(chunk.read_bytes()[:-1])
    assert str(chunk) in bigconn.verify(path)[0]
    table = bigconn.open_connectome(path).anterograde(region="VISp").by_region()
    assert "damaged" in table.notes[0] and "bigconn fit" in table.notes[0]
    bigconn.fit(moved, path, injections=FITTED)
    assert not bigconn.verify(path) and answers(path) == expected

    shutil.rmtree(path / "experiments")
    with pytest.raises(bigconn.InputError, match="no longer at"):
        bigconn.experiments(path)
    assert bigconn.experiments(path, moved) == expected[1]
    moved.rename(problem)
    assert answers(path) == expected and not (path / "experiments").exists()


def test_a_problem_that_is_given_is_never_ignored(fit, problem, tmp_path):
    for ask in (bigconn.experiments, bigconn.advise):
        for path, words in ((tmp_path / "nowhere", "does not exist"), (problem, "not the problem")):
            with pytest.raises(bigconn.InputError, match=words):
                ask(fit, problem=path)


def test_more_sites_than_any_study_injects_are_refused_at_once(fit, capsys):
    assert main(["advise", fit.path, "--count", "20000"]) == 1
    assert "--count is 20,000. Give at most 1,000" in capsys.readouterr().err


def test_a_fault_in_the_digest_leaves_the_fit_finished(brain, tmp_path, monkeypatch, caplog):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("bigconn.results.digest.write_manifest", fail)
    fit = bigconn.fit(brain, tmp_path / "fit", injections=FITTED, **KERNEL)
    assert fit.stop_reason == "complete" and not bigconn.verify(fit)
    assert "was not stored (MemoryError)" in caplog.text
    monkeypatch.undo()
    bigconn.fit(brain, fit.path, injections=FITTED)
    names = sorted(path.name for path in (tmp_path / "fit/experiments").iterdir())
    assert names == ["cells", "operator", "parcels", "positions", "sites", "sums", "zarr.json"]
    assert not bigconn.verify(fit)


def test_each_advised_site_lowers_the_variance_most(fit):
    candidates = np.arange(0, len(SOURCE), 23)
    observations = digest.observations_of(fit)
    kriging, sources = observations.default_kriging(False), observations.sources
    parts = zip(vars(kriging.sites).values(), vars(sources).values(), strict=True)
    places = Places(*map(np.concatenate, parts))
    C = kriging.kernel.between(places, places) * (places.divisions[:, None] == places.divisions)

    def variance(voxels):
        known = [*FITTED, *(60 + each for each in voxels)]
        noise = np.diag([*kriging.noise, *[kriging.kernel.noise] * len(voxels)])
        across = C[known, 60:]
        return np.trace(C[60:, 60:]) - np.vdot(
            across, np.linalg.solve(C[np.ix_(known, known)] + noise, across)
        )

    chosen = []
    for site in bigconn.advise(fit, 4, candidates=candidates).sites:
        after = {each: variance([*chosen, each]) for each in candidates if each not in chosen}
        assert after[site.index] == pytest.approx(min(after.values()))
        assert site.gain == pytest.approx((variance(chosen) - after[site.index]) / variance([]))
        assert candidates[site.candidate] == site.index
        chosen.append(site.index)
    as_injections = bigconn.advise(fit, 4, candidates=np.eye(len(SOURCE))[:, candidates])
    assert [site.index for site in as_injections.sites] == chosen


def test_advice_starts_in_the_division_without_an_injection(fit, tmp_path, capsys):
    advice, unknown = bigconn.advise(fit, 3), np.isin(LABELS, STRIATUM)
    assert (advice.map.flagged == unknown).all() and (advice.map.values[unknown] == 1).all()
    assert advice.map.values[~unknown].max() < 0.8
    first = advice.sites[0]
    assert (first.region, first.hemisphere, first.first_in_division) == ("CP", "right", True)
    assert first.um == (100.0 * SOURCE[first.index]).tolist()
    assert not any(site.first_in_division for site in advice.sites[1:])
    marks = [text for text in advice.plot().axes[0].texts if text.get_gid() == "site"]
    assert (marks[-1].get_text(), marks[-1].get_position()) == ("1", (first.um[2], first.um[0]))

    words = "advise", fit.path, tmp_path / "map.csv", "--count", 3, "--regions", "MOs,LGd"
    sites = json.loads(printed(capsys, *words, "--json"))
    assert len(sites) == 3 and {site["region"] for site in sites} <= {"MOs", "LGd"}
    assert "already exists" in printed(capsys, *words, status=1)
    assert "places to choose" in printed(capsys, "advise", fit.path, "--count", 1000, status=1)
    for candidates in ([-1], [0.5], np.zeros((len(SOURCE), 2))):
        with pytest.raises(bigconn.InputError):
            bigconn.advise(fit, 1, candidates=candidates)


def test_candidates_outside_the_regions_are_named(fit, caplog):
    inside, outside = (np.flatnonzero(label == LABELS)[:2].tolist() for label in (385, 170))
    advice = bigconn.advise(fit, 2, regions="VISp", candidates=[*outside, *inside])
    assert sorted(site.candidate for site in advice.sites) == [2, 3]
    assert "2 of the 4 candidates lie outside" in caplog.text and "out: 0 and 1." in caplog.text
    with pytest.raises(bigconn.InputError, match="Every candidate lies outside"):
        bigconn.advise(fit, 1, regions="VISp", candidates=outside)


def test_an_attached_atlas_counts_as_one_that_was_imported(tmp_path, capsys):
    cache = write_allen_atlas(tmp_path / "cache", brain_labels().astype("u4"), 50)
    points = {"X": np.eye(len(SOURCE))[:, CENTRES]}
    unlabelled = dict.fromkeys(("source_labels", "target_labels", "atlas"))
    problem = imported(tmp_path / "bare", **points, **unlabelled)
    bare = bigconn.fit(problem, tmp_path / "bare fit", injections=FITTED, sigma=2)
    attached = bigconn.open_connectome(bare, atlas=cache)
    problem = imported(tmp_path / "whole", **points, atlas=attached.atlas)
    whole = bigconn.fit(problem, tmp_path / "fit", injections=FITTED, sigma=2, divisions="none")

    found, expected = bigconn.advise(attached, 3), bigconn.advise(whole, 3)
    np.testing.assert_allclose(found.map.values, expected.map.values)
    assert found.sites == expected.sites
    regions = {each.id: each.region for each in bigconn.experiments(whole)}
    listed = json.loads(printed(capsys, "experiments", bare.path, "--atlas", cache, "--json"))
    assert {each["id"]: each["region"] for each in listed} == regions and all(regions.values())


def test_experiments_go_by_labels_that_were_corrected_since_the_fit(tmp_path, caplog):
    lines = ["a", "b"] * (K // 2)
    problem = imported(tmp_path / "p", injection_labels={"line": ["b", "a", *lines[2:]]})
    fit = bigconn.fit(problem, tmp_path / "fit", injections=FITTED, classes="line", **DIRECT)
    before = bigconn.experiments(fit)
    shutil.rmtree(problem.path)
    assert bigconn.experiments(fit) == before and "has changed" not in caplog.text
    for place, given in (("elsewhere", tmp_path / "elsewhere"), ("p", None)):
        caplog.clear()
        imported(tmp_path / place, injection_labels={"line": lines})
        found = bigconn.experiments(bigconn.open_fit(fit, cell_class="a"), given)
        assert sorted(each.index for each in found) == FITTED[::2]
        assert "The line of e0 and e1 has changed since the fit" in caplog.text
    renamed = imported(tmp_path / "renamed", injection_labels={"line": ["c", "b"] * (K // 2)})
    assert {each.cell_class for each in bigconn.experiments(fit, renamed)} == {"b", "c"}
    with pytest.raises(bigconn.InputError, match="no fitted experiment is of class a"):
        bigconn.experiments(bigconn.open_fit(fit, cell_class="a"), renamed)
