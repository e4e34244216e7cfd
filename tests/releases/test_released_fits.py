"""Fits of every model that a release wrote keep their answers, and resume under their own rules.

`python tests/releases/test_released_fits.py NAME`, run on a release, writes the archive to add in
`tests/stores/`: two tiny problems, the fits below, a cross-validation folder, and their answers.
"""

import json
import shutil
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import bigconn
from bigconn import Atlas, Structure

STORES = Path(__file__).parents[1] / "stores"
OTHER_DIVISIONS = {"OLF": 698, "HPF": 1089, "CTXsp": 703, "PAL": 803, "HY": 1097}
OTHER_DIVISIONS |= {"MB": 313, "P": 771, "MY": 354, "CB": 512}
ATLAS = Atlas(
    (6, 4, 6),
    (100.0, 100.0, 100.0),
    "PIR",
    structures=(
        Structure(997, "root", "root", (997,), False),
        Structure(315, "Isocortex", "Isocortex", (997, 315), False),
        Structure(993, "MOs", "Secondary motor area", (997, 315, 993)),
        Structure(385, "VISp", "Primary visual area", (997, 315, 385)),
        Structure(477, "STR", "Striatum", (997, 477), False),
        Structure(672, "CP", "Caudoputamen", (997, 477, 672)),
        Structure(549, "TH", "Thalamus", (997, 549), False),
        Structure(170, "LGd", "Lateral geniculate", (997, 549, 170)),
        # With the other divisions, which have no voxel here, it is taken for the Allen ontology.
        *(Structure(key, name, name, (997, key), False) for name, key in OTHER_DIVISIONS.items()),
    ),
)
EXTENDED = {"model": "extended", "rank": 3, "smoothing": 0.7, "gains": 0.5, "dtype": "float64"}
FITS = {
    "spline": {"rank": 3, "lam": 1},
    "extended": EXTENDED,
    "kernel": {"sigma": 2},
    "automatic": {},
    "direct": {"method": "direct", "smoothing": 1, "blend": 0.25},
    "classes": {"classes": "line", "smoothing": 1},
    "unfinished": EXTENDED | {"max_iter": 3},
}
PROBLEMS = ("plain", "divisions")
RESUMED = 12  # iterations
CV = {"models": ["spline", "regional", "kernel"], "rank": 2, "lam": [0.1, 10], "sigma": [1, 2]}
CV |= {"folds": 3, "inner_folds": 2, "max_iter": 10}


def problem_arrays(name):
    """The sources stop short of the back of the brain, and no injection lies in the striatum."""
    rng, target = np.random.default_rng(0), np.argwhere(np.ones(ATLAS.shape))
    target = rng.permutation(target)
    front, top = target[:, 0] < 2, target[:, 1] < 2
    labels = np.select([top & front, top, front], [993, 385, 672], 170)
    inside = (target[:, 2] >= 3) & (target[:, 0] < 5)
    source, injectable = target[inside], labels[inside] != 672
    centres = rng.permutation(source[injectable])[:12]
    X = np.maximum(1 - ((source[:, None] - centres) ** 2).sum(axis=2) / 2.5, 0)
    X *= injectable[:, None] * rng.uniform(0.5, 2, 12)
    W = np.exp(-((target[:, None] - source) ** 2).sum(axis=2) / 6) / 10
    W += np.outer(labels == 170, labels[inside] == 385) / 20
    Y = W @ X * rng.uniform(0.7, 1.3, 12)
    arrays = {"X": X, "Y": Y, "source_coords": source, "target_coords": target}
    arrays |= {"source_labels": labels[inside], "target_labels": labels}
    arrays |= {"injection_labels": {"line": ["A", "B", "A"] * 4}}
    return arrays | ({"atlas": ATLAS} if name == "divisions" else {})


