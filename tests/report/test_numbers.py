"""The report, in headless Chromium, has the numbers of `predict` for every seed."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from browsing import browser_fixture, choose, visit
from divided_brain import ATLAS
from many_experiments import ARRAYS, DIRECT, FITTED, TARGET, imported
from numpy.testing import assert_allclose
from report_page import find
from reported_classes import STRONG, TOLERANCES, WEAK, written

import bigconn
from bigconn import open_connectome

browser = browser_fixture()


def every_seed(page, connectome):
    """The page's rows and map for each region in each direction, and the answer of `predict`."""
    script = """(direction) => {
        explorer.face(direction);
        const seeds = explorer.from.areas.flatMap(({ acronym, hemisphere, empty }, area) => {
            if (empty) return [];
            explorer.sow({ area });
            const [{ rows, values }, grid] = [explorer.maps[0], [...explorer.to.grid]];
            return { direction, acronym, hemisphere, rows, values: [...values], grid };
        });
        return JSON.stringify(seeds); // far quicker to pass than the objects
    }"""
    for side, ask in (("source", connectome.anterograde), ("target", connectome.retrograde)):
        for seed in json.loads(page.evaluate(script, side)):
            seed["values"] = np.array(seed["values"], float)
            yield seed, ask(region=seed["acronym"], hemisphere=seed["hemisphere"])


def assert_rows_agree(rows, exact):
    expected = {(each["region"], each["hemisphere"]): each for each in exact.by_region().records()}
    assert sorted((row["acronym"], row["hemisphere"]) for row in rows) == sorted(expected)
    for row in rows:
        record = expected[row["acronym"], row["hemisphere"]]
        assert row["support"] == record["support"]
        for name, tolerance in TOLERANCES.items():
            key = re.sub("_(.)", lambda match: match[1].upper(), name.removesuffix("_90"))
            pair = np.array([row.get(key), record.get(name)], float)
            assert_allclose(*pair, rtol=tolerance, err_msg=f"{exact.title}: {name} of {record}")


@pytest.mark.parametrize("borrow", [False, True])
def test_every_seed_and_class_has_the_numbers_of_predict(reported, browser, tmp_path, borrow):
    common = open_connectome(reported.common, borrow=borrow, cell_class=STRONG if borrow else None)
    corner, shares = TARGET.min(axis=0), set()
    with visit(
        browser, written(common, tmp_path / "r.html") if borrow else reported.report
    ) as page:
        for name in [STRONG] if borrow else [None, WEAK, STRONG]:
            if not borrow:
                choose(page, name)
            for seed, exact in every_seed(page, open_connectome(common, cell_class=name)):
                assert_rows_agree(seed["rows"], exact)
                shares |= {(seed["direction"], 0 < row["flaggedShare"] < 1) for row in seed["rows"]}
                volume = np.reshape(seed["grid"], np.ptp(TARGET, axis=0) + 1)
                cell = volume[tuple((exact.coords - corner).T)]
                known = np.bincount(cell, ~np.isnan(exact.values))
                assert np.array_equal(np.isnan(seed["values"]), known == 0)
                if seed["direction"] == "target" and known.any():  # the unmeasured adds nothing
                    sums = np.bincount(cell, np.nan_to_num(exact.values))
                    found = np.nan_to_num(seed["values"]) * known
                    assert_allclose(found, sums, atol=0.1 * sums.max())
    assert ("target", True) in shares and (borrow or ("source", True) in shares)


def test_with_regions_as_targets_the_numbers_are_those_of_predict(
    region_classes, browser, tmp_path
):
    connectome = open_connectome(region_classes.path, cell_class="Rbp4")
    with visit(browser, written(connectome, tmp_path / "r.html")) as page:
        for seed, exact in every_seed(page, connectome):
            assert_rows_agree(seed["rows"], exact)


def test_the_midline_is_shared_among_targets_as_in_predict(browser, tmp_path):
    """This grid's middle is a plane of voxels, and one region lies wholly in it."""
    labels = np.where((TARGET[:, 2] == 6) & (TARGET[:, 1] == 7), 509, ARRAYS["target_labels"])
    atlas = replace(ATLAS, shape=(16, 10, 13))
    problem = imported(tmp_path / "problem", atlas=atlas, target_labels=labels)
    connectome = open_connectome(bigconn.fit(problem, tmp_path / "f", injections=FITTED, **DIRECT))
    with visit(browser, written(connectome, tmp_path / "r.html")) as page:
        for seed, exact in every_seed(page, connectome):
            assert_rows_agree(seed["rows"], exact)
        page.fill("#region", "subiculum")
        assert page.locator("#region-list li").all_inner_texts() == ["SUBd (right): Subiculum"]
        page.select_option("#direction", label="anterograde")
        find(page, "VISp")
        find(page, "left subiculum", "#partner")
        assert "shares what lies on the midline" in page.inner_text("#connection")
