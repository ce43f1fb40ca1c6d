"""Radiative transfer on a forecast step's own grid (FCI RTM ATBD), made once and interpolated to each slot's pixels.

The mask and the heights read it from a store that slots share. The product `rtm` is written by the same function.
"""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter

from geosonde.inputs.forecast import StoredStep, add_at, kind_of, rows_around
from geosonde.inputs.nwp_grid import Grid
from geosonde.inputs.store import RowFile, cached_store
from geosonde.physics import angles, rtm
from geosonde.physics.constants import HUMIDITY, LEVELS, N_LEVELS, TEMPERATURE, Array
from geosonde.physics.heights import CLOUD_LEVELS
from geosonde.physics.heights import ROLES as HEIGHT_ROLES
from geosonde.physics.thermo import virtual_temperature
from geosonde.physics.vertical import value_at
from geosonde.steps.context import Context

_GROUND_LEVELS = slice(36, N_LEVELS)  # from 450 hPa down
_BLOCK = 2048
_DRIFT = 0.25  # degrees that the satellite may move before the radiances are made again; 0.1 K at 70° zenith


def run_model(
    model: rtm.FastModel, profiles: Array, surface: Array, skin: Array, zenith: Array
) -> tuple[rtm.Simulation, rtm.LevelRadiances]:
    """Return the radiances of (point, quantity, 54) profiles over black ground."""
    result, air = (
        rtm.simulate(model, profiles, surface, skin, np.ones(1), zenith, layers=True),
        profiles[:, TEMPERATURE],
    )
    return result, rtm.level_radiances(
        model, result, np.where(surface[:, None] < LEVELS, value_at(air, surface)[:, None], air)
    )


def rounded_position(context: Context) -> tuple[float, float, float]:
    """Return where the satellite is taken to be."""
    latitude, longitude = (round(degrees / _DRIFT) * _DRIFT + 0.0 for degrees in context.scene.position[:2])
    return latitude, longitude, context.scene.grid.height


def points_under(context: Context, grid: Grid) -> Array:
    """Return a (row, column) mask of the points of a grid that the scene's pixels may be interpolated from."""
    every = int(np.clip(grid.spacing / context.scene.grid.step / 3, 1, 16))
    edges = np.ix_(*(np.unique(np.r_[0:size:every, size - 1]) for size in context.scene.grid.shape))
    latitude, longitude = (values[edges] for values in context.ground[:2])
    seen, under = np.isfinite(latitude), np.zeros(grid.size, bool)
    row, column = grid.position(latitude[seen], longitude[seen])
    near = grid.cells_inside(row, column) > -2
    under[grid.corners(row[near], column[near])[0]] = True
    # Near the limb the sampled pixels lie several cells apart.
    reach = 1 + 2 * int(min(16 * every * context.scene.grid.step / grid.spacing, 40) / 2 + 1)
    modes = ["constant", "wrap" if grid.wraps else "constant"]
    return maximum_filter(under.reshape(grid.rows, grid.columns), reach, mode=modes)


