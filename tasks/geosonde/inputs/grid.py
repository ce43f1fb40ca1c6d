"""Image grids in the geostationary projection, and the part of one that a region covers."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS, Proj

from geosonde.inputs.area import Area
from geosonde.physics.constants import Array

Window = tuple[slice, slice]  # rows and columns
_SEGMENT_MARGIN = 0.015  # of the disc, our own: discs differ in size by 1 %, and segments in height


class ImageGrid(NamedTuple):
    """Square pixels, north up. Lengths are in metres."""

    longitude: float  # degrees, of the projection's centre
    height: float  # of the satellite above the equator
    equatorial_radius: float
    polar_radius: float
    west: float  # outer edge
    north: float  # outer edge
    step: float
    rows: int
    columns: int
    sweep: str = "y"  # the axis about which the instrument scans; GOES's is "x"

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.rows, self.columns

    @property
    def x(self) -> Array:
        """The centre of each column."""
        return self.west + self.step * (np.arange(self.columns) + 0.5)

    @property
    def y(self) -> Array:
        """The centre of each row."""
        return self.north - self.step * (np.arange(self.rows) + 0.5)

    @property
    def projection(self) -> str:
        """The PROJ string."""
        ellipsoid = f"+a={self.equatorial_radius:.3f} +b={self.polar_radius:.3f}"
        return f"+proj=geos {ellipsoid} +lon_0={self.longitude:.4f} +h={self.height:.3f}" + " +sweep=x" * (
            self.sweep == "x"
        )

    @property
    def grid_mapping(self) -> dict[str, Any]:
        """The attributes of a CF grid mapping."""
        return {
            "grid_mapping_name": "geostationary",
            "perspective_point_height": self.height,
            "semi_major_axis": self.equatorial_radius,
            "semi_minor_axis": self.polar_radius,
            "longitude_of_projection_origin": self.longitude,
            "latitude_of_projection_origin": 0.0,
            "sweep_angle_axis": self.sweep,
            "false_easting": 0.0,
            "false_northing": 0.0,
            "crs_wkt": CRS(self.projection).to_wkt(),
        }

    @property
    def nwcsaf_attributes(self) -> dict[str, Any]:
        """The global attributes by which NWC SAF files give their grid."""
        return {
            "gdal_projection": self.projection,
            "gdal_xgeo_up_left": self.west,
            "gdal_ygeo_up_left": self.north,
            "gdal_xgeo_low_right": self.west + self.columns * self.step,
            "gdal_ygeo_low_right": self.north - self.rows * self.step,
            "gdal_geotransform_table": [self.west, self.step, 0.0, self.north, 0.0, -self.step],
            "sub-satellite_longitude": self.longitude,
        }

    def crop(self, window: Window) -> "ImageGrid":
        """Return the grid of a window."""
        rows, columns = window
        return self._replace(
            west=self.west + columns.start * self.step,
            north=self.north - rows.start * self.step,
            rows=rows.stop - rows.start,
            columns=columns.stop - columns.start,
        )

    def coarsen(self, size: int) -> "ImageGrid":
        """Return the grid of size × size boxes from the north-west corner. The last ones may overhang."""
        return self._replace(step=self.step * size, rows=-(-self.rows // size), columns=-(-self.columns // size))

    def position(self, latitude: Any, longitude: Any) -> tuple[Any, Any]:
        """Return how many pixels from the top and from the left some places are; infinite beyond the limb."""
        x, y = Proj(self.projection)(longitude, latitude)
        return (self.north - y) / self.step, (x - self.west) / self.step

    def place(self, row: Any, column: Any) -> tuple[Any, Any]:
        """Return the latitude and longitude of such positions; infinite in space."""
        return Proj(self.projection)(self.west + column * self.step, self.north - row * self.step, inverse=True)[::-1]

    def holds(self, row: Any, column: Any) -> Any:
        """Return whether such positions are in the grid."""
        return (row >= 0) & (row < self.rows) & (column >= 0) & (column < self.columns)

    def locate(self, rows: slice = slice(None)) -> tuple[Array, Array]:
        """Return the (row, column) latitude and longitude of these rows, in degrees; NaN in space."""
        longitude, latitude = Proj(self.projection)(*np.meshgrid(self.x, self.y[rows]), inverse=True)
        seen = np.isfinite(latitude)
        return np.where(seen, latitude, np.nan), np.where(seen, longitude, np.nan)


def seviri_disc(longitude: float) -> ImageGrid:
    """Return SEVIRI's nominal full disc. An image's own grid can lie half a pixel from it."""
    step = 3000.403165817
    return ImageGrid(longitude, 35785831.0, 6378169.0, 6356583.8, -1856.5 * step, 1856.5 * step, step, 3712, 3712)


def segments_over(region: Area, longitude: float, count: int, northward: bool) -> range:
    """Return which of a disc's roughly equal segments may hold some of a region, numbered from 1 as scanned."""
    window = region_window(region, disc := seviri_disc(longitude))
    if window is None:
        return range(0)
    first, last = (count * row / disc.rows for row in (window[0].start, window[0].stop))
    first, last = (count - last, count - first) if northward else (first, last)
    margin = _SEGMENT_MARGIN * count
    return range(max(int(first - margin), 0) + 1, min(int(last + margin) + 1, count) + 1)


@lru_cache(maxsize=256)
def region_window(region: Area, disc: ImageGrid) -> Window | None:
    """Return the rows and columns of the disc that cover a region, or None if the satellite cannot see it."""
    if region.south is not None and region.north is not None and region.west is not None and region.east is not None:
        span = (region.east - region.west) % 360 or 360
        # The whole box is sampled, not its edge alone, because the edge may lie beyond the limb.
        points = np.meshgrid(region.west + np.linspace(0, span, 401), np.linspace(region.south, region.north, 401))
        half_height, half_width = 0.0, 0.0
    elif region.height and region.width:
        points = np.array([region.longitude]), np.array([region.latitude])
        half_height, half_width = (region.height - 1) / 2, (region.width - 1) / 2
    else:
        return slice(0, disc.rows), slice(0, disc.columns)
    x, y = Proj(disc.projection)(*points)
    seen = np.isfinite(x)
    if not seen.any():
        return None
    rows = _span((disc.north - y[seen]) / disc.step, half_height, disc.rows)
    columns = _span((x[seen] - disc.west) / disc.step, half_width, disc.columns)
    return (rows, columns) if rows.start < rows.stop and columns.start < columns.stop else None


def _span(positions: Array, half_size: float, count: int) -> slice:
    first, last = np.floor([positions.min() - half_size, positions.max() + half_size]).astype(int).tolist()
    return slice(max(first, 0), min(last + 1, count))
