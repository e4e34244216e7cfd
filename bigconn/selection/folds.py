"""Splitting injections into folds, and averaging errors over them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.models.batches import by_brain
from bigconn.results.measures import MEASURES, OF_NEURONS, Errors, loss_of
from bigconn.store.problem import Problem, by_kind, stored_problem
from bigconn.store.sums import site_centres

Split = tuple[list[int], list[int]]  # train, held out

log = get_logger(__name__)


def splits(
    injections: list[int], folds: int, flag: str, problem: Problem | None = None
) -> list[Split]:
    """Dealt out in this order, each kind by itself, and each of a `problem`'s brains whole.

    A `flag` names the folds that a user will report. For others, too few brains are split up.
    """
    if folds > len(injections):
        raise InputError(
            f"{flag} is {folds}, and there are {len(injections)} injections to split. Give fewer."
        )
    held: list[set[int]] = [set() for _ in range(folds)]
    kinds = by_kind(stored_problem(problem).neurons, injections) if problem else {"": injections}
    for own in kinds.values():
        units = by_brain(problem, own) if problem else [[column] for column in own]
        if len(units) < min(folds, len(own)):
            if flag == "--folds" and len(units) > 1:
                raise InputError(
                    f"--folds is {folds}, and there are {len(units)} brains to split. Give fewer."
                )
            if flag == "--folds":
                log.warning("All are of one brain, so the errors are lower than for a new one.")
            units = [[column] for column in own]
        counts = [0] * folds
        for unit in sorted(units, key=len, reverse=True):
            fold = min(range(folds), key=lambda each: (counts[each], len(held[each])))
            counts[fold] += len(unit)
            held[fold].update(unit)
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

    names = dict.fromkeys(name for each in errors for name in each)  # a fold may lack a kind
    return {name: mean([each[name] for each in errors if name in each]) for name in names}


def best_of_each(errors: Sequence[Errors]) -> Errors:
    """Every measure at whichever of these settings suits it best."""
    names = [name for name in errors[0] if name.removeprefix(OF_NEURONS) in MEASURES]
    known = {name: [v for each in errors if (v := each[name]) is not None] for name in names}
    return {name: min(known[name], key=partial(loss_of, name), default=None) for name in names}
