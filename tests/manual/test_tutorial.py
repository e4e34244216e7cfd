"""The manual's walks through a task, run as the pages have them."""

import os
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from small_fit import brain_arrays, command, fitted
from support import LONG

import bigconn

DOCS = Path(__file__).resolve().parents[2] / "docs"


def follow(page, fit_flags=(), **variables):
    """Run a page's fenced blocks in the current folder, and give the names that they define."""
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S):
        if language == "python":
            if not re.search("napari|brainrender", code):  # they need a screen
                exec(code, names)
            continue
        if language == "csv":
            continue
        for program, *words in map(shlex.split, code.splitlines()):
            assert program == "bigconn"
            for name, value in variables.items():
                words = [word.replace(f"${name}", str(value)) for word in words]
            assert command(*words, *(fit_flags if words[0] == "fit" else ())) == 0
    return names


def test_the_readmes_python_runs(tmp_path, monkeypatch, capsys, short_windows):
    monkeypatch.chdir(tmp_path)
    names = follow("../README.md")
    assert "Anterograde from 1, 125 voxels" in capsys.readouterr().out
    assert bigconn.mse_rel(names["fit"])["voxel_mse_rel"] < 0.1


def test_the_guides_to_fitting_and_to_python_run(tmp_path, monkeypatch, short_windows):
    monkeypatch.chdir(tmp_path)
    follow("how-to/fit.md")
    assert bigconn.open_fit("fit.zarr").stop_reason == "complete"
    assert bigconn.open_fit("wider.zarr").settings.init and Path("brain-cv.zarr/cv.png").exists()
    assert follow("how-to/python.md")["projection"].volume().shape == (12, 10)
    assert (
        follow("reference/storage.md")["U"].shape == bigconn.open_fit("fit.zarr").factors()[0].shape
    )


def test_the_tutorial_runs_from_injections_to_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # The direct method's search is far quicker. test_choosing.py has the one over both methods.
    follow("tutorial.md", () if LONG else ("--method", "direct"))
    assert {"report.html", "slices.png", "map.nrrd", "regions.csv", "figure.pdf"} <= {*os.listdir()}
    printed = capsys.readouterr().out
    assert printed.count("Anterograde from 1, 125 voxels") == 2 and "Retrograde to 8" in printed


def test_a_laboratory_adds_its_own_experiments(data, tmp_path, monkeypatch, capsys):
    table, cache = data.resolve() / "tables/wild_type.csv", data.resolve() / "allen_cache"
    monkeypatch.chdir(tmp_path)
    step = (DOCS / "tutorial.md").read_text("utf-8").partition("## 7.")[2]
    Path("own.csv").write_text(re.search(r"```csv\n(.*?)```", step, re.S)[1])
    bigconn.import_problem(table, "allen.zarr", atlas=cache, resolution=200)
    quicker = {"import": ["--resolution", 200], "fit": ["--smoothing", "500um"]}
    for name, *words in map(str.split, re.findall(r"^    bigconn (.*)", step, re.M)):
        words = [cache if word == "cache" else word for word in words]
        assert command(name, *words, *quicker.get(name, ())) == 0
    assert "mouse1" in capsys.readouterr().out.partition("From right VISp")[2]


def test_the_exports_load_as_the_manual_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TVB_USER_HOME", str(tmp_path))
    fitted(tmp_path, brain_arrays(), block_rows=512)
    assert command("export", "fit.zarr", "mouse.tvb.zip", "--normalise", "target") == 0
    names = follow("how-to/exports.md")
    np.testing.assert_allclose(names["connectivity"].weights.T, names["network"].weights)
    assert names["graph"].edges["VISp_right", "MOs_left"]["weight"] == names["weight"] > 0


def test_the_analyses_run_on_the_whole_brain(data, tmp_path, monkeypatch):
    files = data.resolve() / "tables/wild_type.csv", data.resolve() / "allen_cache"
    monkeypatch.chdir(tmp_path)
    problem = bigconn.import_problem(files[0], "problem.zarr", atlas=files[1], resolution=200)
    bigconn.fit(problem, "fit.zarr", smoothing="500um")
    names = follow("how-to/analyses.md")
    network, gradients = names["network"], names["gradients"]
    assert network.known.all() and {"SUB_left", "RM_left"} <= set(network.names)
    for weights in (network.weights, network.weights.T):
        values, vectors = np.linalg.eig(weights)
        leading = np.abs(vectors[:, np.abs(values).argmax()])
        assert leading.max() < 0.3 * leading.sum()
    hippocampal = network.structures[network.names.index("DG_right")].path[5]
    steps = [network.structures[network.names.index(name)] for name in names["path"]]
    assert all(hippocampal in step.path for step in steps)
    assert np.isclose(names["load"].sum(), 1) and "SUB_right" in names["load"].nlargest(5)
    assert len(names["by_parcel"]) == 4 and 0 < names["p"] <= 1
    visual, other, motor = gradients.loc[["VISp_right", "VISl_right", "MOp_right"]].to_numpy()
    assert np.linalg.norm(visual - other) < np.linalg.norm(visual - motor) / 2


def test_patches_in_visual_cortex_follow_the_seed(data, tmp_path, monkeypatch):
    folder = data.resolve()
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    follow("reference/validation.md", BIGCONN_DATA=folder)
    names = runpy.run_path(DOCS.parent / "examples/topography.py")
    centres = np.array(list(names["centres"].values()))
    pyplot.close("all")
    assert centres.shape == (2, 7) and (tmp_path / "topography.png").exists()
    assert (centres[:, -1] - centres[:, 0] > 200).all()  # µm
