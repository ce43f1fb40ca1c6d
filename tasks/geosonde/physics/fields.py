"""Fields of regard: boxes of pixels from an image's north-west corner (GII ATBD 3.4.1, iSHAI ATBD 2.2.1)."""

import numpy as np

from geosonde.physics.constants import Array

Size = int | tuple[int, int]  # pixels along each side, or rows and columns


def box_sum(values: Array, size: Size) -> Array:
    """Return the sum of each box of (row, column) values. The last boxes may hold fewer pixels."""
    height, width = _sides(size)
    rows = values[::height].astype(np.float32)
    for down in range(1, min(height, len(values))):
        part = values[down::height]
        rows[: len(part)] += part
    total = rows[:, ::width].copy()
    for right in range(1, min(width, values.shape[1])):
        part = rows[:, right::width]
        total[:, : part.shape[1]] += part
    return total


def box_centre(values: Array, size: Size) -> Array:
    """Return each box's middle pixel, or the nearest to it that exists."""
    axes = zip(values.shape, _sides(size), strict=True)
    return values[np.ix_(*(np.minimum(np.arange(0, length, side) + side // 2, length - 1) for length, side in axes))]


def to_pixels(values: Array, size: Size, shape: tuple[int, ...]) -> Array:
    """Return each box's value at every one of its pixels, in an image of this shape."""
    height, width = _sides(size)
    return values.repeat(width, axis=1)[:, : shape[1]].repeat(height, axis=0)[: shape[0]]


def greatest_in_box(values: Array, allowed: Array, size: Size) -> Array:
    """Return a (row, column) mask of each box's one allowed pixel with the greatest value; the first of equals."""
    height, width = _sides(size)
    padded = np.full(
        [-(-length // side) * side for length, side in zip(values.shape, (height, width), strict=True)], -np.inf
    )
    padded[: values.shape[0], : values.shape[1]] = np.where(allowed, values, -np.inf)
    boxes = padded.reshape(-1, height, padded.shape[1] // width, width).swapaxes(1, 2)
    best = boxes.reshape(*boxes.shape[:2], -1).argmax(axis=-1)
    rows, columns = np.indices(best.shape)
    chosen = np.zeros(padded.shape, bool)
    chosen[rows * height + best // width, columns * width + best % width] = True
    return chosen[: values.shape[0], : values.shape[1]] & allowed


def nearest_centre(allowed: Array, size: Size) -> Array:
    """Return a (row, column) mask of each box's allowed pixel that is nearest its middle."""
    axes = zip(allowed.shape, _sides(size), strict=True)
    down, right = (np.square(np.arange(length) % side - side // 2) for length, side in axes)
    return greatest_in_box(-(down[:, None] + right), allowed, size)


class Members:
    """The pixels that count in some of an image's fields."""

    def __init__(self, pixels: Array, fields: Array, size: Size) -> None:
        """Take (row, column) `pixels` that count, and which of the image's `fields` are wanted."""
        (height, width), (rows, columns) = _sides(size), np.nonzero(pixels & to_pixels(fields, size, pixels.shape))
        self._pixels = rows * pixels.shape[1] + columns
        self._field = (np.cumsum(fields) - 1)[rows // height * fields.shape[1] + columns // width]
        self.count = np.bincount(self._field, minlength=np.count_nonzero(fields))

    def pick(self, values: Array) -> Array:
        """Return the members' own values, from a (row, column) array."""
        return values.ravel()[self._pixels]

    def mean(self, picked: Array) -> Array:
        """Return each wanted field's mean of values from `pick`."""
        return (np.bincount(self._field, picked, len(self.count)) / self.count).astype(np.float32)


def _sides(size: Size) -> tuple[int, int]:
    return (size, size) if isinstance(size, int) else size
