"""Moist thermodynamics. Equation numbers are those of the GII ATBD (EUM/MET/DOC/11/0247 v3).

These functions take scalars or arrays, in NumPy code and in numba kernels alike.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from geosonde.physics.constants import CP_DRY, EPSILON, FREEZING, GRAVITY, LAPSE_RATE, R_DRY


@register_jitable
def saturation_pressure(temperature: Any) -> Any:
    """Return the saturation vapour pressure over water (hPa) at a temperature (K): Bolton (1980), eq. 10.

    Used in place of eq. 25 because the dew point of eq. 30 is this formula's inverse, not that one's.
    """
    celsius = temperature - FREEZING
    return 6.112 * np.exp(17.67 * celsius / (celsius + 243.5))


def saturation_pressure_mixed(temperature: Any, all_ice_below: float) -> Any:
    """Return the saturation pressure (hPa) that forecast models refer their relative humidity to.

    It is over water above 0 °C, over ice (Buck 1981) below `all_ice_below` (K), and blended between.
    """
    celsius = temperature - FREEZING
    ice = 6.1115 * np.exp(22.452 * celsius / (celsius + 272.55))
    water_share = np.clip((temperature - all_ice_below) / (FREEZING - all_ice_below), 0, 1) ** 2
    return ice + water_share * (saturation_pressure(temperature) - ice)


@register_jitable
def vapour_pressure(pressure: Any, humidity: Any) -> Any:
    """Return the vapour pressure (hPa) from pressure (hPa) and specific humidity (kg/kg): eq. 27."""
    return humidity * pressure / (EPSILON + (1 - EPSILON) * humidity)


@register_jitable
def specific_humidity(pressure: Any, vapour: Any) -> Any:
    """Return specific humidity (kg/kg) from pressure and vapour pressure (hPa): eq. 28."""
    vapour = np.minimum(vapour, pressure)  # the warm stratopause cannot be saturated
    return EPSILON * vapour / (pressure - (1 - EPSILON) * vapour)


@register_jitable
def dew_point(pressure: Any, humidity: Any) -> Any:
    """Return the dew point (K) from pressure (hPa) and specific humidity (kg/kg): eqs. 30 and 31."""
    logarithm = np.log(np.maximum(vapour_pressure(pressure, humidity), 1e-9) / 6.112)
    return 243.5 * logarithm / (17.67 - logarithm) + FREEZING


@register_jitable
def condensation_temperature(pressure: Any, temperature: Any, humidity: Any) -> Any:
    """Return the temperature (K) at a parcel's lifting condensation level: eq. 35 with Bolton's 55 K added."""
    relative = np.maximum(vapour_pressure(pressure, humidity) / saturation_pressure(temperature), 1e-9)
    return 1 / (1 / (temperature - 55) - np.log(np.minimum(relative, 1.0)) / 2840) + 55


@register_jitable
def poisson_exponent(humidity: Any) -> Any:
    """Return R / cp of moist air: eq. 37."""
    return (1 + 0.608 * humidity) * R_DRY / ((1 + 0.887 * humidity) * CP_DRY)


@register_jitable
def equivalent_potential_temperature(pressure: Any, temperature: Any, humidity: Any) -> Any:
    """Return θe (K): eqs. 32 to 34 as Bolton (1980, eq. 43) gives them, with the mixing ratio."""
    ratio = humidity / (1 - humidity)
    latent = (3.376 / condensation_temperature(pressure, temperature, humidity) - 0.00254) * 1000 * ratio
    return temperature * np.exp(poisson_exponent(humidity) * np.log(1000 / pressure) + latent * (1 + 0.81 * ratio))


@register_jitable
def virtual_temperature(temperature: Any, humidity: Any) -> Any:
    """Return the temperature (K) of dry air as dense as air of this temperature and specific humidity (kg/kg)."""
    return temperature * (1 + 0.608 * humidity)


def pressure_after_climb(pressure: Any, virtual: Any, climb: Any) -> Any:
    """Return the pressure (hPa) `climb` metres above air of this pressure and virtual temperature (K).

    The hypsometric equation, at the standard lapse rate. `climb` may be negative.
    """
    return pressure * np.exp(-GRAVITY * climb / (R_DRY * (virtual - LAPSE_RATE * climb / 2)))
