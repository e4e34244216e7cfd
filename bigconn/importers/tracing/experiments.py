"""From each experiment's volumes to its columns of X, Y and the mask, one experiment at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from tqdm import tqdm

from bigconn.errors import InputError
from bigconn.importers.brain import Brain
from bigconn.importers.injections import InjectionData
from bigconn.importers.request import Notes, Options
from bigconn.importers.screening import Screening
from bigconn.importers.stray import Masks, stray_masks, stray_shares
from bigconn.importers.tracing.images import Density, Images
from bigconn.importers.tracing.records import (
    Record,
    note_small_share,
    nothing_left,
    too_large,
)
from bigconn.importers.tracing.values import box_around, lost_dose
from bigconn.importers.writer import write_problem
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem

OPTIONS = (
    *("source_regions", "target_regions", "target_hemisphere", "mirror", "resolution"),
    *("ids", "exclude_ids", "wild_type", "cre_lines", "products", "min_share"),
    *("max_injection_volume", "margin", "min_valid", "per_unit_injected", "stop_at_borders"),
)
_MOST_LOST = 0.25  # the share of a dose that invalid voxels may hide without a warning
# Of 146 real sites none has under 0.43 of the brightest signal. With the first and last axes
# swapped, five in six of those that stay in the brain have under this.
_LEAST_BRIGHTNESS = 0.1


def import_tracing(
    records: Sequence[Record],
    brain: Brain,
    images: Images,
    path: PathLike,
    options: Options,
    notes: Notes,
) -> Problem:
    """Store the experiments that pass the filters."""
    source, target = brain.masks(options, notes)
    screening = Screening(options.per_unit_injected)
    whole = brain.tissue if brain.labels is None else brain.labels != 0  # --mask may take a part
    strays = stray_masks(brain.atlas, brain.labels, whole)
    reader = _Reader(brain, images, source, target, strays, options, notes, screening)

    kept: list[Record] = []

    def experiments() -> Iterator[InjectionData]:
        for record in tqdm(records, "Reading", unit=" experiments", disable=None, leave=False):
            if experiment := reader.experiment(record):
                kept.append(record)
                yield experiment
        images.settle()
        if not kept:
            raise nothing_left(notes)
        notes.warn(*screening.warnings())

    if not records:
        raise nothing_left(notes)
    return write_problem(
        path,
        brain.voxels("source", source, options.stop_at_borders),
        brain.voxels("target", target, options.stop_at_borders),
        experiments(),
        atlas=brain.atlas,
        provenance=notes.provenance,
        warn=notes.warn,
        facts=lambda: {
            "imaged_sites": sum(not record.has_cells for record in kept),
            "counted_sites": sum(record.has_cells for record in kept),
            "origin": notes.origin("volumes"),
        },
    )


@dataclass(frozen=True)
class _Reader:
    brain: Brain
    images: Images
    source: np.ndarray  # masks over the grid
    target: np.ndarray
    strays: Masks
    options: Options
    notes: Notes
    screening: Screening

    def experiment(self, record: Record) -> InjectionData | None:
        """One experiment's columns; or None, with a note of why it is left out."""
        name, options, notes = record.name, self.options, self.notes
        injection, measured, shares, _ = self.images.density(record, "injection")
        imaged = self.images.imaged(record)
        # How much of each voxel the site fills; without a file for that, its signal stands in.
        extent = injection
        if "injection_fraction" in record.files:
            fraction = self.images.density(record, "injection_fraction").values
            extent = fraction if fraction.any() else injection
        site = (injection > 0) | (extent > 0)
        if notes.sketch:
            notes.sketch.add(name, np.argwhere(site))
        if (site & self.brain.tissue).sum() > self.brain.tissue.sum() / 2:
            notes.warn(
                "An injection site fills over half of the brain. Check that injection and "
                "projection are not swapped, and that the injection volume is 0 outside its site."
            )
        if (site & ~(imaged & measured)).any():
            notes.remark(name, "Invalid voxels of the site count as not injected")
        # The density is of the whole voxel, so it already accounts for injection_fraction.
        injection = np.where(imaged, injection, 0)
        if not injection.any():
            notes.leave_out(name, "no valid signal in the injection volume")
            return None
        if record.volume is None and too_large(
            name, self._volume(injection, record), options, notes
        ):
            return None

        flip: tuple[int, ...] = ()
        across, size = 0.0, extent.sum(dtype=np.float64)
        if self.brain.mirror and (axis := self.brain.atlas.lateral_axis) is not None:
            right = self.brain.right()
            on_left = extent.sum(where=~right, dtype=np.float64)
            on_right = extent.sum(where=~np.flip(right, axis), dtype=np.float64)
            flip, across = (axis,) if on_left > on_right else (), min(on_left, on_right) / size
        x = np.flip(injection, flip)[self.source]
        share = np.flip(extent, flip)[self.source].sum(dtype=np.float64) / size
        if not x.any() or share < options.min_share - 1e-9:
            if across > 1 - options.min_share + 1e-9:
                notes.leave_out(name, "across the midline", f"{across:.1%} on the other side")
            else:
                note_small_share(name, share, options, notes)
            return None
        if across:
            notes.remark(name, "The part of the site across the midline is masked, and is not in X")
        if flip:
            notes.mirrored.append(name)

        lost = lost_dose(injection, shares * imaged, self.brain.tissue)
        projection = self.images.density(record, "projection")
        self._note_gaps(record, lost, projection)
        blank = not projection.values.any(where=~site)
        self._note_dark_site(name, site, projection)
        whole = (np.flip(volume, flip) for volume in (injection, projection.values))
        self.screening.add(name, next(whole), next(whole), blank, record.has_cells)
        stray = stray_shares(self.strays, projection.values, projection.valid & imaged & ~site)
        volumes = (projection.values, _widened(site, options.margin), ~(projection.valid & imaged))
        y, site, invalid = (np.flip(volume, flip)[self.target] for volume in volumes)
        scale = x.sum(dtype=np.float64) if options.per_unit_injected else 1
        return InjectionData(name, x / scale, y / scale, site, invalid, record.labels, stray)

    def _note_gaps(self, record: Record, lost: float, projection: Density) -> None:
        name = record.name
        remedy = (
            "If sections are missing, fill them from their neighbours, or save only those that "
            "were imaged, with their true spacing."
        )
        if lost > _MOST_LOST:
            self.notes.warn(
                f"About {lost:.0%} of the dose of {name} lies in invalid voxels, which count as "
                f"not injected, so its connections come out {1 / (1 - lost):.1f} times too "
                f"strong. {remedy}"
            )
        elif projection.gaps and "data_mask" not in record.files:
            self.notes.warn(
                f"Blank planes recur at even steps {projection.gaps}, of {name}, and count as no "
                f"signal. {remedy}"
            )

    def _note_dark_site(self, name: str, site: np.ndarray, projection: Density) -> None:
        """The rim counts too, as some pipelines blank the site itself."""
        values, count = projection.values, int(site.sum())
        if not projection.valid[site].all():
            return
        own = np.sort(values[_widened(site, 1)])[-count:].sum()
        brightest = np.sort(values[values > 0])[-count:].sum()
        if own < _LEAST_BRIGHTNESS * brightest:
            self.notes.warn(
                f"The site of {name} holds almost none of its own projection's signal: "
                f"{own / brightest:.1%} of that in as many of the brightest voxels. Unless it was "
                "blanked there, check the order of its axes, and that both files are one animal's."
            )

    def _volume(self, injection: np.ndarray, record: Record) -> float | None:
        """The mm³ that an injection fills. Its peak, if above 1, stands for a full voxel."""
        if size := self.brain.atlas.voxel_um:
            shares = injection > 0 if record.has_cells else injection
            voxels = float(shares.sum(dtype=np.float64)) / max(1, float(shares.max()))
            return voxels * float(np.prod(size)) / 1e9
        if self.options.max_injection_volume:
            raise InputError(
                "--max-injection-volume needs a voxel size, and the labels' header gives none. "
                "Add --voxel-size."
            )
        return None


def _widened(site: np.ndarray, margin: int) -> np.ndarray:
    """The voxels at most `margin` voxel steps from the site, in a straight line."""
    if not margin:
        return site
    box, wide = box_around(site, margin), np.zeros_like(site)
    wide[box] = ndimage.distance_transform_edt(~site[box]) <= margin
    return wide
