"""The driver's hold on an iterate that is spread over a group of processes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import count
from typing import Any

from bigconn.blocks.threads import never
from bigconn.runtime.shard import Action, Advance, Command, GroupSpec, Report, Save
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder


class WorkerGroup(ABC):
    """A call that is interrupted leaves the group at the iterate before, which can be saved."""

    #: Seconds of work that make it worth sending a command.
    batch_seconds = 0.0

    def __init__(self, spec: GroupSpec, should_stop: Callable[[], bool]) -> None:
        #: After an error, the hosts to which it was traced.
        self.failed_hosts: list[str] = []
        self._spec, self._should_stop = spec, should_stop
        self._serials = count(1)
        self._base = self._level = 0

    def run(self, action: Action, level: int) -> list[Report]:
        """Move to a new iterate at `level`, with a report of each on the way.

        Several iterations at once cannot be interrupted, so ask for them only if they are quick.
        """
        spec = None if self._base else self._spec
        command = Command(next(self._serials), self._base, level, action, spec)
        is_batch = isinstance(action, Advance) and action.most > 1
        reports = self._execute(command, never if is_batch else self._should_stop)
        self._base, self._level = command.serial, level
        return list(reports)

    def save(self, folder: Folder) -> dict[str, ChunkedArray]:
        command = Command(next(self._serials), self._base, self._level, Save(folder))
        return dict(self._execute(command, never))

    @abstractmethod
    def _execute(self, command: Command, should_stop: Callable[[], bool]) -> Any:
        """The first process's answer. Raises `Interrupted` soon after `should_stop` is true."""

    @abstractmethod
    def close(self) -> None:
        """Have the processes give up their blocks."""
