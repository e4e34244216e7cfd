"""The part of W from the voxels of one region to those of another."""

import math
from dataclasses import dataclass

import numpy as np

from bigconn.analysis.weights import Weights
from bigconn.errors import InputError
from bigconn.io.output import ending, published_file
from bigconn.space.voxels import Voxels, voxel_tables
from bigconn.store.folder import PathLike

ENDINGS = (".npz", ".mat")


@dataclass(frozen=True, eq=False)
class Block:
    """W[target_indices][:, source_indices]: like W, it has a row for each target voxel.

    Attributes
    ----------
    values : array
        The entries, with NaN for those that are unmeasured.
    source_indices, target_indices : array
        The voxels of its columns and its rows, in the user's order.
    flagged : array
        True for each column that rests on no data.
    borrowed : array or None
        For a cell class, True for each column that is borrowed from other classes, in any entry.
    population : str
        As for `Connectome`.
    """

    values: np.ndarray
    source_indices: np.ndarray
    target_indices: np.ndarray
    flagged: np.ndarray
    _sides: tuple[Voxels, Voxels]
    borrowed: np.ndarray | None = None
    population: str = ""

    def __repr__(self) -> str:
        return f"Block({len(self.target_indices)} targets × {len(self.source_indices)} sources)"

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the block as `W`, with each side's indices, coordinates and labels.

        Parameters
        ----------
        path : path
            The `.npz` or `.mat` file to write.
        force : bool
            Replace the file if it exists.
        """
        kind = ending(path, ENDINGS)
        if kind == ".mat" and self.values.nbytes >= 2**31:
            raise InputError("The block is over the 2 GiB that a .mat file takes. Write .npz.")
        arrays = {"W": self.values, "source_flagged": self.flagged}
        if self.borrowed is not None:
            arrays["source_borrowed"] = self.borrowed
        if self.population:
            arrays["population"] = np.array(self.population)
        for voxels in self._sides:
            indices = arrays[f"{voxels.side}_indices"] = getattr(self, f"{voxels.side}_indices")
            arrays |= {name: table[indices] for name, table in voxel_tables(voxels).items()}
        with published_file(path, force) as scratch, open(scratch, "wb") as file:
            if kind == ".npz":
                np.savez(file, **arrays)  # type: ignore[arg-type]
            else:
                from scipy.io import savemat

                savemat(file, arrays, oned_as="column")


def check_size(
    what: str, shape: tuple[int, int], weights: Weights, max_bytes: int, remedy: str
) -> None:
    """Refuse a part of W that is too large to hold."""
    dtype = weights.U.dtype
    if (size := math.prod(shape) * dtype.itemsize) > max_bytes:
        raise InputError(
            f"{what} is {shape[0]:,} × {shape[1]:,} {dtype}, {size / 1e9:,.3g} GB, over "
            f"max_bytes ({max_bytes / 1e9:,.3g} GB). Use {remedy}, or raise max_bytes."
        )
