"""Experiments by region, whichever file they came from, and the problem that they make."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigconn.errors import InputError
from bigconn.importers.brain import Brain, noted_brain
from bigconn.importers.injections import InjectionData
from bigconn.importers.request import Notes, Options
from bigconn.importers.stray import Shares
from bigconn.importers.tables.points import Injection, PointFrame
from bigconn.importers.tables.regions import Region, chosen_regions, region_set, region_sizes
from bigconn.importers.tables.sites import SiteBuilder, TableSite
from bigconn.importers.tracing.records import note_small_share, nothing_left
from bigconn.importers.writer import write_problem
from bigconn.io.files.limits import check_voxels
from bigconn.io.volumes.place.reference import Reference
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem
from bigconn.words import listed

OPTIONS = (
    *("regional", "resolution", "source_regions", "target_regions", "target_hemisphere", "mirror"),
    *("ids", "exclude_ids", "wild_type", "cre_lines", "products", "min_share"),
    *("max_injection_volume", "per_unit_injected", "stop_at_borders"),
)
# Of the mean over all regions. 624 real sites have 0.22 or more, and all but one over 2.5.
_LEAST_DENSITY = 0.1


@dataclass(frozen=True)
class Measurement:
    """One experiment."""

    name: str
    where: str  # its line or its file, to begin a message
    injection: Injection
    axon: np.ndarray  # mm³ in each region; NaN where that is unknown
    labels: dict[str, str]
    stray: Shares


Sited = tuple[Measurement, TableSite]


def regional_brain(reference: Reference, options: Options, notes: Notes) -> Brain:
    if options.mirror is False:
        raise InputError(
            "--no-mirror does not apply to data by region, whose columns are ipsilateral and "
            "contralateral. Leave it out."
        )
    return noted_brain(reference, notes)


def import_measurements(
    measurements: Sequence[Measurement],
    regions: Sequence[Region],
    frame: PointFrame,
    brain: Brain,
    path: PathLike,
    options: Options,
    notes: Notes,
) -> Problem:
    """Store the experiments whose sites lie in the source regions."""
    source = brain.region(options.source_regions, "--source-regions", notes) & brain.right()
    if not source.any():
        raise InputError("No source voxel lies in the right hemisphere. Choose other regions.")
    check_voxels(int(source.sum()), len(regions))
    columns = chosen_regions(regions, brain.atlas, options)
    sited = _sited(measurements, columns, SiteBuilder(frame, brain, source), brain, options, notes)
    kept = [replace(each, axon=each.axon[columns]) for each, _ in sited]
    sites, targets = [site for _, site in sited], [regions[column] for column in columns]
    target = region_set(targets, brain, np.isfinite([each.axon for each in kept]).sum(axis=0) > 0)
    _note_gaps(kept, targets, target.sizes, notes)
    _note_blanks_and_copies(kept, notes)
    _note_stray_points(sited, notes)
    _note_sides(sited, regions, notes)
    _note_dark_sites(sited, regions, brain, notes)

    def experiments() -> Iterator[InjectionData]:
        for each, site in zip(kept, sites, strict=True):
            x = np.zeros(int(source.sum()), np.float32)
            scale = site.values.sum() if options.per_unit_injected else 1
            x[site.rows] = site.values / scale
            y = each.axon / frame.voxel_mm3 / scale
            if on_midline := frame.on_midline(each.injection):
                notes.remark(each.name, "The site is on the midline, so it has no side")
            yield InjectionData(
                each.name, x, y, None, np.isnan(y), each.labels, each.stray, on_midline
            )

    return write_problem(
        path,
        brain.voxels("source", source, options.stop_at_borders),
        target,
        experiments(),
        atlas=brain.atlas,
        provenance=notes.provenance,
        warn=notes.warn,
        facts=lambda: {
            "measured_sites": sum(site.is_measured for site in sites),
            "estimated_sites": sum(not site.is_measured for site in sites),
            "origin": notes.origin("regions"),
        },
    )


def _sited(
    measurements: Sequence[Measurement],
    columns: list[int],
    sites: SiteBuilder,
    brain: Brain,
    options: Options,
    notes: Notes,
) -> list[Sited]:
    """Those that have a site in the sources and a value in these columns, with their sites."""
    kept = []
    for each in measurements:
        if brain.lies_outside(each.injection.structures, each.injection.primary, each.name, notes):
            continue
        site = sites.build(each.injection, each.where)
        if notes.sketch:
            notes.sketch.add(each.name, site.coords)
        if np.isnan(each.axon[columns]).all():
            notes.leave_out(each.name, "no value in any region")
        elif not len(site.rows) or site.share < options.min_share - 1e-9:
            note_small_share(each.name, site.share, options, notes)
        else:
            kept.append((each, site))
            if site.mirrored:
                notes.mirrored.append(each.name)
    if not kept:
        raise nothing_left(notes)
    return kept


def _note_stray_points(rows: Sequence[Sited], notes: Notes) -> None:
    if strays := [f"{each.name} ({site.stray:.1f} mm)" for each, site in rows if site.stray]:
        notes.warn(
            f"These points lie far from every structure that is listed as injected, so their sites "
            f"follow the point alone: {listed(strays, most=5)}. Check the order and the origin of "
            "the coordinates."
        )


def _note_sides(rows: Sequence[Sited], regions: Sequence[Region], notes: Notes) -> None:
    """Sites on the left are judged apart, as their columns may be the only ones swapped."""
    places = {region: place for place, region in enumerate(regions)}
    pairs = [
        (place, other)
        for region, place in places.items()
        if region.ipsi and (other := places.get(replace(region, ipsi=False))) is not None
    ]
    for left, side in ((True, "left"), (False, "right")):
        group = [each for each, site in rows if site.mirrored == left]
        excess = (np.nansum([e.axon[b] - e.axon[a] for a, b in pairs]) for e in group)
        crossed = [each.name for each, more in zip(group, excess, strict=True) if more > 0]
        if 2 * len(crossed) > len(group):
            notes.warn(
                f"Most experiments on the {side} have more contralateral than ipsilateral signal: "
                f"{listed(crossed, most=5)}. That is rare outside the hindbrain, so check that the "
                "sides are not swapped, and that ml_um grows from left to right."
            )


def _note_dark_sites(
    rows: Sequence[Sited], regions: Sequence[Region], brain: Brain, notes: Notes
) -> None:
    """Axons are dense around a site, even where its own signal is left out."""
    assert brain.labels is not None
    sizes, dark = region_sizes(regions, brain), []
    places = {r.structure.id: place for place, r in enumerate(regions) if r.ipsi and sizes[place]}
    holders = {
        item.id: next((places[key] for key in item.path if key in places), -1)
        for item in brain.atlas.structures
    }
    for each, site in rows:
        own = np.array([holders.get(int(key), -1) for key in brain.labels[tuple(site.coords.T)]])
        seen = ~np.isnan(each.axon) & (sizes > 0)
        if np.mean(own >= 0) >= 0.9 and seen[own := own[own >= 0]].all():
            mean = each.axon[seen].sum() / sizes[seen].sum()
            if (each.axon[own] / sizes[own]).max() < _LEAST_DENSITY * mean:
                dark.append(each.name)
    if dark:
        notes.warn(
            f"The regions at these sites hold almost none of their own experiment's signal: "
            f"{listed(dark, most=5)}. Unless they were set to 0 on purpose, check the order of the "
            "coordinates, and that each row's site and values are one animal's."
        )


def _note_blanks_and_copies(measurements: Sequence[Measurement], notes: Notes) -> None:
    if blank := [each.name for each in measurements if not (each.axon > 0).any()]:
        notes.warn(
            f"These experiments have 0 in every region: {listed(blank, most=5)}. If one failed, "
            "or was not measured, leave it out with --exclude-ids."
        )
    groups: dict[bytes, list[str]] = {}
    for each in measurements:
        if np.count_nonzero(each.axon > 0) > 3:  # fewer values may agree by chance
            groups.setdefault(each.axon.tobytes(), []).append(each.name)
    if copies := [" = ".join(names) for names in groups.values() if len(names) > 1]:
        notes.warn(
            f"These experiments have the very same values: {listed(copies, most=5)}. Check for a "
            "row that was copied, and mend it or leave it out."
        )


def _note_gaps(
    measurements: Sequence[Measurement], regions: Sequence[Region], sizes: np.ndarray, notes: Notes
) -> None:
    gaps = np.argwhere(np.isnan([each.axon for each in measurements]))
    if len(gaps):
        cells = [f"{regions[column]} of {measurements[row].name}" for row, column in gaps]
        notes.warn(
            f"These values are empty, and count as missing, not as zero: {listed(cells, most=5)}."
        )
    if absent := [str(region) for region, size in zip(regions, sizes, strict=True) if not size]:
        notes.assumed.append(
            "These regions keep their values, but have no voxel in this atlas: "
            f"{listed(absent, most=8)}."
        )
