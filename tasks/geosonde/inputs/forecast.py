"""Stored forecast steps, and their interpolation to points in space and time.

A step is kept on its own grid as one row a point, in two arrays: the packed profiles and the `SURFACE` values.
The rule that only points of the same surface type count (GII ATBD 3.4.2.2) is built into the store: `index[type]` leads
each grid point of the other type to an extra row, made from its neighbours of this type. Plain bilinear interpolation
then obeys the rule, and stays continuous from one grid cell to the next.
"""

import shutil
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geosonde.errors import LostWorkError
from geosonde.inputs.nwp_grid import Grid
from geosonde.inputs.store import read_store
from geosonde.physics import thermo
from geosonde.physics.constants import LAPSE_RATE, N_LEVELS, WIND_LEVELS, Array
from geosonde.physics.emissivity import SEA, is_water
from geosonde.physics.gather import add_rows
from geosonde.physics.packing import add_packed_rows

PROFILE_LENGTH = 3 * N_LEVELS
SURFACE = "log_pressure", "elevation", "virtual_temperature", "skin_temperature"
WATER, LAND = 0, 1
_BLEND_CELLS = 5.0  # our own: inside its edge, over which a model gives way to the next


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
        self.rows = arrays["packed"] if "packed" in arrays else arrays["rows"]  # release 0.1 did not pack them
        self.index, self.surface = arrays["index"], arrays["surface"]
        self.winds = arrays.get("winds")  # (point, component and level), without the land and sea rule
        self.model: str = description.get("model", "")
        self.name = folder.name

    def profiles(self, rows: Array) -> Array:
        """Return the (point, quantity, 54) profiles of some rows."""
        total = np.zeros((len(rows), PROFILE_LENGTH), np.float32)
        add_at(total, slice(None), self.rows, rows[:, None], np.ones((len(rows), 1)))
        return total.reshape(-1, 3, N_LEVELS)


class Stencil(NamedTuple):
    """Where some places lie in one step, and how much it counts at each."""

    step: StoredStep
    places: Array | slice  # of those that were asked for
    row: Array  # fractional, in the step's grid
    column: Array
    share: Array


