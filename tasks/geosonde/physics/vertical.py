"""Moving profiles between pressure levels. All pressures are in hPa, top first."""

import numpy as np
from numba import njit

from geosonde.physics.constants import LAPSE_EXPONENT, LEVELS, Array
from geosonde.physics.gather import take_columns
from geosonde.physics.simd import single

_JOIN_DEPTH = 1.0  # in ln p, our own choice: a forecast's departure from climate fades over about one scale height


def interpolation_matrix(source: Array, target: Array, logarithmic: bool) -> Array:
    """Return the (source, target) weights that interpolate linearly in p or ln p, holding the end values."""
    if logarithmic:
        source, target = np.log(source), np.log(target)
    return np.stack([np.interp(target, source, unit) for unit in np.eye(len(source))])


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


def temperature_on_levels(pressure: Array, temperature: Array, climate: Array) -> Array:
    """Return (point, level) temperature (K) on the 54 levels, linear in ln p (GII ATBD 3.4.2.2).

    Above its top it joins the (point, 54) `climate` without a step. Below its last level it follows the standard
    lapse rate, so that ground lower than the forecast's has air above it.
    """
    result = temperature @ interpolation_matrix(pressure, LEVELS, logarithmic=True).astype(temperature.dtype)
    above, below = _outside(pressure)
    departure = temperature[:, :1] - climate @ interpolation_matrix(LEVELS, pressure[:1], True).astype(climate.dtype)
    result[:, above] = climate[:, above] + departure * _fade(LEVELS[above], pressure[0])
    result[:, below] *= ((LEVELS[below] / pressure[-1]) ** LAPSE_EXPONENT).astype(result.dtype)
    return result


def gas_on_levels(pressure: Array, amount: Array, climate: Array, continue_below: bool) -> Array:
    """Return a positive (point, level) mixing ratio on the 54 levels, linear in p (GII ATBD 3.4.2.2).

    Above its top it joins the (point, 54) `climate` without a step; below its last level it does the same if
    `continue_below`, and is held otherwise.
    """
    result = amount @ interpolation_matrix(pressure, LEVELS, logarithmic=False).astype(amount.dtype)
    for end, outside in zip((0, -1)[: 1 + continue_below], _outside(pressure), strict=False):
        usual = climate @ interpolation_matrix(LEVELS, pressure[[end]], logarithmic=False).astype(climate.dtype)
        fading = np.exp(np.log(amount[:, [end]] / usual) * _fade(LEVELS[outside], pressure[end]))
        result[:, outside] = climate[:, outside] * fading
    return result


def _outside(pressure: Array) -> tuple[slice, slice]:
    """Return the fixed levels above some pressures, and those below them."""
    return slice(np.searchsorted(LEVELS, pressure[0])), slice(np.searchsorted(LEVELS, pressure[-1], "right"), None)


def _fade(levels: Array, edge: float) -> Array:
    return np.exp(-np.abs(np.log(levels / edge)) / _JOIN_DEPTH).astype(np.float32)
