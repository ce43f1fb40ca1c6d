"""The indices of `indices` for many profiles on the fixed levels, with their derivatives for the standard errors.

`indices` states them for any one column, and tests hold this kernel to it. Each index depends on a few values that
are weighted sums of the profile, such as T850 or the lowest layer's mean humidity. Its derivatives by those are
spread back over the levels by the same weights.
"""

import numpy as np

from geosonde.physics import parcel, thermo
from geosonde.physics.constants import FREEZING, GRAVITY, LEVELS, N_LEVELS, R_DRY, Array
from geosonde.physics.indices import (
    BUOYANCY,
    CAPE,
    HIGH,
    KO,
    LIFTED,
    LOW,
    MID,
    MIXED_LIFTED,
    NAMES,
    PARCEL_DEPTH,
    SHOWALTER,
    TOTALS,
    TPW,
    K,
)  # fmt: skip
from geosonde.physics.simd import (
    LANES,
    Lanes,
    get,
    inlined,
    kernel,
    load,
    look_up,
    put,
    scratch,
    single,
    splat,
    store,
    where,
)
from geosonde.physics.vertical import by_level

FIRST_LEVEL = int(np.searchsorted(LEVELS, 100.0)) - 1  # no index depends noticeably on the air above
_LOG_LEVELS, _HIGHEST = np.log(LEVELS), int(np.searchsorted(LEVELS, parcel.HIGHEST_BUOYANT)) - 1
_THICKNESS = np.gradient(_LOG_LEVELS)
_TABLE, _ADIABATS = single(parcel.TABLE.ravel()), parcel.TABLE.shape[1]
# On the fixed levels, and last at 500 hPa.
_ON_LEVELS = single(parcel.pseudo_adiabats(np.append(_LOG_LEVELS, np.log(500.0))).ravel())
_WARMER, _MOISTER = 0.05, 0.005  # K, and a share: the steps of the finite differences
# Our own: air counts as half buoyant at no excess, and as wholly so at this many K. Without this, a parcel that just
# fails to rise would have a CAPE of 0 with no error.
_BUOYANCY_DOUBT = 1.5
_T, _Q, _WEIGHT = range(3)  # rows of the column


def level_indices(profiles: Array, surface_pressure: Array, gradients: bool = False) -> tuple[dict[str, Array], Array]:
    """Return each of `NAMES`, (profile,), of finite (profile, quantity, 54) profiles over a surface (hPa).

    With `gradients`, also their (temperature or ln q, level, index, profile) derivatives, from `FIRST_LEVEL` down.
    Where an index is NaN its derivatives mean nothing.
    """
    values = np.empty((len(NAMES), len(profiles)), np.float32)
    slopes = np.empty((2, N_LEVELS - FIRST_LEVEL, len(NAMES), len(profiles) * gradients), np.float32)
    _fill(by_level(profiles), single(surface_pressure), values, slopes)
    return dict(zip(NAMES, values, strict=True)), slopes


@kernel
def _point(column: Array, pressure: Lanes) -> tuple[Lanes, Lanes]:
    """Return the temperature, linear in ln p, and the humidity at a pressure. Leave its weights in the column."""
    temperature, humidity, height = get(column, (_T, FIRST_LEVEL)), get(column, (_Q, FIRST_LEVEL)), np.log(pressure)
    carried = splat(1)
    for level in range(FIRST_LEVEL, N_LEVELS - 1):
        past = np.minimum(np.maximum((pressure - LEVELS[level]) * (1 / (LEVELS[level + 1] - LEVELS[level])), 0), 1)
        log_past = np.minimum(
            np.maximum((height - _LOG_LEVELS[level]) * (1 / (_LOG_LEVELS[level + 1] - _LOG_LEVELS[level])), 0), 1
        )
        temperature += log_past * (get(column, (_T, level + 1)) - get(column, (_T, level)))
        humidity += past * (get(column, (_Q, level + 1)) - get(column, (_Q, level)))
        put(column, (_WEIGHT, level), carried - past)
        carried = past
    put(column, (_WEIGHT, N_LEVELS - 1), carried)
    return temperature, humidity


