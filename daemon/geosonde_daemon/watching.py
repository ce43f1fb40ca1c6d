"""File system events, which wake the main loop and hint at what to look at. Nothing depends on them."""

import os
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from watchdog import events
from watchdog.observers import Observer

from geosonde_daemon.logs import log

# Not opening and reading, which we do ourselves.
_KINDS = [
    *(events.FileCreatedEvent, events.FileModifiedEvent, events.FileClosedEvent, events.FileMovedEvent),
    *(events.FileDeletedEvent, events.DirCreatedEvent, events.DirMovedEvent, events.DirDeletedEvent),
    events.EventsLostEvent,
]


class Watcher(events.FileSystemEventHandler):
    """Watches some folders, and again after one of them has been replaced."""

    def __init__(self, folders: Collection[Path], wake: Callable[[], None]) -> None:
        self._folders, self._wake, self._lock = set(folders), wake, threading.Lock()
        self._hints: set[str] = set()
        self._lost = False
        self._observer: Any = None
        self._watched: dict[Path, tuple[int, int]] = {}

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        """Keep the event's paths as hints."""
        with self._lock:
            self._hints.update(os.fsdecode(path) for path in (event.src_path, event.dest_path) if path)
            self._lost |= isinstance(event, events.EventsLostEvent)
        self._wake()

    def take(self) -> tuple[set[str], bool]:
        """Return the paths that events have named since last time, and whether events may have been lost."""
        renewed = self._renew()
        with self._lock:
            taken, self._hints, self._lost = (self._hints, self._lost or renewed), set(), False
        return taken

    def _renew(self) -> bool:
        present = {}
        for folder in self._folders:
            with suppress(OSError):
                status = folder.stat()
                present[folder] = status.st_dev, status.st_ino
        # The observer lives on when a folder is deleted; only its emitter dies.
        dead = self._observer is not None and not all(emitter.is_alive() for emitter in self._observer.emitters)
        if present == self._watched and not dead:
            return False
        self.close()
        self._watched, observer = present, Observer()
        try:
            for folder in present:
                observer.schedule(self, str(folder), recursive=True, event_filter=_KINDS)
            observer.start()
            self._observer = observer
        except OSError as error:
            observer.stop()
            log.warning("no file events", reason=f"{error}; files will be found by the periodic scan")
        return True

    def close(self) -> None:
        """Stop watching."""
        if self._observer is not None:
            self._observer.stop()
            self._observer.join(2)
            self._observer = None
