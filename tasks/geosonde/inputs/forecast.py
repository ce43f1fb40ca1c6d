"""Stored forecast steps, and their interpolation to points in space and time.

A step is kept on its own grid as one row a point, in two arrays: the profiles and the `SURFACE` values. The rule
that only points of the same surface type count (GII ATBD 3.4.2.2) is built into the store: `index[type]` leads each
grid point of the other type to an extra row, made from its neighbours of this type. Plain bilinear interpolation
then obeys the rule, and stays continuous from one grid cell to the next.
"""

import shutil
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from geosonde.errors import LostWorkError
from geosonde.inputs.grib import Grid
from geosonde.inputs.store import read_store
from geosonde.physics import thermo
from geosonde.physics.constants import LAPSE_RATE, N_LEVELS, Array
from geosonde.physics.emissivity import SEA, is_water

PROFILE_LENGTH = 3 * N_LEVELS
SURFACE = "log_pressure", "elevation", "virtual_temperature", "skin_temperature"
WATER, LAND = 0, 1


class Background(NamedTuple):
    """The forecast at some points. All of a point's values are NaN where the forecast does not reach."""

    profiles: Array  # (point, quantity, 54)
    surface_pressure: Array  # hPa, at the real elevation
    skin_temperature: Array  # K, at the real elevation


class StoredStep:
    """One remapped step, mapped from disk."""

    def __init__(self, folder: Path) -> None:
        try:
            description, arrays = read_store(folder)
        except LostWorkError:
            shutil.rmtree(folder, ignore_errors=True)  # so that it is made again, and not offered again
            raise
        self.run, self.valid = (datetime.fromisoformat(description[key]) for key in ("run", "valid"))
        self.grid = Grid(*description["grid"])
        self.source: str = description["source"]
        self.simulated: bool = description["simulated"]
        self.degradation: list[str] = description["degradation"]
        self.substitutes: list[str] = description.get("substitutes", [])  # the fields that it lacked
        self._rows, self._index = arrays["rows"], arrays["index"]
        self._surface = arrays["surface"]

    def interpolate(self, latitude: Array, longitude: Array, kind: Array, profiles: bool) -> Array:
        """Return the (point, value) profiles or `SURFACE` values at points of type `WATER` or `LAND`."""
        corners, weights = _bilinear(self.grid, latitude, longitude)
        rows = self._index[kind[:, None], corners]
        starts = np.arange(0, rows.size + 1, 4, dtype=np.int32)
        matrix = csr_array((weights.ravel(), rows.ravel(), starts), shape=(len(rows), len(self._rows)))
        return matrix @ (self._rows if profiles else self._surface)


class Forecast:
    """The one or two steps around a slot, weighted for its time. One step needs no time."""

    def __init__(self, folders: Sequence[Path], time: datetime | None = None) -> None:
        self.steps = sorted(map(StoredStep, folders), key=lambda step: step.valid)
        first, last = self.steps[0].valid, self.steps[-1].valid
        later = (time - first) / (last - first) if time and last > first else 0.0
        self._weights = [1 - later, later][: len(self.steps)]

    @property
    def degradation(self) -> list[str]:
        """What the steps lack, in words."""
        return list(dict.fromkeys(note for step in self.steps for note in step.degradation))

    @property
    def substitutes(self) -> set[str]:
        """The fields that some step lacked, of `ozone` and `skin_temperature`."""
        return {name for step in self.steps for name in step.substitutes}

    def at(self, latitude: Array, longitude: Array, cover: Array, elevation: Array) -> Background:
        """Return the forecast at (point,) finite positions (degrees), of this cover class and elevation (m)."""
        profiles = self._interpolate(latitude, longitude, cover, profiles=True).reshape(-1, 3, N_LEVELS)
        pressure, skin = self.surface_at(latitude, longitude, cover, elevation)
        lacking = np.isnan(profiles.sum(axis=(1, 2)) + pressure + skin)
        profiles[lacking] = pressure[lacking] = skin[lacking] = np.nan
        return Background(profiles, pressure, skin)

    def surface_at(self, latitude: Array, longitude: Array, cover: Array, elevation: Array) -> tuple[Array, Array]:
        """Return only the surface pressure (hPa) and skin temperature (K) of `at`."""
        log_pressure, height, air, skin = self._interpolate(latitude, longitude, cover, profiles=False).T
        climb = elevation.astype(np.float32) - height
        pressure = thermo.pressure_after_climb(np.exp(log_pressure), air, climb)
        # A model's sea is not at sea level near mountains, but its temperature is the real sea's.
        return pressure, np.where(cover == SEA, skin, skin - LAPSE_RATE * climb)

    def _interpolate(self, latitude: Array, longitude: Array, cover: Array, profiles: bool) -> Array:
        kind = np.where(is_water(cover), WATER, LAND)
        parts = [step.interpolate(latitude, longitude, kind, profiles) for step in self.steps]
        for part, weight in zip(parts, self._weights, strict=True):
            part *= weight
        return parts[0] if len(parts) == 1 else np.add(parts[0], parts[1], out=parts[0])


def _bilinear(grid: Grid, latitude: Array, longitude: Array) -> tuple[Array, Array]:
    """Return the (point, 4) grid points around each position, and their weights: NaN outside the grid."""
    row = (latitude.astype(float) - grid.south) / grid.latitude_step
    column = (longitude.astype(float) - grid.west) % 360 / grid.longitude_step
    cells = grid.columns if grid.wraps else grid.columns - 1
    inside = (row >= 0) & (row <= grid.rows - 1) & (grid.wraps | (column <= cells))
    south, west = np.clip(row, 0, grid.rows - 2).astype(np.int32), np.clip(column, 0, cells - 1).astype(np.int32)
    up, right, east = np.where(inside, row - south, np.nan), column - west, (west + 1) % grid.columns
    corners = [(south + step) * grid.columns + side for step in (0, 1) for side in (west, east)]
    weights = [vertical * horizontal for vertical in (1 - up, up) for horizontal in (1 - right, right)]
    return np.stack(corners, axis=1), np.stack(weights, axis=1, dtype=np.float32)
