"""What no experiment of a source's division and class has measured is never a number."""

import csv
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
from browsing import browser_fixture, choose, shown, visit
from class_fits import LINES, SETTINGS, dense
from divided_brain import CORTEX, STRIATUM, THALAMUS, divided_arrays, divided_problem
from numpy.testing import assert_allclose, assert_array_equal
from report_page import find
from small_fit import command

import bigconn
from bigconn.results.fit import stored_fit

browser = browser_fixture()


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """The thalamus's experiments lack some of VISp, and Rbp4's in the cortex lack all of LGd."""
    folder, arrays = tmp_path_factory.mktemp("unmeasured"), divided_arrays()
    source, target, coords = (
        arrays["source_labels"],
        arrays["target_labels"],
        arrays["target_coords"],
    )
    gaps = (target == 385) & (coords[:, 0] > 11), target == 170
    missing = np.outer(gaps[0], np.arange(12) >= 8) | np.outer(gaps[1], np.arange(12) < 4)
    problem = divided_problem(folder / "p", missing=missing, injection_labels={"line": LINES})
    fit = bigconn.fit(problem, folder / "fit", **SETTINGS)
    common = np.outer(gaps[0], np.isin(source, THALAMUS)) | np.isin(source, STRIATUM)
    masks = {None: common, "Rbp4": common | np.outer(gaps[1], np.isin(source, CORTEX))}
    masks["Ntsr1"] = common | np.isin(source, CORTEX)
    return SimpleNamespace(fit=fit, masks=masks, source=source, target=target, coords=coords)


@pytest.mark.parametrize("name", [None, "Rbp4", "Ntsr1"])
def test_every_answer_lacks_the_same_entries(own, tmp_path, name):
    connectome, mask = bigconn.open_connectome(own.fit, cell_class=name), own.masks[name]
    W, known = dense(connectome.fit), np.where(mask, 0, dense(connectome.fit))
    assert_allclose(connectome.dense(), np.where(mask, np.nan, W), atol=1e-12)
    found = connectome.mask
    assert_array_equal(found.unmeasured[found.target_groups][:, found.source_groups], mask)
    x, y = np.random.default_rng(0).random(W.shape[1]), np.random.default_rng(1).random(len(W))
    assert_allclose(connectome.operator() @ x, known @ x)
    assert_allclose(y @ connectome.operator(), y @ known)
    matrix, target = connectome.regional(), connectome.target
    for row, values, support in zip(
        matrix.sources, matrix.values("target"), matrix.support(), strict=True
    ):
        seed = connectome.source.regions == row.structure.acronym
        expected = np.where(mask[:, seed].all(axis=1), np.nan, known @ seed)
        result = connectome.anterograde(weights=seed * 1.0)
        assert_allclose(result.values, expected, atol=1e-12)
        assert_array_equal(np.isnan(connectome.predict(seed)), np.isnan(expected))
        table = {(r.structure, r.side): r for r in result.by_region().rows}
        rows = [table[each.structure, each.side] for each in matrix.targets]
        assert_allclose(values, [each.mean for each in rows])
        assert support.tolist() == [each.support for each in rows]
        assert_array_equal(support == "unmeasured", np.isnan(values))
    inside = target.select("LGd", "right")
    assert_array_equal(
        np.isnan(connectome.retrograde(region="LGd").values), mask[inside].all(axis=0)
    )
    block = connectome.block("TH", "VISp")
    assert_array_equal(np.isnan(block), mask[np.ix_(block.target_indices, block.source_indices)])
    bigconn.export(connectome, tmp_path / "w.npz")
    with np.load(tmp_path / "w.npz") as file:
        assert_array_equal(
            file["unmeasured"][file["target_groups"]][:, file["source_groups"]], mask
        )


def test_a_class_borrows_only_on_request_and_each_such_target_is_marked(own, tmp_path, capsys):
    def pairs(*flags):
        assert (
            command("regional", own.fit.path, tmp_path / "m.csv", "--class=Rbp4", "--force", *flags)
            == 0
        )
        lines = csv.DictReader((tmp_path / "m.ranges.csv").read_text().splitlines())
        return {(line["source"], line["target"]): line for line in lines}

    strict, lent = pairs(), pairs("--borrow")
    assert [strict["MOs", "LGd_ipsi"][key] for key in ("value", "support")] == ["", "unmeasured"]
    assert float(lent["MOs", "LGd_ipsi"]["value"]) > 0
    assert [lent["MOs", "LGd_ipsi"][key] for key in ("borrowed", "support")] == ["1", "unmeasured"]
    assert (
        lent["MOs", "CP_ipsi"] == strict["MOs", "CP_ipsi"]
        and lent["MOs", "CP_ipsi"]["borrowed"] == "0"
    )
    assert command("predict", own.fit.path, "--class=Rbp4", "--region=MOs") == 0
    assert "--borrow gives those of other classes" in capsys.readouterr().err
    result = bigconn.open_connectome(own.fit, cell_class="Rbp4", borrow=True).anterograde(
        region="MOs"
    )
    assert_array_equal(result.borrowed, own.target == 170)
    assert not np.isnan(result.values).any()


def test_forms_that_cannot_hold_nan_come_with_a_mask_and_a_warning(own, tmp_path, caplog):
    connectome = bigconn.open_connectome(own.fit, cell_class="Rbp4", local=False)
    network = connectome.network()
    assert np.isnan(network.to_pandas().loc["MOs_right", "LGd_right"])
    assert not network.to_networkx().has_edge("MOs_right", "LGd_right")
    network.save(tmp_path / "n.tvb.zip")
    with zipfile.ZipFile(tmp_path / "n.tvb.zip") as archive:
        weights, known = (
            np.loadtxt(archive.open(f"{name}.txt")).T for name in ("weights", "known")
        )
    assert_allclose(np.where(known, weights, np.nan), network.weights)
    assert "known.txt" in caplog.text and np.isfinite(weights).all()
    bigconn.export(connectome, folder := tmp_path / "w.mcmodels")
    assert "were not measured from every division" in caplog.text
    table, rows, columns = (
        np.load(folder / f"{n}.npy") for n in ("unmeasured", "target_groups", "source_groups")
    )
    orders = (np.lexsort(side.coords.T[::-1]) for side in (connectome.target, connectome.source))
    assert_array_equal(table[rows][:, columns], own.masks["Rbp4"][np.ix_(*orders)])


def test_the_report_draws_no_value_there(own, browser, tmp_path):
    bigconn.write_report(own.fit, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        find(page, "right MOs")
        for name in (None, "Rbp4", "Ntsr1"):
            choose(page, name)
            expected = own.masks[name][:, own.source == 993].all(axis=1)
            assert_array_equal(np.isnan(shown(page, own.coords - own.coords.min(axis=0))), expected)


def test_a_fit_of_format_3_knows_of_whole_regions_from_its_digest(own):
    fit = bigconn.open_fit(own.fit.path, "Rbp4")
    del stored_fit(fit).manifest.fields["unmeasured"]
    values = bigconn.open_connectome(fit).anterograde(region="MOs").values
    assert_array_equal(np.isnan(values), own.target == 170)
