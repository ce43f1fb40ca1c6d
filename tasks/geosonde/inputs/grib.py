"""Decoding a forecast step into our units."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Literal

import numpy as np

from geosonde.errors import IncompleteError, InputError
from geosonde.inputs.area import Area
from geosonde.inputs.grib_fields import MODEL, PRESSURE, SURFACE, Field, Outline, outline_steps
from geosonde.inputs.grib_grids import values_of
from geosonde.inputs.nwp_grid import Grid
from geosonde.physics.constants import STANDARD_PRESSURE, WIND_LEVELS, Array

SIMULATED_CENTRE = 65534  # no real centre has this code
LevelChoice = Literal["auto", "pressure", "hybrid"]

_IN_PASCALS = "surface_pressure", "sea_level_pressure", "pressure"
_MOST_IN_MEMORY = 300_000_000  # values; a larger step is decoded onto the disk


@dataclass
class GribStep:
    """One valid time of one run. Fields are flat over the grid, with NaN where the file has no value."""

    path: Path  # the first, if it came in several files
    run: datetime
    valid: datetime
    centre: str
    grid: Grid
    # By name, then by hPa: for a model level, its pressure over a standard surface.
    levels: dict[str, dict[float, Array]] = field(default_factory=dict)
    surface: dict[str, Array] = field(default_factory=dict)
    hybrid: dict[float, tuple[float, float]] = field(default_factory=dict)  # a (hPa) and b of each such level
    others: int = 0  # further files
    notes: list[str] = field(default_factory=list)

    @property
    def simulated(self) -> bool:
        """Whether geosonde made this forecast up."""
        return self.centre == str(SIMULATED_CENTRE)

    @property
    def follows_terrain(self) -> bool:
        """Whether it is on model levels."""
        return bool(self.hybrid) or "pressure" in self.levels

    @property
    def where(self) -> str:
        """How a message about it begins."""
        return _where(self.path, self.others, self.valid)

    def pressure(self, level: float, points: slice) -> Array:
        """Return a model level's pressure (hPa) at some points."""
        if not self.hybrid:
            return self.levels["pressure"][level][points]
        return self.hybrid[level][0] + self.hybrid[level][1] * self.surface["surface_pressure"][points]


def read_steps(path: Path) -> Iterator[GribStep]:
    """Yield each step in a file."""
    with tempfile.TemporaryDirectory() as scratch:
        for outline in outline_steps([path], Path(scratch), {}):
            yield read_step(outline, Path(scratch))


def kind_of_levels(outline: Outline, choice: LevelChoice = "auto") -> str:
    """Return the kind of level to read. Raise if the step lacks temperature or humidity on it."""

    def counts(kind: str) -> tuple[int, int]:
        humidity = max(len(outline.levels(name, kind)) for name in ("specific_humidity", "relative_humidity"))
        return len(outline.levels("temperature", kind)), humidity

    best = max((PRESSURE, MODEL), key=lambda kind: sorted(counts(kind)))
    kind = {"auto": best, "pressure": PRESSURE, "hybrid": MODEL}[choice]
    lacking = [f"no {name}" for name, count in zip(("temperature", "humidity"), counts(kind), strict=True) if not count]
    lacking = [f"{' and '.join(lacking)} on {kind} levels"] * bool(lacking)
    if kind == MODEL and not has_surface_pressure(outline):
        lacking.append("no surface pressure, which model levels need")
    if lacking:
        where = _where(outline.paths[0], len(outline.paths) - 1, outline.valid)
        raise IncompleteError("; ".join([f"{where} has {' and '.join(lacking)}", *outline.unusable]))
    return kind


def has_surface_pressure(outline: Outline) -> bool:
    """Return whether a step has it in some form."""
    return bool(outline.names & {"surface_pressure", "log_surface_pressure"})


