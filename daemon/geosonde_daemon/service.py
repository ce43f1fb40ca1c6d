"""The daemon: the manager's loop, with all that keeps it alive and tells the world how it is."""

import math
import signal
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial

from geosonde import __version__
from geosonde.errors import ServiceError, SettingsError
from geosonde.settings import Settings
from geosonde_daemon import health, logs, schedule, web
from geosonde_daemon.check import check_startable
from geosonde_daemon.configuration import Source
from geosonde_daemon.executors import Executor
from geosonde_daemon.folders import Folders, holding
from geosonde_daemon.housekeeping import Housekeeping
from geosonde_daemon.journal import Journal, Observer
from geosonde_daemon.ledger import Ledger, LedgerDamagedError, LedgerUnavailableError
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
_LEAP = 600.0  # s
_DISTRUST = 86400.0  # s without removal by age after the clock leaps ahead, as then everything looks old
_NEEDS_RESTART = {
    "paths": {"var", "satellite", "nwp", "export", "archive"},
    "processing": {"workers", "executor", "dask_scheduler", "use_events"},
    "http": {"host", "port"},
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
        self._ages_trusted_from, self._damage_found = 0.0, ""
        self._manager: Manager | None = None
        self._turning, self._tidying = threading.Lock(), threading.Lock()
        self._in_use: frozenset[str] | None = None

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
            self._on_ready, damage = on_ready, ""
            while not self._stopping:
                try:
                    self._work(damage)
                except LedgerDamagedError as error:
                    damage = str(error)
                except (LedgerUnavailableError, OSError) as error:  # on a full disk, wait for room
                    self.vitals.troubles["ledger"] = str(error)
                    self._alarm.sleep_until(min(self._beat(), time.monotonic() + 2))
        log.info("stopped")

    def _work(self, damage: str) -> None:
        """Run one manager on one ledger."""
        folders, self._damage_found = self.folders, ""
        folders.state.mkdir(parents=True, exist_ok=True)
        ledger, damage = open_ledger(folders, self.settings, damage)
        if damage:
            self.vitals.notices["ledger_rebuilt"] = damage
        with ledger, closing(Executor(self.settings.processing, folders.cache, self._alarm.ring)) as executor:
            scanner = Scanner(
                {folders.nwp: True} | ({} if folders.satellite == folders.nwp else {folders.satellite: False})
            )
            journal = Journal(ledger, [*self._observers, self._followups])
            manager = Manager(
                self.settings, Workplace(folders.work, folders.cache, folders.export), scanner, journal, executor
            )
            thorough_at = 0.0
            try:
                while not self._stopping:
                    ledger.verify(thorough=False)
                    if self._damage_found:
                        raise LedgerDamagedError(self._damage_found)
                    if thorough := time.monotonic() >= thorough_at:
                        thorough_at = time.monotonic() + _THOROUGH_EVERY * self.settings.processing.scan_seconds
                    with self._turning:
                        self._manager, self._in_use = manager, None
                        wake_at = self._turn(manager, Moment.now(), thorough)
                    self._alarm.sleep_until(min(wake_at, self._beat()))
                self._notifier.send("STOPPING=1")
                manager.release()
            finally:
                self._manager = None

    def _turn(self, manager: Manager, now: Moment, thorough: bool) -> float:
        if self._reload_wanted:
            self._reload(manager)
        self._follow_clock(now)
        if manager.scanner.errors:
            with suppress(ServiceError):  # the scan goes on reporting it
                self.folders.create()
        hints, lost = self._watcher.take()
        wake_at = manager.tick(now, hints, thorough=thorough or lost)
        self.vitals.troubles["ledger"] = manager.journal.trouble
        self.vitals.troubles["import"] = "; ".join(manager.scanner.errors[:3])
        if not manager.journal.trouble:
            self._followups.recorded()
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

    def _follow_clock(self, now: Moment) -> None:
        if step := self._schedule.follow_clock(now):
            log.warning("the clock was set", seconds=round(step))
            if step > _LEAP:
                self._ages_trusted_from = now.monotonic + _DISTRUST

    def _beat(self) -> float:
        """Record that the loop has turned, log changes in health, and return when the next beat is due."""
        now = self.vitals.heartbeat = time.monotonic()
        self._free.update(health.free_space(self.folders))
        findings = dict(health.alarms(self.vitals, self.settings, self._free, now))
        if findings.keys() != self._raised:
            for check in findings.keys() - self._raised:
                log.error(
                    "alarm raised", check=check, **({} if check == "failing_jobs" else {"reason": findings[check]})
                )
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
        entries = {
            "scan": (self._alarm.ring, partial(schedule.every, settings.processing.scan_seconds)),
            "housekeeping": (self._start_tidying, partial(schedule.every, settings.retention.interval_seconds)),
        }
        for name, task in settings.tasks.items():
            if task.cron:
                entries[f"task {name}"] = (
                    partial(self._commands.run, name, task),
                    partial(schedule.cron, name, task.cron),
                )  # type: ignore[assignment]
        self._schedule.replace(entries)

    def _start_tidying(self) -> None:
        if self._manager and self._tidying.acquire(blocking=False):  # a long round lets the next ones pass
            threading.Thread(target=self._tidy, args=(self._manager,), name="housekeeping", daemon=True).start()

    def _tidy(self, manager: Manager) -> None:
        def in_use() -> frozenset[str]:
            with self._turning:
                self._in_use = manager.in_use() if self._in_use is None else self._in_use
                return self._in_use

        try:
            with self._turning:  # a leap of the clock starts a round at once, perhaps before the loop has seen it
                self._follow_clock(now := Moment.now())
            with Ledger(self.folders.ledger) as ledger:
                ledger.verify(thorough=True)  # the main loop's connection can be served from memory for a long time
                work = Housekeeping(self.settings, self.folders, ledger, in_use, self.vitals.newest_image, now.wall)
                work.stopping = lambda: self._manager is not manager
                trusted = time.monotonic() >= self._ages_trusted_from
                self.vitals.notices["clock"] = (
                    "" if trusted else "the clock leapt ahead: nothing is removed by age for a day"
                )
                if trusted:
                    work.by_age()
                work.by_space()
                if trusted and (days := self.settings.retention.ledger_days):
                    with self._turning:
                        images, sources = set(manager.deliveries.by_image), set(manager.scanner.files)
                    ledger.prune(work.now - days * 86400, images, sources)
            problem = next(iter(work.problems), "")
            if any(work.counts.values()):
                log.info("tidied", **work.counts)
        except LedgerDamagedError as error:
            self._damage_found, problem = str(error) * (self._manager is manager), ""
            self._alarm.ring()
        except (ServiceError, OSError) as error:
            problem = str(error)
        finally:
            self._tidying.release()
        self.vitals.notices["housekeeping"] = problem
        if problem:
            log.error("housekeeping incomplete", reason=problem)


def _keeping_fixed(old: Settings, new: Settings) -> tuple[Settings, list[str]]:
    """Return new settings with the old values of those that only a restart changes, and the names of those."""
    held = []
    for name, keys in _NEEDS_RESTART.items():
        before, after = getattr(old, name), getattr(new, name)
        kept = {key: getattr(before, key) for key in sorted(keys) if getattr(before, key) != getattr(after, key)}
        held += [f"{name}.{key}" for key in kept]
        new = new.model_copy(update={name: after.model_copy(update=kept)})
    return new, held
