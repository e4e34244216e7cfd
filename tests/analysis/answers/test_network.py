"""Networks: the midline, retired regions, the user's list and the files."""

import csv
import zipfile
from dataclasses import replace

import networkx
import numpy as np
import pandas as pd
import pytest
import regional_fit
from numpy.testing import assert_allclose, assert_array_equal
from small_fit import BRAIN, brain_arrays, brain_fixture, brain_labels, command, fitted

import bigconn
from bigconn import InputError, Structure

brain = brain_fixture()
RAPHE, SUB = 206, 502
PLANE = 6  # of 12, so the brain lies half a voxel to the right of the grid's middle


def cut_labels():
    """RM lies in the plane of the midline alone, and SUB has no voxel of SUBd or SUBv."""
    labels = brain_labels()
    labels[14:, 4:] = SUB
    labels[8:14, 7:, PLANE] = RAPHE
    labels[..., 0] = 0
    return labels


@pytest.fixture(scope="module")
def voxels(tmp_path_factory):
    rng, labels = np.random.default_rng(0), cut_labels()
    target = np.argwhere(labels)
    source = target[target[:, 2] >= PLANE]
    X = np.maximum(1 - ((source[:, None] - rng.choice(source, 40)) ** 2).sum(axis=2) / 4, 0)
    W = np.exp(-((target[:, None] - source) ** 2).sum(axis=2) / 30)
    more = Structure(RAPHE, "RM", "Raphe", (997, RAPHE)), Structure(SUB, "SUB", "SUB", (997, SUB))
    arrays = {"X": X, "Y": W @ X * rng.uniform(0.9, 1.1, 40)}
    arrays["atlas"] = replace(BRAIN, structures=BRAIN.structures + more)
    for side, coords in (("source", source), ("target", target)):
        arrays |= {f"{side}_coords": coords, f"{side}_labels": labels[tuple(coords.T)]}
    folder = tmp_path_factory.mktemp("voxels")
    problem = bigconn.import_arrays(folder / "problem", **arrays)
    settings = {"method": "direct", "smoothing": 2, "dtype": "float64"}
    return bigconn.open_connectome(bigconn.fit(problem, folder / "fit", **settings))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    ontology = regional_fit.ONTOLOGY | {
        RAPHE: ("RM", [997, 549], True),
        SUB: ("SUB", [997, 549], True),
        509: ("SUBd", [997, 549, SUB], False),
        518: ("SUBv", [997, 549, SUB], False),
    }
    names = ["MOs", "VISp", "LGd", "CP", "RM", "SUBd", "SUBv"]
    columns = [f"{name}_{side}" for side in ("ipsi", "contra") for name in names]
    folder = tmp_path_factory.mktemp("table")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regional_fit, "ONTOLOGY", ontology)
        patch.setattr(regional_fit, "COLUMNS", columns)
        patch.setattr(regional_fit, "annotation", cut_labels)
        problem = regional_fit.table_problem(folder)
    fit = bigconn.fit(problem, folder / "fit", sigma=3, divisions="none", dtype="float64")
    connectome = bigconn.open_connectome(fit)
    return connectome, pd.DataFrame(connectome.dense(), columns)


def halves(side, label, hemisphere):
    """The share of each voxel that lies in one hemisphere's part of a region."""
    right = np.clip(side.coords[:, 2] - PLANE + 0.5, 0, 1)
    return (side.labels == label) * (right if hemisphere == "right" else 1 - right)


@pytest.mark.parametrize(("name", "label"), [("RM", RAPHE), ("CP", 672)])
def test_target_voxels_on_the_midline_count_half_on_each_side(voxels, name, label):
    answer, matrix = voxels.anterograde(region="VISp"), voxels.regional()
    rows = {row.hemisphere: row for row in answer.by_region().rows if row.structure.id == label}
    row = [each.name for each in matrix.sources].index("VISp_right")
    for hemisphere, side in (("right", "ipsi"), ("left", "contra")):
        shares, own = halves(voxels.target, label, hemisphere), rows[hemisphere]
        total = shares @ answer.values
        assert_allclose([own.total, own.mean], [total, total / shares.sum()], rtol=1e-6)
        assert own.voxels == (cut_labels() == label).sum() / 2
        at = row, [each.name for each in matrix.targets].index(f"{name}_{side}")
        found = matrix.values()[at], matrix.values("target")[at], matrix.intervals()[1][at]
        assert_allclose(found, [own.total, own.mean, own.mean_high_90], rtol=1e-5)
        assert own.mean_low_90 < own.total < own.mean_high_90
        assert own.support == matrix.support()[at] != "unmeasured"
    assert_allclose(np.nansum(matrix.values()[row]), answer.values.sum(), rtol=1e-6)


