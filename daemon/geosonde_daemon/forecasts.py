"""Which stored forecast steps there are, and which a slot should use."""

import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from geosonde.settings import Nwp
from geosonde.steps.task import CLIMATOLOGY


class StoredStep(NamedTuple):
    """A step in the work folder. Of two with the same times, the later made sorts last, and wins."""

    run: datetime
    valid: datetime
    made: float
    name: str


class Choice(NamedTuple):
    """The steps for a slot."""

    stores: tuple[str, ...]
    note: str = ""  # why they are a fall-back; empty if they are what we wanted


def parse_store(name: str, made: float = 0.0) -> StoredStep | None:
    """Return what the name of a store says, or None for any other name."""
    try:
        run, valid = (datetime.strptime(text, "%Y%m%dT%H%M%z") for text in name.split("_")[:2])
        return StoredStep(run, valid, made, name)
    except ValueError:
        return None


def list_stores(work: Path) -> list[StoredStep]:
    """Return the stored steps, in order. The folder is the only record of them."""
    steps = []
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(work / "nwp") as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                steps.append(parse_store(entry.name, entry.stat().st_mtime))
    return sorted(filter(None, steps))


def choose(steps: Sequence[StoredStep], time: datetime, settings: Nwp) -> Choice | None:
    """Return the best that there is for a slot, from steps in order; None if nothing is allowed."""
    near = [step for step in steps if abs(step.valid - time) <= settings.reach]
    for run in sorted({step.run for step in near}, reverse=True):
        if pair := _bracket([step for step in near if step.run == run], time, settings):
            age = _hours(time - run)
            return Choice(
                pair, f"old forecast: its run began {age:.0f} h before" if age > settings.max_age_hours else ""
            )
    if pair := _bracket(near, time, settings):
        return Choice(pair, "no one forecast run brackets the slot: steps of two runs used")
    nearest = min(reversed(near), key=lambda step: abs(step.valid - time), default=None)
    if nearest and _hours(abs(nearest.valid - time)) <= settings.nearest_hours:
        note = f"no forecast brackets the slot: the nearest step, valid {nearest.valid:%Y-%m-%d %H:%M}, used"
        return Choice((nearest.name,), note)
    if settings.allow_climatology:
        return Choice((CLIMATOLOGY,), "no forecast: climatology used, so the mask and the retrievals are unreliable")
    return None


def describe_want(steps: Sequence[StoredStep], time: datetime, settings: Nwp) -> str:
    """Return the forecast that a slot lacks, in words."""
    gap, when = timedelta(hours=settings.max_gap_hours), f"{time:%Y-%m-%d %H:%M}"
    before, after = (
        any(first <= step.valid <= last for step in steps) for first, last in ((time - gap, time), (time, time + gap))
    )
    if before == after:
        return f"a {'newer ' * before}forecast that brackets {when}"
    return f"a forecast valid {'after' if before else 'before'} {when}"


def _bracket(steps: Sequence[StoredStep], time: datetime, settings: Nwp) -> tuple[str, ...]:
    """Return the nearest steps on either side of a time, or the one at it."""
    earlier = max((step for step in reversed(steps) if step.valid <= time), key=lambda step: step.valid, default=None)
    later = min((step for step in reversed(steps) if step.valid >= time), key=lambda step: step.valid, default=None)
    if earlier and later and _hours(later.valid - earlier.valid) <= settings.max_gap_hours:
        return tuple(dict.fromkeys([earlier.name, later.name]))
    return ()


def _hours(span: timedelta) -> float:
    return span.total_seconds() / 3600
