"""Named arrays from .npz, .mat (v4 to v7.3), HDF5 and Matrix Market files."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from bigconn.errors import InputError
from bigconn.importers.matrices.matlab import Hdf5File, MatFile
from bigconn.io.files.limits import check_array, check_sparse
from bigconn.io.files.opening import parsing

# Each array is read only if it is used: files often hold a dense W beside the data.
Arrays = dict[str, Callable[[], Any]]

HDF5_ENDINGS = (".h5", ".hdf5")
_HDF5_MAGIC = b"\x89HDF"
_MATLAB_USER_BLOCK = 512


def file_arrays(path: Path, is_data: Callable[[str], bool]) -> Arrays:
    """The arrays of one .npz, .mat or HDF5 file.

    If no variable's name `is_data`, a struct or group with such a field stands for its fields.
    """
    with path.open("rb") as file:
        start = file.read(_MATLAB_USER_BLOCK + len(_HDF5_MAGIC))
    if path.suffix.lower() == ".npz":
        kind = "an .npz file"
        with parsing(path, kind), zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
        return {name: partial(_guarded, path, kind, _npz_array, path, name) for name in names}
    hdf5 = path.suffix.lower() in HDF5_ENDINGS or _HDF5_MAGIC in (start[:4], start[-4:])
    kind = "an HDF5 or MATLAB v7.3 file" if hdf5 else "a MATLAB file"
    with parsing(path, kind):
        variables = Hdf5File(path) if hdf5 else MatFile(path)
        names = list(variables.names)
        if not any(map(is_data, names)):
            inner = {name: variables.fields(name) for name in names}
            # Settings in another struct may have fields of the same names as the data's.
            holders = [name for name in names if any(map(is_data, inner[name]))] or names
            names = [key for n in names for key in (inner[n] if n in holders else []) or [n]]
    return {name: partial(_guarded, path, kind, variables.array, name) for name in names}


def folder_arrays(folder: Path) -> Arrays:
    """The arrays of a folder in which each HDF5 or Matrix Market file holds one, by file name."""
    readers = dict.fromkeys(
        HDF5_ENDINGS, ("an HDF5 file", lambda path: Hdf5File(path).array("dataset"))
    )
    readers[".mtx"] = ("a Matrix Market file", _market_array)
    return {
        path.name: partial(_guarded, path, *readers[path.suffix.lower()], path)
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in readers and not path.name.startswith(".")
    }


def _guarded(path: Path, kind: str, read: Callable[..., Any], *arguments: Any) -> Any:
    with parsing(path, kind):
        values = read(*arguments)
        if sparse.issparse(values):
            if values.format == "csc":
                values.check_format(full_check=True)
            return sparse.csr_array(values)
        return values


def _npz_array(path: Path, name: str) -> np.ndarray:
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
        first = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if dtype.hasobject:
            raise InputError(
                f"{name} in {path} is a pickled Python object, which is never loaded. Save plain "
                "arrays; sparse matrices go in a .mat file (scipy.io.savemat)."
            )
        check_array(f"{name} in {path}", shape, dtype.itemsize)
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _market_array(path: Path) -> Any:
    rows, columns, stored, layout, _, _ = scipy.io.mminfo(path)
    if layout == "array":
        check_array(str(path), (rows, columns), 8)
    else:
        check_sparse(str(path), (rows, columns), stored)
    return scipy.io.mmread(path)
