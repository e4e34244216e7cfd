"""`merge`: several problems as one, in which each is a batch."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.groups import VoxelGroups
from bigconn.geometry.lengths import default_in_voxels
from bigconn.geometry.voxels import VoxelSet
from bigconn.importers.injections import Entries, InjectionData
from bigconn.importers.labels import row_of
from bigconn.importers.merging import common
from bigconn.importers.merging.twins import Entry, as_experiments, fullest, gain_links
from bigconn.importers.request import Notes
from bigconn.importers.writer import write_problem
from bigconn.models.batches import BATCH, batches_of
from bigconn.models.terms.near_field import each_column
from bigconn.store.folder import Folder, PathLike
from bigconn.store.problem import KINDS, Problem, open_problem, stored_problem
from bigconn.store.sums import target_sums
from bigconn.words import listed

_RUNS = 256  # of target voxels without labels, on which experiments are compared


def merge(problems: Sequence[PathLike | Problem], path: PathLike) -> Problem:
    """Join problems on one atlas: volumes, tables and neurons.

    If all their targets are voxels, they stay so. Otherwise they are the regions of the first
    table, and then any others that do not overlap those. docs/how-to/neurons.md has the rules.

    Parameters
    ----------
    problems : sequence of paths, URLs or Problems
        Two or more. Answers are in the unit of the first that has their kind of experiment.
    path : path or URL
        The store to create.

    Returns
    -------
    Problem
        The label "batch" says where each experiment came from, and its `provenance` which copy
        was kept of one that appeared twice.
    """
    if isinstance(problems, str) or not isinstance(problems, Sequence) or len(problems) < 2:
        raise InputError("Merging takes two or more problems, and then the store to create.")
    if not (destination := Folder.at(path)).is_vacant():
        raise InputError(
            f"{destination} already exists. The last path is the store to create: add one, or "
            "delete that first."
        )
    opened = list(map(open_problem, problems))
    atlas, notes = common.common_atlas(opened), Notes(listed([each.path for each in opened]))
    source, source_rows = common.common_voxels(opened, "source", atlas)
    target, target_rows, signals = _targets(opened, atlas)
    parts = list(map(_Batch, opened, _names(opened), source_rows, target_rows, signals))
    entries = [entry for number, part in enumerate(parts) for entry in part.entries(number, source)]
    experiments = as_experiments(entries)
    names = _kept(experiments, notes)
    is_sparse = all(stored_problem(each).is_sparse and each.ny == len(target) for each in opened)

    def data() -> Iterator[InjectionData]:
        for number, part in enumerate(parts):
            own = sorted((e for e in names if e.problem == number), key=lambda e: e.column)
            yield from part.data(own, names, len(target), is_sparse)

    return write_problem(
        path,
        source,
        target,
        data(),
        dtype=max(stored_problem(each).levels[0].Y.dtype for each in opened),
        atlas=atlas,
        provenance=lambda: _provenance(notes, parts),
        warn=notes.warn,
        facts=lambda: {"batches": _batches(parts, entries, experiments)},
    )


@dataclass(frozen=True)
class _Batch:
    problem: Problem
    name: str
    source_rows: np.ndarray  # the place of each stored row in the merged problem
    target_rows: np.ndarray | None  # likewise, if the targets stay voxels
    signal: np.ndarray  # (groups, k) as `Entry.signal`. Regions are their own groups

    def entries(self, number: int, source: VoxelSet) -> Iterator[Entry]:
        problem, stored = self.problem, stored_problem(self.problem)
        centres = stored.sites.T @ source.position[self.source_rows] / stored.doses[:, None]
        centres /= default_in_voxels(1, problem.atlas)
        batches = batches_of(problem).tolist()
        for j, (name, batch) in enumerate(zip(problem.injections, batches, strict=True)):
            facts = bool(stored.neurons[j]), centres[j], float(stored.doses[j]), self.signal[:, j]
            yield Entry(number, j, name, batch or self.name, *facts)

    def data(
        self, entries: list[Entry], names: dict[Entry, str], ny: int, is_sparse: bool
    ) -> Iterator[InjectionData]:
        problem, stored = self.problem, stored_problem(self.problem)
        sites, columns = stored.sites.tocsc(), [entry.column for entry in entries]
        stray = problem.provenance.get("stray_shares", {})
        for entry, signal in zip(entries, self._signals(columns, ny, is_sparse), strict=True):
            own = slice(*sites.indptr[entry.column : entry.column + 2])
            labels = row_of(problem.injection_labels, entry.column)
            if BATCH in labels and "batches" not in problem.summary:
                labels[f"imported_{BATCH}"] = labels[BATCH]
            yield InjectionData(
                names[entry],
                Entries(self.source_rows[sites.indices[own]], sites.data[own]),
                *signal,
                labels | {BATCH: entry.batch},
                stray.get(entry.name, {}),
                bool(stored.on_midline[entry.column]),
                entry.is_neuron,
            )

    def _signals(
        self, columns: list[int], ny: int, is_sparse: bool
    ) -> Iterator[tuple[Any, Any, Any]]:
        """`y`, `site` and `invalid` of `InjectionData`."""
        stored, rows = stored_problem(self.problem), self.target_rows
        if rows is None:
            yield from ((y, None, np.isnan(y)) for y in self.signal[:, columns].T)
        elif is_sparse and stored.axons is not None:
            axons = stored.axons.tocsc()
            for own in (slice(*axons.indptr[j : j + 2]) for j in columns):
                yield Entries(rows[axons.indices[own]], axons.data[own]), None, None
        else:
            arrays = stored.levels[0].Y, stored.levels[0].M, stored.valid
            readers = (each_column(each, np.arange(len(rows)), columns) for each in arrays)
            for values in zip(*readers, strict=True):
                y, seen, valid = whole = np.zeros((3, ny))
                whole[:, rows] = values
                yield y, seen == 0, valid == 0


def _targets(
    problems: Sequence[Problem], atlas: Atlas
) -> tuple[VoxelSet, Sequence[np.ndarray | None], list[np.ndarray]]:
    """And each problem's `target_rows` and `signal`."""
    if any(each.target.are_regions for each in problems):
        regions = common.common_regions(problems, atlas)
        signals = [common.summed_onto(regions, each, atlas) for each in problems]
        for problem, signal in zip(problems, signals, strict=True):
            if np.isnan(signal).all():
                raise InputError(
                    f"{problem.path} has no value for any of the merged regions, as its own are "
                    "larger or lie elsewhere. Put the table with the largest regions first."
                )
        return regions, [None] * len(problems), signals
    target, rows = common.common_voxels(problems, "target", atlas)
    groups = VoxelGroups.of(np.arange(len(target)) * _RUNS // len(target))
    if target.labels is not None:
        regions_ = VoxelGroups.of(atlas.regions(target.labels)[1])
        groups = regions_.by_side(atlas.on_right(target.coords))
    signals = []
    for problem, own in zip(problems, rows, strict=True):
        signal, _, _, imaged = target_sums(problem, groups[own])
        is_known = 2 * imaged > groups.sums()[:, None]
        signals.append(np.where(is_known, signal * groups.sums()[:, None] / imaged.clip(1), np.nan))
    return target, rows, signals


def _names(problems: Sequence[Problem]) -> list[str]:
    """Of their batches: the stores' own, and numbered if those are taken."""
    taken, names = {name for each in problems for name in each.summary.get("batches", ())}, []
    for problem in problems:
        name = stem = Folder(problem.path).name.removesuffix(".zarr") or "problem"
        while name in taken:
            name = f"{stem} {len(taken) + 1}" if name == stem else f"{name}+"
        taken.add(name)
        names.append(name)
    return names


def _kept(experiments: Sequence[Sequence[Entry]], notes: Notes) -> dict[Entry, str]:
    """One entry of each, with a name that no other has."""
    kept = list(map(fullest, experiments))
    for twins, best in zip(experiments, kept, strict=True):
        for entry in (each for each in twins if each is not best):
            notes.leave_out(
                entry.name, f"the copy in {entry.batch}, as that in {best.batch} is kept"
            )
    counts = Counter(entry.name for entry in kept)
    if shared := [name for name, count in counts.items() if count > 1]:
        notes.warn(
            f"Experiments with different sites or projections share these ids: "
            f"{listed(shared, most=5)}. All are kept, each with its batch before its id."
        )
    return {e: e.name if counts[e.name] == 1 else f"{e.batch}:{e.name}" for e in kept}


def _batches(
    parts: Sequence[_Batch], entries: Sequence[Entry], experiments: Sequence[Sequence[Entry]]
) -> dict[str, dict[str, Any]]:
    """For the summary. A problem that was merged before passes on its batches."""
    batches: dict[str, dict[str, Any]] = {}
    for number, part in enumerate(parts):
        summary = part.problem.summary
        kind = KINDS[next(e for e in entries if e.problem == number).is_neuron]
        own = {part.name: {"kind": kind, "summary": summary}}
        for name, batch in summary.get("batches", own).items():
            batches.setdefault(name, batch)
    order = list(batches).index
    for name, link in gain_links(experiments).items():
        if order(link["with"]) < order(name):
            batches[name] = {"shared": link} | batches[name]
    return batches


def _provenance(notes: Notes, parts: Sequence[_Batch]) -> dict[str, Any]:
    found = {name: value for name, value in notes.provenance().items() if name != "mirrored"}
    return found | {"merged": {part.name: part.problem.provenance for part in parts}}
