"""Ontologies, as the makers of atlases, their tools, pandas or a lab saves one."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from bigconn.errors import InputError
from bigconn.geometry.atlas import Structure
from bigconn.io.files.opening import parsing
from bigconn.io.files.tables import Table, find_table, heading, no_header, plain_id, unless_blank
from bigconn.io.files.text import json_rows, read_json, read_text
from bigconn.words import listed

Entry = tuple[str, dict[str, str]]  # where it stands, in words, and its cells by column

_SUMMARY_SET = 167587189
_DEEPEST = 1000
_ALLEN_ROOT = "997"  # tables that derive from the Allen ontology name it, but may not list it
_COLUMNS = {
    "id": (
        *("id", "structure_id", "structural_id", "region_id", "identifier", "idx", "label"),
        *("label_id", "index"),
    ),
    "acronym": (
        *("acronym", "abbreviation", "structure_acronym", "region_acronym", "abbr", "abbrev"),
        "franklin_paxinos_abbreviation",
    ),
    "name": (
        *("name", "full_structure_name", "structure_name", "region_name", "full_name"),
        *("safe_name", "franklin_paxinos_full_name"),
    ),
    "parent": (
        *("parent", "parent_id", "parent_structure_id", "parent_identifier"),
        *("parent_acronym", "parent_abbreviation", "parent_label", "parent_name"),
    ),
    "path": ("structure_id_path", "root_identifier_path", "id_path"),
    "sets": ("structure_set_ids", "structure_sets"),
    "order": ("graph_order", "structure_order"),
    "rgb": ("rgb_triplet",),
    **{colour: (colour, colour[0]) for colour in ("red", "green", "blue")},
    "hex": ("color_hex_triplet", "hexcolor"),
    "value": ("annotation_value",),
}
# The AllenSDK's table for ITK-SNAP, saved by pandas, has the acronym under LABEL.
_SNAP_COLUMNS = {"id": ("idx",), "acronym": ("label",)}
_SNAP_LINE = re.compile(r"\s*(\d+)((?:\s+\d+){3})\s+[\d.]+\s+[01]\s+[01]\s+(\S.*)")


def read_ontology(path: Path, seen: Callable[[Table], None] | None = None) -> tuple[Structure, ...]:
    """The structures in ontology order. If none is marked as a summary structure, all are.

    If the file is a table, that is shown to `seen`, which can tell what was not used.
    """
    entries = _structures_only(_entries(path, seen))
    ids = [_number(where, cells, "id") for where, cells in entries]
    if not ids:
        raise InputError(f"{path} lists no structure. Add a line for each below the header.")
    if repeated := [str(key) for key, count in Counter(ids).items() if count > 1]:
        raise InputError(
            f"{path} lists an id twice: {listed(repeated, most=8)}. List each one once."
        )
    paths = _paths(entries, ids)
    summary = [str(_SUMMARY_SET) in _numbers(cells["sets"]) for _, cells in entries]
    marked, structures = any(summary), []
    for (where, cells), key, chain, in_set in zip(entries, ids, paths, summary, strict=True):
        if cells["value"] and _number(where, cells, "value") != key:
            raise InputError(
                f"{where} has id {key} and the label {cells['value']}. Give a table whose ids are "
                "the labels."
            )
        acronym = cells["acronym"] or cells["name"] or str(key)
        structure = Structure(
            key, acronym, cells["name"] or acronym, chain, in_set or not marked, _colour(cells)
        )
        order = _numbers(cells["order"])
        structures.append((int(order[0]) if order else 0, structure))
    return tuple(item for _, item in sorted(structures, key=lambda pair: pair[0]))


def _entries(path: Path, seen: Callable[[Table], None] | None) -> list[Entry]:
    text = read_text(path)
    if path.suffix.lower() == ".json" or re.match(r'\s*(\[\s*)?\{\s*"', text):
        with parsing(path, "a list of structures with ids and acronyms"):
            return list(_nested(path, json_rows(read_json(path))))
    if text.lstrip().startswith("<"):
        with parsing(path, "the Allen Institute's XML of structures"):
            nodes = ElementTree.fromstring(text.lstrip()).iter("structure")
            fields = ({part.tag: (part.text or "").strip('"') for part in node} for node in nodes)
            return list(_nested(path, [field | {"children": None} for field in fields]))
    for columns, word in ((_COLUMNS, "acronym"), (_SNAP_COLUMNS, "acronym"), (_COLUMNS, "name")):
        if (rows := find_table(path, columns, ["id", word])) is not None:
            if seen:
                seen(rows)
            return [(f"Line {line} of {path}", _cells(row)) for line, row in rows]
    if (entries := _snap_entries(path, text)) is None:
        raise no_header(path, ["id", "acronym or name"])
    return entries


def _structures_only(entries: list[Entry]) -> list[Entry]:
    """One entry for each structure: none for the background or a second side, one for the root."""
    # The Kim atlas's table has rows that only say what the Allen atlas has and it lacks.
    entries = [entry for entry in entries if any(entry[1].values())]
    names = {plain_id(cells["id"]): cells["acronym"] for _, cells in entries}
    above = {plain_id(cells["parent"]) for _, cells in entries if plain_id(cells["id"]) != "0"}
    above.update(step for _, cells in entries for step in _numbers(cells["path"])[:-1])

    def is_spare(cells: dict[str, str]) -> bool:
        key = plain_id(cells["id"])
        if key == "0":
            label = heading(cells["acronym"] or cells["name"])
            return key not in above and label in ("clear_label", "void", "background")
        return key[:1] == "-" and cells["acronym"] == names.get(key[1:]) != ""

    kept = [(where, cells) for where, cells in entries if not is_spare(cells)]
    orphans = (cells for _, cells in kept if not cells["path"])
    if _ALLEN_ROOT not in names and any(plain_id(c["parent"]) == _ALLEN_ROOT for c in orphans):
        kept.insert(0, ("The root", _cells({"id": _ALLEN_ROOT, "acronym": "root"})))
    return kept


def _cells(given: dict[str, str]) -> dict[str, str]:
    cells = dict.fromkeys(_COLUMNS, "") | given
    texts = ("acronym", "name")  # NA is the acronym of a structure in some atlases
    return {
        column: " ".join((text if column in texts else unless_blank(text)).split())
        for column, text in cells.items()
    }


def _nested(path: Path, records: Sequence[Any], parent: str = "") -> Iterator[Entry]:
    """The entries of records that may hold their children, as the Allen Institute's tree does."""
    for record in records:
        fields = {heading(key): value for key, value in record.items() if value is not None}
        found = {
            column: next((str(fields[name]) for name in names if name in fields), "")
            for column, names in _COLUMNS.items()
        }
        if not found["id"] or not (name := found["acronym"] or found["name"]):
            raise ValueError(f"an entry lacks one: {str(record)[:80]}")
        cells = _cells(found | {"parent": found["parent"] or parent})
        yield f"Structure {name[:40]!r} of {path}", cells
        yield from _nested(path, fields.get("children", []), cells["id"])


