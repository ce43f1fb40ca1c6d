"""Deciding what happens next. Every function here is pure: records, facts and the time go in, and records come out."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from geosonde import __version__
from geosonde.settings import Processing, Settings
from geosonde.steps import SLOT_STEPS, steps_for
from geosonde.steps.task import CLIMATOLOGY, Outcome, Slot
from geosonde_daemon import forecasts
from geosonde_daemon.deliveries import Holding
from geosonde_daemon.forecasts import StoredStep
from geosonde_daemon.records import Fault, Job, Moment, SlotRecord, State
from geosonde_daemon.scanner import Entry

QUEUED = "a free worker"
_FORECAST_GRACE = 30.0  # s that a slot gives to forecast files that have arrived, in case they hold a newer run
_LONGEST_BACK_OFF = 60.0  # s, after a fault of the system
_MOST_INTERRUPTIONS = 10  # a job that the daemon has died under this often is taken to be the cause


class Facts(NamedTuple):
    """The world, as far as planning needs it."""

    now: Moment
    stores: Sequence[StoredStep] = ()
    forecasts_pending: bool = False  # forecast files have come that are not remapped yet
    final: bool = False  # nothing more will arrive, so nothing is waited for
    salt: str = ""  # goes into every fingerprint, so that a deliberate repeat replaces its products
    earlier_missing: str = ""  # which of the images before the slot that is being planned are not there, in words


class Plan(NamedTuple):
    """A slot's record brought up to date, the step that can start, and when to look again (monotonic)."""

    record: SlotRecord
    ready: str | None = None
    wake_at: float = math.inf


def plan_slot(slot: Slot, record: SlotRecord, holding: Holding | None, settings: Settings, facts: Facts) -> Plan:
    """Plan one slot. `settings` are the slot's own."""
    if record.state.is_final:
        if holding is None or not _deserves_remake(record, holding, settings):
            return Plan(record)
        if holding.missing and facts.now.monotonic < (due := holding.changed + settings.satellite.timeout_seconds):
            return Plan(record, wake_at=due)
        record = SlotRecord(record.feed)
    if holding and _can_resume(record, holding, facts):
        record = replace(record, files=holding.files)
    elif not inputs_are_fixed(record):
        plan = _gather_inputs(slot, record, holding, settings, facts)
        if not plan.ready:
            return plan
        record = plan.record
    return _advance(record, settings, facts)


def plan_forecast(
    source: str, entry: Entry, job: Job, settings: Settings, facts: Facts, gathering: bool = False
) -> tuple[Job, float]:
    """Return the job of a forecast file or of a gathering, and when it can start (monotonic; else infinite)."""
    fingerprint = _fingerprint(facts.salt, source, entry.stamp, entry.problem, settings.nwp.remapping)
    if job.state is State.RUNNING:
        return job, math.inf
    if job.fingerprint != fingerprint:
        job = Job(fingerprint=fingerprint)
    if job.state.is_final:
        return job, math.inf
    settled = entry.changed + (settings.nwp.gather_seconds if gathering else settings.nwp.settle_seconds)
    if not facts.final and facts.now.monotonic < settled:
        return replace(job, reason="more of its files" if gathering else "the file to stop growing"), settled
    if entry.problem:
        return replace(
            job, state=State.FAILED, reason=entry.problem, fault=entry.fault, finished=facts.now.wall
        ), math.inf
    return (job, job.retry_at) if facts.now.monotonic < job.retry_at else (replace(job, reason=QUEUED), 0.0)


def started(job: Job, now: Moment) -> Job:
    """Return a job that has been handed to a worker."""
    return replace(job, state=State.RUNNING, reason="", started=now.wall, finished=None)


def succeeded(job: Job, outcome: Outcome, now: Moment) -> Job:
    """Return a job that is done, or has found nothing to do."""
    state, reason = (State.SKIPPED, outcome.summary) if outcome.is_skipped else (State.DONE, "")
    return replace(job, state=state, reason=reason, fault=None, outcome=outcome, finished=now.wall)


