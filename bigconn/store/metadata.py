"""The `zarr.json` of an array, which tells other tools how to read its chunks."""

import json
import re
from functools import lru_cache
from typing import Any

ZSTD_LEVEL = 1

# By an array's name, the dimensions of its rows and of its columns.
_DIMENSIONS = {
    "X": ("source", "injection"),
    **dict.fromkeys(("Y", "M", "valid"), ("target", "injection")),
    **dict.fromkeys(("midline", "neurons"), ("injection", "")),
    "injections": ("source", "fitted_injection"),
    "local": ("target", "fitted_injection"),
    **dict.fromkeys(("U", "U_prev"), ("target", "rank")),
    **dict.fromkeys(("V", "V_prev"), ("source", "rank")),
    **dict.fromkeys(("V_packed", "V_packed_prev"), ("source", "division_rank")),
    "blend": ("", "fitted_injection"),
    "sums": ("parcel_sum", "fitted_injection"),
    "parcels": ("target_as_imported", ""),
    "positions": ("source_as_imported", "axis"),
    "unmeasured": ("gap", "gap_field"),
    **dict.fromkeys(("data", "indices"), ("entry", "")),
    "indptr": ("start", ""),
    "history": ("step", "quantity"),
    "sketches": ("sketch", "number"),
}
_COLUMNS = {"coords": "axis", "position": "axis", "neighbours": "entry", "weights": "entry"}
_PLACE = re.compile(r"(?:/levels/(?P<level>\d+))?(?:/(?P<side>source|target))?/(?P<name>[^/]+)$")


def dimension_names(url: str, count: int) -> tuple[str, ...]:
    """Names for an array at this place in a store. Arrays that line up share a name."""
    found = _PLACE.search(url)
    assert found  # every folder's address has a slash
    level, side, name = found.groups()
    rows, columns = _DIMENSIONS.get(name) or (side or "row", _COLUMNS.get(name, "column"))
    rows = rows or side
    rows += f"_{level}" if level not in (None, "0") else ""
    return (rows, columns, *(f"dimension_{axis}" for axis in range(2, count)))[:count]


@lru_cache(maxsize=256)
def array_metadata(
    shape: tuple[int, ...], dtype: str, chunk_rows: int, compressed: bool, names: tuple[str, ...]
) -> bytes:
    # Here, because only a process that creates arrays should pay for the import.
    import zarr
    from zarr.codecs import BytesCodec, Crc32cCodec, ZstdCodec

    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=shape,
        dtype=dtype,
        chunks=(chunk_rows, *shape[1:]),
        filters=None,
        serializer=BytesCodec(endian="little"),
        compressors=[*[ZstdCodec(level=ZSTD_LEVEL)] * compressed, Crc32cCodec()],
        fill_value=float("nan") if dtype.startswith("float") else 0,
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=names,
        zarr_format=3,
    )
    return files["zarr.json"].to_bytes()


def format_1_metadata(
    shape: tuple[int, ...], dtype: str, chunk_rows: int, compressed: bool
) -> bytes:
    """Format 1 kept no checksum of these bytes, so they are checked by making them again."""
    codecs: list[dict[str, Any]] = [{"name": "bytes", "configuration": {"endian": "little"}}]
    if compressed:
        codecs.append({"name": "zstd", "configuration": {"level": 1, "checksum": False}})
    chunk_shape = [chunk_rows, *shape[1:]]
    return json.dumps(
        {
            "zarr_format": 3,
            "node_type": "array",
            "shape": shape,
            "data_type": dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "NaN" if dtype.startswith("float") else 0,
            "codecs": [*codecs, {"name": "crc32c"}],
        }
    ).encode()