def _snap_entries(path: Path, text: str) -> list[Entry] | None:
    """ITK-SNAP's label descriptions: an id, a colour, three flags and a name. They have no tree."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in "#"]
    if not lines or not _SNAP_LINE.match(lines[0][1]):
        return None
    entries = []
    for number, line in lines:
        if not (match := _SNAP_LINE.match(line)):
            raise InputError(f"Line {number} of {path} is no label of ITK-SNAP's. Mend it.")
        cells = {"id": match[1], "rgb": match[2], "acronym": match[3].strip().strip('"')}
        if match[1].strip("0"):  # 0 is its "Clear Label"
            entries.append((f"Line {number} of {path}", _cells(cells)))
    return entries


def _paths(entries: Sequence[Entry], ids: Sequence[int]) -> list[tuple[int, ...]]:
    """Each structure's ids from the root down, by its path or else by its parents."""
    present, acronyms = set(ids), dict[str, list[int]]()
    for (_, cells), key in zip(entries, ids, strict=True):
        for name in {cells["acronym"], cells["name"]} - {""}:
            acronyms.setdefault(name, []).append(key)
    known: dict[int, tuple[int, ...]] = {}
    parents: dict[int, int | None] = {}
    for (where, cells), key in zip(entries, ids, strict=True):
        parent = None
        if (named := acronyms.get(cells["parent"])) and not _whole(cells["parent"]):
            if len(named) > 1:
                raise InputError(
                    f"{where} has the parent {cells['parent'][:80]!r}, which is the name of each "
                    f"of the structures {listed(list(map(str, named)))}. Give its id."
                )
            parent = named[0]
        elif cells["parent"] and not (cells["path"] and _is_rounded(cells["parent"])):
            parent = _number(where, cells, "parent")
        # A top structure's parent is saved as nothing, as 0, as -1 or as itself.
        is_top = parent is None or parent == key or (parent <= 0 and parent not in present)
        parents[key] = None if is_top else parent
        if cells["path"]:
            known[key] = _path(where, cells["path"], key, parents[key], present)
    for (where, _), key in zip(entries, ids, strict=True):
        chain = [key]
        while chain[-1] not in known and (parent := parents[chain[-1]]) is not None:
            if parent in chain or parent not in present or len(chain) > _DEEPEST:
                raise InputError(
                    f"{where} descends from {parent}, which is not listed or is its own "
                    "ancestor. Mend the parent column."
                )
            chain.append(parent)
        known[key] = (*known.get(chain[-1], chain[-1:]), *chain[-2::-1])
        if len(known[key]) > _DEEPEST:
            raise InputError(f"{where} has over {_DEEPEST:,} ancestors. Check the parent column.")
    return [known[key] for key in ids]


