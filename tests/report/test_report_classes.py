"""The report's class picker, driven in headless Chromium and checked against each dense W."""

import csv
import re

import numpy as np
import pytest
from browsing import browser_fixture, choose, painted, shown, visit
from numpy.testing import assert_allclose
from report_page import column, find, table
from small_fit import MARKUP, command

from bigconn import mse_rel, open_connectome, write_report
from bigconn.report import choices, payload

browser = browser_fixture()


def assert_table_agrees(page, exact):
    expected = {
        (row.hemisphere, row.structure.acronym): row.total for row in exact.by_region().rows
    }
    found = table(page)
    assert_allclose([found[key] for key in expected], list(expected.values()), rtol=6e-4)


def test_the_picker_switches_the_maps_the_tables_and_the_matrix(voxel_classes, browser, tmp_path):
    own = voxel_classes
    common = open_connectome(own.path, max_distance=200, borrow=True)
    write_report(common, tmp_path / "r.html")
    x, y = common.source.select("MOs"), common.target.select("VISp", "right")
    corner = common.target.coords.min(axis=0)
    sources, targets = common.source.coords - corner, common.target.coords - corner
    with visit(browser, tmp_path / "r.html") as page:
        assert "common to 3 classes" in page.inner_text("#seed-text")
        assert page.inner_text("#class-coverage tbody td") == MARKUP
        find(page, "right MOs")
        pictures = {painted(page, "matrix")}
        for name in ("Rbp4", "Ntsr1", MARKUP):
            choose(page, name)
            exact = own.W[name] @ x
            assert_allclose(shown(page, targets), exact, atol=1e-3 * exact.max())
            connectome = open_connectome(common, cell_class=name)
            assert_table_agrees(page, connectome.anterograde(region="MOs"))
            said = page.inner_text("#seed-text")
            assert f"class {name}." in said
            assert ("never injected" in said) == (name == "Ntsr1")
            borrowed = connectome.coverage.borrowed[x].mean()
            assert (f"{borrowed:.1%} of the seed is borrowed" in said) == (name != "Ntsr1")
            pictures.add(painted(page, "matrix"))
        assert len(pictures) == 4 and page.input_value("#matrix-class") == page.input_value(
            "#class"
        )

        rows = connectome.anterograde(region="MOs").by_region().rows
        local = {name: float(text[:-1]) / 100 for name, text in column(page, "local").items()}
        shares = {r.structure.acronym: r.local_share for r in rows if r.side == "ipsi"}
        assert local == pytest.approx(shares, abs=0.007) and local["MOs"] > 0

        page.select_option("#normalise", "none")
        page.hover("#matrix", position={"x": 135, "y": 110})
        said = page.inner_text("#matrix-text")
        assert said.startswith("MOs right → MOs ipsi") and "borrowed from other classes" in said
        assert_allclose(float(said.split()[5]), connectome.regional().values()[0, 0], 1e-2)

        page.select_option("#direction", label="retrograde")
        find(page, "right VISp")
        exact = connectome.retrograde(region="VISp")
        found = np.nan_to_num(shown(page, sources))
        assert_allclose(found, y @ own.W[MARKUP], atol=1e-3 * np.nanmax(exact.values))
        shares = {r.structure.acronym: r.borrowed_share for r in exact.by_region().rows}
        said = {name: float(text[:-1]) / 100 for name, text in column(page, "borrowed").items()}
        assert said == pytest.approx(shares, abs=0.0051) and said["MOs"] > 0.5
        with page.expect_download() as saved:
            page.click("#save-table")
        rows = list(csv.DictReader(saved.value.path().read_text().splitlines()))
        assert {row["population"] for row in rows} == {f"class {MARKUP}"}
        assert {row["region"]: float(row["borrowed_share"]) for row in rows} == shares
        link, totals = page.get_attribute("#link", "href"), column(page, "total")
    with visit(browser, tmp_path / "r.html", fragment=link) as page:
        assert column(page, "total") == totals


def test_with_regions_as_targets_each_class_has_its_own(region_classes, browser, tmp_path):
    write_report(region_classes.path, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        find(page, "right VISp")
        for name in (MARKUP, "Rbp4"):
            choose(page, name, "#matrix-class")
            connectome = open_connectome(region_classes.path, cell_class=name)
            assert_table_agrees(page, connectome.anterograde(region="VISp"))
            drawn = page.evaluate("[...explorer.values].map((v, i) => v * explorer.to.counts[i])")
            totals = list(table(page).values())
            assert_allclose(sorted(drawn), sorted(totals), atol=1e-3 * max(totals))
        page.select_option("#direction", label="retrograde")
        expected = {r.structure.acronym: r.rests_on or "" for r in connectome.regional().sources}
        assert column(page, "rests on one experiment") == expected and any(expected.values())


def test_one_class_has_a_page_of_its_own(region_classes, tmp_path):
    assert command("report", region_classes.path, tmp_path / "r.html", "--class", "Rbp4") == 0
    text = (tmp_path / "r.html").read_text()
    assert "<dd>class Rbp4</dd>" in text and 'id="class"' not in text
    error = mse_rel(open_connectome(region_classes.path, cell_class="Rbp4"))["voxel_mse_rel"]
    assert "<dd>3 of 6</dd>" in text and f"<dd>{error:.1%}</dd>" in text


def test_classes_share_the_room_and_the_page_says_what_that_costs(
    voxel_classes, browser, tmp_path, monkeypatch
):
    connectome = open_connectome(voxel_classes.path, local=False)
    monkeypatch.setattr(choices, "_MAX_CLASSES", 2)
    for module in ("page", "choices"):  # the factors have all the room
        monkeypatch.setattr(f"bigconn.report.{module}.size_of", lambda *_: 0)
    monkeypatch.setattr(payload, "_FACTOR_BYTES", 3 * 500)
    monkeypatch.setattr(payload, "_LEAST_RANK", 3)
    write_report(connectome, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        find(page, "right VISp")
        choose(page, "Rbp4")
        stated = page.inner_text("#reductions")
        assert "There is no room for Ntsr1." in stated and "source voxels are reduced to" in stated
        rank, error = re.search(r"reduced to (\d+) by SVD.* about ([\d.]+)%", stated).groups()
        rows = page.evaluate("3 * explorer.source.counts.length + explorer.target.counts.length")
        assert int(rank) >= 3 and int(rank) * rows <= 3 * 500
        own = open_connectome(connectome, cell_class="Rbp4")
        assert_table_agrees(page, own.anterograde(region="VISp"))

    left = np.linalg.svd(np.nan_to_num(connectome.dense()), full_matrices=False)[0][:, : int(rank)]
    (U, _), V, W = (
        connectome.fit.factors(),
        own.fit.factors()[1],
        np.nan_to_num(open_connectome(own, borrow=True).dense()),
    )
    gains = np.divide(W, U @ V.T, out=np.ones_like(W), where=U @ V.T > 0)
    lost = np.linalg.norm(left @ left.T @ U @ V.T * gains - W) / np.linalg.norm(W)
    assert float(error) == pytest.approx(100 * lost, rel=0.1)
