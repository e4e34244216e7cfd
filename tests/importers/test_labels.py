"""Lines and other labels of experiments, from every kind of input."""

import json

import numpy as np
import pandas as pd
import pytest
import regional_files as regional
import tracing_files as files
from allen_server import AllenServer

import bigconn
from bigconn import InputError, import_problem
from bigconn.cli.main import main

LINES = ["WT", "Cux2-IRES-Cre", "Rbp4-Cre_KL100", "WT"]


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    folder = regional.write_unionizes(files.write_cache(tmp_path_factory.mktemp("cache")))
    records = json.loads((folder / "experiments.json").read_text())
    for record, product, sex in zip(records, (5, 31, 42, 5), ("F", "M", None, "F"), strict=True):
        record.update(product_id=product, gender=sex)
    (folder / "experiments.json").write_text(json.dumps(records))
    return folder


@pytest.fixture
def table(cache, tmp_path_factory):
    def imported(columns, **options):
        rows = zip(regional.TABLE.splitlines(), *([k, *v] for k, v in columns.items()), strict=True)
        folder = tmp_path_factory.mktemp("table")
        (folder / "t.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return import_problem(folder / "t.csv", folder / "p", atlas=cache, **options)

    return imported


@pytest.mark.parametrize("regional", [False, True])
def test_a_cache_gives_lines_sexes_and_products(cache, tmp_path, regional):
    problem = import_problem(cache, tmp_path / "a", regional=regional)
    products, sexes = ["5", "31", "42", "5"], ["F", "M", None, "F"]
    assert problem.injection_labels == {
        "line": LINES,
        "sex": sexes,
        "product": products,
        "tracer": ["EGFP"] * 4,
    }
    assert "--products 5." in problem.provenance["warnings"][-1]
    pure = import_problem(cache, tmp_path / "b", regional=regional, products="5,31,35")
    assert pure.injections == ["11", "12", "14"]
    assert pure.injection_labels["product"] == ["5", "31", "5"]
    assert not any("Products" in text for text in pure.provenance["warnings"])
    for products in (36, "5,five"):
        with pytest.raises(InputError, match="Give some of 31, 42 and 5"):
            import_problem(cache, tmp_path / "c", regional=regional, products=products)


def test_download_filters_products_and_notes_a_mixture(cache, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with AllenServer(cache) as server:
        local = {"api_url": server.url, "archive_url": server.url, "dry_run": True}
        assert bigconn.download(tmp_path, products=[42], **local) == ["13"]
        assert "Products are mixed" not in caplog.text
        assert len(bigconn.download(tmp_path, **local)) == 4
        assert "In 1 of 4 experiments" in caplog.text


def test_a_table_keeps_labels_out_of_its_identity_and_counts_them(table, capsys):
    columns = {
        "Sex": ["\uff26", "\x1b[32mM\x1b[0m", "NA", "F"],
        "Treatment group": ["none", "drug", "Drug", ""],
        "cohort": [1, "2.0", 2, 1],
        "control": [0, 1, 0, 1],
        "Cre": ["+", "-", "-", "+"],
    }
    problem = table(columns)
    assert problem.identity == table({}).identity
    assert problem.injection_labels == {
        "line": LINES,
        "sex": ["F", "M", None, "F"],
        "treatment_group": ["none", "drug", "Drug", None],
        "cohort": ["1", "2", "2", "1"],
        "control": ["0", "1", "0", "1"],
        "cre": ["+", "-", "-", "+"],
    }
    assert "drug and Drug" in problem.provenance["warnings"][-1]
    assert bigconn.info(problem)["label_counts"]["sex"] == {"F": 2, "M": 1}
    main(["info", problem.path])
    assert "sex, 2 values: F (2) and M (1); missing for 1\n" in capsys.readouterr().out
    assert table(columns, exclude_ids="12").injection_labels["sex"] == ["F", None, "F"]
    with pytest.raises(InputError, match="gives no products"):
        table(columns, products=5)


def test_a_misspelt_region_is_never_a_label(table):
    loud = ("VIPs_ispi", "THipsi", "th", "mop left", "TH_lpsi", "contre_TH", "549", "exclude")
    quiet = {"THAL": [0.1, 0.2, 0, 0], "HIP": [0, 0, "", "0.0"], "STRI": [0, 0, "2e-05", 0]}
    problem = table({name: [0, 1, 0, 0] for name in loud} | quiet)
    assert list(problem.injection_labels) == ["line"]
    for name in loud:
        assert any(f"{name!r} of t.csv is not" in text for text in problem.provenance["warnings"])
    for name in quiet:
        assert any(f"{name!r} is not used" in text for text in problem.provenance["assumed"])


def test_arrays_take_labels(arrays, problem, tmp_path):
    frame = pd.DataFrame({"Line": ["C57BL/6J.", "a", None] * 2, "age": [56, np.nan, 90] * 2})
    labelled = bigconn.import_arrays(tmp_path / "a", **arrays, injection_labels=frame)
    assert labelled.identity == problem.identity and not problem.injection_labels
    assert labelled.injection_labels == {
        "line": ["WT", "a", None] * 2,
        "age": ["56", None, "90"] * 2,
    }
    for labels in ({"line": ["a"] * 5}, {"line": "abcdef"}, ["a"] * 6, frame["age"]):
        with pytest.raises(InputError, match="injection_labels"):
            bigconn.import_arrays(tmp_path / "b", **arrays, injection_labels=labels)
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize("truth", ["smooth", "lifelike"])
def test_each_synthetic_class_follows_its_own_truth(tmp_path, truth):
    problem = bigconn.synth(tmp_path / "p", voxels=600, injections=13, classes=3, truth=truth)
    assert problem.summary["label_counts"] == {"line": {"class1": 6, "class2": 4, "class3": 3}}
    stored, lines = problem.arrays(), np.array(problem.injection_labels["line"])
    Y = stored["Y"] / problem.provenance["truth"].get("uptakes", 1)
    for name in ("class1", "class2", "class3", None):
        U, V = bigconn.true_factors(problem, cell_class=name)
        errors = np.linalg.norm(Y - U @ (V.T @ stored["X"]), axis=0) / np.linalg.norm(Y, axis=0)
        assert (errors[lines == name] < 0.06).all()
        assert 0.1 < np.median(errors[lines != name]) < 0.7
    with pytest.raises(InputError, match="Give one of class1, class2 or class3"):
        bigconn.true_factors(problem, "class4")
    with pytest.raises(InputError, match="at least 2 injections for each"):
        bigconn.synth(tmp_path / "q", voxels=600, injections=5, classes=3)
