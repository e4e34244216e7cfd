"""Questions to a fit whose targets are regions, checked against its dense W."""

import csv

import numpy as np
import pytest
from browsing import browser_fixture, visit
from numpy.testing import assert_allclose, assert_array_equal
from regional_fit import COLUMNS, IDS, annotation, inside, size, table_fit, table_problem
from report_page import find, table
from scipy.io import loadmat
from small_fit import command

import bigconn
from bigconn import InputError

browser = browser_fixture()
MEASURED = [name for name in COLUMNS if name != "LGd_contra"]


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    return table_fit(table_problem(folder), folder / "fit.zarr")


def by_name(table):
    return {f"{row.structure.acronym}_{row.side}": row for row in table.rows}


def test_a_table_has_each_column_with_its_side_and_size(own):
    result = own.connectome.anterograde(region="VISp")
    rows, whole = by_name(result.by_region()), own.strength("VISp", *MEASURED)
    assert sorted(rows) == sorted(MEASURED)
    for name, row in rows.items():
        total = own.strength("VISp", name)
        mean = total / size(name) if size(name) else np.nan
        assert (row.voxels, row.hemisphere == "right") == (size(name), name.endswith("ipsi"))
        assert_allclose([row.total, row.mean, row.share], [total, mean, total / whole])
    ranked = [name for name in by_name(result.by_region(rank_by="mean")) if "ipsi" in name]
    means = [rows[name].mean for name in ranked[:-1]]
    assert ranked[-1] == "SUBd_ipsi" and means == sorted(means, reverse=True)
    assert "Absent" not in result.by_region().text()


def test_a_column_that_no_experiment_measured_is_unknown_and_not_zero(own, tmp_path):
    result, empty = own.connectome.anterograde(region="LGd"), COLUMNS.index("LGd_contra")
    assert np.flatnonzero(np.isnan(result.values)) == np.flatnonzero(result.flagged) == [empty]
    result.save(tmp_path / "map.csv")
    rows = list(csv.DictReader((tmp_path / "map.csv").read_text().splitlines()))
    sides = {"right": "ipsi", "left": "contra"}
    assert [f"{row['region']}_{sides[row['hemisphere']]}" for row in rows] == COLUMNS
    assert [int(row["voxels"]) for row in rows] == list(map(size, COLUMNS))
    with pytest.raises(InputError, match="no target region on the left"):
        own.connectome.retrograde(region="LGd", hemisphere="left")
    with pytest.raises(InputError, match="left LGd, which no experiment measured"):
        own.connectome.retrograde(index=empty)


@pytest.mark.parametrize(
    "seed, columns, title",
    [
        ({"region": "VISp"}, ["VISp_ipsi"], "right VISp"),
        ({"region": "VISp", "hemisphere": "left"}, ["VISp_contra"], "left VISp"),
        ({"region": "Isocortex"}, ["VISp_ipsi", "MOs_ipsi"], "right Isocortex"),
        ({"region": "MOs", "hemisphere": "both"}, ["MOs_ipsi", "MOs_contra"], "left and right MOs"),
        ({"region": "SUBd"}, ["SUBd_ipsi"], "right SUBd"),
        ({"region": "TH"}, ["LGd_ipsi"], "right TH-partial"),
        ({"region": "TH-partial"}, ["LGd_ipsi"], "right TH-partial"),
    ],
)
def test_a_retrograde_map_sums_the_columns_of_its_region(own, seed, columns, title, caplog):
    result = own.connectome.retrograde(**seed)
    assert_allclose(result.values, own.W[[COLUMNS.index(name) for name in columns]].sum(axis=0))
    assert result.title == f"Retrograde to {title}, {sum(map(size, columns))} voxels"
    assert ("cover only a part" in caplog.text) == ("partial" in title)
    assert_allclose(result.by_region("CP").rows[0].total, own.strength("CP", *columns))
    assert result.volume().shape == annotation().shape


