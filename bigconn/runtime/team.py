"""The driver's hold on an iterate that is spread over the members of a team."""

from collections.abc import Callable, Mapping
from itertools import count

from bigconn.blocks.threads import never
from bigconn.runtime.member import (
    Action,
    Advance,
    Brief,
    Examine,
    Load,
    Order,
    Refine,
    Report,
    Save,
    Start,
)
from bigconn.runtime.runner import Courier
from bigconn.store.checkpoints import Checkpoint
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder


class Team:
    """A call that is interrupted leaves the team at the iterate before, which can be saved."""

    def __init__(self, courier: Courier, brief: Brief, should_stop: Callable[[], bool]) -> None:
        self._courier, self._brief, self._should_stop = courier, brief, should_stop
        #: Seconds of work that make an order worth its journey.
        self.errand_seconds = courier.errand_seconds
        self._serials = count(1)
        self._base = self._level = 0

    def start(self, level: int) -> Report:
        return self._moved(Start(), level)[0]

    def load(self, checkpoint: Checkpoint) -> Report:
        return self._moved(Load(checkpoint), checkpoint.state.level)[0]

    def advance(self, most: int, done: Callable[[list[Report]], bool]) -> list[Report]:
        """Several iterations at once cannot be interrupted, so ask for them only if quick."""
        if most > 1:
            return self._moved(Advance(most, done), self._level, interruptible=False)
        return self._moved(Advance(), self._level)

    def refine(self) -> Report:
        return self._moved(Refine(), self._level - 1)[0]

    def examine(self, enough: float) -> Report:
        return self._moved(Examine(enough), self._level)[0]

    def save(self, folder: Folder) -> Mapping[str, ChunkedArray]:
        order = Order(next(self._serials), self._base, self._level, Save(folder))
        return dict(self._courier.deliver(order, never))

    def _moved(self, action: Action, level: int, interruptible: bool = True) -> list[Report]:
        brief = None if self._base else self._brief
        order = Order(next(self._serials), self._base, level, action, brief)
        reports = self._courier.deliver(order, self._should_stop if interruptible else never)
        self._base, self._level = order.serial, level
        return list(reports)
