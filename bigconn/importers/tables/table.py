"""A table by region: each experiment's site, and its signal in each region and side."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Structure, region_names
from bigconn.importers.allen.cache import read_records
from bigconn.importers.labels import LINE, Labels, label_values, row_of
from bigconn.importers.request import Notes, Options
from bigconn.importers.stray import in_ventricles, stray_shares
from bigconn.importers.tables import experiments, units
from bigconn.importers.tables.experiments import Measurement, import_measurements, regional_brain
from bigconn.importers.tables.headings import (
    COLUMNS,
    POINT,
    REQUIRED,
    SUMMARIES,
    Column,
    further_labels,
    injected_columns,
    missing_column,
    region_columns,
)
from bigconn.importers.tables.layouts import ExperimentTable, read_layout
from bigconn.importers.tables.points import Injection, Part, PointFrame
from bigconn.importers.tables.regions import Region
from bigconn.importers.tables.summaries import SummaryReader
from bigconn.importers.tracing.records import Record, chosen, listed_structures, nothing_left
from bigconn.io.atlases.folders import atlas_reference
from bigconn.io.files.numbers import decimal_marks, number, ungrouped_id
from bigconn.io.files.opening import located, named_file
from bigconn.io.files.tables import plain_id, unique_places, unless_blank
from bigconn.models.classes import TRACER
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem
from bigconn.words import listed

OPTIONS = (*experiments.OPTIONS, "atlas", "values", "worksheet")

Signal = dict[tuple[Structure, str], float]  # by region, and its side as the table words it

_SETS_OF_FILES = ({""}, {"ipsi", "contra"}, {"left", "right"})
_SUMS = ("total", "totals", "grand total", "sum", "mean", "average", "median")


def import_table(file: Path, path: PathLike, options: Options, notes: Notes) -> Problem:
    if options.atlas is None:
        raise InputError(
            f"{file} is a table by region, which needs the atlas that its points and regions refer "
            "to. Add --atlas DIR."
        )
    table = read_layout(file, options, notes)
    reference = atlas_reference(options.atlas, options.resolution)
    brain, frame = regional_brain(reference, options, notes), PointFrame(reference)
    reader = _RowReader(table, brain.atlas, options, notes)
    if not (records := chosen(reader.records(), str(file), options, notes)):
        raise nothing_left(notes)
    injections = [reader.injection(record) for record in records]
    signals = [reader.signal(record) for record in records]
    regions, values = _by_side(signals, list(map(frame.on_left, injections)))
    if not regions:
        raise InputError(f"The summaries of {file} have none of the target regions. Check them.")
    measurements = [
        Measurement(each.name, reader.where(each.name), site, axon, reader.labels(each, site), {})
        for each, site, axon in zip(records, injections, values, strict=True)
    ]
    if (kind := reader.kind()) != "cells":
        if reader.known:
            measurements = units.clipped(measurements, notes)
        units.check_scaling(measurements, regions)
        measurements = units.in_mm3(measurements, regions, kind, options.atlas)
        units.check_units(measurements, regions, brain, notes)
    strays = in_ventricles(brain.atlas, np.array([each.structure.id for each in regions]))
    measurements = [
        replace(each, stray=stray_shares(strays, each.axon, ~np.isnan(each.axon)))
        for each in measurements
    ]
    return import_measurements(measurements, regions, frame, brain, path, options, notes)


def _by_side(signals: Sequence[Signal], lefts: Sequence[bool]) -> tuple[list[Region], np.ndarray]:
    """Each experiment's values in a row, with left and right as ipsilateral and contralateral."""
    rows = [
        {
            (item.id, side in ("ipsi", "left" if left else "right")): value
            for (item, side), value in signal.items()
        }
        for signal, left in zip(signals, lefts, strict=True)
    ]
    structures = {item.id: item for signal in signals for item, _ in signal}
    keys = list(dict.fromkeys(key for row in rows for key in row))
    values = np.array([[row.get(key, np.nan) for key in keys] for row in rows], float)
    return [Region(structures[key], ipsi) for key, ipsi in keys], values