def read_step(
    outline: Outline, scratch: Path, choice: LevelChoice = "auto", area: Area | None = None, threads: int = 1
) -> GribStep:
    """Decode what we need of a step; with an area, only the points that cover it."""
    kind, paths = kind_of_levels(outline, choice), outline.paths
    step = GribStep(paths[0], outline.run, outline.valid, outline.centre, outline.grid, others=len(paths) - 1)
    points: Array | slice = slice(None)
    if area and area.south is not None:
        if not (part := outline.grid.cut(area)):
            raise InputError(f"{step.where} covers none of nwp.area")
        step.grid, points = part
    if len(outline.members) > 1:
        step.notes.append(f"forecast is an ensemble: member {min(outline.members)} used")
    wanted = _wanted(outline, kind)
    shape = len(wanted), step.grid.size
    with tempfile.TemporaryFile(dir=scratch) as spill:
        large = shape[0] * shape[1] > _MOST_IN_MEMORY
        decoded = np.memmap(spill, np.float32, "w+", shape=shape) if large else np.empty(shape, np.float32)

    def decode(each: Field, target: Array) -> None:
        with each.opened() as message:
            scale = each.scale / (100 if each.name in _IN_PASCALS else 1)
            np.multiply(values_of(message, outline.grid)[points], np.float32(scale), out=target)
            if each.offset:
                target += each.offset * scale / each.scale

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(decode, wanted, decoded))
    for each, values in zip(wanted, np.asarray(decoded), strict=True):
        if each.kind == SURFACE:
            step.surface[each.name] = values
        else:
            step.levels.setdefault(each.name, {})[each.level] = values
    if (logarithm := step.surface.pop("log_surface_pressure", None)) is not None:
        step.surface.setdefault("surface_pressure", np.exp(np.minimum(logarithm, 20)) / 100)
    if kind == MODEL:
        _place_model_levels(step, next(iter(outline.levels("temperature", MODEL).values())))
    _turn_winds(step, next((each for each in wanted if each.name == "u"), None))
    return step


def _wanted(outline: Outline, kind: str) -> list[Field]:
    unwanted = {"height", "sea_level_pressure"} if has_surface_pressure(outline) else set()
    unwanted |= {"pressure"} if kind == PRESSURE else set()
    winds = outline.levels("u", kind).keys() & outline.levels("v", kind).keys()
    if kind == PRESSURE and winds:  # only those nearest the levels that are kept
        winds = {min(sorted(winds), key=lambda level: abs(level - kept)) for kept in WIND_LEVELS}
    return [
        each
        for each in outline.fields.values()
        if each.kind in (kind, SURFACE)
        and each.name not in unwanted
        and (each.name not in ("u", "v") or each.level in winds)
    ]


def _place_model_levels(step: GribStep, sample: Field) -> None:
    """Key the levels by their pressure over a standard surface, in place of their numbers."""
    numbers = step.levels["temperature"].keys()
    with sample.opened() as message:
        halves = message.array("pv") if message.get("NV") and message["typeOfLevel"] == "hybrid" else None
    if numbers <= step.levels.get("pressure", {}).keys():
        point = np.nanargmax(step.surface["surface_pressure"])
        scale = STANDARD_PRESSURE / step.surface["surface_pressure"][point]
        placed = {number: float(step.levels["pressure"][number][point] * scale) for number in numbers}
    elif halves is not None and 1 <= min(numbers) <= max(numbers) < len(halves) // 2:
        step.levels.pop("pressure", None)
        a, b = ((half[:-1] + half[1:]) / 2 for half in halves.reshape(2, -1))
        terms = {number: (float(a[int(number) - 1]) / 100, float(b[int(number) - 1])) for number in numbers}
        placed = {number: a + b * STANDARD_PRESSURE for number, (a, b) in terms.items()}
        step.hybrid = {placed[number]: terms[number] for number in numbers}
    else:
        raise IncompleteError(f"{step.where} has model levels, but neither their coefficients nor their pressures")
    if not all(0 < level < 1.02 * STANDARD_PRESSURE for level in placed.values()):
        raise InputError(f"{step.where} has model levels whose pressures cannot be right")
    for name, levels in list(step.levels.items()):
        step.levels[name] = {placed[number]: values for number, values in levels.items() if number in placed}
    step.levels = {name: levels for name, levels in step.levels.items() if levels}


def _turn_winds(step: GribStep, sample: Field | None) -> None:
    """Make winds that are given along the grid's axes eastward and northward."""
    if sample is None or not step.grid.projection or "u" not in step.levels:
        return
    with sample.opened() as message:
        flags = message.get("resolutionAndComponentFlags", None, int)
        if not (message.get("resolutionAndComponentFlag", 0, int) if flags is None else flags) & 8:
            return
    bearing = step.grid.bearing_of_up()
    cosine, sine = np.cos(bearing), np.sin(bearing)
    for level, u in step.levels["u"].items():
        v = step.levels["v"][level]
        u[:], v[:] = u * cosine + v * sine, v * cosine - u * sine


def _where(path: Path, others: int, valid: datetime) -> str:
    return f"{path}{f' and {others} more' if others else ''}: the step for {valid:%Y-%m-%d %H:%M}"
