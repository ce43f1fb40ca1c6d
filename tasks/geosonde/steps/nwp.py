"""The step `nwp`: each step of a GRIB file is put on the 54 levels and stored as `inputs.forecast` describes."""

import hashlib
from pathlib import Path

import numpy as np
from numpy.lib.format import open_memmap

from geosonde.errors import InputError
from geosonde.inputs.columns import build_columns, check_step
from geosonde.inputs.fitted import load_climatology
from geosonde.inputs.forecast import LAND, PROFILE_LENGTH, SURFACE, WATER
from geosonde.inputs.grib import GribStep, Grid, read_steps
from geosonde.inputs.store import new_store
from geosonde.inputs.terrain import Terrain
from geosonde.physics import vertical
from geosonde.physics.constants import HUMIDITY, LEVELS, Array
from geosonde.physics.emissivity import SEA, is_water
from geosonde.settings import Nwp
from geosonde.steps.task import ForecastTask, Outcome

_BLOCK = 20_000  # grid points
_NEIGHBOURS = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]
# Our own choice, in hPa above ground: the surface's type counts fully below the first and not at all above the second.
_SURFACE_INFLUENCE = 150.0, 300.0


def run(task: ForecastTask) -> Outcome:
    """Remap every usable step of one file."""
    stored, notes, refused = [], [], []
    origin = hashlib.sha256(bytes(task.source)).hexdigest()[:8]
    for step in read_steps(task.source):
        try:
            degradation = check_step(step)
        except InputError as error:
            refused.append(str(error))
            continue
        name = f"{step.run:%Y%m%dT%H%M}_{step.valid:%Y%m%dT%H%M}_{origin}"
        times = {"run": step.run.isoformat(), "valid": step.valid.isoformat()}
        facts = {"grid": step.grid, "source": task.source.name, "simulated": step.simulated, "degradation": degradation}
        with new_store(task.work / "nwp" / name, times | facts) as staging:
            _remap(step, task.settings.nwp, staging)
        stored.append({"store": name, **times})
        notes += degradation
    if not stored:
        raise InputError(refused[0])
    valid = ", ".join(step["valid"][:16].replace("T", " ") for step in stored)
    return Outcome(summary=f"valid {valid}", degradation=[*refused, *dict.fromkeys(notes)], details={"steps": stored})


def _remap(step: GribStep, settings: Nwp, staging: Path) -> None:
    if "land" not in step.surface or "elevation" not in step.surface:
        step.surface = _our_terrain(step.grid) | step.surface
    count = step.grid.rows * step.grid.columns
    kind = np.where(step.surface["land"] >= 0.5, LAND, WATER)
    neighbours = _neighbours(step.grid)
    unlike = (kind[neighbours] != kind[:, None]) & (neighbours >= 0)
    coastal = np.flatnonzero(unlike.any(axis=1))

    rows = open_memmap(staging / "rows.npy", "w+", np.float32, (count + len(coastal), PROFILE_LENGTH))
    surface = np.empty((len(rows), len(SURFACE)), np.float32)
    for start in range(0, count, _BLOCK):
        block = slice(start, min(start + _BLOCK, count))
        columns = build_columns(step, block, load_climatology(), settings.relative_humidity_over)
        humidity = vertical.value_at(columns.profiles[:, HUMIDITY], np.nan_to_num(columns.surface_pressure, nan=1e3))
        virtual = columns.air_temperature * (1 + 0.608 * humidity)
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
    rows.flush()

    index = np.tile(np.arange(count, dtype=np.int32), (2, 1))
    index[1 - kind[coastal], coastal] = count + np.arange(len(coastal))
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
