"""How far the source voxels are from any injection, and so how much data is behind a result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from bigconn.errors import InputError
from bigconn.space.voxels import VoxelSpace

# From most data to least. "unknown" is for a voxel that has no coordinates and was not injected.
# Only a cell class has "borrowed" and "untried". Those from "far" on are flagged.
STATUSES = ("injected", "near", "unknown", "borrowed", "far", "untried", "unreached")
INJECTED, NEAR, UNKNOWN, BORROWED, FAR, UNTRIED, UNREACHED = range(len(STATUSES))
_DEFAULT_LIMITS = {"µm": 500.0, "voxels": 5.0}


@dataclass(frozen=True, eq=False)
class ClassSites:
    """Where one cell class was injected. Arrays are (nx,) and in the user's order."""

    injected: np.ndarray  # its injections summed
    tried: np.ndarray  # True throughout each division that holds the most of one of them
    is_a_kind: bool = False  # all the tracer or all the neurons, and not one class


class Reach:
    """How far the fitted injections reach into the source. Users see only `Coverage`."""

    def __init__(
        self,
        source: VoxelSpace,
        injected: np.ndarray,
        max_distance: float | None,
        groups: np.ndarray | None,
        own: ClassSites | None = None,
    ) -> None:
        """`groups` (nx,) numbers the parts between which the fit carries nothing, if it has any.

        A negative number stands for no data.
        """
        if max_distance is not None and not max_distance >= 0:
            raise InputError(f"--max-distance is {max_distance}. Give a length of zero or more.")
        self._source, self._injected = source, injected > 0
        self.groups = np.zeros(len(injected), np.int64) if groups is None else groups
        #: (n,) True where the fit has no value at all: W's column is zero for want of data.
        self.blank = (self.groups < 0) | ~np.isin(self.groups, self.groups[self._injected])
        #: Set if the answers are one class's, whose own injections are then the ones that count.
        self.own = own
        self._sites = self._injected if own is None else (own.injected > 0) & own.tried
        #: (n,) True in the groups that hold such an injection.
        self.tried = ~self.blank if own is None else ~self.blank & own.tried
        self.unit = "µm" if source.atlas.voxel_um else "voxels"
        self.max_distance = _DEFAULT_LIMITS[self.unit] if max_distance is None else max_distance

    @cached_property
    def distance(self) -> np.ndarray:
        if self._places is None:
            return np.where(self._sites, 0.0, np.nan)
        distance = np.full(len(self._places), np.nan)
        for group in np.unique(self.groups[self._sites & self.tried]).tolist():
            inside = self.groups == group
            distance[inside] = _distances(self._places[inside & self._sites], self._places[inside])
        return distance

    @cached_property
    def codes(self) -> np.ndarray:
        """(nx,) positions in STATUSES."""
        return self.codes_at(np.arange(len(self._source.stored)))

    @cached_property
    def _places(self) -> np.ndarray | None:
        source = self._source
        if source.coords is None:
            return None
        if source.atlas.voxel_um:
            return source.coords * np.array(source.atlas.voxel_um)
        lattice = source.lattice
        return (source.coords if lattice is None else lattice.indices).astype(float)

    def codes_at(self, indices: np.ndarray) -> np.ndarray:
        """Positions in STATUSES of some voxels."""
        codes = self._codes_from(self._injected, indices)
        if self.own is not None:
            own = self._codes_from(self._sites, indices)
            cases = (codes == UNREACHED, ~self.tried[indices], own < FAR, codes < FAR)
            untried, borrowed = np.uint8(UNTRIED), np.uint8(BORROWED)
            codes = np.select(cases, (codes, untried, own, borrowed), codes)
        return codes

    def region_status(self, voxels: np.ndarray, at_home: np.ndarray | None) -> str:
        """A region's `joint_status`, but the rim of another's site does not make it "injected".

        `at_home` (nx,) is True where a site lies in its own main region, if that is known.
        """
        status = joint_status(self.codes[voxels])
        if at_home is None or status not in STATUSES[: NEAR + 1]:
            return status
        return STATUSES[INJECTED if at_home[voxels].any() else NEAR]

    def borrowed(self, codes: np.ndarray) -> np.ndarray | None:
        """Which of some `codes` are borrowed, or None if the answers are not one class's."""
        return None if self.own is None else codes == BORROWED

    def _codes_from(self, injected: np.ndarray, indices: np.ndarray) -> np.ndarray:
        # Smoothing carries data along the Laplacian, and so never into another component or group.
        component = self._source.stored.component.astype(np.int64)
        piece = self.groups.astype(np.int64) * (component.max() + 1) + component
        injected = injected & ~self.blank
        codes = np.where(injected[indices], INJECTED, UNREACHED).astype(np.uint8)
        for number in np.unique(piece[injected]).tolist():
            asked = (piece[indices] == number) & (codes != INJECTED)
            if self._places is None:
                codes[asked] = UNKNOWN
            elif asked.any():
                sites = self._places[injected & (piece == number)]
                limit = self.max_distance * (1 + 1e-9)
                distance = _distances(sites, self._places[indices[asked]], limit)
                codes[asked] = np.where(distance <= limit, NEAR, FAR)
        return codes


