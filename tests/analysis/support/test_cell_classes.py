"""Every query of a cell class equals its dense W, and says whose data are behind it."""

import csv
import json
from importlib import import_module

import cloudpickle
import dask
import h5py
import nibabel
import nrrd
import numpy as np
import pytest
from class_fits import voxel_problem
from divided_brain import CORTEX, THALAMUS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from scipy.spatial.distance import cdist
from small_fit import MARKUP, command

import bigconn
from bigconn import InputError, open_connectome

NAMES = [None, "Rbp4", "Ntsr1", MARKUP]
IDS = ["common", "Rbp4", "Ntsr1", "markup"]


@pytest.fixture(params=["voxel_classes", "region_classes"])
def own(request):
    return request.getfixturevalue(request.param)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def assert_known_equal(found, expected):
    known = np.isfinite(found)
    assert known.any()
    assert_allclose(found[known], expected[known], atol=1e-9 * expected.max())


@pytest.mark.parametrize("name", NAMES, ids=IDS)
def test_each_query_equals_the_dense_matrix(own, name, tmp_path):
    connectome, W = open_connectome(own.path, cell_class=name, borrow=True), own.W[name]
    assert not any(np.allclose(W, other) for key, other in own.W.items() if key != name)
    source, target = connectome.source, connectome.target
    x, y = source.select("VISp"), target.select("CP", "right")
    assert_known_equal(connectome.anterograde(region="VISp").values, W @ x)
    assert_known_equal(connectome.retrograde(region="CP").values, y @ W)
    assert_known_equal(connectome.dense(), W)
    assert_allclose(connectome.operator() @ x, W @ x)
    assert_allclose(connectome.operator().T @ y, y @ W)
    assert_allclose(connectome.block("VISp", "CP").values, W[np.ix_(y, x)], atol=1e-12)

    def total(start, end, hemisphere):
        return ((target.regions == end) & (target.hemispheres == hemisphere)) @ W @ start

    for row in connectome.anterograde(region="VISp").by_region().rows:
        assert_allclose(row.total, total(x, row.structure.acronym, row.hemisphere), atol=1e-12)
    matrix, sides = connectome.regional(), {"ipsi": "right", "contra": "left"}
    starts = (source.regions == row.structure.acronym for row in matrix.sources)
    sums = [[total(s, c.structure.acronym, sides[c.side]) for c in matrix.targets] for s in starts]
    assert_known_equal(matrix.values(), np.array(sums))
    network = connectome.network().to_pandas()
    assert_allclose(network.loc["VISp_left", "MOs_right"], total(x, "MOs", "left"))

    U, V = connectome.fit.factors()
    first = connectome.components(1)[0]
    assert_allclose(first.weight, (U.sum(axis=0) * V.sum(axis=0)).max())
    assert_allclose(bigconn.singular_values(connectome)[0], np.linalg.norm(U @ V.T, 2))
    other = open_connectome(own.path, cell_class="Rbp4")
    expected = np.linalg.norm(W - own.W["Rbp4"]) / np.linalg.norm(own.W["Rbp4"])
    assert_allclose(bigconn.distance(connectome, other), expected, atol=1e-6)
    sent = cloudpickle.loads(cloudpickle.dumps([*connectome.factors(), *other.factors()]))
    together = dask.compute(*sent, scheduler="sync")
    for found, exact in zip(together, (U, V, *other.fit.factors()), strict=True):
        assert_array_equal(found, exact)

    bigconn.export(connectome, tmp_path / "f.npz")
    with np.load(tmp_path / "f.npz") as file:
        K = 0
        if "local_widths" in file:
            offsets = file["local_target_places"][:, None] - file["local_source_places"]
            shapes = np.exp(-(offsets**2).sum(axis=2)[..., None] / (2 * file["local_widths"] ** 2))
            joined = file["local_target_tissues"][:, None] == file["local_source_tissues"]
            K = np.nan_to_num(shapes @ file["local_heights"]) * joined
        assert_allclose(file["U"] @ file["V"].T + K, W, atol=1e-9)
        assert file["population"] == (f"class {name}" if name else "common to 3 classes")