class _RowReader:
    """Knows what each column of a table is, and reads an experiment's cells."""

    def __init__(
        self, table: ExperimentTable, atlas: Atlas, options: Options, notes: Notes
    ) -> None:
        self._table, self._atlas, self._options, self._notes = table, atlas, options, notes
        path, headings = table.path, [each.heading for each in table.columns]
        places = unique_places(path, headings, COLUMNS)
        self._fixed = {name: table.columns[place] for name, place in places.items()}
        self._rows: dict[str, int] = {}
        for index in range(len(table.columns[0].cells)):
            name = ungrouped_id(self._text("id", index)) if "id" in places else str(index + 1)
            _check_id(name, self._rows, self._where(name, index))
            self._rows[name] = index
        assert options.atlas
        self._listing = options.atlas / "experiments.json"
        listing = read_records(self._listing) if "id" in places and self._listing.is_file() else []
        self._listed = {
            each.name: each for each in listing if each.name in self._rows and each.point
        }
        self.known = {} if places.keys() & POINT else self._all_listed()
        if not self.known and (lacking := [name for name in REQUIRED if name not in places]):
            raise missing_column(path, headings, lacking[0])

        rest = [each for place, each in enumerate(table.columns) if place not in places.values()]
        self._injected = injected_columns(path, rest, atlas)
        rest = [each for each in rest if each not in self._injected.values()]
        self._summaries = SummaryReader(atlas, options) if places.keys() & SUMMARIES else None
        self._regions = {} if self._summaries else region_columns(path, rest, atlas, notes)
        used = {column.heading for column in self._regions.values()}
        further = [each for each in rest if each.heading and each.heading not in used]
        self._labels: Labels = further_labels(path, further, atlas, notes)
        self._labels[LINE] = label_values(
            LINE, (self._text("line", n) for n in self._rows.values())
        )
        numeric = [*(self._fixed[n] for n in REQUIRED if n in places), *self._regions.values()]
        numeric += self._injected.values()
        self._marks = decimal_marks(cell.rstrip("% ") for each in numeric for cell in each.cells)

    def records(self) -> list[Record]:
        records = []
        for name, index in self._rows.items():
            record = self.known.get(name, Record(name))
            record = replace(record, labels=row_of(self._labels, index) | record.labels)
            if self._options.wants(name) and "volume_mm3" in self._fixed:
                volume = self._number(self._fixed["volume_mm3"], index)
                record = record if np.isnan(volume) else replace(record, volume=volume)
            records.append(record)
        return records

    def where(self, name: str) -> str:
        return self._where(name, self._rows[name])

    def injection(self, record: Record) -> Injection:
        index, where = self._rows[record.name], self.where(record.name)
        point = record.point or tuple(self._number(self._fixed[axis], index) for axis in POINT)
        volume = np.nan if record.volume is None else record.volume
        for column in np.array(REQUIRED)[np.isnan([*point, volume])]:
            raise InputError(
                f"{where} has an empty {column}, so its site is unknown. Fill it in, or leave the "
                "experiment out with --exclude-ids."
            )
        structures, primary = listed_structures(self._atlas, record)
        named, primaries = (
            _structures(self._text(name, index), self._atlas, f"{where}, column {name}")
            for name in ("injection_structures", "primary_structure")
        )
        if len(primaries) > 1:
            raise InputError(f"{where} has {len(primaries)} primary structures. Give one.")
        primary = next(iter(primaries), primary)
        return Injection(point, volume, named or structures, primary, self._measured(index))

    def _measured(self, index: int) -> dict[Part, float]:
        """An empty cell beside others that are filled is not measured."""
        found: dict[Part, float] = {}
        for structure, column in self._injected.items():
            if (amount := self._number(column, index, is_share=True)) < 0:
                raise InputError(
                    f"{column.places[index]}, column {column.heading}, has {amount:g}. Give 0 or "
                    "more, or an empty cell if it is unknown."
                )
            if not np.isnan(amount):
                found[structure, None] = amount
        return found

    def labels(self, record: Record, injection: Injection) -> dict[str, str]:
        """With the list's tracer, if that has its id and its point. Ids may agree by chance."""
        listed = self._listed.get(record.name)
        if listed and np.allclose(listed.point, injection.point):
            self._notes.allen.add(record.name)
            return {k: v for k, v in listed.labels.items() if k == TRACER} | record.labels
        return record.labels

    def signal(self, record: Record) -> Signal:
        index, where = self._rows[record.name], self.where(record.name)
        if self._summaries is None:
            return {key: self._number(column, index) for key, column in self._regions.items()}
        cells = {
            side: cell for name, side in SUMMARIES.items() if (cell := self._text(name, index))
        }
        if not any(cells and cells.keys() <= pair for pair in _SETS_OF_FILES):
            raise InputError(
                f"{where} names {len(cells)} summaries. Give one for both hemispheres, or one for "
                "each."
            )
        files = {side: named_file(self._table.path, cell, where) for side, cell in cells.items()}
        return self._summaries.read(files)

    def kind(self) -> str:
        """What the values that were read are: a word of --values, or "cells"."""
        path, given, notes = self._table.path, self._table.values, self._notes
        if self._summaries is None:
            if self.known and given is None:
                raise InputError(
                    f"{path} does not say what its values are. Add --values normalized if they are "
                    "divided by the injection's volume, as in Oh et al. 2014 and Harris et al. "
                    "2019, or --values volume if they are mm³ of axon."
                )
            return given or "volume"
        if given:
            raise InputError("--values does not apply to summaries, which tell. Leave it out.")
        if not self._summaries.counts:
            notes.assumed.append("A summary's signal counts as axon, that in the site included.")
            return "density"
        notes.warn(
            "The summaries count cells, so wherever a result says mm³ of axon, read a number of "
            "cells. If the tracer is retrograde, the connections run from the targets to the site."
        )
        return "cells"

    def _all_listed(self) -> dict[str, Record]:
        """The experiments in the list of an Allen cache. If any is, all that count must be."""
        known, listing = self._listed, self._listing
        if known:
            self._notes.assumed.append(f"The sites and the mouse lines are those of {listing}.")
            if absent := [n for n in self._rows if n not in known and self._options.wants(n)]:
                raise InputError(
                    f"{listing} has no site for {listed(absent, most=8)}. Leave them out with "
                    f"--exclude-ids {','.join(absent)}."
                )
        return known

    def _where(self, name: str, index: int) -> str:
        place = self._table.columns[0].places[index]
        return f"{place} (experiment {name})" if name and "id" in self._fixed else place

    def _text(self, column: str, index: int) -> str:
        return unless_blank(self._fixed[column].cells[index]) if column in self._fixed else ""

    def _number(self, column: Column, index: int, is_share: bool = False) -> float:
        text = column.cells[index]
        with located(f"{column.places[index]}, column {column.heading}, has"):
            if text.endswith("%") and self._table.values != "density" and not is_share:
                raise InputError(
                    f"{text!r}, a percentage. Give mm³ of axon, or add --values density if it is "
                    "the labelled share of the region."
                )
            if text.endswith("%"):
                return number(text[:-1].strip(), self._marks) / 100
            return number(text, self._marks)


