"""Reading a problem store. docs/reference/storage.md gives the layout."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.laplacian import unpadded_rows
from bigconn.markup import fact_sheet
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder, PathLike
from bigconn.store.manifest import read_manifest
from bigconn.store.sparse import Ones, SparseRows, nonzeros_of
from bigconn.store.voxels import StoredVoxels

#: The kinds of experiment. Answers are for the first that a fit has.
TRACER_KIND, NEURONS = KINDS = ("tracer", "neurons")

_GRID_ARRAYS = ("neighbours", "weights", "position", "mass", "member", "parent")


@dataclass(frozen=True)
class StoredGrid:
    """One side at one level, in stored order. `bigconn.geometry.grids` explains the fields."""

    neighbours: ChunkedArray
    weights: ChunkedArray
    position: ChunkedArray
    mass: ChunkedArray
    member: ChunkedArray
    parent: ChunkedArray  # the row at the next coarser level
    scale: float = 1.0  # of the Laplacian, as the two methods give it

    def __len__(self) -> int:
        return self.mass.shape[0]

    def padded_rows(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An edge that a fit has cut becomes padding, so that no halo holds its far end."""
        weights = self.scale * self.weights.take(indices)
        return np.where(weights != 0, self.neighbours.take(indices), indices[:, None]), weights

    def laplacian(self) -> sparse.csr_array:
        return unpadded_rows(self.neighbours.read(), self.scale * self.weights.read(), len(self))


@dataclass(frozen=True)
class StoredLevel:
    """A problem at one level, in stored order. Level 0 is the data as imported."""

    source: StoredGrid
    target: StoredGrid
    X: ChunkedArray
    Y: ChunkedArray
    M: ChunkedArray  # the weight of each entry of Y in the loss: 0 or 1 at level 0


class StoredProblem:
    """A problem's arrays as they lie in its store."""

    def __init__(self, folder: Folder) -> None:
        self.manifest = read_manifest(folder, "problem")
        self.levels = [self._level(index) for index in range(self.manifest.fields["levels"])]
        self.valid = self.manifest.arrays.get("valid", self.levels[0].M)
        #: What models have worked out from the problem, for the next fit or fold.
        self.derived: dict[str, Any] = {}

    @cached_property
    def sites(self) -> sparse.csr_array:
        """X. An injection covers few of the sources."""
        if isinstance(X := self.levels[0].X, SparseRows):
            return X.matrix.astype(float)
        return sparse.vstack([nonzeros_of(rows) for _, rows in X.chunks()], "csr", float)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.levels[0].Y, SparseRows)

    @property
    def axons(self) -> sparse.csr_array | None:
        """Y, if it is stored as its nonzeros. It then has no gap."""
        return Y.matrix if isinstance(Y := self.levels[0].Y, SparseRows) else None

    @cached_property
    def positions(self) -> np.ndarray:
        """(nx, d) of the sources, in voxels."""
        return self.levels[0].source.position.read()

    @cached_property
    def doses(self) -> np.ndarray:
        """(k,) the sum of each injection."""
        return self.sites.sum(axis=0)

    @cached_property
    def on_midline(self) -> np.ndarray:
        """(k,) whether each site lies on it."""
        return self._flags("midline")

    @cached_property
    def neurons(self) -> np.ndarray:
        """(k,) whether each experiment is a single neuron."""
        return self._flags("neurons")

    @cached_property
    def edge(self) -> float:
        """The usual weight of an edge among the sources: 1, unless the user gave a Laplacian."""
        weights = self.levels[0].source.weights.read_chunk(0)
        return -float(weights[weights < 0].mean()) if (weights < 0).any() else 0.0

    def _flags(self, name: str) -> np.ndarray:
        """Their array is stored only if any is set."""
        flags = self.manifest.arrays.get(name)
        return flags.read() > 0 if flags else np.zeros(self.valid.shape[1], bool)

    def _level(self, index: int) -> StoredLevel:
        arrays, k = self.manifest.arrays, len(self.manifest.fields["injections"])

        def grid(side: str) -> StoredGrid:
            own = {name: arrays[f"levels/{index}/{side}/{name}"] for name in _GRID_ARRAYS}
            return StoredGrid(**own, scale=1.0)

        def matrix(name: str, rows: StoredGrid) -> ChunkedArray:
            if (name := f"levels/{index}/{name}") in arrays:
                return arrays[name]
            return SparseRows.stored(arrays, name, (len(rows), k), rows.mass.chunk_rows)

        X, Y = matrix("X", source := grid("source")), matrix("Y", target := grid("target"))
        return StoredLevel(source, target, X, Y, arrays.get(f"levels/{index}/M", Ones.like(Y)))


