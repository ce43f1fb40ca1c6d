"""Slots, jobs and products as the API and `geosonde status` show them."""

from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any

from geosonde.steps.task import Slot
from geosonde_daemon.records import Job, JobKey, SlotRecord, slot_context


def slot_view(slot: Slot, record: SlotRecord) -> dict[str, Any]:
    """Return a slot with its jobs."""
    return {
        **slot_context(slot),
        "feed": record.feed,
        "state": record.state,
        "reason": record.reason,
        "completeness": round(record.completeness, 4),
        "degradation": record.degradation,
        "arrived": iso(record.arrived),
        "finished": iso(record.closed),
        "products": {step: PurePath(path).name for step, path in record.products.items()},
        "jobs": [job_view(JobKey(step, slot), job) for step, job in record.jobs.items()],
    }


def job_view(key: JobKey, job: Job) -> dict[str, Any]:
    """Return one job."""
    return {
        **key.context,
        "state": job.state,
        "reason": job.reason,
        "failed_attempts": job.failures + job.setbacks + job.interruptions,
        "started": iso(job.started),
        "finished": iso(job.finished),
        "seconds": None if job.seconds is None else round(job.seconds, 3),
        "summary": job.outcome.summary if job.outcome else "",
        "degradation": job.outcome.degradation if job.outcome else [],
    }


def product_views(slot: Slot, record: SlotRecord) -> list[dict[str, Any]]:
    """Return a slot's products."""
    common = {**slot_context(slot), "degradation": record.degradation}
    return [
        {"product": step, "file": PurePath(path).name, "made": iso(record.jobs[step].finished), **common}
        for step, path in record.products.items()
    ]


def iso(seconds: float | None) -> str | None:
    """Return a wall-clock time as text."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")[:-6] + "Z" if seconds else None
