"""What a step is given, and what it gives back."""

import os
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from geosonde.settings import Settings


class Slot(NamedTuple):
    """One image of one region."""

    platform: str
    region: str
    time: datetime

    def __str__(self) -> str:
        return f"{self.platform} {self.region} {self.time:%Y-%m-%d %H:%M}"

    def folder(self, work: Path) -> Path:
        """Return the folder that holds this slot's intermediate results, one store for each step."""
        return work / "slots" / f"{self.platform}_{self.region}_{self.time:%Y%m%dT%H%M%S}"


@dataclass(frozen=True)
class Task:
    """What every step is given."""

    settings: Settings
    work: Path

    @property
    def threads(self) -> int:
        """How many threads the step may use."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        # More threads than this only queue for the interpreter, and each holds a strip of the image.
        return self.settings.processing.threads or min(cores, 8)


@dataclass(frozen=True)
class ForecastTask(Task):
    """The remapping of one GRIB file."""

    source: Path


@dataclass(frozen=True)
class SlotTask(Task):
    """One step of one slot."""

    slot: Slot
    files: tuple[Path, ...]  # the satellite's, damaged ones too
    forecast: tuple[str, ...]  # the one or two stored steps around the slot
    cache: Path
    export: Path

    def store(self, step: str) -> Path:
        """Return where a step of this slot keeps its arrays."""
        return self.slot.folder(self.work) / step


@dataclass
class Outcome:
    """What a step did. The ledger stores it as JSON."""

    files: list[str] = field(default_factory=list)  # products
    summary: str = ""
    degradation: list[str] = field(default_factory=list)  # what this step found lacking, in words
    details: dict[str, Any] = field(default_factory=dict)