def test_a_network_counts_a_source_on_the_midline_once(voxels):
    W, network = voxels.dense(), voxels.network()
    weights, mean = network.to_pandas(), voxels.network(normalise="both").to_pandas()
    x, y = halves(voxels.source, RAPHE, "right"), halves(voxels.target, 672, "left")
    assert network.known.all()
    assert_allclose(weights.loc["RM_right", "CP_left"], y @ W @ x)
    assert_allclose(mean.loc["RM_right", "CP_left"], y @ W @ x / x.sum() / y.sum())
    assert_allclose(mean["RM_left"], mean["RM_right"])


def test_a_tables_regions_have_one_size_and_a_midline_nucleus_has_no_side(table):
    connectome, W = table
    x, labels = connectome.source.select("VISp"), cut_labels()
    sent, matrix = W @ x, connectome.regional().to_pandas("target").loc["VISp_right"]
    rows = connectome.anterograde(region="VISp").by_region().rows
    means = {f"{row.structure.acronym}_{row.side}": row.mean for row in rows}
    for side in ("ipsi", "contra"):
        for name, expected in {
            "CP": sent[f"CP_{side}"] / ((labels == 672).sum() / 2),
            "RM": (sent["RM_ipsi"] + sent["RM_contra"]) / (labels == RAPHE).sum(),
        }.items():
            assert_allclose([matrix[f"{name}_{side}"], means[f"{name}_{side}"]], expected)
    network = connectome.network(normalise="target").to_pandas()
    own = (halves(connectome.source, 385, "right").sum()) / x.sum()
    assert_allclose(network.loc["VISp_right", "RM_left"], own * matrix["RM_contra"])


def test_an_earlier_stores_sizes_are_evened_out(table):
    fit = bigconn.open_fit(table[0].fit.path)
    fit.target.sizes[fit.target.labels == RAPHE] = 18, 0
    assert_array_equal(bigconn.open_connectome(fit).target.sizes, table[0].target.sizes)


def test_retired_regions_are_summed_into_their_successor(table, caplog):
    connectome, W = table
    sent, size = W @ connectome.source.select("CP"), (cut_labels()[..., PLANE:] == SUB).sum()
    for regions in (None, "SUB,CP"):
        matrix = connectome.regional(regions).to_pandas("target")
        expected = (sent["SUBd_contra"] + sent["SUBv_contra"]) / size
        assert_allclose(matrix.loc["CP_right", "SUB_contra"], expected)
        assert "SUB_left" in connectome.network(regions).names and "SUBd_ipsi" not in matrix
    assert connectome.retrograde(region="SUB").title == f"Retrograde to right SUB, {size} voxels"
    assert "partial" not in caplog.text
    part = connectome.regional("CP,SUBd")
    assert_allclose(part.to_pandas().loc["CP_right", "SUBd_ipsi"], sent["SUBd_ipsi"])
    assert np.isnan(part.to_pandas("target").loc["CP_right", "SUBd_ipsi"])


def test_parcels_divide_the_source_of_a_table(table):
    connectome, W = table
    parcels = (cut_labels() == 672) * (1 + (np.arange(16) < 3))[:, None, None]
    found = connectome.regional(parcels=parcels).to_pandas()
    assert list(found) == list(connectome.regional().to_pandas())
    x = parcels[tuple(connectome.source.coords.T)] == 2
    assert_allclose(found.loc["2_right", "VISp_contra"], W.loc["VISp_contra"] @ x)


def test_a_picture_fills_a_tables_regions_with_their_means(table, tmp_path):
    answer = table[0].anterograde(region="VISp")
    means = {(row.structure.id, row.hemisphere): row.mean for row in answer.by_region().rows}
    figure = answer.plot(view="coronal", at=300, crop=False)
    image = figure.axes[0].images[-1].get_array()
    shown = image[8, 9], image[8, 2], image[1, 9]
    assert_allclose(shown, [means[672, "right"], means[672, "left"], means[993, "right"]])
    assert "region's mean" in figure.axes[-1].get_ylabel()
    assert command("predict", table[0].fit.path, tmp_path / "p.png", "--region", "VISp") == 0


@pytest.mark.parametrize(
    "text",
    [
        "VISp\nCUL4, 5  # it has no voxel\n\nCP\n993\n",
        'VISp,"CUL4, 5",CP,MOs',
        'order,acronym\n1,VISp\n2,"CUL4, 5"\n3,CP\n4,MOs\n',
    ],
)
def test_listed_regions_all_stay_in_their_order(brain, tmp_path, text):
    (file := tmp_path / "regions.csv").write_text(text)
    assert command("export", brain.path, tmp_path / "n.csv", "--regions", file) == 0
    found = pd.read_csv(tmp_path / "n.csv", index_col=0)
    names = [f"{a}_{side}" for side in ("left", "right") for a in ("VISp", "CUL4, 5", "CP", "MOs")]
    assert list(found) == list(found.index) == names
    matrix = bigconn.open_connectome(brain.fit).regional().to_pandas()
    assert_allclose(found.loc["VISp_left", "CP_right"], matrix.loc["VISp_right", "CP_contra"])
    assert found.loc["CP_left"].isna().all() and found["CUL4, 5_left"].isna().all()
    notes = " ".join((tmp_path / "n.notes.txt").read_text().split())
    assert "outputs of CUL4, 5 and CP are unknown" in notes and "sites' own signal" in notes


