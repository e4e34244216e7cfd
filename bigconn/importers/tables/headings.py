"""What the headings of a table by region mean."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Structure
from bigconn.importers import columns
from bigconn.importers.labels import Labels
from bigconn.importers.request import Notes
from bigconn.io.files.numbers import are_numbers
from bigconn.io.files.opening import located
from bigconn.io.files.tables import heading, plain_id, unless_blank
from bigconn.words import listed

POINT = ("ap_um", "dv_um", "ml_um")
REQUIRED = (*POINT, "volume_mm3")
RELATIVE = ("ipsi", "contra")
# The columns that name an animal's own summary, and the side of each. The first has both.
SUMMARIES = {"summary": "", **{f"summary_{side}": side for side in (*RELATIVE, "left", "right")}}
# The headings that each column may have, best first, as `heading` folds them.
COLUMNS = {
    "id": columns.ID,
    "line": columns.MOUSE_LINE,
    **{
        name: (name, name.replace("um", "μm"), name.replace("_", ""), f"injection_{axis}")
        for name, axis in zip(POINT, "xyz", strict=True)
    },
    "volume_mm3": (
        *("volume_mm3", "volume_mm³", "volumemm3", "volume_mm_3"),
        *("injection_volume_mm3", "injection_volume"),
    ),
    "injection_structures": ("injection_structures", "injectionstructures", "injection_structure"),
    "primary_structure": ("primary_structure", "primarystructure", "primary_injection_structure"),
    **{name: (name, f"{name}_file", f"{name}_path") for name in SUMMARIES},
}

_FRACTION = re.compile(r"^[^.,]*[.,]\d+(e|$)|e-", re.IGNORECASE)
_SIDES = {
    **{side + ending: side for side in RELATIVE for ending in ("", "lateral")},
    **{word: side for side in ("left", "right") for word in (side, side[0])},  # LH is a nucleus
}
_FILLERS = {"hemisphere", "hemi", "side", "cortex", "cortical", "target", "targets", "mm3", "mm³"}
_NO_REGIONS = ("volume", "volume_nl", "nl", "virus", "tracer", "date", "age", "day", "side")
_SIDE = f"(?P<side>{'|'.join(_SIDES)})"
_INJECTED = re.compile(
    r"(?P<name>.*?[^\s_.:(-])[\s_.:(-]+injected[).]?|injected[\s_.:-]+(?P<after>.+)", re.IGNORECASE
)
_UNIT = re.compile(r"[\s_.(\[]+mm\^?[3³][)\].]?(?=$|[\s_.])", re.IGNORECASE)
_SIDED = [
    re.compile(pattern, re.IGNORECASE | re.DOTALL)
    for pattern in (
        rf"(?P<name>.*?[^\s_.:(-])[\s_.:(-]+{_SIDE}[).]?",
        rf"{_SIDE}[\s_.:-]+(?P<name>.+)",
    )
]


@dataclass(frozen=True)
class Column:
    heading: str
    cells: list[str]
    places: list[str]  # of each cell, to begin a message, such as "Line 3 of a.csv"

    def filled(self) -> list[str]:
        return list(filter(unless_blank, self.cells))

    def has_words(self) -> bool:
        return bool(self.filled()) and not are_numbers(self.filled())


def side_of(text: str) -> str | None:
    """ipsi, contra, left or right, for a text that names only a side."""
    words = set(heading(text[:200]).split("_")) - _FILLERS
    if not words <= _SIDES.keys() or (len(words) > 1 and words & {"l", "r"}):  # R may be a region
        return None
    sides = {_SIDES[word] for word in words}
    sides = sides.intersection(RELATIVE) or sides
    return sides.pop() if len(sides) == 1 else None


def sided(text: str) -> tuple[str, str] | None:
    """The name and the side in a heading such as VISp_ipsi or R-VISp."""
    if len(text) > 200 or side_of(text):
        return None
    matches = filter(None, (pattern.fullmatch(_UNIT.sub("", text)) for pattern in _SIDED))
    found = [(match["name"], _SIDES.get(match["side"].lower(), "")) for match in matches]
    return min(found, key=lambda pair: pair[1] not in RELATIVE, default=None)


def stereotaxic(headings: Sequence[str]) -> set[int]:
    """Where the surgeon's coordinates are. Without ML or DV beside it, AP is a nucleus."""
    others = {place for place, text in enumerate(headings) if text in ("ML", "DV")}
    beside = (n for n, text in enumerate(headings) if text == "AP" and others & {n - 1, n + 1})
    return {*others, *beside}