def faulted(job: Job, fault: Fault, message: str, settings: Processing, facts: Facts) -> Job:
    """Return a job whose attempt has failed: waiting to be tried again, or failed for good."""
    if fault is Fault.SYSTEM and not facts.final:
        job = replace(job, fault=fault, setbacks=job.setbacks + 1)
        delay = min(settings.retry_seconds * 2 ** min(job.setbacks - 1, 20), _LONGEST_BACK_OFF)
    else:
        job = replace(job, fault=fault, failures=job.failures + 1)
        if fault not in (Fault.CRASH, Fault.LOST_WORK) or job.failures >= settings.max_attempts:
            tries = f" ({job.failures} attempts)" if job.failures > 1 else ""
            return replace(job, state=State.FAILED, reason=message + tries, finished=facts.now.wall)
        delay = 0 if facts.final or fault is Fault.LOST_WORK else settings.retry_seconds * 2 ** (job.failures - 1)
    reason = f"another attempt, after: {message}"
    return replace(job, state=State.WAITING, reason=reason, retry_at=facts.now.monotonic + delay)


def interrupted(job: Job, now: Moment) -> Job:
    """Return a job as it stands after the daemon died, if it was running then."""
    if job.state is not State.RUNNING:
        return job
    job = replace(job, state=State.WAITING, interruptions=job.interruptions + 1)
    if job.interruptions < _MOST_INTERRUPTIONS:
        return job
    reason = f"the daemon died {job.interruptions} times while this job ran; is it short of memory?"
    return replace(job, state=State.FAILED, reason=reason, fault=Fault.CRASH, finished=now.wall)


def from_the_start(record: SlotRecord) -> SlotRecord:
    """Return a slot whose stored work is lost. Its products stay as they are if their inputs are the same."""
    jobs = {
        step: replace(job, state=State.WAITING) if job.state is State.DONE else job for step, job in record.jobs.items()
    }
    return replace(record, jobs=jobs)


def lacked_earlier(record: SlotRecord) -> list[str]:
    """Return the steps of a finished slot that were skipped only for want of earlier images."""
    skipped = (step for step, job in record.jobs.items() if _was_never_tried(job))
    return [step for step in skipped if record.state is State.DONE and step in SLOT_STEPS and SLOT_STEPS[step].earlier]


def resumed(record: SlotRecord) -> SlotRecord:
    """Return such a slot, open again for those steps and for the work that they need, which was not kept."""
    steps = steps_for(lacked_earlier(record))
    jobs = {step: replace(job, state=State.WAITING) for step, job in record.jobs.items() if step in steps}
    return replace(record, state=State.WAITING, closed=None, jobs=record.jobs | jobs)


def closed(record: SlotRecord, state: State, reason: str, now: Moment) -> SlotRecord:
    """Return a finished slot."""
    skipped = {step: Job(State.SKIPPED, reason) for step, job in record.jobs.items() if not job.state.is_final}
    return replace(record, state=state, reason=reason, closed=now.wall, files=(), jobs=record.jobs | skipped)


def inputs_are_fixed(record: SlotRecord) -> bool:
    """Return whether the slot's first job has taken its inputs."""
    return record.jobs.get("scene", Job()).state is not State.WAITING


def has_more(record: SlotRecord, holding: Holding) -> bool:
    """Return whether files have come that a finished slot would have been the better for."""
    if record.parts is None:
        return False
    changed = {part for part, stamps in holding.parts.items() if not set(stamps) <= set(record.parts.get(part, ()))}
    if record.state is not State.DONE:
        return bool(changed)
    scene = record.jobs["scene"].outcome
    used = record.parts.keys() - set(scene.details.get("unusable", ()) if scene else ())
    return bool(changed - used) and used <= holding.parts.keys()


def _can_resume(record: SlotRecord, holding: Holding, facts: Facts) -> bool:
    """Return whether a slot that has been decoded before still has the same inputs, and so keeps its products."""
    decoded = not inputs_are_fixed(record) and record.jobs.get("scene", Job()).outcome is not None
    stored = {CLIMATOLOGY, *(step.name for step in facts.stores)} if decoded else set()
    return decoded and holding.parts == record.parts and set(record.forecast) <= stored


def _deserves_remake(record: SlotRecord, holding: Holding, settings: Settings) -> bool:
    in_time = holding.arrived <= (record.closed or 0) + settings.satellite.late_seconds
    return has_more(record, holding) and (in_time or record.state is not State.DONE)  # a late slot beats none