def answers(path, problem):
    connectome, X = bigconn.open_connectome(path), bigconn.open_problem(problem).arrays()["X"]
    fit, errors = connectome.fit, bigconn.mse_rel(connectome, problem)
    return {
        "facts": [fit.iteration, fit.stop_reason, fit.choice],
        "settings": asdict(fit.settings),
        "status": connectome.coverage.status.tolist(),
        "distance": connectome.coverage.distance.tolist(),
        "objective": fit.objective,
        "errors": [errors["voxel_mse_rel"], errors["regional_mse_rel"]],
        "predicted": connectome.predict(X[:, :2]).tolist(),
        "anterograde": connectome.anterograde(region=672).values.tolist(),
        "retrograde": connectome.retrograde(region=170).values.tolist(),
        "regional": connectome.regional().values("both").tolist(),
        "classes": {
            name: bigconn.open_connectome(path, cell_class=name).predict(X[:, :2]).tolist()
            for name in fit.classes
        },
    }


def scores(folder):
    results = bigconn.cross_validate(folder / "problem.zarr", directory=folder / "cv.zarr", **CV)
    return {model: [r["voxel_mse_rel"], r["regional_mse_rel"]] for model, r in results.items()}


def assert_holds(now, then):
    """A later release may add keys to a dictionary."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    elif np.asarray(then).dtype.kind == "f":
        np.testing.assert_allclose(now, then, rtol=2e-5, atol=1e-9)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == then


@pytest.fixture(scope="module", params=sorted(STORES.glob("*.tar.xz")), ids=lambda file: file.name)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    shutil.unpack_archive(request.param, folder)
    return folder, json.loads((folder / "expected.json").read_text())


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("model", FITS)
def test_a_released_fit_keeps_its_answers_when_it_is_run_again(release, tmp_path, name, model):
    folder, expected = release
    if model not in expected[name]:
        pytest.skip("that release had no such fit")
    problem, path = folder / name / "problem.zarr", tmp_path / "fit.zarr"
    shutil.copytree(folder / name / f"{model}.zarr", path)
    assert not bigconn.verify(path) and bigconn.info(path)["kind"] == "fit"
    assert_holds(answers(path, problem), expected[name][model])
    bigconn.fit(problem, path, **FITS[model])
    assert_holds(answers(path, problem), expected[name][model])


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("options", [{}, EXTENDED], ids=["bare", "with its settings"])
def test_an_unfinished_fit_goes_on_as_its_release_would_have(release, tmp_path, name, options):
    folder, expected = release
    problem, path = folder / name / "problem.zarr", tmp_path / "fit.zarr"
    shutil.copytree(folder / name / "unfinished.zarr", path)
    resumed = bigconn.fit(problem, path, **options, max_iter=RESUMED)
    assert any(resumed.settings.extension.local_heights) and not bigconn.verify(path)
    assert resumed.objective < expected[name]["unfinished"]["objective"]
    assert_holds(answers(path, problem), expected[name]["resumed"])


def test_a_released_cross_validation_folder_can_be_used_again(release):
    """Its scores are made anew, and only the solver's can differ."""
    folder, expected = release
    found = scores(folder / "plain")
    assert found["spline"] == pytest.approx(expected["cv"].pop("spline"), rel=0.05)
    assert_holds(found, expected["cv"])


def write_archive(release):
    with tempfile.TemporaryDirectory() as scratch:
        root, expected = Path(scratch, "stores"), {name: {} for name in PROBLEMS}
        for name in PROBLEMS:
            problem = root / name / "problem.zarr"
            bigconn.import_arrays(problem, **problem_arrays(name))
            for model, options in FITS.items():
                bigconn.fit(problem, path := root / name / f"{model}.zarr", **options)
                expected[name][model] = answers(path, problem)
            copy = shutil.copytree(root / name / "unfinished.zarr", Path(scratch, name))
            expected[name]["resumed"] = answers(
                bigconn.fit(problem, copy, max_iter=RESUMED), problem
            )
        expected["cv"] = scores(root / "plain")
        for log in root.rglob("progress.jsonl"):  # it names the host
            log.unlink()
        (root / "expected.json").write_text(json.dumps(expected))
        shutil.make_archive(STORES / release, "xztar", root)


if __name__ == "__main__":
    write_archive(sys.argv[1])
