"""What an extended fit stores for the solver and beside its factors: borders, and the blend."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from bigconn.models.anatomy import NO_DATA, Divisions
from bigconn.models.extension import responses
from bigconn.models.kernel import WeightedMean
from bigconn.models.settings import Settings, extension_of
from bigconn.models.terms.borders import edge_weights, source_laplacian
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.packed import division_name
from bigconn.store.problem import Problem, StoredGrid, stored_problem
from bigconn.store.sums import group_doses, stored_regions


@dataclass(frozen=True, kw_only=True)
class _Pieces(Divisions):
    """The connected parts that the cut between some divisions leaves."""

    divisions: Divisions

    @cached_property
    def homes(self) -> np.ndarray:
        """For each injection, the piece of its own division that holds the most of it."""
        doses = group_doses(self.problem, self.of_source)[:, self.columns]
        division = self.divisions.of_source[np.unique(self.of_source, return_index=True)[1]]
        return np.where(division[:, None] == self.divisions.homes, doses, -1).argmax(axis=0)


def write_borders(problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
    """The source's Laplacian at each level, where the anatomy changes it, and who has data."""
    extension = extension_of(settings)
    grids = [level.source for level in stored_problem(problem).levels[: settings.levels]]
    groups = Divisions.of(problem, extension.divisions, settings.injections)
    arrays, apart, tissues = dict[str, ChunkedArray](), groups.of_source, []

    def write(name: str, like: ChunkedArray, values: np.ndarray, dtype: str) -> None:
        arrays[name] = replace(like, folder=fit / name, dtype=dtype).filled(values)

    if np.ptp(groups.of_source):
        # The cut leaves small islands. One that only a site's rim touches could take any values.
        laplacian = source_laplacian(problem, groups.of_source, 1.0)
        piece = csgraph.connected_components(laplacian, directed=False)[1]
        pieces = _Pieces(problem, groups.columns, piece, divisions=groups)
        informed = pieces.marked != NO_DATA
        arrays, apart = pieces.written(fit), 2 * groups.of_source + informed
        place = np.where(informed, np.searchsorted(groups.injected, groups.of_source), NO_DATA)
        tissues += [place] if extension.division_ranks else []
        for index, member in enumerate(grid.member for grid in grids):
            write(f"levels/{index}/source/informed", member, informed[member.read()], "uint8")
            if extension.division_ranks:
                write(division_name(index), member, place[member.read()], "int32")
    elif extension.border_weight == 1:
        return {}
    if extension.border_weight != 1:
        tissues.append(stored_regions(problem, problem.source) * (apart.max() + 1) + apart)
    for index, (grid, below) in enumerate(pairwise(grids) if tissues else ()):
        parents = _parents(grid, below, tissues)
        write(f"levels/{index}/source/parent", grid.parent, parents, "int32")
    for index, grid in enumerate(grids):
        weights = edge_weights(problem, apart, extension.border_weight, index)
        write(f"levels/{index}/source/weights", grid.weights, weights, grid.weights.dtype)
    return arrays


def _parents(grid: StoredGrid, below: StoredGrid, tissues: list[np.ndarray]) -> np.ndarray:
    """The coarse voxel from which each voxel starts. Each of `tissues` parts the sources further.

    A coarse voxel lies where one of its members does. Its members across a border start from the
    nearest coarse voxel on their own side, as a step in the wrong place is slow to mend.
    """
    position, centres = grid.position.read(), below.position.read()
    parent = grid.parent.read().copy()
    for tissue in tissues:
        own, theirs = tissue[grid.member.read()], tissue[below.member.read()]
        strays = np.flatnonzero(theirs[parent] != own)
        for place in np.setdiff1d(theirs, NO_DATA):
            moved, kin = strays[own[strays] == place], np.flatnonzero(theirs == place)
            parent[moved] = kin[KDTree(centres[kin]).query(position[moved])[1]]
    return parent


def write_blend(problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
    """The kernel model's columns of U and of V, at the typical dose and times its share."""
    extension, level = extension_of(settings), stored_problem(problem).levels[0]
    if not extension.blend:
        return {}
    groups = Divisions.of(problem, extension.divisions, settings.injections)
    mean, scales = (
        WeightedMean(groups, extension.blend_width),
        extension.blend / responses(extension),
    )
    return {
        name: ChunkedArray(
            fit / name, (like.shape[0], len(scales)), settings.dtype, like.chunk_rows
        ).made_of(rows)
        for name, like, rows in (
            ("target/blend", level.Y, lambda start, stop: mean.U(slice(start, stop)) * scales),
            ("source/blend", level.X, lambda start, stop: mean.V(np.arange(start, stop))),
        )
    }