@kernel
def _layer(column: Array, top: Lanes, bottom: Lanes) -> tuple[Lanes, Lanes]:
    """Return the integrals of temperature and humidity over pressure. Leave their weights in the column."""
    temperature = humidity = carried = splat(0)
    for level in range(N_LEVELS):
        start, end = np.maximum(top, LEVELS[level]), LEVELS[level + 1] if level < N_LEVELS - 1 else 1e6
        depth = np.maximum(np.minimum(bottom, end) - start, 0)
        lower = depth * (start + 0.5 * depth - LEVELS[level]) * ((level < N_LEVELS - 1) / (end - LEVELS[level]))
        weight, carried = carried + depth - lower, lower
        put(column, (_WEIGHT, level), weight)
        temperature, humidity = (
            temperature + weight * get(column, (_T, level)),
            humidity + weight * get(column, (_Q, level)),
        )
    return temperature, humidity


@kernel
def _spread(slopes: Array, index: int, column: Array, by_temperature: Lanes, by_humidity: Lanes) -> None:
    """Add an index's derivatives by the last values that were taken from the column."""
    for level in range(FIRST_LEVEL, N_LEVELS if len(slopes) else 0):
        weight = get(column, (_WEIGHT, level))
        put(slopes, (index, _T, level), get(slopes, (index, _T, level)) + weight * by_temperature)
        put(slopes, (index, _Q, level), get(slopes, (index, _Q, level)) + weight * by_humidity)


@kernel
def _theta_e(pressure: Lanes, temperature: Lanes, humidity: Lanes) -> Lanes:
    return thermo.equivalent_potential_temperature(pressure, temperature, humidity)


@kernel
def _add_theta_e(column: Array, pressure: Lanes, weight: float, slopes: Array, index: int) -> Lanes:
    """Return θe at a pressure, times a weight, and add its derivatives."""
    temperature, humidity = _point(column, pressure)
    value = _theta_e(pressure, temperature, humidity)
    if len(slopes):
        warmer, moister = (
            _theta_e(pressure, temperature + _WARMER, humidity),
            _theta_e(pressure, temperature, humidity * (1 + _MOISTER)),
        )
        _spread(
            slopes,
            index,
            column,
            (warmer - value) * (weight / _WARMER),
            (moister - value) * (weight / _MOISTER) / humidity,
        )
    return weight * value


@kernel
def _extreme(column: Array, top: float, bottom: Lanes, sign: float, slopes: Array) -> Lanes:
    """Return the greatest θe between two pressures, or with a `sign` of −1 minus the least."""
    best, place = _add_theta_e(column, bottom, sign, slopes[:0], 0), bottom
    at_top = _add_theta_e(column, splat(top), sign, slopes[:0], 0)
    best, place = np.maximum(best, at_top), where(at_top > best, top, place)
    for level in range(np.searchsorted(LEVELS, top + 1e-3), N_LEVELS if sign > 0 else np.searchsorted(LEVELS, 700.0)):
        value = sign * _theta_e(splat(LEVELS[level]), get(column, (_T, level)), get(column, (_Q, level)))
        wins = (value > best) & (bottom > LEVELS[level])
        best, place = where(wins, value, best), where(wins, LEVELS[level], place)
    if len(slopes):
        _add_theta_e(column, place, sign, slopes, BUOYANCY)
    return best


