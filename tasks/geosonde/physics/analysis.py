"""The linear step of optimal estimation, and its errors (Rodgers 2000, eqs. 2.31, 2.32 and 2.80).

A forecast's errors are not Gaussian: most are small and a few are very large. So a part of the state may have
Student's distribution, as a Gaussian whose covariance has an unknown scale. Each problem's scales are estimated from
its own observations, by MacKay's (1992) evidence iteration. A forecast that is plainly wrong then gives way, and the
standard errors grow, also those of what the image cannot see.

As in `estimation`, the problem is the last axis of each array.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import Array
from geosonde.physics.gather import put_columns, take_columns
from geosonde.physics.simd import LANES, get, kernel, load, put, scratch, single, splat, store
from geosonde.physics.weighing import weigh


class Part(NamedTuple):
    """What is known beforehand of some neighbouring elements of the state. Parts are independent of each other.

    The last part may instead be of one amount, which has no element of its own and moves the state by a `pattern`.
    """

    covariance: Array  # (element, element)
    scale: Array | float = 1.0  # each problem's own factor on it
    tail: float = np.inf  # Student's degrees of freedom; infinite for a Gaussian
    sizes: Array | None = None  # (element, problem): each problem's own factors on the standard deviations
    pattern: Array | None = None  # (state,)


def scalar(deviation: Array | float, tail: float = np.inf) -> Part:
    """Return the part for one element with this standard deviation."""
    return Part(np.ones((1, 1), np.float32), np.square(deviation), tail)


class Linearisation(NamedTuple):
    """A forward model near one state."""

    simulated: Array  # (channel, problem)
    jacobian: Array  # (state, channel, problem)
    variance: Array  # (channel, problem): of the observation and the model together

    def innovation(self, observed: Array, departure: Array) -> Array:
        """Return observed less simulated at the background, given this state's `departure` from it."""
        return observed - self.simulated + np.einsum("scp,sp->cp", self.jacobian, departure)


class Analysis(NamedTuple):
    """What the observations say, in the linear model."""

    whitened: Array  # (element, channel, problem): the Jacobian by independent errors of variance 1, before `scales`
    precision: Array  # (channel, channel, problem): the inverse of the innovation's covariance
    weights: Array  # (channel, problem): that times the innovation
    scales: Array  # (part, problem): the factor on each part's covariance, as estimated
    signal: Array  # (part, problem): degrees of freedom for signal


def rows_of(parts: Sequence[Part]) -> list[slice]:
    """Return where each part lies in the state."""
    return [slice(*ends) for ends in pairwise(accumulate((len(part.covariance) for part in parts), initial=0))]


def analyse(model: Linearisation, innovation: Array, parts: Sequence[Part], which: Array) -> Analysis:
    """Weigh a (channel, problem) innovation against the background. `which` picks problems of `parts`, in order."""
    (channels, count), jacobian = innovation.shape, single(model.jacobian)
    whitened = np.empty((rows_of(parts)[-1].stop, channels, count), np.float32)
    seen = np.empty((len(parts), channels, channels, count), np.float32)
    scales = np.empty((len(parts), count), np.float32)
    for part, rows, total, scale in zip(parts, rows_of(parts), seen, scales, strict=True):
        own = jacobian[rows] if part.pattern is None else _along(part.pattern, jacobian)
        _whiten(_root(part), _sizes(part, which), own, whitened[rows], total)
        scale[:] = _scale(part, which)
    result = Analysis(whitened, np.empty(seen.shape[1:]), np.empty_like(seen[0, 0]), scales, np.empty_like(scales))
    weigh(seen, single(model.variance), single(innovation), np.array([part.tail for part in parts], float), *result[1:])
    return result


def increment(analysis: Analysis, parts: Sequence[Part], which: Array) -> Array:
    """Return the best (state, problem) estimate less the background."""
    step = np.empty((len(analysis.whitened), len(which)), np.float32)
    for part, rows, scale in zip(parts, rows_of(parts), analysis.scales, strict=True):
        _colour(_root(part), _sizes(part, which), analysis.whitened[rows], analysis.weights, scale, step[rows])
    if (pattern := parts[-1].pattern) is None:
        return step
    _spread(single(pattern), step)
    return step[:-1]


