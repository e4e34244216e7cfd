"""VTK image files with arrays NNNN_inj and NNNN_proj, as the paper's authors published them.

They are parsed here, as VTK's own wheel is 140 MB and meshio has no reader for them.
"""

import base64
import math
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree

import numpy as np
from scipy.spatial import KDTree

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.importers.brain import named_structures
from bigconn.importers.matrices.named import annotation_labels, noted_atlas
from bigconn.importers.matrices.storing import store_matrices
from bigconn.importers.request import Notes, Options
from bigconn.importers.stray import stray_masks
from bigconn.io.files.limits import check_array
from bigconn.io.files.opening import parsing
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem
from bigconn.store.voxels import SIDES
from bigconn.words import listed

OPTIONS = ("atlas", "resolution", "source_regions", "stop_at_borders")


def import_vti(source: Path, path: PathLike, options: Options, notes: Notes) -> Problem:
    """Sources and targets are both the voxels at which any projection is positive."""
    if options.source_regions and not options.atlas:
        raise InputError(f"--source-regions needs labels, and {source} has none. Add --atlas DIR.")
    with parsing(source, "a VTK image"):
        names, X, Y, coords = _read(source, notes)
    if not (kept := (Y > 0).any(axis=1)).any():
        raise InputError(f"No projection in {source} is positive anywhere. Check the file.")
    X, Y, coords = X[kept], Y[kept], coords[kept]
    notes.assumed.append("The voxels are those where any projection is positive.")
    found: dict[str, Any] = {"X": X, "Y": Y, "injections": names}
    atlas, labels = None, None
    if options.atlas:
        atlas, annotation = noted_atlas(options, notes)
        labels = annotation_labels(atlas, annotation, coords, "The image's points", notes)
        if options.source_regions:
            labels = _nearest_areas(atlas, labels, coords, options.source_regions, notes)
        found["strays"] = stray_masks(atlas, annotation, annotation != 0, coords)
    for side in SIDES:
        found |= {f"{side}_coords": coords, f"{side}_labels": labels}
    return store_matrices(path, found, options, notes, atlas, notes.provenance)


def _nearest_areas(
    atlas: Atlas, labels: np.ndarray, coords: np.ndarray, names: Sequence[str], notes: Notes
) -> np.ndarray:
    """Label each voxel with the named area that holds it, or else with the nearest one."""
    areas = np.zeros(len(labels), np.int64)
    for structure in named_structures(atlas, names):
        areas[atlas.within(labels, structure)] = structure.id
    inside = areas != 0
    if not inside.any():
        raise InputError(f"No voxel lies in --source-regions {listed(names)}. Choose others.")
    if not inside.all():
        areas[~inside] = areas[inside][KDTree(coords[inside]).query(coords[~inside])[1]]
        notes.assumed.append(
            f"{(~inside).sum():,} voxels outside the regions take the nearest one."
        )
    return areas


def _read(path: Path, notes: Notes) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """The injections' names, then X, Y and coordinates with a row for each point, in C order."""
    check_array(str(path), [path.stat().st_size], 1)
    # Appended data may be raw bytes, which are no XML.
    xml, *tail = re.split(rb"<AppendedData([^>]*)>\s*_", path.read_bytes(), maxsplit=1)
    if tail and b"</AppendedData>" not in tail[1][-100:]:
        raise ValueError("its end is missing")
    root = ElementTree.fromstring(xml + b"</VTKFile>" if tail else xml)
    (image,) = root.iterfind("ImageData")
    (piece,) = image.iterfind("Piece")
    low, high = np.array(piece.attrib["Extent"].split(), int).reshape(3, 2).T
    shape = (high - low + 1).tolist()
    arrays = {item.get("Name", ""): item for item in piece.iterfind("PointData/DataArray")}
    names = list(
        dict.fromkeys(k.rpartition("_")[0] for k in arrays if k.endswith(("_inj", "_proj")))
    )
    wanted = [f"{name}_{kind}" for kind in ("inj", "proj") for name in names]
    if not names or not set(wanted) <= set(arrays):
        lacking = listed([key for key in wanted if key not in arrays] or ["NNNN_inj", "NNNN_proj"])
        raise InputError(f"{path} lacks the point arrays {lacking}. Give both for each injection.")
    check_array(str(path), [*shape, len(wanted)], 8)
    columns = [_values(root, arrays[key], tail, math.prod(shape)) for key in wanted]
    table = np.stack([column.reshape(shape, order="F").ravel() for column in columns], axis=1)
    origin, spacing = (np.array(image.attrib[key].split(), float) for key in ("Origin", "Spacing"))
    direction = np.array(image.get("Direction", "1 0 0 0 1 0 0 0 1").split(), float).reshape(3, 3)
    coords = origin + ((np.argwhere(np.ones(shape, bool)) + low) * spacing) @ direction.T
    if unused := [key for key in arrays if key not in wanted]:
        notes.assumed.append(f"These arrays are not needed: {listed(unused, most=100)}.")
    return names, table[:, : len(names)], table[:, len(names) :], coords


def _values(
    root: ElementTree.Element, array: ElementTree.Element, tail: list[bytes], count: int
) -> np.ndarray:
    order: Literal["<", ">"] = ">" if root.get("byte_order") == "BigEndian" else "<"
    dtype = np.dtype(array.attrib["type"].lower()).newbyteorder(order)
    word = np.dtype(root.get("header_type", "UInt32").lower()).newbyteorder(order)
    if array.get("format") == "ascii":
        return np.array((array.text or "").split(), dtype)
    if array.get("format") == "appended":
        data, encoded = memoryview(tail[1])[int(array.attrib["offset"]) :], b"base64" in tail[0]
    else:
        data, encoded = memoryview("".join((array.text or "").split()).encode()), True

    def take(start: int, size: int) -> tuple[bytes, int]:
        """`size` bytes from `start`, and where the next run begins."""
        stop = start + (4 * math.ceil(size / 3) if encoded else size)
        raw = base64.b64decode(data[start:stop]) if encoded else bytes(data[start:stop])
        return raw[:size], stop

    size = count * dtype.itemsize
    if "compressor" not in root.attrib:
        return np.frombuffer(take(0, word.itemsize + size)[0], dtype, count, word.itemsize)
    if root.get("compressor") != "vtkZLibDataCompressor":
        raise ValueError(f"it uses {root.get('compressor')}, and only zlib is read")
    blocks = int(np.frombuffer(take(0, word.itemsize)[0], word)[0])
    header, start = take(0, (3 + blocks) * word.itemsize)
    lengths = np.frombuffer(header, word)[3:].tolist()
    packed, raw, start = take(start, sum(lengths))[0], bytearray(), 0
    for length in lengths:
        raw += zlib.decompressobj().decompress(packed[start : start + length], size + 1 - len(raw))
        start += length
        if len(raw) > size:
            raise ValueError(f"{array.get('Name')} holds more values than the image has points")
    return np.frombuffer(raw, dtype)
