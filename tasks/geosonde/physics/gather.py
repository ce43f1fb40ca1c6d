"""Weighted sums of the rows of a table: the arithmetic of interpolation from a grid."""

import numpy as np
from numba import njit

from geosonde.physics.constants import Array


def add_rows(total: Array, table: Array, rows: Array, weights: Array, starts: Array | int = 0) -> None:
    """Add to each place's (place, value) `total` some of a (row, column) table.

    `rows` and `weights` are (place, corner). The values are the table's columns from `starts` on, a number or (place,).
    """
    view = table.view()
    view.flags.writeable = False  # one array type for every call, so that the kernel is compiled once
    first = np.array(np.broadcast_to(starts, len(total)), np.int32)
    _add_rows(total, view, np.require(rows, np.int32, "CW"), np.require(weights, np.float32, "CW"), first)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _add_rows(total: Array, table: Array, rows: Array, weights: Array, starts: Array) -> None:
    for place in range(len(total)):
        target = total[place]
        for corner in range(rows.shape[1]):
            weight, source = weights[place, corner], table[rows[place, corner], starts[place] :]
            for column in range(len(target)):
                target[column] += weight * source[column]