class Forecast:
    """The one or two steps around a slot, weighted for its time. One step needs no time.

    With the steps of several models, each fills in where those before it do not reach.
    """

    def __init__(self, folders: Sequence[Path], time: datetime | None = None) -> None:
        self._models: dict[str, list[tuple[StoredStep, float]]] = {}
        given = [StoredStep(folder) for folder in folders]
        for model in dict.fromkeys(step.model for step in given):
            steps = sorted((step for step in given if step.model == model), key=lambda step: step.valid)
            first, last = steps[0].valid, steps[-1].valid
            later = (time - first) / (last - first) if time and last > first else 0.0
            self._models[model] = list(zip(steps, [1 - later, later], strict=False))
        self.steps = [step for steps in self._models.values() for step, _ in steps]

    @property
    def degradation(self) -> list[str]:
        """What the steps lack, in words."""
        return list(dict.fromkeys(note for step in self.steps for note in step.degradation))

    @property
    def substitutes(self) -> set[str]:
        """What some step lacked; with `air` if all is climatology.

        The names are `skin_temperature`, `ozone` (any at all), `ozone_profile`, `lower_ozone` and `total_ozone`.
        """
        return {name for step in self.steps for name in step.substitutes}

    def at(self, latitude: Array, longitude: Array, cover: Array, elevation: Array) -> Background:
        """Return the forecast at (point,) finite positions (degrees), of this cover class and elevation (m)."""
        profiles, surface = self._interpolate(latitude, longitude, cover, PROFILE_LENGTH)
        pressure, skin = _at_elevation(surface, cover, elevation)
        lacking = np.isnan(profiles @ np.ones(PROFILE_LENGTH, np.float32) + pressure + skin)
        profiles[lacking] = pressure[lacking] = skin[lacking] = np.nan
        return Background(profiles.reshape(-1, 3, N_LEVELS), pressure, skin)

    def surface_at(self, latitude: Array, longitude: Array, cover: Array, elevation: Array) -> tuple[Array, Array]:
        """Return only the surface pressure (hPa) and skin temperature (K) of `at`."""
        return _at_elevation(self._interpolate(latitude, longitude, cover, 0)[1], cover, elevation)

    def wind_at(self, latitude: Array, longitude: Array, pressure: Array) -> Array:
        """Return the (point, 2) eastward and northward wind (m/s) at some pressures (hPa); NaN if there is none."""
        stencils, total = self.stencils(latitude, longitude, 2 * len(WIND_LEVELS))
        for step, places, row, column, share in stencils:
            corners, weights = step.grid.corners(row, column)
            winds = np.nan if step.winds is None else np.einsum("pc,pcv->pv", weights, step.winds[corners])
            total[places] += share[:, None] * winds
        position = np.interp(np.log(pressure), np.log(WIND_LEVELS), np.arange(len(WIND_LEVELS)))
        above, points = np.minimum(np.nan_to_num(position).astype(int), len(WIND_LEVELS) - 2), np.arange(len(total))
        upper, lower = (total.reshape(-1, 2, len(WIND_LEVELS))[points, :, level] for level in (above, above + 1))
        return upper + (position - above)[:, None] * (lower - upper)

    def stencils(self, latitude: Array, longitude: Array, width: int) -> tuple[list[Stencil], Array]:
        """Return each step's part in some places, and (place, width) sums to add to: zero, or NaN beyond every grid."""
        found, left = [], np.ones(len(latitude), np.float32)
        for number, steps in enumerate(self._models.values(), 1):
            placed = {grid: grid.position(latitude, longitude) for grid in {step.grid for step, _ in steps}}
            depth = np.min([grid.cells_inside(*position) for grid, position in placed.items()], axis=0)
            fading = 1 if number == len(self._models) else np.clip(depth / _BLEND_CELLS, 1e-3, 1)
            share = (left * fading * (depth > -1e-6)).astype(np.float32)
            places = slice(None) if share.all() else np.flatnonzero(share)
            for step, weight in steps:
                row, column = placed[step.grid]
                found.append(Stencil(step, places, row[places], column[places], share[places] * np.float32(weight)))
            left -= share
        total = np.zeros((len(left), width), np.float32)
        total[left == 1] = np.nan
        return [each._replace(share=each.share / (1 - left[each.places])) for each in found], total

    def _interpolate(self, latitude: Array, longitude: Array, cover: Array, width: int) -> tuple[Array, Array]:
        """Return so many values of the profiles, and the `SURFACE` values."""
        (stencils, profiles), kind = self.stencils(latitude, longitude, max(width, 1)), kind_of(cover)
        surface = np.repeat(profiles[:, :1], len(SURFACE), axis=1)
        for stencil in stencils:
            step = stencil.step
            rows, weights = rows_around(stencil, step.grid, step.index, kind)
            for total, table in ((surface, step.surface), (profiles, step.rows))[: 1 + bool(width)]:
                add_at(total, stencil.places, table, rows, weights)
        return profiles, surface


def kind_of(cover: Array) -> Array:
    """Return `WATER` or `LAND` for each cover class."""
    return np.where(is_water(cover), WATER, LAND)


def rows_around(stencil: Stencil, grid: Grid, index: Array, kind: Array) -> tuple[Array, Array]:
    """Return the (place, 4) rows and weights of a table on the step's grid, or on that grid thinned."""
    thinning = round(grid.y_step / stencil.step.grid.y_step)
    corners, weights = grid.corners(stencil.row / thinning, stencil.column / thinning)
    return index[kind[stencil.places, None], corners], weights * stencil.share[:, None]


def add_at(total: Array, places: Array | slice, table: Array, rows: Array, weights: Array, starts: Any = 0) -> None:
    """Do `gather.add_rows` for some of the places. Packed profiles are added whole."""
    part = total[places]
    if table.dtype == np.uint16:
        add_packed_rows(part, table, rows, weights)
    else:
        add_rows(part, table, rows, weights, starts[places] if np.ndim(starts) else starts)
    if not isinstance(places, slice):
        total[places] = part


def _at_elevation(surface: Array, cover: Array, elevation: Array) -> tuple[Array, Array]:
    log_pressure, height, air, skin = surface.T
    climb = elevation.astype(np.float32) - height
    pressure = thermo.pressure_after_climb(np.exp(log_pressure), air, climb)
    # A model's sea is not at sea level near mountains, but its temperature is the real sea's.
    return pressure, np.where(cover == SEA, skin, skin - LAPSE_RATE * climb)
