"""Another system's cloud mask: the NWC SAF's CMA in netCDF, or EUMETSAT's CLM in GRIB."""

from pathlib import Path

import netCDF4
import numpy as np
from pyproj import CRS

from geosonde.errors import DamagedFileError, InputError
from geosonde.inputs.grid import ImageGrid, seviri_disc
from geosonde.physics.cloud_mask import CLEAR, CLOUDY, UNKNOWN
from geosonde.physics.constants import Array

_MOST_PIXELS = 200_000_000  # our own limit
_CLM_CLASSES = np.array([CLEAR, CLEAR, CLOUDY, UNKNOWN], np.uint8)  # WMO code table 4.217


class ExternalMask:
    """A mask on its own grid."""

    def __init__(self, path: Path) -> None:
        try:
            self.grid, self._cloud = _read_cma(path) if path.suffix == ".nc" else _read_clm(path)
        except InputError:
            raise
        except Exception as error:  # netCDF, ecCodes and PROJ each raise their own
            raise DamagedFileError(f"{path}: cannot be read as a cloud mask: {error!r}") from error

    def at(self, latitude: Array, longitude: Array) -> Array:
        """Return the verdict of the nearest pixel to some places; `UNKNOWN` where there is none."""
        row, column = self.grid.position(latitude, longitude)
        inside = self.grid.holds(row, column)
        cloud = np.full(latitude.shape, UNKNOWN, np.uint8)
        cloud[inside] = self._cloud[row[inside].astype(int), column[inside].astype(int)]
        return cloud


def _read_cma(path: Path) -> tuple[ImageGrid, Array]:
    with netCDF4.Dataset(path.name, memory=path.read_bytes()) as file:
        _check_size(path, file["cma"].size)
        file.set_auto_mask(False)
        values, crs = np.squeeze(file["cma"][:]), CRS(file.gdal_projection)
        west, north, east = map(float, (file.gdal_xgeo_up_left, file.gdal_ygeo_up_left, file.gdal_xgeo_low_right))
    radius = (mapping := crs.to_cf())["semi_major_axis"]
    scale = 1000 if radius < 1e4 else 1  # version 2016 gives the projection in kilometres
    sizes = (scale * size for size in (mapping["perspective_point_height"], radius, mapping["semi_minor_axis"]))
    placement = west, north, (east - west) / values.shape[1], *values.shape, mapping["sweep_angle_axis"]
    grid = ImageGrid._make((mapping["longitude_of_projection_origin"], *sizes, *placement))
    return grid, np.where((values == CLEAR) | (values == CLOUDY), values, UNKNOWN).astype(np.uint8)


def _read_clm(path: Path) -> tuple[ImageGrid, Array]:
    import eccodes  # only now, after pyproj

    content = path.read_bytes()
    handle = eccodes.codes_new_from_message(content[content.index(b"GRIB") :])
    try:
        keys = "Ny", "Nx", "scanningMode", "longitudeOfSubSatellitePointInDegrees"
        rows, columns, order, longitude = (eccodes.codes_get(handle, key) for key in keys)
        disc = seviri_disc(longitude)
        if (rows, columns) != disc.shape:
            raise InputError(f"{path}: it has {columns} × {rows} pixels, and only SEVIRI's full disc is understood")
        values = np.minimum(eccodes.codes_get_values(handle), 3).astype(np.uint8).reshape(rows, columns)
    finally:
        eccodes.codes_release(handle)
    return disc, _CLM_CLASSES[values[:: -1 if order & 64 else 1, :: -1 if order & 128 else 1]]


def _check_size(path: Path, pixels: int) -> None:
    if pixels > _MOST_PIXELS:
        raise InputError(f"{path}: over {_MOST_PIXELS:,} pixels, which is more than geosonde reads")
