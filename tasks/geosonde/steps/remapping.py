"""Putting a decoded forecast step on the 54 levels, as the arrays that `inputs.forecast` describes."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from geosonde.inputs.columns import build_columns, build_winds, estimate_surface_pressure
from geosonde.inputs.fitted import load_climatology
from geosonde.inputs.forecast import LAND, PROFILE_LENGTH, SURFACE, WATER
from geosonde.inputs.grib import GribStep
from geosonde.inputs.nwp_grid import Grid
from geosonde.inputs.store import RowFile
from geosonde.inputs.terrain import Terrain
from geosonde.physics import thermo, vertical
from geosonde.physics.constants import HUMIDITY, LEVELS, WIND_LEVELS, Array
from geosonde.physics.emissivity import SEA, is_water
from geosonde.physics.gather import add_rows
from geosonde.physics.packing import add_packed_rows, pack
from geosonde.settings import Nwp
from geosonde.steps.threads import in_blocks

_BLOCK = 4000  # grid points
_NEIGHBOURS = np.array([(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right])
# Our own choice, in hPa above ground: the surface's type counts fully below the first and not at all above the second.
_SURFACE_INFLUENCE = 150.0, 300.0


def remap(step: GribStep, settings: Nwp, staging: Path, threads: int) -> None:
    """Write a checked step's arrays into a folder."""
    if "land" not in step.surface or "elevation" not in step.surface:
        step.surface = _our_terrain(step.grid) | step.surface
    if "surface_pressure" not in step.surface:
        step.surface["surface_pressure"] = estimate_surface_pressure(step)
    count, kind = step.grid.size, np.where(step.surface["land"] >= 0.5, LAND, WATER).astype(np.int8)
    coastal, around, weights = _coast(step.grid, kind)
    rows = RowFile(staging / "packed.npy", (count + len(coastal), PROFILE_LENGTH), np.uint16)
    winds = RowFile(staging / "winds.npy", (count, 2 * len(WIND_LEVELS)), np.float16) if "u" in step.levels else None
    surface = np.zeros((count + len(coastal), len(SURFACE)), np.float32)

    def fill(block: slice) -> None:
        columns = build_columns(step, block, load_climatology(), settings.relative_humidity_over)
        humidity = vertical.value_at(columns.profiles[:, HUMIDITY], np.nan_to_num(columns.surface_pressure, nan=1e3))
        virtual = thermo.virtual_temperature(columns.air_temperature, humidity)
        rows.write(block.start, pack(columns.profiles))
        values = np.log(columns.surface_pressure), step.surface["elevation"][block], virtual, columns.skin_temperature
        surface[block] = np.stack(values, axis=1)
        if winds:
            winds.write(block.start, build_winds(step, block))

    def fill_coast(block: slice) -> None:
        table, points, ground = rows.read(), coastal[block], surface[count:][block]
        extra = np.zeros((len(points), PROFILE_LENGTH), np.float32)
        add_rows(ground, surface, around[block], weights[block])
        add_packed_rows(extra, table, around[block], weights[block])
        if settings.land_sea_rule == "low":
            # Above the boundary layer the nearest point is the best, whatever lies under it.
            height = np.exp(np.minimum(ground[:, :1], surface[points, :1])) - LEVELS
            add_packed_rows(nearest := np.zeros_like(extra), table, points[:, None], np.ones((len(points), 1)))
            extra += (nearest - extra) * np.tile(np.interp(height, _SURFACE_INFLUENCE, [0, 1]).astype("f4"), 3)
        rows.write(count + block.start, pack(extra))

    in_blocks(fill, count, _BLOCK, threads)
    in_blocks(fill_coast, len(coastal), _BLOCK, threads)
    index = np.tile(np.arange(count, dtype=np.int32), (2, 1))
    index[1 - kind[coastal], coastal] = count + np.arange(len(coastal))
    np.save(staging / "index", index)
    np.save(staging / "surface", surface)


def _coast(grid: Grid, kind: Array) -> tuple[Array, Array, Array]:
    """Return the points beside one of the other type, and the (point, 8) numbers and weights of those neighbours."""
    kinds, sides = kind.reshape(grid.rows, grid.columns), [(0, 0), (1, 1)]
    padded = np.pad(kinds, sides, mode="wrap") if grid.wraps else np.pad(kinds, sides, constant_values=-1)
    padded = np.pad(padded, sides[::-1], constant_values=-1)
    shifted = (padded[1 + down :, 1 + right :][: grid.rows, : grid.columns] for down, right in _NEIGHBOURS)
    unlike = np.array([(other == 1 - kinds).ravel() for other in shifted])
    coastal = np.flatnonzero(unlike.any(axis=0))
    unlike, (row, column) = unlike[:, coastal].T, np.divmod(coastal[:, None], grid.columns)
    around = (row + _NEIGHBOURS[:, 0]) * grid.columns + (column + _NEIGHBOURS[:, 1]) % grid.columns
    weights = unlike / np.square(_NEIGHBOURS).sum(axis=1)
    return coastal, np.where(unlike, around, coastal[:, None]), weights / weights.sum(axis=1, keepdims=True)


@lru_cache(maxsize=1)  # the steps of a run share a grid
def _our_terrain(grid: Grid) -> dict[str, Array]:
    """Return the land fraction and mean elevation of each cell, for a forecast that does not give them."""
    terrain, samples = Terrain(), int(np.clip(grid.spacing / 9200, 1, 8))
    land, elevation = np.zeros((2, grid.size), np.float32)
    offsets = (np.arange(samples) + 0.5) / samples - 0.5
    for up in offsets:
        for right in offsets:
            position = grid.locate(up=up, right=right)
            cover = terrain.cover(*position)
            land += ~is_water(cover)
            inland = cover != SEA
            elevation[inland] += terrain.elevation(position[0][inland], position[1][inland])
    return {"land": land / samples**2, "elevation": elevation / samples**2}
