"""Masked nonnegative least squares with one weight for each pair of regions (Oh et al. 2014)."""

import numpy as np

from bigconn.errors import InputError
from bigconn.models.base import Model, Predictor, Request
from bigconn.models.nonnegative import nonnegative_least_squares
from bigconn.models.settings import Settings
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import region_sums, stored_regions


class Regional(Model):
    name = "regional"
    storable = False

    def check(self, problem: Problem, request: Request) -> None:
        if problem.source.labels is None or problem.target.labels is None:
            raise InputError(
                f"The regional model needs source and target labels, and {problem.path} has none. "
                "Import it with labels, or leave the model out of --models."
            )

    def predictor(self, problem: Problem, settings: Settings) -> Predictor:
        """Within a target region the loss depends on Y only through its observed sum and count."""
        level, columns = stored_problem(problem).levels[0], settings.injections or range(problem.k)
        sources, targets = (stored_regions(problem, s) for s in (problem.source, problem.target))
        assert sources is not None and targets is not None
        X = np.zeros((sources.max() + 1, problem.k))
        for rows, chunk in level.X.chunks():
            X += region_sums(sources, rows, chunk)
        counts, sums = np.zeros((2, targets.max() + 1, len(columns)))
        for rows, Y in level.Y.chunks():
            M = level.M.read(rows.start, rows.stop)[:, columns]
            counts += region_sums(targets, rows, M)
            sums += region_sums(targets, rows, M * Y[:, columns])
        weights = [
            nonnegative_least_squares(root[:, None] * X[:, columns].T, total / np.maximum(root, 1))
            for root, total in zip(np.sqrt(counts), sums, strict=True)
        ]
        prediction = np.array(weights) @ X
        return lambda rows: prediction[targets[rows]]
