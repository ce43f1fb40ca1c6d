"""Whether the operator should be woken, and why. docs/runbook.md has each alarm's cause and cure."""

import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from geosonde.settings import Settings
from geosonde.steps.task import Slot
from geosonde_daemon.folders import Folders
from geosonde_daemon.journal import Observer
from geosonde_daemon.records import Fault, Job, JobKey, SlotRecord, State
from geosonde_daemon.scanner import Entry
from geosonde_daemon.worker import Result

ALARMS = "stuck_loop", "stale_feed", "stale_products", "forecast_running_out", "failing_jobs", "low_disk", "cannot_work"
_MOST_BAD_FORECASTS = 10


class Finding(NamedTuple):
    """An alarm or a warning."""

    check: str
    message: str


@dataclass
class Vitals(Observer):
    """What health is judged on. The main loop writes it and other threads read it. Times are monotonic."""

    started: float = field(default_factory=time.monotonic)
    heartbeat: float = field(default_factory=time.monotonic)
    ready: bool = False
    last_file: dict[str, float] = field(default_factory=dict)  # by feed
    last_product: dict[tuple[str, str], float] = field(default_factory=dict)  # by feed and region
    newest_image: datetime | None = None
    forecast_until: datetime | None = None
    reading_forecasts: bool = False  # so `forecast_until` is about to change
    newest_done: dict[tuple[str, str], tuple[Slot, list[str]]] = field(default_factory=dict)  # with its degradation
    failing: dict[JobKey, tuple[str, float]] = field(default_factory=dict)  # with the reason, and since when
    bad_forecasts: dict[str, str] = field(default_factory=dict)
    troubles: dict[str, str] = field(default_factory=dict)  # what stops work now, by where it arose
    notices: dict[str, str] = field(default_factory=dict)  # warnings, by where they arose

    def file_changed(self, path: str, entry: Entry | None) -> None:
        """Note a sign of life from a feed."""
        self.bad_forecasts.pop(path, None)
        if entry and entry.name and entry.name.feed and not entry.problem:
            self.last_file[entry.name.feed] = entry.changed

    def job_changed(self, key: JobKey, job: Job, result: Result | None) -> None:
        """Note a job that is failing, or that no longer is."""
        if job.outcome and "warnings" in job.outcome.details and isinstance(key.subject, Slot):
            lines = (f"{key.subject.platform}: {line}" for line in job.outcome.details["warnings"])
            self.notices[f"{key.step} {key.subject.platform}"] = "; ".join(lines)
        if job.state in (State.DONE, State.SKIPPED):
            self.failing.pop(key, None)
            if isinstance(key.subject, str):
                self.bad_forecasts.pop(key.subject, None)
                self.failing = {other: why for other, why in self.failing.items() if isinstance(other.subject, Slot)}
        elif isinstance(key.subject, str) and job.fault in (Fault.INPUT, Fault.DAMAGED, Fault.CUT_OFF):
            self.bad_forecasts = dict([*self.bad_forecasts.items(), (key.subject, job.reason)][-_MOST_BAD_FORECASTS:])
        elif result and result.fault is not Fault.LOST_WORK and job.state is State.WAITING:
            self.failing[key] = result.message, time.monotonic()
        elif job.state is State.FAILED:
            self.failing[key] = job.reason, time.monotonic()

    def slot_changed(self, slot: Slot, record: SlotRecord) -> None:
        """Note the newest image, and that a slot is lost or made. A later slot that is made clears its failure."""
        line = record.feed, slot.region
        newest = self.newest_done.get(line)
        if record.state is State.DONE:
            self.last_product[line] = time.monotonic()
            if not newest or slot.time >= newest[0].time:
                self.newest_done[line] = slot, record.degradation
        if record.state.is_final:
            is_news = record.state is State.FAILED and (not newest or slot.time > newest[0].time)
            self.failing = {key: why for key, why in self.failing.items() if not _supersedes(slot, record, key)}
            if is_news:
                self.failing[JobKey("slot", slot)] = record.reason, time.monotonic()
        if record.completeness > 0.5:  # so that one stray file with a wrong date raises no alarm
            self.newest_image = max(slot.time, self.newest_image or slot.time)