class Radiances:
    """The radiances of a slot's forecast steps. Results are NaN where the forecast does not reach."""

    def __init__(self, context: Context) -> None:
        self._context, self._forecast, self._channels = context, context.forecast, context.model.channels
        self._stores, self._grids = {}, {}
        for step in context.forecast.steps:
            setting = context.model.name, rounded_position(context), context.settings.rtm.max_points
            key = step.name, step.valid, context.scene.grid, setting
            self._stores[step.name] = cached_store(context.task.work / "rtm", key, partial(self._fill, step))
            self._grids[step.name] = _thinned(step.grid, int(self._stores[step.name]["thinning"][0]))[0]

    def at_ground(self, latitude: Array, longitude: Array, cover: Array, pressure: Array) -> Array:
        """Return the (3, place, thermal channel) transmittance, upwelling and downwelling at some pressures (hPa)."""
        levels, width = LEVELS[_GROUND_LEVELS], 3 * len(self._channels)
        above = np.clip(np.searchsorted(levels, pressure) - 1, 0, len(levels) - 2)
        share = np.maximum((pressure - levels[above]) / np.diff(levels)[above], 0).astype(np.float32)[:, None]
        both = self._interpolate("ground", latitude, longitude, cover, 2 * width, above * width)
        return (both[:, :width] * (1 - share) + both[:, width:] * share).reshape(-1, 3, width // 3).swapaxes(0, 1)

    def columns(self, latitude: Array, longitude: Array, cover: Array) -> tuple[Array, Array, Array]:
        """Return the overcast radiances, temperatures and virtual temperatures of a `heights.Air`."""
        rows, levels = len(HEIGHT_ROLES) + 2, len(LEVELS[CLOUD_LEVELS])
        values = self._interpolate("cloud", latitude, longitude, cover, rows * levels, 0).reshape(-1, rows, levels)
        return values[:, :-2], values[:, -2], values[:, -1]

    def _interpolate(
        self, table: str, latitude: Array, longitude: Array, cover: Array, width: int, starts: Array | int
    ) -> Array:
        (stencils, total), kind = self._forecast.stencils(latitude, longitude, width), kind_of(cover)
        for stencil in stencils:
            store, grid = self._stores[stencil.step.name], self._grids[stencil.step.name]
            add_at(total, stencil.places, store[table], *rows_around(stencil, grid, store["index"], kind), starts)
        return total

    def _fill(self, step: StoredStep, staging: Path) -> None:
        context, model = self._context, self._context.model
        count, thinning = np.count_nonzero(points_under(context, step.grid)), 1
        while count > thinning**2 * context.settings.rtm.max_points or (
            step.grid.wraps and step.grid.columns % thinning and thinning < step.grid.columns
        ):
            thinning += 1
        grid, sources = _thinned(step.grid, thinning)
        points = np.flatnonzero(points_under(context, grid))
        # A coastal point has a second row, for the other type of surface.
        rows, first, places = np.unique(step.index[:, sources[points]], return_index=True, return_inverse=True)
        index = np.full((2, grid.size), len(rows), np.int32)
        index[:, points] = places.reshape(2, -1)
        position = step.grid.locate(sources[points][first % max(len(points), 1)])
        zenith = np.minimum(angles.viewing_zenith(*position, rounded_position(context)), rtm.MAX_ZENITH)
        heights = [model.channels.index(name) for name in context.channels(HEIGHT_ROLES)]
        widths = 3 * len(model.channels) * len(LEVELS[_GROUND_LEVELS]), (len(heights) + 2) * len(LEVELS[CLOUD_LEVELS])
        files = [
            RowFile(staging / f"{n}.npy", (len(rows) + 1, w)) for n, w in zip(("ground", "cloud"), widths, strict=True)
        ]

        def simulate(block: slice) -> None:
            profiles = step.profiles(rows[block])
            known = np.isfinite(profiles.sum(axis=(1, 2)))
            tables, profiles = [np.full((len(known), width), np.nan, np.float32) for width in widths], profiles[known]
            if known.any():
                floor, air = np.full(len(profiles), LEVELS[-1]), profiles[:, TEMPERATURE]
                levels = run_model(model, profiles, floor, air[:, -1], zenith[block][known])[1]
                ground = np.stack([values[..., _GROUND_LEVELS] for values in levels[:3]], axis=1).transpose(0, 3, 1, 2)
                cloud = (
                    levels.overcast[:, heights],
                    air[:, None],
                    virtual_temperature(air, profiles[:, HUMIDITY])[:, None],
                )
                tables[0][known] = ground.reshape(len(profiles), -1)
                tables[1][known] = np.concatenate(cloud, axis=1)[..., CLOUD_LEVELS].reshape(len(profiles), -1)
            for file, table in zip(files, tables, strict=True):
                file.write(block.start, table)

        context.in_strips(simulate, len(rows), _BLOCK)
        for file, width in zip(files, widths, strict=True):
            file.write(len(rows), np.full((1, width), np.nan))
        np.save(staging / "index", index)
        np.save(staging / "thinning", [thinning])


def _thinned(grid: Grid, every: int) -> tuple[Grid, Array]:
    """Return a grid of every so many points, and their numbers. Its last row and column may repeat the grid's."""
    rows = np.minimum(np.arange(0, grid.rows + every - 1, every), grid.rows - 1)
    columns = np.minimum(np.arange(0, grid.columns + (every - 1) * (not grid.wraps), every), grid.columns - 1)
    thin = grid._replace(y_step=grid.y_step * every, x_step=grid.x_step * every, rows=len(rows), columns=len(columns))
    return thin, (rows[:, None] * grid.columns + columns).ravel()
