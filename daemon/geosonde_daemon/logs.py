"""The log: its set-up, and the lines that the manager's events make."""

import logging
import sys
from logging.handlers import RotatingFileHandler
from pathlib import Path
from typing import Any

import structlog

from geosonde.settings import Log
from geosonde.steps.task import Slot
from geosonde_daemon.journal import Observer
from geosonde_daemon.records import Job, JobKey, SlotRecord, State, slot_context
from geosonde_daemon.worker import Result

log = structlog.get_logger("geosonde")
LOG_FILE = "geosonde.log"
_ROTATIONS = 20


def configure(settings: Log, folder: Path | None) -> None:
    """Log to standard error, readably on a terminal and else as JSON; and as JSON to a rotating file in `folder`."""
    common: list[Any] = [structlog.stdlib.add_log_level, structlog.processors.TimeStamper("iso", utc=True)]
    structlog.configure(
        [*common, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )
    as_json: list[Any] = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer(ensure_ascii=True)]
    readable = settings.format == "text" or (settings.format == "auto" and sys.stderr.isatty())
    plain = structlog.dev.plain_traceback
    as_text: list[Any] = [
        structlog.dev.ConsoleRenderer(pad_event_to=20, colors=sys.stderr.isatty(), exception_formatter=plain)
    ]
    outputs: dict[logging.Handler, list[Any]] = {logging.StreamHandler(sys.stderr): as_text if readable else as_json}
    if folder:
        size = int(settings.max_megabytes * 1e6)
        outputs[RotatingFileHandler(folder / LOG_FILE, "a", size, _ROTATIONS, "utf-8", delay=True)] = as_json
    root = logging.getLogger()
    for old in [handler for handler in root.handlers if handler.name == "geosonde"]:
        root.removeHandler(old)
        old.close()
    for handler, renderers in outputs.items():
        chain = [structlog.stdlib.ProcessorFormatter.remove_processors_meta, *renderers]
        handler.setFormatter(structlog.stdlib.ProcessorFormatter(processors=chain, foreign_pre_chain=common))
        handler.name = "geosonde"
        root.addHandler(handler)
    root.setLevel(logging.WARNING)  # for libraries
    logging.getLogger("geosonde").setLevel(settings.level.upper())
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk must not turn every line into a traceback


class EventLog(Observer):
    """Writes a line for each event."""

    def job_changed(self, key: JobKey, job: Job, result: Result | None) -> None:
        """Log a job's start or end."""
        line = log.bind(**key.context)
        for remark in result.remarks if result else ():
            line.warning("library warning", reason=remark)
        trace = {"trace": result.trace} if result and result.trace else {}
        if job.state is State.RUNNING:
            line.info("job started")
        elif job.state is State.FAILED:
            line.error("job failed", reason=job.reason, **trace)
        elif job.state is State.DONE and job.outcome:
            made = {"product": job.outcome.files[0]} if job.outcome.files else {}
            line.info("job done", seconds=round(job.seconds or 0, 2), summary=job.outcome.summary, **made)
            if job.outcome.degradation:
                line.warning("degraded", reason="; ".join(job.outcome.degradation))
        elif result:
            line.warning("job will be retried", reason=result.message, **trace)

    def slot_changed(self, slot: Slot, record: SlotRecord) -> None:
        """Log a slot's end, and what it waits for."""
        line = log.bind(**slot_context(slot), step="slot")
        if record.state is State.DONE:
            line.info("slot done", products=list(record.products))
            if record.forecast_note:
                line.warning("degraded", reason=record.forecast_note)
        elif record.state is State.FAILED:
            failed = [step for step, job in record.jobs.items() if job.state is State.FAILED]
            line.error("slot failed", reason=f"{', '.join(failed)} failed" if failed else record.reason)
        elif record.state is State.SKIPPED:
            line.info("slot skipped", reason=record.reason)
        elif record.state is State.WAITING and record.reason:
            # What an arriving image lacks changes with every file.
            (line.info if "forecast" in record.reason else line.debug)("slot waiting", reason=record.reason)

    def came_too_late(self, slot: Slot) -> None:
        """Log that a slot is not made again."""
        reason = "they came after satellite.late_seconds; `geosonde reprocess` would use them"
        log.warning("late files not used", **slot_context(slot), step="slot", reason=reason)
