"""The small matrices of `analysis`, in double precision: inverting them, and estimating each part's scale."""

import numpy as np
from numba import njit

from geosonde.physics.constants import Array

_RESCALINGS = 3
_LARGEST_SCALE = 400.0  # our own: twenty standard deviations
_LANES = 64


@njit(cache=True, nogil=True, error_model="numpy")
def weigh(  # noqa: C901 - the loops are written out for the compiler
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
