"""The divisions that a model carries nothing across, and which of them have data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, region_names
from bigconn.models.options import Option, Request
from bigconn.store.chunks import ChunkedArray
from bigconn.store.derived import derived
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem
from bigconn.store.sums import group_doses

#: The group of a source that no injection informs.
NO_DATA = -1
GROUPS = "source/groups"


class _DivisionsOption(Option):
    """Requests and stores hold their ids."""

    def checked(self, value: Any, problem: Problem) -> list[int]:
        atlas, labels = problem.atlas, problem.source.labels
        if value is False or (isinstance(value, str) and value.strip().lower() in ("none", "off")):
            return []
        names = region_names(atlas, value.split(",")) if isinstance(value, str) else value
        if not isinstance(names, Sequence | np.ndarray) or (isinstance(value, str) and not names):
            raise InputError(f"--divisions is {value!r}. Give acronyms or ids, or `none`.")
        if len(names) and labels is None:
            raise InputError(
                f"--divisions needs source labels, and {problem.path} has none. Import it with "
                "labels, or drop the flag."
            )
        found = {item.id: item for item in map(atlas.find, names)}
        for item in found.values():
            if above := [found[key] for key in item.path[:-1] if key in found]:
                raise InputError(
                    f"--divisions names {item.acronym} and {above[0].acronym}, which holds it. "
                    "Give regions that do not overlap."
                )
        if (
            found
            and labels is not None
            and (division_of(atlas, labels, list(found)) == len(found)).all()
        ):
            raise InputError(f"--divisions {value} holds no source voxel. Name other regions.")
        return sorted(found)

    def typed(self, value: Any, atlas: Atlas) -> str:
        """An acronym that could be misread gives way to its id."""
        acronyms = [item.acronym for item in atlas.structures]
        named = {item.id: item.acronym for item in atlas.structures}
        plain = {
            k: v for k in value if (v := named.get(k, "")).isalnum() and acronyms.count(v) == 1
        }
        listed = [key for key in named if key in value] + [k for k in value if k not in named]
        return ",".join(plain.get(key, str(key)) for key in listed) or "none"

    in_words = typed

    def differs(self, stored: Any, asked: Any) -> bool:
        return bool((stored or []) != asked)


DIVISIONS = _DivisionsOption(
    "divisions",
    "A,B",
    "regions that share no data, or none (default: the atlas's major divisions)",
    str,
)


def divisions_in(problem: Problem, request: Request) -> list[int]:
    """Those that were asked for, or else the atlas's own."""
    usual = [] if problem.source.labels is None else problem.atlas.divisions
    return list(request.get("divisions", sorted(item.id for item in usual)))


def division_of(atlas: Atlas, labels: np.ndarray, divisions: Sequence[int]) -> np.ndarray:
    """Each label's place in `divisions`. Those in none of them make up one more, the last."""
    place = {key: index for index, key in enumerate(divisions)}
    paths = {item.id: item.path for item in atlas.structures}
    ids, inverse = np.unique(labels, return_inverse=True)
    above = (
        [place[key] for key in paths.get(label, [label]) if key in place] for label in ids.tolist()
    )
    return np.array([found[0] if found else len(place) for found in above])[inverse]


@dataclass(frozen=True)
class Divisions:
    """The sources split into groups that share no data, and some injections' homes among those."""

    problem: Problem
    columns: list[int]
    of_source: np.ndarray  # (nx,) in stored order, numbered from 0

    @classmethod
    def of(
        cls, problem: Problem, divisions: Sequence[int], injections: list[int] | None
    ) -> "Divisions":
        columns, labels = injections or list(range(problem.k)), problem.source.labels
        if not divisions or labels is None:
            return cls(problem, columns, np.zeros(problem.nx, int))

        def of_source() -> np.ndarray:
            return division_of(problem.atlas, labels, divisions)[problem.source.order]

        return cls(problem, columns, derived(problem, "divisions", of_source, list(divisions)))

    @cached_property
    def homes(self) -> np.ndarray:
        """For each injection, the group that holds the most of it."""
        if not self.of_source.any():
            return np.zeros(len(self.columns), int)
        return group_doses(self.problem, self.of_source)[:, self.columns].argmax(axis=0)

    @property
    def injected(self) -> list[int]:
        """The rim of a neighbour's site does not count."""
        return np.unique(self.homes).tolist()

    @property
    def empty(self) -> list[int]:
        return np.setdiff1d(self.of_source, self.homes).tolist()

    @cached_property
    def marked(self) -> np.ndarray:
        """`of_source`, with `NO_DATA` for the groups that have no injection."""
        return np.where(np.isin(self.of_source, self.homes), self.of_source, NO_DATA)

    def ranks(self, total: int | str) -> list[int]:
        """One column for each injected group, and the rest by their numbers of injections.

        Empty at full rank, and where the columns are too few: the groups then share them.
        """
        counts = np.unique(self.homes, return_counts=True)[1]
        if isinstance(total, str) or total < len(counts):
            return []
        ranks = np.ones(len(counts), int)
        for _ in range(total - len(counts)):
            ranks[np.argmax(counts / (ranks + 1))] += 1
        return ranks.tolist()

    def written(self, fit: Folder) -> dict[str, ChunkedArray]:
        """What `StoredFit.reach_groups` reads. One group needs nothing."""
        if not np.ptp(self.of_source):
            return {}
        rows = len(self.of_source)
        return {
            GROUPS: ChunkedArray(fit / GROUPS, (rows,), "int32", rows, True).filled(self.marked)
        }
