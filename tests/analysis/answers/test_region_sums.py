"""Sums over regions, blocks and networks, against the dense matrix."""

import csv
import json
import zipfile
from dataclasses import replace

import networkx
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from small_fit import (
    BRAIN,
    FORMULA,
    MARKUP,
    brain_arrays,
    brain_fixture,
    brain_labels,
    command,
    fitted,
    small_fixture,
    voxels_of,
)
from support import random_arrays

from bigconn import InputError, VoxelMap, export, open_connectome
from bigconn.analysis import weights as stored_weights

brain, small = brain_fixture(), small_fixture()
LABELS = {
    "MOs": [993],
    "VISp": [385],
    "Isocortex": [993, 385],
    "TH": [549, 170],
    "TH-unassigned": [549],
    "LGd": [170],
    "CP": [672],
    "root": [993, 385, 549, 170, 672],
}
SUMMARY = ["MOs", "VISp", "TH-unassigned", "LGd", "CP"]


def strength(fit, source, target, hemisphere):
    x = voxels_of(fit, "source", LABELS[source])
    return voxels_of(fit, "target", LABELS[target], hemisphere) @ fit.W @ x


@pytest.mark.parametrize(
    ("choice", "names"),
    [
        ({}, SUMMARY),
        ({"depth": 0}, ["root"]),
        ({"depth": 1}, ["Isocortex", "TH", "CP"]),
        ({"depth": 9}, SUMMARY),
        ({"regions": "TH,VISp"}, ["VISp", "TH"]),
        ({"regions": ["LGd", "TH-unassigned", 385]}, ["VISp", "TH-unassigned", "LGd"]),
    ],
)
def test_every_heading_means_what_it_says(brain, choice, names):
    connectome = open_connectome(brain.fit)
    frame = connectome.regional(**choice).to_pandas().dropna()
    assert list(frame) == [f"{name}_{side}" for side in ("ipsi", "contra") for name in names]
    assert len(frame)
    for (row, column), value in frame.stack().items():
        target, side = column.split("_")
        hemisphere = "right" if side == "ipsi" else "left"
        assert_allclose(value, strength(brain, row.removesuffix("_right"), target, hemisphere))
    rows = connectome.anterograde(region="VISp").by_region(**choice).rows
    assert sorted(row.structure.acronym for row in rows) == sorted(2 * names)
    for row in rows:
        assert_allclose(row.total, strength(brain, "VISp", row.structure.acronym, row.hemisphere))


def test_the_rest_of_a_division_is_named_so_for_each_voxel_and_can_be_a_seed(brain):
    connectome, rest = open_connectome(brain.fit), voxels_of(brain, "target", 549, "left")
    assert set(connectome.target.regions[rest]) == {"TH-unassigned"}
    found = connectome.retrograde(region="TH-unassigned", hemisphere="left")
    assert_allclose(found.values, rest @ brain.W)


def test_the_rest_at_a_depth_leaves_out_the_layers(small):
    connectome = open_connectome(small.fit)
    assert "VISp-unassigned_ipsi" in connectome.regional(depth=3).to_pandas()
    assert_array_equal(
        connectome.source.select("VISp-unassigned", "both"), small.source_labels == 40
    )


def test_what_is_listed_is_there_or_named_as_absent(brain, tmp_path, capsys):
    listed = ["--regions", "VISp,TH,SUBd,CUL4, 5"]
    assert command("regional", brain.path, tmp_path / "m.csv", *listed) == 0
    warnings = capsys.readouterr().err
    assert "no source voxel in TH, SUBd and CUL4, 5" in warnings
    assert "no target voxel in SUBd and CUL4, 5" in warnings
    visp, *others = csv.DictReader((tmp_path / "m.csv").read_text().splitlines())
    assert_allclose(float(visp["TH_ipsi"]), strength(brain, "VISp", "TH", "right"))
    assert visp["SUBd_ipsi"] == visp["SUBd_contra"] == ""
    found = [(row["source"], row["status"], row["voxels"], row["VISp_ipsi"]) for row in others]
    assert found == [(name, "absent", "0", "") for name in ("TH", "SUBd", "CUL4, 5")]
    assert command("predict", brain.path, "--region", "MOs", *listed, "--top", 1) == 0
    assert "SUBd" in capsys.readouterr().out.split("Absent from the fit")[1]


