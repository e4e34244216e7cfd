"""An injection's site in voxels: from its measured parts, or else from its point and its volume.

docs/how-to/tables.md gives the rules.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bigconn.geometry.atlas import Structure
from bigconn.importers.brain import Brain, numbered
from bigconn.importers.tables.points import Injection, PointFrame

_LEAST_VOXELS = 8
_SPREAD = 2  # a site's voxels over its volume, as labelled cells do not fill them
_NEAR = 8  # a site keeps to its structures if it finds room among this many times its voxels
_STRAY_UM = 500  # from the listed structures, beyond which a point is suspect
_MOVES = 3  # of a measured site's centre
_MOST_GUESSED = 0.9  # of a measured site, in listed structures that were not measured

#: Some voxels of the right hemisphere's tissue, and the share of a site in each. They may repeat.
Blob = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class TableSite:
    rows: np.ndarray  # the source voxels in it
    values: np.ndarray  # X at those
    share: float  # of the whole site that they hold
    coords: np.ndarray  # (n, 3) the whole site, before any mirroring
    mirrored: bool
    is_measured: bool
    stray: float  # mm from the listed structures if that is suspect, or else 0


class SiteBuilder:
    """Builds sites in the right hemisphere's grey matter, whichever part of it is the source.

    Voxels are numbered from 0 to n - 1, and their mirror images from n on.
    """

    def __init__(self, frame: PointFrame, brain: Brain, source: np.ndarray) -> None:
        assert brain.labels is not None
        self._brain, self._frame = brain, frame
        tissue = source | (brain.default & brain.right())
        self._coords, self._labels = np.argwhere(tissue), brain.labels[tissue]
        self._rows = numbered(source[tissue])
        self._places = np.vstack([self._coords, frame.mirrored(self._coords)]) * frame.voxel_um
        self._tree = KDTree(self._places[: len(self._coords)])
        self._voxels: dict[Structure, np.ndarray] = {}

    def build(self, injection: Injection, where: str) -> TableSite:
        self._frame.check(injection, where)
        place, left = self._frame.place(injection), self._frame.on_left(injection)
        volume = injection.volume / self._frame.voxel_mm3
        count = min(max(_LEAST_VOXELS, round(_SPREAD * volume)), self._tree.n)
        listed = self._within([*injection.structures, *filter(None, [injection.primary])])
        if parts := self._parts(injection):
            voxels, shares = self._measured(injection, parts, place, count)
        else:
            voxels, shares = self._estimated(self._centre(injection, place, count), listed, count)
        voxels, inverse = np.unique(voxels, return_inverse=True)
        values, coords, rows = (
            np.bincount(inverse, shares),
            self._coords[voxels],
            self._rows[voxels],
        )
        inside, stray = rows >= 0, 0.0
        if not parts and len(listed) and not np.isin(voxels, listed).any():
            stray = float(self._nearest(listed, place, 1)[1][0])
        return TableSite(
            rows=rows[inside],
            values=volume * values[inside],
            share=values[inside].sum(),
            coords=self._frame.mirrored(coords) if left else coords,
            mirrored=left,
            is_measured=bool(parts),
            stray=stray / 1e3 if stray > _STRAY_UM + self._frame.voxel_um.max() else 0.0,
        )

    def _centre(self, injection: Injection, peak: np.ndarray, count: int) -> np.ndarray:
        """A peak outside the primary structure lies on the pipette's track."""
        primary = self._within(filter(None, [injection.primary]))
        if not len(primary) or self._tree.query(peak)[1] in primary:
            return peak
        return self._places[self._nearest(primary, peak, count)[0]].mean(axis=0)

    def _estimated(self, centre: np.ndarray, listed: np.ndarray, count: int) -> Blob:
        near = self._tree.query(centre, range(1, min(_NEAR * count, self._tree.n) + 1))[1]
        own = np.intersect1d(near, listed, assume_unique=True)
        return self._blob(own if len(own) >= count else np.sort(near), centre, count)

    def _parts(self, injection: Injection) -> list[tuple[np.ndarray, float]]:
        """The voxels that each measured part may take, and its share. Tracts have none."""
        parts, left, n = [], self._frame.on_left(injection), self._tree.n
        for (structure, on_left), amount in injection.measured.items():
            if amount > 0 and len(voxels := self._within([structure])):
                inner = (s for s, _ in injection.measured if structure.id in s.path[:-1])
                if len(own := np.setdiff1d(voxels, self._within(inner), assume_unique=True)):
                    voxels = own
                sides = [0, n] if on_left is None else [0 if on_left == left else n]
                parts.append((np.concatenate([voxels + side for side in sides]), amount))
        total = sum(amount for _, amount in parts)
        return [(voxels, amount / total) for voxels, amount in parts]

    def _measured(
        self,
        injection: Injection,
        parts: list[tuple[np.ndarray, float]],
        centre: np.ndarray,
        count: int,
    ) -> Blob:
        for _ in range(_MOVES):
            blobs = [self._blob(own, centre, round(share * count)) for own, share in parts]
            voxels = np.concatenate([own for own, _ in blobs])
            shares = np.concatenate([b[1] * p[1] for b, p in zip(blobs, parts, strict=True)])
            centre = shares @ self._places[voxels]
        # A listed structure that was not measured keeps the share that the estimate gives it.
        near, guess = self._estimated(centre, listed := self._within(injection.structures), count)
        measured = self._within(structure for structure, _ in injection.measured)
        guess *= np.isin(near, listed) & ~np.isin(near, measured)
        guess /= max(1, guess.sum() / _MOST_GUESSED)
        near, guess = near[guess > 0], guess[guess > 0]
        return np.r_[voxels % self._tree.n, near], np.r_[shares * (1 - guess.sum()), guess]

    def _blob(self, voxels: np.ndarray, centre: np.ndarray, count: int) -> Blob:
        """A Gaussian on the nearest of these voxels."""
        voxels, distance = self._nearest(voxels, centre, max(count, 1))
        values = np.exp(-((distance / max(distance[-1], 1e-9)) ** 2))
        return voxels, values / values.sum()

    def _nearest(
        self, voxels: np.ndarray, place: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """And their distances. Of equally near ones, the first."""
        distance = np.linalg.norm(self._places[voxels] - place, axis=1)
        rounded = distance.round(6)
        last = min(count, len(voxels)) - 1
        near = np.flatnonzero(rounded <= np.partition(rounded, last)[last])
        near = near[np.argsort(rounded[near], kind="stable")[:count]]
        return voxels[near], distance[near]

    def _within(self, structures: Iterable[Structure]) -> np.ndarray:
        """The voxels that they stand for, in order."""
        found = np.zeros(self._tree.n, bool)
        for holder in filter(None, map(self._brain.holder, structures)):
            if holder not in self._voxels:
                inside = self._brain.atlas.within(self._labels, holder)
                self._voxels[holder] = np.flatnonzero(inside)
            found[self._voxels[holder]] = True
        return np.flatnonzero(found)
