"""Storing the kernel model as a fit. It takes one pass over the data, and no iterations."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bigconn._version import __version__
from bigconn.errors import Interrupted
from bigconn.evaluate.baselines import KernelModel, kernel_predictor
from bigconn.evaluate.measures import squares
from bigconn.jobs.request import Request
from bigconn.jobs.settings import resumed_settings
from bigconn.store.checkpoints import Checkpoints, State
from bigconn.store.chunks import ChunkedArray
from bigconn.store.claim import Claim
from bigconn.store.fit import Fit, create_fit
from bigconn.store.folder import Folder
from bigconn.store.manifest import read_manifest
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.settings import Settings

_FAINTEST = 1e-20  # of a weight in V; subnormal numbers would slow every query


def fit_kernel(
    problem: Problem,
    folder: Folder,
    named: Request,
    choice: Mapping[str, Any] | None,
    should_stop: Callable[[], bool],
) -> Fit:
    """Make the fit if the folder is vacant, and finish it if it was cut off."""
    if folder.is_vacant():
        rank, dtype = len(named.injections or range(problem.k)), named.dtype or "float32"
        settings = Settings(rank, 0.0, 0, 1, dtype, True, named.injections, None, "kernel")
        create_fit(folder, problem, replace(settings, sigma=named.sigma), choice)
    settings = resumed_settings(read_manifest(folder, "fit"), problem, named)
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
    assert settings.sigma is not None
    began, columns = time.monotonic(), settings.injections or list(range(problem.k))
    model, level = KernelModel(problem, columns, settings.sigma), stored_problem(problem).levels[0]

    def V(rows: slice) -> np.ndarray:
        weights = model.V(level.source.position.read(rows.start, rows.stop))
        return np.where(weights < _FAINTEST, 0, weights)

    def written(
        folder: Folder, like: ChunkedArray, rows: Callable[[slice], np.ndarray]
    ) -> ChunkedArray:
        shape = (like.shape[0], len(columns))
        array = ChunkedArray(folder, shape, settings.dtype, like.chunk_rows)
        if should_stop():
            raise Interrupted
        return array.made_of(lambda start, stop: rows(slice(start, stop)))

    def save(folder: Folder) -> dict[str, ChunkedArray]:
        return {
            "U": written(folder / "U", level.Y, model.U),
            "V": written(folder / "V", level.X, V),
        }

    errors = squares(problem, kernel_predictor(problem, columns, settings.sigma)).voxel[0]
    loss, seconds = float(errors[columns].sum()), time.monotonic() - began
    state = State(0, 0, 0, loss, seconds, "complete", 0.0, None, [], __version__)
    checkpoints.commit(state, np.array([[0, 0, loss, seconds]]), {}, save, claim.check)