def _path(
    where: str, text: str, key: int, parent: int | None, present: set[int]
) -> tuple[int, ...]:
    """From /997/8/, [997, 8], [997 8] or the like. It may leave out the structure itself."""
    bare = re.sub(r"np\.u?int\d+|array|dtype=\w+", " ", text)
    steps = [plain_id(step) for step in re.split(r"[\s/,;|>\[\]()'\"]+", bare) if step]
    chain = [int(step) for step in steps if _whole(step)]
    sound = len(chain) == len(steps)
    if key not in chain and present.issuperset(chain):
        chain.append(key)
    if not sound or chain[-1] != key or len(set(chain)) < len(chain):
        raise InputError(
            f"{where} has the path {text[:80]!r}. Give the ids from the root down to {key}."
        )
    if parent is not None and chain[-2:-1] != [parent]:
        raise InputError(f"{where} has the parent {parent}, but the path {text[:80]!r}. Mend one.")
    return tuple(chain)


def _whole(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d{1,18}", plain_id(text)))


def _is_rounded(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d(\.\d+)?e\+\d+", text, re.IGNORECASE)) and not _whole(text)


def _number(where: str, cells: dict[str, str], column: str) -> int:
    if _is_rounded(cells[column]):
        raise InputError(
            f"{where} has the {column} {cells[column][:80]!r}, which a spreadsheet has rounded. "
            "Give the workbook itself, or format the column as whole numbers and save it again."
        )
    if not _whole(cells[column]):
        raise InputError(
            f"{where} has the {column} {cells[column][:80]!r}. Give whole numbers, and no parent "
            "for a top structure."
        )
    return int(plain_id(cells[column]))


def _numbers(text: str) -> list[str]:
    return re.findall(r"(?<![\w.])\d{1,18}\b", text, re.ASCII)


def _colour(cells: dict[str, str]) -> tuple[int, ...] | None:
    """A colour that cannot be read is no reason to refuse a structure."""
    rgb = tuple(map(int, _numbers(cells["rgb"])))
    with suppress(ValueError, OverflowError):
        rgb = rgb or tuple(round(float(cells[part])) for part in ("red", "green", "blue"))
    if len(rgb) == 3 and min(rgb) >= 0 and max(rgb) < 256:
        return rgb
    digits = cells["hex"].lstrip("#")
    return (
        tuple(bytes.fromhex(digits.zfill(6))) if re.fullmatch("[0-9a-fA-F]{1,6}", digits) else None
    )
