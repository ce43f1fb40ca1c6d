"""Putting the main loop to sleep, and waking it from threads and signal handlers."""

import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

_BREATH = 0.05  # s between turns, so that a flood of events is taken in batches


class Alarm:
    """Wakes one sleeper. Unlike an Event, a SimpleQueue may be used from a signal handler."""

    def __init__(self) -> None:
        self._rings: queue.SimpleQueue[None] = queue.SimpleQueue()

    def ring(self) -> None:
        """Wake the sleeper, now or as soon as it sleeps."""
        if self._rings.empty():
            self._rings.put(None)

    def sleep_until(self, deadline: float) -> None:
        """Return when rung, or at a finite monotonic time."""
        time.sleep(_BREATH)
        with suppress(queue.Empty):
            self._rings.get(timeout=max(deadline - time.monotonic(), 0))


@contextmanager
def handling(handlers: Mapping[signal.Signals, Callable[[], None]]) -> Iterator[None]:
    """Call these on their signals. Only the main thread can, so in any other nothing is set."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        previous = {number: signal.signal(number, lambda got, _: handlers[got]()) for number in handlers}  # type: ignore[index]
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
