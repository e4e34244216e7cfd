"""The report, apart from its explorer."""

import shutil

import numpy as np
import pytest
from browsing import browser_fixture, painted, visit
from numpy.testing import assert_allclose
from report_page import find
from scipy import sparse
from small_fit import FORMULA, MARKUP, command, fitted, labelled_arrays, small_fixture
from support import random_arrays

from bigconn import InputError, open_connectome, open_fit, write_report
from bigconn.report.injections import injection_fits

small, browser = small_fixture(), browser_fixture()


def test_the_page_shows_the_fit_and_names_stay_text(small, browser, tmp_path):
    write_report(small.path, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        find(page, "right markup")
        assert f"from right {MARKUP}, " in page.inner_text("#seed-text")
        assert "no data" not in page.inner_text("#seed-text")
        find(page, "left formula")
        assert "rests on no data" in page.inner_text("#seed-text")
        with page.expect_download() as saved:
            page.click("#save-table")
        assert f'\n"\'{FORMULA}",' in saved.value.path().read_text()
        for cells in ("#ranking td span", "#injections td", "#coverage td"):
            assert {MARKUP, FORMULA} <= set(page.locator(cells).all_inner_texts())
        assert page.locator("img:not([alt])").count() == 0
        assert "This fit is unfinished" in page.inner_text("main > .warning")
        assert "has not converged" in page.inner_text("#convergence")

        before = painted(page, "matrix")
        page.select_option("#normalise", "none")
        assert painted(page, "matrix") != before
        page.hover("#matrix", position={"x": 135, "y": 110})
        pair, value = page.inner_text("#matrix-text").split(": ")
        assert pair == "VISp left → VISp ipsi"
        assert_allclose(
            float(value.split()[0]), open_connectome(small.path).regional().values()[0, 0], 1e-2
        )


@pytest.mark.parametrize("mask", [True, False])
def test_the_fit_to_each_injection_is_the_papers_error(tmp_path, mask):
    own = fitted(tmp_path, labelled_arrays(), mask=mask, injections=[0, 2])
    fits, error = injection_fits(open_connectome(own.fit), own.problem)
    observed = own.problem.arrays()["observed"]  # as in the paper, whatever the fit saw
    P, Y = own.W @ own.X * observed, own.Y * observed
    expected = 2 * ((P - Y) ** 2).sum(axis=0) / (P**2 + Y**2).sum(axis=0)
    assert_allclose([item.error for item in fits], expected)
    assert_allclose(error, 2 * ((P - Y) ** 2)[:, ::2].sum() / (P**2 + Y**2)[:, ::2].sum())
    assert [item.fitted for item in fits] == [True, False, True]
    assert [item.site for item in fits] == own.X.argmax(axis=0).tolist()
    if mask:
        write_report(own.fit, tmp_path / "r.html")
        held_out = (tmp_path / "r.html").read_text().split('id="held-out"')[1].split("</table>")[0]
        assert f"{expected[1]:.1%}" in held_out and held_out.count("<tr><td>") == 1


def test_a_problem_that_moved_or_differs(small, tmp_path, capsys):
    own, out = fitted(tmp_path, random_arrays()), tmp_path / "r.html"
    moved = shutil.move(own.problem.path, tmp_path / "moved.zarr")
    assert command("report", own.path, out, "--problem", small.problem.path) == 1
    assert "is not the problem" in capsys.readouterr().err
    write_report(own.fit, out)
    assert "is gone or has changed" in out.read_text()
    with pytest.raises(InputError, match="`force=True`"):
        write_report(own.fit, out, problem=moved)
    write_report(own.fit, out, problem=moved, force=True)
    assert "training MSErel" in out.read_text()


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


def test_every_held_out_measure_stands_beside_the_kernel_models(small, browser, tmp_path):
    own = {"voxel_mse_rel": 0.25, "regional_mse_rel": 0.146, "per_unit_mse_rel": 0.5}
    own |= {"overlap": 0.6, "log_correlation": 0.81}
    kernel = dict(zip(own, (0.36, 0.134, 0.5, 0.646, 0.8), strict=True))
    fit = open_fit(small.path)
    fit.choice = {"held_out": 34, **own, "kernel": kernel}
    write_report(fit, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        lines = page.locator("#prediction tbody tr").all_inner_texts()
        assert "34 held-out injections" in page.inner_text("#prediction")
    assert sorted(line.split("\t")[1:] for line in lines) == [
        ["0.600", "0.646", "worse"],
        ["0.810", "0.800", "better"],
        ["14.6%", "13.4%", "worse"],
        ["25.0%", "36.0%", "better"],
        ["50.0%", "50.0%", "the same"],
    ]
