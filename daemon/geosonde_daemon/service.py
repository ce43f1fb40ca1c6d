"""The daemon: the manager's loop, with all that keeps it alive and tells the world how it is."""

import math
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial

from geosonde import __version__
from geosonde.errors import ServiceError, SettingsError
from geosonde.settings import Settings
from geosonde_daemon import health, logs, schedule, web
from geosonde_daemon.caretaker import Caretaker
from geosonde_daemon.check import check_startable
from geosonde_daemon.configuration import Source
from geosonde_daemon.executors import Executor
from geosonde_daemon.folders import Folders, holding
from geosonde_daemon.journal import Journal, Observer
from geosonde_daemon.ledger import LedgerDamagedError, LedgerUnavailableError
from geosonde_daemon.logs import log
from geosonde_daemon.manager import Manager, Workplace
from geosonde_daemon.metrics import Metrics
from geosonde_daemon.notify import Notifier
from geosonde_daemon.quarantine import Quarantine
from geosonde_daemon.records import Moment
from geosonde_daemon.recovery import open_ledger
from geosonde_daemon.scanner import Scanner
from geosonde_daemon.site_tasks import Commands, Followups
from geosonde_daemon.waking import Alarm, handling
from geosonde_daemon.watching import Watcher

_THOROUGH_EVERY = 120  # scans
_LONGEST_SLEEP = 10.0  # s; the loop turns even if the scheduler has stopped
_REPLACING = 30.0  # s that whoever removed an import folder has to put another there, before we do
_NEEDS_RESTART = {
    "paths": {"var", "satellite", "nwp", "export", "archive"},
    "processing": {"workers", "executor", "dask_scheduler", "use_events"},
    "http": {"host", "port", "preload"},
    "announce": {"enabled", "address", "topic"},
}