def covariance_of(parts: Sequence[Part], problem: int) -> Array:
    """Return one problem's whole (state, state) covariance beforehand, as if there were no heavy tails."""
    size = rows_of(parts)[-1].stop
    whole, which = np.zeros((size, size)), np.array([problem])
    for part, rows in zip(parts, rows_of(parts), strict=True):
        sizes = np.ones(1) if part.sizes is None else part.sizes[:, problem]
        whole[rows, rows] = part.covariance * np.outer(sizes, sizes) * _scale(part, which)
    if (pattern := parts[-1].pattern) is None:
        return whole
    return whole[:-1, :-1] + whole[-1, -1] * np.outer(pattern, pattern)


def replace_some(whole: Analysis, some: Analysis, which: Array) -> None:
    """Put the analysis of some problems into that of them all."""
    put_columns(whole.whitened, which, some.whitened)
    for target, values in zip(whole[1:], some[1:], strict=True):
        target[..., which] = values


def standard_errors(analysis: Analysis, parts: Sequence[Part], gradients: Mapping[int, Array]) -> Array:
    """Return the (quantity, problem) standard errors of quantities derived from the estimate.

    `gradients` are their (element, quantity, problem) derivatives, by the number of the part. If one has fewer
    elements than its part, they are the last.
    """
    quantities, count = next(iter(gradients.values())).shape[1:]
    before = np.zeros((quantities, count), np.float32)
    seen = np.zeros((quantities, len(analysis.weights), count), np.float32)
    ends = [rows.stop for rows in rows_of(parts)]
    if (pattern := parts[-1].pattern) is not None:
        terms = [_along(pattern[ends[number] - len(each) : ends[number]], each) for number, each in gradients.items()]
        gradients = {**gradients, len(parts) - 1: np.sum(terms, axis=0)}
    for number, gradient in gradients.items():
        part, size, end = parts[number], len(gradient), ends[number]
        sizes, whitened = _sizes(part, np.arange(count))[-size:], np.empty(gradient.shape, np.float32)
        _whiten(single(_root(part)[-size:, -size:]), sizes, single(gradient), whitened, seen[:0])
        _add_products(whitened, analysis.whitened[end - size : end], analysis.scales[number], before, seen)
    return _unexplained(before, seen, analysis.precision)


def _scale(part: Part, which: Array) -> Array | float:
    return part.scale[which] if isinstance(part.scale, np.ndarray) else part.scale


def _along(pattern: Array, derivatives: Array) -> Array:
    """Return the (1, quantity, problem) derivatives by a pattern's amount, from those by its elements."""
    total = np.zeros((1, *derivatives.shape[1:]), np.float32)
    _add_along(single(pattern), single(derivatives).reshape(len(pattern), -1), total.reshape(-1))
    return total


def _sizes(part: Part, which: Array) -> Array:
    if part.sizes is None:
        return np.ones((len(part.covariance), len(which)), np.float32)
    return single(part.sizes) if len(which) == part.sizes.shape[1] else take_columns(part.sizes, which)


def _root(part: Part) -> Array:
    """Return the upper triangular R whose R Rᵀ is a part's covariance. It keeps the last elements to themselves."""
    if len(part.covariance) == 1:
        return np.sqrt(single(part.covariance))
    return _triangular_root(single(part.covariance).tobytes(), len(part.covariance))


@lru_cache(maxsize=32)
def _triangular_root(content: bytes, size: int) -> Array:
    variances, patterns = np.linalg.eigh(
        np.frombuffer(content, np.float32).reshape(size, size)[::-1, ::-1].astype(float)
    )
    scaled = patterns * np.sqrt(np.maximum(variances, 0))
    root = np.transpose(np.linalg.qr(scaled.T, mode="r"))[::-1, ::-1]  # not Cholesky's: it may be singular
    return single(np.where(np.abs(root) > 1e-12, root, 0))


