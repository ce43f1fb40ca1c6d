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

    @property
    def model(self) -> str:
        """Its centre and grid, as `inputs.grib_fields.Outline.model` names them."""
        return "".join(self.name.split("_")[3:])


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
    """Return the best that there is for a slot, from steps in order; None if nothing is allowed.

    Every model that has what we want is taken, the finest first, up to one that covers the globe. Fall-backs count
    only where no model has.
    """
    near = [step for step in steps if abs(step.valid - time) <= settings.reach]
    models = sorted({step.model for step in near}, key=lambda model: model or "~")
    choices = {model: _of_model([step for step in near if step.model == model], time, settings) for model in models}
    found = {model: choice for model, choice in choices.items() if choice}
    taken = []
    for model, choice in ({model: each for model, each in found.items() if not each.note} or found).items():
        taken.append(choice)
        if "g" in model:
            break
    if taken:
        notes = dict.fromkeys(each.note for each in taken)
        return Choice(tuple(name for each in taken for name in each.stores), "; ".join(notes))
    if settings.allow_climatology:
        return Choice((CLIMATOLOGY,), "no forecast: climatology used, so the mask and the retrievals are unreliable")
    return None


def _of_model(near: Sequence[StoredStep], time: datetime, settings: Nwp) -> Choice | None:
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
