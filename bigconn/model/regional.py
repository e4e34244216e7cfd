"""The connectome summed over regions, with the hemispheres kept apart."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.model.coverage import FAR, INJECTED, Coverage, joint_status
from bigconn.model.output import write_csv
from bigconn.model.places import Voxels
from bigconn.model.products import Factor
from bigconn.space.atlas import Structure
from bigconn.store.folder import PathLike

NORMALISATIONS = ("none", "source", "target", "both")


@dataclass(frozen=True)
class SourceRegion:
    """A row of the regional matrix: a region's source voxels in one hemisphere."""

    structure: Structure
    hemisphere: str | None  # "left" or "right", if known
    voxels: int
    status: str  # of its coverage
    injected_share: float
    flagged_share: float
    mean_distance: float  # from the nearest injection, in the coverage's unit


@dataclass(frozen=True)
class TargetRegion:
    """A column of the regional matrix."""

    structure: Structure
    side: str | None  # "ipsi" or "contra" to the row's hemisphere, if known

    @property
    def name(self) -> str:
        return self.structure.acronym + (f"_{self.side}" if self.side else "")


@dataclass(frozen=True, eq=False)
class RegionalMatrix:
    """Source regions × target regions, in ontology order, with ipsi columns before contra."""

    sources: list[SourceRegion] = field(repr=False)
    targets: list[TargetRegion] = field(repr=False)
    _strength: np.ndarray = field(repr=False)
    _target_voxels: np.ndarray = field(repr=False)  # an entry each, as rows differ in hemisphere
    _unit: str = field(repr=False)

    def __repr__(self) -> str:
        return f"RegionalMatrix({len(self.sources)} sources × {len(self.targets)} targets)"

    def values(self, normalise: str = "none") -> np.ndarray:
        """W summed over each pair, divided by the voxel count of "source", "target" or "both".

        NaN stands where the target region has no voxel on that side of the source.
        """
        if normalise not in NORMALISATIONS:
            raise InputError(f"normalise is {normalise!r}. Give {', '.join(NORMALISATIONS)}.")
        values = np.where(self._target_voxels > 0, self._strength, np.nan)
        if normalise in ("source", "both"):
            values /= [[row.voxels] for row in self.sources]
        if normalise in ("target", "both"):
            values /= np.maximum(self._target_voxels, 1)
        return values

    def save(self, path: PathLike, normalise: str = "none", *, force: bool = False) -> None:
        """Write CSV: a row a source region, with its coverage and then a column a target."""
        write_csv(path, self._table(self.values(normalise)), force)

    def _table(self, values: np.ndarray) -> Iterator[list[Any]]:
        distance = "mean_distance_" + self._unit.replace("µ", "u")
        facts = ["hemisphere", "voxels", "status", "injected_share", "flagged_share"]
        yield ["source", *facts, distance, *(column.name for column in self.targets)]
        for row, entries in zip(self.sources, values.tolist(), strict=True):
            numbers = ["" if np.isnan(value) else value for value in (row.mean_distance, *entries)]
            yield [row.structure.acronym, *(getattr(row, name) for name in facts), *numbers]


def regional_matrix(
    U: Factor,
    V: Factor,
    source: Voxels,
    target: Voxels,
    coverage: Coverage,
    regions: Sequence[str | int] | None,
) -> RegionalMatrix:
    sided = source._right is not None and target._right is not None
    source_structures, source_group = _groups(source, regions, sided)
    target_structures, target_group = _groups(target, regions, sided)
    source_sums, source_sizes = _sums(V, source_group, len(source_structures))
    target_sums, target_sizes = _sums(U, target_group, len(target_structures))

    rows = np.flatnonzero(source_sizes)
    # The target group behind each entry: the row's own hemisphere first, then the other.
    first = 2 * np.arange(len(target_structures))
    own = rows[:, None] % 2
    group = np.hstack([first + own, first + 1 - own])
    kept = target_sizes[group].any(axis=0)
    group = group[:, kept]
    sides = ("ipsi", "contra") if sided else (None, None)
    columns = [TargetRegion(item, side) for side in sides for item in target_structures]

    def described(row: int) -> SourceRegion:
        inside = source_group == row
        codes = coverage._codes[inside]
        return SourceRegion(
            source_structures[row // 2],
            ("left", "right")[row % 2] if sided else None,
            len(codes),
            joint_status(codes),
            float(np.mean(codes == INJECTED)),
            float(np.mean(codes >= FAR)),
            float(coverage.distance[inside].mean()),
        )

    return RegionalMatrix(
        [described(row) for row in rows.tolist()],
        [columns[index] for index in np.flatnonzero(kept)],
        np.take_along_axis(source_sums[rows] @ target_sums.T, group, axis=1),
        target_sizes[group],
        coverage.unit,
    )


def _groups(
    voxels: Voxels, regions: Sequence[str | int] | None, sided: bool
) -> tuple[list[Structure], np.ndarray]:
    """Regions, and each voxel's group: twice its region's index, plus one on the right.

    A voxel in none of the regions has the index after the last.
    """
    structures, index = voxels._regions if regions is None else _chosen(voxels, regions)
    return structures, 2 * index + (voxels._right if sided and voxels._right is not None else 0)


def _chosen(voxels: Voxels, regions: Sequence[str | int]) -> tuple[list[Structure], np.ndarray]:
    atlas, labels = voxels._atlas, voxels._needed_labels()
    rank = {item.id: position for position, item in enumerate(atlas.structures)}
    structures = sorted(set(map(atlas.find, regions)), key=lambda s: (rank.get(s.id, 0), s.id))
    index = np.full(len(labels), len(structures))
    for position, structure in enumerate(structures):
        inside = atlas.within(labels, structure)
        if (other := index[inside].min(initial=len(structures))) < position:
            raise InputError(
                f"--regions lists {structures[other].acronym} and {structure.acronym}, which "
                "overlap. Drop one of them."
            )
        index[inside] = position
    if (index == len(structures)).all():
        names = ", ".join(item.acronym for item in structures) or "no region"
        raise InputError(f"--regions lists {names}, where no {voxels.side} voxel lies. Add others.")
    return structures, index


def _sums(factor: Factor, group: np.ndarray, regions: int) -> tuple[np.ndarray, np.ndarray]:
    count = 2 * regions + 2
    return factor.group_sums(group, count)[:-2], np.bincount(group, minlength=count)[:-2]
