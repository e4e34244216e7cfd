"""A result and its side files are replaced together, or not at all."""

import itertools
import os
from contextlib import suppress

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from small_fit import command, small_fixture

from bigconn import InputError, StorageError, export, open_connectome

small = small_fixture()


@pytest.fixture(params=["local", "remote"])
def folder(request, tmp_path):
    yield str(tmp_path) if request.param == "local" else "memory://results"
    with suppress(FileNotFoundError):
        fsspec.filesystem("memory").rm("/results", recursive=True)


def contents(folder):
    system, root = fsspec.core.url_to_fs(str(folder))
    return {file[len(root) + 1 :]: system.cat_file(file) for file in system.find(root)}


@pytest.mark.parametrize(
    "words",
    [
        ["regional", "--no-ranges"],
        ["predict", "--index", 0],
        ["predict", "--index", 0, "--by-region"],
        ["advise", "--count", 1],
    ],
    ids=str,
)
def test_old_ranges_go_with_their_matrix(voxel_classes, folder, words):
    name, *flags = words
    assert command("regional", voxel_classes.path, f"{folder}/m.csv") == 0
    before = contents(folder)
    assert before.keys() == {"m.csv", "m.ranges.csv"}
    assert command(name, voxel_classes.path, f"{folder}/m.csv", *flags) == 1
    assert contents(folder) == before
    assert command(name, voxel_classes.path, f"{folder}/m.csv", "--force", *flags) == 0
    assert contents(folder).keys() == {"m.csv"}


def test_ranges_without_their_matrix_are_not_passed_off_as_a_new_ones(small, tmp_path, capsys):
    assert command("regional", small.path, tmp_path / "m.csv", "--normalise", "both") == 0
    (tmp_path / "m.csv").unlink()
    assert command("regional", small.path, tmp_path / "m.csv", "--no-ranges") == 1
    assert "m.ranges.csv already exists" in capsys.readouterr().err
    assert os.listdir(tmp_path) == ["m.ranges.csv"]


def test_a_users_own_file_of_that_name_is_no_side_file(small, tmp_path):
    (tmp_path / "m.ranges.csv").write_text("mine")
    assert command("regional", small.path, tmp_path / "m.csv", "--no-ranges", "--force") == 0
    assert (tmp_path / "m.ranges.csv").read_text() == "mine"


def test_a_matrix_that_is_saved_again_renews_its_ranges(small, tmp_path):
    matrix, path = open_connectome(small.path).regional(), tmp_path / "m.csv"
    matrix.save_ranges(tmp_path / "m.ranges.csv")
    with pytest.raises(InputError, match=r"m\.ranges\.csv already exists"):
        matrix.save(path, "both")
    matrix.save(path)
    matrix.save(path, "both", force=True)
    matrix.save_ranges(tmp_path / "both.csv", "both")
    assert (tmp_path / "m.ranges.csv").read_text() == (tmp_path / "both.csv").read_text()


def test_the_notes_of_a_class_go_with_its_export(small, voxel_classes, folder):
    export(open_connectome(voxel_classes.path, local=False), f"{folder}/f.mcmodels")
    assert {"f.mcmodels/population.txt", "f.mcmodels/source_status.npy"} < contents(folder).keys()
    export(small.path, f"{folder}/f.mcmodels", force=True)
    names = ("weights", "nodes", "source_coords", "target_coords")
    assert contents(folder).keys() == {f"f.mcmodels/{name}.npy" for name in names}


WRITERS = {
    "matrix": lambda fit, folder, new: fit.regional().save(
        f"{folder}/m.csv", "both" if new else "none", force=True, ranges=True
    ),
    "map": lambda fit, folder, new: fit.anterograde(index=int(new)).save(
        f"{folder}/m.zarr", force=True
    ),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_fault_at_any_step_leaves_the_old_result_whole(small, folder, monkeypatch, write):
    connectome = open_connectome(small.path)
    write(connectome, folder, False)
    before = contents(folder)

    def failing(action):
        def act(*args, **options):
            if next(calls) == fault:
                raise OSError(28, "No space left on device")
            return action(*args, **options)

        return act

    if folder.startswith("memory"):
        for name in ("put_file", "cp_file"):
            monkeypatch.setattr(MemoryFileSystem, name, failing(getattr(MemoryFileSystem, name)))
    else:
        monkeypatch.setattr(os, "replace", failing(os.replace))
    for fault in itertools.count():  # noqa: B007
        calls = itertools.count()
        try:
            write(connectome, folder, True)
            break
        except StorageError:
            assert contents(folder) == before
    assert fault >= 2 and contents(folder).keys() == before.keys() and contents(folder) != before


def test_an_interrupt_just_after_a_rename_leaves_it_whole_too(small, tmp_path, monkeypatch):
    matrix, path, rename = open_connectome(small.path).regional(), tmp_path / "m.csv", os.replace
    matrix.save(path, ranges=True)
    before = contents(tmp_path)

    def interrupted(source, destination):
        rename(source, destination)
        if source == str(path):
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        matrix.save(path, "both", force=True)
    assert contents(tmp_path) == before


def test_ranges_that_cannot_be_written_leave_the_old_matrix(small, tmp_path):
    matrix = open_connectome(small.path).regional()
    matrix.save(tmp_path / "m.csv")
    before = contents(tmp_path)
    (tmp_path / "m.ranges.csv").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        matrix.save(tmp_path / "m.csv", "both", force=True, ranges=True)
    assert contents(tmp_path) == before
