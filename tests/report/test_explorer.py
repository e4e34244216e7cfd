"""The report's explorer, driven in headless Chromium and checked against the dense matrix."""

import csv

import numpy as np
import pytest
from browsing import DESKTOP, browser_fixture, painted, shown, visit
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image
from report_page import PHONE, column, find, table
from small_fit import BRAIN, brain_fixture, brain_labels, command, fitted, voxels_of
from support import LONG, random_arrays

import bigconn
from bigconn import open_connectome, write_report
from bigconn.plotting.figures import png
from bigconn.report import cells, payload

brain, browser = brain_fixture(), browser_fixture()
SLICES = ("coronal", "sagittal", "horizontal")
LABELS = {"MOs": 993, "VISp": 385, "LGd": 170, "TH-unassigned": 549, "CP": 672}


@pytest.fixture(scope="module")
def report(brain, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "r.html"
    write_report(brain.fit, path)
    return path


@pytest.fixture
def undrawn(monkeypatch):
    """Painting the still pictures takes most of a small report's time. Other tests do it."""
    monkeypatch.setattr("bigconn.report.page.png", lambda figure: png(Figure((1, 1))))


def places(page):
    """Where the coronal, horizontal and sagittal slices are: along the CCF's three axes."""
    titles = (page.inner_text(f"#{SLICES[i]}-title") for i in (0, 2, 1))
    return np.array([float(title.split()[-2]) for title in titles])


def assert_table_agrees(page, exact, tolerance=5.1e-4):
    """By default, to the four digits that the page prints."""
    expected = {(row.hemisphere, row.structure.acronym): row.total for row in exact.rows}
    found = table(page)
    assert found.keys() == expected.keys()
    totals = [found[key] for key in expected], list(expected.values())
    assert_allclose(*totals, rtol=tolerance)


def press(page, name, column, row, device=DESKTOP):
    script = "([n, c, r]) => explorer.slices.find((each) => each.name === n).onCanvas(c, r)"
    x, y = page.evaluate(script, [name, column + 0.5, row + 0.5])
    (page.tap if device is PHONE else page.click)(f"#{name}", position={"x": x, "y": y})


@pytest.mark.parametrize("device", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_picking_a_region_moves_the_slices_and_fills_the_table(brain, browser, report, device):
    connectome, labels = open_connectome(brain.fit), brain_labels()
    with visit(browser, report, device) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == device["viewport"]["width"]
        find(page, "right MOs")
        before = [painted(page, name) for name in SLICES]
        find(page, "right VISp")
        assert not {painted(page, name) for name in SLICES} & set(before)
        assert labels[tuple((places(page) / BRAIN.voxel_um).astype(int))] == 385
        exact = brain.W @ voxels_of(brain, "source", 385)
        assert_allclose(shown(page, brain.target_coords), exact, atol=1e-3 * exact.max())
        ranked = connectome.anterograde(region="VISp").by_region()
        assert_table_agrees(page, ranked)
        assert list(table(page)) == [(row.hemisphere, row.structure.acronym) for row in ranked.rows]

        page.click("#ranking span:text-is('CP') >> nth=0")
        peak = brain.target_coords[(exact * voxels_of(brain, "target", 672, "right")).argmax()]
        assert_allclose(places(page), peak * BRAIN.voxel_um)
        press(page, "coronal", 2, 5, device)
        assert_allclose(places(page), np.multiply([peak[0], 5, 2], BRAIN.voxel_um))

        page.select_option("#direction", label="retrograde")
        find(page, "left TH-unassigned")
        exact = connectome.retrograde(region="TH-unassigned", hemisphere="left")
        assert_table_agrees(page, exact.by_region())
        # The slices would miss the sources there, so they go to the map's peak.
        assert_allclose(places(page), exact.coords[exact.peak] * BRAIN.voxel_um)


def test_a_click_or_a_key_moves_the_seed_and_a_link_brings_it_back(brain, browser, report):
    with visit(browser, report) as page:
        find(page, "right VISp")
        page.select_option("#mode", label="the seed")
        depth = int(places(page)[1] / 50)
        press(page, "horizontal", 8, 12)
        page.keyboard.press("ArrowDown")
        (index,) = np.flatnonzero((brain.source_coords == (13, depth, 8)).all(axis=1))
        exact = brain.W[:, index]
        assert_allclose(shown(page, brain.target_coords), exact, atol=1e-3 * exact.max())
        assert_table_agrees(
            page, open_connectome(brain.fit).anterograde(index=index).by_region(), 1e-3
        )
        assert f"(1300, {50 * depth}, 1600) µm, right VISp" in page.inner_text("#seed-text")
        page.select_option("#scale", "log")
        page.locator("#sagittal-place").fill("3")
        assert places(page)[2] == 600
        link, picture = page.get_attribute("#link", "href"), painted(page, "sagittal")
    with visit(browser, report, fragment=link) as page:
        assert painted(page, "sagittal") == picture
        find(page, "right MOs")
        link, totals = page.get_attribute("#link", "href"), table(page)
    with visit(browser, report, fragment=link) as page:
        assert table(page) == totals


def test_names_lie_over_their_own_tissue_and_both_buttons_save(browser, report):
    labels, seen = brain_labels(), set()
    with visit(browser, report) as page:
        for name, x, y in page.evaluate("explorer.slices[1].captions"):
            point = page.evaluate("([x, y]) => explorer.slices[1].pointAt(x, y)", [x, y])
            assert labels[tuple(point)] == LABELS[name]
            seen.add(name)
        assert {"MOs", "VISp", "CP", "LGd"} <= seen
        with page.expect_download() as saved:
            page.click("#save")
        with Image.open(saved.value.path()) as picture:
            assert picture.width > 2000 and len(picture.getcolors(10**6)) > 100
        with page.expect_download() as saved:
            page.click("#save-table")
        rows = csv.DictReader(saved.value.path().read_text().splitlines())
        assert {(r["hemisphere"], r["region"]): float(r["total"]) for r in rows} == table(page)


def test_with_too_many_regions_for_exact_totals_the_page_says_so(
    brain, browser, tmp_path, monkeypatch, undrawn
):
    monkeypatch.setattr(payload, "MAX_TOTALS", 0)
    write_report(brain.path, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        assert "summed from these reduced values" in page.inner_text("#reductions")
        find(page, "right MOs")
        assert_table_agrees(
            page, open_connectome(brain.fit).anterograde(region="MOs").by_region(), 1e-3
        )


def test_a_large_fit_is_reduced_and_says_by_how_much(
    brain, browser, tmp_path, monkeypatch, undrawn
):
    monkeypatch.setattr(cells, "_MAX_CELLS", 500)
    monkeypatch.setattr(payload, "_FACTOR_BYTES", 2 * 400)
    for module in ("page", "choices"):  # the factors have all of that
        monkeypatch.setattr(f"bigconn.report.{module}.size_of", lambda *_: 0)
    write_report(brain.path, tmp_path / "r.html")
    left, spectrum, right = np.linalg.svd(brain.W, full_matrices=False)
    error = np.linalg.norm(spectrum[2:]) / np.linalg.norm(spectrum)
    best = (left[:, :2] * spectrum[:2]) @ right[:2] @ voxels_of(brain, "source", 993)
    keys = np.column_stack([brain.target_coords // 2, brain.target_labels])
    cell = np.unique(keys, axis=0, return_inverse=True)[1].reshape(-1)
    with visit(browser, tmp_path / "r.html") as page:
        stated = page.inner_text("#reductions")
        assert f"to 2 by SVD, which changes W by {error:.2%}" in stated
        assert f"1,920 target voxels are reduced to {cell.max() + 1} cells" in stated
        find(page, "right MOs")
        means = (np.bincount(cell, best) / np.bincount(cell))[cell]
        assert_allclose(shown(page, brain.target_coords), means, atol=0.02 * best.max())
        exact = open_connectome(brain.fit).anterograde(region="MOs")
        assert_table_agrees(page, exact.by_region())


@pytest.mark.parametrize("shapes", [[(40,), (40,)], [(8, 7), (8, 7)], [(8, 7), (5, 4, 3)]])
def test_lines_and_sheets_of_voxels_and_sides_on_different_grids(browser, tmp_path, shapes):
    first, second = (random_arrays(source_shape=shape, target_shape=shape) for shape in shapes)
    sources = {key: first[key] for key in ("X", "source_coords", "source_labels")}
    own = fitted(tmp_path, second | sources | {"missing": second["Y"] < 0})
    write_report(own.fit, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        page.select_option("#mode", label="the seed")
        assert page.locator(".panels canvas:visible").count() == 1
        last = own.source_coords[:, 0].argmax()
        page.evaluate(
            "(at) => explorer.move(explorer.from.pointAt(at))", own.source_coords[last].tolist()
        )
        points = page.evaluate(
            "(all) => all.map((at) => explorer.to.pointAt(at))", own.target_coords.tolist()
        )
        exact = own.W[:, last]
        assert_allclose(shown(page, np.array(points)), exact, atol=1e-3 * exact.max())
        page.select_option("#mode", label="the slices")
        assert page.locator(".panels canvas:visible").count() == (3 if len(shapes[1]) == 3 else 1)


def test_visual_cortex_imported_without_an_atlas(data, browser, tmp_path, undrawn):
    problem = bigconn.import_problem(data / "visual_cortex/visual34.npz", tmp_path / "p.zarr")
    fit = bigconn.fit(problem, tmp_path / "f.zarr", rank=16, lam=1e5, max_iter=10, levels=1)
    exact = open_connectome(fit).anterograde(region=385).by_region().rows
    for flags, name in (([], "385"), (["--atlas", data / "allen_cache"], "right VISp")):
        assert command("report", fit.path, tmp_path / "r.html", "--force", *flags) == 0
        with visit(browser, tmp_path / "r.html") as page:
            assert f"from {name}, 3,653 voxels" in page.inner_text("#seed-text")
            assert_allclose(list(table(page).values()), [row.total for row in exact], rtol=1e-3)
            ranges = [text.split(" to ") for text in column(page, "90% range").values()]
            expected = [(row.low_90, row.high_90) for row in exact]
            assert_allclose(np.array(ranges, float), expected, rtol=0.051)
            assert "calibrated on" in page.inner_text("#table-notes")
            listed = page.locator("#experiments tbody td:first-child").all_inner_texts()
            assert listed == [each.id for each in bigconn.experiments(fit)] and len(listed) == 34


def test_whole_brain(data, browser, tmp_path, monkeypatch):
    """In its short form it has an eighth of the voxels, and of the room for them."""
    cache, (resolution, fewer) = data / "whole_brain", (100, 1) if LONG else (200, 8)
    monkeypatch.setattr(cells, "_MAX_CELLS", cells._MAX_CELLS // fewer)
    ids = sorted(path.name.removeprefix("experiment_") for path in cache.glob("experiment_*"))
    flags = "--ids", ",".join(ids[::50]), "--resolution", resolution
    assert command("import", cache, tmp_path / "p.zarr", *flags) == 0
    fit = bigconn.fit(
        tmp_path / "p.zarr", tmp_path / "f.zarr", rank=8, lam=1e5, max_iter=1, levels=1
    )
    connectome = open_connectome(fit)
    assert_allclose(np.multiply(connectome.shape, fewer), (448_962, 226_346), rtol=0.06)
    write_report(connectome, tmp_path / "r.html")
    # What the factors of any higher rank could add.
    assert (tmp_path / "r.html").stat().st_size + payload._FACTOR_BYTES * 4 / 3 < 30e6
    with visit(browser, tmp_path / "r.html") as page:
        assert f"{connectome.shape[0]:,} target voxels are reduced to" in page.inner_text(
            "#reductions"
        )
        find(page, "right CP")
        before = places(page)
        find(page, "right VISp")
        assert (places(page) != before).all()
        assert_table_agrees(page, connectome.anterograde(region="VISp").by_region())
