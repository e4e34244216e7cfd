"""A division without an injection has no data: it is never a zero, nor near its neighbour's."""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest
from browsing import browser_fixture, visit
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from report_page import find, table
from scipy.spatial.distance import cdist
from small_fit import BRAIN, brain_arrays, command, fitted

import bigconn
from bigconn.report import payload
from bigconn.report.choices import choices_of

browser = browser_fixture()
CORTEX, THALAMUS, CP = (993, 385), (170, 549), 672


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """Eight injections lie in the cortex, and one in LGd. The rim of that one is in CP."""
    arrays = brain_arrays(sources=(*CORTEX, *THALAMUS, CP))
    labels, coords = arrays["source_labels"], arrays["source_coords"]
    cortical = arrays["X"] * np.isin(labels, CORTEX)[:, None]
    X = np.column_stack([cortical, np.linalg.norm(coords - (8, 8, 9), axis=1) < 1.5])
    arrays |= {"X": X, "Y": np.column_stack([arrays["Y"], arrays["Y"][::-1, 0]])}
    options = {"model": "extended", "divisions": "Isocortex,TH,CP", "lam": None, "smoothing": 1}
    own = fitted(tmp_path_factory.mktemp("fit"), arrays, block_rows=None, **options)
    connectome = bigconn.open_connectome(own.fit)
    W = connectome.dense()
    assert X[labels == CP].any() and (np.isnan(W) == (labels == CP)).all()
    facts = {"connectome": connectome, "W": np.nan_to_num(W), "blank": labels == CP}
    return SimpleNamespace(**vars(own) | facts)


def test_distances_and_statuses_stay_within_a_division(own):
    places, injected = own.source_coords * BRAIN.voxel_um, own.X.any(axis=1)
    distance = np.full(len(places), np.nan)
    for division in (CORTEX, THALAMUS):
        inside = np.isin(own.source_labels, division)
        distance[inside] = cdist(places[inside], places[inside & injected]).min(axis=1)
    coverage = own.connectome.coverage
    assert_allclose(coverage.distance, distance)
    cases = [own.blank, injected, distance <= 500]
    assert_array_equal(coverage.status, np.select(cases, ["unreached", "injected", "near"], "far"))
    beside_the_cortex = cdist(places, places[injected]).min(axis=1) <= 500
    assert (beside_the_cortex & (coverage.status == "far")).any()


def test_a_retrograde_map_and_its_table_leave_it_out(own):
    result = own.connectome.retrograde(region="VISp")
    exact = own.W[(own.target_labels == 385) & (own.target_coords[:, 2] >= 6)].sum(axis=0)
    assert_allclose(result.values, np.where(own.blank, np.nan, exact))
    last = result.by_region().rows[-1]
    assert (last.structure.acronym, last.flagged_share, last.voxels) == ("CP", 1, own.blank.sum())
    assert np.isnan([last.total, last.mean, last.share, last.low_90, last.mean_low_90]).all()
    assert last.support == "unmeasured"
    assert result.by_region().plot().axes[0].get_yticklabels()[-1].get_text() == "CP (unknown)"
    root = result.by_region("root").rows[0]
    assert_allclose([root.total, root.mean], [exact.sum(), exact[~own.blank].mean()])
    assert root.flagged_share >= own.blank.mean()


def test_a_seed_there_has_no_values_and_one_that_reaches_into_it_says_so(own, caplog):
    result = own.connectome.anterograde(region="CP")
    assert np.isnan(result.values).all() and result.flagged.all()
    assert all(np.isnan(row.total) for row in result.by_region().rows)
    assert_allclose(own.connectome.anterograde(region="root").values, own.W.sum(axis=1))
    assert f"{own.blank.mean():.1%} of the seed lies where the fit has no values" in caplog.text


def test_its_row_of_the_matrix_and_of_a_network_is_unknown(own):
    matrix = own.connectome.regional()
    row = matrix.sources[-1]
    assert (row.name, row.status, row.injected_share) == ("CP_right", "unreached", 0)
    assert np.isnan(matrix.values()[-1]).all() and np.isfinite(matrix.values()[:-1]).all()
    assert_array_equal(matrix.support() == "unmeasured", np.isnan(matrix.values()))
    mean = own.W[own.target_coords[:, 2] >= 6][:, ~own.blank].mean()
    assert_allclose(own.connectome.regional("root").values("both")[0, 0], mean)
    network = own.connectome.network()
    unknown = [name.startswith("CP") for name in network.names]
    assert_array_equal(~network.known.any(axis=1), unknown)
    assert network.flagged[unknown].all() and np.isnan(network.weights[unknown]).all()


