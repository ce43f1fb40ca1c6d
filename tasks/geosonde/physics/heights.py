"""Cloud-top pressure by the methods of Giri and Sharma (window, H2O intercept, ratioing) and by CO2 slicing.

All but the window method solve their eq. 19: a single grey layer moves each channel from its clear radiance toward
its overcast one by the same share. Radiances are in mW m-2 sr-1 cm, by `ROLES`; levels are `CLOUD_LEVELS`, top first.
"""

from enum import IntEnum, IntFlag
from typing import NamedTuple

import numpy as np
from numba import njit

from geosonde.physics.constants import GRAVITY, LEVELS, N_LEVELS, R_DRY, Array

ROLES = "window", "upper_vapour", "lower_vapour", "carbon_dioxide"
CLOUD_LEVELS = slice(21, N_LEVELS)  # from 55 hPa down
PRESSURES = LEVELS[CLOUD_LEVELS].astype(np.float32)

# The paper's.
NOISE_FLOOR, VAPOUR_SCREEN = 0.5, 600.0  # radiance, hPa
WARMEST, COLDEST = 0.10, 0.25  # shares of a box
# Our own.
_CARBON_SCREEN = 700.0  # hPa
_LEAST_WINDOW_SIGNAL = 4.0  # radiance, about 3 K: below it a ratio is mostly the ground's error
_INVERSION_BELOW, _INVERSION_REACH = 700.0, 0.03  # hPa, and the share (about 2 K) by which a forecast may miss its base
_SIGNIFICANCE = 2.0  # standard errors by which a method must place cloud above the window's level
_DENIAL = 2.5  # standard errors by which the other channels must be colder than opaque cloud would make them
_OPAQUE_ERROR, _LAYERING_ERROR = 15.0, 20.0  # hPa: of the window method, and of taking a box for one layer
_CLEARANCE = 10.0  # hPa, between the lowest cloud top and the ground
_compiled = njit(cache=True, nogil=True, error_model="numpy")


class Method(IntEnum):
    """How a height was found."""

    NONE = 0
    WINDOW = 1
    H2O_INTERCEPT = 2
    RADIANCE_RATIOING = 3
    CO2_SLICING = 4
    CLEAR_AIR_VAPOUR = 5  # of winds only


class Remarks(IntFlag):
    """What else is known of a height. satpy takes the first bit for clear sky."""

    CLEAR = 1
    UNDER_INVERSION = 2
    COLDER_THAN_TROPOPAUSE = 4
    WARMER_THAN_THE_AIR = 8
    THIN_BUT_UNCORRECTED = 16


class Air(NamedTuple):
    """The forecast at some places."""

    overcast: Array  # (place, role, level): radiance with a black cloud there
    temperature: Array  # (place, level), K
    virtual_temperature: Array
    surface_pressure: Array  # (place,), hPa
    elevation: Array  # m
    clear: Array  # (place, role): as simulated
    correction: Array  # to add to `clear`, from clear pixels nearby
    clear_error: Array  # what is left after it


class Tops(NamedTuple):
    """Each cloud's result; (cloud,) unless said otherwise."""

    pressure: Array  # hPa
    error: Array  # hPa: what the choice of method went by
    temperature: Array  # K
    height: Array  # m above sea level
    amount: Array  # emissivity times cover
    method: Array
    remarks: Array
    by_method: Array  # (cloud, `Method` from WINDOW to CO2_SLICING), hPa; NaN where one does not apply


def cloud_tops(measured: Array, noise: Array, air: Air, place: Array, clusters: Array, box: Array) -> Tops:
    """Return the tops of some clouds, given their (cloud, role) radiances and each role's noise.

    `place` is each cloud's index in `air`, and `box` its index in the `clusters` of `box_clusters`.
    """
    count, single = len(measured), Air(*(np.require(each, np.float32, ["C", "W"]) for each in air))
    tops = Tops._make(
        [*np.full((5, count), np.nan, "f4"), *np.zeros((2, count), np.uint8), np.full((count, 4), np.nan, "f4")]
    )
    measured, noise, clusters = (np.require(each, np.float32, ["C", "W"]) for each in (measured, noise, clusters))
    _solve(measured, noise, single, place.astype(np.int32), clusters, box.astype(np.int32), tops)
    return tops


