"""The quality index of a wind, from 0 to 100: tests of Holmlund's (1998) form, with our own constants.

Winds are complex numbers, east + i north, in m/s.
"""

import numpy as np
from scipy.spatial import KDTree

from geosonde.physics.angles import vertical_at
from geosonde.physics.constants import Array

_SLOWEST = 2.5  # m/s; below it the index is scaled down, as the ground may have been tracked
# Our own: a neighbour is among so many of the nearest winds, within these km and hPa.
_NEIGHBOURS, _NEAR, _SAME_LAYER = 20, 250.0, 50.0
_EARTH_RADIUS = 6371.0  # km


def quality_indices(first: Array, second: Array, neighbour: Array, forecast: Array) -> tuple[Array, Array]:
    """Return the index without and with the forecast, given two half-vectors and the `nearest_difference`."""
    wind = (first + second) / 2
    speed = np.abs(wind)
    turn = np.abs(np.angle(second * first.conj(), deg=True))
    total = _test(turn, 20 * np.exp(-speed / 10) + 10, 4) + 2 * np.nan_to_num(_test(neighbour, 0.2 * speed + 1, 3))
    total += _test(np.abs(second) - np.abs(first), 0.2 * speed + 1, 3) + _test(second - first, 0.2 * speed + 1, 3)
    scale = 100 * np.minimum(speed / _SLOWEST, 1)
    return scale * total / 5, scale * (total + _test(wind - forecast, 0.4 * speed + 1, 2)) / 6


def nearest_difference(wind: Array, latitude: Array, longitude: Array, pressure: Array, overlap: float) -> Array:
    """Return how far each wind is from its most alike neighbour; NaN if it has none.

    One within `overlap` km does not count, because it was tracked from the same pixels.
    """
    if not len(wind):
        return np.empty(0)
    places = _EARTH_RADIUS * vertical_at(latitude, longitude).T
    distance, others = KDTree(places).query(places, _NEIGHBOURS, distance_upper_bound=_NEAR)
    others = np.minimum(others, len(wind) - 1)
    counts = (distance > overlap) & (distance <= _NEAR) & (np.abs(pressure[others] - pressure[:, None]) <= _SAME_LAYER)
    least = np.where(counts, np.abs(wind[others] - wind[:, None]), np.inf).min(axis=1)
    return np.where(np.isfinite(least), least, np.nan)


def _test(difference: Array, tolerance: Array, power: int) -> Array:
    return 1 - np.tanh(np.abs(difference) / tolerance) ** power