@pytest.mark.parametrize("rank_by", ["total", "mean"])
def test_predict_lists_the_targets_of_a_region(brain, tmp_path, capsys, rank_by):
    flags = ["--region", "VISp", "--rank-by", rank_by]
    assert command("predict", brain.path, *flags, "--json") == 0
    rows = json.loads(capsys.readouterr().out)["regions"]
    values = brain.W @ voxels_of(brain, "source", 385)
    assert [(row["hemisphere"], row["side"]) for row in rows] == (
        5 * [("right", "ipsi")] + 5 * [("left", "contra")]
    )
    for row in rows:
        own = values[voxels_of(brain, "target", LABELS[row["region"]], row["hemisphere"])]
        expected = len(own), own.sum(), own.mean(), own.sum() / values.sum()
        assert_allclose([row[key] for key in ("voxels", "total", "mean", "share")], expected)
    for half in (rows[:5], rows[5:]):
        assert half == sorted(half, key=lambda row: -row[rank_by])

    assert command("predict", brain.path, *flags, "--top", 2) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if "%" in line]
    best = [[row["region"], f"{row['total']:.5g}"] for row in rows[:2] + rows[5:7]]
    assert [line[:2] for line in lines] == best
    # The output may come after the flags.
    assert command("predict", brain.path, *flags, tmp_path / "t.csv") == 0
    saved = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert [float(row["total"]) for row in saved] == [row["total"] for row in rows]


def test_sources_are_listed_for_the_target_on_their_own_side(brain, capsys):
    for hemisphere, side, flags in (
        ("right", "ipsi", []),
        ("left", "contra", ["--hemisphere=left"]),
    ):
        assert command("predict", brain.path, "--region=CP", "--retrograde", "--json", *flags) == 0
        found = json.loads(capsys.readouterr().out)
        assert f"to {hemisphere} CP" in found["title"] and len(found["regions"]) == 2
        for row in found["regions"]:
            assert row["side"] == side
            assert_allclose(row["total"], strength(brain, row["region"], "CP", hemisphere))


def test_the_users_own_labels(brain, tmp_path):
    connectome = open_connectome(brain.fit)
    parcels = np.random.default_rng(0).choice([0, 385, 614454277], BRAIN.shape)
    source, target = (parcels[tuple(c.T)] for c in (brain.source_coords, brain.target_coords))
    VoxelMap(target.astype("i4"), connectome.target, "", target < 0).save(tmp_path / "p.nrrd")
    on_right = brain.target_coords[:, 2] >= 6
    fine = parcels.repeat(2, 0).repeat(2, 1).repeat(2, 2).astype("i4")
    fine[::2, ::2, ::2] += 8 * (fine[::2, ::2, ::2] > 0)  # a mean would be whole, and wrong
    affine = [[0, 0, 0.1, -0.05], [-0.05, 0, 0, 0.025], [0, -0.025, 0, 0.0125], [0, 0, 0, 1]]
    nibabel.save(nibabel.Nifti1Image(fine, np.array(affine)), tmp_path / "fine.nii")
    for given in (parcels, tmp_path / "p.nrrd", tmp_path / "fine.nii"):
        frame = connectome.regional(parcels=given).to_pandas()
        assert frame.shape == (2, 4)
        expected = ((target == 614454277) & ~on_right) @ brain.W @ (source == 385)
        assert_allclose(frame.loc["385_right", "614454277_contra"], expected)
    rows = connectome.anterograde(index=3).by_region(parcels=parcels).rows
    assert_allclose(sum(row.total for row in rows), brain.W[target > 0, 3].sum())


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"depth": -1}, "from 0 for the root"),
        ({"depth": 1, "regions": "TH"}, "only one of"),
        ({"regions": "SUBd"}, "where no source voxel lies"),
        ({"regions": "TH,TH-unassigned,MOs"}, "overlap"),
        ({"regions": "Isocortex,Isocortex-unassigned"}, "overlap"),
        ({"parcels": brain_labels() / 7}, "not whole numbers"),
        ({"parcels": brain_labels().T}, r"shape \(16, 10, 12\)"),
        ({"parcels": 0 * brain_labels()}, "no region"),
    ],
)
def test_a_bad_choice_of_regions_is_explained(brain, choice, message):
    with pytest.raises(InputError, match=message):
        open_connectome(brain.fit).regional(**choice)


