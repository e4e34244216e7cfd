"""One animal's summary by region, as QUINT's Nutil or PyNutil or brainmapper writes it.

A row of these has only the voxels that carry its own label, and none of its descendants'.
"""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Structure
from bigconn.importers.request import Options
from bigconn.importers.tables.headings import RegionNames
from bigconn.importers.tables.regions import summary_regions
from bigconn.io.files.numbers import decimal_marks, number
from bigconn.io.files.opening import located
from bigconn.io.files.tables import find_table, no_header, plain_id


class _Format(NamedTuple):
    region: tuple[str, ...]
    sides: dict[str, tuple[str, str]]  # by side, the headings of the signal and the region's size
    counts: bool = False  # whether the signal is a number of cells, and no labelled area


_HEMISPHERES = ("left", "right")
_FORMATS = (
    _Format(
        ("structure_name",),
        {side: (f"{side}_cell_count", f"{side}_volume_mm3") for side in _HEMISPHERES},
        counts=True,
    ),
    _Format(
        ("idx",), {s: (f"{s}_hemi_pixel_count", f"{s}_hemi_region_area") for s in _HEMISPHERES}
    ),
    _Format(("idx",), {"": ("pixel_count", "region_area")}),
    _Format(("region_id",), {"": ("object_pixels", "region_pixels")}),
)


class SummaryReader:
    """Reads the summaries of one import, and sums their rows into regions that do not overlap."""

    def __init__(self, atlas: Atlas, options: Options) -> None:
        self._names = RegionNames(atlas, set())
        self._ids = {str(item.id): item for item in atlas.structures}
        # An atlas that marks no summary structures keeps the files' own finest regions.
        self._marked = not all(item.summary for item in atlas.structures)
        self._targets = {item.id for item in summary_regions(atlas, options)}
        self.counts: bool | None = None  # whether they count cells; if not, they give densities

    def read(self, files: Mapping[str, Path]) -> dict[tuple[Structure, str], float]:
        """By region and side. `files` are by their side, and one that has both is under ""."""
        rows = [row for side, path in files.items() for row in self._rows(path, side)]
        above = {key for item, *_ in rows for key in item.path[:-1]}
        sums: dict[tuple[Structure, str], tuple[float, float]] = {}
        for item, side, signal, size in rows:
            holders = self._targets if self._marked else {item.id} - above
            for key in holders.intersection(item.path):
                before = sums.get(region := (self._ids[str(key)], side), (0, 0))
                sums[region] = before[0] + signal, before[1] + size
        return {
            key: signal if self.counts else signal / size for key, (signal, size) in sums.items()
        }

    def _rows(self, path: Path, given: str) -> Iterator[tuple[Structure, str, float, float]]:
        """The structure, side, signal and size of each row that was imaged."""
        for form in _FORMATS:
            names = {name: (name,) for pair in form.sides.values() for name in pair}
            columns = {"region": form.region, **names}
            if (table := find_table(path, columns, list(columns))) is not None:
                break
        else:
            raise no_header(path, ["of a summary by Nutil, PyNutil or brainmapper"])
        if given and "" not in form.sides:
            raise InputError(f"{path} has both hemispheres. Name it in the column `summary`.")
        if not given and "" in form.sides:
            raise InputError(
                f"{path} pools the hemispheres. Quantify each with a mask, and name the two files "
                "in the columns `summary_ipsi` and `summary_contra`."
            )
        if self.counts not in (None, form.counts):
            raise InputError(
                f"Of {path} and the summaries before it, some count cells and some give labelled "
                "areas. Give all in one form."
            )
        self.counts, seen = form.counts, set()
        marks = decimal_marks(row[name] for _, row in table for name in names)
        for line, row in table:
            with located(f"Line {line} of {path} has"):
                for side, pair in form.sides.items():
                    signal, size = (number(row[name], marks) for name in pair)
                    if min(signal, size) < 0 or (signal > 0 and not size > 0 and not form.counts):
                        raise InputError(f"a signal of {signal:g} in a size of {size:g}. Mend it.")
                    imaged = (size > 0 or signal > 0) and not math.isnan(signal)
                    if imaged and (item := self._structure(row["region"])):
                        if (item, side) in seen:
                            raise InputError(f"{item.acronym} a second time. Keep one row.")
                        seen.add((item, side))
                        yield item, side or given, signal, size

    def _structure(self, text: str) -> Structure | None:
        """None for what lies outside the atlas."""
        if (name := plain_id(text)) in ("0", "out_of_atlas"):
            return None
        with located("a region that --atlas does not tell."):
            return self._ids.get(name) or self._names.structure(name)