def test_predictions_and_errors_are_the_classes_own(voxel_classes):
    own, arrays = voxel_classes, voxel_classes.problem.arrays()
    connectome = open_connectome(open_connectome(own.path, cell_class="Rbp4"), max_distance=1)
    X = arrays["X"][:, own.lines == "Rbp4"]
    predicted, linear = connectome.predict(X), own.W["Rbp4"] @ X
    assert_allclose(predicted / predicted.sum(axis=0), linear / linear.sum(axis=0))
    columns = np.flatnonzero(own.lines == "Rbp4").tolist()
    wrong = open_connectome(connectome, cell_class=MARKUP)
    errors = [bigconn.mse_rel(each, injections=columns) for each in (connectome, wrong)]
    assert bigconn.mse_rel(connectome) == errors[0]
    assert errors[0]["voxel_mse_rel"] < errors[1]["voxel_mse_rel"]


@pytest.mark.parametrize("name", NAMES[1:], ids=IDS[1:])
def test_coverage_goes_by_class(voxel_classes, name):
    own, X = voxel_classes, voxel_classes.problem.arrays()["X"]
    labels, places = own.problem.source.labels, own.problem.source.coords * 100
    status, distance = np.full(len(X), "unreached"), np.full(len(X), np.nan)
    for division in (CORTEX, THALAMUS):
        inside = np.isin(labels, division)
        apart = cdist(places[inside], places[inside])
        anyones = apart[:, X[inside].any(axis=1)].min(axis=1)
        at_home = X[inside].sum(axis=0) > X.sum(axis=0) / 2
        status[inside] = "untried"
        if name in own.lines[at_home]:
            distance[inside] = its = apart[:, X[inside][:, own.lines == name].any(axis=1)].min(
                axis=1
            )
            cases = [its == 0, its <= 150, anyones <= 150]
            status[inside] = np.select(cases, ["injected", "near", "borrowed"], "far")
    coverage = open_connectome(own.path, cell_class=name, max_distance=150).coverage
    assert_array_equal(coverage.status, status)
    assert_allclose(coverage.distance, distance)
    assert_array_equal(coverage.borrowed, status == "borrowed")
    assert_array_equal(coverage.flagged, np.isin(status, ["far", "untried", "unreached"]))
    if name == MARKUP:  # the rim of a site is no injection in the next division
        assert X[status == "untried"][:, own.lines == name].any() and coverage.borrowed.any()


def test_answers_say_when_they_are_borrowed_or_the_class_was_never_there(voxel_classes, caplog):
    connectome = open_connectome(voxel_classes.path, cell_class=MARKUP, max_distance=200)
    borrowed = connectome.anterograde(region="MOs")
    assert borrowed.title.endswith(f"class {MARKUP} (borrowed from other classes)")
    assert "of the seed is borrowed from other classes" in caplog.text
    assert {(r.borrowed_share, r.flagged_share) for r in borrowed.by_region().rows} == {(1, 0)}
    untried = connectome.anterograde(region="LGd")
    assert untried.flagged.all() and untried.title.endswith("(never injected in this division)")
    assert "The class may have no cells there" in caplog.text
    assert not connectome.anterograde(region="VISp").borrowed.any()

    share = connectome.coverage.borrowed[connectome.source.select("MOs")].mean()
    table = connectome.retrograde(region="CP").by_region()
    rows = {row.structure.acronym: row for row in table.rows}
    assert (rows["MOs"].borrowed_share, rows["LGd"].flagged_share) == (share, 1)
    assert "borrowed" in table.text() and table.records()[0]["population"] == f"class {MARKUP}"
    matrix = connectome.regional()
    statuses = {row.structure.acronym: (row.status, row.flagged) for row in matrix.sources}
    assert (statuses["MOs"], statuses["LGd"]) == (("borrowed", False), ("untried", True))
    assert (
        "are borrowed from other classes, as this one was not injected nearby: MOs" in caplog.text
    )
    figure = matrix.plot()
    figure.canvas.draw()
    assert "MOs_right (borrowed)" in [each.get_text() for each in figure.axes[0].get_yticklabels()]
    network = connectome.network()
    assert_array_equal(network.borrowed, [name.startswith("MOs") for name in network.names])
    assert network.notes[0] == f"Cells: class {MARKUP}." and "no cells" in " ".join(network.notes)