def missing_column(path: Path, headings: Sequence[str], column: str) -> InputError:
    stem, unit = column.split("_")
    like = (text for text in headings if stem in heading(text).split("_") and not sided(text))
    if other := next(like, None):
        return InputError(
            f"{path} has the column {other!r}, and no {column}. Give it in "
            f"{'µm' if unit == 'um' else 'mm³'}, under the heading {column}."
        )
    return InputError(
        f"{path} has no column {column}. A table by region needs {listed(REQUIRED)}, or else the "
        "Allen Institute's ids in a column `id`, and as --atlas a cache that lists them."
    )


def region_columns(
    path: Path, candidates: Sequence[Column], atlas: Atlas, notes: Notes
) -> dict[tuple[Structure, str], Column]:
    """Of these columns, those that are regions, by their structure and side."""
    parts = {n: found for n, each in enumerate(candidates) if (found := sided(each.heading))}
    # Beside ipsilateral columns, or with words in it, one such as ear_left is a label.
    parts = {n: part for n, part in parts.items() if part[1] in RELATIVE} or {
        n: part for n, part in parts.items() if not candidates[n].has_words()
    }
    surgeons = stereotaxic([each.heading for each in candidates])
    for place in sorted(set(range(len(candidates))) - {*parts, *surgeons}):
        _refuse_sideless(path, candidates[place].heading, atlas)
    if not parts:
        raise InputError(
            f"{path} has no region's column. Head them like VISp_ipsi or VISp_contra, or give a "
            "row for each region, with the columns id, region, hemisphere and value."
        )
    names, regions = RegionNames(atlas, {name for name, _ in parts.values()}), []
    for place, (name, side) in parts.items():
        with located(f"Column {candidates[place].heading!r} of {path}:"):
            regions.append((names.structure(name), side, candidates[place]))
    if names.guessed:
        notes.assumed.append(
            "Where a heading's letter case does not tell, it is the grey matter's region and not "
            f"the fibre tract: {listed(sorted(names.guessed))}."
        )
    _refuse_overlap(path, regions)
    return {(item, side): column for item, side, column in regions}


def injected_columns(
    path: Path, candidates: Sequence[Column], atlas: Atlas
) -> dict[Structure, Column]:
    """Of these columns, those like VISp_injected. One such as volume_injected is a label."""
    found = [
        (match["name"] or match["after"], each)
        for each in candidates
        if (match := _INJECTED.fullmatch(_UNIT.sub("", each.heading[:200])))
    ]
    names, regions, faults = RegionNames(atlas, {name for name, _ in found}), [], []
    for name, column in found:
        try:
            regions.append((names.structure(name), "", column))
        except InputError as error:
            if heading(name) not in _NO_REGIONS and not column.has_words():
                faults.append(f"Column {column.heading!r} of {path}: {error}")
    if faults and (regions or len(faults) > 1):
        raise InputError(faults[0])
    _refuse_overlap(path, regions)
    return {item: column for item, _, column in regions}


def further_labels(path: Path, further: Sequence[Column], atlas: Atlas, notes: Notes) -> Labels:
    """The labels among the columns that are no regions. One that may be a region is never one."""
    kept, surgeons = [], stereotaxic([each.heading for each in further])
    unused = [(further[place].heading, further[place].cells) for place in sorted(surgeons)]
    for each in (each for place, each in enumerate(further) if place not in surgeons):
        text, filled = each.heading, list(map(plain_id, each.filled()))
        numbers = [cell for cell in filled if are_numbers([cell])]
        if are_numbers(filled) and _is_like_region(text, atlas):
            notes.warn(
                f"The column {text!r} of {path.name} is not used, though it looks like a region's. "
                "Head it with an acronym and _ipsi or _contra, or rename it if it is a label."
            )
        elif are_numbers(filled) and (set(numbers) == {"0"} or any(map(_FRACTION.search, numbers))):
            notes.assumed.append(
                f"The column {text!r} is not used: it has numbers like a region's, and no "
                "_ipsi or _contra. To make it a label, add a unit or a word to its values."
            )
        else:
            kept.append((text, each.cells))
    return columns.take_labels(path, kept, unused, columns.ROWS, notes)


