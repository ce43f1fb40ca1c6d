"""The linear step of optimal estimation, and its errors (Rodgers 2000, eqs. 2.31, 2.32 and 2.80).

A forecast's errors are not Gaussian: most are small and a few are very large. So a part of the state may have
Student's distribution, as a Gaussian whose covariance has an unknown scale. Each problem's scales are estimated from
its own observations, by MacKay's (1992) evidence iteration. A forecast that is plainly wrong then gives way, and the
standard errors grow, also those of what the image cannot see.

As in `estimation`, the problem is the last axis of each array.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from geosonde.physics.constants import Array

_RESCALINGS = 3
_LARGEST_SCALE = 400.0  # our own: twenty standard deviations
_LANES = 64


class Part(NamedTuple):
    """What is known beforehand of some neighbouring elements of the state. Parts are independent of each other."""

    covariance: Array  # (element, element)
    scale: Array | float = 1.0  # each problem's own factor on it
    tail: float = np.inf  # Student's degrees of freedom; infinite for a Gaussian
    sizes: Array | None = None  # (element, problem): each problem's own factors on the standard deviations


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

    spread: Array  # (state, channel, problem): each part's covariance, unscaled, times the Jacobian
    precision: Array  # (channel, channel, problem): the inverse of the innovation's covariance
    weights: Array  # (channel, problem): that times the innovation
    scales: Array  # (part, problem): the factor on each part's covariance, as estimated
    signal: Array  # (part, problem): degrees of freedom for signal


def rows_of(parts: Sequence[Part]) -> list[slice]:
    """Return where each part lies in the state."""
    ends = np.cumsum([len(part.covariance) for part in parts]).tolist()
    return [slice(end - len(part.covariance), end) for part, end in zip(parts, ends, strict=True)]


def analyse(model: Linearisation, innovation: Array, parts: Sequence[Part], which: Array) -> Analysis:
    """Weigh a (channel, problem) innovation against the background. `which` picks the problems of `parts`."""
    channels, count = innovation.shape
    spread, seen = np.empty_like(model.jacobian), np.zeros((len(parts), channels, channels, count), np.float32)
    for part, rows, total in zip(parts, rows_of(parts), seen, strict=True):
        size, sizes = len(part.covariance), None if part.sizes is None else part.sizes.take(which, axis=1)[:, None]
        jacobian = model.jacobian[rows] if sizes is None else np.multiply(model.jacobian[rows], sizes, order="C")
        np.matmul(part.covariance, jacobian.reshape(size, -1), out=spread[rows].reshape(size, -1))
        if sizes is not None:
            spread[rows] *= sizes
        _add_symmetric_product(model.jacobian[rows], spread[rows], total)
    scales = np.empty((len(parts), count), np.float32)
    for part, scale in zip(parts, scales, strict=True):
        scale[:] = part.scale[which] if isinstance(part.scale, np.ndarray) else part.scale
    result = Analysis(spread, np.empty_like(seen[0]), np.empty_like(seen[0, 0]), scales, np.empty_like(scales))
    arrays = (np.array(values, np.float32, order="C") for values in (model.variance, innovation))
    _weigh(seen, *arrays, np.array([part.tail for part in parts], float), *result[1:])  # type: ignore[call-arg]
    return result


def increment(analysis: Analysis, parts: Sequence[Part]) -> Array:
    """Return the best (state, problem) estimate less the background."""
    step = np.einsum("scp,cp->sp", analysis.spread, analysis.weights)
    for rows, scale in zip(rows_of(parts), analysis.scales, strict=True):
        step[rows] *= scale
    return step


def standard_errors(analysis: Analysis, parts: Sequence[Part], gradients: Mapping[int, Array]) -> Array:
    """Return the (quantity, problem) standard errors of quantities derived from the estimate.

    `gradients` are their (element, quantity, problem) derivatives, by the number of the part. If one has fewer
    elements than its part, they are the last.
    """
    quantities, count = next(iter(gradients.values())).shape[1:]
    before = np.zeros((quantities, count), np.float32)
    seen = np.zeros((quantities, len(analysis.weights), count), np.float32)
    for number, gradient in gradients.items():
        size, end, scale = len(gradient), rows_of(parts)[number].stop, analysis.scales[number]
        gradient = np.ascontiguousarray(gradient, np.float32)
        covariance, _, _, sizes = parts[number]
        sized = gradient if sizes is None else gradient * sizes[-size:, None]
        weighted = covariance[-size:, -size:] @ sized.reshape(size, -1)
        before += scale * np.einsum("sqp,sqp->qp", sized, weighted.reshape(sized.shape))
        _add_product(gradient, analysis.spread[end - size : end], scale, seen)
    # In double precision, as the observations can explain nearly all of a variance.
    explained = np.einsum("qcp,qcp->qp", seen, np.einsum("cdp,qdp->qcp", analysis.precision, seen, dtype=float))
    return np.sqrt(np.maximum(before - explained, 0)).astype(np.float32)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _add_symmetric_product(first: Array, second: Array, total: Array) -> None:
    """Add Σ first[s, c, p] second[s, d, p] over s, known to be symmetric in c and d; einsum is five times slower."""
    states, channels, count = first.shape
    for state in range(states):
        for row in range(channels):
            for column in range(row + 1):
                for problem in range(count):
                    total[row, column, problem] += first[state, row, problem] * second[state, column, problem]
    for row in range(channels):
        for column in range(row):
            for problem in range(count):
                total[column, row, problem] = total[row, column, problem]


@njit(cache=True, nogil=True, fastmath={"contract"})
def _add_product(first: Array, second: Array, scale: Array, total: Array) -> None:
    """Add Σ scale[p] first[s, q, p] second[s, c, p] over s."""
    states, quantities, count = first.shape
    for quantity in range(quantities):
        for state in range(states):
            for channel in range(second.shape[1]):
                for p in range(count):
                    total[quantity, channel, p] += scale[p] * first[state, quantity, p] * second[state, channel, p]


@njit(cache=True, nogil=True, error_model="numpy")
def _weigh(  # noqa: C901 - the loops are written out for the compiler
    seen: Array,
    variance: Array,
    innovation: Array,
    tails: Array,
    precision: Array,
    weights: Array,
    scales: Array,
    signal: Array,
) -> None:
    """Fill the last four, given each part's (part, channel, channel, problem) covariance as the channels see it."""
    parts, channels, _, count = seen.shape
    matrix, weight = np.empty((channels, channels, _LANES)), np.empty((channels, _LANES))
    scale, freedom, cost = np.empty((parts, _LANES)), np.empty(_LANES), np.empty(_LANES)
    for start in range(0, count, _LANES):
        stop = min(start + _LANES, count)
        lanes = stop - start
        for part in range(parts):
            _set(scale[part], scales[part, start:stop])
        for turn in range(_RESCALINGS + 1):
            _assemble(seen, variance, scale, start, stop, matrix)
            _invert(matrix, lanes)
            weight[:] = 0
            for row in range(channels):
                for column in range(channels):
                    _add(weight[row], matrix[row, column], innovation[column, start:stop])
            for part in range(parts):
                if turn == _RESCALINGS or tails[part] < np.inf:
                    _evidence(seen[part], matrix, weight, start, stop, freedom, cost)
                if turn == _RESCALINGS:
                    for lane in range(lanes):
                        signal[part, start + lane] = scale[part, lane] * freedom[lane]
                        scales[part, start + lane] = scale[part, lane]
                elif tails[part] < np.inf:
                    _rescale(scale[part], scales[part, start:stop], tails[part], freedom, cost)
        for row in range(channels):
            _set(weights[row, start:stop], weight[row, :lanes])
            for column in range(channels):
                _set(precision[row, column, start:stop], matrix[row, column, :lanes])


