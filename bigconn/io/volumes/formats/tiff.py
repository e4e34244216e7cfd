"""TIFF stacks: one file with a page for each plane, or a folder with a file for each."""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Header, sizes_text
from bigconn.io.files.limits import check_array
from bigconn.io.files.opening import optional, parsing
from bigconn.io.volumes.place.size import MICROMETRES, common_unit, micrometres
from bigconn.io.volumes.volume import Volume, calibrated, raw_planes, spaced

ENDINGS = (".tif", ".tiff")
_UNCALIBRATED = 20  # ImageJ's number for that; 0 to 3 are its polynomials


def open_volume(path: Path) -> Volume:
    if path.is_dir():
        return _folder(path)
    with _opened(path) as file:
        series = file.series[0]
        shape, dtype, place = tuple(series.shape), series.dtype, _header(file)
        formula, caution = _calibration(file, path), _caution(file)
        # A file that was written a plane at a time has a series for each.
        loose = len(shape) == 2 and len(file.pages) > 1
        if loose:
            shape = (len(file.pages), *shape)
        elif len(file.series) > 1:
            raise InputError(f"{path} holds {len(file.series)} images. Give one volume a file.")
        elif len(shape) > 3:
            shape = tuple(size for size in shape if size > 1)
        coloured = series.axes.endswith("S") and series.kind != "shaped"
        if len(shape) != 3 or coloured:
            raise InputError(
                f"{path} has shape {sizes_text(series.shape)}, with axes {series.axes}. Give one "
                "channel of a 3-D volume in each file, or the folder of a stack's planes."
            )

    def planes() -> Iterator[np.ndarray]:
        with _opened(path) as file:
            series = file.series[0]
            pages = file.pages if loose else series.pages
            if not loose and series.dataoffset is not None:  # ImageJ's large stacks have one page
                file.filehandle.seek(series.dataoffset)
                yield from raw_planes(file.filehandle, shape, dtype.newbyteorder(file.byteorder))
            elif len(pages) == shape[0]:
                yield from (_decoded(page, path, index) for index, page in enumerate(pages))
            else:
                check_array(str(path), shape, dtype.itemsize)
                yield from series.asarray().reshape(shape)

    return calibrated(Volume(path, shape, dtype, place, planes, caution=caution), formula)