def _is_like_region(text: str, atlas: Atlas) -> bool:
    """Whether a heading is a region's name, or has a word that is nearly a side."""
    folded = heading(text[:200])
    words = folded.split("_")
    sides = ("ipsi", "contra", "ipsilateral", "contralateral")
    if any(
        word != "control"
        and (difflib.get_close_matches(word, sides, 1, 0.72) or word.endswith(sides))
        for word in words
    ):
        return True
    stems = {folded, re.sub("_(left|right|both|[lr]h?|[ic])$", "", folded)}
    return any(
        not stems.isdisjoint((heading(item.acronym), heading(item.name), str(item.id)))
        for item in atlas.structures
    )


class RegionNames:
    """Finds regions whose headings a tool has changed, such as ssp_n or SSp.n for SSp-n."""

    def __init__(self, atlas: Atlas, names: set[str]) -> None:
        self._atlas, self._divisions = atlas, {item.id for item in atlas.divisions}
        self._alike: dict[str, list[Structure]] = {}
        self._named: dict[str, list[Structure]] = {}
        for item in atlas.structures:
            self._alike.setdefault(heading(item.acronym), []).append(item)
            self._named.setdefault(heading(item.name), []).append(item)
        # With every heading in one case, cm may be the nucleus CM and not the cranial nerves.
        acronyms, spelt = {item.acronym for item in atlas.structures}, "".join(names)
        lost = not names <= acronyms and (spelt.islower() or spelt.isupper())
        self._exact = set() if lost else acronyms
        choices = filter(None, (self._alike.get(heading(name)) for name in names))
        self._all_grey = all(any(map(self._is_grey, alike)) for alike in choices)
        self.guessed: set[str] = set()

    def structure(self, name: str) -> Structure:
        alike = self._alike.get(heading(name), [])
        if not alike and len(named := self._named.get(heading(name), [])) == 1:
            return named[0]
        if name in self._exact or not alike:
            return self._atlas.find(name)
        if len(alike) == 1:
            return alike[0]
        if self._all_grey and len(grey := list(filter(self._is_grey, alike))) == 1:
            self.guessed.add(grey[0].acronym)
            return grey[0]
        options = " or ".join(f"{item.acronym} (id {item.id})" for item in alike)
        raise InputError(f"{name!r} could be {options}. Restore its letter case, or use the id.")

    def _is_grey(self, item: Structure) -> bool:
        return not self._divisions.isdisjoint(item.path)


def _refuse_sideless(path: Path, text: str, atlas: Atlas) -> None:
    """Passing over VISp or VISp_left would lose a region's data."""
    match = re.fullmatch(r"(.+?)[\s_.(-]+(left|right|both|[lr]h?|[ic]\w{2,7})\)?", text[:200], re.I)
    names = {text, match[1]} if match else {text}
    if any(len(item.acronym) > 1 and item.acronym in names for item in atlas.structures):
        raise InputError(
            f"Column {text!r} of {path} names a region, but not its side of the injection. End the "
            "heading in _ipsi or _contra, or delete the column."
        )


def _refuse_overlap(path: Path, regions: Sequence[tuple[Structure, str, Column]]) -> None:
    first = {(item.id, side): column for item, side, column in reversed(regions)}
    for item, side, column in regions:
        for holder in item.path:
            if (other := first.get((holder, side), column)) is not column:
                how = "is the same region as" if holder == item.id else "lies within"
                raise InputError(
                    f"Column {column.heading!r} of {path} {how} column {other.heading!r}, so "
                    "the two overlap and would count twice. Keep one of them."
                )
