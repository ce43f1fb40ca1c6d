"""The task manager's core: one `tick` collects results, scans, plans, records, and starts what is ready.

`run`, `process` and `reprocess` differ only in what they give it and in when they stop.
"""

import math
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

from geosonde.settings import Settings
from geosonde.steps import SLOT_STEPS
from geosonde.steps.task import ForecastTask, Piece, Slot, SlotTask, Task
from geosonde_daemon import earlier, forecasts, planner
from geosonde_daemon.deliveries import Deliveries, Holding, Image
from geosonde_daemon.executors import Executor
from geosonde_daemon.gatherings import Gatherings
from geosonde_daemon.journal import Journal
from geosonde_daemon.planner import Facts
from geosonde_daemon.records import NWP, Fault, Job, JobKey, Moment, SlotRecord, State
from geosonde_daemon.scanner import Entry, Scanner
from geosonde_daemon.worker import Result


@dataclass(frozen=True)
class Workplace:
    """Where a manager's jobs work, and on what terms."""

    work: Path
    cache: Path
    export: Path
    final: bool = False  # see `planner.Facts`
    salt: str = ""
    period: tuple[datetime, datetime] | None = None  # forecast steps valid outside it are not wanted
    bias_history: Path | None = None
    first_slot: datetime | None = None  # images before it only serve the winds of later ones
    keeps_soundings: bool = False


