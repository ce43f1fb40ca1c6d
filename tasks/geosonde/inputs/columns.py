"""From a GRIB step's fields to whole columns on the 54 levels, with every substitute put on record."""

from typing import Literal, NamedTuple

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.grib import GribStep
from geosonde.physics import thermo, vertical
from geosonde.physics.climatology import Climatology
from geosonde.physics.constants import HUMIDITY, LAPSE_EXPONENT, OZONE, TEMPERATURE, Array
from geosonde.physics.ozone import matched_to_column

HumidityReference = Literal["auto", "water", "mixed"]

# Below this temperature a centre's relative humidity is wholly over ice.
_ALL_ICE_BELOW = {"kwbc": 253.15, "ecmf": 250.16}
_HIGHEST_RELATIVE_HUMIDITY = 100.0  # hPa; above it values round to zero
# Our own limits on what counts as a profile.
_FEWEST_LEVELS, _LOWEST_TOP, _HIGHEST_BOTTOM, _WIDEST_GAP = 5, 300.0, 850.0, 250.0
# Values beyond these are in the wrong units or corrupt.
_PLAUSIBLE = {
    "temperature": (100, 400),
    "specific_humidity": (-0.001, 0.06),
    "relative_humidity": (-20, 200),
    "ozone": (-1e-6, 1e-4),
    "surface_pressure": (250, 1150),
    "skin_temperature": (150, 380),
    "elevation": (-1000, 9000),
    "land": (-0.01, 1.01),
    "total_ozone": (50, 800),
}


class Columns(NamedTuple):
    """Some of a forecast's grid points."""

    profiles: Array  # (point, quantity, 54)
    surface_pressure: Array  # hPa
    air_temperature: Array  # K, at the surface
    skin_temperature: Array  # K


def check_step(step: GribStep) -> list[str]:
    """Raise unless the step can be used, and return in words what has to be substituted."""
    where = f"{step.path}: the step for {step.valid:%Y-%m-%d %H:%M}"
    humidity = _humidity_name(step)
    found = {"temperature": "temperature" in step.levels, "humidity": humidity in step.levels}
    lacking = [f"no {name} on pressure levels" for name, present in found.items() if not present]
    lacking += [] if "surface_pressure" in step.surface else ["no surface pressure"]
    if lacking:
        raise InputError(f"{where} has {' and '.join(lacking)}")
    for name, levels in (("temperature", sorted(step.levels["temperature"])), ("humidity", _humidity_levels(step))):
        spans = len(levels) >= _FEWEST_LEVELS and levels[0] <= _LOWEST_TOP and levels[-1] >= _HIGHEST_BOTTOM
        if not spans or np.diff(levels).max() > _WIDEST_GAP:
            raise InputError(
                f"{where} has {name} only at {', '.join(f'{level:g}' for level in levels)} hPa; it needs "
                f"{_FEWEST_LEVELS} levels, from {_HIGHEST_BOTTOM:g} up to {_LOWEST_TOP:g} hPa, at most "
                f"{_WIDEST_GAP:g} hPa apart"
            )
    _check_values(step, where)

    notes = []
    if (top := _humidity_levels(step)[0]) > _HIGHEST_RELATIVE_HUMIDITY:
        notes.append(f"forecast humidity ends at {top:g} hPa: climatology above")
    if "ozone" not in step.levels:
        notes.append("forecast has no ozone: climatology used")
    substitutes = {
        "skin_temperature": "forecast has no skin temperature: surface air temperature used",
        "land": "forecast has no land/sea mask: ours used",
        "elevation": "forecast has no orography: ours, averaged over its cells, used",
    }
    return notes + [note for name, note in substitutes.items() if name not in step.surface]


