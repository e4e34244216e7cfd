"""Classes of injections, such as the lines that each label one kind of cell."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.atlas import Atlas
from bigconn.models.options import Option
from bigconn.store.problem import Problem
from bigconn.words import listed

log = get_logger(__name__)

LINE, TRACER = "line", "tracer"
_MOST_CLASSES = 200


@dataclass(frozen=True)
class Classes:
    """Which injections belong together.

    Attributes
    ----------
    given : str
        The label, or the file, that defined them.
    label : str
        The label of the injections that they follow.
    of_value : dict
        The class of each value of that label.
    of_injection : list
        The class of each of the problem's injections, or None.
    """

    given: str
    label: str
    of_value: dict[str, str]
    of_injection: list[str | None]

    @classmethod
    def of(
        cls, problem: Problem, given: str, label: str, of_value: Mapping[str, str] | None = None
    ) -> "Classes":
        """Without `of_value`, each value of the label is a class."""
        values = problem.injection_labels[label]
        of_value = {each: each for each in values if each} if of_value is None else of_value
        found = [None if each is None else of_value.get(each) for each in values]
        return cls(given, label, dict(sorted(of_value.items())), found)

    def members(self, injections: Iterable[int] | None) -> dict[str, list[int]]:
        """Those of these injections that each class has, if it has any."""
        found: dict[str, list[int]] = {}
        for column in range(len(self.of_injection)) if injections is None else injections:
            if (name := self.of_injection[column]) is not None:
                found.setdefault(name, []).append(column)
        return dict(sorted(found.items()))

    def in_another(self, problem: Problem) -> list[str | None]:
        values = problem.injection_labels.get(self.label, [None] * problem.k)
        return [None if each is None else self.of_value.get(each) for each in values]


class _ClassesOption(Option):
    def checked(self, value: Any, problem: Problem) -> Classes:
        if isinstance(value, Classes):
            return value
        if not isinstance(value, str):
            raise InputError(f"--classes is {value!r}. Give a label, such as line, or a file.")
        return Classes.of(problem, label := label_named(problem, value), label)

    def typed(self, value: Any, atlas: Atlas) -> str:
        return str(value.given)

    def in_words(self, value: Any, atlas: Atlas) -> str:
        return f"by {value.given}"

    def change(self, stored: Any, asked: Any, problem: Problem) -> str:
        if stored is None:
            return f"it has no classes, and --classes is now {asked.given}"
        moved = _changes(problem, stored.of_injection, asked.of_injection)
        return f"--classes was {stored.given}, and {asked.given} now gives other classes: {moved}"

    def differs(self, stored: Any, asked: Any) -> bool:
        return stored is None or stored.of_injection != asked.of_injection


CLASSES = _ClassesOption(
    "classes",
    "LABEL|FILE",
    "a connectome for each value of a label such as line, or for each class in a file",
    str,
)


def label_named(problem: Problem, typed: str) -> str:
    labels = list(problem.injection_labels)
    if not labels:
        raise InputError(
            f"--classes needs labelled experiments, and {problem.path} has no label. Import it "
            "again, from an Allen cache or with a column such as `line`."
        )
    if found := [each for each in labels if _plain(each) == _plain(typed)]:
        return typed if typed in labels else found[0]
    raise InputError(
        f"--classes is {typed!r}, which is no file, and no label of {problem.path}. Its labels are "
        f"{listed(labels)}."
    )


def class_named(names: Iterable[str], typed: str, kind: str = "class") -> str:
    if (name := name_meant(names := list(names), typed)) is None:
        raise InputError(f"There is no {kind} {typed!r}. Choose from {listed(names)}.")
    return name


def name_meant(names: Iterable[str], typed: str) -> str | None:
    """Case does not count, and a name's first words are enough."""
    names, words = list(names), _plain(str(typed))
    for found in (
        [name for name in names if name == typed],
        [name for name in names if _plain(name) == words],
        [name for name in names if words and _plain(name)[: len(words)] == words],
    ):
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{typed!r} could be {listed(found, 'or')}. Give the whole name.")
    return None


