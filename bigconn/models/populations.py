"""The sets of experiments that have answers of their own: classes, and neurons beside tracer.

A population goes by a key. That of a class is its name. In a fit of both kinds, the keys of the
neurons begin with a mark that no class has, and the common connectome is that of the tracer.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bigconn.models.classes import Classes

ALL_TRACER, ALL_NEURONS = "\t", "neurons\t"


@dataclass(frozen=True)
class Populations:
    classes: list[str | None]  # of each of the problem's experiments
    apart: np.ndarray  # True for those that are neurons, if the fit has both kinds

    @classmethod
    def of(cls, classes: Classes | None, neurons: np.ndarray, has_both: bool) -> "Populations":
        return cls(classes.of_injection if classes else [None] * len(neurons), neurons & has_both)

    def __bool__(self) -> bool:
        return bool(self.apart.any() or any(self.classes))

    @property
    def of_injection(self) -> list[str | None]:
        """The narrowest of each experiment. None stands for the common connectome."""
        return list(map(key_of, self.apart, self.classes))

    def members(self, columns: Iterable[int] | None) -> dict[str, list[int]]:
        """Those of these experiments that each has, of the ones with factors of their own."""
        found: dict[str, list[int]] = {}
        for column in range(len(self.apart)) if columns is None else columns:
            keys = {key_of(self.apart[column], each) for each in (self.classes[column], None)}
            for key in filter(None, keys):
                found.setdefault(key, []).append(column)
        return dict(sorted(found.items()))

    def views(self, columns: Sequence[int] | None) -> dict[str, list[int]]:
        """The same, and then all the tracer beside neurons: all that has sites of its own."""
        tracer = [j for j in columns or range(len(self.apart)) if not self.apart[j]]
        return self.members(columns) | ({ALL_TRACER: tracer} if self.apart.any() else {})


def is_mixed(neurons: np.ndarray, columns: Sequence[int] | None = None) -> bool:
    """Whether these experiments, or all, are of both kinds."""
    own = neurons[list(columns)] if columns else neurons
    return bool(own.any() and not own.all())


def key_of(is_apart: bool, cell_class: str | None) -> str | None:
    return ALL_NEURONS + (cell_class or "") if is_apart else cell_class


def is_apart(key: str | None) -> bool:
    """Whether a population is of neurons beside tracer."""
    return (key or "").startswith(ALL_NEURONS)


def class_of(key: str | None) -> str | None:
    return (key or "").removeprefix(ALL_NEURONS) or None
