"""Sets of experiments at comparable sites, and their signal in the targets that a whole set saw.

Nothing here looks at an experiment's group, which is what keeps a permutation test exact.
"""

from dataclasses import dataclass

import numpy as np
from scipy.cluster import hierarchy

from bigconn.geometry.groups import VoxelGroups, half
from bigconn.space.voxels import VoxelSpace, reflected
from bigconn.store.problem import Problem, stored_problem

_MOST_MEMBERS = 8  # so that sets get tighter as experiments get denser
_LEAST_SPREAD = 0.02  # of a covariate: of the width of a set, or of the logarithm of the dose


@dataclass(frozen=True)
class ContrastSites:
    """Of some of a problem's injections."""

    columns: np.ndarray
    centres: np.ndarray  # (n, d) in µm if known, or else in voxels; mirrored to the right
    homes: np.ndarray  # the region with most of the injection
    right: np.ndarray
    doses: np.ndarray

    @classmethod
    def of(cls, problem: Problem, source: VoxelSpace, columns: np.ndarray) -> "ContrastSites":
        stored = stored_problem(problem)
        X = stored.sites[:, columns][problem.source.rows].T.tocsr()
        doses, right = X.sum(axis=1), np.ones(len(columns), bool)
        places = problem.source.to_user(stored.positions)
        if source.coords is not None and source.atlas.voxel_um:
            places = source.coords
        if source.right is not None and source.coords is not None:
            right = X @ source.right >= doses / 2
            places = np.where(
                source.right[:, None], source.coords, reflected(source.atlas, source.coords)
            )
        centres = X @ places / doses[:, None] * (source.atlas.voxel_um or 1)
        homes = VoxelGroups.of(source.regions.index).sums(X.T).toarray().argmax(axis=0)
        return cls(columns, centres, homes, right, doses)

    def __getitem__(self, chosen: np.ndarray) -> "ContrastSites":
        return ContrastSites(*(values[chosen] for values in vars(self).values()))

    def sets(self, width: float, batches: np.ndarray) -> np.ndarray:
        """A number for each site. A set has one region, side and batch, and lies within `width`."""
        keys = np.column_stack([half(self.homes, self.right), batches])
        numbers, kinds = np.arange(len(keys)), np.unique(keys, axis=0, return_inverse=True)[1]
        for kind in np.unique(kinds):
            if len(own := np.flatnonzero(kinds == kind)) < 2:
                continue
            nodes = [hierarchy.to_tree(hierarchy.linkage(self.centres[own], "complete"))]
            while nodes:
                node = nodes.pop()
                # Sites that all but coincide gain nothing by being parted.
                crowded = node.count > _MOST_MEMBERS and node.dist > 5 * _LEAST_SPREAD * width
                if crowded or node.dist > width:
                    nodes += [node.left, node.right]
                else:
                    members = own[node.pre_order()]
                    numbers[members] = members.min()
        return numbers

    def covariates(self, sets: np.ndarray, width: float) -> np.ndarray:
        """(n, c) how place and dose vary within the sets, along the directions in which they do."""
        table = np.column_stack([self.centres / width, np.log(self.doses)])
        groups = VoxelGroups.of(sets)
        table -= groups.means(table)[sets]
        left, singular, _ = np.linalg.svd(table, full_matrices=False)
        return left[:, singular > _LEAST_SPREAD * np.sqrt(len(table))]


def observed(problem: Problem, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of these experiments, the targets that it has a value for, and their sum."""
    level, counts, totals = stored_problem(problem).levels[0], 0, 0
    for rows, Y in level.Y.chunks():
        seen = level.M.read(rows.start, rows.stop)[:, columns] > 0
        counts += seen.sum(axis=0)
        totals += Y[:, columns].sum(axis=0, where=seen, dtype=float)
    return np.asarray(counts), np.asarray(totals)


def shared_sums(
    problem: Problem, columns: np.ndarray, sets: np.ndarray, groups: VoxelGroups
) -> tuple[np.ndarray, np.ndarray]:
    """(groups, n) the signal in each group of targets, and the number of targets that it is of.

    A target counts only if the whole set has a value for it. Otherwise a group with larger sites,
    which hide more, would seem to project less. `groups` is in the user's order.
    """
    level, stored = stored_problem(problem).levels[0], groups[problem.target.order]
    sums, seen = np.zeros((2, groups.count, len(columns)))
    for rows, Y in level.Y.chunks():
        missing = level.M.read(rows.start, rows.stop)[:, columns] == 0
        shared = (VoxelGroups.of(sets).sums(missing.T) == 0)[sets].T
        stored[rows].add_sums(sums, Y[:, columns] * shared)
        stored[rows].add_sums(seen, shared)
    return sums, seen
