"""MetaImage files, .mha and .mhd, as elastix and other programs built on ITK write them."""

import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from bigconn.errors import InputError
from bigconn.space.atlas import Header
from bigconn.volumes.files.opening import optional, parsing
from bigconn.volumes.place.axes import OPPOSITE, is_code, stated_axes
from bigconn.volumes.volume import FORMATS, LPS, Volume, calibrated, header, raw_planes, three_axes

ENDINGS = (".mha", ".mhd")
_HEADER_BYTES = 2**16


def open_volume(path: Path) -> Volume:
    fields, end = _fields(path)
    name = fields["ElementDataFile"]
    if re.search("^LIST|%", name) or not _is_true(fields.get("BinaryData", "True")):
        raise InputError(
            f"{path} keeps its data as text, or in several files. Save it as one binary .mha file."
        )
    data, start = (path, end) if name.upper() == "LOCAL" else (path.parent / name, 0)
    itk = optional("SimpleITK", path)
    reader = itk.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
    except RuntimeError:
        raise ValueError("ITK cannot read its header") from None
    shape = three_axes(path, reader.GetSize())
    if (channels := reader.GetNumberOfComponents()) != 1:
        raise InputError(f"{path} has {channels} channels. Give one channel in each file.")
    dtype = itk.GetArrayFromImage(itk.Image([1, 1], reader.GetPixelID())).dtype
    big = _is_true(fields.get("BinaryDataByteOrderMSB", fields.get("ElementByteOrderMSB", "")))
    dtype = dtype.newbyteorder(">" if big else "<")
    if (skip := int(fields.get("HeaderSize", 0))) == -1:  # the data are the file's last bytes
        skip = data.stat().st_size - math.prod(shape) * dtype.itemsize

    def planes() -> Iterator[np.ndarray]:
        # ITK inflates a file whole, and returns noise without an error if that fails.
        with parsing(path, FORMATS["metaimage"]), data.open("rb") as file:
            file.seek(max(skip, start))
            stream: Any = _Inflated(file) if _is_true(fields.get("CompressedData", "")) else file
            yield from (plane.T for plane in raw_planes(stream, shape[::-1], dtype))
            if stream.read(1):
                raise ValueError("it holds more data than its header says")

    place = _header(reader)
    volume = Volume(path, shape, dtype, place, planes, caution=_caution(fields, place))
    offset = float(fields.get("ElementToIntensityFunctionOffset", 0))
    return calibrated(volume, [offset, float(fields.get("ElementToIntensityFunctionSlope", 1))])


def _fields(path: Path) -> tuple[dict[str, str], int]:
    """The header's lines, of which ITK does not pass on all, and the byte at which they end."""
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    fields = {}
    for line in re.finditer(rb"(?m)^[ \t]*(\w+)[ \t]*[=:](.*)\n?", start):
        fields[line[1].decode()] = line[2].decode(errors="surrogateescape").strip()
        if "ElementDataFile" in fields:
            return fields, line.end()
    raise ValueError("its header names no ElementDataFile")


def _is_true(text: str) -> bool:
    return text.startswith(("T", "t", "1"))


def _header(reader: Any) -> Header:
    """ITK gives the same numbers the same meaning in NRRD, in which maps are written."""
    matrix, rank = np.eye(4), reader.GetDimension()
    directions = np.reshape(reader.GetDirection(), (rank, rank))[:3, :3]
    with np.errstate(all="ignore"):  # `header` sets aside a matrix that is not finite
        matrix[:3] = np.c_[directions * reader.GetSpacing()[:3], reader.GetOrigin()[:3]]
        return header("nrrd", LPS @ matrix, "", True)


def _caution(fields: dict[str, str], place: Header) -> str:
    """MetaImage's letters name where each axis starts. RAI is what is written by default."""
    code = fields.get("AnatomicalOrientation", "").upper()
    if not is_code(code) or code == "RAI" or code.translate(OPPOSITE) == stated_axes(place):
        return ""
    return f"has the AnatomicalOrientation {code}, yet its matrix, which differs, is followed"


class _Inflated:
    """A zlib stream as a file, which checks its sum on reaching its end."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._stream = file, zlib.decompressobj(zlib.MAX_WBITS | 32)

    def read(self, size: int) -> bytes:
        raw = bytearray()
        while len(raw) < size and not self._stream.eof:
            packed = self._stream.unconsumed_tail or self._file.read(2**16)
            part = self._stream.decompress(packed, size - len(raw))
            if not packed and not part:
                raise ValueError("its end is missing")
            raw += part
        return bytes(raw)
