"""From a GRIB step's fields to whole columns on the 54 levels, with every substitute put on record."""

from typing import Literal, NamedTuple

import numpy as np

from geosonde.errors import IncompleteError, InputError
from geosonde.inputs.grib import GribStep
from geosonde.physics import thermo, vertical
from geosonde.physics.climatology import Climatology
from geosonde.physics.constants import (
    HUMIDITY,
    LAPSE_EXPONENT,
    LEVELS,
    OZONE,
    STANDARD_PRESSURE,
    TEMPERATURE,
    WIND_LEVELS,
    Array,
)
from geosonde.physics.ozone import matched_to_column

HumidityReference = Literal["auto", "water", "mixed"]

# Below this temperature a centre's relative humidity is wholly over ice.
_ALL_ICE_BELOW = {"kwbc": 253.15, "ecmf": 250.16}
_HIGHEST_RELATIVE_HUMIDITY = 100.0  # hPa; above it values round to zero
# Our own limits on what counts as a profile, and as a coarse one.
_FEWEST_LEVELS, _LOWEST_TOP, _HIGHEST_BOTTOM, _WIDEST_GAP, _FEWEST_FINE = 5, 300.0, 850.0, 250.0, 11
_BELOW_MOST_OZONE = 250.0  # hPa, our own
# Values beyond these are in the wrong units or corrupt.
_PLAUSIBLE = {
    "temperature": (100, 400),
    "specific_humidity": (-0.001, 0.06),
    "relative_humidity": (-20, 200),
    "ozone": (-1e-6, 1e-4),
    "u": (-300, 300),
    "v": (-300, 300),
    "height": (-2000, 120_000),
    "pressure": (0, 1150),
    "surface_pressure": (250, 1150),
    "sea_level_pressure": (800, 1150),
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
    _check_levels(step)
    _check_values(step)
    notes = list(step.notes)
    if (count := min(map(len, (step.levels["temperature"], humidity_levels(step))))) < _FEWEST_FINE:
        notes.append(f"coarse forecast: only {count} levels")
    if (top := humidity_levels(step)[0]) > _HIGHEST_RELATIVE_HUMIDITY:
        notes.append(f"forecast humidity ends at {top:.4g} hPa: climatology above")
    if "ozone" not in step.levels:
        notes.append(f"forecast has no ozone{' profile' * ('total_ozone' in step.surface)}: climatology used")
    substitutes = {
        "surface_pressure": f"forecast has no surface pressure: made from {_pressure_source(step)}",
        "skin_temperature": "forecast has no skin temperature: surface air temperature used",
        "land": "forecast has no land/sea mask: ours used",
        "elevation": "forecast has no orography: ours, averaged over its cells, used",
    }
    return notes + [note for name, note in substitutes.items() if name not in step.surface]


def substitutes_in(step: GribStep) -> list[str]:
    """Return the names, as in `Forecast.substitutes`, of what a step lacks."""
    levels, has_total = step.levels.get("ozone", {}), "total_ozone" in step.surface
    lacks = {
        "ozone": not levels and not has_total,
        "ozone_profile": not levels,
        "lower_ozone": max(levels, default=0) < _BELOW_MOST_OZONE,
        "total_ozone": not has_total,
        "skin_temperature": "skin_temperature" not in step.surface,
    }
    return [name for name, lacking in lacks.items() if lacking]


def estimate_surface_pressure(step: GribStep) -> Array:
    """Return the pressure (hPa) at a step's `elevation`, by the hypsometric equation from the nearest known level."""
    ground, air = step.surface["elevation"], step.levels["temperature"]
    known = {level: (air[level], height) for level, height in step.levels.get("height", {}).items() if level in air}
    if not known:
        sea = step.surface.get("sea_level_pressure", np.float32(STANDARD_PRESSURE))
        return thermo.pressure_after_climb(sea, air[max(air)] * (sea / max(air)) ** LAPSE_EXPONENT, ground)
    pressure, nearest = np.full_like(ground, np.nan), np.full_like(ground, np.inf)
    for level, (temperature, height) in known.items():
        nearer = np.abs(ground - height) < nearest
        climb = (ground - height)[nearer]
        pressure[nearer], nearest[nearer] = thermo.pressure_after_climb(level, temperature[nearer], climb), abs(climb)
    return pressure


def build_columns(step: GribStep, points: slice, climatology: Climatology, reference: HumidityReference) -> Columns:
    """Return these points of a checked step. A point that lacks a value above ground is NaN."""
    surface_pressure = step.surface["surface_pressure"][points]
    profiles = climatology.at(np.round(step.grid.locate(points)[0], 1), step.valid.timetuple().tm_yday)

    levels, temperature = _stack(step, "temperature", sorted(step.levels["temperature"]), points)
    vertical.put_temperature(profiles, levels, temperature)
    levels, humidity = _stack(step, _humidity_name(step), humidity_levels(step), points)
    if _humidity_name(step) == "relative_humidity":
        saturation = _saturation(_stack(step, "temperature", humidity_levels(step), points)[1], step.centre, reference)
        humidity = thermo.specific_humidity(levels.astype(np.float32), np.maximum(humidity, 0.5) / 100 * saturation)
    vertical.put_gas(profiles, HUMIDITY, levels, np.maximum(humidity, 1e-6), continue_below=False)
    given = sorted(step.levels.get("ozone", ()))
    if given:
        levels, ozone = _stack(step, "ozone", given, points)
        vertical.put_gas(profiles, OZONE, levels, np.maximum(ozone, 1e-9), continue_below=True)
    if "total_ozone" in step.surface:
        total = step.surface["total_ozone"][points]
        profiles[:, OZONE] = matched_to_column(profiles[:, OZONE], given, surface_pressure, total)

    air = vertical.value_at(profiles[:, TEMPERATURE], np.nan_to_num(surface_pressure, nan=1000.0))
    skin = step.surface["skin_temperature"][points] if "skin_temperature" in step.surface else air
    return Columns(profiles, surface_pressure, air, skin)


def build_winds(step: GribStep, points: slice) -> Array:
    """Return the (point, 2, level) eastward and northward wind (m/s) on `WIND_LEVELS`; NaN above the forecast's top."""
    stacks = [_stack(step, name, sorted(step.levels["u"]), points) for name in ("u", "v")]
    weights = vertical.interpolation_matrix(stacks[0][0], WIND_LEVELS, logarithmic=True).astype(np.float32)
    weights[:, 0.9 * min(step.levels["u"]) > WIND_LEVELS] = np.nan
    return np.stack([values @ weights for _, values in stacks], axis=1)


def humidity_levels(step: GribStep) -> list[float]:
    """Return the levels (hPa) whose humidity is used, top first."""
    name = _humidity_name(step)
    levels = sorted(step.levels[name])
    if name == "specific_humidity":
        return levels
    return [level for level in levels if level >= _HIGHEST_RELATIVE_HUMIDITY and level in step.levels["temperature"]]


def _stack(step: GribStep, name: str, levels: list[float], points: slice) -> tuple[Array, Array]:
    """Return pressures (hPa), and a quantity's (point, level) values at them."""
    values = np.array([step.levels[name][level][points] for level in levels])
    exponent = LAPSE_EXPONENT if name == "temperature" else 0.0
    if step.follows_terrain:
        targets = LEVELS[(levels[0] <= LEVELS) & ((levels[-1] >= LEVELS) | (levels[-1] >= _HIGHEST_BOTTOM))]
        targets = targets if len(targets) else np.array(levels)
        pressure = np.array([step.pressure(level, points) for level in levels], np.float32)
        return targets, vertical.from_model_levels(pressure, values, targets, exponent)
    for index in np.flatnonzero(np.isnan(values[1:].sum(axis=1))) + 1:  # some models leave out levels below ground
        buried = np.isnan(values[index]) & (levels[index] > step.surface["surface_pressure"][points] - 30)
        values[index, buried] = values[index - 1, buried] * (levels[index] / levels[index - 1]) ** exponent
    return np.array(levels), values.T


def _check_levels(step: GribStep) -> None:
    temperature, humidity = sorted(step.levels["temperature"]), humidity_levels(step)
    for name, levels in (("temperature", temperature), ("humidity", humidity)):
        spans = len(levels) >= _FEWEST_LEVELS and levels[0] <= _LOWEST_TOP and levels[-1] >= _HIGHEST_BOTTOM
        if not spans or np.diff(levels).max() > _WIDEST_GAP:
            listed = [f"{level:.4g}" for level in levels]
            shown = ", ".join(listed if len(listed) < 12 else [*listed[:3], "...", listed[-1]])
            raise IncompleteError(
                f"{step.where} has {name} only at {shown} hPa; it needs {_FEWEST_LEVELS} levels, from "
                f"{_HIGHEST_BOTTOM:g} up to {_LOWEST_TOP:g} hPa, at most {_WIDEST_GAP:g} hPa apart"
            )
    # A file that stops between two messages looks whole, but for what it lacks.
    needed = max(temperature[-1], humidity[-1]) - 50 if "surface_pressure" in step.surface else 1000
    if (lowest := min(temperature[-1], humidity[-1])) < needed:
        lack = "the other goes lower" if "surface_pressure" in step.surface else "there is no surface pressure"
        raise IncompleteError(f"{step.where} has temperature or humidity only down to {lowest:.4g} hPa, and {lack}")


def _check_values(step: GribStep) -> None:
    fields = [(name, values) for name, levels in step.levels.items() for values in levels.values()]
    for name, values in [*fields, *step.surface.items()]:
        least, most = np.fmin.reduce(values), np.fmax.reduce(values)
        if least < _PLAUSIBLE[name][0] or most > _PLAUSIBLE[name][1]:
            label = name.replace("_", " ")
            raise InputError(f"{step.where} has {label} from {least:g} to {most:g}, which cannot be right")
    relative = step.levels[_humidity_name(step)].values()
    if _humidity_name(step) == "relative_humidity" and max(np.fmax.reduce(values) for values in relative) <= 1.5:
        raise InputError(f"{step.where} has relative humidity as a fraction; GRIB defines it in per cent")


def _pressure_source(step: GribStep) -> str:
    if step.levels.get("height", {}).keys() & step.levels["temperature"].keys():
        return "its geopotential"
    return "its sea-level pressure" if "sea_level_pressure" in step.surface else "the standard atmosphere"


def _humidity_name(step: GribStep) -> str:
    """Prefer specific humidity, which needs no guess about ice, unless it has fewer levels in the troposphere."""

    def count(name: str) -> tuple[int, bool]:
        return sum(level >= _LOWEST_TOP for level in step.levels.get(name, ())), name in step.levels

    return max("specific_humidity", "relative_humidity", key=count)


def _saturation(temperature: Array, centre: str, reference: HumidityReference) -> Array:
    if reference == "water" or (reference == "auto" and centre not in _ALL_ICE_BELOW):
        return thermo.saturation_pressure(temperature)
    return thermo.saturation_pressure_mixed(temperature, _ALL_ICE_BELOW.get(centre, _ALL_ICE_BELOW["ecmf"]))
