"""Masked nonnegative least squares with one weight for each pair of regions (Oh et al. 2014)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.groups import VoxelGroups
from bigconn.models.base import ClosedForm
from bigconn.models.nonnegative import nonnegative_least_squares
from bigconn.models.options import Request
from bigconn.models.settings import Settings
from bigconn.models.terms.near_field import Predictor
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import group_doses, stored_regions


@dataclass(frozen=True, kw_only=True)
class Regional(ClosedForm):
    model = "regional"
    storable = False

    @classmethod
    def check(cls, problem: Problem, request: Request) -> None:
        if problem.source.labels is None or problem.target.labels is None:
            raise InputError(
                f"The regional model needs source and target labels, and {problem.path} has none. "
                "Import it with labels, or leave the model out of --models."
            )

    def prediction(self, problem: Problem, settings: Settings, columns: Sequence[int]) -> Predictor:
        """Within a target region the loss depends on Y only through its observed sum and count."""
        level, fitted = stored_problem(problem).levels[0], self.columns(problem)
        sources, targets = (stored_regions(problem, s) for s in (problem.source, problem.target))
        assert sources is not None and targets is not None
        X = group_doses(problem, sources)
        shown = (X * (settings.batch_gains or 1))[:, fitted]
        counts, sums = np.zeros((2, targets.max() + 1, len(fitted)))
        for rows, Y in level.Y.chunks():
            M = level.M.read(rows.start, rows.stop)[:, fitted]
            counts += (regions := VoxelGroups.of(targets)[rows]).sums(M)
            sums += regions.sums(M * Y[:, fitted])
        weights = [
            nonnegative_least_squares(root[:, None] * shown.T, total / np.maximum(root, 1))
            for root, total in zip(np.sqrt(counts), sums, strict=True)
        ]
        prediction = np.array(weights) @ X[:, list(columns)]
        return lambda rows: prediction[targets[rows]]