def _check_id(name: str, earlier: Collection[str], where: str) -> None:
    if not name or name in earlier:
        fault = "repeats an earlier id" if name else "has an empty id"
        raise InputError(
            f"{where} {fault}. Give each experiment an id of its own, or delete the line if it "
            "is none."
        )
    if name.casefold() in _SUMS:
        raise InputError(f"{where} seems to sum up the other rows. Delete it, or rename it.")
    if re.fullmatch(r"\d[.,]\d+e\+\d+", name, re.IGNORECASE):
        raise InputError(
            f"{where} has an id that a spreadsheet has rounded. Format the column as text, and "
            "enter the ids again."
        )


def _structures(text: str, atlas: Atlas, where: str) -> tuple[Structure, ...]:
    """Ids or acronyms. Both VISp2/3 and "CUL4, 5" hold a mark that also parts a list."""
    whole = ungrouped_id(text)
    if whole.isdecimal() and any(str(item.id) == whole for item in atlas.structures):
        names = [whole]
    elif re.fullmatch(r"[\d\s/|;,.\[\]]*", text):
        names = list(map(plain_id, re.findall(r"[\d.]+", text)))
    else:
        names = region_names(atlas, re.split(r"[|;,\[\]'\"]|(?<!2)/|/(?!3\b)", text))
    with located(f"{where}:"):
        return tuple(map(atlas.find, names))
