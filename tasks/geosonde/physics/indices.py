"""Water layers, instability indices and total ozone: GII ATBD 3.5.6, with total totals and CAPE added.

The helpers work on one column that ends at the surface. A quantity that needs a level outside the column is NaN.
"""

import numpy as np
from numba import njit

from geosonde.physics.column import cut_at_surface, integral, linear_at, temperature_at
from geosonde.physics.constants import DOBSON_UNIT, FREEZING, GRAVITY, LEVELS, Array
from geosonde.physics.parcel import available_energy, lifted_temperature, release
from geosonde.physics.thermo import dew_point, equivalent_potential_temperature, poisson_exponent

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
    "total_totals",
    "cape",
)
TPW, LOW, MID, HIGH, K, LIFTED, KO, BUOYANCY, SHOWALTER, MIXED_LIFTED, TOTALS, CAPE = range(len(NAMES))
PARCEL_DEPTH = 100.0  # hPa
# Our own limit. The air above 350 hPa holds about 1 % of the column's water.
_WATER_TOP = 350.0  # hPa that a profile must reach for its highest layer to count


def compute_indices(
    pressure: Array, temperature: Array, humidity: Array, surface_pressure: Array, parcel_depth: float = PARCEL_DEPTH
) -> dict[str, Array]:
    """Return every quantity in `NAMES`, each (profile,).

    Parameters
    ----------
    pressure
        hPa, (profile, level) or (1, level), top first. NaN marks a level that is not there.
    temperature, humidity
        K and kg/kg, (profile, level).
    surface_pressure
        hPa, (profile,).
    parcel_depth
        hPa of the lowest air that the lifted indices and CAPE lift.
    """
    values = np.empty((len(NAMES), len(temperature)))
    arrays = (np.array(a, np.float64, order="C") for a in (pressure, temperature, humidity, surface_pressure))
    _fill_indices(*arrays, float(parcel_depth), values)  # type: ignore[call-arg, arg-type]
    return dict(zip(NAMES, values, strict=True))


def total_ozone(ozone: Array, surface_pressure: Array) -> Array:
    """Return the column (DU) of (profile, 54) ozone (kg/kg) above a (profile,) surface (hPa): eqs. 23 and 24."""
    return summed(ozone_weights(surface_pressure).T * ozone.T)


def summed(values: Array) -> Array:
    """Return the sum of (level, profile) values, in an order that does not depend on how they lie in memory."""
    return np.ascontiguousarray(values).sum(axis=0)


def ozone_weights(surface_pressure: Array) -> Array:
    """Return the (profile, 54) DU that 1 kg/kg of ozone at each level adds to the column."""
    thickness = np.diff(LEVELS).astype(np.float32)[:, None]
    share = np.clip((surface_pressure - LEVELS[:-1, None].astype(np.float32)) / thickness, 0, 1)
    mass, weights = (
        share * (thickness * (100 / GRAVITY / DOBSON_UNIT)),
        np.zeros((len(LEVELS), share.shape[1]), share.dtype),
    )
    weights[1:] = mass * share / 2
    weights[:-1] += mass - weights[1:]
    return weights.T


@njit(cache=True, error_model="numpy")
def mixing_factor(surface: float, depth: float) -> float:
    """Return by what factor air warms on its way down from the middle of the lowest `depth` hPa."""
    return (surface / (surface - depth / 2)) ** poisson_exponent(0.0)


@njit(cache=True, error_model="numpy")
def theta_e_at(p: Array, t: Array, q: Array, target: float) -> float:
    """Return θe (K) at a pressure in a column."""
    return equivalent_potential_temperature(target, temperature_at(p, t, target), linear_at(p, q, target))


@njit(cache=True, error_model="numpy")
def theta_e_extreme(p: Array, t: Array, q: Array, top: float, bottom: float, sign: int) -> tuple[float, float]:
    """Return the greatest θe (`sign` 1) or the least (−1) from `top` to `bottom`, both included, and its pressure."""
    at_top, at_bottom = theta_e_at(p, t, q, top), theta_e_at(p, t, q, bottom)
    best, place = np.maximum(sign * at_top, sign * at_bottom), top if sign * (at_top - at_bottom) > 0 else bottom
    for level in range(len(p)):
        if top < p[level] < bottom:
            value = sign * equivalent_potential_temperature(p[level], t[level], q[level])
            best, place = np.maximum(best, value), p[level] if value > best else place
    return sign * best, place


@njit(cache=True, nogil=True, error_model="numpy")
def _fill_indices(
    pressure: Array, temperature: Array, humidity: Array, surface: Array, depth: float, out: Array
) -> None:
    columns = np.empty((4, temperature.shape[1] + 1))
    p, log_p, t, q = columns[0], columns[1], columns[2], columns[3]
    for profile in range(len(temperature)):
        levels = pressure[min(profile, len(pressure) - 1)]
        count = cut_at_surface(levels, temperature[profile], humidity[profile], surface[profile], p, t, q)
        if count < 2:
            out[:, profile] = np.nan
            continue
        for level in range(count):
            log_p[level] = np.log(p[level])
        _column_indices(p[:count], log_p[:count], t[:count], q[:count], depth, out[:, profile])


@njit(cache=True, error_model="numpy")
def _column_indices(p: Array, log_p: Array, t: Array, q: Array, depth: float, out: Array) -> None:
    surface = p[-1]
    out[LOW] = integral(p, q, 850.0, surface) * 100 / GRAVITY
    out[MID] = integral(p, q, 500.0, min(850.0, surface)) * 100 / GRAVITY
    out[HIGH] = integral(p, q, p[0], min(500.0, surface)) * 100 / GRAVITY if p[0] <= _WATER_TOP else np.nan
    out[TPW] = out[LOW] + out[MID] + out[HIGH]

    t850, t700, t500 = temperature_at(p, t, 850.0), temperature_at(p, t, 700.0), temperature_at(p, t, 500.0)
    q850, q700 = linear_at(p, q, 850.0), linear_at(p, q, 700.0)
    out[K] = t850 - t500 + dew_point(850.0, q850) - (t700 - dew_point(700.0, q700)) - FREEZING
    out[TOTALS] = t850 + dew_point(850.0, q850) - 2 * t500
    out[SHOWALTER] = t500 - lifted_temperature(850.0, t850, q850, 500.0)

    aloft = theta_e_at(p, t, q, 500.0) + theta_e_at(p, t, q, 700.0)
    out[KO] = (aloft - theta_e_at(p, t, q, 850.0) - theta_e_at(p, t, q, min(1000.0, surface))) / 2
    out[BUOYANCY] = theta_e_extreme(p, t, q, 850.0, surface, 1)[0] - theta_e_extreme(p, t, q, 300.0, 700.0, -1)[0]

    humidity = integral(p, q, surface - depth, surface) / depth
    temperature = integral(p, t, surface - depth, surface) / depth
    mixed = temperature * mixing_factor(surface, depth)  # this conserves potential temperature
    out[LIFTED] = t500 - lifted_temperature(surface, temperature, humidity, 500.0)
    out[MIXED_LIFTED] = t500 - lifted_temperature(surface, mixed, humidity, 500.0)
    out[CAPE] = available_energy(release(surface, mixed, humidity), p, log_p, t, q) if p[0] <= 500 else np.nan
