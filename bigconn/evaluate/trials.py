"""A trial fits one model to some injections at each of several settings, and scores the rest.

A trial's name is a hash of all that determines it, and its scores are stored under that name. So
an interrupted cross-validation resumes, and one with other settings cannot pick up stale scores.
"""

import hashlib
import json
import logging
import tempfile
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass
from typing import Any

from bigconn.errors import DamagedStoreError, InputError, Interrupted
from bigconn.evaluate.measures import Errors, Squares, fit_squares, squares
from bigconn.jobs.controls import Controls
from bigconn.jobs.job import Job
from bigconn.jobs.settings import new_settings
from bigconn.models import MODELS
from bigconn.models.base import Request
from bigconn.runtime.runner import Runner
from bigconn.store.folder import Folder
from bigconn.store.manifest import read_manifest, write_manifest
from bigconn.store.problem import Problem


@dataclass(frozen=True)
class Trial:
    identity: str  # the problem's
    model: str
    train: list[int]
    held_out: list[int]
    values: list[float]  # of the setting that the model sweeps, ascending; or one dummy
    rank: int | str | None = None  # None if the model does not iterate
    seed: int = 0
    tol: float = 0.0
    max_iter: int | None = None
    #: For one fit with all its settings given, in place of a sweep.
    request: Request | None = None
    coarse_iter: int | None = None  # see `Controls`

    @property
    def fits(self) -> int:
        return 0 if self.rank is None else len(self.values)

    @property
    def name(self) -> str:
        fields = asdict(self)
        if not self.request:  # the names under which format 1 stored its scores
            del fields["request"], fields["coarse_iter"]
        digest = hashlib.sha256(json.dumps(fields).encode()).hexdigest()
        return f"{self.model}-{digest[:16]}"

    def stored(self, folder: Folder) -> list[Errors]:
        """The scores so far. Damaged ones count as none, and are computed again."""
        with suppress(InputError, DamagedStoreError):
            return list(read_manifest(folder / self.name, "trial").fields["scores"])
        return []

    def shares(self, folder: Folder) -> list[float]:
        """`Squares.shares` of the held-out injections, once a `request` has its score."""
        return list(read_manifest(folder / self.name, "trial").fields["shares"])

    def run(
        self,
        problem: Problem,
        folder: Folder,
        runner: Runner,
        checkpoint_every: float | None = None,
        alone: bool = False,
    ) -> list[Errors]:
        """Finish the trial. If it runs `alone` in a task, its fits are private and thrown away."""
        if self.rank is None:
            scores = []
            for value in self.values:
                if runner.should_stop():
                    raise Interrupted
                settings = new_settings(problem, self._request(value))
                found = squares(problem, MODELS[self.model].predictor(problem, settings))
                scores.append(self._score(found))
            self._store(folder, scores, found)
            return scores
        if not alone:
            return self._fit_each(problem, folder, None, runner, checkpoint_every)
        with tempfile.TemporaryDirectory() as private:
            return self._fit_each(problem, folder, Folder(private), runner, float("inf"))

    def _request(self, value: float) -> Request:
        swept = MODELS[self.model].swept
        request = self.request or {"model": self.model} | ({swept: value} if swept else {})
        solver = {} if self.rank is None else {"rank": self.rank, "seed": self.seed}
        return request | solver | {"injections": self.train}

    def _fit_each(
        self,
        problem: Problem,
        folder: Folder,
        private: Folder | None,
        runner: Runner,
        checkpoint_every: float | None,
    ) -> list[Errors]:
        """Each fit starts from the one before, which saw the same injections and no others."""
        assert self.rank is not None
        fits = private or folder / self.name / "fits"
        scores = [] if private or not fits.exists() else self.stored(folder)
        controls = Controls(self.tol, self.max_iter, None, checkpoint_every, self.coarse_iter)
        for index in range(len(scores), len(self.values)):
            request = self._request(self.values[index])
            init = (fits / str(index - 1)).url if index else None
            job = Job(problem, fits / str(index), request, controls, init, log_level=logging.DEBUG)
            fit = job.run(lambda: nullcontext(runner))
            scores.append(self._score(found := fit_squares(problem, fit)))
            if not private or len(scores) == len(self.values):
                self._store(folder, scores, found)
            fits.remove(str(index - 1))
        fits.remove()
        return scores

    def _score(self, found: Squares) -> Errors:
        return found.errors(self.held_out) | found.errors(self.train, prefix="train_")

    def _store(self, folder: Folder, scores: list[Errors], last: Squares) -> None:
        shares = last.shares(self.held_out) if self.request else None
        fields: dict[str, Any] = {"trial": asdict(self), "scores": scores, "shares": shares}
        write_manifest(folder / self.name, "trial", fields)
