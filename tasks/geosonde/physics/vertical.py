"""Moving profiles between pressure levels. All pressures are in hPa, top first."""

import numpy as np
from numba import njit

from geosonde.physics.constants import HUMIDITY, LAPSE_EXPONENT, LEVELS, TEMPERATURE, Array
from geosonde.physics.gather import take_columns
from geosonde.physics.simd import LANES, Lanes, get, inlined, kernel, load, put, scratch, single, splat

_JOIN_DEPTH = 1.0  # in ln p, our own choice: a forecast's departure from climate fades over about one scale height


def interpolation_matrix(source: Array, target: Array, logarithmic: bool) -> Array:
    """Return the (source, target) weights that interpolate linearly in p or ln p, holding the end values."""
    if logarithmic:
        source, target = np.log(source), np.log(target)
    numbers = np.arange(len(source))
    return np.maximum(1 - np.abs(np.interp(target, source, numbers) - numbers[:, None]), 0)


def by_level(profiles: Array) -> Array:
    """Return (profile, quantity, 54) profiles as the kernels take them: (quantity and level, profile)."""
    return single(profiles.reshape(len(profiles), profiles.shape[1] * len(LEVELS)).T)


def some_profiles(profiles: Array, wanted: Array) -> Array:
    """Return the profiles that a mask picks, held so that `by_level` need not copy them."""
    return take_columns(by_level(profiles), np.flatnonzero(wanted)).T.reshape(-1, *profiles.shape[1:])


def value_at(values: Array, pressure: Array) -> Array:
    """Return (profile, 54) `values` at one pressure each, linear in ln p and held beyond the ends."""
    position = np.interp(np.log(pressure), np.log(LEVELS), np.arange(len(LEVELS)))
    above = np.minimum(position.astype(int), len(LEVELS) - 2)
    rows = np.arange(len(values))
    share = (position - above).astype(values.dtype)
    return values[rows, above] * (1 - share) + values[rows, above + 1] * share


@njit(cache=True, nogil=True, error_model="numpy")
def from_model_levels(pressure: Array, values: Array, targets: Array, exponent: float) -> Array:
    """Return (level, point) values at (level, point) pressures as (point, target), linear in p.

    Above the top they are held, and below the last level they go as pressure to this exponent.
    """
    result, last = np.empty((values.shape[1], len(targets)), np.float32), len(values) - 1
    for point in range(values.shape[1]):
        below = 0
        for index, target in enumerate(targets):
            while below <= last and pressure[below, point] < target:
                below += 1
            if below > last:
                result[point, index] = values[last, point] * (target / pressure[last, point]) ** exponent
            else:
                above = max(below - 1, 0)
                share = (pressure[below, point] - target) / max(pressure[below, point] - pressure[above, point], 1e-6)
                result[point, index] = values[below, point] + share * (values[above, point] - values[below, point])
    return result


def fixed_level_temperature(pressure: Array, temperature: Array, surface: Array, layer_temperature: Array) -> Array:
    """Return (profile, 54) temperatures (K) at the fixed levels, repeating the surface air's below ground.

    `pressure` is (profile, level) or (1, level), padded with negative values. Above a profile's top the fast model's
    own (profile, layer) `layer_temperature` is used.
    """
    result = np.empty((len(temperature), len(LEVELS)), np.float32)
    for row, levels in enumerate(np.broadcast_to(pressure, temperature.shape)):
        given = max(np.count_nonzero(levels > 0), 1)
        result[row] = np.interp(np.minimum(LEVELS, surface[row]), levels[:given], temperature[row, :given])
        result[row, :-1] = np.where(LEVELS[:-1] < levels[0], layer_temperature[row], result[row, :-1])
    return result


def put_temperature(profiles: Array, pressure: Array, temperature: Array) -> None:
    """Put (point, level) temperature (K) into the climate's (point, quantity, 54) `profiles`.

    It is linear in ln p (GII ATBD 3.4.2.2). Above its top it joins the climate without a step. Below its last level it
    follows the standard lapse rate, so that ground lower than the forecast's has air above it.
    """
    _put(profiles, TEMPERATURE, pressure, temperature, np.maximum(LEVELS / pressure[-1], 1) ** LAPSE_EXPONENT)


def put_gas(profiles: Array, quantity: int, pressure: Array, amount: Array, continue_below: bool) -> None:
    """Put a positive (point, level) mixing ratio into the climate's (point, quantity, 54) `profiles`.

    Humidity is linear in p (GII ATBD 3.4.2.2). Ozone is linear in ln p, as the document's rule adds 4 DU to the column
    between GFS's levels. Above its top a gas joins the climate without a step; below its last level it does the same
    if `continue_below`, and is held otherwise.
    """
    _put(profiles, quantity, pressure, amount, np.ones(0 if continue_below else len(LEVELS)))


def _put(profiles: Array, quantity: int, pressure: Array, values: Array, held: Array) -> None:
    """`held` are the factors on the last value, at the levels below it; with none, the climate is joined there."""
    given, fixed = (each if quantity == HUMIDITY else np.log(each) for each in (pressure, LEVELS))
    places = np.interp(fixed, given, np.arange(len(given)))
    ends = np.interp(given[[0, -1]], fixed, np.arange(len(fixed)))
    fading = np.exp(-np.abs(np.log(LEVELS / np.clip(LEVELS, pressure[0], pressure[-1]))) / _JOIN_DEPTH)
    within = int(np.searchsorted(LEVELS, pressure[0])), int(np.searchsorted(LEVELS, pressure[-1], "right"))
    _interpolate_and_join(profiles, quantity, single(values.T), *map(single, (places, ends, fading, held)), *within)


@kernel
def _interpolate_and_join(
    profiles: Array,
    quantity: int,
    values: Array,
    places: Array,
    ends: Array,
    fading: Array,
    held: Array,
    first: int,
    stop: int,
) -> None:
    """`places` of the fixed levels among the given ones, and the given `ends` among the fixed, are fractional."""
    column, given, last = scratch(len(places)), scratch(len(values)), len(values) - 1
    for start in range(0, len(profiles), LANES):
        count, total = min(LANES, len(profiles) - start), splat(0)
        for level in range(len(values)):
            put(given, level, load(values, (level, start)))
            total += get(given, level)
        for level in range(len(places)):
            if not first + 1 < level < stop - 2:  # the climate matters only near and beyond the ends
                for lane in range(np.uint32(count)):
                    column[level, lane] = profiles[np.uint32(start + lane), quantity, level]
        top, bottom = _between(column, ends[0]), _between(column, ends[1])
        for level in range(len(places)):
            if first <= level < stop:
                value = _between(given, places[level])
            elif level < first and quantity == TEMPERATURE:
                value = get(column, level) + (get(given, 0) - top) * fading[level]
            elif level < first or not len(held):
                ratio = get(given, 0) / top if level < first else get(given, last) / bottom
                value = get(column, level) * np.exp(np.log(ratio) * fading[level])
            else:
                value = get(given, last) * held[level]
            put(column, level, value + 0 * total)  # a point that lacks one value lacks all
        for lane in range(np.uint32(count)):
            target = profiles[start + lane, quantity]
            for level in range(np.uint32(len(places))):
                target[level] = column[level, lane]


@inlined
def _between(levels: Array, place: float) -> Lanes:
    level = int(place)
    return get(levels, level) + (place - level) * (get(levels, min(level + 1, len(levels) - 1)) - get(levels, level))
