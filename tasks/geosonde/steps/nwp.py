"""The step `nwp`: each step of a GRIB file is put on the 54 levels and stored as `inputs.forecast` describes."""

from datetime import datetime
from pathlib import Path

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.columns import build_columns, check_step
from geosonde.inputs.fitted import load_climatology
from geosonde.inputs.forecast import LAND, PROFILE_LENGTH, SURFACE, WATER
from geosonde.inputs.grib import GribStep, Grid, read_steps
from geosonde.inputs.store import new_store
from geosonde.inputs.terrain import Terrain
from geosonde.physics import thermo, vertical
from geosonde.physics.constants import HUMIDITY, LEVELS, Array
from geosonde.physics.emissivity import SEA, is_water
from geosonde.settings import Nwp
from geosonde.steps.task import CLIMATOLOGY, ForecastTask, Outcome, Task, store_name

_BLOCK = 20_000  # grid points
_NEIGHBOURS = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]
# Our own choice, in hPa above ground: the surface's type counts fully below the first and not at all above the second.
_SURFACE_INFLUENCE = 150.0, 300.0


def run(task: ForecastTask) -> Outcome:
    """Remap every usable step of one file."""
    stores, times, notes, refused = [], [], [], []
    for step in read_steps(task.source, task.period):
        try:
            degradation = check_step(step)
        except InputError as error:
            refused.append(str(error))
            continue
        stores.append(store_name(step.run, step.valid, task.fingerprint))
        _store(step, task.settings.nwp, task.work / "nwp" / stores[-1], degradation)
        times.append(f"{step.valid:%Y-%m-%d %H:%M}")
        notes += degradation
    if refused and not times:
        raise InputError(refused[0])
    summary = f"valid {', '.join(times)}" if times else "no step is wanted"
    return Outcome(summary=summary, degradation=[*refused, *dict.fromkeys(notes)], details={"stores": stores})


def store_climatology(task: Task, folder: Path, time: datetime) -> None:
    """Store the zonal climatology as if it were a forecast, over a surface at sea level."""
    grid = Grid(south=-90, west=0, latitude_step=2.5, longitude_step=120, rows=73, columns=3)
    profiles = load_climatology().at(np.repeat(grid.latitudes, grid.columns), time.timetuple().tm_yday)
    step = GribStep(Path(CLIMATOLOGY), time, time, "", grid)
    for quantity, name in enumerate(("temperature", "specific_humidity", "ozone")):
        step.levels[name] = dict(zip(LEVELS.tolist(), profiles[:, quantity].T, strict=True))
    level = np.zeros(len(profiles), np.float32)
    step.surface = {"surface_pressure": level + 1013.25, "land": level, "elevation": level}
    _store(step, task.settings.nwp, folder, [])


def _store(step: GribStep, settings: Nwp, folder: Path, degradation: list[str]) -> None:
    times = {"run": step.run.isoformat(), "valid": step.valid.isoformat()}
    facts = {"grid": step.grid, "source": step.path.name, "simulated": step.simulated, "degradation": degradation}
    facts["substitutes"] = sorted({"ozone", "skin_temperature"} - step.levels.keys() - step.surface.keys())
    # A store of this name has the same content, and may be being read.
    with new_store(folder, times | facts, replace=False) as staging:
        _remap(step, settings, staging)


def _remap(step: GribStep, settings: Nwp, staging: Path) -> None:
    if "land" not in step.surface or "elevation" not in step.surface:
        step.surface = _our_terrain(step.grid) | step.surface
    count = step.grid.rows * step.grid.columns
    kind = np.where(step.surface["land"] >= 0.5, LAND, WATER)
    neighbours = _neighbours(step.grid)
    unlike = (kind[neighbours] != kind[:, None]) & (neighbours >= 0)
    coastal = np.flatnonzero(unlike.any(axis=1))

    rows = np.empty((count + len(coastal), PROFILE_LENGTH), np.float32)
    surface = np.empty((len(rows), len(SURFACE)), np.float32)
    for start in range(0, count, _BLOCK):
        block = slice(start, min(start + _BLOCK, count))
        columns = build_columns(step, block, load_climatology(), settings.relative_humidity_over)
        humidity = vertical.value_at(columns.profiles[:, HUMIDITY], np.nan_to_num(columns.surface_pressure, nan=1e3))
        virtual = thermo.virtual_temperature(columns.air_temperature, humidity)
        rows[block] = columns.profiles.reshape(-1, PROFILE_LENGTH)
        values = np.log(columns.surface_pressure), step.surface["elevation"][block], virtual, columns.skin_temperature
        surface[block] = np.stack(values, axis=1)

    nearness = np.array([1 / (down**2 + right**2) for down, right in _NEIGHBOURS], np.float32)
    for start in range(0, len(coastal), _BLOCK):
        points = coastal[start : start + _BLOCK]
        extra, around = slice(count + start, count + start + len(points)), neighbours[points]
        weights = unlike[points] * nearness
        weights /= weights.sum(axis=1, keepdims=True)
        around = np.where(unlike[points], around, points[:, None])
        surface[extra] = np.einsum("pn,pnv->pv", weights, surface[around])
        rows[extra] = np.einsum("pn,pnv->pv", weights, rows[around])
        if settings.land_sea_rule == "low":
            # Above the boundary layer the nearest point is the best, whatever lies under it.
            height = np.exp(np.minimum(surface[extra, :1], surface[points, :1])) - np.tile(LEVELS, 3)
            rows[extra] += (rows[points] - rows[extra]) * np.interp(height, _SURFACE_INFLUENCE, [0, 1])

    index = np.tile(np.arange(count, dtype=np.int32), (2, 1))
    index[1 - kind[coastal], coastal] = count + np.arange(len(coastal))
    np.save(staging / "rows", rows)
    np.save(staging / "index", index)
    np.save(staging / "surface", surface)


def _neighbours(grid: Grid) -> Array:
    """Return each point's (point, 8) neighbours; −1 beyond the grid's edge."""
    points = np.arange(grid.rows * grid.columns, dtype=np.int32).reshape(grid.rows, grid.columns)
    sides = [(0, 0), (1, 1)]
    padded = np.pad(points, sides, mode="wrap") if grid.wraps else np.pad(points, sides, constant_values=-1)
    padded = np.pad(padded, sides[::-1], constant_values=-1)
    shifted = [padded[1 + down :, 1 + right :][: grid.rows, : grid.columns] for down, right in _NEIGHBOURS]
    return np.stack(shifted, axis=-1).reshape(-1, len(_NEIGHBOURS))


def _our_terrain(grid: Grid) -> dict[str, Array]:
    """Return the land fraction and mean elevation of each cell, for a forecast that does not give them."""
    terrain, samples = Terrain(), int(np.clip(grid.latitude_step * 12, 1, 8))
    longitude, latitude = np.meshgrid(grid.west + grid.longitude_step * np.arange(grid.columns), grid.latitudes)
    land, elevation = np.zeros((2, latitude.size), np.float32)
    offsets = (np.arange(samples) + 0.5) / samples - 0.5
    for north in offsets * grid.latitude_step:
        for east in offsets * grid.longitude_step:
            position = np.clip(latitude.ravel() + north, -90, 90), longitude.ravel() + east
            cover = terrain.cover(*position)
            land += ~is_water(cover)
            elevation += terrain.elevation(*position) * (cover != SEA)
    return {"land": land / samples**2, "elevation": elevation / samples**2}
