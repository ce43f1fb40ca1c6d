"""How each index of `indices` changes with the profile, for its standard error.

Each index depends on a few values that are linear in the profile, such as T850 or the lowest layer's mean humidity. Its
derivatives by those are spread back over the fixed levels.
"""

import numpy as np
from numba import njit

from geosonde.physics import indices, parcel
from geosonde.physics.column import integral, level_below, linear_at
from geosonde.physics.constants import GRAVITY, LEVELS, R_DRY, Array
from geosonde.physics.indices import PARCEL_DEPTH, mixing_factor, theta_e_extreme
from geosonde.physics.thermo import dew_point, equivalent_potential_temperature

FIRST_LEVEL = int(np.searchsorted(LEVELS, 100.0)) - 1  # no index depends noticeably on the air above
_PRESSURE = LEVELS[FIRST_LEVEL:].copy()
_LOG_PRESSURE = np.log(_PRESSURE)
_THICKNESS = np.gradient(_LOG_PRESSURE)
_WARMER, _MOISTER = 0.05, 0.005  # K, and a share: the steps of the finite differences
# Our own: air counts as half buoyant at no excess, and as wholly so at this many K. Without this, a parcel that just
# fails to rise would have a CAPE of 0 with no error.
_BUOYANCY_DOUBT = 1.5


def index_gradients(temperature: Array, humidity: Array, surface_pressure: Array) -> tuple[Array, Array]:
    """Return the derivatives of `indices.NAMES` by temperature and by ln q, each (level, index, profile).

    The input is (profile, 54) in K and kg/kg, and (profile,) in hPa. The levels start at `FIRST_LEVEL`. Where an
    index is undefined its derivatives mean nothing.
    """
    out = np.zeros((2, len(_PRESSURE), len(indices.NAMES), len(temperature)), np.float32)
    columns = (np.array(values[:, FIRST_LEVEL:], np.float64, order="C") for values in (temperature, humidity))
    _fill(*columns, np.clip(surface_pressure, 300, LEVELS[-1]).astype(np.float64), out)  # type: ignore[call-arg]
    return out[0], out[1]


@njit(cache=True, nogil=True, error_model="numpy")
def _fill(temperature: Array, humidity: Array, surface: Array, out: Array) -> None:
    by_t, by_q = np.empty((len(indices.NAMES), len(_PRESSURE))), np.empty((len(indices.NAMES), len(_PRESSURE)))
    for profile in range(len(temperature)):
        t, q = temperature[profile], humidity[profile]
        by_t[:], by_q[:] = 0, 0
        _water(surface[profile], by_q)
        _fixed_level_indices(t, q, surface[profile], by_t, by_q)
        _parcel_indices(t, q, surface[profile], by_t, by_q)
        for index in range(len(by_t)):
            for level in range(len(t)):
                if by_t[index, level] != 0:
                    out[0, level, index, profile] = by_t[index, level]
                if by_q[index, level] != 0:
                    out[1, level, index, profile] = by_q[index, level] * q[level]


@njit(cache=True, error_model="numpy")
def _water(surface: float, by_q: Array) -> None:
    _add_layer(by_q[indices.LOW], 850.0, surface, 100 / GRAVITY)
    _add_layer(by_q[indices.MID], 500.0, min(850.0, surface), 100 / GRAVITY)
    _add_layer(by_q[indices.HIGH], _PRESSURE[0], min(500.0, surface), 100 / GRAVITY)
    _add_layer(by_q[indices.TPW], _PRESSURE[0], surface, 100 / GRAVITY)


@njit(cache=True, error_model="numpy")
def _fixed_level_indices(t: Array, q: Array, surface: float, by_t: Array, by_q: Array) -> None:
    p = _PRESSURE
    for pressure, in_k, in_totals in ((850.0, 1.0, 1.0), (700.0, -1.0, 0.0), (500.0, -1.0, -2.0)):
        _add_point(by_t[indices.K], pressure, in_k)
        _add_point(by_t[indices.TOTALS], pressure, in_totals)
        if pressure > 500:
            humidity = linear_at(p, q, pressure)
            slope = (dew_point(pressure, humidity * (1 + _MOISTER)) - dew_point(pressure, humidity)) / _MOISTER
            _add_point(by_q[indices.K], pressure, slope / humidity)
            _add_point(by_q[indices.TOTALS], pressure, in_totals * slope / humidity)
    for pressure, weight in ((500.0, 0.5), (700.0, 0.5), (850.0, -0.5), (min(1000.0, surface), -0.5)):
        _add_theta_e(t, q, pressure, weight, by_t[indices.KO], by_q[indices.KO])
    for top, bottom, sign in ((850.0, surface, 1), (300.0, 700.0, -1)):
        place = theta_e_extreme(p, t, q, top, bottom, sign)[1]
        _add_theta_e(t, q, place, float(sign), by_t[indices.BUOYANCY], by_q[indices.BUOYANCY])