def test_the_commands_write_no_zeros_for_it(own, tmp_path, capsys):
    assert command("predict", own.path, "--region", "CP", "--json") == 0
    rows = json.loads(capsys.readouterr().out)["regions"]
    assert {(row["total"], row["flagged_share"]) for row in rows} == {(None, 1)}
    assert command("regional", own.path, tmp_path / "r.csv") == 0
    last = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))[-1]
    assert (last["status"], last["mean_distance_um"], last["VISp_ipsi"]) == ("unreached", "", "")
    assert command("export", own.path, tmp_path / "f.npz") == 0
    with np.load(tmp_path / "f.npz") as file:
        assert_array_equal(file["source_no_data"], own.blank)
        offsets = file["local_target_places"][:, None] - file["local_source_places"]
        shapes = np.exp(-(offsets**2).sum(axis=2)[..., None] / (2 * file["local_widths"] ** 2))
        joined = file["local_target_tissues"][:, None] == file["local_source_tissues"]
        K = np.nan_to_num(shapes @ file["local_heights"]) * joined
        assert K.any() and np.allclose(file["U"] @ file["V"].T + K, own.W)
    for name, *seed in (
        ("a.png", "--region", "CP", "--view", "slices"),
        ("b.gif", "--voxel", "3,7,9", "--to", "3,1,9", "--frames", 2),
    ):
        assert command("predict", own.path, tmp_path / name, *seed) == 0
        with Image.open(tmp_path / name) as picture:
            assert picture.width > 400


def test_the_report_shows_it_as_unknown_and_keeps_the_local_term_in_its_tissue(
    own, browser, tmp_path
):
    bigconn.write_report(own.path, tmp_path / "r.html")
    script = "(all) => all.map((at) => explorer.values[explorer.to.grid[explorer.to.index(at)]])"
    with visit(browser, tmp_path / "r.html") as page:
        assert "unknown, not zero: CP." in page.inner_text("#coverage")
        find(page, "right CP")
        assert "its projections are unknown" in page.inner_text("#seed-text")
        assert np.isnan(list(table(page).values())).all()
        assert page.inner_text("#map-text").startswith("No value")

        find(page, "right VISp")
        exact = own.W[:, own.source_labels == 385].sum(axis=1)
        shown = page.evaluate(script, own.target_coords.tolist())
        assert_allclose(shown, exact, atol=1e-3 * exact.max())

        page.select_option("#direction", label="retrograde")
        exact = own.connectome.retrograde(region="VISp").values
        shown = page.evaluate(script, own.source_coords.tolist())
        assert_allclose(shown, exact, atol=1e-3 * np.nanmax(exact))
        assert [name for (_, name), total in table(page).items() if np.isnan(total)] == ["CP"]


def test_the_report_lowers_the_rank_only_if_the_zeros_leave_no_room(own, tmp_path, monkeypatch):
    kept = own.target_labels == 385
    arrays = {name: getattr(own, name) for name in ("X", "source_coords", "source_labels", "atlas")}
    arrays |= {name: getattr(own, name)[kept][:20] for name in ("Y", "target_coords")}
    problem = bigconn.import_arrays(tmp_path / "problem.zarr", **arrays)
    monkeypatch.setattr(payload, "_FACTOR_BYTES", 8 * (problem.nx + 20))  # the rank is 9
    for divisions, rank in (("Isocortex,TH,CP", 9), ("none", 8)):
        fit = bigconn.fit(problem, tmp_path / divisions, sigma=3, divisions=divisions)
        connectome = bigconn.open_connectome(fit)
        data, _ = payload.explorer_data(connectome, choices_of(connectome, None)[0], None)
        assert data["choices"][0]["source"]["rank"] == rank


@pytest.mark.parametrize("whole", ["operator", "factors"])
def test_all_of_w_comes_with_a_warning_of_its_false_zeros(own, caplog, whole):
    getattr(own.connectome, whole)()
    assert f"{own.blank.sum()} of the sources have no data" in caplog.text
