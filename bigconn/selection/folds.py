"""Splitting injections into folds, and averaging errors over them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bigconn.errors import InputError
from bigconn.results.measures import MEASURES, Errors, loss_of
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import site_centres

Split = tuple[list[int], list[int]]  # train, held out


def splits(injections: list[int], folds: int, flag: str) -> list[Split]:
    """They are dealt out in this order."""
    if folds > len(injections):
        raise InputError(
            f"{flag} is {folds}, and there are {len(injections)} injections to split. Give fewer."
        )
    held = [set(injections[fold::folds]) for fold in range(folds)]
    return [(sorted(set(injections) - out), sorted(out)) for out in held]


def by_place(problem: Problem, injections: list[int]) -> list[int]:
    """In an order that depends on the sites, and not on the order in which they were given."""
    names, doses = np.array(problem.injections)[injections], stored_problem(problem).doses
    centres = site_centres(problem, injections).round(3)
    order = np.lexsort([names, doses[injections], *centres.T[::-1]])
    return [injections[index] for index in order]


def mean_errors(errors: Sequence[Errors]) -> Errors:
    def mean(values: list[float | None]) -> float | None:
        return None if None in values else float(np.mean(np.array(values, float)))

    return {name: mean([each[name] for each in errors]) for name in errors[0]}


def best_of_each(errors: Sequence[Errors]) -> Errors:
    """Every measure at whichever of these settings suits it best."""
    known = {name: [v for each in errors if (v := each[name]) is not None] for name in MEASURES}
    return {name: min(known[name], key=partial(loss_of, name), default=None) for name in MEASURES}
