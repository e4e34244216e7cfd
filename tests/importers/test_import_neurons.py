"""SWC files, from a folder, a zip or a sheet."""

import shutil
import zipfile

import numpy as np
import pytest
from neuron_files import columns_of, neuron_problem, swc, write_atlas, write_neurons
from numpy.testing import assert_allclose
from regional_fit import inside
from support import refused, run

import bigconn
from bigconn.store.problem import stored_problem

SOMA = np.array([200.0, 100, 800])
GOOD = swc(SOMA, [SOMA, SOMA + np.array([300, 0, 0])])


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return write_atlas(tmp_path_factory.mktemp("atlas"))


def imported(folder, atlas, texts, **options):
    (folder / "swc").mkdir(parents=True)
    for name, text in texts.items():
        (folder / f"swc/{name}.swc").write_bytes(text if isinstance(text, bytes) else text.encode())
    options = {"atlas": atlas, "axes": "PIR"} | options
    return bigconn.import_problem(folder / "swc", folder / "p.zarr", **options)


def by_voxel(coords, values):
    return {tuple(coords[row].tolist()): values[row] for row in np.flatnonzero(values)}


def test_the_site_is_the_soma_and_the_projection_the_length_in_each_voxel(atlas, tmp_path):
    left = np.array([500.0, 100, 300])
    dendrite = "9 3 200 200 800 1 1\n"
    texts = {"a": GOOD + dendrite, "b": swc(left, [left, left + np.array([0, 0, 100])])}
    problem = imported(tmp_path, atlas, texts)
    X, Y = (problem.arrays()[name].T for name in "XY")
    assert problem.kinds == {"neurons": [0, 1]} and problem.provenance["mirrored"] == ["b"]
    assert [by_voxel(problem.source.coords, x) for x in X] == [{(2, 1, 8): 1}, {(5, 1, 9): 1}]
    lengths = [by_voxel(problem.target.coords, y) for y in Y]
    assert lengths[0] == pytest.approx(
        {(2, 1, 8): 50, (3, 1, 8): 100, (4, 1, 8): 100, (5, 1, 8): 50}
    )
    assert lengths[1] == pytest.approx({(5, 1, 9): 50, (5, 1, 8): 50})


def test_regions_hold_the_sums_of_their_voxels(atlas, tmp_path):
    voxels, regions = (
        neuron_problem(tmp_path, atlas, regional, count=9) for regional in (False, True)
    )
    Y, target = voxels.arrays()["Y"], voxels.target
    assert len(columns_of(regions)) == 8
    for column, row in zip(columns_of(regions), regions.arrays()["Y"], strict=True):
        own = inside(target.labels, column.split("_")[0])
        own &= (target.coords[:, 2] >= 6) == column.endswith("ipsi")
        assert_allclose(row, Y[own].sum(axis=0), rtol=1e-5)


def test_a_sparse_store_reads_at_every_level_as_a_dense_one(tmp_path):
    ours = bigconn.synth(tmp_path / "n", voxels=3000, neurons=20)
    arrays = {name: ours.arrays()[name] for name in "XY"}
    places = {"source_coords": ours.source.coords, "target_coords": ours.target.coords}
    theirs = bigconn.import_arrays(tmp_path / "d", **arrays, **places, observed=arrays["Y"] >= 0)
    levels = [stored_problem(each).levels for each in (ours, theirs)]
    assert len(levels[0]) > 1 and not bigconn.verify(ours)
    for first, second in zip(*levels, strict=True):
        for name in "XYM":
            assert_allclose(getattr(first, name).read(), getattr(second, name).read(), rtol=1e-5)


def test_a_folder_a_zip_and_a_sheet_give_one_problem(atlas, tmp_path):
    sheet = write_neurons(tmp_path / "swc", 5)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for file in sheet.parent.glob("*.swc"):
            archive.write(file, f"cells/{file.name}")
        archive.writestr("__MACOSX/cells/._n0.swc", b"\0\5\26\7")
    found = [
        bigconn.import_problem(source, tmp_path / f"{index}.zarr", atlas=atlas, axes="PIR")
        for index, source in enumerate((sheet.parent, tmp_path / "all.zip", sheet))
    ]
    assert len({(each.identity, *each.injections) for each in found}) == 1
    assert found[2].injection_labels["line"][:2] == ["Sim1-Cre", "WT"]
    only = bigconn.import_problem(sheet, tmp_path / "wt", atlas=atlas, axes="PIR", wild_type=True)
    assert only.injections == ["n1", "n2", "n3"]