@pytest.mark.parametrize("normalise", ["none", "source", "target", "both"])
@pytest.mark.parametrize(
    "choice, sources, targets",
    [
        ({}, ["VISp", "LGd", "CP"], {name: [name] for name in MEASURED}),
        (
            {"depth": 1},
            ["Isocortex", "TH", "STR"],
            {
                "Isocortex_ipsi": ["MOs_ipsi", "VISp_ipsi"],
                "Isocortex_contra": ["MOs_contra", "VISp_contra"],
                "TH-partial_ipsi": ["LGd_ipsi"],
                "STR_ipsi": ["CP_ipsi"],
                "SUBd_ipsi": ["SUBd_ipsi"],
            },
        ),
        ({"depth": 3}, ["VISp1", "MOs1"], {name: [name] for name in MEASURED}),
        ({"regions": "VISp1,CP"}, ["VISp1"], {"CP_ipsi": ["CP_ipsi"], "VISp1_ipsi": []}),
    ],
    ids=["default", "coarser", "deeper", "finer"],
)
def test_the_regional_matrix(own, choice, sources, targets, normalise):
    frame = own.connectome.regional(**choice).to_pandas(normalise)
    assert sorted(frame.columns) == sorted(targets)
    for source in sources:
        for name, columns in targets.items():
            expected = own.strength(source, *columns) if columns else np.nan
            if normalise in ("source", "both"):
                expected /= inside(own.labels, source).sum()
            if normalise in ("target", "both"):
                expected /= sum(map(size, columns)) or np.nan
            assert_allclose(frame.loc[f"{source}_right", name], expected)


def test_a_structure_is_whole_only_where_the_columns_that_were_kept_fill_it(tmp_path, caplog):
    problem = table_problem(tmp_path, target_regions="VISp,CP")
    fit = bigconn.fit(problem, tmp_path / "fit.zarr", sigma=2)
    result = bigconn.open_connectome(fit).anterograde(region="LGd")
    rows = by_name(result.by_region("Isocortex,STR"))
    assert rows.keys() == {"Isocortex-partial_ipsi", "Isocortex-partial_contra", "STR_ipsi"}
    assert rows["Isocortex-partial_ipsi"].voxels == size("VISp_ipsi")
    assert "for that part alone: Isocortex-partial." in caplog.text


@pytest.mark.parametrize("part", ["VISp1", "VISp-unassigned"])
def test_a_part_of_a_column_is_never_answered(own, part, caplog):
    connectome, reason = own.connectome, f"{part} is only a part of the target region VISp"
    result = connectome.anterograde(region=part)  # as a source it has voxels
    for ask in (
        lambda: connectome.retrograde(region=part),
        lambda: connectome.block("CP", part),
        lambda: connectome.regional(part),
        lambda: result.by_region(part),
    ):
        with pytest.raises(InputError, match=reason):
            ask()
    last = result.by_region([part, "CP"]).rows[-1]
    assert last.structure.acronym == part and np.isnan(last.total) and reason in caplog.text


def test_a_network_has_the_same_region_at_both_ends(own, caplog):
    network = own.connectome.network(normalise="target")
    frame = network.to_pandas()
    assert list(frame.index[:4]) == ["MOs_left", "VISp_left", "LGd_left", "CP_left"]
    for source, target, column in (
        ("MOs_right", "VISp_right", "VISp_ipsi"),  # all of MOs, with the summary structure in it
        ("MOs_left", "VISp_right", "VISp_contra"),
        ("LGd_left", "CP_left", "CP_ipsi"),
    ):
        expected = own.strength(source.split("_")[0], column) / size(column)
        assert_allclose(frame.loc[source, target], expected)
    assert not network.known[0, network.names.index("LGd_right")]
    centre = np.argwhere(inside(annotation(), "MOs")[..., :6]).mean(axis=0) / 10
    assert_allclose(network.centres[0], centre)
    divisions = own.connectome.network(depth=1)
    assert "TH-partial_left" in divisions.names and "inputs of TH-partial" in caplog.text
    assert own.connectome.network(depth=3).names[:2] == ["LGd_left", "CP_left"]