@_compiled
def box_clusters(radiance: Array, corners: Array, size: int) -> Array:
    """Return the (box, warmest or coldest, role) means of a (role, row, column) image, from (box, 2) corners."""
    means = np.full((len(corners), 2, len(radiance)), np.nan, np.float32)
    for box, (top, left) in enumerate(corners):
        part = radiance[:, max(top, 0) : top + size, max(left, 0) : left + size]
        window = part[0].ravel()
        window = window[np.isfinite(window)]
        if len(window) < size:
            continue
        ranks = np.array([int((1 - WARMEST) * len(window)), int(COLDEST * len(window))])
        warm, cold = np.partition(window, ranks)[ranks]
        sums, counts = np.zeros((2, len(radiance))), np.zeros(2)
        for row, column in np.ndindex(part[0].shape):
            for end, belongs in enumerate((part[0, row, column] >= warm, part[0, row, column] <= cold)):
                if belongs:
                    counts[end] += 1
                    for role in range(len(radiance)):
                        sums[end, role] += part[role, row, column]
        means[box] = sums / counts.reshape(2, 1)
    return means


def flight_level(pressure: Array) -> Array:
    """Return the pressure altitude, in hundreds of feet, of pressures (hPa) in the ICAO standard atmosphere."""
    below = 44330.77 * (1 - (pressure / 1013.25) ** 0.190263)
    return np.where(pressure >= 226.32, below, 11000 - 6341.62 * np.log(pressure / 226.32)) / 30.48


def level_of_temperature(air: Air, temperature: Array) -> Array:
    """Return the lowest level (hPa) above any low inversion where the air is this cold; else the tropopause."""
    columns, wanted = (np.require(each, np.float32, ["C", "W"]) for each in (air.temperature, temperature))
    return _levels_of(columns, wanted)


@_compiled
def _levels_of(columns: Array, wanted: Array) -> Array:
    found = np.full(len(wanted), np.nan)
    for place in np.flatnonzero(np.isfinite(columns[:, 0] + wanted)):
        top, bottom = _extent(columns[place], _INVERSION_BELOW)
        found[place] = _between(PRESSURES, _crossing(columns[place], wanted[place], top, bottom))
    return found


def temperature_at(air: Air, pressure: Array) -> Array:
    """Return the air's temperature (K) at one pressure (hPa) in each place."""
    position = np.interp(pressure, PRESSURES, np.arange(len(PRESSURES)))
    return (np.maximum(1 - np.abs(position[:, None] - np.arange(len(PRESSURES))), 0) * air.temperature).sum(axis=1)


@_compiled
def _extent(temperature: Array, surface: float) -> tuple[int, int]:
    """Return the level just above the tropopause, where cooling falls under 2 K a km, and the first underground."""
    top = np.searchsorted(PRESSURES, 450.0)
    while top > 1 and temperature[top] - temperature[top - 2] > 3:
        top -= 1
    return int(top) - 1, min(int(np.searchsorted(PRESSURES, surface)), len(PRESSURES) - 1)


@_compiled
def _crossing(values: Array, target: float, top: int, bottom: int) -> float:
    """Return the lowest fractional level at which values that mostly fall with height equal a target; else an end."""
    for level in range(bottom, top, -1):
        upper, lower = values[level - 1], values[level]
        if (upper - target) * (lower - target) <= 0 and upper != lower:
            return level - (lower - target) / (lower - upper)
    return float(top) if target < values[bottom] else float(bottom)


@_compiled
def _between(values: Array, position: float) -> float:
    level = min(int(position), len(values) - 2)
    return values[level] + (position - level) * (values[level + 1] - values[level])


