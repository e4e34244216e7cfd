"""Folders in the layout of the AllenSDK's mouse connectivity cache."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.voxels import VoxelSet
from bigconn.importers.brain import Brain, noted_brain
from bigconn.importers.request import Notes, Options
from bigconn.importers.tracing.experiments import import_tracing
from bigconn.importers.tracing.images import Images
from bigconn.importers.tracing.records import Record, allen_record, chosen, listed_structures
from bigconn.io.atlases.folders import atlas_reference, poolable
from bigconn.io.files.opening import parsing
from bigconn.io.files.text import read_json
from bigconn.io.volumes.axes import ALLEN_RESOLUTIONS
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem
from bigconn.words import listed

# Role: the Allen Institute's name for that image.
IMAGES = {
    "injection": "injection_density",
    "projection": "projection_density",
    "injection_fraction": "injection_fraction",
    "data_mask": "data_mask",
}
_WITHOUT = {
    "injection_fraction": "No injection_fraction file: the site is where there is injection signal",
    "data_mask": "No data_mask file: every voxel counts as valid",
}


def is_cache(folder: Path) -> bool:
    lists = ("manifest.json", "structures.json", "experiments.json")
    return any((folder / name).exists() for name in lists) or any(
        folder.glob("experiment_*/*.nrrd")
    )


def unionize_path(folder: Path, name: str) -> Path:
    return folder / f"experiment_{name}" / "structure_unionizes.csv"


def volume_path(folder: Path, name: str, image: str, resolution: int) -> Path:
    return folder / f"experiment_{name}" / f"{image}_{resolution}.nrrd"


def read_records(path: Path) -> list[Record]:
    """The entries of an experiments.json."""
    entries = read_json(path)
    with parsing(path, "a list of experiments with ids"):
        if not entries:
            raise ValueError("it is empty")
        return [allen_record(entry) for entry in entries]


def default_voxels(atlas: Atlas, annotation: np.ndarray) -> tuple[VoxelSet, VoxelSet]:
    """The 12 major divisions: on the right as sources, and on both sides as targets."""
    brain = Brain.annotated(atlas, annotation)
    source, target = brain.masks(Options(), Notes(""))
    return brain.voxels("source", source), brain.voxels("target", target)


def folder_ids(folder: Path) -> list[str]:
    """The ids of the experiments that have a folder."""
    matches = (re.fullmatch(r"experiment_(\d+)", path.name) for path in folder.iterdir())
    return [match[1] for match in matches if match]


def import_cache(folder: Path, path: PathLike, options: Options, notes: Notes) -> Problem:
    if not any(folder.glob("experiment_*/*.nrrd")) and any(
        folder.glob("*/structure_unionizes.csv")
    ):
        raise InputError(
            f"{folder} has tables by region, and no experiment's volumes. Add --regional, or fetch "
            "the volumes with `bigconn download`."
        )
    resolution = options.resolution or _usual_resolution(folder, notes)
    reference = atlas_reference(folder, resolution)
    brain = noted_brain(reference, notes, options.mirror is not False)
    records = []
    for record in chosen_records(folder, options, notes):
        if brain.lies_outside(*listed_structures(brain.atlas, record), record.name, notes):
            continue
        paths = _paths(folder, record.name, resolution, options.resolution is not None)
        lacking = [role for role in paths if not paths[role].is_file()]
        if needed := [paths[role] for role in lacking if role not in _WITHOUT]:
            if options.ids:
                raise InputError(
                    f"--ids lists {record.name}, which lacks {needed[0]}. Run `bigconn download`."
                )
            notes.leave_out(
                record.name, "a file is missing", listed([file.name for file in needed], most=8)
            )
            continue
        for role in lacking:
            notes.remark(record.name, _WITHOUT[role])
            del paths[role]
        records.append(replace(record, files=paths))
    images = Images(reference.grid, None, brain.mirror, options, notes)
    return import_tracing(records, brain, images, path, options, notes)


def _paths(folder: Path, name: str, resolution: float, pool: bool) -> dict[str, Path]:
    """An experiment's files at `resolution`, or else the coarsest that can be pooled to it."""
    sizes = poolable(ALLEN_RESOLUTIONS, resolution) if pool else []
    there = (n for n in sizes if volume_path(folder, name, IMAGES["projection"], n).is_file())
    size = next(there, round(resolution))
    return {role: volume_path(folder, name, image, size) for role, image in IMAGES.items()}


def _usual_resolution(folder: Path, notes: Notes) -> int:
    """The resolution at which the cache has the most experiments; of equals, the coarsest."""
    counts = {
        size: len(list(folder.glob(f"experiment_*/projection_density_{size}.nrrd")))
        for size in ALLEN_RESOLUTIONS
    }
    resolution = max(counts, key=lambda size: (counts[size], size))
    if sum(map(bool, counts.values())) > 1:
        notes.assumed.append(f"The resolution is {resolution} µm; --resolution takes another.")
    return resolution


def chosen_records(folder: Path, options: Options, notes: Notes) -> list[Record]:
    """By id, those that pass the filters. The lists that `download` was given serve here too."""
    names = folder_ids(folder)
    if not names:
        raise InputError(f"{folder} has no experiment_ID folder. Fill it with `bigconn download`.")
    listing = folder / "experiments.json"
    known = {record.name: record for record in read_records(listing)} if listing.is_file() else {}
    names = sorted({*names, *(name for name in options.ids if name in known)}, key=int)
    for name in names:
        if name not in known:
            notes.remark(name, "Not in experiments.json, so of an unknown mouse line")
    records = [known.get(name, Record(name)) for name in names]
    notes.allen.update(name for name in names if name in known or not known)
    return chosen(records, str(folder), options, notes, known)
