"""Work that goes by the clock, in UTC, on APScheduler; and noticing when that clock is set."""

import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.combining import OrTrigger
from apscheduler.triggers.cron import CronTrigger
from apscheduler.triggers.interval import IntervalTrigger

from geosonde.errors import SettingsError
from geosonde_daemon.records import Moment

_DAYS = "sun", "mon", "tue", "wed", "thu", "fri", "sat"
Entry = tuple[Callable[[], object], Callable[[], BaseTrigger]]  # a call, and what makes its trigger
_LEAST_STEP = 5.0  # s; the schedule absorbs smaller ones


class _FromNow(BaseTrigger):
    """Skips the times that were missed. APScheduler would list them all, and a year's worth exhausts memory."""

    def __init__(self, trigger: BaseTrigger) -> None:
        self._trigger = trigger

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime | None:
        """Return the first time after now."""
        return self._trigger.get_next_fire_time(None, max(now, previous_fire_time or now) + timedelta(microseconds=1))


def every(seconds: float) -> BaseTrigger:
    """Return a trigger with this period."""
    return IntervalTrigger(seconds=seconds, timezone=UTC)


def cron(name: str, expression: str) -> BaseTrigger:
    """Return the trigger of a task's five-field expression, as cron reads it.

    APScheduler's own reading counts weekdays from Monday, and wants both kinds of day to match where cron wants either.
    """
    try:
        if len(expression.split()) != 5:
            raise ValueError("it needs five fields: minute, hour, day, month, weekday")
        minute, hour, day, month, weekday = expression.split()
        common = {"minute": minute, "hour": hour, "month": month, "timezone": UTC}
        if day.startswith("*") or weekday.startswith("*"):
            return CronTrigger(day=day, day_of_week=_weekdays(weekday), **common)
        return OrTrigger([CronTrigger(day=day, **common), CronTrigger(day_of_week=_weekdays(weekday), **common)])
    except ValueError as error:
        raise SettingsError(f"tasks.{name}.cron: {expression!r}: {error}") from error


def _weekdays(field: str) -> str:
    names = []
    for item in re.sub("|".join(_DAYS), lambda day: str(_DAYS.index(day[0])), field.lower()).split(","):
        match = re.fullmatch(r"(?:\*|([0-7])(?:-([0-7]))?)(?:/([1-7]))?", item)
        if not match:
            raise ValueError("weekdays are 0 (Sunday) to 7, or sun to sat")
        first, last = int(match[1] or 0), int(match[2] or match[1] or 6)
        names += [_DAYS[day % 7] for day in range(first, last + 7 * (last < first) + 1, int(match[3] or 1))]
    return ",".join(dict.fromkeys(names))


class Schedule:
    """Some calls and their triggers."""

    def __init__(self) -> None:
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={"default": ThreadPoolExecutor(16)},
            job_defaults={"misfire_grace_time": None, "coalesce": True},  # late is better than never
        )
        self._entries: Mapping[str, Entry] = {}
        self._offset = _clock_offset(Moment.now())
        self._scheduler.start()

    def replace(self, entries: Mapping[str, Entry]) -> None:
        """Keep to these calls from now on."""
        self._entries = entries
        self._scheduler.remove_all_jobs()
        for name, (call, trigger) in entries.items():
            self._scheduler.add_job(call, _FromNow(trigger()), id=name, name=name)

    def follow_clock(self, now: Moment) -> float:
        """Start afresh if the wall clock has been set, and return by how many seconds it was."""
        step, self._offset = _clock_offset(now) - self._offset, _clock_offset(now)
        if abs(step) < _LEAST_STEP:
            return 0.0
        self.replace(self._entries)
        return step

    def close(self) -> None:
        """Start nothing more."""
        self._scheduler.shutdown(wait=False)


def _clock_offset(now: Moment) -> float:
    return now.wall - now.monotonic