def test_a_listed_region_without_sources_has_the_centre_of_its_targets(brain, tmp_path):
    network = bigconn.open_connectome(brain.fit).network(["CP", "SUBd", "MOs"])
    centre = np.argwhere(brain_labels()[..., :6] == 672).mean(axis=0) * BRAIN.voxel_um / 1000
    assert_allclose(network.centres[0], centre)
    assert np.isnan(network.centres[1]).all() and not network.mirrored[:2].any()
    network.save(tmp_path / "n.tvb.zip")
    with zipfile.ZipFile(tmp_path / "n.tvb.zip") as archive:
        assert np.isfinite(np.loadtxt(archive.open("tract_lengths.txt"))).all()
        assert b"SUBd" in archive.read("README.txt")


@pytest.mark.parametrize(
    ("text", "message"),
    [("VISp\nVISx\n", "no region 'VISx'"), ("\n", "no region"), (None, "exist")],
)
def test_a_bad_file_of_regions_is_refused(brain, tmp_path, capsys, text, message):
    if text:
        (tmp_path / "list.txt").write_text(text)
    assert (
        command("export", brain.path, tmp_path / "n.csv", "--regions", tmp_path / "list.txt") == 1
    )
    error = capsys.readouterr().err
    assert message in error and "list.txt" in error and not list(tmp_path.glob("n.*"))


def test_the_notes_list_every_region_that_is_left_out(tmp_path):
    arrays, names = brain_arrays(), [f"=N{n}" for n in range(20)]
    extra = (Structure(2000 + n, name, name, (997, 2000 + n)) for n, name in enumerate(names))
    arrays["atlas"] = replace(BRAIN, structures=(*BRAIN.structures, *extra))
    deep = arrays["target_labels"] == 672
    arrays["target_labels"][deep] = 2000 + np.arange(deep.sum()) % 20
    arrays["source_labels"][arrays["source_labels"] == 993] = 2000
    assert command("export", fitted(tmp_path, arrays).path, tmp_path / "n.csv") == 0
    notes = (tmp_path / "n.notes.txt").read_text().replace(",", " ").replace(".", " ").split()
    assert {*names[1:], "LGd", "MOs"} <= set(notes)
    header, *rows = csv.reader((tmp_path / "n.csv").read_text().splitlines())
    assert header[2] == rows[1][0] == "'=N0_left"


def test_the_notes_live_and_go_with_their_matrix(brain, tmp_path):
    out, notes = tmp_path / "n.csv", tmp_path / "n.notes.txt"
    notes.write_text("mine")
    assert command("export", brain.path, out) == 1
    assert notes.read_text() == "mine" and not out.exists()
    notes.unlink()
    for name, beside in (("regional", "n.ranges.csv"), ("export", notes.name)) * 2:
        assert command(name, brain.path, out, "--force") == 0
        assert {each.name for each in tmp_path.iterdir()} == {out.name, beside}


def test_the_supported_network_is_the_same_in_three_tools(voxels, tmp_path, monkeypatch):
    monkeypatch.setenv("TVB_USER_HOME", str(tmp_path))
    from tvb.datatypes.connectivity import Connectivity

    for name in ("n.csv", "n.tvb.zip"):
        flags = "--supported", "--normalise", "both"
        assert command("export", voxels.fit.path, tmp_path / name, *flags) == 0
    whole = voxels.network(normalise="both")
    kept = whole.support() == "supported"
    assert 0 < kept.mean() < 1
    frame = pd.read_csv(tmp_path / "n.csv", index_col=0)
    graph = voxels.network(normalise="both", supported=True).to_networkx()
    loaded = Connectivity.from_file(str(tmp_path / "n.tvb.zip"))
    for weights in (frame, networkx.to_numpy_array(graph), loaded.weights.T):
        assert_allclose(weights, whole.weights * kept, rtol=1e-12)
    assert list(frame) == list(graph) == loaded.region_labels.tolist()

    matrix = voxels.regional()
    low = pd.DataFrame(matrix.intervals("both")[0], *matrix.to_pandas().axes)
    assert (
        graph.edges["VISp_left", "VISp_left"]["mean_low_90"] == low.loc["VISp_right", "VISp_ipsi"]
    )
    for *_, edge in graph.edges(data=True):
        assert edge["support"] == "supported" and edge["cost"] == 1 / edge["weight"]
        assert edge["mean_low_90"] <= edge["weight"] <= edge["mean_high_90"]


def test_a_fit_without_support_gives_no_supported_network(brain, tmp_path):
    with pytest.raises(InputError, match=r"There are no intervals.*Drop `supported`"):
        bigconn.export(brain.fit, tmp_path / "n.csv", supported=True)
    with pytest.raises(InputError, match="holds voxels"):
        bigconn.export(brain.fit, tmp_path / "n.npz", supported=True)
    assert not list(tmp_path.iterdir())
