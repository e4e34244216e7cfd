"""Problems whose targets are regions: from a table, and from an AllenSDK cache's tables."""

import csv
import json
import re
import shutil

import fsspec
import numpy as np
import openpyxl
import pytest
import regional_files as regional
import tifffile
import tracing_files as files
from regional_files import TABLE
from support import run

from bigconn import InputError, import_problem, info, open_problem, verify
from bigconn.cli.main import main
from bigconn.io.files.numbers import number

AXON = np.array([[float(v or "nan") for v in list(r.values())[7:]] for r in regional.ROWS.values()])
HEADER, *LINES = TABLE.splitlines()


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return regional.write_unionizes(files.write_cache(tmp_path_factory.mktemp("atlas")))


@pytest.fixture
def load(atlas, tmp_path):
    def imported(text=TABLE, encoding="utf-8", **options):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        (tmp_path / "table.csv").write_text(text, encoding=encoding)
        return import_problem(
            tmp_path / "table.csv", tmp_path / "out", **{"atlas": atlas} | options
        )

    return imported


@pytest.fixture(scope="module")
def clean(atlas, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    (folder / "table.csv").write_text(TABLE)
    return import_problem(folder / "table.csv", folder / "problem", atlas=atlas)


def test_the_stored_form(clean):
    arrays, target, labels = clean.arrays(), clean.target, files.annotation()
    source = files.grey() & (np.arange(10) >= 5)
    assert np.array_equal(clean.source.coords, np.argwhere(source))
    assert np.array_equal(clean.source.labels, labels[source]) and not clean.source.are_regions
    assert clean.source.right is None and clean.source.sizes is None
    assert target.are_regions and target.coords is None and not arrays["Ly"].nnz
    assert target.labels.tolist() == [385, 985, 599] * 2
    assert target.right.tolist() == [True] * 3 + [False] * 3
    assert target.sizes.tolist() == [48, 48, 36] * 2  # VISp has its layer's voxels
    assert target.filled.tolist() == [2] * 6  # Isocortex and TH, but not the root with its tract
    assert clean.injections == ["11", "12", "13", "14"]
    assert np.array_equal(arrays["observed"], ~np.isnan(AXON.T)) and arrays["observed"][5, 0]
    assert np.allclose(arrays["Y"], np.nan_to_num(AXON.T) / 1e-3)
    assert "MOp_contra of 14" in clean.provenance["warnings"][0]


def test_a_site_is_a_gaussian_on_the_nearest_voxels_of_its_structures(clean):
    X, coords, labels = clean.arrays()["X"], clean.source.coords, clean.source.labels
    assert np.allclose(X.sum(axis=0), [4, 5, 4, 1]) and (X > 0).sum(0).tolist() == [8, 10, 8, 8]
    distance = np.linalg.norm(coords * 100 - [390, 120, 710], axis=1)
    assert (labels[np.argsort(distance)[:10]] != 985).any()
    rim = np.sort(distance[labels == 985])[9]
    expected = np.exp(-((distance / rim) ** 2)) * (labels == 985) * (distance <= rim)
    assert np.allclose(X[:, 1], 5 * expected / expected.sum())
    assert clean.provenance["mirrored"] == ["13"] and np.array_equal(X[:, 0], X[:, 2])


def test_commands_declare_the_estimate(atlas, clean, tmp_path, capsys):
    picture = tmp_path / "sites.png"
    words = ["import", clean.provenance["source"], tmp_path / "out", "--atlas", atlas]
    printed = run(*words, "--check", picture).stdout
    assert main(["info", clean.path]) == 0
    for text in (printed, capsys.readouterr().out):
        assert (
            re.search("sites +0 measured by region, and 4 estimated", text)
            and "3 ipsilateral and 3 contralateral" in text
        )
        assert "target voxels" not in text
    assert picture.stat().st_size and open_problem(tmp_path / "out").identity == clean.identity
    assert (info(clean)["estimated_sites"], info(clean)["target_regions"]) == (4, 6)
    assert "estimated" in clean._repr_html_() and not verify(clean)
    (tmp_path / "out/target/sizes/c.0").write_bytes(b"damage")
    assert "target/sizes" in verify(tmp_path / "out")[0]


@pytest.mark.parametrize(
    ("text", "marks", "value"),
    [
        ("5,590", ".", 5590),
        ("5,590", ",", 5.59),
        ("5.590", ",", 5590),
        ("5.590", "", 5.59),
        ("0,590", ".", 0.59),
        ("5.590,5", "", 5590.5),
        ("5\xa0590,5", ",", 5590.5),
        ("2,6E−05", ",", 2.6e-5),
        ("2,101E-05", ",", 2.101e-5),
        ("2,101E-05", "", 2.101e-5),
        ("2.101e+03", ",", 2101),
    ],
)
def test_the_rest_of_a_table_decides_a_doubtful_number(text, marks, value):
    assert number(text, set(marks)) == value


def test_one_row_and_one_column_without_id_line_or_structures(load):
    problem = load("ap_um,dv_um,ml_um,volume_mm3,385_contra\n130,110,660,0.004,0.002\n")
    assert problem.injections == ["1"] and problem.arrays()["Y"].tolist() == [[2]]
    assert problem.target.right.tolist() == [False]


def test_a_coarser_grid_keeps_the_amounts(load, clean):
    fine, coarse = clean.arrays(), load(resolution=200).arrays()
    assert np.allclose(8 * coarse["Y"], fine["Y"])
    assert np.allclose(8 * coarse["X"].sum(axis=0), fine["X"].sum(axis=0))


def test_an_atlas_with_other_axes_gets_the_same_sites(load, clean, tmp_path):
    """Turned from PIR to IPL, so that a point's distance from the left counts from the far end."""
    folder = tmp_path / "brainglobe"
    folder.mkdir()
    tifffile.imwrite(folder / "annotation.tiff", files.annotation().transpose(1, 0, 2)[..., ::-1])
    (folder / "structures.json").write_text(json.dumps(files.structure_records()))
    metadata = {"orientation": "sar", "resolution": [100] * 3, "shape": [6, 8, 10]}
    (folder / "metadata.json").write_text(json.dumps(metadata))
    turned = load(atlas=folder)
    assert turned.provenance["mirrored"] == ["13"] and turned.source.coords[:, 2].max() == 4
    back = turned.source.coords[:, [1, 0, 2]] * [1, 1, -1] + [0, 0, 9]
    X, expected = turned.arrays()["X"][np.lexsort(back.T[::-1])], clean.arrays()["X"]
    assert np.allclose(X, expected)


@pytest.mark.parametrize(
    ("options", "rows", "columns"),
    [
        ({"wild_type": True, "target_hemisphere": "contra"}, [0, 3], [3, 4, 5]),
        ({"cre_lines": "all", "max_injection_volume": 0.0045}, [2], range(6)),
        ({"ids": [14, 12], "target_regions": "Isocortex"}, [1, 3], [0, 1, 3, 4]),
        ({"source_regions": "VISp", "exclude_ids": "11"}, [2], range(6)),
    ],
)
def test_filters_choose_the_same_from_a_table_and_from_a_cache(
    load, atlas, tmp_path, options, rows, columns
):
    problem = load(regional.MEASURED, **options)
    assert problem.injections == [str(11 + row) for row in rows]
    assert np.allclose(problem.arrays()["Y"].T, np.nan_to_num(AXON[rows][:, columns]) * 1e3)
    assert len(problem.provenance["left_out"]) == 4 - len(rows)
    cached = import_problem(atlas, tmp_path / "cached", regional=True, **options)
    assert cached.identity == problem.identity


def test_per_unit_injected(load, clean):
    scaled, plain = load(per_unit_injected=True).arrays(), clean.arrays()
    assert all(np.allclose(scaled[name], plain[name] / [4, 5, 4, 1]) for name in "XY")


def rewritten(change):
    return "\n".join(",".join(change(line.split(","))) for line in [HEADER, *LINES])


SAVED = {
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(\d)\.([\de-]+)", r'"\1,\2"', TABLE),
    "both marks": TABLE.replace("0.022", '"0,022"'),
    "tabs, titles and notes": "Axons, by region\n\n" + TABLE.replace(",", "\t") + "\n# the\tend\n",
    "lower case": TABLE.lower().replace("cm_", "599_"),
    "pandas": "\n".join(f"{n - 1 if n else ''},{row}" for n, row in enumerate([HEADER, *LINES])),
    "order and extras": rewritten(lambda row: [*row[7:], "x", *row[6::-1], ""]),
    "spelt out": TABLE.replace("_ipsi", " (ipsilateral)").replace("_um", " (µm)"),
    "words": TABLE.replace(",,", ",NA,").replace("599/385", "CM|VISp").replace(",985,", ",985.0,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_gives_the_same_problem(load, clean, form):
    problem = load(SAVED[form], "utf-16" if "tabs" in form else "utf-8-sig")
    assert (problem.identity, problem.injections) == (clean.identity, clean.injections)


def test_a_workbook_or_a_url_gives_the_same_problem(atlas, load, tmp_path):
    text = TABLE.replace(",0.0046", ",")  # so that the worksheet's last row is short
    book = openpyxl.Workbook()
    book.active.append(["Notes on the experiments"])
    sheet = book.create_sheet()
    for row in csv.reader(text.splitlines()):
        sheet.append(
            [float(cell) if re.fullmatch(r"[\d.e-]+", cell) else cell or None for cell in row]
        )
    book.save(tmp_path / "table.xlsx")
    with fsspec.open(url := f"memory://{tmp_path.name}/table.csv", "w") as file:
        file.write(text)
    expected = load(text)
    for name, source in (("a", tmp_path / "table.xlsx"), ("b", url)):
        problem = import_problem(source, tmp_path / name, atlas=atlas)
        assert (problem.identity, problem.injections) == (expected.identity, expected.injections)


def test_a_copied_row_and_an_empty_column_are_named(load, capsys):
    text = "\n".join([HEADER + ",cm_ipsi", *(row + "," for row in LINES), f"15{LINES[0][2:]},"])
    problem = load(text)
    assert "cm_ipsi of 11" in problem.provenance["warnings"][0]
    assert problem.target.filled.tolist() == [2] * 6 + [0]
    assert "same values: 11 = 15" in problem.provenance["warnings"][1]
    assert main(["info", problem.path]) == 0
    assert "1 of the target regions, which no experiment" in capsys.readouterr().out


def scaled(factor, columns):
    def change(row):
        cells = enumerate(row)
        return [
            f"{float(c) * factor:g}" if n in columns and c[:1].isdigit() else c for n, c in cells
        ]

    return rewritten(change)


REFUSED = [
    (TABLE.replace("MOp_ipsi", "MOq_ipsi"), "Column 'MOq_ipsi' .* no region 'MOq'"),
    (TABLE.replace("MOp_ipsi", "VISp1_ipsi"), "'VISp1_ipsi' .* lies within column 'VISp_ipsi'"),
    (TABLE.replace("MOp_ipsi", "385_ipsi"), "'385_ipsi' .* same region as column 'VISp_ipsi'"),
    (TABLE.replace("MOp_ipsi", "MOp_right"), "'MOp_right' .* not its side"),
    (TABLE.replace("MOp_ipsi", "MOp_ispi"), "'MOp_ispi' .* not its side"),
    (TABLE.lower(), "'cm_ipsi' .* could be CM"),
    (TABLE.replace("ap_um", "ap_mm"), "column 'ap_mm', and no ap_um"),
    (TABLE.replace("volume_mm3", "volume_nl"), "column 'volume_nl', and no volume_mm3"),
    (TABLE.replace("390,120", "3900,120"), r"Line 3 .*12\) .* outside the brain"),
    (TABLE.replace("390,120", "-390,120"), "Line 3 .* outside the brain"),
    (scaled(1e3, [5]), "Line 2 .* volume_mm3 of 4, and the whole brain"),
    (scaled(1e-3, [5]), "Line 2 .* over 1000 times their volume"),
    (scaled(1e3, range(7, 13)), "Line 2 .* 11 in column VISp_ipsi, and that whole region"),
    (TABLE.replace("0.005,", "0,"), "Line 3 .* volume_mm3 of 0"),
    (TABLE.replace("0.005,", ","), "Line 3 .* empty volume_mm3"),
    (TABLE.replace("390,120", "390,"), "Line 3 .* empty dv_um"),
    (TABLE.replace("0.022", "-0.022"), "Line 3 .* -0.022 in column MOp_ipsi"),
    (TABLE.replace("0.022", "2%"), "Line 3 .* column MOp_ipsi, has '2%'"),
    (TABLE.replace("0.022", "inf"), "Line 3 .* column MOp_ipsi, has 'inf'"),
    (TABLE.replace("0.022", '"0,022"').replace("390", "3.900"), "Line 3 .* ap_um, .* thousands"),
    (TABLE.replace("0.022", "0,022"), "Line 3 .* 14 cells under 13"),
    (TABLE.replace("0.022,", ""), "Line 3 .* 12 cells under 13"),
    (TABLE.replace(",985,", ",986,"), "Line 3 .* injection_structures: .* no region '986'"),
    (TABLE.replace("\n12,", "\n11,"), "Line 3 .* repeats an earlier id"),
    (TABLE.replace("\n12,", "\n,"), "Line 3 .* empty id"),
    (TABLE.replace("\n12,", "\n1.00141E+08,"), "Line 3 .* rounded"),
    ("ap_um;dv_um;ml_um;volume_mm3;MOp_ipsi\n1,300;110;660;1;2", "decimals or thousands"),
    (TABLE.replace("\n14,", "\nMean,"), "Line 5 .* sum up the other rows"),
    (TABLE.replace("Cux2", '"Cux2').replace("KL100", 'KL100"'), "Line 3 .* swallow"),
    (HEADER, "lists no experiment"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_fault_is_named_by_its_row_or_column(load, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(text)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"atlas": None}, "Add `atlas`"),
        ({"margin": 1}, "`margin` does not apply to a table by region"),
        ({"mirror": False}, "`mirror=False` does not apply"),
        ({"target_regions": "VISp1"}, "VISp1, which holds none of the regions"),
        ({"ids": "11", "source_regions": "TH"}, "No experiment .*\n.*\n.* under `min_share`"),
    ],
)
def test_options_that_cannot_apply_are_refused(load, options, message):
    with pytest.raises(InputError, match=message):
        load(**options)


def test_amounts_that_are_odd_but_possible_get_a_warning(load):
    little = load(scaled(1e-3, range(7, 13))).provenance["warnings"]
    much = load(TABLE.replace("0.005,", "0.00005,")).provenance["warnings"]
    assert "sum to under 0.05" in little[0] and "as their volume_mm3: 12." in much[0]


def test_a_row_without_values_is_left_out_and_a_faulty_one_can_be_excluded(load):
    text = TABLE + "15,WT,130,110,660,0.004,385,,,,,,\n16,WT,?,?,?,?,?,1,1,1,1,1,1\n"
    left_out = load(text, exclude_ids=[16]).provenance["left_out"]
    assert {entry["injection"]: entry["reason"] for entry in left_out} == {
        "15": "no value in any region",
        "16": "in --exclude-ids",
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-8], "cut short"),
        (lambda text: re.sub(r"(?m)^\d+,3,False.*,[39]85,.*\n", "", text), "rows are missing"),
        (lambda text: text.replace(",12,", ",13,"), "line 2 is of experiment 13"),
        (lambda text: text + text.splitlines()[1], "repeats a row"),
    ],
)
def test_a_broken_table_in_a_cache_is_named(atlas, tmp_path, change, message):
    file = shutil.copytree(atlas, tmp_path / "cache") / "experiment_12/structure_unionizes.csv"
    file.write_text(change(file.read_text()))
    with pytest.raises(InputError, match=f"experiment_12.*{message}"):
        import_problem(tmp_path / "cache", tmp_path / "out", regional=True)