def _folder(path: Path) -> Volume:
    def numbered(file: Path) -> list[Any]:
        parts = re.split(r"(\d+)", file.name)
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    found = (file for file in path.iterdir() if file.name.lower().endswith(ENDINGS))
    files = sorted((file for file in found if not file.name.startswith(".")), key=numbered)
    if not files:
        raise InputError(f"{path} is a folder with no TIFF plane or OME-Zarr image. Name a volume.")
    names = [numbered(file) for file in files]
    alike = len({len(name) for name in names}) == 1
    varying = [parts for parts in zip(*names, strict=False) if len(set(parts)) > 1]
    counted = alike and all(isinstance(parts[0], int) for parts in varying)
    # A gap or a second channel would shift every plane after it.
    if not counted or any(len(set(np.diff(parts))) > 1 for parts in varying):
        raise InputError(
            f"The TIFF files of {path} are not numbered in one even run, from {files[0].name} to "
            f"{files[-1].name}. Keep the planes of one channel there, with none missing."
        )
    with parsing(files[0], "a TIFF file"), _opened(files[0]) as file:
        shape, dtype = tuple(file.series[0].shape), file.series[0].dtype
        formula, caution = _calibration(file, files[0]), _caution(file)

    def planes() -> Iterator[np.ndarray]:
        for name in files:
            with parsing(name, "a TIFF file"), _opened(name) as file:
                page = file.pages[0]
                own = (len(file.pages), page.shape, page.dtype, _calibration(file, name))
                if own != (1, shape, dtype, formula):
                    raise InputError(
                        f"{name} is unlike {files[0].name} in size, type or calibration. Mend it."
                    )
                yield _decoded(page, name, 0)

    if len(shape) != 2:
        raise InputError(f"{files[0]} is not a single plane. Name that file, not its folder.")
    volume = Volume(path, (len(files), *shape), dtype, spaced("tiff"), planes, caution=caution)
    return calibrated(volume, formula)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile logs a broken chain of pages, and goes on with the pages before the break."""
    tifffile, complaints = optional("tifffile", path), BufferingHandler(sys.maxsize)
    complaints.setLevel(logging.ERROR)
    logging.getLogger("tifffile").addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            len(file.pages), len(file.series)
            if complaints.buffer:
                raise ValueError(complaints.buffer[0].getMessage())
            yield file
    finally:
        logging.getLogger("tifffile").removeHandler(complaints)


def _decoded(page: Any, path: Path, index: int) -> np.ndarray:
    if page is None:
        raise ValueError(f"plane {index + 1} is missing")
    key, tiff = page.keyframe, optional("tifffile", path).TIFF
    if key.compression not in tiff.DECOMPRESSORS or key.predictor not in tiff.UNPREDICTORS:
        optional("imagecodecs", path)  # as for LZW, which image editors favour
    return page.asarray()


def _calibration(file: Any, path: Path) -> list[float]:
    """ImageJ's polynomial from stored values to true ones. It saves signed 16-bit data so."""
    fields, dtype = file.imagej_metadata or {}, file.series[0].dtype
    function = fields.get("cf", _UNCALIBRATED)
    if function == _UNCALIBRATED or dtype.itemsize > 2:  # ImageJ calibrates 8 and 16 bits only
        return [0, 1]
    if function not in range(4):
        raise InputError(
            f"{path} has ImageJ's calibration function {function}, which is no polynomial. Apply "
            "it in Fiji, with Image > Type > 32-bit, and save the stack again."
        )
    formula = np.poly1d([float(fields[f"c{power}"]) for power in range(function + 1, -1, -1)])
    if dtype == np.int16:  # which ImageJ makes unsigned before it calibrates
        formula = formula(np.poly1d([1, 2**15]))
    return [float(formula[power]) for power in range(function + 2)]


def _caution(file: Any) -> str:
    code = int(file.pages.first.tags.valueof("Orientation", 1))
    words = f"has the TIFF orientation {code}, by which a viewer turns or mirrors each plane"
    return f"{words}, yet is read in its stored order" if 1 < code <= 8 else ""


def _header(file: Any) -> Header:
    """A plain TIFF's resolution is in dots an inch of paper, so only ImageJ and OME are read."""
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        fields = {} if pixels is None else pixels.attrib
        if all(f"PhysicalSize{axis}" in fields for axis in "ZYX"):
            sizes = [
                float(fields[f"PhysicalSize{axis}"])
                * MICROMETRES.get(fields.get(f"PhysicalSize{axis}Unit", "µm"), np.nan)
                for axis in "ZYX"
            ]
            return spaced("tiff", sizes, "µm")
    fields, tags = file.imagej_metadata or {}, file.pages.first.tags
    if "spacing" in fields and "XResolution" in tags and "YResolution" in tags:
        pairs = (tags[f"{axis}Resolution"].value for axis in "YX")
        sizes = [
            float(fields["spacing"]),
            *(length / dots if dots else 0 for dots, length in pairs),
        ]
        named = (fields.get(key, fields.get("unit", "")) for key in ("zunit", "yunit", "unit"))
        units = [str(unit).replace("\\u00B5", "µ") for unit in named]
        alike = len(set(units)) == 1 and units[0] not in ("pixel", "pixels", "inch")
        if alike or all(map(micrometres, units)):
            unit, scales = common_unit(units)
            zero = [float(fields.get(f"{axis}origin", 0)) for axis in "zyx"]  # in voxels
            return spaced("tiff", scales * sizes, unit, -scales * sizes * zero)
    return spaced("tiff")
