"""One pass of the manager over files that are all there, with progress and a summary: `geosonde process`."""

import signal
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import datetime
from functools import partial
from pathlib import Path

from platformdirs import user_cache_path
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from geosonde.errors import ServiceError, SettingsError
from geosonde.settings import Settings
from geosonde.steps.task import Slot, parse_product_name
from geosonde_daemon.executors import Executor
from geosonde_daemon.journal import Journal, Observer
from geosonde_daemon.ledger import Ledger
from geosonde_daemon.manager import Manager, Workplace
from geosonde_daemon.records import Fault, Job, JobKey, Moment, SlotRecord, State
from geosonde_daemon.scanner import Scanner
from geosonde_daemon.waking import Alarm, handling
from geosonde_daemon.worker import Result

_MOST_IGNORED = 10  # that are named


class Report(Observer):
    """Shows progress on standard error, and keeps what the summary needs."""

    def __init__(self) -> None:
        self.slots: dict[Slot, SlotRecord] = {}
        self.bad_forecasts: dict[str, Job] = {}
        self.notes: dict[str, None] = {}
        self._open: set[Slot] = set()
        self._began, self._console = time.monotonic(), Console(stderr=True)
        columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
        self.progress = Progress(*columns, console=self._console, transient=True, disable=not sys.stderr.isatty())
        self._line = self.progress.add_task("starting")

    def say(self, text: str) -> None:
        """Print a line of progress."""
        self._console.out(text, highlight=False)

    def job_changed(self, key: JobKey, job: Job, result: Result | None) -> None:
        """Show a job's start and end."""
        subject = key.subject if isinstance(key.subject, Slot) else Path(key.subject).name
        count = f"[{len(self.slots)}/{len(self.slots) + len(self._open)} slots]"
        if job.state is State.RUNNING:
            self.progress.update(self._line, description=f"{count} {subject}: {key.step}")
        elif job.state is State.DONE and job.outcome:
            self.say(f"{count} {subject}: {key.step} in {job.seconds or 0:.1f} s, {job.outcome.summary}")
            # A step that was refused, in a file whose others were not.
            self.notes |= dict.fromkeys(note for note in job.outcome.degradation if note.startswith(str(key.subject)))
        elif job.state is State.FAILED and isinstance(key.subject, str):
            self.bad_forecasts[key.subject] = job
        if result and result.trace:
            self.say(result.trace)

    def slot_changed(self, slot: Slot, record: SlotRecord) -> None:
        """Count the slots."""
        self._open.add(slot)
        if record.state.is_final:
            self._open.discard(slot)
            self.slots[slot] = record

    def conclude(self, out: Path, named: Sequence[Path] = ()) -> int:
        """Print the summary and return the exit status. A stray file in a folder is no failure unless it is `named`."""
        strays = {
            path for path, job in self.bad_forecasts.items() if job.fault is Fault.DAMAGED and job.started is None
        }
        strays -= set(map(str, named))
        errors = [job.reason for path, job in self.bad_forecasts.items() if path not in strays]
        ignored = [f"{self.bad_forecasts[path].reason}; ignored" for path in sorted(strays)]
        warnings = [*self.notes, *ignored[:_MOST_IGNORED]]
        warnings += [f"{len(ignored) - _MOST_IGNORED} more files ignored"] * (len(ignored) > _MOST_IGNORED)
        names = []
        for slot, record in sorted(self.slots.items()):
            made = (job.outcome for job in record.jobs.values() if job.outcome and job.state is State.DONE)
            names += [Path(path).name for outcome in made for path in outcome.files]
            errors += [f"{slot}: {record.reason}"] * (record.state is State.FAILED)
            warnings += [f"{slot}: skipped: {record.reason}"] * (record.state is State.SKIPPED)
            warnings += [f"{slot}: no {step}: {job.reason}" for step, job in record.skipped.items()]
            warnings += [f"{slot}: degraded: {'; '.join(record.degradation)}"] * bool(record.degradation)
        for line in [*(f"warning: {line}" for line in warnings), *(f"error: {line}" for line in errors)]:
            print(line, file=sys.stderr)
        listed = "".join(f"\n  {name}" for name in names) if len(names) <= 40 else ""
        seconds = time.monotonic() - self._began
        count = f"{len(names)} product{'s' * (len(names) != 1)}"
        print(f"Wrote {count} to {out} in {seconds:.0f} s{':' * bool(listed)}{listed}")
        return 1 if errors or not names else 0


class Pass:
    """Workers that see one set of files after another through to its end."""

    def __init__(self, settings: Settings, cache: Path, observers: Sequence[Observer]) -> None:
        self._settings, self._observers = settings.without_learning(), observers
        self._alarm, self._stopping = Alarm(), False
        self._executor = Executor(settings.processing, cache, self._alarm.ring)

    def run(self, place: Workplace, scanner: Scanner, ledger: Ledger) -> None:
        """Return when every job has ended."""
        manager = Manager(self._settings, place, scanner, Journal(ledger, self._observers), self._executor)
        with handling(dict.fromkeys((signal.SIGINT, signal.SIGTERM, signal.SIGHUP), self._stop)):
            while True:
                wake_at = manager.tick(Moment.now())
                if problem := next(iter(scanner.errors), manager.journal.trouble):
                    raise ServiceError(problem)
                if manager.is_idle:
                    return
                self._alarm.sleep_until(min(wake_at, time.monotonic() + 5))
                if self._stopping:
                    manager.release()
                    raise ServiceError("interrupted")

    def _stop(self) -> None:
        self._stopping = True
        self._alarm.ring()

    def close(self) -> None:
        """End the workers."""
        self._executor.close()


def _is_input(out: Path, path: str) -> bool:
    """Return whether a file is not one of our products. A cloud mask that lies elsewhere may be another system's."""
    product = parse_product_name(Path(path).name)
    return not product or (product[0] == "cma" and Path(path).parent != out)


def process(
    settings: Settings,
    paths: Sequence[Path],
    out: Path,
    bias_history: Path | None,
    look: Callable[[Path, Path], None] | None = None,
    first: datetime | None = None,
) -> int:
    """Make the products of every slot in some files and folders, and return the exit status.

    `look` is given the work and cache folders at the end, while they still hold what soundings need.
    """
    paths, out = [path.absolute() for path in paths], out.absolute()
    for path in paths:
        if not (path.is_file() or path.is_dir()):
            raise SettingsError(f"{path}: no such file or folder")
    cache, report = user_cache_path("geosonde"), Report()
    for folder in (out, cache):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            hint = "; set XDG_CACHE_HOME to a folder that can be" if folder == cache else ""
            raise ServiceError(f"{folder}: cannot be written to: {error.strerror}{hint}") from error
    scanner = Scanner(dict.fromkeys(paths, True), partial(_is_input, out))
    # In the cache folder, because a slot's work takes a gigabyte and /tmp may be memory.
    with (
        tempfile.TemporaryDirectory(prefix="process-", dir=cache, ignore_cleanup_errors=True) as work,
        Ledger(Path(work, "ledger.sqlite")) as ledger,
        closing(Pass(settings, cache, [report])) as workers,
        report.progress,
    ):
        place = Workplace(Path(work), cache, out, True, work, None, bias_history, first, keeps_soundings=bool(look))
        workers.run(place, scanner, ledger)
        report.progress.stop()
        if not report.slots:
            print(f"error: no satellite files that geosonde knows in {', '.join(map(str, paths))}", file=sys.stderr)
        status = report.conclude(out, paths)
        if look:
            look(Path(work), cache)
    return status