def check_classes(
    problem: Problem, classes: Classes | None, injections: Sequence[int] | None
) -> None:
    """Refuse classes that cannot be fitted, and warn of those that will mostly be borrowed."""
    groups = classes.members(injections) if classes else {"": injections or range(problem.k)}
    if (not classes or classes.label != TRACER) and (note := tracer_note(problem, groups)):
        log.warning("%s", note)
    if classes is None:
        return _warn_of_pooling(problem, injections)
    members, columns = classes.members(injections), injections or range(problem.k)
    if len(members) < 2:
        found = f"only the class {next(iter(members))}" if members else "no class"
        raise InputError(
            f"--classes {classes.given} gives these experiments {found}. Give a label that parts "
            "them, or drop the flag."
        )
    single = [name for name, own in members.items() if len(own) == 1]
    if len(members) > _MOST_CLASSES or len(single) == len(members):
        raise InputError(
            f"--classes {classes.given} parts {len(columns)} experiments into {len(members)} "
            "classes, which is too many. Give another label, or a file that groups its values."
        )
    if single:
        log.warning(
            "There is only one experiment of %s. Its own errors cannot be told from a difference "
            "of class, and its connectome is mostly that of the others.",
            listed(single),
        )
    if without := [problem.injections[j] for j in columns if classes.of_injection[j] is None]:
        log.warning(
            "%d experiment(s) have no class by %s: %s. They inform only what the classes share; "
            "--exclude-ids leaves them out.",
            len(without),
            classes.given,
            listed(without),
        )


def tracer_note(labelled: Problem, groups: Mapping[str, Sequence[int]]) -> str:
    """What to say if these groups of injections pool tracers or differ in them."""
    tracers = labelled.injection_labels.get(TRACER)
    counts = (
        {name: Counter(filter(None, (tracers[j] for j in own))) for name, own in groups.items()}
        if tracers
        else {}
    )
    if len(whole := sum(counts.values(), Counter[str]())) < 2:
        return ""
    found = listed([f"{name} ({count})" for name, count in whole.most_common()])
    commonest = whole.most_common(1)[0][0]
    if not (others := [name for name, own in counts.items() if name and own.keys() - {commonest}]):
        return (
            f"Tracers are pooled: {found}. Keep one with --exclude-ids, or give --classes {TRACER}."
        )
    return (
        f"Tracers are mixed: {found}. Not only {commonest} labels {listed(others, most=8)}, so a "
        "difference from other groups may be the tracer's. Keep one with --exclude-ids."
    )


def check_same_labels(
    fit: object, label: str, fitted: Mapping[str, Sequence[str | None]], problem: Problem
) -> None:
    """Refuse a fit whose classes follow a label that has been corrected since."""
    now = problem.injection_labels.get(label, [None] * problem.k)
    if changes := _changes(problem, fitted[label], now):
        raise InputError(
            f"The classes of {fit} follow the label {label}, which has changed in {problem.path}: "
            f"{changes}. Add --overwrite to fit with the new labels, or choose a new path."
        )


def _changes(problem: Problem, before: Sequence[str | None], now: Sequence[str | None]) -> str:
    changes = [
        f"{name} was {old or 'blank'} and is now {new or 'blank'}"
        for name, old, new in zip(problem.injections, before, now, strict=True)
        if old != new
    ]
    return listed(changes, most=4)


def _warn_of_pooling(problem: Problem, injections: Sequence[int] | None) -> None:
    lines = problem.injection_labels.get(LINE, [None] * problem.k)
    counts = Counter(lines[j] for j in injections or range(problem.k) if lines[j] is not None)
    if len(counts) > 1:
        log.warning(
            "This fit pools %d lines, which label different cells: %s. Give --classes line for a "
            "connectome of each.",
            len(counts),
            listed([f"{name} ({count})" for name, count in counts.most_common()], most=4),
        )


def _plain(name: str) -> list[str]:
    """Its words. A sign at the end, as in a genotype, is part of the name."""
    return re.findall(r"[^\W_]+|[+/]|-(?![^\W_])", name.casefold())