class Problem:
    """Tracing experiments and the voxels that they cover. Get one from `open_problem`.

    Parameters
    ----------
    path : path or URL
        The problem store.

    Attributes
    ----------
    path : str
        Where the store lies.
    identity : str
        A hash of every stored number. Equal problems have equal identities.
    injections : list of str
        A name for each injection.
    kinds : dict
        The columns of each kind of experiment that it has: "tracer", "neurons" or both.
    injection_labels : dict
        What else is known of the injections, such as their "line". Each label has a text for every
        injection, or None where it is missing.
    injection_notes : dict
        By name, sentences on the experiments in which the import found something amiss.
    summary : dict
        Counts that show a mistake in an import at a glance.
    provenance : dict
        Where the data came from, what was assumed and what was left out.
    source, target : StoredVoxels
        Each side's `coords` and `labels`, in the user's order. If ``target.are_regions``, the
        targets have `right` and `sizes` in place of `coords`.
    nx, ny, k : int
        The numbers of sources, targets and injections.
    atlas : Atlas
        The grid and the ontology.
    """

    def __init__(self, path: PathLike | Folder) -> None:
        self._stored = StoredProblem(Folder.at(path))
        fields, arrays = self._stored.manifest.fields, self._stored.manifest.arrays
        self.path: str = self._stored.manifest.folder.url
        self.identity: str = fields["identity"]
        self.injections: list[str] = fields["injections"]
        self.injection_labels: dict[str, list[str | None]] = fields.get("injection_labels", {})
        self.injection_notes: dict[str, list[str]] = fields.get("injection_notes", {})
        self.summary: dict[str, Any] = fields["summary"]
        self.provenance: dict[str, Any] = fields["provenance"]
        self.source = StoredVoxels(arrays, "source")
        self.target = StoredVoxels(arrays, "target")

    def __repr__(self) -> str:
        return f"Problem({self.path!r}: {self.nx} sources, {self.ny} targets, {self.k} injections)"

    def _repr_html_(self) -> str:
        facts = {
            "path": self.path,
            "voxels": f"{self.nx:,} sources, {self.ny:,} targets",
            "injections": f"{self.k:,}",
            "masked": f"{self.summary['masked_share']:.2%} of the entries of Y",
        }
        if self.target.are_regions:
            facts["voxels"] = f"{self.nx:,} sources; the {self.ny:,} targets are regions"
        if sites := sites_in_words(self.summary):
            facts["sites"] = sites
        return fact_sheet("Problem", facts)

    @property
    def nx(self) -> int:
        return len(self.source)

    @property
    def ny(self) -> int:
        return len(self.target)

    @property
    def k(self) -> int:
        return len(self.injections)

    @property
    def kinds(self) -> dict[str, list[int]]:
        return by_kind(self._stored.neurons, range(self.k))

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas.from_json(self._stored.manifest.fields["atlas"])

    def arrays(self) -> dict[str, Any]:
        """`X`, `Y`, `observed`, `Lx` and `Ly`, whole, in memory and in the user's order."""
        level, source, target = self._stored.levels[0], self.source, self.target
        return {
            "X": source.to_user(level.X.read()),
            "Y": target.to_user(level.Y.read()),
            "observed": target.to_user(level.M.read()).astype(np.bool_),
            "Lx": level.source.laplacian()[source.rows][:, source.rows],
            "Ly": level.target.laplacian()[target.rows][:, target.rows],
        }


def by_kind(neurons: np.ndarray, columns: Sequence[int]) -> dict[str, list[int]]:
    """Those of some columns that each kind has, if it has any."""
    every = np.array(columns, int)
    found = {TRACER_KIND: every[~neurons[every]], NEURONS: every[neurons[every]]}
    return {kind: own.tolist() for kind, own in found.items() if len(own)}


def sites_in_words(summary: Mapping[str, Any]) -> str:
    """How a table's sites were found. Empty for other data, whose sites are given in voxels."""
    if "estimated_sites" not in summary:
        return ""
    return (
        f"{summary.get('measured_sites', 0):,} measured by region, and "
        f"{summary['estimated_sites']:,} estimated from a point and a volume"
    )


def stored_problem(problem: Problem) -> StoredProblem:
    """The way in for the rest of the package. Users see only `Problem`."""
    return problem._stored


def shared_problem(path: str, identity: str) -> Problem:
    """For the tasks of one process, which then share what has been read and derived."""
    problem = _opened(path, Folder(path).read("zarr.json").tobytes())
    if problem.identity != identity:
        raise InputError(f"{path} has been replaced while it was in use. Run the command again.")
    return problem


def forget_shared() -> None:
    """Give back the memory of what `shared_problem` has kept."""
    _opened.cache_clear()


@lru_cache(maxsize=1)
def _opened(path: str, manifest: bytes) -> Problem:
    """The whole manifest is the key, as a problem's identity leaves out its atlas."""
    return Problem(path)


def open_problem(path: PathLike | Problem) -> Problem:
    """Open a problem store.

    Parameters
    ----------
    path : path, fsspec URL or Problem
        The store. A `Problem` is returned as it is.

    Returns
    -------
    Problem
    """
    return path if isinstance(path, Problem) else Problem(path)
