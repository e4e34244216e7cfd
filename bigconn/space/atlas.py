"""The grid that voxel coordinates refer to, and the ontology that names their labels."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Structure:
    """One node of an ontology."""

    id: int
    acronym: str
    name: str
    path: tuple[int, ...]  # ids from the root down to this structure, itself included
    summary: bool = True  # whether regional results are given at this structure by default
    rgb: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Atlas:
    """What is known of the space of a problem. Anything may be unknown."""

    shape: tuple[int, ...] | None = None
    voxel_um: tuple[float, ...] | None = None
    # The direction in which each array axis grows, a letter of RLAPSI each. The CCF's is "PIR".
    axes: str | None = None
    # Voxel index to RAS millimetres, 4 × 4, where the volumes came with one.
    affine: tuple[tuple[float, ...], ...] | None = None
    structures: tuple[Structure, ...] = ()  # in ontology order

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Atlas":
        structures = tuple(Structure(**_frozen(item)) for item in fields["structures"])
        return cls(**_frozen({**fields, "structures": structures}))


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
