"""A rising parcel: dry to its condensation level (GII ATBD, eqs. 35 to 38), then along a pseudo-adiabat.

The polynomial of eqs. 39 to 42 is not used: it leaves the parcel up to 5 K too warm. The pseudo-adiabats are integrated
once, into a table that is within 0.01 K of the integral. Pressures are in hPa, temperatures in K, humidity in kg/kg.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from geosonde.physics.constants import CP_DRY, EPSILON, LATENT_HEAT, R_DRY, Array
from geosonde.physics.thermo import (
    condensation_temperature,
    poisson_exponent,
    saturation_pressure,
    specific_humidity,
    virtual_temperature,
)

BOTTOM, STEP, HEIGHTS = np.log(1200.0), 0.025, 150  # in ln p, up to 29 hPa
_AT_BOTTOM = np.arange(190, 330.1, 0.5)  # K
HIGHEST_BUOYANT = 60.0  # hPa, our own: no parcel gets further


def _slope(log_pressure: float, temperature: Array) -> Array:
    """Return dT / d ln p (K) of saturated air that loses its condensate (Bakhshaii and Stull 2013, eq. 2)."""
    vapour = saturation_pressure(np.maximum(temperature, 100))
    ratio = EPSILON * vapour / (np.exp(log_pressure) - vapour)
    return (R_DRY * temperature + LATENT_HEAT * ratio) / (
        CP_DRY + LATENT_HEAT**2 * ratio * EPSILON / (R_DRY * temperature**2)
    )


def _integrate() -> Array:
    """Return the (height, pseudo-adiabat) temperatures, by the midpoint rule."""
    table = np.empty((HEIGHTS, len(_AT_BOTTOM)))
    table[0] = _AT_BOTTOM
    for row in range(1, HEIGHTS):
        below, start = table[row - 1], BOTTOM - (row - 1) * STEP
        table[row] = below - STEP * _slope(start - STEP / 2, below - STEP / 2 * _slope(start, below))
    return table


TABLE = _integrate()


def pseudo_adiabats(log_pressure: Array) -> Array:
    """Return the table's (pressure, pseudo-adiabat) temperatures at some ln p."""
    heights = (BOTTOM - log_pressure) / STEP
    return np.stack([np.interp(heights, np.arange(HEIGHTS), column) for column in TABLE.T], axis=1)


class Parcel(NamedTuple):
    """Where a parcel condenses, and the path that it follows."""

    humidity: float
    exponent: float  # R / cp
    log_pressure: float  # at its condensation level
    temperature: float  # there
    column: int  # its pseudo-adiabat lies between this one of the table and the next,
    share: float  # this far toward the next


@njit(cache=True, error_model="numpy")
def release(pressure: float, temperature: float, humidity: float) -> Parcel:
    """Return the parcel that starts so. With a NaN, all its temperatures are NaN."""
    exponent, cooled = poisson_exponent(humidity), condensation_temperature(pressure, temperature, humidity)
    log_pressure = np.log(pressure) + np.log(cooled / temperature) / exponent
    low, high = 0, len(_AT_BOTTOM) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if _tabulated(middle, log_pressure) <= cooled else (low, middle)
    colder = _tabulated(low, log_pressure)
    share = (cooled - colder) / (_tabulated(high, log_pressure) - colder)
    return Parcel(humidity, exponent, log_pressure, cooled, low, share)


@njit(cache=True, error_model="numpy")
def temperature_at(parcel: Parcel, log_pressure: float) -> float:
    """Return a parcel's temperature when it has risen to this ln p."""
    if log_pressure >= parcel.log_pressure:
        return parcel.temperature * np.exp(parcel.exponent * (log_pressure - parcel.log_pressure))
    colder = _tabulated(parcel.column, log_pressure)
    return colder + parcel.share * (_tabulated(parcel.column + 1, log_pressure) - colder)


@njit(cache=True, error_model="numpy")
def saturated_virtual_temperature(parcel: Parcel, pressure: float, log_pressure: float) -> float:
    """Return a parcel's virtual temperature at or above its condensation level."""
    temperature = temperature_at(parcel, log_pressure)
    return virtual_temperature(temperature, specific_humidity(pressure, saturation_pressure(temperature)))


@njit(cache=True, error_model="numpy")
def lifted_temperature(pressure: float, temperature: float, humidity: float, target: float) -> float:
    """Return the temperature of one parcel lifted from `pressure` to `target`."""
    return temperature_at(release(pressure, temperature, humidity), np.log(target))


@njit(cache=True, error_model="numpy")
def available_energy(parcel: Parcel, p: Array, log_p: Array, t: Array, q: Array) -> float:
    """Return CAPE (J/kg) in one column, top first: every buoyant layer above the condensation level, added.

    Buoyancy is from virtual temperatures (Doswell and Rasmussen 1994). It is NaN if the column ends in buoyant air.
    """
    if np.isnan(parcel.share):
        return np.nan
    total, last_height, last_excess = 0.0, parcel.log_pressure, np.nan
    for level in range(len(p) - 2, -1, -1):
        if log_p[level] >= parcel.log_pressure:
            continue
        air = virtual_temperature(t[level], q[level])
        if last_height == parcel.log_pressure:
            share = (last_height - log_p[level]) / (log_p[level + 1] - log_p[level])
            at_base = air + share * (virtual_temperature(t[level + 1], q[level + 1]) - air)
            last_excess = virtual_temperature(parcel.temperature, parcel.humidity) - at_base
        excess = saturated_virtual_temperature(parcel, p[level], log_p[level]) - air
        if not (excess <= 0 and last_excess <= 0):
            positive = np.maximum(excess, 0) + np.maximum(last_excess, 0)
            total += positive**2 / (2 * (abs(excess) + abs(last_excess))) * (last_height - log_p[level])
        last_height, last_excess = log_p[level], excess
        if p[level] <= HIGHEST_BUOYANT:
            break
    return np.nan if last_excess > 0 else R_DRY * total


@njit(cache=True, error_model="numpy")
def _tabulated(column: int, log_pressure: float) -> float:
    height = (BOTTOM - log_pressure) / STEP
    row = min(int(height), HEIGHTS - 2) if height > 0 else 0
    return TABLE[row, column] + (height - row) * (TABLE[row + 1, column] - TABLE[row, column])