class Service:
    """One daemon on one tree. `run` returns after `stop`."""

    def __init__(self, source: Source, observers: Sequence[Observer] = ()) -> None:
        self._source, self.settings = source, source.load()
        check_startable(self.settings)
        self.folders, self.address = Folders.of(self.settings.paths), ""
        self.vitals, self._metrics, self._quarantine = health.Vitals(), Metrics(), Quarantine(self.folders.quarantine)
        self._observers = [logs.EventLog(), self.vitals, self._metrics, self._quarantine, *observers]
        self._alarm, self._notifier, self._commands = Alarm(), Notifier(), Commands(self.vitals.notices)
        self._stopping = self._reload_wanted = False
        self._free: dict[str, int] = {}
        self._raised: set[str] = set()
        self._caretaker = Caretaker(self.folders, self.vitals, self._alarm.ring)
        self._import_seen = time.monotonic()

    def stop(self) -> None:
        """Ask for a clean stop."""
        self._stopping = True
        self._alarm.ring()

    def reload(self) -> None:
        """Ask for the settings to be read again."""
        self._reload_wanted = True
        self._alarm.ring()

    def run(self, on_ready: Callable[[], None] = lambda: None) -> None:
        """Work until stopped."""
        with ExitStack() as stack:
            stack.enter_context(
                handling({signal.SIGTERM: self.stop, signal.SIGINT: self.stop, signal.SIGHUP: self.reload})
            )
            self.folders.create()
            stack.enter_context(holding(self.folders.lock, "another geosonde daemon"))
            logs.configure(self.settings.log, self.folders.log)
            site = web.Web(self.vitals, self._metrics, self.folders, lambda: self.settings, self._free)
            self.address = stack.enter_context(web.serving(site, self.settings.http))
            self._followups = stack.enter_context(
                closing(Followups(self.folders.ledger, lambda: self.settings, self._commands))
            )
            watched = self.folders[:2] if self.settings.processing.use_events else ()
            self._watcher = stack.enter_context(closing(Watcher(watched, self._alarm.ring)))
            self._schedule = stack.enter_context(closing(schedule.Schedule()))
            self._set_schedule()
            self._on_ready = on_ready
            self._keep_working()
        log.info("stopped")

    def _keep_working(self) -> None:
        damage = ""
        while not self._stopping:
            try:
                self._work(damage)
            except LedgerDamagedError as error:
                damage = str(error)
            except (LedgerUnavailableError, OSError) as error:  # on a full disk, wait for room
                damage, self.vitals.troubles["ledger"] = "", str(error)
                self._alarm.sleep_until(min(self._beat(), time.monotonic() + 2))

    def _work(self, damage: str) -> None:
        """Run one manager on one ledger. `damage` is what ended the last."""
        folders = self.folders
        folders.state.mkdir(parents=True, exist_ok=True)
        ledger, damage = open_ledger(folders, self.settings, damage)
        if damage:
            self.vitals.notices["ledger_rebuilt"] = damage
        with ledger, closing(Executor(self.settings.processing, folders.cache, self._alarm.ring)) as executor:
            scanner = Scanner({folders.satellite: False, folders.nwp: True})  # if they are one, it holds both
            place = Workplace(
                folders.work, folders.cache, folders.export, bias_history=folders.bias, keeps_soundings=True
            )
            journal = Journal(ledger, [*self._observers, self._followups])
            manager = Manager(self.settings, place, scanner, journal, executor)
            thorough_at = 0.0
            try:
                while not self._stopping:
                    ledger.verify(thorough=False)
                    if thorough := time.monotonic() >= thorough_at:
                        thorough_at = time.monotonic() + _THOROUGH_EVERY * self.settings.processing.scan_seconds
                    with self._caretaker.turning(manager):
                        wake_at = self._turn(manager, Moment.now(), thorough)
                    self._alarm.sleep_until(min(wake_at, self._beat()))
                self._notifier.send("STOPPING=1")
                manager.release()
            finally:
                self._caretaker.leave()

    def _turn(self, manager: Manager, now: Moment, thorough: bool) -> float:
        if self._reload_wanted:
            self._reload(manager)
        if step := self._schedule.follow_clock(now):
            log.warning("the clock was set", seconds=round(step))
        if not manager.scanner.errors:
            self._import_seen = now.monotonic
        elif now.monotonic - self._import_seen > _REPLACING:
            with suppress(ServiceError):  # the scan goes on reporting it
                self.folders.create()
        hints, lost = self._watcher.take()
        wake_at = manager.tick(now, hints, thorough=thorough or lost)
        self.vitals.troubles["ledger"] = manager.journal.trouble
        self.vitals.troubles["import"] = "; ".join(manager.scanner.errors[:3])
        if not manager.journal.trouble:
            self._followups.recorded()
        self.vitals.reading_forecasts = manager.is_reading_forecasts
        self.vitals.forecast_until = until = max((step.valid for step in manager.stores), default=None)
        self._metrics.forecast_until.set(until.timestamp() if until else math.nan)
        self._metrics.open_slots.set(len(manager.journal.open_slots()))
        self._metrics.quarantined.set(self._quarantine.count)
        if not self.vitals.ready:
            self.vitals.ready = True
            self._notifier.send("READY=1", "STATUS=healthy")
            log.info(
                "started", version=__version__, http=self.address, watching=sorted(set(map(str, self.folders[:2])))
            )
            self._on_ready()
        return min(wake_at, self._quarantine.sweep(now.monotonic, self.settings.satellite, manager.in_use))

    def _beat(self) -> float:
        """Record that the loop has turned, log changes in health, and return when the next beat is due."""
        now = self.vitals.heartbeat = time.monotonic()
        self._free.update(health.free_space(self.folders))
        findings = dict(health.alarms(self.vitals, self.settings, self._free, now))
        if findings.keys() != self._raised:
            for check in findings.keys() - self._raised:
                # A failing job has logged its own reason.
                log.error("alarm raised", check=check, **{"reason": findings[check]} if check != "failing_jobs" else {})
            if "low_disk" in findings.keys() - self._raised:
                self._caretaker.start_round()
            for check in self._raised - findings.keys():
                log.info("alarm cleared", check=check)
            self._raised = set(findings)
            self._notifier.send(f"STATUS={'; '.join(findings.values()) or 'healthy'}")
        return min(self._notifier.alive(), now + min(_LONGEST_SLEEP, self.settings.health.loop_seconds / 3 or math.inf))

    def _reload(self, manager: Manager) -> None:
        self._reload_wanted = False
        self._notifier.reloading()
        try:
            settings = self._source.load()
            check_startable(settings)
        except SettingsError as error:
            self.vitals.notices["settings"] = f"not reloaded: {error}"
            log.error("settings not reloaded; the old ones stay", reason=str(error))
        else:
            self.settings, held = _keeping_fixed(self.settings, settings)
            self.vitals.notices["settings"] = f"a restart is needed for {', '.join(held)}" if held else ""
            logs.configure(self.settings.log, self.folders.log)
            manager.reconfigure(self.settings)
            self._set_schedule()
            log.info("settings reloaded", **({"restart_needed_for": held} if held else {}))
        self._notifier.send("READY=1")

    def _set_schedule(self) -> None:
        settings = self.settings
        entries: dict[str, schedule.Entry] = {
            "scan": (self._alarm.ring, partial(schedule.every, settings.processing.scan_seconds)),
            "housekeeping": (self._caretaker.start_round, partial(schedule.every, settings.retention.interval_seconds)),
        }
        for name, task in settings.tasks.items():
            if task.cron:
                run = partial(self._commands.run, name, task)
                entries[f"task {name}"] = run, partial(schedule.cron, name, task.cron)
        self._schedule.replace(entries)


def _keeping_fixed(old: Settings, new: Settings) -> tuple[Settings, list[str]]:
    """Return new settings with the old values of those that only a restart changes, and the names of those."""
    held = []
    for name, keys in _NEEDS_RESTART.items():
        before, after = getattr(old, name), getattr(new, name)
        kept = {key: getattr(before, key) for key in sorted(keys) if getattr(before, key) != getattr(after, key)}
        held += [f"{name}.{key}" for key in kept]
        new = new.model_copy(update={name: after.model_copy(update=kept)})
    return new, held
