"""Damaged input to the project's own parsers gives a result or an InputError, and nothing else."""

import base64
import random
import re
import shutil
import zipfile
import zlib
from pathlib import Path

import lab_files as lab
import numpy as np
import pytest
import regional_files as regional
import tracing_files
from support import LONG
from test_import_cells import LISTS
from test_import_columns import IBL, KIM, QUINT, ROWS, repacked, workbook
from test_import_text import ID_FILES, ONTOLOGIES, SNAP

from bigconn import Atlas, InputError, import_problem
from bigconn.importers.request import Notes
from bigconn.importers.tables.unionize import read_unionizes
from bigconn.importers.tracing.ids import id_list
from bigconn.importers.tracing.points import read_points
from bigconn.io.atlases.ontology import read_ontology
from bigconn.io.files.tables import read_table
from bigconn.io.volumes.formats import open_volume

pytestmark = [pytest.mark.timeout(300), pytest.mark.filterwarnings("error::RuntimeWarning")]

ROUNDS = 70 if LONG else 0.5
TOKENS = [
    *(bytes([mark]) for mark in b"\"',;|\t\n\r#[]{}<>/\\:.-0 \x00\xff"),
    *(b"null", b"NaN", b"inf", b"-1", b"1e999", b"1.5", b"true", b"[]", b"{}", b'""', b"\xff\xfe"),
    *(b"9" * 30, b"9" * 5000, b"[" * 2000, b" " * 3000, b"x" * 140_000, "²٣İ\u2028".encode()),
]


def mutants(samples, count):
    rng = random.Random(0)
    for _ in range(round(count * ROUNDS)):
        name, raw = rng.choice(samples)
        for _ in range(rng.choice((1, 1, 2, 5))):
            words = [match.span() for match in re.finditer(rb"[\w.]+", raw[:5000])] or [(0, 0)]
            start = rng.randrange(len(raw) + 1)
            start, stop = rng.choice(
                [(start, start), (start, start + 9), (start, len(raw)), *rng.choices(words, k=3)]
            )
            other = raw[slice(*rng.choice(words))]
            new = rng.choice([b"", rng.randbytes(2), other, *rng.choices(TOKENS, k=3)])
            raw = raw[:start] + new + raw[stop:]
        yield name, raw


def fuzz(folder, samples, count, read):
    """Both outcomes must occur, or the mutations would be testing nothing."""
    outcomes = set()
    for name, raw in mutants(samples, count):
        (folder / name).write_bytes(raw)
        try:
            read(folder / name)
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_tables(tmp_path):
    text = 'Title\nid,injection,notes\nm1,"a, b.nii",fine\n# off\nm2,c.nii,"two\nlines"\n'
    samples = [
        ("a.csv", text.replace(",", mark).encode(code))
        for mark, code in zip(",;\t", ("utf-8", "cp1252", "utf-16"), strict=True)
    ]
    fuzz(tmp_path, samples, 400, lambda path: read_table(path, {"id": ["id"]}, ["id"]))


def test_sheets(tmp_path):
    sheet, labels = lab.write_lab(tmp_path, lab.brain(), line="C57BL/6J", axes="PIR")
    samples = [("a.csv", sheet.read_bytes().replace(bytes(tmp_path) + b"/", b""))]

    def read(path):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        import_problem(path, tmp_path / "out", labels=labels, axes="PIR", wild_type=True)

    fuzz(tmp_path, samples, 30, read)


def test_tables_by_region(tmp_path, monkeypatch):
    atlas = tracing_files.write_cache(tmp_path / "atlas")
    european = regional.TABLE.replace(",", ";").replace(".", ",")
    samples = [("a.csv", regional.TABLE.encode()), ("a.csv", european.encode("utf-16"))]

    def check(path, source, target, experiments, **_):  # in place of the slow writing
        for each in experiments:
            assert each.x.any() and np.isfinite(each.x).all() and len(each.y) == len(target)
            assert (each.y[~each.invalid] >= 0).all()

    monkeypatch.setattr("bigconn.importers.tables.experiments.write_problem", check)
    fuzz(tmp_path, samples, 150, lambda path: import_problem(path, tmp_path / "out", atlas=atlas))


def test_unionize_tables(tmp_path):
    samples = [("a.csv", regional.unionizes(11).encode())]
    fuzz(tmp_path, samples, 250, lambda path: read_unionizes(path, "11"))


