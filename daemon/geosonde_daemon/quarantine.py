"""Moving unreadable files out of the import folders, each with a note of the reason."""

import math
import shutil
import time
from collections.abc import Callable, Collection
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

from geosonde.settings import Satellite
from geosonde_daemon.journal import Observer
from geosonde_daemon.logs import log
from geosonde_daemon.records import Fault, Job, JobKey, State
from geosonde_daemon.scanner import Entry
from geosonde_daemon.worker import Result

_MOST_AT_ONCE = 200


class _Suspect(NamedTuple):
    reason: str
    may_grow: bool
    since: float  # monotonic


class Quarantine(Observer):
    """Collects suspects. One that changes is cleared, and one that may still be arriving is given longer."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._suspects: dict[str, _Suspect] = {}
        self._look_at = math.inf
        self.count = 0

    def file_changed(self, path: str, entry: Entry | None) -> None:
        """Suspect a file that the scan found wanting."""
        self._suspects.pop(path, None)
        if entry and entry.problem:
            self._suspect(path, entry.problem, entry.fault)

    def job_changed(self, key: JobKey, job: Job, result: Result | None) -> None:
        """Suspect a file that a job could not read."""
        if isinstance(key.subject, str) and job.state is State.FAILED and job.fault in (Fault.DAMAGED, Fault.CUT_OFF):
            self._suspect(key.subject, job.reason, job.fault)
        for path, reason in (result.outcome.details.get("damaged", {}) if result and result.outcome else {}).items():
            self._suspect(path, reason, Fault.DAMAGED)

    def sweep(self, now: float, settings: Satellite, in_use: Callable[[], Collection[str]]) -> float:
        """Move the files whose time is up, and return when to sweep again. Both times are monotonic."""
        if now < self._look_at:
            return self._look_at
        # A file that is cut off stays for as long as its completion would still be used.
        patience = {False: settings.timeout_seconds, True: settings.timeout_seconds + settings.late_seconds}
        due = {path: suspect.since + patience[suspect.may_grow] for path, suspect in self._suspects.items()}
        needed = in_use()
        for path in [path for path, at in due.items() if at <= now and path not in needed][:_MOST_AT_ONCE]:
            del due[path]
            self._move(Path(path), self._suspects.pop(path).reason)
        self._look_at = max(min(due.values(), default=math.inf), now + 1)
        return self._look_at

    def _suspect(self, path: str, reason: str, fault: Fault | None) -> None:
        self._suspects.setdefault(path, _Suspect(reason, fault is not Fault.DAMAGED, time.monotonic()))
        self._look_at = min(self._look_at, time.monotonic() + 1)

    def _move(self, path: Path, reason: str) -> None:
        folder = self._folder / f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid4().hex[:8]}"
        try:
            folder.mkdir(parents=True)
            note = folder / ("reason.txt" if path.name != "reason.txt" else "reason.1.txt")
            note.write_text(reason + "\n", encoding="utf-8", errors="backslashreplace")
            shutil.move(path, folder / path.name)
        except OSError as error:
            if path.exists() or not (folder / path.name).exists():
                shutil.rmtree(folder, ignore_errors=True)
            log.warning("cannot quarantine", file=str(path), reason=error.strerror)
        else:
            self.count += 1
            log.warning("quarantined", file=str(path), moved_to=str(folder), reason=reason)
