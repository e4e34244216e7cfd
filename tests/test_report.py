"""The report, driven in headless Chromium."""

import os
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import sync_playwright
from scipy import sparse
from small_fit import FORMULA, MARKUP, fitted, labelled_arrays, small_fixture
from support import random_arrays, refused, run

import bigconn
from bigconn import InputError, open_connectome, write_report
from bigconn.report import payload, topview
from bigconn.report.injections import injection_fits, mse_rel

small = small_fixture()


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@contextmanager
def visit(browser, path):
    """The page, which may neither log a fault nor ask for anything but itself."""
    page, faults, requests = browser.new_page(viewport={"width": 1200, "height": 900}), [], []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert faults == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def click(page, seeds, i, k):
    """Click the column of voxels (i, :, k), working out its place from the coordinates alone."""
    x, y = k - seeds[:, 2].min() + 0.5, i - seeds[:, 0].min() + 0.5
    point = page.evaluate("([x, y]) => explorer.from.onCanvas(x, y)", [float(x), float(y)])
    zoom = page.evaluate("byId('seed').clientWidth / byId('seed').width")
    page.click("#seed", position={"x": point[0] * zoom, "y": point[1] * zoom})


def shown(page):
    return np.array(page.evaluate("[...explorer.values]"))


def painted(page, name="map"):
    return page.evaluate("(id) => byId(id).toDataURL()", name)


def from_above(values, coords):
    return np.bincount(
        np.unique(coords[:, 0] * 1000 + coords[:, 2], return_inverse=True)[1], values
    )


def assert_clicks_move_the_map(page, connectome, columns):
    pictures = set()
    for direction, seeds, ask in (
        ("anterograde", connectome.source.coords, connectome.anterograde),
        ("retrograde", connectome.target.coords, connectome.retrograde),
    ):
        page.select_option("#direction", label=direction)
        for i, k in columns:
            click(page, seeds, i, k)
            under = (seeds[:, 0] == i) & (seeds[:, 2] == k)
            exact = ask(weights=under / under.sum())
            expected = from_above(exact.values, exact.coords)
            assert_allclose(shown(page), expected, atol=2e-4 * expected.max())
            pictures.add(painted(page))
    assert len(pictures) == 2 * len(columns)


