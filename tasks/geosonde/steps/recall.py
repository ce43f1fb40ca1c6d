"""Retrieving a few of a slot's profiles again, on demand. What GII was given is kept, at a tenth of their size."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from geosonde.errors import InputError, LostWorkError
from geosonde.inputs.forecast import Background, Forecast
from geosonde.inputs.grid import ImageGrid
from geosonde.inputs.store import new_store, read_store
from geosonde.inputs.terrain import load_ground
from geosonde.physics import thermo
from geosonde.physics.constants import FREEZING, HUMIDITY, LEVELS, TEMPERATURE, Array
from geosonde.physics.emissivity import Mixture
from geosonde.physics.vertical import value_at
from geosonde.settings import Settings
from geosonde.steps.context import Context, coefficients_for
from geosonde.steps.sounders import GiiSounder, Sample
from geosonde.steps.task import Slot

_SHOWN = LEVELS > 90  # hPa


class Keepsake:
    """The inputs of a slot's clear fields. Threads may add to it at once."""

    def __init__(self, context: Context, roles: tuple[str, ...]) -> None:
        self._context, self._roles, self._blocks = context, roles, dict[int, tuple[Array, Array]]()

    def add(self, numbers: Array, sample: Sample) -> None:
        """Keep some fields, if the slot is to have soundings."""
        if self._context.task.keeps_soundings:
            ground = sample.ground
            plain = sample.latitude, *sample.place, sample.zenith, sample.pixels, sample.land, ground.water, ground.arid
            self._blocks[numbers[0]] = (
                numbers,
                np.column_stack([*plain, sample.observed.T, ground.emissivity]).astype("f4"),
            )

    def save(self) -> None:
        """Store them."""
        task, blocks = self._context.task, [self._blocks[first] for first in sorted(self._blocks)]
        if task.keeps_soundings:
            about = {"grid": self._context.scene.grid, "roles": self._roles, "forecast": task.forecast}
            with new_store(
                _folder(task.work, task.slot), about | {"settings": task.settings.model_dump_json()}
            ) as staging:
                for name, parts in zip(("numbers", "fields"), zip(*blocks, strict=True), strict=False):
                    np.save(staging / name, np.concatenate(parts))


def profiles_at(work: Path, cache: Path, slot: Slot, latitude: Array, longitude: Array) -> dict[str, Any]:
    """Return the forecast's and GII's profiles at some places, (place, level) from 100 hPa down to the ground.

    Levels below ground repeat the surface's values. All are NaN outside the region, and GII's where it has none.
    """
    try:
        about, kept = read_store(_folder(work, slot))
        forecast = Forecast([work / "nwp" / name for name in about["forecast"]], slot.time)
    except LostWorkError as error:
        raise InputError(f"{slot}: it has no soundings, which need GII and are kept only for a few hours") from error
    grid, settings = ImageGrid(*about["grid"]), Settings.model_validate(json.loads(about["settings"]))
    row, column = grid.position(latitude, longitude)
    inside, size = np.flatnonzero(grid.holds(row, column)), settings.gii.field_of_regard
    row, column = row[inside].astype(int), column[inside].astype(int)
    places = np.column_stack([values[row, column] for values in load_ground(grid, cache, 1)])
    numbers, known = row // size * grid.coarsen(size).columns + column // size, kept.get("numbers", np.full(1, -1))
    found = np.minimum(np.searchsorted(known, numbers), len(known) - 1)
    if (clear := known[found] == numbers).any():
        places[clear] = (fields := kept["fields"][found[clear]])[:, :4]
    background = forecast.at(*np.nan_to_num(places).T)
    profiles = np.full((2, len(latitude), *background.profiles.shape[1:]), np.nan, np.float32)
    surface = np.full(len(latitude), np.nan)
    profiles[0, inside], surface[inside] = background.profiles, background.surface_pressure
    if clear.any():
        sounder = GiiSounder(settings, coefficients_for(slot.platform, settings), tuple(about["roles"]))
        (zenith, pixels, land, water, arid), (observed, emissivity) = fields[:, 4:9].T, np.hsplit(fields[:, 9:], 2)
        given = Background(*(values[clear] for values in background)), zenith, fields[:, 0], pixels
        ground = Mixture(emissivity, water, arid)
        sample = Sample(np.ascontiguousarray(observed.T), *given, ground, land, forecast.substitutes)
        profiles[1, inside[clear]] = sounder.retrieve(sample).profiles["retrieved"]
    stages = {name: _for_people(each, surface) for name, each in zip(("forecast", "retrieved"), profiles, strict=True)}
    return {"pressure": np.minimum(LEVELS[_SHOWN], surface[:, None]), **stages}


def _for_people(profiles: Array, surface: Array) -> dict[str, Array]:
    """Return temperature and dew point (°C), relative humidity over water (%) and θe (K)."""
    pressure, lowest = np.minimum(LEVELS, surface[:, None]), np.nan_to_num(surface, nan=1000)
    air, humidity = (
        np.where(pressure < LEVELS, value_at(profiles[:, each], lowest)[:, None], profiles[:, each])[:, _SHOWN]
        for each in (TEMPERATURE, HUMIDITY)
    )
    pressure = pressure[:, _SHOWN]
    return {
        "temperature": air - FREEZING,
        "dew_point": thermo.dew_point(pressure, humidity) - FREEZING,
        "relative_humidity": 100 * thermo.vapour_pressure(pressure, humidity) / thermo.saturation_pressure(air),
        "theta_e": thermo.equivalent_potential_temperature(pressure, air, humidity),
    }


def _folder(work: Path, slot: Slot) -> Path:
    return work / "soundings" / slot.folder(work).name
