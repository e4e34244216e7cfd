"""Shape and strength apart, on a table whose true connectome is known."""

import json

import numpy as np
import pandas as pd
import pytest
from tracing_files import SUMMARY, write_nrrd

import bigconn
from bigconn.models.direct import unmixing
from bigconn.selection.search import folds_of

# Four slabs from front to back. Each projects to the next, and a quarter as much across.
NAMES = ["A", "B", "C", "D"]
COLUMNS = [f"{name}_{side}" for side in ("ipsi", "contra") for name in NAMES]
TRUTH = np.kron([[1], [0.25]], np.roll(np.eye(4), 1, axis=0) + 0.002)  # (targets, sources)


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slabs")
    labels = np.broadcast_to(11 + np.arange(16)[:, None, None] // 4, (16, 6, 12))
    write_nrrd(folder / "annotation/ccf_2017/annotation_100.nrrd", labels.astype(np.uint32))
    records = [{"id": 997, "acronym": "root", "structure_id_path": [997]}]
    records += [
        {"id": key, "acronym": name, "structure_id_path": [997, key], "structure_set_ids": SUMMARY}
        for key, name in enumerate(NAMES, 11)
    ]
    (folder / "structures.json").write_text(json.dumps(records))
    return folder


def table(stray=0.0, seed=0):
    """Six experiments in each slab, with about the share `stray` of the site in a neighbour."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(24):
        home, volume = number % 4, rng.uniform(0.004, 0.01)
        shares = np.eye(4)[home] + stray * rng.uniform(0.5, 1.5) * np.eye(4)[home ^ 1]
        axon = TRUTH @ shares / shares.sum() * volume * rng.lognormal(0, 0.1, 8)
        point = 400 * home + 150, rng.integers(100, 400), rng.integers(750, 1000)
        rows.append([number, *point, volume, *axon, *shares])
    headings = ["id", "ap_um", "dv_um", "ml_um", "volume_mm3", *COLUMNS]
    return pd.DataFrame(rows, columns=headings + [f"{name}_injected" for name in NAMES])


@pytest.fixture
def imported(atlas, tmp_path_factory):
    def of(rows):
        folder = tmp_path_factory.mktemp("table")
        rows.to_csv(folder / "t.csv", index=False)
        return bigconn.import_problem(folder / "t.csv", folder / "p", atlas=atlas)

    return of


@pytest.fixture
def fitted(imported):
    def of(rows, cell_class=None, **given):
        """(targets, slabs) the mean of W over each slab."""
        problem = imported(rows)
        options = {"smoothing": 1, "border_weight": 0.02, "dose_exponent": 1} | given
        fit = bigconn.fit(problem, f"{problem.path}-fit", **options)
        U, V = bigconn.open_fit(fit, cell_class).factors()
        return U @ np.array([V[problem.source.labels == key].mean(0) for key in range(11, 15)]).T

    return of


def distance(W, other):
    return np.abs(W - other).sum(axis=0).max() / other.sum(axis=0).max()


@pytest.mark.parametrize("roots", [False, True, 3, 4])
def test_the_truth_is_found_with_every_root(fitted, roots):
    assert distance(fitted(table(), roots=roots), TRUTH) < 0.2


def test_unmixing_takes_a_neighbours_target_off(fitted, monkeypatch):
    def false_share():
        W = fitted(table(stray=0.15))
        return W[2, 0] / W[:, 0].sum()  # of A's output, to B's target

    found = false_share()
    monkeypatch.setattr(unmixing, "ROUNDS", 0)
    assert found < 0.75 * false_share()


@pytest.mark.parametrize("classes", [{}, {"classes": "line", "cell_class": "a"}])
@pytest.mark.parametrize("fault", ["volume", "zeros", "background"])
def test_one_bad_row_moves_nothing_far(fitted, fault, classes):
    clean = table().assign(line=np.repeat(["a", "b"], 12))
    bad = clean.copy()
    if fault == "volume":
        bad.loc[0, "volume_mm3"] /= 1000
    else:
        bad.loc[0, COLUMNS] = 0 if fault == "zeros" else 1e-6
    assert distance(fitted(bad, **classes), fitted(clean, **classes)) < 0.1


def test_a_table_of_zeros_gives_no_connection(fitted):
    assert not fitted(table().assign(**dict.fromkeys(COLUMNS, 0))).any()


def test_an_empty_cell_lowers_no_strength(fitted):
    rows = table()
    rows.loc[[0, 4, 8], "B_ipsi"] = np.nan  # the main target of half of A's experiments
    rows.loc[1::4, "A_contra"] = np.nan
    assert distance(fitted(rows), fitted(table())) < 0.2


def test_a_site_on_the_midline_has_no_side(fitted):
    rows = table()
    rows.loc[0, "ml_um"] = 595
    swapped = rows.copy()
    swapped.loc[0, COLUMNS] = np.roll(rows.loc[0, COLUMNS].to_numpy(float), 4)
    assert distance(fitted(swapped), fitted(rows)) < 1e-3
    for each in (rows, swapped):
        each.loc[0, "ml_um"] = 700
    assert distance(fitted(swapped), fitted(rows)) > 0.05


def test_the_order_of_the_rows_changes_no_fold_and_no_answer(imported):
    rows, found = table(stray=0.1), []
    for each in (rows, rows.sample(frac=1, random_state=0)):
        problem = imported(each)
        held = [{problem.injections[j] for j in out} for _, out in folds_of(problem, [*range(24)])]
        fit = bigconn.fit(problem, f"{problem.path}-fit")
        found.append(
            (held, fit.choice["overlap"], bigconn.open_connectome(fit).regional().values())
        )
    (folds, overlap, W), other = found
    assert folds == other[0] and overlap == pytest.approx(other[1], abs=1e-3)
    assert np.linalg.norm(W - other[2]) < 0.01 * np.linalg.norm(W)


def test_few_targets_and_voxels_are_smoothed_whole(imported, problem, tmp_path, monkeypatch):
    def has_shapes(data, name, **given):
        options = {"method": "direct", "smoothing": 1} | given
        return bigconn.fit(data, tmp_path / name, **options).settings.extension.shapes

    assert has_shapes(regions := imported(table()), "a") and not has_shapes(problem, "b")
    assert has_shapes(problem, "c", shapes="on")
    monkeypatch.setattr("bigconn.models.direct.estimator._WIDE", 0.2)
    assert has_shapes(regions, "d")
    assert not has_shapes(imported(table().drop(columns=COLUMNS[1:])), "e")
