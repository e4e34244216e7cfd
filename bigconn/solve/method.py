"""What a method of fitting offers to whoever runs it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from bigconn.solve.sketch import Sketch
from bigconn.store.checkpoints import Checkpoint
from bigconn.store.chunks import ChunkedArray
from bigconn.store.fit import Settings
from bigconn.store.folder import Folder
from bigconn.store.problem import StoredProblem


@dataclass(frozen=True)
class Objective:
    """What is minimised: a problem, seen through a fit's settings."""

    problem: StoredProblem
    settings: Settings

    @property
    def columns(self) -> list[int] | slice:
        """The injections fitted."""
        return slice(None) if self.settings.injections is None else self.settings.injections

    @cached_property
    def k(self) -> int:
        return len(self.settings.injections or range(self.problem.valid.shape[1]))

    @property
    def weight(self) -> float:
        """λ′."""
        return self.settings.lam * self.k / len(self.problem.levels[0].source)

    def length(self, doses: np.ndarray) -> float:
        """In voxels: the penalty flattens shapes smaller than this. A dose is a column sum of X."""
        square = float(np.mean(np.square(doses, dtype=float)))
        # A user's own Laplacian may be in other units than a lattice's, whose edges weigh 1.
        weights = self.problem.levels[0].source.weights.read_chunk(0)
        edge = -float(weights[weights < 0].mean()) if (weights < 0).any() else 0.0
        return (self.settings.lam * edge**2 / square) ** 0.25 if square else 0.0

    def mask(self, level: int) -> ChunkedArray:
        return self.problem.levels[level].M if self.settings.mask else self.problem.valid


@dataclass(frozen=True)
class Reading:
    """All that the stopping rules see of an iterate."""

    objective: float
    energy: float  # the objective of W = 0
    sketch: Sketch


@dataclass(frozen=True)
class Mixture:
    """A flatter W: `own` times W, plus a part that is the same for all targets, or all sources."""

    gain: float
    over_targets: bool
    own: float
    added: np.ndarray  # to every row of U or of V; at full rank, to every row or column of W


@dataclass(frozen=True)
class Findings:
    """Amounts by which the objective could fall. Both are zero at the optimum."""

    first_order: float  # summed over the entries, if each took a plain projected step alone
    flattening: float  # by the best mixture, or the best constant W
    mixture: Mixture


class Iterate(Protocol):
    @property
    def level(self) -> int: ...
    @property
    def momentum(self) -> int: ...
    @property
    def reading(self) -> Reading: ...


It = TypeVar("It", bound=Iterate)


class Method(Protocol[It]):
    """Makes iterates, and never changes one. Each stays whole until `keep_only` passes it over."""

    def start(self, level: int) -> It: ...
    def load(self, checkpoint: Checkpoint) -> It: ...
    def advance(self, iterate: It) -> It: ...
    def refine(self, iterate: It | None, level: int) -> It:
        """Move up to `level`. A member that had no part in the level below has no iterate."""

    def examine(self, iterate: It) -> Findings: ...
    def mixed(self, iterate: It, mixture: Mixture) -> It: ...
    def save(self, iterate: It, folder: Folder) -> Mapping[str, ChunkedArray]: ...
    def keep_only(self, iterate: It | None) -> None: ...