@njit(cache=True, error_model="numpy")
def _assemble(seen: Array, variance: Array, scale: Array, start: int, stop: int, matrix: Array) -> None:
    matrix[:] = 0
    for row in range(len(matrix)):
        _set(matrix[row, row], variance[row, start:stop])
        for column in range(len(matrix)):
            for part in range(len(seen)):
                _add(matrix[row, column], scale[part], seen[part, row, column, start:stop])


@njit(cache=True, error_model="numpy")
def _invert(matrix: Array, lanes: int) -> None:
    """Invert (row, column, lane) positive definite matrices in place, by Gauss-Jordan elimination."""
    size, factor = len(matrix), np.empty(lanes)
    for pivot in range(size):
        for lane in range(lanes):
            factor[lane], matrix[pivot, pivot, lane] = 1 / matrix[pivot, pivot, lane], 1
        for column in range(size):
            for lane in range(lanes):
                matrix[pivot, column, lane] *= factor[lane]
        for row in range(size):
            if row != pivot:
                for lane in range(lanes):
                    factor[lane], matrix[row, pivot, lane] = -matrix[row, pivot, lane], 0
                for column in range(size):
                    _add(matrix[row, column], matrix[pivot, column], factor)


@njit(cache=True, error_model="numpy")
def _evidence(seen: Array, matrix: Array, weight: Array, start: int, stop: int, freedom: Array, cost: Array) -> None:
    """Fill a part's degrees of freedom for each unit of its scale, and its share of the cost for each unit squared."""
    freedom[:], cost[:] = 0, 0
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            term = seen[row, column, start:stop]
            for lane in range(stop - start):
                freedom[lane] += term[lane] * matrix[row, column, lane]
                cost[lane] += term[lane] * weight[row, lane] * weight[column, lane]


@njit(cache=True, error_model="numpy")
def _rescale(scale: Array, given: Array, tail: float, freedom: Array, cost: Array) -> None:
    for lane in range(len(given)):
        estimate = (tail * given[lane] + scale[lane] ** 2 * cost[lane]) / (tail + scale[lane] * freedom[lane])
        scale[lane] = min(estimate, _LARGEST_SCALE * given[lane])


@njit(cache=True, inline="always")
def _add(total: Array, first: Array, second: Array) -> None:
    for lane in range(len(second)):
        total[lane] += first[lane] * second[lane]


@njit(cache=True, inline="always")
def _set(target: Array, source: Array) -> None:
    for lane in range(len(source)):
        target[lane] = source[lane]
