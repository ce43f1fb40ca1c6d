"""A forecast's grid: evenly spaced in latitude and longitude, or in the plane of some projection."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pyproj import Proj

from geosonde.inputs.area import Area
from geosonde.physics.constants import Array

_METRES_PER_DEGREE = 111_195.0
_projection = lru_cache(maxsize=16)(Proj)


class Grid(NamedTuple):
    """Points in rows from the bottom left. Its own coordinates are degrees, or metres in a map projection."""

    south: float
    west: float
    y_step: float
    x_step: float
    rows: int
    columns: int
    projection: str = ""  # for PROJ; empty for plain latitude and longitude

    @property
    def size(self) -> int:
        """The number of points."""
        return self.rows * self.columns

    @property
    def is_angular(self) -> bool:
        """Whether its coordinates are degrees, about the true pole or another."""
        return not self.projection or "ob_tran" in self.projection

    @property
    def wraps(self) -> bool:
        """Whether the last column is next to the first."""
        return self.is_angular and abs(self.columns * self.x_step - 360) < self.x_step / 10

    @property
    def is_global(self) -> bool:
        """Whether it covers all that any geostationary satellite can use."""
        return self.wraps and not self.projection and self.south <= -82 and self.y[-1] >= 82

    @property
    def spacing(self) -> float:
        """The distance between rows, in metres."""
        return self.y_step * (_METRES_PER_DEGREE if self.is_angular else 1)

    @property
    def y(self) -> Array:
        """The coordinate of each row."""
        return self.south + self.y_step * np.arange(self.rows)

    @property
    def x(self) -> Array:
        """The coordinate of each column."""
        return self.west + self.x_step * np.arange(self.columns)

    def locate(self, points: Array | slice = slice(None), up: float = 0.0, right: float = 0.0) -> tuple[Array, Array]:
        """Return the latitude and longitude of some points, counted row by row, or of places so many cells off."""
        numbers = np.arange(*points.indices(self.size)) if isinstance(points, slice) else points
        row, column = np.divmod(numbers, self.columns)
        return self.to_earth(self.south + self.y_step * (row + up), self.west + self.x_step * (column + right))

    def to_earth(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the latitude and longitude of places given in the grid's coordinates."""
        if self.projection:
            x, y = (np.radians(x), np.radians(y)) if self.is_angular else (x, y)
            x, y = _projection(self.projection)(x, y, inverse=True)
        return np.clip(y, -90, 90), (x + 180) % 360 - 180

    def to_plane(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """Return the grid's y and x of some places."""
        if not self.projection:
            return latitude, longitude
        x, y = _projection(self.projection)(longitude, latitude)
        return (np.degrees(y), np.degrees(x)) if self.is_angular else (y, x)

    def position(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """Return the fractional row and column of some places, which may be outside the grid."""
        y, x = self.to_plane(latitude.astype(float), longitude.astype(float))
        across = x - self.west
        if self.is_angular:  # a place just west of a regional grid is just outside it, not nearly a turn away
            gap = 0 if self.wraps else max(360 - self.x_step * (self.columns - 1), 0) / 2
            across = (across + gap) % 360 - gap
        return np.nan_to_num((y - self.south) / self.y_step, posinf=-1), np.nan_to_num(across / self.x_step, posinf=-1)

    def cells_inside(self, row: Array, column: Array) -> Array:
        """Return how many cells from the edge some positions are; negative outside."""
        depth = np.minimum(row, self.rows - 1 - row)
        return depth if self.wraps else np.minimum(depth, np.minimum(column, self.columns - 1 - column))

    def corners(self, row: Array, column: Array) -> tuple[Array, Array]:
        """Return the (place, 4) points around some positions and their bilinear weights; the edge's, outside."""
        cells = self.columns if self.wraps else self.columns - 1
        row, column = np.clip(row, 0, self.rows - 1), np.clip(column, 0, cells)
        south, west = np.minimum(row, self.rows - 2).astype(np.int32), np.minimum(column, cells - 1).astype(np.int32)
        up, right, east = row - south, column - west, (west + 1) % self.columns
        points = [(south + step) * self.columns + side for step in (0, 1) for side in (west, east)]
        weights = [vertical * horizontal for vertical in (1 - up, up) for horizontal in (1 - right, right)]
        return np.stack(points, axis=1), np.stack(weights, axis=1, dtype=np.float32)

    def bearing_of_up(self) -> Array:
        """Return the direction of the grid's y axis at each point, in radians clockwise from north."""
        (south, west), (north, east) = (map(np.radians, self.locate(up=side)) for side in (-0.01, 0.01))
        return np.arctan2(np.sin(east - west) * np.cos(north), north - south).astype(np.float32)

    def part(self, rows: range, columns: range) -> tuple["Grid", Array]:
        """Return the grid of some rows and columns, and the numbers that its points have here."""
        corner = self.south + self.y_step * rows.start, self.west + self.x_step * columns.start
        steps = self.y_step * rows.step, self.x_step * columns.step
        points = np.array(rows)[:, None] * self.columns + np.array(columns) % self.columns
        return Grid(*corner, *steps, len(rows), len(columns), self.projection), points.ravel()

    def cut(self, box: Area) -> tuple["Grid", Array] | None:
        """Return the `part` that covers a latitude/longitude box, or None if none does."""
        south, north, west, east = (float(edge or 0) for edge in (box.south, box.north, box.west, box.east))
        longitudes = west + np.linspace(0, (east - west) % 360 or 360, 721)
        row, column = self.position(*np.meshgrid(np.linspace(south, north, 361), longitudes))
        if not (near := self.cells_inside(row, column) > -1).any():
            return None
        if self.wraps:
            column = np.unwrap(column, period=self.columns, axis=0)
        low, high = (np.array([extreme(row[near]), extreme(column[near])]) for extreme in (np.min, np.max))
        (bottom, left), (top, right) = (
            (np.floor(low).astype(int) - 1).tolist(),
            (np.ceil(high).astype(int) + 2).tolist(),
        )
        across = (left, min(right, left + self.columns)) if self.wraps else (max(left, 0), min(right, self.columns))
        return self.part(range(max(bottom, 0), min(top, self.rows)), range(*across))
