"""The grid that voxel coordinates refer to, and the ontology that names their labels."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.markup import fact_sheet
from bigconn.words import listed

# The Allen Institute's twelve major divisions. Ontologies derived from theirs keep these names.
_DIVISIONS = ("Isocortex", "OLF", "HPF", "CTXsp", "STR", "PAL", "TH", "HY", "MB", "P", "MY", "CB")
CCF = "Allen Mouse Brain Common Coordinate Framework"


@dataclass(frozen=True)
class Structure:
    """One node of an ontology.

    Parameters
    ----------
    id : int
        Its label in an annotation.
    acronym, name : str
        Such as "VISp" and "Primary visual area".
    path : tuple of int
        The ids from the root down to this structure, itself included.
    summary : bool
        Whether regional results are given at this structure by default.
    rgb : tuple of int, optional
        Its colour, from 0 to 255.
    """

    id: int
    acronym: str
    name: str
    path: tuple[int, ...]
    summary: bool = True
    rgb: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Header:
    """Where a file says that its voxels lie, in its own numbers, whether or not that is true."""

    kind: str  # "nrrd", "nifti", "tiff" or "zarr"
    # Voxel index to a place towards right, anterior and superior, 4 × 4. The axes of a header that
    # is not `oriented` are taken as ITK takes them, for left, posterior and superior.
    matrix: tuple[tuple[float, ...], ...]
    unit: str  # empty if it names none
    oriented: bool


@dataclass(frozen=True)
class Atlas:
    """What is known of the space of a problem. Anything may be unknown.

    Parameters
    ----------
    shape : tuple of int, optional
        The number of voxels along each axis of the grid.
    voxel_um : tuple of float, optional
        The size of a voxel along each axis, in µm.
    axes : str, optional
        The direction in which each axis grows, a letter of RLAPSI each. The CCF's is "PIR".
    affine : 4 × 4 nested tuple, optional
        From a voxel's index to RAS millimetres, where the volumes came with that.
    structures : tuple of Structure
        The ontology, in its own order. An acronym that several structures share gets each one's
        id after it, as in "VP_835", so that no table or export confuses them.
    header : Header, optional
        That of a lab's label volume. Maps are written with it, so that they overlay the labels.
    name, version : str, optional
        Which published atlas it is, and the version of its annotation, such as "ccf_2017".
    """

    shape: tuple[int, ...] | None = None
    voxel_um: tuple[float, ...] | None = None
    axes: str | None = None
    affine: tuple[tuple[float, ...], ...] | None = None
    structures: tuple[Structure, ...] = ()
    header: Header | None = None
    name: str | None = field(default=None, compare=False)
    version: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "structures", _kept_apart(self.structures))

    def __repr__(self) -> str:
        return f"Atlas({', '.join(f'{name} {text}' for name, text in self._facts().items())})"

    def _repr_html_(self) -> str:
        facts = self._facts()
        if self.structures:
            names = [item.acronym[:40] for item in self.structures]
            facts["structures"] += f": {listed(names, most=8)}"
        return fact_sheet("Atlas", facts)

    def _facts(self) -> dict[str, str]:
        return {
            "grid": "unknown" if self.shape is None else sizes_text(self.shape),
            "voxels": "unknown" if self.voxel_um is None else f"{sizes_text(self.voxel_um)} µm",
            "axes": self.axes or "unknown",
            "structures": f"{len(self.structures):,}",
        }

    def find(self, key: str | int) -> Structure:
        """The structure with this acronym or id. Letter case counts only where it must.

        Parameters
        ----------
        key : str or int
            An acronym, a name or an id. Without an ontology, any whole number stands for the label
            of that value.
        """
        text = str(key).strip()
        folded = _folded(text)
        number = int(text) if re.fullmatch(r"-?\d{1,18}", text) else None
        by_acronym = [item for item in self.structures if item.acronym == text]
        by_id = [item for item in self.structures if item.id == number]
        matches = (
            ((by_acronym or by_id) if isinstance(key, str) else by_id)
            or [item for item in self.structures if own_acronym(item) == text]
            or [
                item
                for item in self.structures
                if folded in (_folded(item.acronym), _folded(own_acronym(item)))
            ]
            or [item for item in self.structures if _folded(item.name) == folded]
        )
        if len(matches) == 1:
            return matches[0]
        if matches:
            options = " or ".join(f"{item.acronym} ({item.name}, id {item.id})" for item in matches)
            raise InputError(f"Region {text!r} could be {options}. Give its exact acronym or id.")
        if not self.structures:
            if number is not None:
                return _bare(number)
            raise InputError(
                f"Region {text!r} cannot be looked up, as there is no ontology. Give a label's "
                "number, or import with --atlas or --ontology."
            )
        acronyms = {item.acronym.casefold(): item.acronym for item in self.structures}
        near = [acronyms[name] for name in difflib.get_close_matches(folded, acronyms, 5)]
        hint = f"Did you mean {', '.join(near)}?" if near else "Give an acronym or a structure id."
        raise InputError(f"The ontology has no region {text!r}. {hint}")

    def within(self, labels: np.ndarray, structure: Structure) -> np.ndarray:
        """True for each label that is `structure` or one of its descendants.

        Parameters
        ----------
        labels : ndarray
            Structure ids, in any shape.
        structure : Structure
            The region, as `find` gives it.
        """
        family = [item.id for item in self.structures if structure.id in item.path]
        return np.isin(labels, [structure.id, *family])

    @property
    def divisions(self) -> list[Structure]:
        """The brain's major divisions, if the ontology has the Allen Institute's."""
        found = [item for item in self.structures if own_acronym(item) in _DIVISIONS]
        return found if len(set(map(own_acronym, found))) > len(_DIVISIONS) / 2 else []

    @property
    def lateral_axis(self) -> int | None:
        """The array axis that runs from one hemisphere to the other, if it is known."""
        if self.axes is None or self.shape is None:
            return None
        return next((axis for axis, letter in enumerate(self.axes) if letter in "RL"), None)

    def on_right(self, coords: np.ndarray | None) -> np.ndarray | None:
        """True for each voxel index (n, d) in the right hemisphere; None if that is unknown.

        The midline halves the grid. A plane of voxels that lies on it counts as right.

        Parameters
        ----------
        coords : ndarray or None
            Indices into the grid, a row for each voxel.
        """
        axis = self.lateral_axis
        if axis is None or coords is None or self.axes is None or self.shape is None:
            return None
        offset = np.asarray(coords)[:, axis] - (self.shape[axis] - 1) / 2
        return offset >= 0 if self.axes[axis] == "R" else offset <= 0

    def regions(self, labels: np.ndarray) -> tuple[list[Structure], np.ndarray]:
        """The regions that hold `labels`, in ontology order, and each label's index among them.

        A label's region is the nearest summary structure at or above it, or else the label itself.

        Parameters
        ----------
        labels : ndarray
            (n,) structure ids.
        """
        known = {item.id: item for item in self.structures}
        rank = {key: index for index, key in enumerate(known)}
        ids, inverse = np.unique(labels, return_inverse=True)
        holders, acronyms = [], {item.acronym for item in self.structures}
        for label in ids.tolist():
            own = known.get(label) or _bare(label)
            if label not in known and own.acronym in acronyms:  # some acronyms are numbers
                own = replace(own, acronym=f"label_{label}")
            above = (known[key] for key in reversed(own.path) if key in known)
            holders.append(next((item for item in above if item.summary), own))
        regions = sorted(set(holders), key=lambda item: (rank.get(item.id, len(rank)), item.id))
        index = {item.id: position for position, item in enumerate(regions)}
        return regions, np.array([index[item.id] for item in holders], np.int64)[inverse]

    def to_json(self) -> dict[str, Any]:
        """The atlas as JSON values, as a store keeps it."""
        absent = [name for name in ("header", "name", "version") if getattr(self, name) is None]
        return {name: value for name, value in asdict(self).items() if name not in absent}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Atlas":
        """The inverse of `to_json`.

        Parameters
        ----------
        fields : dict
            What `to_json` gave.
        """
        structures = tuple(Structure(**_frozen(item)) for item in fields["structures"])
        header = Header(**_frozen(fields["header"])) if fields.get("header") else None
        return cls(**_frozen({**fields, "structures": structures, "header": header}))


def own_acronym(structure: Structure) -> str:
    """The acronym as the ontology has it, without the id that sets it apart from its like."""
    return structure.acronym.removesuffix(f"_{structure.id}")


def _kept_apart(structures: Sequence[Structure]) -> tuple[Structure, ...]:
    while True:
        counts = Counter(acronym for _, acronym in {(item.id, item.acronym) for item in structures})
        if max(counts.values(), default=1) == 1:
            return tuple(structures)
        structures = [
            replace(item, acronym=f"{item.acronym}_{item.id}") if counts[item.acronym] > 1 else item
            for item in structures
        ]


def region_names(atlas: Atlas, parts: Sequence[str]) -> list[str]:
    """The names in a list that was split at every comma, though some, like "CUL4, 5", hold one."""
    texts = (text for item in atlas.structures for text in (item.acronym, item.name))
    known = {_folded(text) for text in texts if "," in text}
    longest = max((text.count(",") + 1 for text in known), default=1)
    names, rest = [], [part.strip() for part in parts]
    while rest:
        counts = range(min(longest, len(rest)), 1, -1)
        count = next((n for n in counts if _folded(",".join(rest[:n])) in known), 1)
        names.append(", ".join(rest[:count]))
        del rest[:count]
    return list(dict.fromkeys(filter(None, names)))


def sizes_text(sizes: Sequence[float]) -> str:
    return " × ".join(f"{size:g}" for size in sizes)


def _folded(name: str) -> str:
    return re.sub(" ?, ?", ",", " ".join(name.casefold().split()))


def _bare(label: int) -> Structure:
    return Structure(label, str(label), str(label), (label,))


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
