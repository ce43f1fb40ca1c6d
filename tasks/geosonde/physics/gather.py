"""Picking from tables: weighted sums of rows, which interpolation from a grid is, and choices of columns."""

import numpy as np
from numba import njit

from geosonde.physics.constants import Array
from geosonde.physics.simd import single


def add_rows(total: Array, table: Array, rows: Array, weights: Array, starts: Array | int = 0) -> None:
    """Add to each place's (place, value) `total` some of a (row, column) table.

    `rows` and `weights` are (place, corner). The values are the table's columns from `starts` on, a number or (place,).
    """
    view = table.view()
    view.flags.writeable = False  # one array type for every call, so that the kernel is compiled once
    first = np.array(np.broadcast_to(starts, len(total)), np.int32)
    _add_rows(total, view, np.require(rows, np.int32, ["C", "W"]), np.require(weights, np.float32, ["C", "W"]), first)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _add_rows(total: Array, table: Array, rows: Array, weights: Array, starts: Array) -> None:
    for place in range(len(total)):
        target = total[place]
        for corner in range(rows.shape[1]):
            weight, source = weights[place, corner], table[rows[place, corner], starts[place] :]
            for column in range(len(target)):
                target[column] += weight * source[column]


def take_columns(table: Array, which: Array) -> Array:
    """Return a copy of `table[..., which]`, which NumPy makes an element at a time."""
    taken = np.empty((*table.shape[:-1], len(which)), np.float32)
    if len(which):
        _move_columns(
            single(table).reshape(-1, table.shape[-1]), which.astype(np.uint32), taken.reshape(-1, len(which)), True
        )
    return taken


def put_columns(table: Array, which: Array, values: Array) -> None:
    """Do `table[..., which] = values` for a contiguous single-precision table."""
    if len(which):
        _move_columns(
            table.reshape(-1, table.shape[-1]), which.astype(np.uint32), single(values).reshape(-1, len(which)), False
        )


@njit(cache=True, nogil=True)
def _move_columns(table: Array, which: Array, some: Array, taking: bool) -> None:
    for row in range(len(table)):
        for place in range(len(which)):
            if taking:
                some[row, place] = table[row, which[place]]
            else:
                table[row, which[place]] = some[row, place]
