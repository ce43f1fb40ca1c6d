"""How far the clear pixels near a cloud lie from their simulated radiances, which the heights then allow for."""

import numpy as np
from scipy.ndimage import uniform_filter

from geosonde.physics.constants import Array
from geosonde.physics.fields import box_sum, to_pixels

# All our own. K, by `heights.ROLES`: the error of a simulated clear sky, and what a clear neighbour leaves of it.
_UNAIDED, _AIDED = np.array([2.0, 2.0, 1.5, 0.6]), np.array([1.0, 0.8, 0.6, 0.25])
_NEAR, _FAR = 100e3, 1500e3  # m: the scale of humidity's errors, and one on which only bias is left
_HALF_TRUSTED = 0.04  # the clear share of a neighbourhood


def clear_correction(departure: Array, step: float) -> tuple[Array, Array]:
    """Return the correction and its error (K), given (role, row, column) departures `step` m apart; NaN if cloudy."""
    correction, error = np.empty((2, *departure.shape), np.float32)
    coarse = max(round(_NEAR / step), 1)
    for role, values in enumerate(departure):
        known = np.isfinite(values)
        values, known = np.where(known, np.clip(values, -10, 10), np.float32(0)), known.astype(np.float32)
        total, support = (_smooth(box_sum(part, coarse) / coarse**2, _FAR / _NEAR) for part in (values, known))
        # Clear air is drier than the air around cloud, so only 13.4 µm carries its departure far.
        wide = to_pixels(total / (support + _HALF_TRUSTED / 4), coarse, values.shape) * (role == len(departure) - 1)
        total, support = (_smooth(part, coarse) for part in (values - wide * known, known))
        correction[role] = wide + total / (support + _HALF_TRUSTED)
        error[role] = _UNAIDED[role] + (_AIDED - _UNAIDED)[role] * support / (support + _HALF_TRUSTED)
    return correction, error


def _smooth(values: Array, width: float) -> Array:
    size = int(width) // 2 * 2 + 1
    return uniform_filter(uniform_filter(values, size), size)