def test_every_file_records_its_class(voxel_classes, tmp_path, capsys, monkeypatch):
    path, cells = voxel_classes.path, "class Ntsr1"
    coverage = open_connectome(path, cell_class="Ntsr1", max_distance=100).coverage
    assert coverage.borrowed.any()

    def written(verb, name, *flags):
        flags = *flags, "--class", "ntsr1", "--max-distance", 100
        assert command(verb, path, tmp_path / name, *flags) == 0
        return tmp_path / name

    seed = "--region", "VISp", "--retrograde"
    voxels = rows_of(written("predict", "v.csv", *seed))
    assert [int(row["borrowed"]) for row in voxels] == coverage.borrowed.tolist()
    regions = rows_of(written("predict", "t.csv", *seed, "--by-region"))
    matrix = rows_of(written("regional", "r.csv"))
    assert {row["population"] for row in voxels + regions + matrix} == {cells}
    assert "borrowed_share" in regions[0].keys() & matrix[0].keys()
    assert cells in nrrd.read_header(str(written("predict", "c.nrrd", "--coverage")))["content"]
    assert cells in str(nibabel.load(written("predict", "m.nii", *seed)).header["descrip"])
    assert "Ntsr1" in written("predict", "p.svg", *seed).read_text()

    block = loadmat(written("block", "b.mat", "--source", "TH", "--target", "CP"))
    assert block["population"] == [cells]
    assert_array_equal(block["source_borrowed"], coverage.borrowed[block["source_indices"]])
    factors = loadmat(written("export", "f.mat"))
    assert factors["population"] == [cells]
    assert_array_equal(factors["source_flagged"].ravel(), coverage.flagged)
    monkeypatch.setattr(import_module("bigconn.analysis.export"), "_MAT5_BYTES", 0)
    with h5py.File(written("export", "large.mat")) as file:
        assert file["population"][:].tobytes().decode("utf-16-le") == cells
        assert file["population"].attrs["MATLAB_class"] == b"char"
        assert_allclose(file["U"][:].T, factors["U"])
    folder = written("export", "f.mcmodels", "--no-local")
    order = np.lexsort(voxel_classes.problem.source.coords.T[::-1])
    assert (folder / "population.txt").read_text() == f"{cells}\n"
    assert_array_equal(np.load(folder / "source_status.npy"), coverage.status[order])
    assert_allclose(np.load(folder / "weights.npy"), factors["V"][order])

    capsys.readouterr()
    assert command("compare", path, "--class", "Ntsr1", "--reference-class", "Rbp4", "--json") == 0
    facts, W, names = json.loads(capsys.readouterr().out), voxel_classes.W, ("Ntsr1", "Rbp4")
    assert (facts["population"], facts["reference_population"]) == (cells, "class Rbp4")
    both = ~np.isnan(sum(bigconn.open_connectome(path, cell_class=n).dense() for n in names))
    ours, theirs = (W[name][both] for name in names)
    assert not both.all()
    expected = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    assert_allclose(facts["relative_distance"], expected)


def test_without_a_class_the_answers_say_what_they_are(voxel_classes, tmp_path, capsys):
    assert command("predict", voxel_classes.path, "--region", "VISp") == 0
    said = capsys.readouterr()
    assert said.out.splitlines()[0].endswith(", common to 3 classes") and "borrowed" not in said.out
    assert said.err.count("No class is chosen") == 1 and "Ntsr1 or Rbp4" in said.err
    with pytest.raises(InputError, match="Rbp4"):
        open_connectome(voxel_classes.path, cell_class="Tlx3")

    problem = voxel_problem(tmp_path / "problem.zarr")
    pooled = bigconn.fit(problem, tmp_path / "pooled", sigma=3, injections=[0, 1, 4, 5])
    assert command("predict", pooled.path, "--region", "VISp") == 0
    said = capsys.readouterr()
    assert said.out.splitlines()[0].endswith(", 2 lines pooled") and "--classes line" in said.err
    assert command("predict", pooled.path, "--region", "VISp", "--class", "Rbp4") == 1
    assert "--classes" in capsys.readouterr().err
    alone = bigconn.fit(problem, tmp_path / "alone", sigma=3, injections=[0, 1])
    assert open_connectome(alone).population == ""


def test_a_class_of_one_experiment_says_so(region_classes, caplog):
    open_connectome(region_classes.path, cell_class="Ntsr1").anterograde(region="LGd")
    assert "Class Ntsr1 has one experiment" in caplog.text