@_compiled
def _window(overcast: Array, temperature: Array, radiance: float, top: int, bottom: int) -> tuple[float, int]:
    """Return an opaque cloud's level and `Remarks`. Of several solutions it takes the lowest, under an inversion."""
    position = _crossing(overcast, radiance, top, bottom)
    for base in range(bottom - 1, top, -1):
        if PRESSURES[base] < _INVERSION_BELOW:
            break
        if temperature[base - 1] > temperature[base] < temperature[base + 1]:
            if overcast[base] * (1 - _INVERSION_REACH) < radiance < overcast[top:base].max():
                return max(position, float(base)), Remarks.UNDER_INVERSION.value
            break
    if position == top:
        return position, Remarks.COLDER_THAN_TROPOPAUSE.value
    return position, Remarks.WARMER_THAN_THE_AIR.value * (position == bottom)


@_compiled
def _ratioing(
    air: Air, place: int, role: int, start: Array, end: Array, shift: float, doubt: float, top: int, lowest: float,
    slopes: Array,
) -> tuple[float, float]:  # fmt: skip
    """Return the level and its error (hPa) at which the line from `start` through `end` meets the overcast curve.

    `shift` moves the curve's clear end, and `doubt` is the error of `end` relative to the line.
    """
    signal, window_signal = start[role] - end[role], start[0] - end[0]
    if not (signal > NOISE_FLOOR and window_signal > _LEAST_WINDOW_SIGNAL):
        return np.nan, np.inf
    curve, window = air.overcast[place, role], air.overcast[place, 0]
    bottom, span = min(int(lowest) + 2, len(PRESSURES) - 1), max(air.clear[place, role] - curve[top], 0.1)
    for level in range(top, bottom + 1):
        # The higher a cloud, the less of the air that the shift corrects for lies above it.
        moved = curve[level] + shift * min(max((curve[level] - curve[top]) / span, 0), 1)
        slopes[level] = (moved - start[role]) / max(start[0] - window[level], _LEAST_WINDOW_SIGNAL)
    slope, spread = -signal / window_signal, doubt / window_signal
    position = _highest(slopes, slope, top, bottom)
    upper, lower = _highest(slopes, slope - spread, top, bottom), _highest(slopes, slope + spread, top, bottom)
    pressure = _between(PRESSURES, position)
    if pressure > (_CARBON_SCREEN if role == len(ROLES) - 1 else VAPOUR_SCREEN) or position == bottom:
        return np.nan, np.inf
    if lower == top:  # no layer could give so steep a line
        return np.nan, np.inf
    return position, max(pressure - _between(PRESSURES, upper), _between(PRESSURES, lower) - pressure)


@_compiled
def _highest(values: Array, target: float, top: int, bottom: int) -> float:
    """Return the fractional level at which values first rise past a target, from their least; else an end."""
    least = top
    while least < bottom and values[least + 1] <= values[least]:
        least += 1
    if target <= values[least]:
        return float(top)
    for level in range(least, bottom):
        if values[level + 1] >= target:
            return level + (target - values[level]) / (values[level + 1] - values[level])
    return float(bottom)


@_compiled
def _height(air: Air, place: int, pressure: float, bottom: int) -> float:
    """Integrate the hypsometric equation (eq. 9) up from the ground."""
    virtual, total, lower = air.virtual_temperature[place], 0.0, air.surface_pressure[place]
    for level in range(bottom, 0, -1):
        upper = max(PRESSURES[level - 1], pressure)
        share = ((upper + lower) / 2 - PRESSURES[level - 1]) / (PRESSURES[level] - PRESSURES[level - 1])
        ratio = (lower - upper) / (lower + upper)  # ln(lower / upper) is twice its inverse hyperbolic tangent
        total += _between(virtual, level - 1 + min(share, 1.0)) * 2 * ratio * (1 + ratio * ratio / 3)
        if (lower := upper) <= pressure:
            break
    return air.elevation[place] + R_DRY / GRAVITY * total


