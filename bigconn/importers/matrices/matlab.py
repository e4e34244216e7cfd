"""Variables of MATLAB files and of HDF5 files, with the fields of their structs and groups.

SciPy and h5py decode them. pymatreader 1.3, mat73 0.65 and SciPy's `simplify_cells` would unpack
the structs too, but they turn a 5 × 1 matrix into a vector, which loses a lone injection's layout.
"""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from bigconn.errors import InputError
from bigconn.io.files.limits import check_array, check_sparse
from bigconn.io.files.opening import optional
from bigconn.io.files.tables import as_text
from bigconn.words import listed

_HEADER = 128  # bytes before the first variable, from version 5 on
_DEEPEST = 4  # structs within structs


class MatFile:
    """A file of versions 4 to 7. A field's name has dots, as in data.X."""

    def __init__(self, path: Path) -> None:
        self._path, self._fields = path, dict[str, Any]()  # a struct can only be read whole
        self.names = {name: (shape, kind) for name, shape, kind in _listing(path)}

    def fields(self, name: str) -> list[str]:
        """The names of a struct's fields, at any depth; none for another variable."""
        is_struct = self.names[name][1] == "struct"
        fields = dict(_flattened(self._variable(name), name)) if is_struct else {}
        self._fields |= fields
        return [key for key in fields if key != name]

    def array(self, name: str) -> Any:
        values = self._fields[name] if name in self._fields else self._variable(name)
        if isinstance(values, np.ndarray) and values.dtype == object:
            return _joined(list(values.ravel("F")), f"{name} in {self._path}")
        return values

    def _variable(self, name: str) -> Any:
        (shape, kind), where = self.names[name], f"{name} in {self._path}"
        if kind == "opaque":
            raise _opaque(where)
        if kind in ("sparse", "logical"):  # the listing does not say if a logical one is sparse
            check_sparse(where, shape, 0)
        else:
            check_array(where, shape, 8)
        return scipy.io.loadmat(self._path, variable_names=[name])[name]


class Hdf5File:
    """An HDF5 file, or one of MATLAB's version 7.3. A field's name has slashes, as in data/X."""

    def __init__(self, path: Path) -> None:
        self._path, self._h5py = path, optional("h5py", path)
        with self._h5py.File(path) as file:
            self.names = [name for name in file if not name.startswith("#")]

    def fields(self, name: str) -> list[str]:
        """The names of the arrays in a group or struct; none for an array."""

        def walk(node: Any, key: str) -> Iterator[str]:
            if not isinstance(node, self._h5py.Group) or "MATLAB_sparse" in node.attrs:
                yield key
            elif key.count("/") <= _DEEPEST:
                for field in node:
                    yield from walk(node.get(field), f"{key}/{field}")

        with self._h5py.File(self._path) as file:
            return [key for key in walk(file.get(name), name) if key != name]

    def array(self, name: str) -> Any:
        with self._h5py.File(self._path) as file:
            if name not in file:
                held = listed(self.names) or "nothing"
                raise InputError(f"{self._path} holds {held}. It must hold one array named {name}.")
            return self._value(file[name], f"{name} in {self._path}")

    def _value(self, node: Any, where: str, depth: int = 0) -> Any:
        def read(dataset: Any) -> np.ndarray:
            check_array(where, dataset.shape, dataset.dtype.itemsize)
            return np.asarray(dataset[()])

        if "MATLAB_sparse" in node.attrs:
            starts = read(node["jc"]).astype(np.int64)
            shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            check_sparse(where, shape, 0)
            if "data" not in node:  # all zero
                return sparse.csc_array(shape)
            parts = (read(node["data"]), read(node["ir"]).astype(int), starts)
            return sparse.csc_array(parts, shape)
        if not isinstance(node, self._h5py.Dataset) or depth > _DEEPEST:
            raise InputError(f"{where} is a group or struct. Save it as a plain matrix.")
        if "MATLAB_object_decode" in node.attrs:
            raise _opaque(where)
        if node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if self._h5py.check_ref_dtype(node.dtype):  # a cell, or one field of an array of structs
            cells = (node.file[link] for link in read(node).ravel())
            return _joined([self._value(cell, where, depth + 1) for cell in cells], where)
        if self._h5py.check_string_dtype(node.dtype):
            return read(node).astype(bytes)
        if "MATLAB_class" not in node.attrs:
            # Text in a cell is 16-bit even where a writer leaves its class out.
            return _text(read(node).T) if depth and node.dtype == "u2" else read(node)
        # MATLAB writes by columns, so HDF5 shows each array transposed.
        is_text = np.asarray(node.attrs["MATLAB_class"]).astype(str).item() == "char"
        return _text(read(node).T) if is_text else read(node).T


def _text(codes: np.ndarray) -> np.ndarray:
    rows = np.atleast_2d(codes).astype("<u2")
    return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])


def _joined(cells: Sequence[Any], where: str) -> np.ndarray:
    """Cells of numbers or of names as a list, and cells of vectors as the columns of a matrix."""
    parts = [cell.toarray() if sparse.issparse(cell) else np.asarray(cell) for cell in cells]
    if all(part.size <= 1 and part.dtype.kind in "biufU" for part in parts):
        items = [part.item() if part.size else "" for part in parts]
        return np.array(list(map(as_text, items)) if str in map(type, items) else items)
    vectors = all(part.size == max(part.shape, default=1) == parts[0].size for part in parts)
    if vectors and all(part.dtype.kind in "biuf" for part in parts):
        return np.stack([part.ravel() for part in parts], axis=1)
    raise InputError(
        f"{where} has cells of unlike sizes or kinds. Put one number, one name or one vector of "
        "the same length in each."
    )


def _opaque(where: str) -> InputError:
    return InputError(
        f"{where} is a string array, table or other object, which only MATLAB can read. Save it "
        "with cellstr() or table2array()."
    )


def _flattened(values: Any, name: str) -> Iterator[tuple[str, Any]]:
    """A struct's fields by their dotted names. Of an array of structs, each field is a cell."""
    plain = isinstance(values, np.ndarray) and not isinstance(values, scipy.io.matlab.MatlabOpaque)
    if not (plain and values.dtype.names and values.size) or name.count(".") > _DEEPEST:
        yield name, values
        return
    for field in values.dtype.names:
        inner = values[field].item() if values.size == 1 else values[field]
        yield from _flattened(inner, f"{name}.{field}")


def _listing(path: Path) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class. One at a time, as an object stops SciPy's listing.

    Its `varmats_from_mat` would part them, but takes 256 MB for a file with a W of 128 MB.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(_HEADER)
        if start[126:] not in (b"IM", b"MI"):  # version 4 has no such header
            yield from scipy.io.whosmat(path)
            return
        end = _HEADER
        while end < size:
            file.seek(end)
            head = file.read(2**16)
            length = 8 + int.from_bytes(head[4:8], "little" if start[126:] == b"IM" else "big")
            # A variable cut off the end would pass for one that the file never had.
            if (end := end + length) > size:
                raise ValueError(f"it has {size:,} of at least {end:,} bytes")
            entry = (f"(an object, ending at byte {end})", (), "opaque")
            with suppress(TypeError):
                entry = scipy.io.whosmat(io.BytesIO(start + head[:length]))[0]
            if entry[0] != "__function_workspace__":
                yield entry
