"""Following boxes of one image into another. Positions and displacements are (..., row and column), in pixels.

The whole search area is correlated at half resolution, by FFT. The best match is then refined at full resolution,
to a fraction of a pixel, by Gauss-Newton steps on the same normalised correlation (Lucas and Kanade 1981).
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter

from geosonde.physics.constants import Array
from geosonde.physics.fields import box_sum

# Our own choices.
_LEAST_KNOWN = 0.4  # the share of a search area that must have data
_LEAST_ROUNDNESS = 0.04  # of a target's gradients; along a straight edge, no motion can be seen
_DETAIL = 9  # half-resolution pixels
_STEPS, _SETTLED = 20, 0.01  # pixels
_GRAIN, _MOST_DOUBT = 4.0, 0.5  # pixels: over which a mismatch is alike, and the standard error that a match may have
_USUAL_SHEAR = 0.05  # pixels for each pixel
_MARGIN = 4  # pixels around a match that the refinement may read
_compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


class Matches(NamedTuple):
    """Where some boxes were found; NaN for those that were not."""

    displacement: Array
    correlation: Array


class Frame:
    """An image (K; NaN where missing), ready to be searched as far as `reach` pixels."""

    def __init__(self, image: Array, reach: int) -> None:
        self.image, self.reach = np.require(image, np.float32, ["C", "W"]), -(-reach // 2)
        half = box_sum(self.image, 2)
        known = np.isfinite(half)
        # A smooth slope matches any other slope, so only the detail is searched for.
        total, share = (uniform_filter(np.where(known, part, np.float32(0)), _DETAIL) for part in (half, 1))
        self.half = np.pad(half - total / np.maximum(share, 1e-3), self.reach + 1, constant_values=np.nan)


def find_targets(image: Array, size: int, spacing: int, contrast: float) -> tuple[Array, Array]:
    """Return the top left corners of the boxes with this much contrast (K rms), and their textures' centres."""
    axes = (np.arange(_MARGIN, length - size - _MARGIN + 1, spacing) for length in image.shape)
    corners = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    deviation, roundness, *centre = _texture(np.require(image, np.float32, ["C", "W"]), corners, size).T
    good = (deviation >= contrast) & (roundness >= _LEAST_ROUNDNESS)
    return corners[good], np.stack(centre, axis=1)[good]


