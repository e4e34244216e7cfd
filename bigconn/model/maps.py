"""A value for each source or target voxel, which knows where its voxels are."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from bigconn.model import volumes
from bigconn.model.output import ending, write_csv
from bigconn.model.places import Voxels
from bigconn.store.folder import PathLike

ENDINGS = (*volumes.ENDINGS, ".csv")


@dataclass(frozen=True, eq=False)
class VoxelMap:
    """The answer to a query. Arrays are in the user's voxel order."""

    values: np.ndarray = field(repr=False)  # (n,)
    voxels: Voxels
    title: str
    #: (n,) True where the value rests on no data.
    flagged: np.ndarray = field(repr=False)

    @property
    def coords(self) -> np.ndarray | None:
        return self.voxels.coords

    @property
    def labels(self) -> np.ndarray | None:
        return self.voxels.labels

    @property
    def peak(self) -> int:
        """The index of the largest value."""
        return int(np.nanargmax(self.values))

    def volume(self, fill: float = 0) -> np.ndarray:
        """The values on the atlas's grid, with `fill` at all other voxels."""
        placement = self.voxels._needed_placement("a volume")
        volume = np.full(placement.shape, fill, np.result_type(self.values, fill))
        volume[tuple(placement.indices.T)] = self.values
        return volume

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write a volume (`.nrrd`, `.nii`, `.nii.gz`), or a table with a row a voxel (`.csv`)."""
        if ending(path, ENDINGS) == ".csv":
            write_csv(path, self._table(), force)
            return
        note = self.title
        if self.flagged.any():
            note = f"{self.flagged.mean():.1%} rests on no data. {note}"
        placement = self.voxels._needed_placement("a volume")
        volumes.write_volume(path, self.volume(), placement, self.voxels._atlas, note, force)

    def _table(self) -> Iterable[Iterable[object]]:
        axes = [] if self.coords is None else list(self.coords.T)
        columns = {
            "index": np.arange(len(self.values)),
            **dict(zip("ijk", axes, strict=False)),
            "label": self.labels,
            "region": self.voxels.regions,
            "hemisphere": self.voxels.hemispheres,
            "value": self.values,
            "flagged": self.flagged.astype(int),
        }
        known = {name: column for name, column in columns.items() if column is not None}
        yield known
        yield from zip(*known.values(), strict=True)