def test_predictions_blocks_and_exports_have_a_row_for_each_column(own, tmp_path):
    X = np.random.default_rng(0).random((len(own.labels), 2))
    X *= own.connectome.fit.settings.extension.typical_dose / X.sum(axis=0)
    measured = np.isin(COLUMNS, MEASURED)[:, None]
    assert_allclose(own.connectome.predict(X), np.where(measured, own.W @ X, np.nan))
    assert command("block", own.path, tmp_path / "b.npz", "--source", "CP", "--target", "MOs") == 0
    with np.load(tmp_path / "b.npz") as block:
        assert_allclose(block["W"], own.W[[2]][:, own.labels == IDS["CP"]])
        assert (block["target_sizes"], block["target_right"]) == (size("MOs_ipsi"), 1)
    for name, load in (("f.npz", np.load), ("f.mat", loadmat)):
        assert command("export", own.path, tmp_path / name) == 0
        file = load(tmp_path / name)
        assert_allclose(file["U"] @ file["V"].T, own.W)
        for table_name, expected in {
            "labels": [IDS[name.split("_")[0]] for name in COLUMNS],
            "right": [name.endswith("ipsi") for name in COLUMNS],
            "sizes": list(map(size, COLUMNS)),
            "no_data": [name not in MEASURED for name in COLUMNS],
        }.items():
            assert_array_equal(file[f"target_{table_name}"].ravel(), expected)
    assert command("export", own.path, tmp_path / "n.tvb.zip") == 0


@pytest.mark.parametrize(
    "words",
    [
        "predict map.nrrd --region VISp",
        "predict map.nii.gz --labels",
        "predict map.gif --voxel 2,1,8 --to 5,1,8",
        "predict map.csv --retrograde --um 200,100,800",
        "predict map.csv --retrograde --volume labels.nrrd",
        "export r.csv --parcels labels.nrrd",
        "export out.mcmodels",
    ],
)
def test_what_needs_target_voxels_says_so(own, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert command("predict", own.path, "labels.nrrd", "--labels", "--retrograde") == 0
    name, *rest = words.split()
    assert command(name, own.path, *rest) == 1
    assert "are whole regions, and" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["labels.nrrd"]


def test_the_report_paints_each_region_with_its_mean(own, browser, tmp_path):
    bigconn.write_report(own.path, tmp_path / "r.html")
    with visit(browser, tmp_path / "r.html") as page:
        assert "6 estimated" in page.inner_text("main > .warning")
        assert "filled evenly with its mean" in page.inner_text("#reductions")
        find(page, "right VISp")
        sides = {"ipsi": "right", "contra": "left"}
        keys = [(sides[name.split("_")[1]], name.split("_")[0]) for name in MEASURED]
        found = table(page)
        assert sorted(found) == sorted(keys)
        totals = [own.strength("VISp", name) for name in MEASURED]
        assert_allclose([found[key] for key in keys], totals, rtol=6e-4)
        assert "–" in page.inner_text("#ranking tr:has-text('SUBd')")

        painted = np.full(annotation().shape, -1.0)
        for name, total in zip(MEASURED, totals, strict=True):
            where = inside(annotation(), name.split("_")[0])
            painted[where & ((np.arange(12) >= 6) == name.endswith("ipsi"))] = total / (
                size(name) or 1
            )
        shown = page.evaluate("[...explorer.to.grid].map((cell) => explorer.values[cell] ?? -1)")
        assert_allclose(shown, painted.ravel(), rtol=1e-3)

        page.select_option("#direction", label="retrograde")
        find(page, "right SUBd")
        assert page.inner_text("#seed-text") == "Retrograde to right SUBd."
        assert_allclose(table(page)["right", "CP"], own.strength("CP", "SUBd_ipsi"), rtol=6e-4)
        page.select_option("#mode", label="the seed")
        page.evaluate("explorer.move([12, 1, 2])")
        assert f"left VISp, {size('VISp_contra')} voxels" in page.inner_text("#seed-text")
        assert_allclose(table(page)["right", "CP"], own.strength("CP", "VISp_contra"), rtol=6e-4)

        page.hover("#matrix", position={"x": 135, "y": 110})
        pair, value = page.inner_text("#matrix-text").split(": ")
        mean = own.W[2, own.labels == IDS["MOs"]].mean() / size("MOs_ipsi")
        assert pair == "MOs-unassigned right → MOs ipsi"
        assert_allclose(float(value.split()[0]), mean, rtol=1e-2)
