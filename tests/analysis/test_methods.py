"""The methods paragraph, against fits of each estimator and each kind of data."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import regional_fit
import tracing_files
from regional_files import write_unionizes
from small_fit import command

import bigconn
from bigconn.analysis.methods import citations

ROOT = Path(__file__).parents[2]
KERNEL = {"model": "kernel", "sigma": 2}
BRIEF = {"rank": 2, "smoothing": 1, "max_iter": 3, "levels": 1}


def methods(problem, folder, **settings):
    found = bigconn.open_connectome(bigconn.fit(problem, folder / "fit", **settings)).methods()
    cited = set(re.findall(r"(\w+) et al\., (\d{4})", found.paragraph))
    assert {f"{name.lower()}{year}" for name, year in cited} == keys(found)
    assert found.paragraph.endswith(f"The fit was made with bigconn {bigconn.__version__}.")
    assert "--" not in found.paragraph and str(folder) not in found.paragraph
    return found


def keys(found):
    return {each.key for each in found.references}


def lacking(found, *phrases):
    return [phrase for phrase in phrases if phrase not in found.paragraph]


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return write_unionizes(tracing_files.write_cache(tmp_path_factory.mktemp("cache")))


@pytest.mark.parametrize(
    ("settings", "works", "phrases"),
    [
        (
            BRIEF | {"model": "spline"},
            {"harris2016"},
            ["was nonnegative spline", "rank 2;", "λ", "not converged after 3 iter", "left out of"],
        ),
        (
            BRIEF | {"model": "extended", "blend": 0.25, "mask": False},
            {"harris2016", "knox2019"},
            ["extension of", "fitted iteratively", "blended", "blend 0.25", "kept in the fit"],
        ),
        (
            {"method": "direct", "smoothing": 1.5},
            {"harris2016"},
            ["Gaussian-process", "smoothing 1.5 voxels", "No error on held-out"],
        ),
        (KERNEL, {"knox2019"}, ["kernel regression", "sigma 2 voxels", "kept in the fit"]),
    ],
)
def test_each_estimator_of_matrices(problem, tmp_path, settings, works, phrases):
    found = methods(problem, tmp_path, **settings)
    assert not lacking(found, "to 6 tracing experiments, given as matrices", *phrases)
    assert not lacking(found, "source of the data is not recorded", "No experiment was")
    assert keys(found) == works and ("solver" in found.paragraph) == ("max_iter" in settings)


def test_an_allen_cache_is_credited_with_what_was_left_out(tmp_path):
    cache = tracing_files.write_cache(tmp_path / "cache")
    problem = bigconn.import_problem(cache, tmp_path / "problem", max_injection_volume=0.5)
    found = methods(problem, tmp_path, exclude_ids=problem.injections[:1], **KERNEL)
    assert not lacking(
        found,
        "to 2 tracing experiments",
        "The data are from the Allen Mouse Brain Connectivity Atlas (Oh et al., 2014",
        "We left out 2 more (injection larger than 0.5 mm³: 1; excluded by id: 1).",
        "taken from the injection's volume image",
        "version 3 (Wang et al., 2020), with annotation ccf_2017.",
        f"{problem.nx} source voxels of 100 × 100 × 100 µm to {problem.ny} target voxels",
    )


def test_a_caches_tables_have_measured_sites_and_their_lines(cache, tmp_path):
    problem = bigconn.import_problem(cache, tmp_path / "problem", regional=True)
    found = methods(problem, tmp_path, **KERNEL)
    assert not lacking(
        found,
        "4 tracing experiments, each given as its signal by region",
        "(Oh et al., 2014; Harris et al., 2019)",
        "Cux2-IRES-Cre (1), Rbp4-Cre_KL100 (1) and wild type (2), and were pooled",
        "Each injection site was built from the measured share",
        "Injections on the left (1 of the 4 imported) were mirrored",
    )
    assert "inside each injection site" not in found.paragraph


def test_a_labs_volumes_are_not_credited_to_others(tmp_path):
    sheet, labels = tracing_files.write_sheet(tmp_path)
    problem = bigconn.import_problem(sheet, tmp_path / "problem", labels=labels, axes="PIR")
    found = methods(problem, tmp_path, **KERNEL)
    assert not lacking(found, "read from sheet.csv.", "annotation and its version are not recorded")
    assert "Allen" not in found.paragraph


def test_a_labs_table_with_classes(region_classes):
    found = bigconn.open_connectome(region_classes.fit, cell_class="Rbp4").methods()
    assert not lacking(
        found,
        "to 6 tracing experiments",
        "read from lines.csv.",
        "estimated from the coordinates and the volume",
        "a connectome of its own",
        "Ntsr1 (1) and Rbp4 (3)",
        "8 target regions",
    )
    assert "pooled" not in found.paragraph and "oh2014" not in keys(found)
    assert "<img" in found.paragraph and "<img" not in found._repr_html_() + found.bibtex


def test_only_the_rows_that_allen_lists_are_credited(tmp_path):
    regional_fit.table_problem(tmp_path)
    sites = np.multiply(regional_fit.SITES[:3], 100).tolist()
    sites[2][0] += 100  # the same id, by chance
    records = [
        {"data_set_id": number, "transgenic_line": None, "structure_id": 993}
        | dict(zip(("injection_x", "injection_y", "injection_z"), site, strict=True))
        for number, site in enumerate(sites, 1)
    ]
    (tmp_path / "experiments.json").write_text(json.dumps(records))
    rows = (tmp_path / "table.csv").read_text().splitlines()
    (tmp_path / "ids.csv").write_text("".join(f"{n or 'id'},{row}\n" for n, row in enumerate(rows)))
    problem = bigconn.import_problem(tmp_path / "ids.csv", tmp_path / "listed", atlas=tmp_path)
    assert not lacking(methods(problem, tmp_path, **KERNEL), "at least 2 of the 6 imported")


def test_an_atlas_from_brainglobe_has_its_name_and_version(cache, tmp_path):
    tifffile, folder = pytest.importorskip("tifffile"), tmp_path / "atlas"
    folder.mkdir()
    tifffile.imwrite(folder / "annotation.tiff", tracing_files.annotation()[..., ::-1])
    shutil.copy(cache / "structures.json", folder)
    about = {"orientation": "asr", "resolution": [100] * 3, "shape": tracing_files.SHAPE}
    (folder / "metadata.json").write_text(json.dumps(about | {"name": "toy", "version": "1.2"}))
    sheet, _ = tracing_files.write_sheet(tmp_path)
    problem = bigconn.import_problem(sheet, tmp_path / "problem", atlas=folder, axes="PIR")
    found = methods(problem, tmp_path, **KERNEL)
    assert not lacking(found, "toy from BrainGlobe (Claudi et al., 2020), with annotation 1.2.")


def test_generated_data_and_the_held_out_figures(tmp_path, capsys):
    problem = bigconn.synth(tmp_path / "problem", voxels=200, injections=12)
    found = methods(problem, tmp_path, model="kernel")
    error = bigconn.open_fit(tmp_path / "fit").choice["voxel_mse_rel"]
    assert not lacking(
        found, "12 simulated", "On the 12 held-out", f"by voxel {error:.1%}", "optimistic"
    )
    capsys.readouterr()
    assert command("methods", tmp_path / "fit") == 0
    assert capsys.readouterr().out == f"{found.paragraph}\n\n{citations.KERNEL}\n"
    assert command("methods", tmp_path / "fit", "--bibtex") == 0
    entry = capsys.readouterr().out
    assert entry.startswith("@article{knox2019,\n") and "pages = {217--236}" in entry
    assert entry.isascii() and entry.count("{") == entry.count("}")
    assert command("methods", problem.path) == 1


@pytest.mark.parametrize("archive", sorted((ROOT / "tests/stores").glob("format-[123]*.zip")))
def test_an_earlier_fit_says_what_it_does_not_record(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path)
    fits = [each.parent for each in tmp_path.rglob("checkpoints")]
    assert fits
    for fit in fits:
        found = bigconn.open_connectome(fit).methods()
        assert not lacking(found, "left out any experiment is not recorded")


def test_the_manual_has_every_citation():
    page = (ROOT / "docs/how-to/citing.md").read_text("utf-8")
    works = [each for each in vars(citations).values() if isinstance(each, bigconn.Citation)]
    assert works and not [each for each in works if (each.doi or each.arxiv) not in page]
