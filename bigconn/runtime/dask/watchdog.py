"""Watching workers that have work in hand. Slow is fine; silent or motionless is hung."""

from collections.abc import Collection
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from bigconn.runtime.dask.link import HURRIED_SECONDS, Link, answer_of
from bigconn.runtime.dask.pool import WorkerPool

_PROBES_A_TIMEOUT = 4


@dataclass
class _Signs:
    """Each is a time of `Link.now`."""

    asked: float
    answered: float
    moved: float  # its threads used the processor
    excused: float  # they did that, or were waiting for another worker
    cpu_time: int | None = None
    probe: Future[Any] | None = None


class Watchdog:
    """It asks nothing of anyone until the work has taken a while."""

    def __init__(self, link: Link, pool: WorkerPool) -> None:
        self._link, self._pool = link, pool
        self._signs: dict[str, _Signs] = {}
        self._hurried: float | None = None

    def hung(self, names: Collection[str]) -> list[str]:
        now, timeout = self._link.now(), self._pool.timeout
        if self._hurried is None and self._link.should_stop():
            self._hurried = now
        hurry = self._hurried is not None
        interval = min(timeout, HURRIED_SECONDS if hurry else timeout) / _PROBES_A_TIMEOUT
        self._signs = {name: self._signs.get(name) or _Signs(now, now, now, now) for name in names}
        hung = []
        for name, signs in self._signs.items():
            if signs.probe and signs.probe.done():
                self._note(signs, answer_of(signs.probe), now)
            if not signs.probe and now - signs.asked >= interval:
                signs.asked, signs.probe = now, self._link.call(name, "status")
            silent = now - max(signs.answered, self._hurried or 0) > HURRIED_SECONDS
            if now - signs.excused > timeout or (hurry and silent):
                hung.append(name)
        return hung

    def all_still(self, timeout: float) -> bool:
        """Whether each waits for another, as they do after a message is lost."""
        now = self._link.now()
        return all(now - signs.moved > timeout for signs in self._signs.values())

    def close(self) -> None:
        for signs in self._signs.values():
            if signs.probe:
                signs.probe.cancel()

    @staticmethod
    def _note(signs: _Signs, answer: tuple[int, bool] | None, now: float) -> None:
        signs.probe = None
        if answer:
            cpu_time, waiting = answer
            signs.answered = now
            if cpu_time != signs.cpu_time:
                signs.cpu_time, signs.moved = cpu_time, now
            if waiting or signs.moved == now:
                signs.excused = now
