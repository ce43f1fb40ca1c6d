"""The greatest, least and mean of each pixel's square neighbourhood, mirrored at the image's edge as SciPy's are.

For squares this small, comparing shifted copies is several times faster than SciPy's running filters.
"""

from collections.abc import Callable

import numpy as np

from geosonde.physics.constants import Array


def maximum_filter(values: Array, size: int) -> Array:
    """Return the greatest of the size × size values around each. None may be NaN."""
    return _extreme(np.maximum, values, size)


def minimum_filter(values: Array, size: int) -> Array:
    """Return the least."""
    return _extreme(np.minimum, values, size)


def uniform_filter(values: Array, size: int) -> Array:
    """Return the mean."""
    padded, (rows, columns) = np.pad(values, size // 2, "symmetric"), values.shape
    down = sum((padded[start : start + rows] for start in range(1, size)), padded[:rows])
    return sum((down[:, start : start + columns] for start in range(1, size)), down[:, :columns]) / size**2


def _extreme(choose: Callable[[Array, Array], Array], values: Array, size: int) -> Array:
    values, covered = np.pad(values, size // 2, "symmetric"), 1
    while covered < size:
        shift = min(covered, size - covered)
        values = choose(values[:-shift], values[shift:])
        values, covered = choose(values[:, :-shift], values[:, shift:]), covered + shift
    return values
