"""What the user asked of an import, and the record of what the import made of it."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.flags import flag_of, get_logger
from bigconn.importers.check import SitePreview
from bigconn.io.volumes.axes import OPPOSITE, from_origin, in_words, is_code

log = get_logger(__name__)

Names = str | int | Iterable[str | int]

CHOICES: dict[str, tuple[Any, ...]] = {
    "side": ("ipsi", "contra"),
    "target_hemisphere": ("ipsi", "contra", "both"),
    "values": ("volume", "normalized", "density"),
}
LAYOUTS = ("voxels-by-injections", "injections-by-voxels")


@dataclass(frozen=True)
class Options:
    """The keywords of `import_problem`, with lists split and paths resolved."""

    side: str | None = None
    orientation: str | None = None
    atlas: Path | None = None
    resolution: float | None = None
    voxel_size: tuple[float, ...] | None = None
    labels: Path | None = None
    mask: Path | None = None
    ontology: Path | None = None
    axes: str | None = None
    unit: str | None = None
    source_regions: tuple[str, ...] = ()
    target_regions: tuple[str, ...] = ()
    target_hemisphere: str | None = None
    mirror: bool | None = None
    ids: tuple[str, ...] = ()
    exclude_ids: tuple[str, ...] = ()
    wild_type: bool = False
    cre_lines: tuple[str, ...] = ()
    products: tuple[str, ...] = ()
    min_share: float = 0.95
    max_injection_volume: float | None = None
    margin: int = 0
    min_valid: float = 0.5
    per_unit_injected: bool = False
    stop_at_borders: bool = False
    regional: bool = False
    values: str | None = None
    worksheet: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            valid = getattr(self, name) in (None, *choices)
            self._require(name, valid, f"one of {', '.join(map(str, choices))}")
        self._require("min_share", 0 <= self.min_share <= 1, "a share from 0 to 1")
        self._require("min_valid", 0 < self.min_valid <= 1, "a share above 0, up to 1")
        whole = isinstance(self.margin, Integral) and self.margin >= 0
        self._require("margin", whole, "a whole number of voxels, 0 or more")
        volume = self.max_injection_volume
        valid = volume is None or 0 < volume < math.inf
        self._require("max_injection_volume", valid, "mm³ above 0")
        wanted = "one each of R/L, A/P and S/I, such as PIR"
        self._require("axes", self.axes is None or is_code(self.axes), wanted)
        valid = self.orientation in (None, *LAYOUTS) or is_code(self.orientation)
        self._require("orientation", valid, f"a code such as asr, or {' or '.join(LAYOUTS)}")
        self._require("resolution", self.resolution is None or _is_length(self.resolution), "µm")
        sizes = self.voxel_size
        valid = sizes is None or (len(sizes) == 3 and all(map(_is_length, sizes)))
        self._require("voxel_size", valid, "one length in µm, or one for each axis")
        if self.axes and self.orientation and self.axes.upper() != self.given_axes:
            raise InputError(
                f"--axes {self.axes} and --orientation {self.orientation} disagree. Give only one."
            )

    @property
    def given_axes(self) -> str | None:
        """The direction in which each axis grows, by --orientation or --axes."""
        if self.orientation and is_code(self.orientation):
            return from_origin(self.orientation)
        return self.axes and self.axes.upper()

    def axes_warning(self) -> str:
        """BrainGlobe's codes have the letters of --axes, in lower case, and mean the opposite."""
        if not self.axes or self.orientation or (self.axes.isupper() and self.axes != "ASR"):
            return ""
        axes = self.axes.upper()
        return (
            f"--axes {self.axes} names where each axis ends: {in_words(axes)}. If it is a code of "
            f"BrainGlobe's, which names where each starts, give --orientation {axes.lower()} or "
            f"--axes {axes.translate(OPPOSITE)} instead."
        )

    def wants(self, name: str) -> bool:
        """Whether --ids and --exclude-ids let an experiment pass."""
        return name not in self.exclude_ids and (not self.ids or name in self.ids)

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults, as JSON values."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {
            name: _plain(value) for name, value in values.items() if value != getattr(Options, name)
        }

    def allow(self, kind: str, names: Iterable[str]) -> None:
        """Refuse an option that this kind of source would ignore."""
        if unused := sorted(set(self.given()) - set(names)):
            raise InputError(f"{flag_of(unused[0])} does not apply to {kind}. Leave it out.")

    def _require(self, name: str, valid: bool, wanted: str) -> None:
        require(name, getattr(self, name), valid, wanted)


@dataclass
class Notes:
    """A problem's provenance in the making. Its lists grow while experiments are written."""

    source: str
    options: dict[str, Any] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)
    left_out: list[dict[str, str]] = field(default_factory=list)
    mirrored: list[str] = field(default_factory=list)
    remarks: dict[str, list[str]] = field(default_factory=dict)  # remark: injections that it fits
    place: dict[str, str] = field(default_factory=dict)  # the axes and the voxel size, in words
    warnings: list[str] = field(default_factory=list)  # those of `assumed` that may be mistakes
    sketch: SitePreview | None = None  # what --check will draw
    allen: set[str] = field(default_factory=set)  # the experiments that are the Allen Institute's

    def provenance(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name not in ("sketch", "allen")}

    def origin(self, form: str) -> dict[str, Any]:
        """What a methods paragraph needs of the provenance. Fits keep it, so it has no folder."""
        dropped = {entry["injection"]: entry["reason"] for entry in self.left_out}
        return {
            "form": form,
            "source": Path(self.source).name,
            "allen_experiments": len(self.allen - dropped.keys()),
            "left_out": dict(Counter(dropped.values())),
            "mirrored": len(self.mirrored),
        }

    def warn(self, *texts: str) -> None:
        """Give each warning once. An empty text is none."""
        for text in texts:
            if text and text not in self.warnings:
                log.warning("%s", text)
                self.warnings.append(text)
                self.assumed.append(text)

    def leave_out(self, name: str, reason: str, detail: str = "") -> None:
        self.left_out.append({"injection": name, "reason": reason, "detail": detail})

    def remark(self, name: str, text: str) -> None:
        names = self.remarks.setdefault(text, [])
        if name not in names:
            names.append(name)


def require(name: str, value: Any, valid: bool, wanted: str) -> None:
    if not valid:
        raise InputError(f"{flag_of(name)} is {value!r}. Give {wanted}.")


def split_names(values: Names | None, name: str) -> tuple[str, ...]:
    """A list of names from a sequence, or from text with commas."""
    if values is None:
        return ()
    items = values if isinstance(values, Iterable) and not isinstance(values, str) else None
    texts = (str(item).strip() for item in (str(values).split(",") if items is None else items))
    if names := tuple(filter(None, texts)):
        return names
    raise InputError(f"{flag_of(name)} is empty. List at least one, or leave it out.")


def lengths(values: float | str | Iterable[float] | None) -> tuple[float, ...] | None:
    """A length for each axis, from one number or three."""
    if values is None:
        return None
    try:
        parts: Any = values.split(",") if isinstance(values, str) else values
        sizes = tuple(float(part) for part in np.ravel(parts))
    except (TypeError, ValueError):
        raise InputError(f"--voxel-size is {values!r}. Give µm, such as 25 or 50,10,10.") from None
    return sizes * 3 if len(sizes) == 1 else sizes


def _is_length(value: Any) -> bool:
    return isinstance(value, Real) and 0.01 <= float(value) <= 1e5


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, Path) else value