@kernel
def _whiten(root: Array, sizes: Array, jacobian: Array, whitened: Array, seen: Array) -> None:
    """Fill Rᵀ diag(sizes) times a (element, channel, problem) Jacobian, and unless `seen` is empty its own square."""
    elements, channels, count = jacobian.shape
    padded = np.zeros((elements, elements + 3), np.float32)
    padded[:, :elements] = root
    sized, done = scratch(elements), scratch(channels, elements + 3)
    for first in range(0, count, LANES):
        for channel in range(channels):
            for element in range(elements):
                put(sized, element, load(jacobian, (element, channel, first)) * load(sizes, (element, first)))
            for block in range((elements + 3) // 4):  # four sums at a time, which stay in registers
                a = b = c = d = splat(0)
                at = np.uint32(4 * block)
                for element in range(np.uint32(min(at + 4, elements))):
                    value = get(sized, element)
                    a, b = a + padded[element, at] * value, b + padded[element, at + np.uint32(1)] * value
                    c, d = (
                        c + padded[element, at + np.uint32(2)] * value,
                        d + padded[element, at + np.uint32(3)] * value,
                    )
                for offset, total in enumerate((a, b, c, d)):
                    put(done, (channel, at + offset), total)
            for element in range(elements):
                store(whitened, (element, channel, first), get(done, (channel, element)))
        for row in range(len(seen)):
            for column in range(row + 1):
                even = odd = splat(0)
                for element in range(0, elements, 2):
                    even += get(done, (row, element)) * get(done, (column, element))
                    odd += get(done, (row, element + 1)) * get(done, (column, element + 1))
                store(seen, (row, column, first), even + odd)
                store(seen, (column, row, first), even + odd)


@kernel
def _colour(root: Array, sizes: Array, whitened: Array, weights: Array, scales: Array, step: Array) -> None:
    """Fill a part's (element, problem) step: diag(sizes) R times its independent errors' own."""
    elements, channels, count = whitened.shape
    weight, own = scratch(channels), scratch(elements + 1)
    padded = np.zeros((elements, elements + 1), np.float32)
    padded[:, :elements] = root
    for first in range(0, count, LANES):
        for channel in range(channels):
            put(weight, channel, load(weights, (channel, first)) * load(scales, first))
        for element in range(elements):
            total = splat(0)
            for channel in range(channels):
                total += load(whitened, (element, channel, first)) * get(weight, channel)
            put(own, element, total)
        for element in range(elements):
            even = odd = splat(0)
            for other in range(np.uint32(element), np.uint32(elements), np.uint32(2)):
                even += padded[element, other] * get(own, other)
                odd += padded[element, other + 1] * get(own, other + 1)
            store(step, (element, first), (even + odd) * load(sizes, (element, first)))


@kernel
def _add_along(pattern: Array, rows: Array, total: Array) -> None:
    for element in range(len(pattern)):
        share = pattern[element]
        if share != 0:
            for at in range(len(total)):
                total[at] += share * rows[element, at]


@kernel
def _spread(pattern: Array, step: Array) -> None:
    """Add the pattern, times the amount in the last row of a step, to its other rows."""
    amount = step[-1].copy()
    for element in range(len(pattern)):
        share = pattern[element]
        if share != 0:
            for at in range(len(amount)):
                step[element, at] += share * amount[at]


@kernel
def _add_products(gradient: Array, jacobian: Array, scales: Array, before: Array, seen: Array) -> None:
    """Add each quantity's variance, and its covariance with each channel, given their whitened derivatives."""
    (elements, quantities, count), channels = gradient.shape, jacobian.shape[1]
    own, theirs = scratch(elements), scratch(channels, elements)
    for first in range(0, count, LANES):
        for element in range(elements):
            for channel in range(channels):
                put(theirs, (channel, element), load(jacobian, (element, channel, first)))
        for quantity in range(quantities):
            scale, total = load(scales, first), load(before, (quantity, first))
            for element in range(elements):
                value = load(gradient, (element, quantity, first))
                put(own, element, scale * value)
                total += scale * value * value
            store(before, (quantity, first), total)
            for channel in range(channels):
                total = load(seen, (quantity, channel, first))
                for element in range(elements):
                    total += get(own, element) * get(theirs, (channel, element))
                store(seen, (quantity, channel, first), total)


@kernel
def _unexplained(before: Array, seen: Array, precision: Array) -> Array:
    """In double precision, as the observations can explain nearly all of a variance."""
    left = before.astype(np.float64)
    for quantity in range(len(seen)):
        for row in range(len(precision)):
            for column in range(len(precision)):
                for at in range(before.shape[1]):
                    left[quantity, at] -= (
                        precision[row, column, at] * seen[quantity, row, at] * seen[quantity, column, at]
                    )
    return np.sqrt(np.maximum(left, 0)).astype(np.float32)
