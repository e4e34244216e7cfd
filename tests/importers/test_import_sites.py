"""The sites of tables: measured, kept in their structure, outside the atlas, or on the midline."""

import json

import numpy as np
import pandas as pd
import pytest
import regional_files as regional
import tracing_files as files

import bigconn
from bigconn import InputError, import_problem
from bigconn.store.problem import stored_problem

RETINA, RETIRED = 304325711, 509
VISP, MOP, CM = [385, files.LAYER], [985], [599]
ROW = {"id": 1, "ap_um": 330, "dv_um": 120, "ml_um": 700, "volume_mm3": 0.005}
ROW |= {"VISp_ipsi": 0.01, "CM_ipsi": 0.02, "VISp_contra": 0.001}


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    """Experiment 12 is in the retina, and 13 has another tracer."""
    cache = regional.write_unionizes(files.write_cache(tmp_path_factory.mktemp("atlas")))
    structures = json.loads((cache / "structures.json").read_text())
    for key, acronym, above in ((RETINA, "retina", [997]), (RETIRED, "CMd", [997, 549, 599])):
        fields = {"id": key, "acronym": acronym, "name": acronym, "structure_set_ids": []}
        structures.append(structures[-1] | fields | {"structure_id_path": [*above, key]})
    (cache / "structures.json").write_text(json.dumps(structures))
    records = json.loads((cache / "experiments.json").read_text())
    for record, product in zip(records, (5, 31, 36, 5), strict=True):
        row = regional.ROWS[record["data_set_id"]]
        point = [int(row[axis]) for axis in ("ap_um", "dv_um", "ml_um")]
        record |= {"product_id": product, "injection_coordinates": point}
    records[1] |= {"structure_id": RETINA, "injection_structures": str(RETINA)}
    (cache / "experiments.json").write_text(json.dumps(records))
    return cache


@pytest.fixture
def load(atlas, tmp_path_factory):
    def imported(*rows):
        folder = tmp_path_factory.mktemp("table")
        table = [ROW | {"id": number} | row for number, row in enumerate(rows, 1)]
        pd.DataFrame(table).to_csv(folder / "t.csv", index=False)
        return import_problem(folder / "t.csv", folder / "p", atlas=atlas)

    return imported


def shares(problem, column=0):
    x = problem.arrays()["X"][:, column]
    return [x[np.isin(problem.source.labels, ids)].sum() / x.sum() for ids in (VISP, MOP, CM)]


@pytest.mark.parametrize("amounts", [(0.1, 0.3, 0.6), (1, 3, 6), ("10%", "30%", "60%")])
def test_only_the_proportions_count_and_an_empty_row_is_estimated(load, amounts):
    measured = dict(zip(("VISp_injected", "injected_MOp", "CM (injected)"), amounts, strict=True))
    problem = load(measured | {"volume injected": 50}, {})
    X = problem.arrays()["X"]
    assert shares(problem) == pytest.approx([0.1, 0.3, 0.6]) and X.sum(0) == pytest.approx([5, 5])
    assert np.array_equal(X[:, 1], load({}).arrays()["X"][:, 0])
    assert list(problem.injection_labels) == ["volume_injected"]
    fit = bigconn.fit(problem, f"{problem.path}-fit", smoothing=1)
    bigconn.write_report(fit, page := f"{problem.path}.html")
    with open(page, encoding="utf-8") as file:
        for text in (problem._repr_html_(), bigconn.info(fit)["sites"], file.read()):
            assert "1 measured by region, and 1 estimated" in text


def test_a_retired_structure_stands_for_its_ancestor_and_a_tract_has_no_source(load):
    problem = load({"CMd_injected": 3, "VISp_injected": 1, "fiber tracts_injected": 4})
    assert shares(problem) == pytest.approx([0.25, 0, 0.75])


def test_what_is_listed_and_has_no_column_keeps_its_estimated_share(load):
    problem = load(*({"VISp1_injected": 1, "injection_structures": n} for n in ("VISp", "VISp1")))
    beneath = problem.arrays()["X"][problem.source.labels != files.LAYER].sum(axis=0) / 5
    assert 0.05 < beneath[0] < 0.5 and beneath[1] == 0 and shares(problem)[0] == pytest.approx(1)