def test_a_block_of_w(brain, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(stored_weights, "_BATCH_ROWS", 50)
    x, y = voxels_of(brain, "source", 385), voxels_of(brain, "target", LABELS["TH"], "right")
    flags = ["--source", "VISp", "--target", "TH"]
    for name, load in (("b.npz", np.load), ("b.mat", loadmat)):
        assert command("block", brain.path, tmp_path / name, *flags) == 0
        saved = load(tmp_path / name)
        assert_allclose(saved["W"], brain.W[y][:, x])
        assert_array_equal(saved["source_coords"], brain.source_coords[x])
        assert_array_equal(saved["target_indices"].squeeze(), np.flatnonzero(y))
    block = open_connectome(brain.fit).block("VISp", "CP", target_hemisphere="both")
    assert_allclose(block, brain.W[brain.target_labels == 672][:, x])
    assert command("block", brain.path, tmp_path / "c.npz", *flags, "--max-bytes", 99) == 1
    assert "smaller regions" in capsys.readouterr().err and not (tmp_path / "c.npz").exists()


def test_a_network_mirrors_the_fitted_hemisphere_and_says_so(brain, caplog):
    network = open_connectome(brain.fit).network()
    assert network.names == ["MOs_left", "VISp_left", "MOs_right", "VISp_right"]
    assert network.mirrored.tolist() == [True, True, False, False] and network.known.all()
    assert "2 of the 4 regions are mirrored" in caplog.text
    assert "TH-unassigned, LGd and CP" in caplog.text
    graph = network.to_networkx()
    for (row, column), value in network.to_pandas().stack().items():
        (source, own), (target, other) = row.split("_"), column.split("_")
        assert_allclose(value, strength(brain, source, target, "right" if own == other else "left"))
        assert graph.edges[row, column]["weight"] == value
    assert_array_equal(networkx.to_numpy_array(graph), network.weights)
    sides = [(label, side) for side in ("left", "right") for label in (993, 385)]
    centres = [brain.target_coords[voxels_of(brain, "target", *each)].mean(0) for each in sides]
    assert_allclose(network.centres, np.multiply(centres, BRAIN.voxel_um) / 1000)
    assert graph.edges["MOs_left", "MOs_right"]["distance"] == pytest.approx(1.2)


def test_a_network_keeps_fitted_rows_and_marks_what_is_unknown(small, tmp_path, caplog):
    connectome = open_connectome(small.fit)
    network, matrix = connectome.network(), connectome.regional().to_pandas()
    weights = network.to_pandas()
    assert weights.loc["VISl_left", "VISp_right"] == matrix.loc["VISl_left", "VISp_contra"]
    assert not network.known[0, network.names.index(f"{FORMULA}_right")]
    assert network.flagged.tolist() == [name.startswith(FORMULA) for name in network.names]
    assert "weights are unknown" in caplog.text and f"{MARKUP}_left" in network.names
    network.save(tmp_path / "n.tvb.zip")
    with zipfile.ZipFile(tmp_path / "n.tvb.zip") as archive:
        assert {len(line.split()) for line in archive.read("centres.txt").splitlines()} == {4}


def test_a_network_needs_a_midline_and_sources_among_its_targets(brain, tmp_path):
    plain = fitted(tmp_path, random_arrays() | {"atlas": replace(BRAIN, axes=None)})
    with pytest.raises(InputError, match="needs the midline"):
        export(plain.fit, tmp_path / "m.tvb.zip")
    with pytest.raises(InputError, match="holds voxels, not regions"):
        export(brain.fit, tmp_path / "m.npz", depth=1)
    assert not list(tmp_path.glob("m.*"))


def test_the_virtual_brain_loads_the_export_and_simulates(tmp_path, monkeypatch):
    monkeypatch.setenv("TVB_USER_HOME", str(tmp_path))
    from tvb.datatypes.connectivity import Connectivity
    from tvb.simulator import coupling, integrators, models, monitors, simulator

    own = fitted(tmp_path, brain_arrays(sources=LABELS["root"]), block_rows=512)
    assert command("export", own.path, tmp_path / "mouse.tvb.zip") == 0
    with zipfile.ZipFile(tmp_path / "mouse.tvb.zip") as archive:
        assert "are mirrored" in archive.read("README.txt").decode()
    loaded = Connectivity.from_file(str(tmp_path / "mouse.tvb.zip"))
    names = loaded.region_labels.tolist()
    assert loaded.hemispheres.tolist() == [name.endswith("_right") for name in names]
    lengths = np.linalg.norm(loaded.centres[:, None] - loaded.centres, axis=2)
    assert_allclose(loaded.tract_lengths, lengths, atol=1e-8)

    # With x' = −x + a Σ w x, the first step spreads VISp's activity along its own outputs.
    loaded.speed, visp = np.array([np.inf]), names.index("VISp_right")
    start = np.zeros((1, 1, len(names), 1))
    start[0, 0, visp] = 1
    run = simulator.Simulator(
        connectivity=loaded,
        model=models.Linear(gamma=np.array([-1.0])),
        coupling=coupling.Linear(a=np.array([1e-5])),
        integrator=integrators.EulerDeterministic(dt=0.1),
        monitors=[monitors.Raw()],
        initial_conditions=start,
        simulation_length=5,
    )
    ((_, activity),) = run.configure().run()
    assert len(activity) == 50 and np.isfinite(activity).all()
    for name in ("CP_right", "LGd_right", "MOs_left"):
        expected = 0.1 * 1e-5 * strength(own, "VISp", *name.split("_"))
        assert_allclose(activity[0, 0, names.index(name), 0], expected, rtol=1e-5)
    assert strength(own, "VISp", "CP", "right") != pytest.approx(
        strength(own, "CP", "VISp", "right"), rel=0.1
    )
