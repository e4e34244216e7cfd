"""The user's choice of the regions to sum over: a list, a depth of the ontology or a volume."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Structure, region_names
from bigconn.io.files.opening import local_path
from bigconn.io.files.tables import TABLE_ENDINGS, find_table, plain_id
from bigconn.io.files.text import read_text
from bigconn.space.regions import (
    Names,
    Parcellation,
    acronyms,
    listed_regions,
    named,
    names_in,
    regions_at_depth,
)
from bigconn.space.volumes import read_on_atlas
from bigconn.space.voxels import VoxelSpace
from bigconn.store.folder import PathLike

Parcels = np.ndarray | PathLike
Regions = Names | PathLike

# The headings under which a table may list regions.
_COLUMN = {"region": ("acronym", "acronyms", "region", "regions", "structure_id", "id", "name")}


@dataclass(frozen=True, eq=False)
class RegionChoice:
    """With no choice made, the regions are the summary structures, or the targets' own."""

    atlas: Atlas
    regions: Regions | None = None
    depth: int | None = None
    parcels: Parcels | None = None

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.regions, self.depth, self.parcels)) > 1:
            raise InputError("Give only one of --regions, --depth and --parcels.")

    @property
    def is_default(self) -> bool:
        return self.regions is None and self.depth is None and self.parcels is None

    @cached_property
    def names(self) -> list[str | int]:
        """The regions that are listed, in their order, with those of any file in its place."""
        given = self.regions
        if isinstance(given, os.PathLike) or (isinstance(given, str) and self._is_file(given)):
            return self._read(given)
        names = [] if given is None else names_in(self.atlas, given)
        return [
            n for name in names for n in (self._read(str(name)) if self._is_file(name) else [name])
        ]

    def _is_file(self, name: str | int) -> bool:
        """A file that happens to have a region's name is not meant."""
        with suppress(InputError):
            named(self.atlas, name)
            return False
        text = str(name)
        return os.path.isfile(text) or ("," not in text and text.lower().endswith(TABLE_ENDINGS))

    def _read(self, file: PathLike) -> list[str | int]:
        """One column of a table, or else names between commas and line breaks."""
        path = local_path(file, "--regions")
        if (table := find_table(path, _COLUMN, ["region"])) is not None:
            parts = [plain_id(row["region"]) for _, row in table]
        else:
            lines = (line.partition("#")[0] for line in read_text(path).splitlines())
            parts = [
                plain_id(part).strip('"') for line in lines for part in re.split("[,\t]", line)
            ]
        if not (names := region_names(self.atlas, parts)):
            raise InputError(f"{path}, given as --regions, lists no region. Put one on each line.")
        try:
            for name in names:
                named(self.atlas, name)
        except InputError as error:
            raise InputError(f"{path}: {error} A table needs the heading `acronym`.") from error
        return list(names)

    def of(self, space: VoxelSpace) -> Parcellation:
        if self.parcels is not None:
            regions, flag = self._parcels_of(space), "--parcels"
        elif self.regions is not None:
            regions = listed_regions(self.atlas, space.needed_labels(), self.names)
            flag = "--regions"
        elif self.depth is not None:
            regions = regions_at_depth(self.atlas, space.needed_labels(), self.depth)
            flag = "--depth"
        else:
            return space.regions
        if space.whole_regions:
            regions = space.whole_regions.summed(regions, listed=self.regions is not None)
        if (regions.index < 0).all():
            names = acronyms(regions.structures) or "no region"
            raise InputError(
                f"{flag} lists {names}, where no {space.side} {space.noun} lies. Add others."
            )
        return regions

    @cached_property
    def _volume(self) -> np.ndarray:
        given = self.parcels
        if isinstance(given, str | os.PathLike):
            given = read_on_atlas(given, self.atlas, "--parcels", labels=True)
        volume = np.asarray(given)
        if volume.dtype.kind not in "biuf" or not (
            np.isfinite(volume).all() and (volume == np.rint(volume)).all()
        ):
            raise InputError(
                "--parcels holds values that are not whole numbers. Give a volume of labels on "
                "the atlas's grid, with 0 for the voxels to leave out."
            )
        return volume

    def _parcels_of(self, space: VoxelSpace) -> Parcellation:
        space.needed_lattice("--parcels")  # before a file is read
        volume = self._volume
        labels, values = space.values_in(volume, "--parcels"), np.unique(volume[volume != 0])
        # The ontology does not name them: the user's label 385 need not be the atlas's.
        numbers = values.astype(np.int64).tolist()
        structures = [Structure(key, str(key), f"Parcel {key}", (key,)) for key in numbers]
        return Parcellation(structures, np.where(labels == 0, -1, np.searchsorted(values, labels)))