def _gather_inputs(slot: Slot, record: SlotRecord, holding: Holding | None, settings: Settings, facts: Facts) -> Plan:
    """Wait for the image and a forecast. The plan is `ready` once the record holds both."""
    now, steps = facts.now, settings.steps
    record = replace(record, jobs={step: record.jobs.get(step, Job()) for step in steps})

    def waiting(reason: str, until: float) -> Plan:
        jobs = {step: replace(job, state=State.WAITING, reason=reason) for step, job in record.jobs.items()}
        return Plan(replace(record, state=State.WAITING, reason=reason, jobs=jobs), wake_at=until)

    if holding is None:
        return Plan(closed(replace(record, parts={}), State.FAILED, "its files were removed before it was made", now))
    arrival = {name: getattr(holding, name) for name in ("segments", "parts", "files", "completeness", "arrived")}
    record, quiet = replace(record, **arrival), math.inf if facts.final else now.monotonic - holding.changed
    if holding.unseen:
        return Plan(closed(record, State.SKIPPED, holding.unseen, now))
    if holding.missing and quiet < settings.satellite.timeout_seconds:
        return waiting(holding.missing, holding.changed + settings.satellite.timeout_seconds)
    if holding.fatal:
        return Plan(closed(record, State.FAILED, holding.fatal, now))
    if not holding.has_image:
        state = State.SKIPPED if facts.final else State.FAILED  # a daemon has lost a slot; one pass was given none
        return Plan(closed(record, state, "none of the region's segments came", now))

    choice = forecasts.choose(facts.stores, slot.time, settings.nwp)
    wanted, patience = forecasts.describe_want(facts.stores, slot.time, settings.nwp), settings.nwp.wait_seconds
    if facts.forecasts_pending and (facts.final or not choice or choice.note):
        return waiting(f"{wanted}; forecast files are being read", math.inf)
    if facts.forecasts_pending and quiet < _FORECAST_GRACE:
        return waiting("the forecast files that have just come", holding.changed + _FORECAST_GRACE)
    if choice is None:
        patience = max(patience, settings.nwp.give_up_hours * 3600)
    if (choice is None or choice.note) and quiet < patience:
        return waiting(wanted, holding.changed + patience)
    if choice is None:
        return Plan(closed(record, State.FAILED, f"no forecast: it needs {wanted}", now))
    return Plan(replace(record, forecast=choice.stores, forecast_note=choice.note), ready="scene")


def _advance(record: SlotRecord, settings: Settings, facts: Facts) -> Plan:
    """Go through the steps of a slot that has its inputs. One of them runs at a time."""
    if any(job.state is State.RUNNING for job in record.jobs.values()):
        return Plan(replace(record, state=State.RUNNING, reason=""))
    jobs: dict[str, Job] = {}
    for step in settings.steps:
        needs, job = SLOT_STEPS[step].needs, record.jobs.get(step, Job())
        own = settings.model_dump(mode="json", include={*SLOT_STEPS[step].settings, "regions"})
        image = [record.parts, record.forecast, settings.satellite.calibration]
        inputs: Any = [jobs[need].fingerprint for need in needs] or image
        fingerprint = _fingerprint(facts.salt, step, inputs, own)
        if job.fingerprint != fingerprint or (SLOT_STEPS[step].earlier and _was_never_tried(job)):
            job = Job(fingerprint=fingerprint)
        unmet = next((need for need in needs if jobs[need].state is not State.DONE), None)
        if unmet and jobs[unmet].state.is_final:
            job = replace(job, state=State.SKIPPED, reason=f"{unmet} {jobs[unmet].state}")
        elif SLOT_STEPS[step].earlier and facts.earlier_missing and not unmet and job.state is State.WAITING:
            job = replace(job, state=State.SKIPPED, reason=facts.earlier_missing, finished=facts.now.wall)
        elif not job.state.is_final and facts.now.monotonic >= job.retry_at:
            job = replace(job, reason=unmet or QUEUED)
        jobs[step] = job
    record = replace(record, jobs=jobs)

    unfinished = [(step, job) for step, job in jobs.items() if not job.state.is_final]
    if jobs["scene"].state is State.SKIPPED:
        return Plan(closed(record, State.SKIPPED, jobs["scene"].reason, facts.now))
    if not unfinished:
        failures = "; ".join(f"{step}: {job.reason}" for step, job in jobs.items() if job.state is State.FAILED)
        return Plan(closed(record, State.FAILED if failures else State.DONE, failures, facts.now))
    step, job = unfinished[0]
    record = replace(record, state=State.WAITING, reason=job.reason)
    return Plan(record, ready=step) if job.reason == QUEUED else Plan(record, wake_at=job.retry_at)


def _was_never_tried(job: Job) -> bool:
    return job.state is State.SKIPPED and not job.outcome


def _fingerprint(*inputs: Any) -> str:
    return hashlib.sha256(json.dumps([__version__, *inputs], sort_keys=True).encode()).hexdigest()[:16]
