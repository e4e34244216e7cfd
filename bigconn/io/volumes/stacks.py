"""Maps as TIFF and OME-Zarr, for viewers of microscopy. They keep the atlas's order of axes."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bigconn.geometry.atlas import Atlas
from bigconn.io.files.opening import optional
from bigconn.io.volumes.axes import ENDS, OPPOSITE
from bigconn.store.folder import FURNITURE, Folder

TIFF_ENDINGS, ZARR_ENDING = (".tif", ".tiff"), ".zarr"
#: The file that makes a Zarr folder an image.
ZARR_MANIFEST = ".zattrs"
_CHUNK = 128


@dataclass(frozen=True, eq=False)
class Stack:
    """A map with three axes, z, y and x."""

    values: np.ndarray
    spacing: list[float]
    origin: list[float]  # the centre of the first voxel
    in_microns: bool
    axes: str | None

    @classmethod
    def of(cls, values: np.ndarray, atlas: Atlas, origin: np.ndarray, step: np.ndarray) -> "Stack":
        size, lacking = np.array(atlas.voxel_um or 1.0), 3 - values.ndim
        return cls(
            values.reshape((1,) * lacking + values.shape),
            [1.0] * lacking + (step * size).tolist(),
            [0.0] * lacking + (origin * size).tolist(),
            atlas.voxel_um is not None,
            None if lacking else atlas.axes,
        )


def write_tiff(path: Path, stack: Stack, note: str) -> None:
    """In ImageJ's form, or in OME's for `.ome.tif` and for labels, which float32 would round."""
    tifffile = optional("tifffile", path.name, "Writing")
    values, fields = stack.values, dict[str, Any](axes="ZYX")
    options: dict[str, Any] = {"photometric": "minisblack", "compression": "zlib"}
    if values.dtype.kind != "f" or path.stem.lower().endswith(".ome"):
        if values.dtype.kind != "f" and values.itemsize == 8:  # OME has no such integers
            values = values.astype(np.int32 if np.abs(values).max() < 2**31 else float)
        if stack.in_microns:
            fields |= {f"PhysicalSize{a}": s for a, s in zip("ZYX", stack.spacing, strict=True)}
        tifffile.imwrite(path, values, ome=True, metadata=fields | {"Name": note}, **options)
        return
    depth, height, width = stack.spacing
    fields |= {"spacing": depth, "unit": "um" if stack.in_microns else "pixel", "Info": note}
    for axis, origin, size in zip("zyx", stack.origin, stack.spacing, strict=True):
        fields |= {f"{axis}origin": -origin / size} if origin else {}
    options |= {"resolution": (1 / width, 1 / height), "metadata": fields}
    tifffile.imwrite(path, values.astype(np.float32), imagej=True, **options)


def write_zarr(path: Path, stack: Stack, note: str, unit: str) -> None:
    """As OME-Zarr 0.4, which more viewers read than any later version."""
    import numcodecs
    import zarr

    axes: list[dict[str, Any]] = [{"name": name, "type": "space"} for name in "zyx"]
    for index, axis in enumerate(axes):
        if stack.in_microns:
            axis["unit"] = "micrometer"
        if stack.axes:
            end = stack.axes[index]
            direction = f"{ENDS[end.translate(OPPOSITE)]}-to-{ENDS[end]}"
            axis["orientation"] = {"type": "anatomical", "value": direction}
    placed = [
        {"type": "scale", "scale": stack.spacing},
        {"type": "translation", "translation": stack.origin},
    ]
    datasets = [{"path": "0", "coordinateTransformations": placed}]
    name = note.replace("/", "-")  # napari takes it for a path, and would cut "VISp2/3"
    image = {"version": "0.4", "name": name, "axes": axes, "datasets": datasets}
    fields: dict[str, Any] = {"multiscales": [image], "bigconn_map": {"title": note, "unit": unit}}
    # Without a window napari shows 0 to 1, in which the map of one voxel is black.
    top = float(np.max(stack.values, initial=0, where=np.isfinite(stack.values))) or 1.0
    window = {"min": 0, "max": top, "start": 0, "end": top}
    fields["omero"] = {"channels": [{"label": unit, "color": "FFFFFF", "window": window}]}
    # In memory first, as after a failed write zarr goes on with its others.
    files: dict[str, Any] = {}
    zarr.create_group(files, zarr_format=2, attributes=fields).create_array(
        "0",
        data=stack.values,
        chunks=tuple(min(size, _CHUNK) for size in stack.values.shape),
        chunk_key_encoding={"name": "v2", "separator": "/"},
        compressors=numcodecs.GZip(1),  # ngff-zarr, which BrainGlobe uses, has no zlib
        fill_value=0,
    )
    for key, content in files.items():
        (path / key).parent.mkdir(parents=True, exist_ok=True)
        (path / key).write_bytes(content.to_bytes())


def is_zarr_map(folder: Folder) -> bool:
    """Whether a folder holds what `write_zarr` writes, and nothing else."""
    if not set(folder.names()) - FURNITURE <= {ZARR_MANIFEST, ".zgroup", "0"}:
        return False
    try:
        return "bigconn_map" in json.loads(folder.read(ZARR_MANIFEST).tobytes())
    except (FileNotFoundError, ValueError, TypeError):
        return False