@kernel
def _release(pressure: Lanes, temperature: Lanes, humidity: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return a parcel: R / cp, ln p and the temperature where it condenses, and its fractional pseudo-adiabat."""
    exponent, cooled = (
        thermo.poisson_exponent(humidity),
        thermo.condensation_temperature(pressure, temperature, humidity),
    )
    height = np.log(pressure) + np.log(cooled / temperature) / exponent
    position = where(height > 0, (parcel.BOTTOM - height) * (1 / parcel.STEP), 0)  # a NaN must not index the table
    row = np.minimum(np.maximum(np.floor(position), 0), parcel.HEIGHTS - 2)
    low = splat(0)
    for power in range(8, -1, -1):
        middle = np.minimum(low + 2**power, _ADIABATS - 2)
        low = where(_tabulated(row, position, middle) <= cooled, middle, low)
    colder = _tabulated(row, position, low)
    return exponent, height, cooled, low + (cooled - colder) / (_tabulated(row, position, low + 1) - colder)


@inlined
def _tabulated(row: Lanes, position: Lanes, adiabat: Lanes) -> Lanes:
    below = look_up(_TABLE, row * _ADIABATS + adiabat)
    return below + (position - row) * (look_up(_TABLE, (row + 1) * _ADIABATS + adiabat) - below)


@kernel
def _risen(path: tuple, level: int) -> tuple[Lanes, Lanes]:
    """Return a parcel's temperature at a level if it is saturated there, and the step to the next pseudo-adiabat."""
    low = where(path[3] > 0, np.minimum(np.floor(path[3]), _ADIABATS - 2), 0)
    colder = look_up(_ON_LEVELS, low + level * _ADIABATS)
    step = look_up(_ON_LEVELS, low + (level * _ADIABATS + 1)) - colder
    return colder + (path[3] - low) * step, step


@kernel
def _at_500(path: tuple) -> Lanes:
    dry = path[2] * np.exp(path[0] * (np.log(500.0) - path[1]))
    return where(path[1] > np.log(500.0), _risen(path, N_LEVELS)[0], dry)


@kernel
def _lift(pressure: Lanes, temperature: Lanes, humidity: Lanes, nudged: bool) -> tuple:
    """Return a parcel, its T at 500 hPa, and the derivatives of that and of its adiabat by its first T and q."""
    path = warmer = moister = _release(pressure, temperature, humidity)
    if nudged:
        warmer, moister = (
            _release(pressure, temperature + _WARMER, humidity),
            _release(pressure, temperature, humidity * (1 + _MOISTER)),
        )
    aloft, per = _at_500(path), 1 / (_MOISTER * humidity)
    by_aloft = (_at_500(warmer) - aloft) / _WARMER, (_at_500(moister) - aloft) * per
    return path, aloft, by_aloft, ((warmer[3] - path[3]) / _WARMER, (moister[3] - path[3]) * per)


@kernel
def _energy(column: Array, path: tuple, humidity: Lanes, slopes: Array) -> tuple[Lanes, Lanes]:
    """Return CAPE and its derivative by the pseudo-adiabat, and add those by the air that the parcel rises through."""
    total = by_adiabat = last_excess = splat(0)
    below = thermo.virtual_temperature(get(column, (_T, N_LEVELS - 1)), get(column, (_Q, N_LEVELS - 1)))
    for level in range(N_LEVELS - 2, _HIGHEST - 1, -1):
        temperature, (risen, step) = get(column, (_T, level)), _risen(path, level)
        air, depth = thermo.virtual_temperature(temperature, get(column, (_Q, level))), path[1] - _LOG_LEVELS[level]
        thickness = _LOG_LEVELS[level + 1] - _LOG_LEVELS[level]
        at_base = thermo.virtual_temperature(path[2], humidity) - air - depth * (1 / thickness) * (below - air)
        last_excess = where(depth <= thickness, at_base, last_excess)
        saturated = thermo.specific_humidity(splat(LEVELS[level]), thermo.saturation_pressure(risen))
        excess = thermo.virtual_temperature(risen, saturated) - air
        positive = np.maximum(excess, 0) + np.maximum(last_excess, 0)
        area = positive * positive / (2 * (abs(excess) + abs(last_excess))) * np.minimum(depth, thickness)
        total, last_excess, below = total + where((depth > 0) & (positive > 0), area, 0), excess, air
        if len(slopes) and level >= FIRST_LEVEL:
            buoyant = np.minimum(np.maximum(0.5 + excess * (0.5 / _BUOYANCY_DOUBT), 0), 1)
            weight = where(depth > 0, R_DRY * _THICKNESS[level] * buoyant, 0)
            put(slopes, (CAPE, _T, level), -weight)
            put(slopes, (CAPE, _Q, level), -0.608 * weight * temperature)
            by_adiabat += weight * step
    return where(last_excess > 0, np.nan, R_DRY * total), by_adiabat


@kernel
def _fixed_level_indices(column: Array, surface: Lanes, values: Array, slopes: Array) -> None:
    zero, one = splat(0), splat(1)
    t500 = _point(column, splat(500))[0]
    for index, weight in ((K, -1.0), (TOTALS, -2.0), (SHOWALTER, 1.0), (LIFTED, 1.0), (MIXED_LIFTED, 1.0)):
        put(values, index, weight * t500)
        _spread(slopes, index, column, splat(weight), zero)
    for pressure, sign in ((700.0, -1.0), (850.0, 1.0)):
        temperature, humidity = _point(column, splat(pressure))
        dew_point = thermo.dew_point(splat(pressure), humidity)
        slope = (thermo.dew_point(splat(pressure), humidity * (1 + _MOISTER)) - dew_point) / (_MOISTER * humidity)
        put(values, K, get(values, K) + sign * temperature + dew_point - FREEZING / 2)
        _spread(slopes, K, column, splat(sign), slope)
    put(values, TOTALS, get(values, TOTALS) + temperature + dew_point)
    _spread(slopes, TOTALS, column, one, slope)
    _, aloft, by_aloft, _ = _lift(splat(850), temperature, humidity, len(slopes) > 0)
    put(values, SHOWALTER, t500 - aloft)
    _spread(slopes, SHOWALTER, column, -by_aloft[0], -by_aloft[1])

    total = _add_theta_e(column, np.minimum(surface, 1000), -0.5, slopes, KO)
    for pressure, weight in ((500.0, 0.5), (700.0, 0.5), (850.0, -0.5)):
        total += _add_theta_e(column, splat(pressure), weight, slopes, KO)
    put(values, KO, total)
    put(
        values,
        BUOYANCY,
        _extreme(column, 850.0, surface, 1.0, slopes) + _extreme(column, 300.0, splat(700), -1.0, slopes),
    )
    for index in (K, TOTALS, SHOWALTER, KO, BUOYANCY):
        put(values, index, where(surface >= 850, get(values, index), np.nan))


@kernel
def _surface_bend(column: Array, surface: Lanes) -> Lanes:
    """Return what the lowest layer's integral gains (K hPa) because its last temperature is linear in ln p."""
    excess, above = _point(column, surface)[0], splat(0)
    for level in range(FIRST_LEVEL, N_LEVELS):
        excess -= get(column, (_WEIGHT, level)) * get(column, (_T, level))
        above = where(surface > LEVELS[level], LEVELS[level], above)
    return excess * (surface - above) / 2


@kernel
def _surface_indices(column: Array, surface: Lanes, values: Array, slopes: Array) -> None:
    water, per_pressure = splat(0), splat(100 / GRAVITY)
    for index, top, bottom in ((LOW, 850.0, 1e6), (MID, 500.0, 850.0), (HIGH, 0.0, 500.0)):
        put(values, index, _layer(column, splat(top), np.minimum(surface, bottom))[1] * per_pressure)
        water += get(values, index)
        _spread(slopes, index, column, splat(0), per_pressure)
        _spread(slopes, TPW, column, splat(0), per_pressure)
    put(values, TPW, water)

    bend = _surface_bend(column, surface)
    temperature, humidity = _layer(column, surface - PARCEL_DEPTH, surface)
    temperature, humidity = (temperature + bend) / PARCEL_DEPTH, humidity / PARCEL_DEPTH
    mixing = np.exp(thermo.poisson_exponent(0.0) * np.log(surface / (surface - PARCEL_DEPTH / 2)))
    for index in (LIFTED, MIXED_LIFTED):
        factor = splat(1) if index == LIFTED else mixing
        path, aloft, by_aloft, by_path = _lift(surface, factor * temperature, humidity, len(slopes) > 0)
        put(values, index, where(surface >= 500, get(values, index) - aloft, np.nan))
        _spread(slopes, index, column, -factor * by_aloft[0] / PARCEL_DEPTH, -by_aloft[1] / PARCEL_DEPTH)
    energy, by_adiabat = _energy(column, path, humidity, slopes)
    put(values, CAPE, energy + 0 * water)  # NaN where the profile is
    _spread(
        slopes, CAPE, column, by_adiabat * mixing * by_path[0] / PARCEL_DEPTH, by_adiabat * by_path[1] / PARCEL_DEPTH
    )


@kernel
def _fill(air: Array, surface: Array, out: Array, gradients: Array) -> None:
    column, values = scratch(3, N_LEVELS), scratch(len(out))
    slopes = scratch(len(out) if gradients.size else 0, 2, N_LEVELS)
    for first in range(0, len(surface), LANES):
        slopes[:] = 0
        for level in range(N_LEVELS):
            put(column, (_T, level), load(air, (level, first)))
            put(column, (_Q, level), load(air, (N_LEVELS + level, first)))
        _fixed_level_indices(column, load(surface, first), values, slopes)
        _surface_indices(column, load(surface, first), values, slopes)
        for index in range(len(out)):
            store(out, (index, first), get(values, index))
            for level in range(FIRST_LEVEL, N_LEVELS if gradients.size else 0):
                by_humidity = get(slopes, (index, _Q, level)) * get(column, (_Q, level))
                store(gradients, (_T, level - FIRST_LEVEL, index, first), get(slopes, (index, _T, level)))
                store(gradients, (_Q, level - FIRST_LEVEL, index, first), by_humidity)
