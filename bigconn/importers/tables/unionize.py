"""An AllenSDK cache's tables by region: structure_unionizes.csv, one for each experiment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.importers.allen import cache
from bigconn.importers.request import Notes, Options
from bigconn.importers.stray import ventricle_ids
from bigconn.importers.tables.experiments import Measurement, import_measurements, regional_brain
from bigconn.importers.tables.points import Injection, Part, PointFrame
from bigconn.importers.tables.regions import Region, summary_regions
from bigconn.importers.tracing.records import listed_structures, too_large
from bigconn.io.atlases.folders import atlas_reference
from bigconn.io.files.opening import parsing
from bigconn.io.files.tables import plain_id, read_table
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem

_LEFT, _RIGHT, _BOTH = 1, 2, 3  # hemisphere_id
_ROOT = 997
_PEAK = ("max_voxel_x", "max_voxel_y", "max_voxel_z")
_REQUIRED = ("structure_id", "hemisphere_id", "is_injection", "projection_volume", *_PEAK)
_COLUMNS: dict[str, tuple[str, ...]] = {name: (name,) for name in (*_REQUIRED, "volume")}
_COLUMNS |= {"experiment": ("experiment_id", "section_data_set_id")}
_TRUTH = {"true": True, "1": True, "false": False, "0": False}
_ROUNDING = 1e-3  # of a row, which its children may leave over
_MOST_INCOMPLETE = 0.02  # of the structures, which have a row for one side but none for both


@dataclass(frozen=True)
class Unionizes:
    """By structure and hemisphere, the mm³ of signal. A row without valid pixels is absent."""

    inside: dict[tuple[int, int], float]  # the site
    outside: dict[tuple[int, int], float]
    peak: tuple[float, ...] | None  # of the site, in µm

    def parts(self, atlas: Atlas) -> dict[Part, float]:
        """Of the site. A structure's row includes those of its children, which are taken off."""
        known = {item.id: item for item in atlas.structures}
        rows = {key: value for key, value in self.inside.items() if key[0] in known}
        own = {key: value for key, value in rows.items() if key[1] != _BOTH}
        for key, side in own:
            above = ((holder, side) for holder in reversed(known[key].path[:-1]))
            if parent := next(filter(own.__contains__, above), None):
                own[parent] -= rows[key, side]
        return {
            (known[key], side == _LEFT): value if value > _ROUNDING * rows[key, side] else 0
            for (key, side), value in own.items()
        }

    def stray(self, ventricles: Sequence[int]) -> dict[str, float]:
        """The table has no row for what lies outside the brain."""
        total = self.outside.get((_ROOT, _BOTH), 0)
        found = [self.outside.get((key, _BOTH), math.nan) for key in ventricles]
        if not total > 0 or np.isnan(found).all():
            return {}
        return {"ventricles": float(np.nansum(found)) / total}


def read_unionizes(path: Path, name: str) -> Unionizes:
    """The table of experiment `name`."""
    rows = read_table(path, _COLUMNS, _REQUIRED)
    volumes: dict[bool, dict[tuple[int, int], float]] = {True: {}, False: {}}
    peak = None
    with parsing(path, f"the table by region of experiment {name}"):
        # The SDK's last column, so a row that was cut short lacks it.
        if not rows or (rows[0][1]["volume"] and not rows[-1][1]["volume"]):
            raise ValueError("its last row is missing or cut short")
        for line, row in rows:
            if plain_id(row["experiment"]) not in ("", name):
                raise ValueError(f"line {line} is of experiment {row['experiment']}")
            try:
                key = int(plain_id(row["structure_id"])), int(plain_id(row["hemisphere_id"]))
                injected = _TRUTH[row["is_injection"].casefold()]
                value = float(row["projection_volume"] or "nan")
                if injected and key == (_ROOT, _BOTH):
                    peak = tuple(float(row[axis]) for axis in _PEAK)
            except (KeyError, ValueError) as error:
                raise ValueError(f"line {line}: {error}") from error
            if value < 0 or math.isinf(value) or not np.isfinite(peak or 0).all():
                raise ValueError(f"line {line} has a negative or an infinite value")
            if key in volumes[injected] or key[1] not in (_LEFT, _RIGHT, _BOTH):
                raise ValueError(f"line {line} repeats a row, or names no hemisphere")
            volumes[injected][key] = value
        sided = {structure for structure, side in volumes[False] if side != _BOTH}
        whole = {structure for structure, side in volumes[False] if side == _BOTH}
        if not sided or (whole and len(sided ^ whole) > max(1, _MOST_INCOMPLETE * len(whole))):
            raise ValueError("many of its rows are missing")
    return Unionizes(volumes[True], volumes[False], peak)


def write_unionizes(path: Path, entries: Sequence[dict[str, Any]]) -> None:
    """Save the API's records as the AllenSDK does: renamed, and numbered by pandas."""
    import pandas as pd

    frame = pd.DataFrame(entries, columns=sorted(entries[0]), dtype=object)
    frame.rename(columns={"section_data_set_id": "experiment_id"}).to_csv(path, lineterminator="\n")


def import_unionizes(folder: Path, path: PathLike, options: Options, notes: Notes) -> Problem:
    reference = atlas_reference(folder, options.resolution)
    brain = regional_brain(reference, options, notes)
    outermost, measurements = summary_regions(brain.atlas, options), []
    regions = [Region(item, ipsi) for ipsi in (True, False) for item in outermost]
    records, ventricles = cache.chosen_records(folder, options, notes), ventricle_ids(brain.atlas)
    for record in tqdm(records, "Reading", unit=" experiments", disable=None, leave=False):
        name, file = record.name, cache.unionize_path(folder, record.name)
        if not file.is_file():
            if options.ids:
                raise InputError(
                    f"--ids lists {name}, which lacks {file}. Run `bigconn download --regional`."
                )
            notes.leave_out(name, f"no {file.name}, which `bigconn download --regional` fetches")
            continue
        table = read_unionizes(file, name)
        volume = table.inside.get((_ROOT, _BOTH), 0)
        if table.peak is None or not volume > 0:
            notes.leave_out(name, "no signal in the injection site")
            continue
        if record.volume is None and too_large(name, volume, options, notes):
            continue
        on_left, on_right = (table.inside.get((_ROOT, side), 0) for side in (_LEFT, _RIGHT))
        sides = {True: _LEFT, False: _RIGHT} if on_left > on_right else {True: _RIGHT, False: _LEFT}
        axon = [
            table.outside.get((each.structure.id, sides[each.ipsi]), np.nan) for each in regions
        ]
        injection = Injection(
            table.peak,
            volume,
            *listed_structures(brain.atlas, record),
            measured=table.parts(brain.atlas),
            left=on_left > on_right if on_left or on_right else None,
        )
        values, stray = np.array(axon), table.stray(ventricles)
        measurements.append(Measurement(name, str(file), injection, values, record.labels, stray))
    frame = PointFrame(reference)
    return import_measurements(measurements, regions, frame, brain, path, options, notes)
