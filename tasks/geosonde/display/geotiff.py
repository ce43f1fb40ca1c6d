"""A layer's values as GeoTIFF, on the image's grid or by latitude and longitude. It needs geosonde[geotiff]."""

from pathlib import Path

import numpy as np
import rasterio

from geosonde.display.quick_looks import stem_of
from geosonde.display.shelf import Shelf
from geosonde.files import written_aside
from geosonde.inputs.grid import ImageGrid
from geosonde.outputs.layers import LAYERS
from geosonde.physics.constants import Array
from geosonde.steps.task import Slot

_METRES_PER_DEGREE = 111_320.0


def write_geotiff(shelf: Shelf, slot: Slot, name: str, folder: Path, kind: str) -> None:
    """Write a gridded layer on the "native" grid or a "latlon" one."""
    with shelf.open(name, slot) as product:
        grid, layer = product.grid, LAYERS[name]
        values = product.layer(name) if layer.scale else product.values("cma")
        tags = {key: product.text(key) for key in ("simulated", "degradation", "coefficients", "nominal_product_time")}
    system, (west, north, step) = grid.projection, (grid.west, grid.north, grid.step)
    if kind == "latlon":
        system, (values, west, north, step) = "EPSG:4326", _by_degrees(values, grid)
    options = {"count": 1, "dtype": "float32", "nodata": np.nan, "compress": "deflate", "tiled": True, "crs": system}
    transform = rasterio.Affine(step, 0, west, 0, -step, north)
    with rasterio.MemoryFile() as memory:  # so that a full disk is an ordinary error
        with memory.open("GTiff", *values.shape[::-1], transform=transform, **options) as file:
            file.write(values.astype(np.float32), 1)
            file.update_tags(**tags)
            file.descriptions, file.units = (layer.title,), (layer.units,)
        with written_aside(folder / f"{stem_of(name, slot)}_{kind}.tif") as staging:
            staging.write_bytes(memory.read())


def _by_degrees(values: Array, grid: ImageGrid) -> tuple[Array, float, float, float]:
    """Return the nearest values on a grid about as fine, and its west, north and step. It may run past 180° E."""
    latitude, longitude = grid.place(*np.meshgrid(*(np.linspace(0, size, 400) for size in grid.shape)))
    seen, step = np.isfinite(latitude), round(grid.step / _METRES_PER_DEGREE, 3)
    longitude = (longitude[seen] - grid.longitude + 180) % 360 + grid.longitude - 180
    west, north = np.floor(longitude.min() / step) * step, np.ceil(latitude[seen].max() / step) * step
    across, down = (
        np.arange(west + step / 2, longitude.max() + step, step),
        np.arange(north - step / 2, latitude[seen].min() - step, -step),
    )
    result = np.full((len(down), len(across)), np.nan, np.float32)
    for start in range(0, len(down), 256):
        row, column = grid.position(*np.meshgrid(down[start : start + 256], across, indexing="ij"))
        inside = grid.holds(row, column)
        result[start : start + 256][inside] = values[row[inside].astype(int), column[inside].astype(int)]
    return result, west, north, step
