"""What is known of an experiment before its volumes are read, and the filters on that."""

import difflib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bigconn.errors import InputError
from bigconn.flags import flag_of
from bigconn.geometry.atlas import Atlas, Structure
from bigconn.importers.labels import LINE, PRODUCT, TRACERS, USUAL_TRACER, WILD_TYPE, mouse_line
from bigconn.importers.request import Notes, Options
from bigconn.io.files.tables import TABLE_ENDINGS
from bigconn.models.classes import TRACER
from bigconn.words import listed


@dataclass(frozen=True)
class Record:
    name: str
    # By role: injection and projection, and perhaps injection_fraction and data_mask.
    files: dict[str, Path] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)  # those that are known
    volume: float | None = None  # of the injection, mm³
    structure: int | None = None  # the primary injection structure
    structures: tuple[int, ...] = ()  # all that the site lies in
    point: tuple[float, ...] = ()  # the site's peak, in µm of the CCF
    axes: str | None = None  # of its volumes, where the user gives them
    cell_units: str = ""  # of the places in its list of cells, where the user gives them
    cell_order: str = ""  # of the three coordinates in a list of napari's
    cell_channels: int | None = None  # of the image in which Cell Counter's cells were marked

    @property
    def line(self) -> str | None:
        """WILD_TYPE or a transgenic line; None if unknown."""
        return self.labels.get(LINE)

    @property
    def has_cells(self) -> bool:
        """Whether the injection is a list of labelled cells, and no volume."""
        return is_cell_list(self.files["injection"])


def listed_structures(
    atlas: Atlas, record: Record
) -> tuple[tuple[Structure, ...], Structure | None]:
    """Those that a record's site lies in, and the primary one, as far as the atlas knows them."""
    known = {item.id: item for item in atlas.structures}
    structures = tuple(known[key] for key in record.structures if key in known)
    return structures, known.get(record.structure or -1)


def is_cell_list(path: Path) -> bool:
    return path.suffix.lower() in (".xml", *TABLE_ENDINGS)


def allen_record(entry: dict[str, Any]) -> Record:
    """An entry of experiments.json, as today's API or an older AllenSDK wrote it."""
    entry = {key.replace("-", "_"): value for key, value in entry.items()}
    line = entry.get("transgenic_line")
    line = (line["name"] if isinstance(line, dict) else line) or WILD_TYPE
    volume, structure = entry.get("injection_volume"), entry.get("structure_id")
    items = entry.get("injection_structures") or []  # text today, and records in older SDKs
    items = items if isinstance(items, list) else re.findall(r"\d+", str(items))
    point = entry.get("injection_coordinates") or [entry.get(f"injection_{n}") for n in "xyz"]
    labels = {
        LINE: mouse_line(str(line)) if "transgenic_line" in entry else None,
        "sex": entry.get("gender"),
        PRODUCT: (product := entry.get("product_id")),
        TRACER: product and TRACERS.get(str(product), USUAL_TRACER),
    }
    return Record(
        name=str(int(entry["data_set_id" if "data_set_id" in entry else "id"])),
        labels={name: str(value) for name, value in labels.items() if value},
        volume=None if volume is None else float(volume),
        structure=None if structure is None else int(structure),
        structures=tuple(int(item["id"] if isinstance(item, dict) else item) for item in items),
        point=() if None in point else tuple(map(float, point)),
    )