def test_id_lists(tmp_path):
    for name, save in ID_FILES.items():
        save(tmp_path / name)
    samples = [(name, (tmp_path / name).read_bytes()) for name in ID_FILES]

    def read(path):
        ids = id_list(path)
        assert ids and all(isinstance(name, str) and name for name in ids)

    fuzz(tmp_path, samples, 600, read)


def test_ontologies(tmp_path):
    others = {"snap.txt": SNAP, "kim.csv": KIM, "quint.csv": QUINT, "ibl.csv": IBL}
    samples = [(name, text.encode()) for name, text in (ONTOLOGIES | others).items()]

    def read(path):
        atlas = Atlas(structures=read_ontology(path))
        ids = np.array([item.id for item in atlas.structures], np.int64)
        assert all(item.path[-1] == item.id for item in atlas.structures)
        assert len(atlas.regions(ids)[1]) == len(ids) and atlas.within(ids, atlas.structures[0])[0]

    fuzz(tmp_path, samples, 400, read)


def test_lists_of_cells(tmp_path):
    def read(path):
        places = read_points(path, LISTS[path.name][1], Notes("")).places
        assert len(places) and places.shape[1] == 3 and np.isfinite(places).all()

    fuzz(tmp_path, [(name, text.encode()) for name, (text, _) in LISTS.items()], 250, read)


def test_workbooks(tmp_path):
    """Damage to the archive stops at its checksums, so the parts within are damaged too."""
    whole = workbook(tmp_path / "a.xlsx", lambda book: book["A"].merge_cells("B2:B3"), A=ROWS)
    raw, parts = whole.read_bytes(), ("worksheets/sheet1.xml", "workbook.xml", "styles.xml")
    with zipfile.ZipFile(whole) as archive:
        samples = [(part, archive.read(f"xl/{part}")) for part in parts]
    (tmp_path / "worksheets").mkdir()

    def read(path):
        if path != whole:
            whole.write_bytes(raw)
            repacked(whole, f"xl/{path.relative_to(tmp_path)}", lambda _: path.read_bytes())
        read_table(whole, {"id": ["id"]}, ["id"])

    fuzz(tmp_path, [("a.xlsx", raw), *samples], 120, read)


def test_metaimages(tmp_path):
    values, samples = np.arange(24, dtype="u1").reshape(2, 3, 4), []
    for name, compressed in (("a.mha", False), ("b.mha", True), ("c.mhd", False)):
        path = lab.write_metaimage(tmp_path / name[0], values, lab.place(), name[1:], compressed)
        samples.append((name, Path(path).read_bytes()))
    fuzz(tmp_path, samples, 500, lambda path: open_volume(path).read())


def vti(layout, compressed):
    arrays, appended = "", b""
    for name, values in (("a_inj", np.eye(1, 24, dtype="f4")), ("a_proj", np.ones((1, 24), "f4"))):
        parts = [np.uint32(96).tobytes() + values.tobytes()]
        if compressed:
            packed = zlib.compress(values.tobytes())
            parts = [np.uint32([1, 96, 96, len(packed)]).tobytes(), packed]
        texts = {
            "ascii": " ".join(map(str, values[0])),
            "binary": b"".join(map(base64.b64encode, parts)).decode(),
        }
        arrays += f'<DataArray type="Float32" Name="{name}" format="{layout}" '
        arrays += f'offset="{len(appended)}">{texts.get(layout, "")}</DataArray>'
        appended += b"".join(parts)
    codec = ' compressor="vtkZLibDataCompressor"' * compressed
    head = (
        f'<VTKFile{codec}><ImageData Origin="5 0 0" Spacing="1 1 1"><Piece Extent="0 1 0 2 0 3">'
        f'<PointData>{arrays}</PointData></Piece></ImageData><AppendedData encoding="raw">_'
    )
    return head.encode() + appended + b"</AppendedData></VTKFile>"


def test_vtk_images(tmp_path):
    layouts = [("ascii", 0), ("binary", 0), ("binary", 1), ("appended", 0), ("appended", 1)]
    samples = [("a.vti", vti(*layout)) for layout in layouts]

    def read(path):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        assert import_problem(path, tmp_path / "out").k == 1

    for name, raw in samples:
        (tmp_path / name).write_bytes(raw)
        read(tmp_path / name)
    fuzz(tmp_path, samples, 120, read)
