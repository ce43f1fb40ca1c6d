"""Water layers, instability indices and total ozone: GII ATBD 3.5.6.

The helpers work on one column that ends at the surface. A quantity that needs a level outside the column is NaN.
"""

import numpy as np
from numba import njit

from geosonde.physics.constants import DOBSON_UNIT, FREEZING, GRAVITY, LAPSE_EXPONENT, LEVELS, Array
from geosonde.physics.thermo import dew_point, equivalent_potential_temperature, lifted_temperature, poisson_exponent

NAMES = (
    "tpw",
    "lpw_low",
    "lpw_mid",
    "lpw_high",
    "k_index",
    "lifted_index",
    "ko_index",
    "max_buoyancy",
    "showalter_index",
    "mixed_layer_lifted_index",
)
_COUNT = len(NAMES)
_PARCEL_DEPTH = 100.0  # hPa
# Our own limits. The air above 350 hPa holds about 1 % of the column's water.
_WATER_TOP = 350.0  # hPa that a profile must reach for its highest layer to count
MAX_SURFACE_GAP = 100.0  # hPa by which a profile may stop short of the surface


def compute_indices(pressure: Array, temperature: Array, humidity: Array, surface_pressure: Array) -> dict[str, Array]:
    """Return every quantity in `NAMES`, each (profile,).

    Parameters
    ----------
    pressure
        hPa, (profile, level) or (1, level), top first. NaN marks a level that is not there.
    temperature, humidity
        K and kg/kg, (profile, level).
    surface_pressure
        hPa, (profile,).
    """
    values = np.empty((_COUNT, len(temperature)))
    arrays = (np.array(a, np.float64, order="C") for a in (pressure, temperature, humidity, surface_pressure))
    _fill_indices(*arrays, values)  # type: ignore[call-arg]
    return dict(zip(NAMES, values, strict=True))


def total_ozone(ozone: Array, surface_pressure: Array) -> Array:
    """Return the column (DU) of (profile, 54) ozone (kg/kg) above a (profile,) surface (hPa): eqs. 23 and 24."""
    thickness = np.diff(LEVELS).astype(np.float32)
    share = np.clip((surface_pressure[:, None] - LEVELS[:-1].astype(np.float32)) / thickness, 0, 1)
    mean = ozone[:, :-1] + share / 2 * np.diff(ozone, axis=1)
    return (mean * share) @ thickness * (100 / GRAVITY / DOBSON_UNIT)


@njit(cache=True, nogil=True, error_model="numpy")
def _fill_indices(pressure: Array, temperature: Array, humidity: Array, surface: Array, out: Array) -> None:
    p, t, q = np.empty((3, temperature.shape[1] + 1))
    for profile in range(len(temperature)):
        levels = pressure[min(profile, len(pressure) - 1)]
        count = _cut_at_surface(levels, temperature[profile], humidity[profile], surface[profile], p, t, q)
        if count < 2:
            out[:, profile] = np.nan
        else:
            _column_indices(p[:count], t[:count], q[:count], out[:, profile])


@njit(cache=True, error_model="numpy")
def _cut_at_surface(
    pressure: Array, temperature: Array, humidity: Array, surface: float, p: Array, t: Array, q: Array
) -> int:
    """Copy the levels above ground into `p`, `t` and `q`, add one at the surface, and return their number."""
    count = 0
    for level in range(len(pressure)):
        complete = np.isfinite(temperature[level] + humidity[level])
        buried = pressure[level] >= surface
        if np.isnan(pressure[level]) or (not complete and (count == 0 or buried)):
            continue
        if count and pressure[level] == p[count - 1]:  # sondes repeat a pressure where it is rounded
            continue
        p[count], t[count], q[count] = pressure[level], temperature[level], humidity[level]
        count += 1
        if buried:
            t[count - 1] = _temperature_at(p[:count], t[:count], surface)
            q[count - 1] = _linear_at(p[:count], q[:count], surface)
            p[count - 1] = surface
            return count
    if count == 0 or not surface - p[count - 1] <= MAX_SURFACE_GAP:
        return 0
    p[count], q[count] = surface, q[count - 1]
    t[count] = t[count - 1] * (surface / p[count - 1]) ** LAPSE_EXPONENT
    return count + 1


