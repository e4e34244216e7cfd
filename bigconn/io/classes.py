"""From what a user gives for `--classes` to the class of each injection."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.io.files.opening import local_path
from bigconn.io.files.tables import TABLE_ENDINGS, find_table, heading, unless_blank
from bigconn.io.files.text import read_json, read_text
from bigconn.models.classes import CLASSES, LINE, Classes, label_named, name_meant
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem
from bigconn.words import listed

log = get_logger(__name__)

ClassesLike = str | PathLike | Mapping[str, Sequence[str]]
_CLASS_HEADINGS = ("class", "cell_class", "classes", "group")


def read_classes(problem: Problem, given: ClassesLike) -> Classes:
    """A label's name comes before a file of that name."""
    if isinstance(given, Mapping):
        return _grouped(problem, "a mapping", label_named(problem, LINE), _pairs(given, "classes"))
    if not isinstance(given, os.PathLike) and not _is_a_file(problem, given):
        return CLASSES.checked(given, problem)
    path = local_path(given, "--classes")
    if read_text(path).lstrip().startswith("{"):
        label, pairs = label_named(problem, LINE), _pairs(read_json(path), str(path))
    else:
        label, pairs = _rows(problem, path)
    return _grouped(problem, os.fspath(given), label, pairs)


def _is_a_file(problem: Problem, given: object) -> bool:
    if not isinstance(given, str) or heading(given) in map(heading, problem.injection_labels):
        return False
    return os.path.exists(given) or given.lower().endswith((*TABLE_ENDINGS, ".json"))


def _pairs(classes: Mapping[str, Sequence[str]], origin: str) -> list[tuple[str, str]]:
    for name, lines in classes.items():
        is_list = isinstance(lines, list | tuple | set) and all(isinstance(v, str) for v in lines)
        if not (is_list and isinstance(name, str) and name.strip()):
            raise InputError(
                f"{origin} has {name!r}: {lines!r}. Give each class a name and a list of its "
                'lines, as in {"L5": ["Rbp4", "Tlx3"]}.'
            )
    return [(line, name.strip()) for name, lines in classes.items() for line in lines]


def _rows(problem: Problem, path: Path) -> tuple[str, list[tuple[str, str]]]:
    """The label that the table follows, and each row's value of it and class."""
    if not problem.injection_labels:
        label_named(problem, LINE)
    labels = {heading(label): label for label in problem.injection_labels}
    # A label may itself be called group or class.
    columns = {"class": _CLASS_HEADINGS, "value": sorted(labels, key=_CLASS_HEADINGS.__contains__)}
    table = find_table(path, columns, list(columns))
    written = [*table.names.values(), *dict(table.further)] if table is not None else []
    named = [labels[name] for name in map(heading, written[1:]) if name in labels]
    if table is None or len(named) > 1 or written[0] == written[1]:
        raise InputError(
            f"{path} needs a header line with the column `class`, and one of the problem's labels: "
            f"{listed(list(labels.values()), 'or')}. Give one such as `line,class`."
        )
    pairs = ((" ".join(row["value"].split()), " ".join(row["class"].split())) for _, row in table)
    return named[0], [
        (value, name)
        for value, name in pairs
        if value and "#" not in (value[0], name[:1]) and unless_blank(name)
    ]


def _grouped(problem: Problem, given: str, label: str, pairs: list[tuple[str, str]]) -> Classes:
    values = sorted({each for each in problem.injection_labels[label] if each is not None})
    of_value, spelt, absent = dict[str, str](), dict[str, str](), []
    for typed, name in pairs:
        name = spelt.setdefault(name.casefold(), name)
        if (value := name_meant(values, typed)) is None:
            absent.append(typed)
        elif of_value.setdefault(value, name) != name:
            raise InputError(
                f"--classes {given} puts {value} in both {of_value[value]} and {name}. Keep one."
            )
    if absent:
        log.warning(
            "--classes %s names %s, which no experiment has as its %s. They have %s.",
            *(given, listed(absent), label, listed(values)),
        )
    return Classes.of(problem, given, label, of_value)
