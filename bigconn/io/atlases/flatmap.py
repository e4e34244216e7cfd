"""The Allen Institute's look-up files, which list the voxels under each pixel of a flat map.

`view lookup` is the picture, and holds a row of `paths` or −1. A path runs through the depth of the
cortex, as flat C-order indices into the CCF, and is padded with 0. A file does not name its grid.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import sizes_text
from bigconn.io.files.opening import local_path, optional, parsing
from bigconn.io.volumes.axes import ALLEN_RESOLUTIONS, CCF_EXTENT_UM
from bigconn.store.folder import PathLike

WHERE = "docs/how-to/pictures.md says where to get the Allen Institute's files"
# The files for 100 µm have under 40,000 pixels and under a million entries.
_MAX_PIXELS, _MAX_ENTRIES = 2_000_000, 50_000_000


@dataclass(frozen=True, eq=False)
class Paths:
    """Entry i says that voxel `indices[i]` lies under `pixels[i]`. Both are flat indices."""

    file: Path
    shape: tuple[int, int]  # of the picture
    pixels: np.ndarray
    indices: np.ndarray

    def lie_on(self, grid: tuple[int, ...]) -> bool:
        """Whether the paths run from voxel to neighbouring voxel of a grid, as on their own."""
        if self.indices.max() >= math.prod(grid):
            return False
        steps = np.abs(np.diff(np.unravel_index(self.indices, grid))).max(axis=0)
        steps = steps[np.diff(self.pixels) == 0]
        return not len(steps) or bool((steps <= 1).mean() > 0.9)

    def check_grid(self, grid: tuple[int, ...]) -> None:
        if self.lie_on(grid):
            return
        own = next((size for size in ALLEN_RESOLUTIONS[::-1] if self.lie_on(ccf_shape(size))), None)
        theirs = f"the CCF at {own} µm, {sizes_text(ccf_shape(own))}" if own else "another grid"
        remedy = f"Import and fit the data with --resolution {own}, or give" if own else "Give"
        raise InputError(
            f"{self.file} is for {theirs}, and the fit's grid is {sizes_text(grid)}. "
            f"{remedy} a file for the fit's grid."
        )


def ccf_shape(microns: float) -> tuple[int, ...]:
    return tuple(math.ceil(extent / microns - 1e-6) for extent in CCF_EXTENT_UM)


def read_paths(source: PathLike) -> Paths:
    path = local_path(source, "--flatmap")
    h5py = optional("h5py", path)
    with parsing(path, "an HDF5 file of a flat map"), h5py.File(path, "r") as file:
        lookup = _table(file, "view lookup", path, _MAX_PIXELS)
        paths = _table(file, "paths", path, _MAX_ENTRIES)
        if lookup.min() < -1 or lookup.max() >= len(paths) or paths.min() < 0:
            raise ValueError("it has an index that is negative, or beyond its paths")
    pixels = np.flatnonzero(lookup >= 0)
    _check_size(path, "a picture of paths", (len(pixels), paths.shape[1]), _MAX_ENTRIES)
    under = paths[lookup.flat[pixels]]
    if not under.any():
        raise InputError(f"{path} lists no voxel under any pixel. {WHERE}.")
    rows, steps = np.nonzero(under)
    return Paths(path, lookup.shape, pixels[rows], under[rows, steps].astype(np.int64))


def _table(file: Any, name: str, path: Path, most: int) -> np.ndarray:
    """A link, or data that are kept elsewhere, could read any file that the user may."""
    h5py = optional("h5py", path)
    item = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
    if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
        raise InputError(f"{path} is no flat map, as it holds no array {name!r}. {WHERE}.")
    if item.dtype.kind not in "iu" or item.ndim != 2 or not item.size:
        raise ValueError(f"{name!r} is no table of whole numbers")
    for shape in (item.shape, item.chunks or ()):
        _check_size(path, repr(name), shape, most)
    return item[()]


def _check_size(path: Path, what: str, shape: tuple[int, ...], most: int) -> None:
    if math.prod(shape) > most:
        raise InputError(
            f"{path} claims {what} of {sizes_text(shape)} entries, and the limit is {most:,}. It "
            "is damaged, or for a much finer grid. Give a file for the fit's grid."
        )
