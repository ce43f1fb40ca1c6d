"""What a step is given, and what it gives back."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from geosonde.inputs.instrument import instrument_on, platform_with_code, platforms
from geosonde.settings import Settings
from geosonde.steps import SLOT_STEPS

CLIMATOLOGY = "climatology"  # in place of a stored step's name
_ARCHIVE_CODES = {"gii": "MSGGIIN", "toz": "MSGTOZN"}


def store_name(run: datetime, valid: datetime, fingerprint: str, model: str = "") -> str:
    """Return the name of a stored forecast step."""
    return f"{run:%Y%m%dT%H%MZ}_{valid:%Y%m%dT%H%MZ}_{fingerprint}{model and '_'}{model}"


class Piece(NamedTuple):
    """What one GRIB file holds of one step."""

    key: str  # <run>_<valid time>_<model>
    whole: bool  # it could be used alone
    has_air: bool  # some field on levels
    has_terrain: bool
    terrain_only: list[str]  # its fields, if they hold for every step of the model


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


def product_name(step: str, slot: Slot) -> str:
    """Return the name of a product's file."""
    code = platforms()[slot.platform].code
    return f"{SLOT_STEPS[step].prefix}_{code}_{slot.region}_{slot.time:%Y%m%dT%H%M%S}Z.nc"


def bufr_name(step: str, slot: Slot) -> str:
    """Return the name of a product's BUFR file. SEVIRI's follow the archive's pattern, so that satpy knows them."""
    code, time, instrument = platforms()[slot.platform].code, f"{slot.time:%Y%m%d%H%M%S}", instrument_on(slot.platform)
    if instrument.name == "seviri" and step in _ARCHIVE_CODES:
        return f"{code}-SEVI-{_ARCHIVE_CODES[step]}-0100-0100-{time}.000000000Z-{time}-{slot.region}.bfr"
    return product_name(step, slot).removesuffix(".nc") + ".bufr"


def time_of_export(name: str) -> datetime | None:
    """Return the slot's time, if a name is that of a product in netCDF or BUFR."""
    if product := parse_product_name(re.sub(r"\.bufr$", ".nc", name)):
        return product[1].time
    with suppress(ValueError):
        if match := re.fullmatch(r"\w+-SEVI-\w+-0100-0100-(\d{8})(\d{6})\..*\.bfr", name):
            return datetime.fromisoformat(f"{match[1]}T{match[2]}Z")
    return None


def parse_product_name(name: str) -> tuple[str, Slot] | None:
    """Return the step and the slot of a product's file, or None for any other name."""
    match = re.fullmatch(r"(.+)_([^_]+)_([^_]+)_(\d{8}T\d{6}Z)\.nc", name)
    steps = {step.prefix: key for key, step in SLOT_STEPS.items() if step.prefix}
    if match and match[1] in steps and (platform := platform_with_code(match[2])):
        with suppress(ValueError):
            return steps[match[1]], Slot(platform, match[3], datetime.fromisoformat(match[4]))
    return None


def list_products(folder: Path) -> dict[Slot, dict[str, float]]:
    """Return, oldest first, each slot that has a cloud mask in a folder, and when each of its products was made."""
    found: dict[Slot, dict[str, float]] = {}
    for path in folder.glob("*.nc"):
        if product := parse_product_name(path.name):
            with suppress(OSError):
                found.setdefault(product[1], {})[product[0]] = path.lstat().st_mtime
    return {slot: found[slot] for slot in sorted(found, key=lambda slot: slot.time) if "cma" in found[slot]}


@dataclass(frozen=True)
class Task:
    """What every step is given."""

    settings: Settings
    work: Path
    fingerprint: str  # of everything that the result depends on

    @property
    def threads(self) -> int:
        """How many threads the step may use."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        # More threads than this only queue for the interpreter, and each holds a strip of the image.
        return self.settings.processing.threads or min(cores, 8)


@dataclass(frozen=True)
class ForecastTask(Task):
    """The remapping of one GRIB file, or of some steps that several make up."""

    source: Path
    period: tuple[datetime, datetime] | None = None  # steps valid outside it are left out
    more_may_come: bool = False
    others: tuple[Path, ...] = ()  # oldest first
    only: tuple[str, ...] = ()  # the keys of the steps that are wanted, if not all


@dataclass(frozen=True)
class SlotTask(Task):
    """One step of one slot."""

    slot: Slot
    files: tuple[Path, ...]  # the satellite's, damaged ones too
    forecast: tuple[str, ...]  # the one or two stored steps around the slot
    forecast_note: str  # why that is not the forecast that we wanted; empty if it is
    cache: Path
    export: Path
    bias_history: Path | None = None  # the site's, if there is a site
    earlier: tuple[tuple[Path, ...], ...] = ()  # the files of the images before, oldest first, if the step needs them
    keeps_soundings: bool = False  # for `steps.recall`

    def store(self, step: str) -> Path:
        """Return where a step of this slot keeps its arrays."""
        return self.slot.folder(self.work) / step

    @property
    def forecast_stores(self) -> list[Path]:
        """Where the forecast's steps are."""
        return [self.store(name) if name == CLIMATOLOGY else self.work / "nwp" / name for name in self.forecast]


@dataclass
class Outcome:
    """What a step did. The ledger stores it as JSON."""

    files: list[str] = field(default_factory=list)  # products
    summary: str = ""
    degradation: list[str] = field(default_factory=list)  # what this step found lacking, in words
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def is_skipped(self) -> bool:
        """Whether there was nothing to do. The summary then says why."""
        return bool(self.details.get("skipped"))
