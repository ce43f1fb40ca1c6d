"""Profiles in 16 bits a value, which halves what a forecast step costs on the disk.

A code is the leading bits of a positive single-precision number, counted from those of the least value. Temperature
is kept from 100 to 400 K to within 0.004 K, and the gases from 3e-11 to 0.12 kg/kg to within 0.025 %. Code 0 is NaN.
"""

import numpy as np
from numba import njit

from geosonde.physics.constants import N_LEVELS, Array

# For each value of a row: the bits of the least number, and how far those of one code are from the next.
_LEAST = np.repeat(np.array([100, 2.0**-35, 2.0**-35], np.float32), N_LEVELS).view(np.int32)
_STEPS = np.repeat(np.array([1 << 8, 1 << 12, 1 << 12], np.int32), N_LEVELS)


def pack(profiles: Array) -> Array:
    """Return the (point, quantity and level) codes of (point, quantity, 54) profiles."""
    values = np.require(profiles, np.float32, ["C", "W"]).reshape(len(profiles), len(_LEAST))
    _pack(values, _LEAST, 1 / _STEPS.astype(np.float32), codes := np.empty(values.shape, np.uint16))
    return codes


def add_packed_rows(total: Array, codes: Array, rows: Array, weights: Array) -> None:
    """Add to each place's (place, quantity and level) `total` its (place, corner) rows of codes, weighted."""
    view = codes.view()
    view.flags.writeable = False  # one array type for every call, so that the kernel is compiled once
    rows, weights = np.require(rows, np.int32, ["C", "W"]), np.require(weights, np.float32, ["C", "W"])
    _add_packed_rows(total, view, rows, weights, _LEAST, _STEPS)


@njit(cache=True, nogil=True)
def _pack(values: Array, least: Array, scale: Array, codes: Array) -> None:
    for point in range(len(values)):
        source, target = values[point], codes[point]
        for column in range(len(least)):  # the casts keep it in 32 bits, so that it is vectorised
            above = np.int32(max(np.float32(source[column]).view(np.int32), least[column]) - least[column])
            code = np.int32(np.float32(above) * scale[column] + np.float32(0.5))
            target[column] = 0 if np.isnan(source[column]) else min(max(code, np.int32(1)), np.int32(0xFFFF))


@njit(cache=True, nogil=True, fastmath={"contract"})
def _add_packed_rows(total: Array, codes: Array, rows: Array, weights: Array, least: Array, steps: Array) -> None:
    for place in range(len(total)):
        target = total[place]
        for corner in range(rows.shape[1]):
            weight, source = weights[place, corner], codes[rows[place, corner]]
            for column in range(len(least)):
                value = np.int32(least[column] + source[column] * steps[column]).view(np.float32)
                target[column] += weight * (value if source[column] else np.float32(np.nan))