@njit(cache=True, error_model="numpy")
def _parcel_indices(t: Array, q: Array, surface: float, by_t: Array, by_q: Array) -> None:
    p, top = _PRESSURE, surface - PARCEL_DEPTH
    humidity = linear_at(p, q, 850.0)
    warmth, moisture = _lifted_slopes(_neighbours(850.0, linear_at(p, t, 850.0), humidity))
    _add_point(by_t[indices.SHOWALTER], 500.0, 1.0)
    _add_point(by_t[indices.SHOWALTER], 850.0, -warmth)
    _add_point(by_q[indices.SHOWALTER], 850.0, -moisture / humidity)

    temperature, humidity = integral(p, t, top, surface) / PARCEL_DEPTH, integral(p, q, top, surface) / PARCEL_DEPTH
    for index, factor in ((indices.LIFTED, 1.0), (indices.MIXED_LIFTED, mixing_factor(surface, PARCEL_DEPTH))):
        parcels = _neighbours(surface, factor * temperature, humidity)
        warmth, moisture = _lifted_slopes(parcels)
        _add_point(by_t[index], 500.0, 1.0)
        _add_layer(by_t[index], top, surface, -factor * warmth / PARCEL_DEPTH)
        _add_layer(by_q[index], top, surface, -moisture / humidity / PARCEL_DEPTH)

    warmth, moisture = _energy_slopes(parcels, t, q, by_t[indices.CAPE], by_q[indices.CAPE])
    _add_layer(by_t[indices.CAPE], top, surface, factor * warmth / PARCEL_DEPTH)
    _add_layer(by_q[indices.CAPE], top, surface, moisture / humidity / PARCEL_DEPTH)


Neighbours = tuple[parcel.Parcel, parcel.Parcel, parcel.Parcel]


@njit(cache=True, error_model="numpy")
def _neighbours(pressure: float, temperature: float, humidity: float) -> Neighbours:
    """Return a parcel, one a little warmer, and one a little moister."""
    return (
        parcel.release(pressure, temperature, humidity),
        parcel.release(pressure, temperature + _WARMER, humidity),
        parcel.release(pressure, temperature, humidity * (1 + _MOISTER)),
    )


@njit(cache=True, error_model="numpy")
def _slopes_at(parcels: Neighbours, log_pressure: float) -> tuple[float, float]:
    """Return the derivatives of a parcel's temperature aloft by its first temperature and ln q."""
    temperature = parcel.temperature_at(parcels[0], log_pressure)
    warmer, moister = parcel.temperature_at(parcels[1], log_pressure), parcel.temperature_at(parcels[2], log_pressure)
    return (warmer - temperature) / _WARMER, (moister - temperature) / _MOISTER


@njit(cache=True, error_model="numpy")
def _lifted_slopes(parcels: Neighbours) -> tuple[float, float]:
    return _slopes_at(parcels, np.log(500.0))


@njit(cache=True, error_model="numpy")
def _energy_slopes(parcels: Neighbours, t: Array, q: Array, by_t: Array, by_q: Array) -> tuple[float, float]:
    """Add CAPE's derivatives by the air that the parcel rises through, and return those by the parcel."""
    warmth = moisture = 0.0
    for level in range(len(t)):
        if _LOG_PRESSURE[level] < parcels[0].log_pressure:
            risen = parcel.saturated_virtual_temperature(parcels[0], _PRESSURE[level], _LOG_PRESSURE[level])
            buoyant = min(0.5 + (risen - t[level] * (1 + 0.608 * q[level])) / (2 * _BUOYANCY_DOUBT), 1.0)
            if buoyant > 0:
                weight = R_DRY * _THICKNESS[level] * buoyant
                by_t[level] -= weight
                by_q[level] -= weight * 0.608 * t[level]
                by_warmth, by_moisture = _slopes_at(parcels, _LOG_PRESSURE[level])
                warmth, moisture = warmth + weight * by_warmth, moisture + weight * by_moisture
    return warmth, moisture


@njit(cache=True, error_model="numpy")
def _add_theta_e(t: Array, q: Array, pressure: float, weight: float, by_t: Array, by_q: Array) -> None:
    temperature, humidity = linear_at(_PRESSURE, t, pressure), linear_at(_PRESSURE, q, pressure)
    theta_e = equivalent_potential_temperature(pressure, temperature, humidity)
    warmer = equivalent_potential_temperature(pressure, temperature + _WARMER, humidity)
    moister = equivalent_potential_temperature(pressure, temperature, humidity * (1 + _MOISTER))
    _add_point(by_t, pressure, weight * (warmer - theta_e) / _WARMER)
    _add_point(by_q, pressure, weight * (moister - theta_e) / _MOISTER / humidity)


@njit(cache=True, error_model="numpy")
def _add_point(gradient: Array, pressure: float, weight: float) -> None:
    """Add `weight` times the gradient of the value at one pressure."""
    level = level_below(_PRESSURE, pressure)
    if level > 0:
        above = (_PRESSURE[level] - pressure) / (_PRESSURE[level] - _PRESSURE[level - 1])
        gradient[level - 1] += weight * above
        gradient[level] += weight * (1 - above)


@njit(cache=True, error_model="numpy")
def _add_layer(gradient: Array, top: float, bottom: float, weight: float) -> None:
    """Add `weight` times the gradient of ∫ values dp over a layer."""
    for level in range(1, len(_PRESSURE)):
        start, stop = max(top, _PRESSURE[level - 1]), min(bottom, _PRESSURE[level])
        if stop > start:
            above = (_PRESSURE[level] - (start + stop) / 2) / (_PRESSURE[level] - _PRESSURE[level - 1])
            gradient[level - 1] += weight * (stop - start) * above
            gradient[level] += weight * (stop - start) * (1 - above)