def test_the_explorer_shows_the_fit_and_names_stay_text(small, browser, tmp_path):
    write_report(small.path, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        assert_clicks_move_the_map(page, open_connectome(small.path), [(1, 0), (4, 3)])
        page.select_option("#direction", label="anterograde")
        click(page, small.source_coords, 4, 3)
        page.keyboard.press("ArrowDown")
        assert f"right {MARKUP}, " in page.inner_text("#seed-text")
        assert "no data" not in page.inner_text("#seed-text")
        click(page, small.source_coords, 10, 0)
        assert "rests on no data" in page.inner_text("#seed-text")
        for section in ("#injections", "#coverage"):
            assert {MARKUP, FORMULA} <= set(page.locator(f"{section} td").all_inner_texts())
        assert page.locator("img:not([alt])").count() == 0
        assert "has not converged" in page.inner_text("#convergence")

        before = painted(page, "matrix")
        page.select_option("#normalise", "none")
        assert painted(page, "matrix") != before
        page.hover("#matrix", position={"x": 135, "y": 110})
        pair, value = page.inner_text("#matrix-text").split(": ")
        assert pair == "VISp left → VISp ipsi"
        assert_allclose(float(value), open_connectome(small.path).regional().values()[0, 0], 1e-2)


def test_a_large_fit_is_reduced_and_says_by_how_much(small, browser, tmp_path, monkeypatch):
    sides = (small.source_coords, small.target_coords)
    flat = np.array([from_above(row, sides[0]) for row in small.W])
    flat = np.array([from_above(column, sides[1]) for column in flat.T])
    monkeypatch.setattr(payload, "_FACTOR_BYTES", 2 * 2 * sum(flat.shape))
    write_report(small.path, tmp_path / "r.html")
    left, spectrum, right = np.linalg.svd(flat)
    error = np.linalg.norm(spectrum[2:]) / np.linalg.norm(spectrum)
    with visit(browser, tmp_path / "r.html") as page:
        assert f"to 2 by SVD, which changes the flattened matrix by {error:.2%}" in page.content()
        click(page, small.source_coords, 0, 0)
        best = (left[0, :2] * spectrum[:2]) @ right[:2] / from_above(None, sides[0])[0]
        assert_allclose(shown(page), best.clip(0), atol=1e-3 * best.max())


def test_a_view_keeps_right_on_the_right_and_merges_pixels(tmp_path, monkeypatch):
    atlas = bigconn.Atlas((12, 6, 6), (100.0,) * 3, "LSA")
    target = open_connectome(fitted(tmp_path, random_arrays() | {"atlas": atlas}).fit).target
    view = topview.TopView(target)
    i, j, k = target.coords.T
    row, column = np.divmod(view.cells[view.pixel], view.shape[1])
    assert (row == k.max() - k).all() and (column == i.max() - i).all()
    assert (j[view.top][view.pixel] >= j).all()
    monkeypatch.setattr(topview, "_MAX_PIXELS", 20)
    merged = topview.TopView(target)
    assert (merged.binning, merged.shape) == (2, (3, 6))
    assert (merged.cells[merged.pixel] == row // 2 * 6 + column // 2).all()


@pytest.mark.parametrize("mask", [True, False])
def test_the_fit_to_each_injection_is_the_papers_error(tmp_path, mask):
    own = fitted(tmp_path, labelled_arrays(), mask=mask, injections=[0, 2])
    fits = injection_fits(open_connectome(own.fit), own.problem)
    observed = own.problem.arrays()["observed"]  # as in the paper, whatever the fit saw
    P, Y = own.W @ own.X * observed, own.Y * observed
    expected = 2 * ((P - Y) ** 2).sum(axis=0) / (P**2 + Y**2).sum(axis=0)
    assert_allclose([mse_rel([item]) for item in fits], expected)
    assert [item.fitted for item in fits] == [True, False, True]
    assert [item.site for item in fits] == own.X.argmax(axis=0).tolist()


def test_a_problem_that_moved_or_differs(small, tmp_path):
    own, out = fitted(tmp_path, random_arrays()), tmp_path / "r.html"
    moved = shutil.move(own.problem.path, tmp_path / "moved.zarr")
    assert "is not the problem" in refused("report", own.path, out, "--problem", small.problem.path)
    write_report(own.fit, out)
    assert "is gone or has changed" in out.read_text()
    with pytest.raises(InputError, match="--force"):
        write_report(own.fit, out, problem=moved)
    write_report(own.fit, out, problem=moved, force=True)
    assert "training MSErel" in out.read_text()


@pytest.mark.parametrize("shape", [(40,), (8, 7)])
def test_lines_and_sheets_of_voxels(browser, tmp_path, shape):
    own = fitted(tmp_path, random_arrays(source_shape=shape, target_shape=shape))
    write_report(own.fit, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        page.click("#seed", position={"x": 1, "y": 1})
        first, order = (
            np.lexsort(own.source_coords.T[::-1])[0],
            np.lexsort(own.target_coords.T[::-1]),
        )
        assert_allclose(shown(page), own.W[order, first], atol=1e-3 * own.W.max())


def test_without_coordinates_or_labels_the_rest_is_shown(browser, tmp_path):
    path = sparse.csgraph.laplacian(sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(30, 30)))
    X, Y = np.eye(30)[:, ::9], np.random.default_rng(0).random((30, 4))
    own = fitted(tmp_path, {"X": X, "Y": Y, "Lx": path, "Ly": path}, rank=2)
    write_report(own.fit, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        assert "no coordinates" in page.inner_text("#explorer")
        assert "no labels" in page.inner_text("#regional")
        assert page.locator("#injections tbody tr").count() == 4
    with pytest.raises(InputError, match="no target coordinates"):
        open_connectome(own.fit).anterograde(index=0).volume()


def test_visual_cortex_imported_without_an_atlas(data, browser, tmp_path):
    problem = bigconn.import_problem(data / "visual_cortex/visual34.npz", tmp_path / "p.zarr")
    fit = bigconn.fit(problem, tmp_path / "f.zarr", rank=16, lam=1e5, max_iter=10, levels=1)
    for flags, name in (([], "385"), (["--atlas", data / "allen_cache"], "right VISp")):
        run("report", fit.path, tmp_path / "r.html", "--force", *flags)
        with visit(browser, tmp_path / "r.html") as page:
            assert_clicks_move_the_map(page, open_connectome(fit), [(88, 82), (96, 84)])
            assert f"Seed: {name}, under voxel (96, " in page.inner_text("#seed-text")


def test_whole_brain(data, browser, tmp_path):
    cache = data / "whole_brain"
    ids = sorted(path.name.removeprefix("experiment_") for path in cache.glob("experiment_*"))
    run("import", cache, tmp_path / "p.zarr", "--ids", ",".join(ids[::50]))
    fit = bigconn.fit(
        tmp_path / "p.zarr", tmp_path / "f.zarr", rank=8, lam=1e5, max_iter=1, levels=1
    )
    connectome = open_connectome(fit)
    assert connectome.shape == (448_962, 226_346)
    write_report(connectome, tmp_path / "r.html")
    # What the factors of any higher rank could add.
    assert (tmp_path / "r.html").stat().st_size + payload._FACTOR_BYTES * 4 / 3 < 30e6
    with visit(browser, tmp_path / "r.html") as page:
        assert "448,962 target voxels are reduced to" in page.inner_text("#reductions")
        assert_clicks_move_the_map(page, connectome, [(35, 70), (92, 84)])
