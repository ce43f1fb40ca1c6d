"""Running rounds of housekeeping beside the main loop, and knowing when not to trust the clock."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from geosonde.errors import ServiceError
from geosonde_daemon.folders import Folders
from geosonde_daemon.health import Vitals
from geosonde_daemon.housekeeping import Housekeeping
from geosonde_daemon.ledger import Ledger, LedgerDamagedError
from geosonde_daemon.logs import log
from geosonde_daemon.manager import Manager
from geosonde_daemon.records import Moment

_DAY = 86400.0
_LEAP = 600.0  # s. After the clock leaps further ahead than this everything looks old, so ages are ignored for a day.


class Caretaker:
    """Runs one round at a time, on a thread, because checksums of a day's files would stall the loop."""

    def __init__(self, folders: Folders, vitals: Vitals, wake: Callable[[], None]) -> None:
        self._folders, self._vitals, self._wake = folders, vitals, wake
        self._manager: Manager | None = None
        self._in_use: frozenset[str] | None = None
        self._turning, self._busy = threading.Lock(), threading.Lock()
        self._last, self._ages_trusted_from = Moment.now(), 0.0
        self._damage: LedgerDamagedError | None = None

    @contextmanager
    def turning(self, manager: Manager) -> Iterator[None]:
        """Keep rounds from looking at a manager while it changes. Raise if one has found its ledger damaged."""
        with self._turning:
            if self._damage:
                raise self._damage
            self._manager, self._in_use = manager, None
            yield

    def leave(self) -> None:
        """Forget the manager, which has ended. A round that is under way removes nothing more."""
        with self._turning:
            self._manager = self._damage = None

    def start_round(self) -> None:
        """Start a round, unless one is under way."""
        if (manager := self._manager) and self._busy.acquire(blocking=False):
            threading.Thread(target=self._run, args=(manager,), name="housekeeping", daemon=True).start()

    def _run(self, manager: Manager) -> None:
        problem = ""
        try:
            with Ledger(self._folders.ledger) as ledger:
                ledger.verify(thorough=True)  # the main loop's connection can be served from memory for a long time
                problem = self._round(manager, ledger)
        except LedgerDamagedError as error:
            with self._turning:
                self._damage = error if self._manager is manager else None
            self._wake()
        except (ServiceError, OSError) as error:
            problem = str(error)
        finally:
            self._busy.release()
        self._vitals.notices["housekeeping"] = problem
        if problem:
            log.error("housekeeping incomplete", reason=problem)

    def _round(self, manager: Manager, ledger: Ledger) -> str:
        """Do a round, and return its first problem, if any."""

        def in_use() -> frozenset[str]:
            with self._turning:
                self._in_use = manager.in_use() if self._in_use is None else self._in_use
                return self._in_use

        now, settings = Moment.now(), manager.settings
        work = Housekeeping(settings, self._folders, ledger, in_use, self._vitals.newest_image, now.wall)
        work.stopping = lambda: self._manager is not manager
        if self._trusts_ages(now):
            work.by_age()
            if settings.retention.ledger_days:
                with self._turning:
                    images, sources = set(manager.deliveries.by_image), set(manager.scanner.files)
                ledger.prune(now.wall - settings.retention.ledger_days * _DAY, images, sources)
        work.by_space()
        if any(work.counts.values()):
            log.info("tidied", **work.counts)
        return next(iter(work.problems), "")

    def _trusts_ages(self, now: Moment) -> bool:
        if (now.wall - self._last.wall) - (now.monotonic - self._last.monotonic) > _LEAP:
            self._ages_trusted_from = now.monotonic + _DAY
        self._last, trusted = now, now.monotonic >= self._ages_trusted_from
        self._vitals.notices["clock"] = "" if trusted else "the clock leapt ahead: nothing is removed by age for a day"
        return trusted