@_compiled
def _is_thin(excess: Array) -> bool:
    """Return whether the channels together deny opaque cloud, given by how many standard errors each is too cold.

    A forecast that is too dry aloft makes low cloud look like cirrus to the vapour channels, but not to 13.4 µm.
    """
    vapour, carbon = np.nanmean(excess[1:3]), excess[3]
    if np.isnan(vapour) or np.isnan(carbon):
        return bool(vapour > _DENIAL or carbon > _DENIAL)
    return bool(carbon > 1 and (vapour + carbon) / np.sqrt(2) > _DENIAL)


@_compiled
def _solve(measured: Array, noise: Array, air: Air, places: Array, clusters: Array, boxes: Array, out: Tops) -> None:
    slopes, clear = np.empty(len(PRESSURES), np.float32), np.empty(len(ROLES), np.float32)
    positions, errors, excess = np.empty(4), np.empty(4), np.empty(len(ROLES))
    for cloud, place in enumerate(places):
        own, surface, overcast = measured[cloud], air.surface_pressure[place], air.overcast[place, 0]
        if not np.isfinite(own[0] + surface + overcast[0] + air.clear[place, 0]):
            continue
        top, bottom = _extent(air.temperature[place], surface)
        opaque, remarks = _window(overcast, air.temperature[place], own[0], top, bottom)
        positions[:], errors[:] = np.nan, np.inf
        positions[0], errors[0] = opaque, _OPAQUE_ERROR
        for role in range(len(ROLES)):
            clear[role] = air.clear[place, role] + air.correction[place, role]
        warm, cold = clusters[boxes[cloud], 0], clusters[boxes[cloud], 1]
        # The share of the clear sky that shows, if the cloud is as high as it can be.
        shows = min(max((own[0] - overcast[top]) / (clear[0] - overcast[top]), 0), 1)
        for role in range(1, len(ROLES)):
            unknown = air.clear_error[place, role] * shows
            doubt, method = np.sqrt(noise[role] ** 2 + unknown**2), 2 + (role == len(ROLES) - 1)
            excess[role] = _between(air.overcast[place, role], opaque) + air.correction[place, role] * shows - own[role]
            excess[role] /= doubt
            found = _ratioing(air, place, role, clear, own, air.correction[place, role], doubt, top, opaque, slopes)
            if found[1] < errors[method]:
                positions[method], errors[method] = found
            off_line = own[role] - warm[role] - (own[0] - warm[0]) * (cold[role] - warm[role]) / (cold[0] - warm[0])
            if method == 2 and abs(off_line) < 3 * noise[role]:  # or it is not the box's layer
                # The paper adjusts the calculated radiances only where the measured ones are the warmer.
                shift = max(warm[role] - air.clear[place, role], 0)
                doubt = np.sqrt(noise[role] ** 2 + (unknown / 4) ** 2)
                found = _ratioing(air, place, role, warm, cold, shift, doubt, top, opaque, slopes)
                if np.hypot(found[1], _LAYERING_ERROR) < errors[1]:
                    positions[1], errors[1] = found[0], np.hypot(found[1], _LAYERING_ERROR)
        for method in range(4):
            if np.isfinite(positions[method]):
                out.by_method[cloud, method] = min(_between(PRESSURES, positions[method]), surface - _CLEARANCE)
        best = 1 + int(errors[1:].argmin())
        is_higher = out.by_method[cloud, best] < out.by_method[cloud, 0] - _SIGNIFICANCE * errors[best]
        if not (is_higher and _is_thin(excess)):
            best = 0
        out.pressure[cloud], out.error[cloud] = out.by_method[cloud, best], errors[best]
        out.method[cloud], out.remarks[cloud] = best + 1, remarks * (best == 0)
        out.temperature[cloud] = _between(air.temperature[place], positions[best])
        out.height[cloud] = _height(air, place, out.pressure[cloud], bottom)
        share = (clear[0] - own[0]) / (clear[0] - _between(overcast, positions[best]))
        out.amount[cloud] = min(max(share, 0), 1) if best else 1