def track(source: Frame, target: Frame, corners: Array, size: int) -> Matches:
    """Return where boxes of `source`, of an even size, lie in `target`. Nothing steers the search."""
    side, reach = size // 2, target.reach
    fits: Array = np.all((corners >= 0) & (corners + size <= source.image.shape), axis=1)
    row, column = (corners * fits[:, None] // 2 + 1).T
    boxes = sliding_window_view(source.half, (side, side))[row + reach, column + reach]
    areas = sliding_window_view(target.half, (side + 2 * reach,) * 2)[row, column]
    fits &= _centre(boxes, 1.0) & _centre(areas, _LEAST_KNOWN)
    shape = (fft.next_fast_len(areas.shape[1], real=True),) * 2
    products = fft.irfft2(fft.rfft2(areas, shape) * fft.rfft2(boxes, shape).conj(), shape)
    found = _refine(source.image, target.image, corners, size, 2 * (_peaks(products, areas, side) - reach), fits)
    return Matches(found[:, :2], found[:, 2])


@_compiled
def driving_means(first: Array, second: Array, fields: Array, corners: Array, moved: Array, size: int) -> Array:
    """Return the (box, field) means of (field, row, column) `fields` over the cold pixels that drove each match.

    They are those that add more than the mean to the correlation, weighted by what they add (Borde and Oyama 2008).
    """
    means = np.zeros((len(corners), len(fields)), np.float32)
    for box, (top, left) in enumerate(corners):
        row, column = top + round(moved[box, 0]), left + round(moved[box, 1])
        own, other = first[top : top + size, left : left + size], second[row : row + size, column : column + size]
        cold = own.mean() - own
        shares, total = cold * (other.mean() - other), 0.0
        least = min(shares.mean(), (shares * (cold > 0)).max() / 2)
        for down, right in np.ndindex(shares.shape):
            if cold[down, right] > 0 and shares[down, right] > least:
                total += shares[down, right]
                for field in range(len(fields)):
                    means[box, field] += shares[down, right] * fields[field, top + down, left + right]
        means[box] /= total
    return means


@_compiled
def _texture(image: Array, corners: Array, size: int) -> Array:
    """Return each box's standard deviation, the roundness of its gradients, and their centre."""
    found = np.zeros((len(corners), 4))
    for box, (top, left) in enumerate(corners):
        weights = row = column = total = squares = 0.0
        for y in range(top, top + size):
            for x in range(left, left + size):
                down, right = image[y + 1, x] - image[y - 1, x], image[y, x + 1] - image[y, x - 1]
                weight, value = down * down + right * right, image[y, x] - image[top, left]
                weights, row, column = weights + weight, row + weight * y, column + weight * x
                total, squares = total + value, squares + value * value
        found[box, 0] = np.sqrt(squares / size**2 - (total / size**2) ** 2)
        found[box, 1] = _roundness(image, top, left, size)
        found[box, 2], found[box, 3] = row / weights, column / weights
    return found


@_compiled
def _roundness(image: Array, top: int, left: int, size: int) -> float:
    """Return 0 if a box's gradients are all parallel, and 1/4 if no direction is preferred.

    They are taken over four pixels and averaged over three, or noise would make a straight stripe seem round.
    """
    yy = xx = xy = 0.0
    for y in range(top + 1, top + size, 2):
        for x in range(left + 1, left + size, 2):
            down = right = 0.0
            for aside in range(-1, 2):
                down += image[y + 2, x + aside] - image[y - 2, x + aside]
                right += image[y + aside, x + 2] - image[y + aside, x - 2]
            yy, xx, xy = yy + down * down, xx + right * right, xy + down * right
    return (xx * yy - xy * xy) / (xx + yy) ** 2


@_compiled
def _centre(boxes: Array, least_known: float) -> Array:
    """Take each box's mean from it, put zero in its gaps, and return whether enough of it is known."""
    enough = np.zeros(len(boxes), np.bool_)
    for index in range(len(boxes)):
        values, total, count = boxes[index].ravel(), np.float32(0), 0
        for value in values:
            total, count = total + (np.float32(0) if np.isnan(value) else value), count + (not np.isnan(value))
        mean, enough[index] = np.float32(total / max(count, 1)), count >= least_known * len(values)
        for place in range(len(values)):
            values[place] = np.float32(0) if np.isnan(values[place]) else values[place] - mean
    return enough


@_compiled
def _peaks(products: Array, areas: Array, side: int) -> Array:
    """Return where in each area the product with its box, over the area's own spread there, is greatest."""
    peaks, length = np.zeros((len(areas), 2), np.int64), areas.shape[1]
    sums, squares = np.zeros((length + 1, length + 1)), np.zeros((length + 1, length + 1))
    for index in range(len(areas)):
        for y in range(length):
            along = along_squares = 0.0
            for x in range(length):
                along, along_squares = along + areas[index, y, x], along_squares + areas[index, y, x] ** 2
                sums[y + 1, x + 1], squares[y + 1, x + 1] = sums[y, x + 1] + along, squares[y, x + 1] + along_squares
        best = 0.0
        for y in range(length - side + 1):
            for x in range(length - side + 1):
                total = sums[y + side, x + side] - sums[y, x + side] - sums[y + side, x] + sums[y, x]
                spread = squares[y + side, x + side] - squares[y, x + side] - squares[y + side, x] + squares[y, x]
                spread, product = spread - total * total / side**2 + 1e-3, products[index, y, x]
                if product * abs(product) > best * spread:
                    best, peaks[index, 0], peaks[index, 1] = product * product / spread, y, x
    return peaks


@_compiled
def _cut(image: Array, y: float, x: float, out: Array, between: Array) -> bool:
    """Fill `out` from a fractional corner, by cubic interpolation, with mean 0 and length 1. Return whether it fits."""
    size = len(out)
    if not (1 <= y < image.shape[0] - size - 2 and 1 <= x < image.shape[1] - size - 2):
        return False
    top, left = int(y), int(x)
    (a, b, c, d), base = _cubic(np.float32(x - left)), image[top, left]
    for row in range(size + 3):
        line = image[top + row - 1, left - 1 : left + size + 2]
        for column in range(size):
            between[row, column] = a * line[column] + b * line[column + 1] + c * line[column + 2] + d * line[column + 3]
    (a, b, c, d), total, squares = _cubic(np.float32(y - top)), np.float32(0), np.float32(0)
    flat, source = out.ravel(), between.ravel()
    for at in range(size * size):
        value = a * source[at] + b * source[at + size] + c * source[at + 2 * size] + d * source[at + 3 * size] - base
        flat[at], total, squares = value, total + value, squares + value * value
    mean = np.float32(total / size**2)
    scale = np.float32(1 / np.sqrt(squares - total * mean))
    for at in range(size * size):
        flat[at] = (flat[at] - mean) * scale
    return bool(np.isfinite(scale))


@_compiled
def _cubic(share: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Return the weights of Lagrange's cubic through four pixels, at a share of the way between the middle two."""
    before, after, last = share + 1, share - 1, share - 2
    weights = (
        -share * after * last / 6,
        before * after * last / 2,
        -before * share * last / 2,
        before * share * after / 6,
    )
    return np.float32(weights[0]), np.float32(weights[1]), np.float32(weights[2]), np.float32(weights[3])


@_compiled
def _dot(first: Array, second: Array) -> float:
    total, one, other = np.float32(0), first.ravel(), second.ravel()
    for at in range(len(one)):
        total += one[at] * other[at]
    return float(total)


@_compiled
def _slopes(source: Array, y: float, x: float, terms: Array, between: Array) -> bool:
    """Fill the changes of a box for a shift down and right, then for each of them growing down and right."""
    for axis in range(2):
        down, right = 0.5 * (1 - axis), 0.5 * axis
        if not (
            _cut(source, y + down, x + right, terms[axis], between)
            and _cut(source, y - down, x - right, terms[2], between)
        ):
            return False
        terms[axis] -= terms[2]
    weight, steps = terms[0] ** 2 + terms[1] ** 2, np.arange(terms.shape[1])
    middle = (weight.sum(axis=1) * steps).sum() / weight.sum(), (weight.sum(axis=0) * steps).sum() / weight.sum()
    for axis in range(2):
        for row, column in np.ndindex(weight.shape):
            terms[2 + axis, row, column] = terms[axis, row, column] * (row - middle[0])
            terms[4 + axis, row, column] = terms[axis, row, column] * (column - middle[1])
    return True


@_compiled
def _refine(source: Array, target: Array, corners: Array, size: int, guesses: Array, wanted: Array) -> Array:
    """Fit a shift. Shear is fitted with it and dropped, or a sheared stripe would seem to slide along itself."""
    found, between = np.full((len(corners), 3), np.nan), np.empty((size + 3, size), np.float32)
    box, match, terms = np.empty_like(between[3:]), np.empty_like(between[3:]), np.empty((6, size, size), np.float32)
    flat, prior = terms.reshape(6, -1), np.diag(np.array([1e-6, 1e-6, 1, 1, 1, 1]) / _USUAL_SHEAR**2)
    for index in np.flatnonzero(wanted):
        corner, guess = corners[index].astype(np.float64), guesses[index].astype(np.float64)
        if not (
            _cut(source, corner[0], corner[1], box, between) and _slopes(source, corner[0], corner[1], terms, between)
        ):
            continue
        normal, at_rest, moved = (flat @ flat.T).astype(np.float64), flat @ box.ravel(), guess.copy()
        for _ in range(_STEPS):
            fits = _cut(target, corner[0] + moved[0], corner[1] + moved[1], match, between)
            likeness = _dot(box, match) if fits else 0.0
            if likeness <= 0 or np.abs(moved - guess).max() > _MARGIN - 1:
                break
            noise = max(2 - 2 * likeness, 1e-6) * (_GRAIN / size) ** 2
            inverse = np.linalg.inv(normal + noise * prior)
            step = (inverse * (at_rest - (flat @ match.ravel()).astype(np.float64) / likeness)).sum(axis=1)[:2]
            moved += np.minimum(np.maximum(step, -1), 1)
            if np.abs(step).max() < _SETTLED:
                # A box that is nearly a slope or a stripe matches well in many places.
                if noise * (inverse[0, 0] + inverse[1, 1]) < _MOST_DOUBT**2:
                    found[index, :2], found[index, 2] = moved, likeness
                break
    return found