def test_a_cache_needs_no_list_and_names_what_it_lacks(atlas, load, tmp_path):
    cache = shutil.copytree(atlas, tmp_path / "cache", ignore=shutil.ignore_patterns("*y_100.nrrd"))
    for file in (*cache.glob("experiment_*/*.nrrd"), cache / "experiments.json"):
        file.unlink()
    with pytest.raises(InputError, match="Add `regional=True`"):
        import_problem(cache, tmp_path / "a")
    measured = load(regional.MEASURED)
    assert import_problem(cache, tmp_path / "a", regional=True).identity == measured.identity
    (cache / "experiment_12/structure_unionizes.csv").unlink()
    layer = import_problem(cache, tmp_path / "b", regional=True, target_regions="MOp")
    assert layer.injections == ["11", "13", "14"] and layer.target.labels.tolist() == [985] * 2
    with pytest.raises(InputError, match="`ids` lists 12, which lacks"):
        import_problem(cache, tmp_path / "c", regional=True, ids=[12])


def test_real_experiments_have_the_same_values_in_a_cache_and_in_a_table(data, tmp_path):
    ids, atlas = ["100141219", "167794131", "297231636", "576684233"], data / "unionize_cache"
    options = {"ids": ids, "resolution": 200}
    cached = import_problem(atlas, tmp_path / "a", regional=True, **options)
    table = import_problem(data / "tables/cre_lines.csv", tmp_path / "b", atlas=atlas, **options)
    assert cached.provenance["mirrored"] == table.provenance["mirrored"] == ids[3:]
    assert not cached.provenance["warnings"] and not table.provenance["warnings"]
    keys = [list(zip(p.target.labels, p.target.right, strict=True)) for p in (cached, table)]
    rows, columns = list(map(keys[0].index, keys[1])), list(map(table.injections.index, ids))
    first, second = cached.arrays(), table.arrays()
    assert np.allclose(first["Y"][rows], second["Y"][:, columns], rtol=1e-5, atol=0)
    assert np.allclose(first["X"].sum(axis=0), second["X"][:, columns].sum(axis=0), rtol=1e-5)
    # The cache's regions cover the grey matter once, but for voxels of no summary structure.
    assert 0.9 * cached.nx < cached.target.sizes[cached.target.right].sum() <= cached.nx