SAVED = {
    "windows": ("\ufeff# é\n" + GOOD).replace("\n", "\r\n").encode(),
    "powershell": GOOD.encode("utf-16"),
    "backwards": "\n".join(GOOD.splitlines()[::-1]).replace(" ", "\t"),
    "more columns": GOOD.replace("\n", " 0 7\n"),
    "an end mark": "1 1 200 100 800 1 -1\n2 2 300 100 800 1 1\n3 6 500 100 800 1 2\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_gives_the_same_however_it_was_saved(atlas, tmp_path, way):
    clean, saved = (
        imported(tmp_path / n, atlas, {"a": t}) for n, t in (("c", GOOD), ("s", SAVED[way]))
    )
    assert_allclose(saved.arrays()["Y"], clean.arrays()["Y"], rtol=1e-6)


def test_other_axes_and_units_give_the_same(atlas, tmp_path):
    text = "1 1 0.8 0.1 0.2 1 -1\n2 2 0.8 0.1 0.5 1 1\n"
    other = imported(tmp_path / "a", atlas, {"a": text}, axes="RIP", unit="mm")
    assert_allclose(other.arrays()["Y"], imported(tmp_path, atlas, {"a": GOOD}).arrays()["Y"], 1e-5)


def test_a_faulty_file_is_handled_or_left_out_by_name(atlas, tmp_path):
    faulty = {
        "no soma, which has type 1": GOOD.replace("1 1 ", "1 2 ", 1),
        "no axon, which has type 2": GOOD.replace("2 2 ", "2 3 ", 1),
        "several somata": GOOD + "7 1 900 100 800 1 -1\n",
        "two nodes with one id": GOOD + "2 2 900 100 800 1 1\n",
        "not seven columns of numbers": "1 1 200,5 100 800 1 -1\n",
        "a node without a number": GOOD + "7 2 nan 100 800 1 2\n",
        "a copy of another neuron": GOOD,
        "an axon largely outside the brain": GOOD + "7 2 500 9000 800 1 2\n",
    }
    handled = {
        "roots": GOOD + "7 2 900 100 800 1 -1\n8 2 960 100 800 1 7\n",
        "parent": GOOD + "7 2 900 100 800 1 5\n8 2 970 100 800 1 7\n",
    }
    good = {f"a{i}": swc(SOMA, [SOMA, SOMA + np.array([300 + i, 0, 0])]) for i in range(12)}
    named = {f"bad{index}": text for index, text in enumerate(faulty.values())}
    notes = imported(tmp_path, atlas, good | handled | named | {"empty": ""}).provenance
    reasons = {each["injection"]: each["reason"] for each in notes["left_out"]}
    assert reasons == dict(zip(named, faulty, strict=True)) | {"empty": "no soma, which has type 1"}
    assert [notes["axon_um"][name] for name in handled] == [360, 370]
    assert sorted(notes["remarks"].values()) == [["parent"], ["roots"]]


def test_bad_input_is_refused_and_leaves_nothing(atlas, tmp_path):
    (tmp_path / "a.swc").write_text(GOOD)
    (tmp_path / "dendrite.swc").write_text(GOOD.replace("2 2 ", "2 3 ", 1))
    (tmp_path / "torn.zip").write_bytes(b"PK\3\4")
    given = ("--atlas", atlas, "--axes", "PIR")
    for source, flags, cause in (
        ("a.swc", (), "Add --atlas"),
        ("a.swc", given[:2], "Nothing says how"),
        ("a.swc", (*given, "--unit", "feet"), "--unit is 'feet'"),
        ("a.swc", (*given, "--margin", 1), "does not apply to neurons"),
        ("a.swc", (*given, "--target-regions", "LGd"), "No axon"),
        ("dendrite.swc", given, "no axon, which has type 2: dendrite"),
        ("torn.zip", given, "not a zip file"),
    ):
        assert cause in refused("import", tmp_path / source, tmp_path / "p.zarr", *flags)
    assert not [*tmp_path.glob("p.zarr*")]


def test_mouselights_neurons_have_their_lengths_and_their_regions(data, tmp_path):
    flags = ("--atlas", data / "allen_cache", "--regional")
    printed = run("import", data / "neurons", tmp_path / "p.zarr", *flags).stdout
    problem = bigconn.open_problem(tmp_path / "p.zarr")
    lengths = {"AA0119": 132_538, "AA0813": 26_368, "AA1014": 5_582}
    assert problem.provenance["axon_um"] == pytest.approx(lengths, rel=1e-3)
    assert "164,488 µm" in printed and problem.injection_labels["brain"][0] == "2015-07-11"
    regions, index = problem.atlas.regions(problem.source.labels[problem.arrays()["X"].argmax(0)])
    assert [regions[each].acronym for each in index] == ["ORBl", "PRE", "SIM"]


def test_wrong_axes_or_units_are_refused_with_those_that_fit(data, tmp_path):
    (folder := tmp_path / "swc").mkdir()
    with zipfile.ZipFile(data / "neurons/mouselight.zip") as archive:
        for name in archive.namelist()[::90]:
            lines = archive.read(name).decode().splitlines(keepends=True)
            (folder / name).write_text("".join(line for line in lines if line[0] != "#"))
    options = {"atlas": data / "allen_cache", "regional": True}
    for wrong in ({}, {"axes": "PIR"}, {"axes": "RIP", "unit": "25um"}):
        with pytest.raises(bigconn.InputError, match="--axes RIP --unit um"):
            bigconn.import_problem(folder, tmp_path / "p", **options, **wrong)
    shutil.copy(data / "neurons/AA0813.swc", folder)
    assert bigconn.import_problem(folder, tmp_path / "p", **options, axes="RIP").k > 10
