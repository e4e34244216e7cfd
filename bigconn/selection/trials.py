"""A trial fits some estimators to the same injections, and scores each on the rest.

A trial's name is a hash of all that determines it, and its scores are stored under that name. So
an interrupted search resumes, and one with other settings cannot pick up stale scores.
"""

import logging
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property

from bigconn._version import __version__
from bigconn.errors import DamagedStoreError, InputError, Interrupted
from bigconn.executors.base import Host
from bigconn.executors.local import LocalExecutor
from bigconn.jobs.controls import Controls
from bigconn.jobs.destination import fingerprint
from bigconn.jobs.job import Job, Stop
from bigconn.jobs.lifecycle import LifeCycle
from bigconn.jobs.resuming import data_fingerprint
from bigconn.models.base import ClosedForm, Estimator
from bigconn.models.populations import is_mixed
from bigconn.models.prediction import with_doses
from bigconn.results.fit import Fit
from bigconn.results.measures import Errors, Squares, fit_squares, squares
from bigconn.store.claim import Claim
from bigconn.store.derived import derived
from bigconn.store.folder import Folder
from bigconn.store.manifest import read_manifest, write_manifest
from bigconn.store.problem import Problem, by_kind, shared_problem, stored_problem
from bigconn.store.thinned import thinned


@dataclass(frozen=True)
class Trial:
    identity: str  # the problem's
    data: str  # a hash of that, and of what it leaves out: the labels and the atlas
    #: All of one kind. In the solver, each starts from the one before.
    estimators: Sequence[Estimator]
    held_out: list[int]
    controls: Controls
    #: A closed form's draft predicts only what is held out, and only on a sample of many targets.
    is_draft: bool = False

    @classmethod
    def of(
        cls,
        problem: Problem,
        estimators: Sequence[Estimator],
        held_out: list[int],
        controls: Controls,
        is_draft: bool = False,
    ) -> "Trial":
        atlas = stored_problem(problem).manifest.fields["atlas"]
        data = derived(problem, "data", lambda: fingerprint(data_fingerprint(problem), atlas))
        return cls(problem.identity, data, estimators, held_out, controls, is_draft)

    @property
    def iterates(self) -> bool:
        return not isinstance(self.estimators[0], ClosedForm)

    @property
    def fits(self) -> int:
        """As progress is counted."""
        return len(self.estimators) if self.iterates else 1

    @cached_property
    def name(self) -> str:
        requests = [each.request() for each in self.estimators]
        how = replace(self.controls, checkpoint_every=None) if self.iterates else self.is_draft
        digits = fingerprint(__version__, self.data, requests, self.held_out, how)
        return f"{self.estimators[0].model}-{digits}"

    def stored(self, folder: Folder) -> list[Errors]:
        """The scores so far. Damaged ones count as none, and are computed again."""
        with suppress(InputError, DamagedStoreError):
            return list(read_manifest(folder / self.name, "trial").fields["scores"])
        return []

    def parts(self, folder: Folder) -> dict[str, list[float]]:
        """`Squares.parts` of the held-out injections, for the last estimator."""
        return dict(read_manifest(folder / self.name, "trial").fields["parts"])

    def run(self, job: Job, folder: Folder) -> None:
        """By the solver, on all of a job's hosts and with checkpoints in the folder."""
        fits = folder / self.name / "fits"
        scores = self.stored(folder) if fits.exists() else []
        for index in range(len(scores), len(self.estimators)):
            scores.append(self._score(found := self._solved(job, fits, index, self.controls)))
            self._store(folder, scores, found)
            fits.remove(str(index - 1))
        fits.remove()

    def run_alone(self, path: str, folder: Folder, host: Host, should_stop: Stop) -> None:
        """In one task. Its fits are private, and are thrown away."""
        problem, scores = shared_problem(path, self.identity), []
        if self.iterates:
            controls = replace(self.controls, checkpoint_every=float("inf"))
            with tempfile.TemporaryDirectory() as private, Claim(Folder(private)) as claim:
                alone = nullcontext(LocalExecutor(host, should_stop))
                job = Job(problem, claim, lambda _: alone, should_stop)
                for index in range(len(self.estimators)):
                    found = self._solved(job, Folder(private), index, controls)
                    scores.append(self._score(found))
                    Folder(private).remove(str(index - 1))
        else:
            for estimator in self.estimators:
                if should_stop():
                    raise Interrupted
                scores.append(self._score(found := self._evaluated(problem, estimator)))
        self._store(folder, scores, found)

    def _evaluated(self, problem: Problem, estimator: Estimator) -> Squares:
        assert isinstance(estimator, ClosedForm)
        neurons = stored_problem(problem).neurons
        scored = self.held_out if self.is_draft else range(problem.k)
        if estimator.knows_kinds or not is_mixed(neurons, estimator.injections):
            return self._of_columns(problem, estimator, list(scored))
        fitted = by_kind(neurons, estimator.columns(problem))  # a baseline takes each by itself
        first, *rest = (
            self._of_columns(problem, replace(estimator, injections=fitted[kind]), own)
            for kind, own in by_kind(neurons, scored).items()
        )
        return sum(rest, first)

    def _of_columns(self, problem: Problem, estimator: ClosedForm, columns: list[int]) -> Squares:
        problem = thinned(problem) if self.is_draft else problem
        settings = estimator.calibrated(problem)
        linear = (estimator.draft if self.is_draft else estimator.prediction)(
            problem, settings, columns
        )
        some = columns if len(columns) < problem.k else None
        return squares(problem, with_doses(problem, settings, linear, columns), some)

    def _solved(self, job: Job, fits: Folder, index: int, controls: Controls) -> Squares:
        life_cycle = LifeCycle(
            job,
            self.estimators[index].request(),
            controls,
            init=Fit(fits / str(index - 1)) if index else None,
            callbacks=[job.note_progress],
            log_level=logging.DEBUG,
        )
        return fit_squares(job.problem, life_cycle.run(fits / str(index)))

    def _score(self, found: Squares) -> Errors:
        train = self.estimators[0].injections or []
        apart = is_mixed(found.neurons, [*train, *self.held_out])
        errors = found.errors(self.held_out, "", apart)
        return errors if self.is_draft else errors | found.errors(train, "train_", apart)

    def _store(self, folder: Folder, scores: list[Errors], last: Squares) -> None:
        parts = {name: each.tolist() for name, each in last.parts(self.held_out).items()}
        write_manifest(folder / self.name, "trial", {"scores": scores, "parts": parts})
