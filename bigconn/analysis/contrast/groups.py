"""The data of a contrast, and the two groups of experiments that a user names."""

import os
from collections.abc import Container, Sequence
from dataclasses import dataclass

from bigconn.analysis.problem import present_classes, problem_of
from bigconn.errors import InputError
from bigconn.importers.labels import LINE, label_name, mouse_line
from bigconn.models import terms_of
from bigconn.models.classes import class_named
from bigconn.results.fit import Fit, FitLike, open_fit
from bigconn.store.folder import Folder, PathLike
from bigconn.store.manifest import read_manifest
from bigconn.store.problem import Problem, open_problem
from bigconn.words import listed


@dataclass(frozen=True)
class ComparedGroups:
    label: str  # "class" for a fit's own classes
    follows: str  # the problem's label that parts them
    members: dict[str, list[int]]  # of the two, as the problem's columns
    unlabelled: list[int]
    notes: list[str]


def opened(
    store: FitLike | Problem, problem: PathLike | Problem | None
) -> tuple[Fit | None, Problem]:
    """The fit, unless `store` is itself a problem, and the data."""
    if isinstance(store, str | os.PathLike) and read_manifest(Folder.at(store)).kind == "problem":
        store = open_problem(store)
    if isinstance(store, Problem):
        if problem is not None:
            raise InputError(f"{store.path} is a problem already. Leave --problem out.")
        return None, store
    fit = open_fit(store)
    return fit, problem_of(fit, problem)


def named_groups(
    fit: Fit | None, problem: Problem, classes: str | Sequence[str], label: str | None
) -> ComparedGroups:
    """Among the experiments that were fitted, and of one kind."""
    parts = classes.split(",") if isinstance(classes, str) else classes
    typed = [str(each).strip() for each in parts]
    if len(typed) != 2 or not all(typed):
        raise InputError(f"--classes is {classes!r}. Give two, such as Ntsr1,Rbp4.")
    columns = fit.kinds[fit.kind] if fit else next(iter(problem.kinds.values()))
    fitted, notes = terms_of(fit.settings).classes if fit else None, list[str]()
    if label is None and fit and fitted:
        label, follows = "class", _label(problem, fitted.label)
        values, notes = present_classes(fit, fitted, problem, "contrast")
    else:
        label = follows = _label(problem, label)
        values = problem.injection_labels[label]
        if fit and fit.cell_class is not None:
            raise InputError(
                f"The fit was opened for class {fit.cell_class}, but a contrast by {label} takes "
                "the experiments of every class. Open it without a class."
            )
    found: dict[str, list[int]] = {}
    for column in columns:
        if (value := values[column]) is not None:
            found.setdefault(value, []).append(column)
    if not found:
        raise InputError(f"No fitted experiment has a {label}. Give another --label.")
    try:
        names = [class_named(sorted(found), _spelt(each, found), label) for each in typed]
    except InputError as error:
        others = [name for name in problem.injection_labels if name not in (label, follows)]
        hint = f" --label compares by {listed(others, 'or')}." if others else ""
        raise InputError(f"{error}{hint}") from None
    if names[0] == names[1]:
        raise InputError(f"--classes names {names[0]} twice. Give two that differ.")
    for name in names:
        if len(found[name]) == 1:
            raise InputError(
                f"{name} has only one experiment, {problem.injections[found[name][0]]}, so its "
                "group cannot be told from its animal. Compare groups of several."
            )
    unlabelled = [column for column in columns if values[column] is None]
    return ComparedGroups(label, follows, {name: found[name] for name in names}, unlabelled, notes)


def _spelt(typed: str, names: Container[str]) -> str:
    """Wild type may be typed by any of its names."""
    return mouse_line(typed) if typed not in names and mouse_line(typed) in names else typed


def _label(problem: Problem, typed: str | None) -> str:
    name, known = LINE if typed is None else label_name(typed), list(problem.injection_labels)
    if not known:
        raise InputError(
            f"The experiments of {problem.path} have no labels. Import them again, from an Allen "
            "cache or with a column such as `line`. A fit takes the new store as --problem."
        )
    if name not in known:
        raise InputError(
            f"{problem.path} has no label {typed or name!r}. --label takes {listed(known, 'or')}."
        )
    return name
