"""A problem of single neurons. X is 1 in a soma's voxel, and Y is µm of axon in each target."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np
from scipy import ndimage
from tqdm import tqdm

from bigconn.errors import InputError
from bigconn.geometry.voxels import VoxelSet
from bigconn.importers.brain import Brain, noted_brain, numbered
from bigconn.importers.injections import Entries, InjectionData
from bigconn.importers.neurons.collection import NeuronFile, neuron_files
from bigconn.importers.neurons.placing import (
    MOST_LOST,
    MOUSELIGHT,
    Coordinates,
    Placer,
    unit_microns,
)
from bigconn.importers.neurons.swc import Morphology, Unusable, parsed
from bigconn.importers.request import Notes, Options
from bigconn.importers.tables.points import PointFrame
from bigconn.importers.tables.regions import (
    Region,
    chosen_regions,
    region_set,
    region_sizes,
    summary_regions,
)
from bigconn.importers.tracing.records import Record, chosen, nothing_left
from bigconn.importers.writer import write_problem
from bigconn.io.atlases.folders import atlas_reference
from bigconn.models.anatomy import division_of
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem
from bigconn.words import listed

OPTIONS = (
    *("atlas", "resolution", "regional", "axes", "orientation", "unit", "stop_at_borders"),
    *("source_regions", "target_regions", "target_hemisphere"),
    *("ids", "exclude_ids", "wild_type", "cre_lines"),
)
_CHECKED = 200  # neurons, by which the coordinates are judged
_SLACK_UM = 150  # how far beyond the grey matter registration may put a soma


@dataclass(frozen=True)
class _Neuron:
    record: Record
    x: Entries
    y: Entries
    length: float  # µm of axon in all
    is_mirrored: bool
    remarks: list[str]
    is_mouselight: bool


def import_neurons(source: Path, path: PathLike, options: Options, notes: Notes) -> Problem:
    if options.atlas is None:
        raise InputError(
            f"The neurons of {source} need the atlas that they are registered to. Add --atlas DIR."
        )
    reference = atlas_reference(options.atlas, options.resolution)
    brain = noted_brain(reference, notes)
    notes.warn(options.axes_warning())
    sources, targets = brain.masks(options, notes)
    target, rows = _targets(brain, targets, options)
    reader = _Reader(brain, PointFrame(reference), sources, rows, options, notes)
    with neuron_files(source, notes) as files:
        neurons = _kept(reader.neurons(files), files, options, notes)
    lengths = {each.record.name: round(each.length, 1) for each in neurons}
    facts = {
        "axon_um": sum(lengths.values()),
        "axon_um_in_targets": float(sum(each.y.values.sum() for each in neurons)),
        "mouselight_neurons": sum(each.is_mouselight for each in neurons),
    }

    def experiments() -> Iterator[InjectionData]:
        for each in neurons:
            y = np.bincount(*each.y, len(target)) if options.regional else each.y
            name, labels = each.record.name, each.record.labels
            yield InjectionData(name, each.x, y, labels=labels, is_neuron=True)

    return write_problem(
        path,
        brain.voxels("source", sources, options.stop_at_borders),
        target,
        experiments(),
        atlas=brain.atlas,
        provenance=lambda: notes.provenance() | {"axon_um": lengths},
        warn=notes.warn,
        facts=lambda: facts | {"origin": notes.origin("neurons")},
    )


def _targets(brain: Brain, mask: np.ndarray, options: Options) -> tuple[VoxelSet, np.ndarray]:
    """And the target of each voxel of the grid, or -1."""
    if not options.regional:
        return brain.voxels("target", mask, options.stop_at_borders), numbered(mask)
    assert brain.labels is not None
    structures = summary_regions(brain.atlas, options)
    every = [Region(item, ipsi) for ipsi in (True, False) for item in structures]
    regions = [every[index] for index in chosen_regions(every, brain.atlas, options)]
    regions = list(compress(regions, region_sizes(regions, brain)))
    rows = np.full((len(structures) + 1, 2), -1)
    for row, region in enumerate(regions):
        rows[structures.index(region.structure), int(region.ipsi)] = row
    place = division_of(brain.atlas, brain.labels.ravel(), [item.id for item in structures])
    of_voxel = rows[place.reshape(mask.shape), brain.right().astype(int)]
    return region_set(regions, brain, np.ones(len(regions), bool)), of_voxel


class _Reader:
    def __init__(
        self,
        brain: Brain,
        frame: PointFrame,
        sources: np.ndarray,
        targets: np.ndarray,
        options: Options,
        notes: Notes,
    ) -> None:
        self._placer, self._options, self._notes = Placer(frame, brain), options, notes
        # A soma just off the grey matter belongs to its nearest voxel.
        homes = (brain.default | sources) & brain.right()
        distances, nearest = ndimage.distance_transform_edt(
            ~homes, frame.voxel_um, return_indices=True
        )
        rows = np.where(distances <= _SLACK_UM, numbered(sources)[tuple(nearest)], -1)
        # By flat index. The last entries are for a place beyond the grid.
        self._sources, self._targets = np.append(rows, -1), np.append(targets, -1)
        self._is_left = np.append(np.broadcast_to(~brain.right(), sources.shape), False)
        self._unit, axes = unit_microns(options.unit or "um"), options.given_axes
        self._given = Coordinates(axes, self._unit) if axes else None
        self._of_mouselight, self._shape = MOUSELIGHT, sources.shape

    def neurons(self, files: Mapping[str, NeuronFile]) -> Iterator[_Neuron]:
        notes, names = self._notes, list(filter(self._options.wants, files))
        self._check([files[name] for name in names[:: 1 + len(names) // _CHECKED]])
        for name in tqdm(names, "Reading", unit=" neurons", disable=None, leave=False):
            try:
                yield self._neuron(name, parsed(files[name].text()), files[name].labels)
            except Unusable as fault:
                notes.leave_out(name, *fault.args)
                notes.warn("Some neurons cannot be used. The list of those left out says why.")

    def _check(self, files: Sequence[NeuronFile]) -> None:
        """The flags are for the files that are not MouseLight's, if there are any."""
        sample, notes = [], self._notes
        for each in files:
            with suppress(Unusable):
                sample.append(parsed(each.text()))
        if others := [each for each in sample if not each.is_mouselight]:
            notes.warn(self._placer.check(others, self._given, notes.source))
        elif self._options.unit or self._given:
            self._of_mouselight = self._given or replace(MOUSELIGHT, unit_um=self._unit)
        if own := [each for each in sample if each.is_mouselight]:
            doubt = self._placer.check(own, self._of_mouselight, notes.source)
            notes.warn("" if self._of_mouselight == MOUSELIGHT else doubt)
            notes.assumed.append(f"MouseLight's files are read with `{self._of_mouselight}`.")

    def _neuron(self, name: str, found: Morphology, labels: dict[str, str]) -> _Neuron:
        placer = self._placer
        if (given := self._of_mouselight if found.is_mouselight else self._given) is None:
            raise Unusable("not MouseLight's, so it needs --axes")
        soma = found.soma(given.unit_um)
        flip = bool(self._is_left[voxel := placer.voxels(soma, given, False)])
        if self._notes.sketch and voxel >= 0:
            self._notes.sketch.add(name, np.array([np.unravel_index(voxel, self._shape)]))
        voxels, lengths = placer.lengths(found.axon, given, flip)
        if (lost := lengths @ placer.is_lost[voxels]) >= MOST_LOST * lengths.sum():
            raise Unusable("an axon largely outside the brain", f"{lost:,.0f} µm")
        rows, row = self._targets[voxels], self._sources[placer.voxels(soma, given, flip)]
        kept = (rows >= 0) & (lengths > 0)
        return _Neuron(
            Record(name, labels=found.labels | labels),
            Entries(np.array([row]), np.ones(1)),
            Entries(rows[kept].astype(np.int32), lengths[kept]),
            float(lengths.sum()),
            flip,
            found.remarks,
            found.is_mouselight,
        )


