"""Values in one column of pressures `p` (hPa, top first). One that needs a level outside the column is NaN."""

import numpy as np
from numba import njit

from geosonde.physics.constants import LAPSE_EXPONENT, Array

MAX_SURFACE_GAP = 100.0  # hPa by which a profile may stop short of the surface; our own limit


@njit(cache=True, error_model="numpy")
def cut_at_surface(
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
            t[count - 1] = temperature_at(p[:count], t[:count], surface)
            q[count - 1] = linear_at(p[:count], q[:count], surface)
            p[count - 1] = surface
            return count
    if count == 0 or not surface - p[count - 1] <= MAX_SURFACE_GAP:
        return 0
    p[count], q[count] = surface, q[count - 1]
    t[count] = t[count - 1] * (surface / p[count - 1]) ** LAPSE_EXPONENT
    return count + 1


@njit(cache=True)
def level_below(p: Array, target: float) -> int:
    """Return the lower of the two levels around `target`, or 0 when it is outside the column."""
    if len(p) < 2 or not p[0] <= target <= p[-1]:
        return 0
    level = len(p) - 1
    while level > 1 and p[level - 1] >= target:
        level -= 1
    return level


@njit(cache=True, error_model="numpy")
def temperature_at(p: Array, t: Array, target: float) -> float:
    """Return the value at a pressure, linear in ln p."""
    level = level_below(p, target)
    if level == 0:
        return np.nan
    return t[level] + (t[level - 1] - t[level]) * np.log(p[level] / target) / np.log(p[level] / p[level - 1])


@njit(cache=True, error_model="numpy")
def linear_at(p: Array, values: Array, target: float) -> float:
    """Return the value at a pressure, linear in p."""
    level = level_below(p, target)
    if level == 0:
        return np.nan
    return values[level] + (values[level - 1] - values[level]) * (p[level] - target) / (p[level] - p[level - 1])


@njit(cache=True, error_model="numpy")
def integral(p: Array, values: Array, top: float, bottom: float) -> float:
    """Return ∫ values dp from `top` to `bottom`; zero for a layer that is wholly below ground."""
    if bottom <= top:
        return 0.0
    total, last_pressure, last_value = 0.0, top, linear_at(p, values, top)
    for level in range(len(p)):
        if top < p[level] < bottom:
            total += (last_value + values[level]) / 2 * (p[level] - last_pressure)
            last_pressure, last_value = p[level], values[level]
    return total + (last_value + linear_at(p, values, bottom)) / 2 * (bottom - last_pressure)
