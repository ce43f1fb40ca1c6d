"""The records in use, held in memory and written to the ledger together, and who is told when they change.

Work goes on while the ledger cannot be written. What is unwritten stays here until it can be.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from geosonde.steps.task import Slot
from geosonde_daemon import planner
from geosonde_daemon.ledger import Followup, Ledger, LedgerUnavailableError
from geosonde_daemon.records import NWP, Job, JobKey, Moment, SlotRecord, State
from geosonde_daemon.scanner import Entry
from geosonde_daemon.worker import Result


class Observer:
    """Is told what happens. Subclasses override what concerns them."""

    def file_changed(self, path: str, entry: Entry | None) -> None:
        """A file has come, changed or gone."""

    def job_changed(self, key: JobKey, job: Job, result: Result | None) -> None:
        """A job has started or ended, or an attempt at it has failed."""

    def slot_changed(self, slot: Slot, record: SlotRecord) -> None:
        """A slot has another state, or another reason for it."""

    def came_too_late(self, slot: Slot) -> None:
        """Files have come for a slot that will not be made again."""

    def followups(self, key: JobKey, job: Job) -> list[Followup]:
        """Return what is owed now that a job is done. It is recorded with the job, so that neither is lost alone."""
        return []


class Journal:
    """A ledger with the open records in front of it."""

    def __init__(self, ledger: Ledger, observers: Sequence[Observer]) -> None:
        self._ledger, self._observers = ledger, observers
        self._slots: dict[Slot, SlotRecord] = {}
        self._forecasts: dict[str, Job] = {}
        self._unwritten: set[Slot | str] = set()
        self._followups: list[Followup] = []
        self.trouble = ""  # why the ledger cannot be written just now

    def recover(self, now: Moment) -> list[Slot]:
        """Take up the slots that were open when the last manager ended, and return them."""
        self._slots = self._ledger.open_slots()
        for slot, record in self._slots.items():
            jobs = {step: planner.interrupted(job, now) for step, job in record.jobs.items()}
            self._slots[slot] = replace(record, state=State.WAITING, jobs=jobs)
        unfinished = {path: job for path, job in self._ledger.recent_forecasts(1000).items() if not job.state.is_final}
        self._forecasts = {path: planner.interrupted(job, now) for path, job in unfinished.items()}
        self._unwritten = {*self._slots, *self._forecasts}
        return list(self._slots)

    def unfinished_sources(self) -> set[str]:
        """Return the forecast files whose jobs are not finished."""
        return {path for path, job in self._forecasts.items() if not job.state.is_final}

    def open_slots(self) -> dict[Slot, SlotRecord]:
        """Return the slots that are not finished."""
        return {slot: record for slot, record in self._slots.items() if not record.state.is_final}

    def running(self) -> list[JobKey]:
        """Return the jobs that are running."""
        jobs = {JobKey(NWP, path): job for path, job in self._forecasts.items()}
        jobs |= {JobKey(step, slot): job for slot, record in self._slots.items() for step, job in record.jobs.items()}
        return [key for key, job in jobs.items() if job.state is State.RUNNING]

    def slot(self, slot: Slot) -> SlotRecord | None:
        """Return a slot's record."""
        if slot not in self._slots and (record := self._ledger.slot(slot)):
            self._slots[slot] = record
        return self._slots.get(slot)

    def job(self, key: JobKey) -> Job:
        """Return a job's record; a blank one if it has none."""
        if isinstance(key.subject, Slot):
            return self._slots[key.subject].jobs.get(key.step, Job())
        if key.subject not in self._forecasts:
            self._forecasts[key.subject] = self._ledger.forecast(key.subject) or Job()
        return self._forecasts[key.subject]

    def set_slot(self, slot: Slot, record: SlotRecord) -> None:
        """Change a slot's record."""
        old, self._slots[slot] = self._slots.get(slot), record
        if record != old:
            self._unwritten.add(slot)
            if old is None or (old.state, old.reason, old.closed) != (record.state, record.reason, record.closed):
                for observer in self._observers:
                    observer.slot_changed(slot, record)

    def set_job(self, key: JobKey, job: Job, result: Result | None = None) -> None:
        """Change a job's record."""
        old = self.job(key)
        if isinstance(key.subject, Slot):
            record = self._slots[key.subject]
            self._slots[key.subject] = replace(record, jobs=record.jobs | {key.step: job})
        else:
            self._forecasts[key.subject] = job
        if job != old:
            self._unwritten.add(key.subject)
        if (job.state, job.finished) != (old.state, old.finished):
            for observer in self._observers:
                observer.job_changed(key, job, result)
                # A job that only rebuilds its stored work has had its follow-ups.
                self._followups += observer.followups(key, job) if job.state is State.DONE and not old.outcome else []

    def saw(self, path: str, entry: Entry | None) -> None:
        """Pass on that a file has changed."""
        for observer in self._observers:
            observer.file_changed(path, entry)

    def note_lateness(self, slot: Slot, late: bool) -> None:
        """Pass on that files came too late, if they did."""
        for observer in self._observers if late else ():
            observer.came_too_late(slot)

    def flush(self, keep: Collection[Slot], keep_sources: Collection[str]) -> list[Slot]:
        """Write what has changed, and forget what is not kept. Return the slots that have just finished."""
        slots = {slot: record for slot, record in self._slots.items() if slot in self._unwritten}
        finished = [slot for slot, record in slots.items() if record.state.is_final]
        if self._unwritten:
            forecasts = {path: job for path, job in self._forecasts.items() if path in self._unwritten}
            try:
                self._ledger.save(slots, forecasts, self._followups)
            except LedgerUnavailableError as error:
                self.trouble = str(error)
                return finished
        self._unwritten, self._followups, self.trouble = set(), [], ""
        self._slots = {slot: record for slot, record in self._slots.items() if slot in keep}
        self._forecasts = {path: job for path, job in self._forecasts.items() if path in keep_sources}
        return finished
