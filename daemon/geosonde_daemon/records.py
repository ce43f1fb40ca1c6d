"""What the ledger holds of a slot and of a job, and their states."""

import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import StrEnum
from typing import NamedTuple

from geosonde.errors import SettingsError
from geosonde.steps.task import Outcome, Slot

NWP = "nwp"  # the step that belongs to a forecast file, not to a slot


class Moment(NamedTuple):
    """Now, on two clocks. Waits run on the monotonic one, so that setting the other does not disturb them."""

    monotonic: float
    wall: float

    @classmethod
    def now(cls) -> "Moment":
        """Read both clocks."""
        return cls(time.monotonic(), time.time())


class State(StrEnum):
    """Where a job or a slot stands."""

    WAITING = "waiting"  # its reason says for what
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"  # its reason says why
    SKIPPED = "skipped"  # its reason says why

    @property
    def is_final(self) -> bool:
        """Whether nothing more happens unless the inputs change."""
        return self not in (State.WAITING, State.RUNNING)


class Fault(StrEnum):
    """Why an attempt failed, which decides what happens next."""

    INPUT = "input"  # the inputs will not do; no retry
    DAMAGED = "damaged"  # the same, and the file goes into quarantine
    CUT_OFF = "cut off"  # the same, later, as it may yet grow
    LOST_WORK = "lost work"  # the slot starts again
    SYSTEM = "system"  # a full disk or the like, not the job's fault; retried without limit
    CRASH = "crash"  # a dead worker, a time-out or a bug; retried a few times


class JobKey(NamedTuple):
    """A job: a step, and the slot or the forecast file that it is for."""

    step: str
    subject: Slot | str

    @property
    def context(self) -> dict[str, str]:
        """What every log line of the job carries."""
        subject = {"file": self.subject} if isinstance(self.subject, str) else slot_context(self.subject)
        return {"step": self.step, **subject}


@dataclass(frozen=True)
class Job:
    """One job's record. Times are seconds since 1970."""

    state: State = State.WAITING
    reason: str = ""
    fingerprint: str = ""
    fault: Fault | None = None  # of the last attempt
    failures: int = 0  # that count toward the limit
    setbacks: int = 0  # attempts lost to the system
    interruptions: int = 0  # attempts that the daemon died under
    started: float | None = None
    finished: float | None = None
    outcome: Outcome | None = None
    retry_at: float = field(default=0.0, compare=False)  # monotonic, and so not stored

    @property
    def seconds(self) -> float | None:
        """How long its last attempt took."""
        return max(self.finished - self.started, 0) if self.finished and self.started else None


@dataclass(frozen=True)
class SlotRecord:
    """One slot's record. Its inputs are fixed while its scene is running or done."""

    feed: str
    state: State = State.WAITING
    reason: str = ""
    segments: tuple[int, ...] = ()  # that the region needs
    parts: dict[str, list[str]] | None = None  # the stamps of each part's whole files; None if not known
    files: tuple[str, ...] = ()
    completeness: float = 0.0
    forecast: tuple[str, ...] = ()
    forecast_note: str = ""
    arrived: float | None = None  # when its last file did
    closed: float | None = None
    jobs: dict[str, Job] = field(default_factory=dict)

    @property
    def degradation(self) -> list[str]:
        """All that its products lack, in words."""
        notes = [note for job in self.jobs.values() if job.outcome for note in job.outcome.degradation]
        return list(dict.fromkeys(filter(None, [*notes, self.forecast_note])))

    @property
    def skipped(self) -> dict[str, Job]:
        """The jobs that a slot was done without."""
        return {step: job for step, job in self.jobs.items() if job.state is State.SKIPPED and self.state is State.DONE}

    @property
    def products(self) -> dict[str, str]:
        """The path of each product that is made."""
        made = {step: job.outcome for step, job in self.jobs.items() if job.state is State.DONE}
        return {step: outcome.files[0] for step, outcome in made.items() if outcome and outcome.files}


def slot_context(slot: Slot) -> dict[str, str]:
    """Return a slot as the log and the API give it."""
    return {"platform": slot.platform, "region": slot.region, "slot": f"{slot.time:%Y-%m-%dT%H:%M:%SZ}"}


def parse_time(text: str) -> datetime:
    """Return an ISO 8601 time in UTC, which it is taken to be in unless it says otherwise."""
    given = datetime.fromisoformat(text)
    try:
        return given.astimezone(UTC) if given.tzinfo else given.replace(tzinfo=UTC)
    except OverflowError as error:
        raise ValueError(text) from error


def typed_time(option: str, text: str) -> datetime:
    """Return the time that was given to an option."""
    try:
        return parse_time(text)
    except ValueError:
        raise SettingsError(f"{option} {text}: not a time such as 2020-09-06T00:45") from None
