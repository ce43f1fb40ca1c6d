"""A site's own commands, and announcing products to a Pytroll chain."""

import os
import re
import signal
import subprocess
import tempfile
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from geosonde.errors import ServiceError, SettingsError
from geosonde.inputs.instrument import instrument_on
from geosonde.settings import Announce, Settings, SiteTask
from geosonde.steps.task import Slot
from geosonde_daemon.journal import Observer
from geosonde_daemon.ledger import Followup, Ledger
from geosonde_daemon.logs import log
from geosonde_daemon.records import Job, JobKey, parse_time, slot_context

_ANNOUNCEMENT = ""  # a follow-up's task, when it is not a site's
_RECONNECTION = 1.0  # s that subscribers are given to find a new publisher, as what they miss is not sent again


class Commands:
    """Runs commands without a shell, each in a process group of its own that can be ended whole."""

    def __init__(self, notices: dict[str, str]) -> None:
        self._notices, self._running, self._closed = notices, set[subprocess.Popen](), False

    def run(self, name: str, task: SiteTask, values: Mapping[str, str] | None = None) -> bool:
        """Run a task to its end, and return whether it succeeded. `values` fill its {placeholders}."""
        given = values or {}
        arguments = [re.sub(r"\{(\w+)\}", lambda field: given.get(field[1], field[0]), part) for part in task.command]
        line = log.bind(
            step=f"task {name}", **{key: given[key] for key in ("platform", "region", "slot") if key in given}
        )
        try:
            problem = self._execute(arguments, task.timeout_seconds)
        except (OSError, ValueError) as error:
            problem = f"{arguments[0]} cannot be run: {getattr(error, 'strerror', error)}"
        self._notices[f"site_task {name}"] = problem and f"task {name}: {problem}"
        if problem:
            line.error("task failed", reason=problem)
        else:
            line.info("task done")
        return not problem

    def _execute(self, arguments: list[str], limit: float) -> str:
        environment = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
        with tempfile.TemporaryFile() as output:  # not a pipe, which a child's child could hold open
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            process = subprocess.Popen(arguments, env=environment, start_new_session=True, **streams)  # noqa: S603
            self._running.add(process)
            try:
                problem = f"exit status {process.returncode}" if process.wait(0 if self._closed else limit) else ""
            except subprocess.TimeoutExpired:
                _kill(process)
                process.wait()
                problem = f"timed out after {limit:g} s"
            self._running.discard(process)
            output.seek(max(output.seek(0, os.SEEK_END) - 500, 0))
            return problem and ": ".join(filter(None, [problem, output.read().decode(errors="replace").strip()]))

    def close(self) -> None:
        """End every command."""
        self._closed = True
        for process in list(self._running):
            _kill(process)


def _kill(process: subprocess.Popen) -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


class Announcer:
    """Publishes a posttroll message for each product."""

    def __init__(self, settings: Announce) -> None:
        try:
            from posttroll.message import Message
            from posttroll.publisher import Publisher
        except ImportError:
            raise SettingsError('announce.enabled needs the extra: pip install "geosonde[posttroll]"') from None
        self._topic, self._message = settings.topic.rstrip("/"), Message
        try:
            self._publisher = Publisher(settings.address, "geosonde").start()
        except Exception as error:  # ZeroMQ's own
            raise ServiceError(f"cannot publish on {settings.address}: {error}; set announce.address") from error

    def send(self, values: Mapping[str, str]) -> None:
        """Announce one product, with the keys that trollflow2 uses."""
        data = {
            "uri": values["path"],
            "uid": Path(values["path"]).name,
            "product": values["product"],
            "area": values["region"],
            "format": "nc",
            "platform_name": values["platform"],
            "sensor": [instrument_on(values["platform"]).name],
            "start_time": parse_time(values["slot"]).replace(tzinfo=None),
        }
        # Receivers refuse versions later than their own, and this one reaches them all.
        message = self._message(f"{self._topic}/{values['product']}", "file", data, version="v1.01")
        self._publisher.send(str(message))

    def close(self) -> None:
        """Stop publishing."""
        self._publisher.stop()


class Followups(Observer):
    """Pays what the ledger says is owed to products, on threads of its own, so that no slot waits for it."""

    def __init__(self, ledger: Path, settings: Callable[[], Settings], commands: Commands) -> None:
        self._ledger, self._settings, self._commands = ledger, settings, commands
        self._announcer = Announcer(settings().announce) if settings().announce.enabled else None
        self._stop, self._owed = threading.Event(), True  # by the last daemon, perhaps
        # Announcements have a thread to themselves, or a slow command would hold them up.
        self._wakes = {announcing: threading.Event() for announcing in (True, False)}
        self._threads = [threading.Thread(target=self._work, args=(kind,), daemon=True) for kind in self._wakes]
        for thread in self._threads:
            thread.start()

    def followups(self, key: JobKey, job: Job) -> list[Followup]:
        """Return the announcement and the tasks that a product is due."""
        if not (isinstance(key.subject, Slot) and job.outcome and job.outcome.files):
            return []
        values = {"path": job.outcome.files[0], "product": key.step, **slot_context(key.subject)}
        names = [name for name, task in self._settings().tasks.items() if task.after == key.step]
        owed = [Followup(name, values) for name in [_ANNOUNCEMENT] * bool(self._announcer) + names]
        self._owed |= bool(owed)
        return owed

    def recorded(self) -> None:
        """Say that all that `followups` has returned is in the ledger."""
        for wake in self._wakes.values() if self._owed else ():
            wake.set()
        self._owed = False

    def _work(self, announcing: bool) -> None:
        self._stop.wait(_RECONNECTION * announcing)
        paid: dict[int, Followup] = {}  # but not struck off, which a full disk can prevent
        while self._wakes[announcing].wait() and not self._stop.is_set():
            self._wakes[announcing].clear()
            try:
                with Ledger(self._ledger) as ledger:
                    for number, followup in ledger.followups().items():
                        ours = (followup.task == _ANNOUNCEMENT) == announcing and not self._stop.is_set()
                        if ours and (paid.get(number) == followup or self._pay(followup)):
                            paid[number] = followup
                            ledger.settle_followup(number)
                            del paid[number]
            except (ServiceError, OSError):  # the main loop reports and mends the ledger
                self._stop.wait(5)
                self._wakes[announcing].set()

    def _pay(self, followup: Followup) -> bool:
        """Return False if a stop cut it short, so that it is still owed."""
        settings = self._settings()
        if followup.task == _ANNOUNCEMENT and self._announcer:
            self._announcer.send(followup.values)
        task = settings.tasks.get(followup.task)
        for attempt in range(settings.processing.max_attempts):
            if not task or not task.after:
                break
            if attempt and self._stop.wait(settings.processing.retry_seconds * 2 ** (attempt - 1)):
                return False
            if self._commands.run(followup.task, task, followup.values):
                break
        else:
            return not self._stop.is_set()
        return True

    def close(self) -> None:
        """Stop. What is still owed stays in the ledger."""
        self._stop.set()
        self._commands.close()
        for wake, thread in zip(self._wakes.values(), self._threads, strict=True):
            wake.set()
            thread.join(5)
        if self._announcer:
            self._announcer.close()