@njit(cache=True, error_model="numpy")
def _column_indices(p: Array, t: Array, q: Array, out: Array) -> None:
    surface = p[-1]
    low = _integral(p, q, 850.0, surface) * 100 / GRAVITY
    mid = _integral(p, q, 500.0, min(850.0, surface)) * 100 / GRAVITY
    high = _integral(p, q, p[0], min(500.0, surface)) * 100 / GRAVITY if p[0] <= _WATER_TOP else np.nan
    out[0], out[1], out[2], out[3] = low + mid + high, low, mid, high

    t850, t700, t500 = _temperature_at(p, t, 850.0), _temperature_at(p, t, 700.0), _temperature_at(p, t, 500.0)
    q850, q700 = _linear_at(p, q, 850.0), _linear_at(p, q, 700.0)
    out[4] = t850 - t500 + dew_point(850.0, q850) - (t700 - dew_point(700.0, q700)) - FREEZING

    parcel_top = surface - _PARCEL_DEPTH
    parcel_humidity = _integral(p, q, parcel_top, surface) / _PARCEL_DEPTH
    parcel_temperature = _integral(p, t, parcel_top, surface) / _PARCEL_DEPTH
    out[5] = t500 - lifted_temperature(surface, parcel_temperature, parcel_humidity, 500.0)

    aloft = _theta_e_at(p, t, q, 500.0) + _theta_e_at(p, t, q, 700.0)
    out[6] = (aloft - _theta_e_at(p, t, q, 850.0) - _theta_e_at(p, t, q, min(1000.0, surface))) / 2
    out[7] = _theta_e_range(p, t, q, 850.0, surface)[1] - _theta_e_range(p, t, q, 300.0, 700.0)[0]
    out[8] = t500 - lifted_temperature(850.0, t850, q850, 500.0)

    # The same air, warmed on its way down from the middle of the layer: this conserves potential temperature.
    mixed_temperature = parcel_temperature * (surface / (surface - _PARCEL_DEPTH / 2)) ** poisson_exponent(0.0)
    out[9] = t500 - lifted_temperature(surface, mixed_temperature, parcel_humidity, 500.0)


@njit(cache=True)
def _level_below(p: Array, target: float) -> int:
    """Return the lower of the two levels around `target`, or 0 when it is outside the column."""
    if len(p) < 2 or not p[0] <= target <= p[-1]:
        return 0
    level = len(p) - 1
    while level > 1 and p[level - 1] >= target:
        level -= 1
    return level


@njit(cache=True, error_model="numpy")
def _temperature_at(p: Array, t: Array, target: float) -> float:
    level = _level_below(p, target)
    if level == 0:
        return np.nan
    return t[level] + (t[level - 1] - t[level]) * np.log(p[level] / target) / np.log(p[level] / p[level - 1])


@njit(cache=True, error_model="numpy")
def _linear_at(p: Array, values: Array, target: float) -> float:
    level = _level_below(p, target)
    if level == 0:
        return np.nan
    return values[level] + (values[level - 1] - values[level]) * (p[level] - target) / (p[level] - p[level - 1])


@njit(cache=True, error_model="numpy")
def _integral(p: Array, values: Array, top: float, bottom: float) -> float:
    """Return ∫ values dp from `top` to `bottom` (hPa); zero for a layer that is wholly below ground."""
    if bottom <= top:
        return 0.0
    total, last_pressure, last_value = 0.0, top, _linear_at(p, values, top)
    for level in range(len(p)):
        if top < p[level] < bottom:
            total += (last_value + values[level]) / 2 * (p[level] - last_pressure)
            last_pressure, last_value = p[level], values[level]
    return total + (last_value + _linear_at(p, values, bottom)) / 2 * (bottom - last_pressure)


@njit(cache=True, error_model="numpy")
def _theta_e_at(p: Array, t: Array, q: Array, target: float) -> float:
    return equivalent_potential_temperature(target, _temperature_at(p, t, target), _linear_at(p, q, target))


@njit(cache=True, error_model="numpy")
def _theta_e_range(p: Array, t: Array, q: Array, top: float, bottom: float) -> tuple[float, float]:
    """Return the least and the greatest θe from `top` to `bottom`, both included."""
    at_top, at_bottom = _theta_e_at(p, t, q, top), _theta_e_at(p, t, q, bottom)
    least, greatest = np.minimum(at_top, at_bottom), np.maximum(at_top, at_bottom)
    for level in range(len(p)):
        if top < p[level] < bottom:
            theta_e = equivalent_potential_temperature(p[level], t[level], q[level])
            least, greatest = np.minimum(least, theta_e), np.maximum(greatest, theta_e)
    return least, greatest