def build_columns(step: GribStep, points: slice, climatology: Climatology, reference: HumidityReference) -> Columns:
    """Return these points of a checked step. A point that lacks a value above ground is NaN."""
    surface_pressure = step.surface["surface_pressure"][points]
    latitude = np.repeat(step.grid.latitudes, step.grid.columns)[points]
    climate = climatology.at(latitude, step.valid.timetuple().tm_yday)

    def stack(name: str, levels: list[float]) -> Array:
        values = np.stack([step.levels[name][level][points] for level in levels], axis=1)
        for index in range(1, len(levels)):  # some models leave out levels below ground
            buried = np.isnan(values[:, index]) & (levels[index] > surface_pressure - 30)
            growth = (levels[index] / levels[index - 1]) ** LAPSE_EXPONENT if name == "temperature" else 1
            values[buried, index] = values[buried, index - 1] * growth
        return values

    profiles = climate.copy()
    levels = sorted(step.levels["temperature"])
    profiles[:, TEMPERATURE] = vertical.temperature_on_levels(
        np.array(levels), stack("temperature", levels), climate[:, TEMPERATURE]
    )
    levels = _humidity_levels(step)
    humidity = stack(_humidity_name(step), levels)
    if _humidity_name(step) == "relative_humidity":
        saturation = _saturation(stack("temperature", levels), step.centre, reference)
        humidity = thermo.specific_humidity(np.array(levels), np.maximum(humidity, 0.5) / 100 * saturation)
    humidity = np.maximum(humidity, 1e-6)
    profiles[:, HUMIDITY] = vertical.gas_on_levels(np.array(levels), humidity, climate[:, HUMIDITY], False)
    if "ozone" in step.levels:
        levels = sorted(step.levels["ozone"])
        ozone = np.maximum(stack("ozone", levels), 1e-9)
        profiles[:, OZONE] = vertical.gas_on_levels(np.array(levels), ozone, climate[:, OZONE], True)
    if "total_ozone" in step.surface:
        given, total = sorted(step.levels.get("ozone", ())), step.surface["total_ozone"][points]
        profiles[:, OZONE] = matched_to_column(profiles[:, OZONE], given, surface_pressure, total)

    air = vertical.value_at(profiles[:, TEMPERATURE], np.nan_to_num(surface_pressure, nan=1000.0))
    skin = step.surface["skin_temperature"][points] if "skin_temperature" in step.surface else air
    return Columns(profiles, surface_pressure, air, skin)


def _check_values(step: GribStep, where: str) -> None:
    fields = [(name, values) for name, levels in step.levels.items() for values in levels.values()]
    for name, values in [*fields, *step.surface.items()]:
        least, most = np.fmin.reduce(values), np.fmax.reduce(values)
        if least < _PLAUSIBLE[name][0] or most > _PLAUSIBLE[name][1]:
            raise InputError(f"{where} has {name.replace('_', ' ')} from {least:g} to {most:g}, which cannot be right")
    relative = step.levels[_humidity_name(step)].values()
    if _humidity_name(step) == "relative_humidity" and max(np.fmax.reduce(values) for values in relative) <= 1.5:
        raise InputError(f"{where} has relative humidity as a fraction; GRIB defines it in per cent")


def _humidity_name(step: GribStep) -> str:
    """Prefer specific humidity, which needs no guess about ice, unless it has fewer levels in the troposphere."""

    def count(name: str) -> int:
        return sum(level >= _LOWEST_TOP for level in step.levels.get(name, ()))

    return "specific_humidity" if count("specific_humidity") >= count("relative_humidity") else "relative_humidity"


def _humidity_levels(step: GribStep) -> list[float]:
    name = _humidity_name(step)
    levels = sorted(step.levels[name])
    if name == "specific_humidity":
        return levels
    return [level for level in levels if level >= _HIGHEST_RELATIVE_HUMIDITY and level in step.levels["temperature"]]


def _saturation(temperature: Array, centre: str, reference: HumidityReference) -> Array:
    if reference == "water" or (reference == "auto" and centre not in _ALL_ICE_BELOW):
        return thermo.saturation_pressure(temperature)
    return thermo.saturation_pressure_mixed(temperature, _ALL_ICE_BELOW.get(centre, _ALL_ICE_BELOW["ecmf"]))