class Manager:
    """The slots and forecast files that are not finished, and the jobs that run for them."""

    def __init__(
        self, settings: Settings, place: Workplace, scanner: Scanner, journal: Journal, executor: Executor
    ) -> None:
        self.settings, self.scanner, self.journal = settings, scanner, journal
        self._place, self._executor = place, executor
        self.deliveries, self.stores = Deliveries(), forecasts.list_stores(place.work)
        self._gatherings = Gatherings()
        self._slot_settings: dict[tuple[str, str], Settings] = {}
        self._holdings: dict[Slot, Holding | None] = {}
        self._made: dict[str, list[str]] = {}  # the stores of each forecast file that is still there
        self._plan_at, self._must_scan, self.is_reading_forecasts = 0.0, True, False
        self._reopened = False
        self._slots = set(journal.recover(Moment.now()))  # to be planned
        self._sources = journal.unfinished_sources()  # the same, of forecast files

    @property
    def is_idle(self) -> bool:
        """Whether nothing is running or waiting."""
        return not self._slots and not self._sources

    def reconfigure(self, settings: Settings) -> None:
        """Use other settings from now on. What is finished stays so."""
        self.settings, self._slot_settings, self._holdings, self._plan_at = settings, {}, {}, 0.0
        self._sources.update(path for path, entry in self.scanner.files.items() if entry.is_forecast)
        self._sources.update(self._gatherings.by_name)
        for image in self.deliveries.by_image:
            self._consider(image)

    def tick(self, now: Moment, hints: Iterable[str] = (), *, thorough: bool = False) -> float:
        """Do what is due, and return when more will be (monotonic) even if nothing happens meanwhile."""
        facts = Facts(now, final=self._place.final, salt=self._place.salt)
        results = self._executor.collect()
        for key, result in results.items():
            self._take_result(key, result, facts)
        changes = self.scanner.scan(now, hints, thorough=thorough) if self._must_scan else {}
        self._must_scan = not self._place.final
        for path, entry in changes.items():
            self._take_change(path, entry)
        starting: dict[JobKey, Task] = {}
        if results or changes or thorough or now.monotonic >= self._plan_at:
            self._plan_at, self._reopened = 0.0, False  # should planning fail, it is tried again
            self.stores = forecasts.list_stores(self._place.work)
            ready, wake_at = self._plan(facts._replace(stores=self.stores))
            starting = {key: self._start(key, now) for key in ready[: self._executor.free]}
            self._plan_at = 0.0 if self._reopened else wake_at  # a reopened slot may need a forecast revived
        try:
            for slot in self.journal.flush(keep=self._slots, keep_sources=self._sources):
                shutil.rmtree(slot.folder(self._place.work), ignore_errors=True)
        finally:
            for key, task in starting.items():
                self._executor.submit(key, task)
        return min(self._plan_at, self._executor.look_again_at)

    def release(self) -> None:
        """Put running jobs back to waiting, at no cost to them, before a clean stop."""
        for key in self.journal.running():
            self.journal.set_job(key, replace(self.journal.job(key), state=State.WAITING, reason="the daemon to start"))
        self.journal.flush(keep=self._slots, keep_sources=self._sources)

    def in_use(self) -> frozenset[str]:
        """Return the files and folders that some unfinished job needs."""
        paths, open_slots = set(self._sources), self.journal.open_slots()
        for name in self._sources & self._gatherings.by_name.keys():
            paths.update(self._gatherings.by_name[name].paths)
        for slot in self._slots:
            record, delivery = open_slots.get(slot), self.deliveries.by_image.get((slot.platform, slot.time))
            stores = {step.name for step in self.stores if abs(step.valid - slot.time) <= self.settings.nwp.reach}
            stores.update(record.forecast if record else ())
            paths.update(str(self._place.work / "nwp" / name) for name in stores)
            image, feed = (slot.platform, slot.time), record.feed if record else ""
            for time, is_there in earlier.neighbours(self.deliveries, image, feed, -1):
                paths.update(self.deliveries.by_image[slot.platform, time].entries if is_there else ())
            paths.update([str(slot.folder(self._place.work))], delivery.entries if delivery else ())
        return frozenset(paths)

    def _take_change(self, path: str, entry: Entry | None) -> None:
        self.journal.saw(path, entry)
        self._made.pop(path, None)
        self._gatherings.remove(path)
        if entry and entry.is_forecast:
            self._sources.add(path)
        elif image := self.deliveries.update(path, entry):
            self._consider(image)

    def _consider(self, image: Image) -> None:
        delivery = self.deliveries.by_image.get(image)
        if delivery and delivery.feed and image[1] >= (self._place.first_slot or image[1]):
            for region in self.settings.regions_of(delivery.feed):
                self._slots.add(slot := Slot(image[0], region, image[1]))
                self._consider_later(slot, delivery.feed)
        for region in self.settings.regions:
            self._holdings.pop(Slot(image[0], region, image[1]), None)

    def _consider_later(self, slot: Slot, feed: str) -> None:
        """Plan again the slots whose winds may have lacked this one."""
        later = earlier.neighbours(self.deliveries, (slot.platform, slot.time), feed, 1)
        self._slots.update(slot._replace(time=time) for time, is_there in later if is_there)

    def _earlier(self, slot: Slot, feed: str) -> earlier.Earlier:
        def settled(other: Slot) -> Holding | None:
            area = self.settings.regions[other.region].area
            holding = self._holdings.get(other) or self.deliveries.holding((other.platform, other.time), area)
            if holding and holding.missing and not self._place.final:
                record = self.journal.slot(other)
                return holding if record and planner.inputs_are_fixed(record) else None
            return holding

        return earlier.gather(self.deliveries, slot, feed, settled)

    def _take_result(self, key: JobKey, result: Result, facts: Facts) -> None:
        job = self.journal.job(key)
        if result.outcome:
            job = planner.succeeded(job, result.outcome, facts.now)
        else:
            job = planner.faulted(job, result.fault or Fault.CRASH, result.message, self.settings.processing, facts)
        self.journal.set_job(key, job, result)
        if key.step == "scene" and isinstance(key.subject, Slot) and (made := self.journal.slot(key.subject)):
            self._consider_later(key.subject, made.feed)
        if result.fault is Fault.LOST_WORK and isinstance(key.subject, Slot):
            self._must_scan, record = True, self.journal.slot(key.subject)
            if record and job.state is State.WAITING:
                self.journal.set_slot(key.subject, planner.from_the_start(record))

    def _plan(self, facts: Facts) -> tuple[list[JobKey], float]:
        """Plan everything that is open. Return the jobs that can start, most urgent first, and when to look again."""
        files = self._sources & self.scanner.files.keys()
        starts = {path: self._plan_forecast(path, facts) for path in files}
        self._sources.update(self._gatherings.refresh())
        starts |= {name: self._plan_forecast(name, facts) for name in self._sources - files}
        starts |= {path: self._plan_forecast(path, facts) for path in self._revive_forecasts()}
        sources, wake_at, pending = [], math.inf, False
        for path, start_at in starts.items():
            pending |= path in self._sources and self.journal.job(JobKey(NWP, path)).fault is None
            if start_at <= facts.now.monotonic:
                sources.append(path)
            else:
                wake_at = min(wake_at, start_at)
        # A gathering waits for the files that have come and are not read, as they may belong to it.
        gathered = self._gatherings.by_name
        unread = any(self.journal.job(JobKey(NWP, path)).fault is None for path in self._sources - gathered.keys())
        files_ready = sorted(set(sources) - gathered.keys(), key=lambda path: -self.scanner.files[path].arrived)
        sources = files_ready + sorted(name for name in sources if name in gathered and not unread)

        self.is_reading_forecasts = pending
        facts, slots = facts._replace(forecasts_pending=pending), []
        for slot in sorted(self._slots, key=lambda slot: (-slot.time.timestamp(), slot)):
            plan = self._plan_slot(slot, facts)
            wake_at = min(wake_at, plan.wake_at)
            slots += [JobKey(plan.ready, slot)] if plan.ready else []
        # Each satellite's newest image, then forecasts, which the next image may need, then the backlog.
        newest: dict[str, datetime] = {}
        for platform, time in self.deliveries.by_image if slots else ():
            newest[platform] = max(time, newest.get(platform, time))
        live = [
            key
            for key in slots
            if isinstance(key.subject, Slot) and key.subject.time == newest.get(key.subject.platform)
        ]
        return list(dict.fromkeys([*live, *(JobKey(NWP, path) for path in sources), *slots])), wake_at

    def _plan_forecast(self, path: str, facts: Facts) -> float:
        key, gathering, start_at = JobKey(NWP, path), self._gatherings.by_name.get(path), math.inf
        job, entry = self.journal.job(key), gathering.entry if gathering else self.scanner.files.get(path)
        if entry:
            job, start_at = planner.plan_forecast(path, entry, job, self.settings, facts, gathering is not None)
        elif job.state is State.WAITING:
            job = Job(State.SKIPPED, "the file was removed or renamed", finished=facts.now.wall)
        self.journal.set_job(key, job)
        if job.state.is_final:
            self._sources.discard(path)
            if entry and job.outcome:
                self._made[path] = job.outcome.details["stores"]
                if not gathering:
                    self._gatherings.add(path, entry, [Piece(*each) for each in job.outcome.details.get("pieces", ())])
        return start_at

    def _revive_forecasts(self) -> list[str]:
        """Reopen, and return, each forecast file that has a step which a slot needs and the work folder has lost."""
        records = {slot: self.journal.slot(slot) for slot in self._slots}
        times = {slot.time for slot, record in records.items() if record is None or not record.state.is_final}
        present, settings = {step.name for step in self.stores}, self.settings.nwp
        choices, revived = {time: forecasts.choose(self.stores, time, settings) for time in times}, []
        lacking = [time for time, choice in choices.items() if choice is None or choice.note]
        for path, names in list(self._made.items()) if lacking else ():
            gone = filter(None, (forecasts.parse_store(name) for name in names if name not in present))
            if any(
                abs(step.valid - time) <= timedelta(hours=settings.max_gap_hours) for step in gone for time in lacking
            ):
                del self._made[path]
                self.journal.set_job(JobKey(NWP, path), Job())
                self._sources.add(path)
                revived.append(path)
        return revived

    def _plan_slot(self, slot: Slot, facts: Facts) -> planner.Plan:
        image = slot.platform, slot.time
        delivery = self.deliveries.by_image.get(image)
        record = self.journal.slot(slot) or SlotRecord(delivery.feed if delivery else "")
        running = any(job.state is State.RUNNING for job in record.jobs.values())
        if slot.region not in self.settings.regions_of(record.feed):
            unwanted = not running and not record.state.is_final
            reason = "the region is no longer in the settings"
            plan = planner.Plan(planner.closed(record, State.SKIPPED, reason, facts.now) if unwanted else record)
        else:
            settings = self._settings_of(record.feed, slot.region)
            if "amv" in settings.steps and (not record.state.is_final or planner.lacked_earlier(record)):
                facts = facts._replace(earlier_missing=self._earlier(slot, record.feed).missing)
                if record.state.is_final and delivery and not facts.earlier_missing:
                    record, self._reopened = planner.resumed(record), True
            area, with_mask = settings.regions[slot.region].area, settings.cma.source == "external"
            if record.state.is_final:
                holding = delivery.holding(record.segments, with_mask=with_mask) if delivery else None
            elif slot in self._holdings:
                holding = self._holdings[slot]
            else:
                holding = self._holdings[slot] = self.deliveries.holding(image, area, with_mask)
            plan = planner.plan_slot(slot, record, holding, settings, facts)
            if record.state.is_final and not plan.record.state.is_final:  # reopened; its segments may be known better
                self.journal.set_slot(slot, SlotRecord(record.feed))
                self._reopened = True
                return self._plan_slot(slot, facts)
            if plan.record is record and plan.wake_at == math.inf and holding and record.state is State.DONE:
                self.journal.note_lateness(slot, planner.has_more(record, holding))
        self.journal.set_slot(slot, plan.record)
        if plan.record.state.is_final and plan.wake_at == math.inf:
            self._slots.discard(slot)
            self._holdings.pop(slot, None)
        return plan

    def _settings_of(self, feed: str, region: str) -> Settings:
        if (feed, region) not in self._slot_settings:
            self._slot_settings[feed, region] = self.settings.for_slot(feed, region)
        return self._slot_settings[feed, region]

    def _start(self, key: JobKey, now: Moment) -> Task:
        job, place = planner.started(self.journal.job(key), now), self._place
        self.journal.set_job(key, job)
        if isinstance(key.subject, str):
            common = self.settings, place.work, job.fingerprint
            if gathering := self._gatherings.by_name.get(key.subject):
                first, *others = map(Path, gathering.paths)
                return ForecastTask(*common, first, place.period, others=tuple(others), only=gathering.keys)
            return ForecastTask(*common, Path(key.subject), place.period, more_may_come=True)
        record = replace(self.journal.slot(key.subject) or SlotRecord(""), state=State.RUNNING, reason="")
        self.journal.set_slot(key.subject, record)
        inputs = tuple(map(Path, record.files)), record.forecast, record.forecast_note
        settings = self._settings_of(record.feed, key.subject.region)
        folders = place.cache, place.export, place.bias_history
        before = self._earlier(key.subject, record.feed).files if SLOT_STEPS[key.step].earlier else ()
        return SlotTask(
            settings, place.work, job.fingerprint, key.subject, *inputs, *folders, before, place.keeps_soundings
        )