def test_a_peak_on_the_track_keeps_to_the_primary_structure(load):
    listed = {"dv_um": 0, "volume_mm3": 0.004, "injection_structures": "VISp/MOp/CM"}
    problem = load(listed, listed | {"primary_structure": "CM"})
    assert shares(problem)[2] == 0 and shares(problem, 1)[2] > 0.6


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"VISp_injected": -1}, "column VISp_injected, has -1"),
        ({"VISp_injected": 1, "MPo_injected": 1}, "Column 'MPo_injected'"),
        ({"VISp_injected": 1, "Isocortex_injected": 1}, "overlap"),
        ({"primary_structure": "VISp/CM"}, "2 primary structures"),
        ({"primary_structure": "nowhere"}, "column primary_structure"),
    ],
)
def test_a_faulty_site_is_refused(load, row, message):
    with pytest.raises(InputError, match=message):
        load(row)


def test_an_experiment_outside_the_atlas_is_left_out_of_every_import(load, atlas, tmp_path):
    eye = {"injection_structures": "retina", "dv_um": 5000}
    for name, problem in (
        ("2", load({}, eye)),
        ("12", import_problem(atlas, tmp_path / "a", regional=True)),
        ("12", import_problem(atlas, tmp_path / "b")),
    ):
        assert name not in problem.injections and problem.provenance["left_out"] == [
            {"injection": name, "reason": "injected outside the atlas", "detail": "retina"}
        ]


def test_the_midline_is_told_by_the_hemispheres_or_else_by_the_point(load, atlas, tmp_path):
    problem = load({"ml_um": 495, "dv_um": 330}, {"ml_um": 600})
    assert stored_problem(problem).on_midline.tolist() == [True, False]
    file = atlas / "experiment_14/structure_unionizes.csv"
    table = pd.read_csv(file, index_col=0)
    across = table[table.is_injection & (table.hemisphere_id == 2)].assign(hemisphere_id=1)
    pd.concat([across.assign(projection_volume=across.projection_volume / 2), table]).to_csv(file)
    cached = import_problem(atlas, tmp_path / "p", regional=True)
    assert stored_problem(cached).on_midline.tolist() == [False, False, True]
    assert shares(cached, 2) == pytest.approx([0.25, 0, 0.75])


def test_tracers_are_never_mixed_in_silence(load, atlas, tmp_path, caplog):
    problem = import_problem(atlas, tmp_path / "p", regional=True)
    assert problem.injection_labels["tracer"] == ["EGFP", "SypEGFP", "EGFP"]
    assert any("Keep one with --products 5," in each for each in problem.provenance["warnings"])
    bigconn.fit(problem, tmp_path / "f", smoothing=1)
    assert "Tracers are pooled: EGFP (2) and SypEGFP (1)" in caplog.text
    bigconn.fit(problem, tmp_path / "g", smoothing=1, classes="line")
    assert "Not only EGFP labels Rbp4-Cre_KL100" in caplog.text
    listed = {"id": 13, "ap_um": 130, "dv_um": 110, "ml_um": 340}
    assert load(listed, {"id": 11}).injection_labels["tracer"] == ["SypEGFP", None]


def test_real_sites_have_their_measured_shares(data, tmp_path):
    cache = data / "unionize_cache"
    problem = import_problem(cache, tmp_path / "p", regional=True, resolution=200)
    regions, index = problem.atlas.regions(problem.source.labels)
    for name, x in zip(problem.injections, problem.arrays()["X"].T, strict=True):
        rows = pd.read_csv(cache / f"experiment_{name}/structure_unionizes.csv")
        rows = rows[rows.is_injection & (rows.hemisphere_id == 3)].set_index("structure_id")
        amounts = rows.projection_volume / rows.projection_volume[997]
        measured = [amounts.get(each.id, 0) * each.summary for each in regions]
        assert np.minimum(measured, np.bincount(index, x) / x.sum()).sum() > 0.9