def _kept(
    found: Iterator[_Neuron], files: Mapping[str, NeuronFile], options: Options, notes: Notes
) -> list[_Neuron]:
    """Those that pass the filters, with each axon once."""
    neurons = {each.record.name: each for each in found}
    unusable = {each["injection"] for each in notes.left_out}
    if unusable & set(options.ids):
        options = replace(options, ids=tuple(set(options.ids) - unusable))
    records = [neurons[n].record if n in neurons else Record(n) for n in files if n not in unusable]
    kept, first = [], dict[bytes, str]()
    for record in chosen(records, notes.source, options, notes) if neurons else []:
        each = neurons[name := record.name]
        key = b"".join(part.tobytes() for part in (each.x.rows, np.array(each.length), *each.y))
        if each.x.rows[0] < 0:
            notes.leave_out(name, "a soma outside the source regions")
        elif first.setdefault(key, name) != name:
            notes.leave_out(name, "a copy of another neuron", first[key])
        else:
            kept.append(each)
            notes.mirrored += [name] * each.is_mirrored
            for remark in each.remarks:
                notes.remark(name, remark)
    if not kept:
        raise nothing_left(notes, "neuron", "Mend the files or the flags")
    if not any(len(each.y.rows) for each in kept):
        raise InputError(f"No axon of {notes.source} reaches the targets. Choose other regions.")
    if blank := [each.record.name for each in kept if not len(each.y.rows)]:
        notes.assumed.append(f"These neurons have no axon in the targets: {listed(blank, most=5)}.")
    return kept