def chosen(
    records: Sequence[Record],
    where: str,
    options: Options,
    notes: Notes,
    absent: Collection[str] = (),
) -> list[Record]:
    """The records that pass the filters on id, line, product and listed volume.

    An id that nothing knows is refused, as a slip in it would let a bad experiment in. `absent`
    has those that are known though they have no record, and so may be excluded.
    """
    names = {record.name for record in records}
    for option, known in (("ids", names), ("exclude_ids", {*names, *absent})):
        if unknown := [name for name in getattr(options, option) if name not in known]:
            raise InputError(
                f"{flag_of(option)} lists {listed(list(map(repr, unknown)), most=8)}, not among "
                f"the experiments of {where}. Check the list: one id a line, written in full."
            )
    lines = _lines(records, where, options)
    _check_products(records, where, options)
    kept = []
    for record in records:
        if options.ids and record.name not in options.ids:
            notes.leave_out(record.name, "not in --ids")
        elif record.name in options.exclude_ids:
            notes.leave_out(record.name, "in --exclude-ids")
        elif lines is not None and record.line not in lines:
            found = "wild type" if record.line == WILD_TYPE else record.line or "unknown"
            notes.leave_out(record.name, "another mouse line", found)
        elif options.products and record.labels.get(PRODUCT) not in options.products:
            notes.leave_out(record.name, "another product", record.labels.get(PRODUCT, "unknown"))
        elif not too_large(record.name, record.volume, options, notes):
            kept.append(record)
    return kept


def too_large(name: str, volume: float | None, options: Options, notes: Notes) -> bool:
    """Whether an injection exceeds the largest volume, in which case it is noted as left out."""
    limit = options.max_injection_volume
    if limit is None or volume is None or volume <= limit:
        return False
    notes.leave_out(name, f"larger than --max-injection-volume, {limit:g} mm³", f"{volume:.3g} mm³")
    return True


def note_small_share(name: str, share: float, options: Options, notes: Notes) -> None:
    """Leave out an experiment that has only this share of its site in the source voxels."""
    reason = f"under --min-share, {options.min_share:g}, in the source regions"
    notes.leave_out(name, reason if options.min_share else "no source voxel", f"{share:.1%}")


def nothing_left(
    notes: Notes, what: str = "experiment", remedy: str = "Loosen the filters"
) -> InputError:
    return InputError(f"No {what} of {notes.source} is left. {remedy}:{why_left_out(notes)}")


def why_left_out(notes: Notes) -> str:
    """The `reasons`, to end a message."""
    return "".join(f"\n  {line}" for line in reasons(notes.left_out))


def reasons(left_out: Sequence[dict[str, str]]) -> list[str]:
    """A line for each reason why experiments were left out."""
    groups: dict[str, list[str]] = {}
    for entry in left_out:
        detail = f" ({entry['detail']})" if entry["detail"] else ""
        groups.setdefault(entry["reason"], []).append(entry["injection"] + detail)
    return [
        f"{len(names):,} × {reason}: {listed(names, most=5)}" for reason, names in groups.items()
    ]


def _check_products(records: Sequence[Record], where: str, options: Options) -> None:
    """A product that is absent may be listed with others, so that one list serves every cache."""
    if not options.products:
        return
    known = {record.labels[PRODUCT] for record in records if PRODUCT in record.labels}
    if not known:
        raise InputError(
            f"{where} gives no products. Add a product_id to each experiment, or leave out "
            "--products."
        )
    strange = [name for name in options.products if name not in known and not name.isdecimal()]
    if strange or known.isdisjoint(options.products):
        raise InputError(
            f"--products has {listed(list(map(repr, strange or options.products)), most=8)}, which "
            f"no experiment of {where} is of. Give some of {listed(sorted(known))}."
        )


def _lines(records: Sequence[Record], where: str, options: Options) -> set[str] | None:
    """The mouse lines asked for; None for any."""
    if not options.wild_type and not options.cre_lines:
        return None
    if all(record.line is None for record in records):
        raise InputError(
            f"{where} gives no mouse lines. Add them, or leave out --wild-type and --cre-lines."
        )
    known = sorted({record.line for record in records if record.line} - {WILD_TYPE})
    lines = {WILD_TYPE} if options.wild_type else set()
    for name in options.cre_lines:
        if mouse_line(name) == WILD_TYPE:
            lines.add(WILD_TYPE)
            continue
        matches = [line for line in known if name.casefold() in ("all", line.casefold())]
        if not matches and name.casefold() != "all":
            near = difflib.get_close_matches(name, known, 5, 0.4) or known
            raise InputError(
                f"--cre-lines has {name!r}, which no experiment of {where} has. Give 'all', or a "
                f"line such as: {listed(near, 'or', 8)}."
            )
        lines.update(matches)
    return lines
