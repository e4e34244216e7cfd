"""Noticing values that cannot be mm³ of axon, as far as the atlas and the volumes show."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bigconn.errors import InputError
from bigconn.importers.brain import Brain
from bigconn.importers.request import Notes
from bigconn.importers.tables.experiments import Measurement
from bigconn.importers.tables.regions import Region, region_sizes
from bigconn.io.atlases.folders import atlas_reference
from bigconn.words import listed

# mm³ of axon for each mm³ injected. Wild-type experiments have 0.4 to 130, with a median of 10.
_LEAST_AXON, _MOST_AXON = 0.05, 1000
_REMEDY = (
    "Give mm³ of labelled axon, and not voxels, µm³ or a share. For values per mm³ injected or of "
    "the region, add --values."
)


def clipped(measurements: Sequence[Measurement], notes: Notes) -> list[Measurement]:
    """Oh et al.'s published table has a few negative values."""
    values = np.array([each.axon for each in measurements])
    if not 0 < (count := np.sum(values < 0)) < values.size / 100:
        return list(measurements)
    notes.warn(f"{count:,} negative values, down to {np.nanmin(values):g}, are set to 0.")
    return [replace(each, axon=np.maximum(each.axon, 0)) for each in measurements]


def check_scaling(measurements: Sequence[Measurement], regions: Sequence[Region]) -> None:
    """Refuse values that were prepared for a figure."""
    values = np.nan_to_num([each.axon for each in measurements])
    for row, column in np.argwhere(values < 0):
        start = f"{measurements[row].where} has {values[row, column]:g} in column {regions[column]}"
        if np.mean(values < 0) > 0.25:
            raise InputError(f"{start}, and many are negative, like logarithms. {_REMEDY}")
        raise InputError(f"{start}. Give 0 or more, or an empty cell if it is unknown.")
    if min(values.shape) < 2:
        return
    for axis, each in ((1, "row"), (0, "region")):
        peaks = values.max(axis)[values.any(axis)]
        if len(peaks) > 1 and any(np.allclose(peaks, top, rtol=1e-6) for top in (1, 100)):
            raise InputError(
                f"{measurements[0].where} and the others are scaled so that the largest value of "
                f"every {each} is {peaks[0]:g}. {_REMEDY}"
            )
    totals = values.sum(axis=1)
    if len(totals) > 2 and any(np.allclose(totals, total, rtol=1e-3) for total in (1, 100)):
        where = measurements[0].where
        raise InputError(f"{where} sums to {totals[0]:.3g}, as every row does. {_REMEDY}")


def in_mm3(
    measurements: Sequence[Measurement], regions: Sequence[Region], values: str, atlas: Path
) -> list[Measurement]:
    """`values` is a word of --values."""
    if values == "normalized":
        return [replace(each, axon=each.axon * each.injection.volume) for each in measurements]
    if values == "volume":
        return list(measurements)
    reference = atlas_reference(atlas)  # so that the amounts do not depend on --resolution
    assert reference.grid.voxel_um
    sizes = region_sizes(regions, Brain.annotated(reference.atlas(), reference.values))
    volumes = np.where(sizes > 0, sizes * np.prod(reference.grid.voxel_um) / 1e9, np.nan)
    return [replace(each, axon=each.axon * volumes) for each in measurements]


def check_units(
    measurements: Sequence[Measurement], regions: Sequence[Region], brain: Brain, notes: Notes
) -> None:
    assert brain.atlas.voxel_um
    voxel_mm3, sizes = np.prod(brain.atlas.voxel_um) / 1e9, region_sizes(regions, brain)
    whole = voxel_mm3 * brain.tissue.sum()
    # Generous, as borders move between versions of an atlas, and voxels miss thin regions.
    limits = np.where(sizes > 0, 2 * voxel_mm3 * (sizes + 8) + whole / 2000, whole / 20)
    for each in measurements:
        for column in np.flatnonzero(each.axon > limits).tolist():
            raise InputError(
                f"{each.where} has {each.axon[column]:g} in column {regions[column]}, and that "
                f"whole region has {voxel_mm3 * sizes[column]:.3g} mm³ here. {_REMEDY}"
            )
    if rows := [each for each in measurements if each.injection.volume > 0]:
        _check_totals(rows, sizes.sum() > brain.tissue.sum() / 10, notes)


def _check_totals(rows: list[Measurement], wide: bool, notes: Notes) -> None:
    """Only a `wide` table, whose regions cover much of the brain, can have too little axon."""
    totals = np.array([np.nansum(each.axon) for each in rows])
    volumes, several = np.array([each.injection.volume for each in rows]), len(rows) >= 3
    large = [rows[index] for index in np.flatnonzero(totals > _MOST_AXON * volumes)]
    if several and len(large) > len(rows) / 2:
        raise InputError(
            f"{large[0].where} has {np.nansum(large[0].axon):.3g} mm³ of axon from a volume_mm3 of "
            f"{large[0].injection.volume:.3g}, and most rows have over {_MOST_AXON} times their "
            "volume. Give both in mm³."
        )
    if large:
        notes.warn(
            f"These experiments have over {_MOST_AXON} times as much axon as their volume_mm3: "
            f"{listed([each.name for each in large], most=5)}. Check that both are in mm³."
        )
    elif wide and np.mean(totals < _LEAST_AXON * volumes) > 0.5:
        notes.warn(
            f"In most rows the regions' columns sum to under {_LEAST_AXON:g} of volume_mm3, where "
            "about 10 times it is usual. Check that both are in mm³."
        )
