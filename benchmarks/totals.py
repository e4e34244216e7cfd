"""Whether the direct method predicts as much signal in all as held-out experiments show."""

from typing import Any

from brain import wild_type
from classes import cre_lines
from harness import Context
from models import FOLDS, held_out_squares, split

from bigconn import open_problem


def held_out_totals(context: Context) -> dict[str, Any]:
    """Predicted over measured, at the settings from which a search starts."""
    usual = {"method": "direct", "smoothing": 4, "blend": 0.25}
    of_tables, found = {"smoothing": 5}, {}
    for name, problem, settings in (
        ("wild_type", wild_type(context), of_tables),
        ("cre_lines", cre_lines(context), of_tables | {"classes": "line"}),
        ("visual34", open_problem(context.visual34()), usual),
        ("isocortex", open_problem(context.whole_brain()), usual),
    ):
        (folds,) = held_out_squares(problem, [[settings] * FOLDS])
        predicted, measured = sum(
            each.totals[..., split(problem.k, fold)[1]].sum(axis=(1, 2))
            for fold, each in enumerate(folds)
        )
        found[name] = predicted / measured
    return found
