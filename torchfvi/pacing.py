"""Doing something from time to time, without letting it slow the solve."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_LONGEST_WAIT = 300.0


class Pace:
    """A chore is due every `seconds` at first, and more rarely as the solve grows long.

    However slow the chore, it takes at most a twentieth of the time.
    """

    def __init__(self, seconds: float) -> None:
        self._least, self._started = seconds, time.monotonic()
        self._next = self._started + seconds

    def due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        before = time.monotonic()
        yield
        now = time.monotonic()
        aged = min((now - self._started) / 10, _LONGEST_WAIT)
        self._next = now + max(self._least, aged, 19 * (now - before))


Listener = Callable[[float], None]
_LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Within this, `listener` hears what share of a long sweep is done."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def advanced(share: float) -> None:
    if (listener := _LISTENER.get()) is not None:
        listener(share)
