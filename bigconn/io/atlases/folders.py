"""Folders that hold an annotated brain and its ontology: the AllenSDK's, and BrainGlobe's."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import CCF, Atlas
from bigconn.io.atlases.ontology import read_ontology
from bigconn.io.files.opening import local_path, parsing
from bigconn.io.files.text import read_json
from bigconn.io.volumes import pooling
from bigconn.io.volumes.axes import ALLEN_RESOLUTIONS, CCF_AXES, from_origin
from bigconn.io.volumes.formats import brainglobe, open_volume, zarr
from bigconn.io.volumes.place.matching import Grid, allen_header
from bigconn.io.volumes.place.reference import Reference, read_reference
from bigconn.io.volumes.place.size import is_unset, spacing, voxel_size
from bigconn.io.volumes.volume import FORMATS, Volume
from bigconn.store.folder import PathLike
from bigconn.words import listed

ANNOTATION_FOLDER = "annotation/ccf_2017"


def read_atlas(folder: PathLike, resolution: float | None = None) -> tuple[Atlas, np.ndarray]:
    """A folder's atlas, with its ontology, and its annotation: by default the coarsest there."""
    reference = atlas_reference(folder, resolution)
    return reference.atlas(), reference.values


def atlas_reference(folder: PathLike, resolution: float | None = None) -> Reference:
    """An annotation that the folder lacks at `resolution` is pooled from a finer one."""
    path = local_path(folder, "--atlas")
    manifest: Path | None = path / "metadata.json"
    if (path / "annotation.tiff").is_file() and manifest and manifest.is_file():
        volume, ontology = open_volume(path / "annotation.tiff"), path / "structures.json"
    elif (manifest := _brainglobe_manifest(path)) is not None:
        volume, ontology = _brainglobe_parts(manifest)
    else:
        return _allen_reference(path, resolution)
    reference = read_reference(volume, read_ontology(ontology), resolution=resolution)
    if reference.grid.axes is None:
        raise InputError(f"{path} does not give its orientation. Download the atlas again.")
    # Its header has no axes, so another header that is like it says nothing of a volume's.
    grid, about = replace(reference.grid, header=None), read_json(manifest)
    name, version = str(about.get("name") or path.name), str(about.get("version") or "") or None
    return replace(reference, grid=grid, own=False, name=name, version=version)


def annotation_grid(volume: Volume, resolution: int) -> Grid:
    """The grid of an annotation of the Allen Institute's, whose axes are known."""
    size = (float(resolution),) * 3
    stated = voxel_size(volume.header, volume.shape).voxel_um
    if stated and not is_unset(volume.header) and not np.allclose(stated, size):
        raise InputError(
            f"{volume.path} has voxels of {stated[0]:g} µm, not {resolution}. Download it again."
        )
    place = volume.header if volume.header.oriented else allen_header(size)
    return Grid(str(volume.path), volume.shape, size, CCF_AXES, place)


def poolable(sizes: Iterable[int], resolution: float) -> list[int]:
    """The voxel sizes that pool to `resolution`, best first: those that divide it, and coarse."""
    finer = (size for size in sizes if size <= resolution)
    return sorted(finer, key=lambda size: (resolution % size != 0, -size))


def _allen_reference(cache: Path, resolution: float | None) -> Reference:
    annotations = _annotations(cache)
    wanted = resolution or max(annotations, default=100)
    finer = next(iter(poolable(annotations, wanted)), None)
    if finer is None and annotations and wanted not in ALLEN_RESOLUTIONS:
        sizes = listed([str(size) for size in sorted(annotations)])
        raise InputError(
            f"--resolution is {wanted:g}, and {cache} has its annotation at {sizes} µm. Give "
            f"{min(annotations)} or more."
        )
    if finer is None or not (cache / "structures.json").is_file():
        name = "structures.json" if finer else f"{ANNOTATION_FOLDER}/annotation_{wanted:g}.nrrd"
        raise InputError(
            f"{cache} has no {name}. Give an AllenSDK cache or a BrainGlobe atlas's folder, or "
            f"fill this one with `bigconn download --resolution {wanted:g}`."
        )
    volume = open_volume(annotations[finer])
    grid = annotation_grid(volume, finer)
    assert grid.header is not None
    blocks = pooling.Blocks.of(grid.shape, pooling.factors(volume, grid.voxel_um, wanted), CCF_AXES)
    place = blocks.header(grid.header)
    grid = Grid(grid.name, blocks.shape, (float(wanted),) * 3, CCF_AXES, place, blocks)
    structures = read_ontology(cache / "structures.json")
    reference = Reference(
        grid, pooling.labels(volume, blocks), structures, basis="the Allen atlas's"
    )
    # The AllenSDK keeps each annotation of CCFv3 in a folder that is named after its version.
    if re.fullmatch(r"ccf_\d{4}", version := annotations[finer].parent.name):
        return replace(reference, name=CCF, version=version)
    return reference


def _annotations(folder: Path) -> dict[int, Path]:
    """The annotation at each resolution: of 2017 if it is there, or else the newest."""
    found = {}
    for pattern in ("annotation_*", "annotation/*/annotation_*", f"{ANNOTATION_FOLDER}/*"):
        for path in sorted(folder.glob(pattern)):
            if match := re.fullmatch(r"annotation_([1-9]\d*)\.nrrd", path.name):
                found[int(match[1])] = path
    return found


def _brainglobe_manifest(folder: Path) -> Path | None:
    """BrainGlobe 3 keeps atlases/NAME/VERSION/manifest.json, and an atlas's parts beside them."""
    if folder.parent.parent.name == "atlases" and (folder / "manifest.json").is_file():
        return folder / "manifest.json" if not _annotations(folder) else None
    versions = sorted(folder.glob("*/manifest.json")) if folder.parent.name == "atlases" else []
    if len(versions) > 1:
        raise InputError(f"{folder} has several versions. Name one, such as {versions[-1].parent}.")
    return versions[0] if versions else None


def _brainglobe_parts(manifest: Path) -> tuple[Volume, Path]:
    with parsing(manifest, "the manifest of a BrainGlobe atlas"):
        fields, root = read_json(manifest), manifest.parents[3]
        parts = (root / fields[key]["location"][1:] for key in ("annotation_set", "terminology"))
        image = next(parts) / "annotations_compressed.ome.zarr"
        ontology, size = next(parts) / "terminology.csv", np.array(fields["resolution"], float)
    with parsing(image, FORMATS["zarr"]):
        levels = read_json(image / "zarr.json")["attributes"]["ome"]["multiscales"][0]["datasets"]
        for level, dataset in enumerate(levels):
            volume = zarr.open_volume(image, level)
            # BrainGlobe fetches the chunks of a level only when they are first asked for.
            if (
                np.allclose(spacing(volume.header), size)
                and (image / dataset["path"] / "c").exists()
            ):
                axes = from_origin(brainglobe.ORIGIN)
                return replace(volume, axes=axes, axes_source="BrainGlobe's convention"), ontology
    raise InputError(
        f"{image} lacks the annotation at {size[0]:g} µm. Have BrainGlobe fetch it, by reading "
        "`BrainGlobeAtlas(name).annotation` once."
    )
