"""Which experiments of two groups can be compared, and the animals that they count as."""

from dataclasses import dataclass, replace

import numpy as np

from bigconn.analysis.contrast.permutation import Design
from bigconn.analysis.contrast.sites import ContrastSites
from bigconn.geometry.groups import VoxelGroups, half
from bigconn.models.batches import by_brain
from bigconn.store.problem import Problem


@dataclass(frozen=True)
class Matching:
    """The experiments in sets that have both groups. The design has one member for each animal."""

    sites: ContrastSites
    first: np.ndarray  # True for the experiments of the first group
    sets: np.ndarray
    animals: VoxelGroups
    design: Design

    @classmethod
    def of(
        cls,
        problem: Problem,
        sites: ContrastSites,
        first: np.ndarray,
        sets: np.ndarray,
        width: float,
    ) -> "Matching | None":
        """None if no set has both groups."""
        numbers = _animal_numbers(problem, sites.columns, first)
        if not (kept := _comparable(sets, first, numbers)).any():
            return None
        sites, first, sets = sites[kept], first[kept], np.unique(sets[kept], return_inverse=True)[1]
        _, one_each, numbers = np.unique(numbers[kept], return_index=True, return_inverse=True)
        animals = VoxelGroups.of(numbers)
        pooled = replace(
            sites[one_each], centres=animals.means(sites.centres), doses=animals.means(sites.doses)
        )
        covariates = pooled.covariates(sets[one_each], width)
        design = Design(first[one_each], sets[one_each], covariates, pooled.centres / width)
        return cls(sites, first, sets, animals, design)

    def ids(self, problem: Problem) -> list[str]:
        """For each animal, those of its experiments."""
        members = self.animals.members(range(self.animals.count))
        return ["+".join(problem.injections[j] for j in self.sites.columns[own]) for own in members]

    def in_words(self, near: str) -> str:
        """`near` says how the sites of a set lie."""
        first, count = self.first, self.sets.max() + 1
        words = (
            f"Of these, {first.sum()} and {(~first).sum()} are compared, in {count} "
            f"{'sets' if count > 1 else 'set'} of sites that lie {near} of each other."
        )
        if self.animals.count == len(first):
            return words
        ours, theirs = self.design.first.sum(), (~self.design.first).sum()
        return f"{words} They are of {ours} and {theirs} animals, each of which counts once."


def _animal_numbers(problem: Problem, columns: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A number for each experiment. A brain that has both groups is an animal in each."""
    numbers = np.zeros(problem.k, int)
    for number, own in enumerate(by_brain(problem, columns)):
        numbers[own] = number
    return half(numbers[columns], first)


def _comparable(sets: np.ndarray, first: np.ndarray, animals: np.ndarray) -> np.ndarray:
    """True for experiments in sets with both groups. An animal stays only where it has most."""

    def in_mixed_sets(kept: np.ndarray) -> np.ndarray:
        return kept & np.isin(sets, sets[kept & first]) & np.isin(sets, sets[kept & ~first])

    kept = in_mixed_sets(np.ones(len(sets), bool))
    for own in (kept & (animals == each) for each in np.unique(animals[kept])):
        kept[own] = sets[own] == np.bincount(sets[own]).argmax()
    return in_mixed_sets(kept)
