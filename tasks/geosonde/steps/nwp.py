"""The step `nwp`: each step in some GRIB files is put on the 54 levels and stored as `inputs.forecast` describes."""

import tempfile
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np

from geosonde.errors import IncompleteError, InputError
from geosonde.inputs.columns import check_step, humidity_levels, substitutes_in
from geosonde.inputs.fitted import load_climatology
from geosonde.inputs.grib import GribStep, has_surface_pressure, kind_of_levels, read_step
from geosonde.inputs.grib_fields import SURFACE, TERRAIN, Outline, outline_steps
from geosonde.inputs.nwp_grid import Grid
from geosonde.inputs.store import new_store, read_store
from geosonde.physics.constants import LEVELS, STANDARD_PRESSURE
from geosonde.steps.remapping import remap
from geosonde.steps.task import CLIMATOLOGY, ForecastTask, Outcome, Piece, Task, store_name


def run(task: ForecastTask) -> Outcome:
    """Remap every usable step. While more may come, one that lacks fields is listed in `pieces` and not refused."""
    stores, times, notes, refused, pieces = [], [], [], [], []
    (task.work / "nwp").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unpacked.", dir=task.work / "nwp") as scratch:
        for outline in outline_steps([task.source, *task.others], Path(scratch), task.settings.nwp.parameters):
            outside = task.period and not task.period[0] <= outline.valid <= task.period[1]
            if (outside and outline.names - set(TERRAIN)) or (task.only and outline.key not in task.only):
                continue
            try:
                name, degradation = _take(outline, task, Path(scratch))
            except InputError as error:
                if not (task.more_may_come and isinstance(error, IncompleteError)):
                    refused.append(error)
                    continue
                pieces.append(_piece(outline, whole=False))
            else:
                stores.append(name)
                times.append(f"{outline.valid:%Y-%m-%d %H:%M}")
                notes += degradation
                pieces.append(_piece(outline, whole=True))
    if refused and not pieces:
        raise refused[0]
    parts = len(pieces) - len(stores)
    summary = [f"valid {', '.join(times)}"] * bool(times) + [f"part of {parts} step{'s' * (parts > 1)}"] * bool(parts)
    details = {"stores": stores, "pieces": pieces}
    degradation = [*map(str, refused), *dict.fromkeys(notes)]
    return Outcome(summary="; ".join(summary) or "no step is wanted", degradation=degradation, details=details)


def store_climatology(task: Task, folder: Path, time: datetime) -> None:
    """Store the zonal climatology as if it were a forecast, over a surface at sea level."""
    grid = Grid(south=-90, west=0, y_step=2.5, x_step=5, rows=73, columns=72)
    profiles = load_climatology().at(grid.locate()[0], time.timetuple().tm_yday)
    step = GribStep(Path(CLIMATOLOGY), time, time, "", grid)
    for quantity, name in enumerate(("temperature", "specific_humidity", "ozone")):
        step.levels[name] = dict(zip(LEVELS.tolist(), profiles[:, quantity].T, strict=True))
    level = np.zeros(len(profiles), np.float32)
    step.surface = {"surface_pressure": level + STANDARD_PRESSURE, "land": level, "elevation": level}
    _store(step, task, folder, {"degradation": [], "substitutes": ["air", "ozone", "skin_temperature"]})


def _piece(outline: Outline, whole: bool) -> Piece:
    has_air, has_terrain = any(key[1] != SURFACE for key in outline.fields), set(TERRAIN) <= outline.names
    return Piece(outline.key, whole, has_air, has_terrain, sorted(outline.names) if _is_terrain(outline) else [])


def _is_terrain(outline: Outline) -> bool:
    return outline.names <= set(TERRAIN)


def _take(outline: Outline, task: ForecastTask, scratch: Path) -> tuple[str, list[str]]:
    """Store a step, and return its name and what it lacks."""
    settings = task.settings.nwp
    kind_of_levels(outline, settings.levels)
    if task.more_may_come and not has_surface_pressure(outline):
        raise IncompleteError(f"{task.source}: no surface pressure so far")
    step = read_step(outline, scratch, settings.levels, settings.area, task.threads)
    degradation = check_step(step)
    extent = [len(step.levels["temperature"]), len(humidity_levels(step)), int("surface_pressure" in step.surface)]
    _compare_with_run(step, extent, outline.model, task.work / "nwp")
    name = store_name(step.run, step.valid, task.fingerprint, outline.model)
    facts = {"degradation": degradation, "model": outline.model, "extent": extent}
    _store(step, task, task.work / "nwp" / name, facts | {"substitutes": substitutes_in(step)})
    return name, degradation


def _compare_with_run(step: GribStep, extent: list[int], model: str, folder: Path) -> None:
    """Refuse a step that has less than another of its run: its file may have stopped between two messages."""
    for other in folder.glob(f"{step.run:%Y%m%dT%H%MZ}_*_{model}"):
        usual, valid = extent, step.valid
        with suppress(InputError):
            description = read_store(other)[0]
            usual, valid = description["extent"], datetime.fromisoformat(description["valid"])
        # An analysis often has more levels than the forecasts that start from it.
        if valid != step.run and np.less(extent, usual).any():
            lack = "fewer levels than" if extent[2] >= usual[2] else "no surface pressure, unlike"
            raise IncompleteError(f"{step.where} has {lack} the same run's for {valid:%Y-%m-%d %H:%M}; is it cut off?")


def _store(step: GribStep, task: Task, folder: Path, facts: dict) -> None:
    source = step.path.name + (f"(+{step.others})" if step.others else "")
    facts = facts | {"run": step.run.isoformat(), "valid": step.valid.isoformat()}
    facts |= {"grid": step.grid, "source": source, "simulated": step.simulated}
    # A store of this name has the same content, and may be being read.
    with new_store(folder, facts, replace=False) as staging:
        remap(step, task.settings.nwp, staging, task.threads)
