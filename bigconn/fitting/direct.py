"""Storing a model that takes no iterations as a fit."""

import time
from collections.abc import Callable

import numpy as np

from bigconn._version import __version__
from bigconn.errors import Interrupted
from bigconn.evaluate.measures import squares
from bigconn.jobs.job import Job
from bigconn.jobs.settings import new_settings, resumed_settings
from bigconn.models import MODELS
from bigconn.models.settings import Settings
from bigconn.results.fit import Fit, create_fit
from bigconn.store.checkpoints import Checkpoints, State
from bigconn.store.chunks import ChunkedArray
from bigconn.store.claim import Claim
from bigconn.store.folder import Folder
from bigconn.store.manifest import read_manifest
from bigconn.store.problem import Problem, stored_problem


def fit_directly(job: Job, should_stop: Callable[[], bool]) -> Fit:
    """Make the fit if its folder is vacant, and finish it if it was cut off."""
    problem, folder = job.problem, job.folder
    if folder.is_vacant():
        create_fit(folder, problem, new_settings(problem, job.request), job.choice)
    settings = resumed_settings(read_manifest(folder, "fit"), problem, job.request)
    with Claim(folder) as claim:
        if Checkpoints(folder).recover() is None:
            _commit(problem, settings, Checkpoints(folder), claim, should_stop)
    return Fit(folder)


def _commit(
    problem: Problem,
    settings: Settings,
    checkpoints: Checkpoints,
    claim: Claim,
    should_stop: Callable[[], bool],
) -> None:
    began, model = time.monotonic(), MODELS[settings.model]
    factors, level = model.factors(problem, settings), stored_problem(problem).levels[0]
    width = factors.U(slice(0, 1)).shape[1]

    def save(folder: Folder) -> dict[str, ChunkedArray]:
        arrays = {}
        for name, like, rows in (
            ("U", level.Y, lambda start, stop: factors.U(slice(start, stop))),
            ("V", level.X, lambda start, stop: factors.V(np.arange(start, stop))),
        ):
            if should_stop():
                raise Interrupted
            shape = (like.shape[0], width)
            array = ChunkedArray(folder / name, shape, settings.dtype, like.chunk_rows)
            arrays[name] = array.made_of(rows)
        return arrays

    errors = squares(problem, model.predictor(problem, settings)).voxel[0]
    loss, seconds = (
        float(errors[settings.injections or slice(None)].sum()),
        time.monotonic() - began,
    )
    state = State(0, 0, 0, loss, seconds, "complete", 0.0, None, [], __version__)
    checkpoints.commit(state, np.array([[0, 0, loss, seconds]]), {}, save, claim.check)