def test_the_real_table_and_its_likely_mistakes(data, load):
    text, options = (data / "tables/wild_type.csv").read_text(), {"atlas": data / "allen_cache"}
    header, *rows = csv.reader(text.splitlines())
    options["resolution"] = 200
    problem = load(text.lower().replace("ssp-", "ssp."), **options)
    assert (problem.k, len(problem.provenance["mirrored"])) == (373, 24)
    names = [problem.atlas.find(int(label)).acronym for label in problem.target.labels]
    assert names == [name.rpartition("_")[0] for name in header[7:]]  # CM, and not cm
    values = np.array([row[7:] for row in rows], float)
    assert (
        np.allclose(problem.arrays()["Y"].T * 0.008, values) and not problem.provenance["warnings"]
    )

    def with_point(point):
        return load(
            f"{','.join(header)}\n{','.join([*rows[0][:2], point, *rows[0][5:]])}", **options
        )

    for point, guess in (("5.59,1.39,7.46", "be in mm"), ("224,56,298", "count voxels")):
        with pytest.raises(InputError, match=f"Line 2 .* outside the brain. It may {guess}"):
            with_point(point)
    assert "far from every structure" in with_point("9000,1390,7460").provenance["warnings"][0]
    shares = [[*row[:7], *map(str, v / v.sum())] for row, v in zip(rows[:3], values, strict=False)]
    with pytest.raises(InputError, match="sums to 1, as every row does"):
        load("\n".join(map(",".join, [header, *shares])), **options)