def _supersedes(slot: Slot, record: SlotRecord, key: JobKey) -> bool:
    """Return whether a slot's end makes an earlier failure old news."""
    other = key.subject
    if not isinstance(other, Slot):
        return False
    later = (other.platform, other.region) == (slot.platform, slot.region) and other.time < slot.time
    return other == slot or (later and record.state is not State.SKIPPED)


def free_space(folders: Folders) -> dict[str, int]:
    """Return the bytes that are free for each folder."""
    free = {}
    for name, folder in folders._asdict().items():
        with suppress(OSError):
            free[name] = shutil.disk_usage(folder).free
    return free


def alarms(vitals: Vitals, settings: Settings, free: Mapping[str, int], now: float) -> list[Finding]:
    """Return what is wrong enough to wake someone."""
    limits, found = settings.health, list(_stale(vitals, settings, now))
    if limits.loop_seconds and now - vitals.heartbeat > limits.loop_seconds:
        found.append(Finding("stuck_loop", f"the main loop has not turned for {now - vitals.heartbeat:.0f} s"))
    image, until = vitals.newest_image, vitals.forecast_until
    judged = limits.forecast_hours and not vitals.reading_forecasts
    if judged and image and until and until - image < timedelta(hours=limits.forecast_hours):
        message = f"the forecast ends at {until:%Y-%m-%d %H:%M}, and the newest image is of {image:%Y-%m-%d %H:%M}"
        found.append(Finding("forecast_running_out", message))
    elif judged and image and not until and now - vitals.started > settings.nwp.wait_seconds:
        found.append(Finding("forecast_running_out", "there is no forecast"))
    for key, (reason, since) in list(vitals.failing.items())[-10:]:
        # A satellite that has left service has no later slot to clear its last failure.
        if not limits.product_seconds or now - since < limits.product_seconds:
            step = "" if key.step == "slot" else f"{key.step} of "
            found.append(Finding("failing_jobs", f"{step}{key.subject}: {reason}"))
    if low := [name for name, space in free.items() if space < limits.min_free_gb * 1e9]:
        found.append(Finding("low_disk", f"{min(free.values()) / 1e9:.2f} GB free for: {', '.join(low)}"))
    return found + [Finding("cannot_work", message) for message in list(vitals.troubles.values()) if message]


def warnings(vitals: Vitals) -> list[Finding]:
    """Return what can wait for the morning."""
    found = [
        Finding("degraded", f"{slot}: {'; '.join(notes)}") for slot, notes in list(vitals.newest_done.values()) if notes
    ]
    found += [Finding("bad_forecast_file", reason) for reason in list(vitals.bad_forecasts.values())]
    return found + [
        Finding(name.partition(" ")[0], message) for name, message in list(vitals.notices.items()) if message
    ]


def _stale(vitals: Vitals, settings: Settings, now: float) -> Iterator[Finding]:
    """Judge each feed that the settings name; with none named, judge all that comes as one."""
    limits, files, products = settings.health, dict(vitals.last_file), dict(vitals.last_product)
    named: list[str | None] = [feed for feed in settings.feeds if settings.regions_of(feed)]
    for feed in named or [None]:
        of_feed = f" of the {feed} feed" if feed else ""
        age = now - max([vitals.started, *(at for name, at in files.items() if feed in (name, None))])
        if limits.feed_seconds and age > limits.feed_seconds:
            yield Finding("stale_feed", f"no satellite file{of_feed} has come for {_span(age)}")
        for region in settings.regions_of(feed or ""):
            times = (at for line, at in products.items() if feed in (line[0], None) and line[1] == region)
            age = now - max([vitals.started, *times])
            if limits.product_seconds and age > limits.product_seconds:
                yield Finding("stale_products", f"no slot of {region}{of_feed} has been made for {_span(age)}")


def _span(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
