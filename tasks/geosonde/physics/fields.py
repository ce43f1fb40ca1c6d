"""Fields of regard: boxes of pixels from an image's north-west corner (GII ATBD 3.4.1)."""

import numpy as np

from geosonde.physics.constants import Array


def box_sum(values: Array, size: int) -> Array:
    """Return the sum of each size × size box of (row, column) values. The last boxes may hold fewer pixels."""
    total = np.zeros([-(-length // size) for length in values.shape], np.float32)
    for down, right in np.ndindex(size, size):
        part = values[down::size, right::size]
        total[: part.shape[0], : part.shape[1]] += part
    return total


def box_centre(values: Array, size: int) -> Array:
    """Return each box's middle pixel, or the nearest to it that exists."""
    return values[np.ix_(*(np.minimum(np.arange(0, length, size) + size // 2, length - 1) for length in values.shape))]


class Members:
    """The pixels that count in some of an image's fields."""

    def __init__(self, pixels: Array, fields: Array, size: int) -> None:
        """Take (row, column) `pixels` that count, and which of the image's `fields` are wanted."""
        rows, columns = np.nonzero(pixels & fields.repeat(size, 0).repeat(size, 1)[: len(pixels), : pixels.shape[1]])
        self._pixels = rows * pixels.shape[1] + columns
        self._field = (np.cumsum(fields) - 1)[rows // size * fields.shape[1] + columns // size]
        self._count = np.bincount(self._field, minlength=np.count_nonzero(fields))

    def pick(self, values: Array) -> Array:
        """Return the members' own values, from a (row, column) array."""
        return values.ravel()[self._pixels]

    def mean(self, picked: Array) -> Array:
        """Return each wanted field's mean of values from `pick`."""
        return (np.bincount(self._field, picked, len(self._count)) / self._count).astype(np.float32)