class Coverage:
    """The source voxels' distances from the fitted injections. Arrays are in the user's order.

    Parameters
    ----------
    reach : object
        A `Connectome` makes this, and has the result as `coverage`.
    """

    def __init__(self, reach: Reach) -> None:
        self._reach = reach
        #: "µm" if the size of a voxel is known, or else "voxels".
        self.unit = self._reach.unit
        #: A voxel farther than this from every injection is flagged.
        self.max_distance = self._reach.max_distance

    def __repr__(self) -> str:
        counts = np.bincount(self._reach.codes).tolist()
        parts = (f"{count} {name}" for name, count in zip(STATUSES, counts, strict=False) if count)
        return f"Coverage({', '.join(parts)}; flagged beyond {self.max_distance:g} {self.unit})"

    @property
    def distance(self) -> np.ndarray:
        """(nx,) straight-line distance to the nearest injected voxel.

        If the fit keeps divisions apart, only a voxel's own division counts. It is NaN where
        that has no injection, and without coordinates. For a cell class, only its own injections
        count.
        """
        return self._reach.distance

    @property
    def status(self) -> np.ndarray:
        """(nx,) "injected", "near", "far", "unreached" or, without coordinates, "unknown".

        A cell class also has "borrowed", where only other classes were injected nearby, and
        "untried", in a division where it was never injected.
        """
        return np.array(STATUSES)[self._reach.codes]

    @property
    def flagged(self) -> np.ndarray:
        """(nx,) True where a result rests on no data: it is "far", "untried" or "unreached"."""
        return self._reach.codes >= FAR

    @property
    def borrowed(self) -> np.ndarray:
        """(nx,) True where a cell class has no injection nearby, though other classes have."""
        return self._reach.codes == BORROWED


def reach_of(coverage: Coverage) -> Reach:
    """The way in for the rest of the package."""
    return coverage._reach


def joint_status(codes: np.ndarray, weights: np.ndarray | None = None) -> str:
    """The status of a set of voxels: the best that more than half of it reaches."""
    shares = np.cumsum(np.bincount(codes, weights, len(STATUSES)))
    return STATUSES[int(np.argmax(shares > shares[-1] / 2))]


def _distances(sites: np.ndarray, places: np.ndarray, limit: float = np.inf) -> np.ndarray:
    """From each place to the nearest site. One beyond `limit` may be given as infinite."""
    if len(places) == 1:  # not worth a tree
        return np.linalg.norm(sites - places, axis=1).min(keepdims=True)
    return KDTree(sites).query(places, distance_upper_bound=limit)[0]
