"""Reading retrievals back from product files."""

from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
from pyproj import CRS, Proj

from geosonde.errors import InputError
from geosonde.outputs.ishai import QUANTITIES
from geosonde.outputs.variables import RETRIEVED
from geosonde.physics import angles
from geosonde.physics.constants import Array
from geosonde.steps.task import parse_product_name

METHODS = {"gii": "GII", "toz": "GII", "ishai": "iSHAI"}
_LEADING = {"gii": "tpw", "toz": "toz", "ishai": "ishai_tpw"}


class Listed(NamedTuple):
    """A product's file, as its name describes it."""

    path: Path
    step: str
    time: datetime


def list_products(places: Iterable[Path]) -> list[Listed]:
    """Return the retrievals among some files and under some folders; of two with one name, the first."""
    found: dict[str, Listed] = {}
    for path in (path for place in places for path in (sorted(place.rglob("*.nc")) if place.is_dir() else [place])):
        if (parsed := parse_product_name(path.name)) and parsed[0] in METHODS:
            found.setdefault(path.name, Listed(path, parsed[0], parsed[1].time))
    return list(found.values())


class Product:
    """Where a product has values, and what they are."""

    def __init__(self, listed: Listed) -> None:
        self._listed = listed
        try:
            with netCDF4.Dataset(listed.path) as file:
                leading = file[_LEADING[listed.step]]
                self._y, self._x = (np.asarray(file[name][:]) for name in leading.dimensions)
                self.retrieved = np.isfinite(np.ma.filled(leading[:], np.nan))
                mapping = file[leading.grid_mapping]
                self._projection = Proj(CRS(mapping.crs_wkt))
                self._satellite = 0.0, mapping.longitude_of_projection_origin, mapping.perspective_point_height
                self.simulated, self.degraded = file.simulated != "no", file.degradation != "none"
        except (OSError, IndexError, AttributeError, RuntimeError) as error:
            raise InputError(f"{listed.path}: cannot be read as a geosonde product: {error}") from error

    def nearest(self, latitude: float, longitude: float, reach: float) -> tuple[int, int] | None:
        """Return the row and column of the nearest value within `reach` km of a place."""
        x, y = self._projection(longitude, latitude)
        rows, columns = (np.flatnonzero(np.abs(axis - at) <= 1000 * reach) for axis, at in ((self._y, y), (self._x, x)))
        down, right = np.nonzero(self.retrieved[np.ix_(rows, columns)])
        if not len(down):
            return None
        there = angles.vertical_at(*self.locate(rows[down], columns[right])[:2])
        distance = 6371 * np.linalg.norm(there.T - angles.vertical_at(np.array(latitude), np.array(longitude)), axis=1)
        best = distance.argmin()
        return (rows[down[best]], columns[right[best]]) if distance[best] <= reach else None

    def locate(self, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
        """Return the latitude, longitude and zenith angle of some points, in degrees."""
        longitude, latitude = map(np.asarray, self._projection(self._x[columns], self._y[rows], inverse=True))
        return latitude, longitude, angles.viewing_zenith(latitude, longitude, self._satellite)

    def values(self, rows: Array, columns: Array) -> dict[str, Array]:
        """Return some points' values, forecasts and standard errors, under the names of the GII and TOZ files."""
        with netCDF4.Dataset(self._listed.path) as file:

            def read(name: str) -> Array:
                return np.ma.filled(file[name][:][rows, columns].astype(float), np.nan)

            names = [name + suffix for name in RETRIEVED for suffix in ("", "_background", "_error")]
            found = {name: read(name) for name in names if name in file.variables}
            for short, (name, _) in QUANTITIES.items():
                if f"ishai_{short}" in file.variables:
                    found[name], found[f"{name}_error"] = read(f"ishai_{short}"), read(f"ishai_{short}_error")
                    found[f"{name}_background"] = found[name] - read(f"ishai_diff{short}")
        return found
