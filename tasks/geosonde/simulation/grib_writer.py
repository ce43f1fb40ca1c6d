"""A forecast of made-up weather, as GRIB 2. Its centre code says that it is simulated."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from geosonde.inputs.codes import eccodes
from geosonde.inputs.grib import SIMULATED_CENTRE
from geosonde.inputs.nwp_grid import Grid
from geosonde.inputs.terrain import Terrain
from geosonde.physics import vertical
from geosonde.physics.constants import LEVELS, Array
from geosonde.physics.emissivity import SEA, is_water
from geosonde.simulation.weather import Weather, drift_speed

_LEVELS = np.array([10, 20, 30, 50, 70, 100, 150, 200, 250, 300, 400, 500, 600, 700, 775, 850, 925, 1000])
_DISPLACEMENT = 0.7, 1.0  # degrees north and east, about 120 km: this gives errors of a realistic size and shape
_GROUND, _ISOBARIC = 1, 100


class Parameter(NamedTuple):
    """A field's codes in WMO table 4.2."""

    discipline: int
    category: int
    number: int


_ON_LEVELS = Parameter(0, 0, 0), Parameter(0, 1, 0), Parameter(0, 14, 1)
_U, _V = Parameter(0, 2, 2), Parameter(0, 2, 3)
_PRESSURE, _LAND, _OROGRAPHY = Parameter(0, 3, 0), Parameter(2, 0, 0), Parameter(0, 3, 5)


def forecast_step(weather: Weather, terrain: Terrain, grid: Grid, run: datetime, hours: int) -> bytes:
    """Return one step, in which the air is the truth's, displaced."""
    latitude, longitude = grid.locate()
    cover = terrain.cover(latitude, longitude)
    elevation = terrain.elevation(latitude, longitude) * (cover != SEA)
    displaced = latitude + _DISPLACEMENT[0], longitude + _DISPLACEMENT[1]
    profiles, pressure, skin = weather.columns(*displaced, run + timedelta(hours=hours), cover, elevation)
    on_levels = profiles @ vertical.interpolation_matrix(LEVELS, _LEVELS, logarithmic=True)
    surface = {_PRESSURE: 100 * pressure, _ON_LEVELS[0]: skin, _LAND: ~is_water(cover), _OROGRAPHY: elevation}
    messages = [message(grid, run, hours, parameter, None, values) for parameter, values in surface.items()]
    for quantity, parameter in enumerate(_ON_LEVELS):
        for index, level in enumerate(_LEVELS.tolist()):
            messages.append(message(grid, run, hours, parameter, level, on_levels[:, quantity, index]))
    for level in _LEVELS.tolist():
        messages += [
            message(grid, run, hours, *pair) for pair in ((_U, level, drift_speed(latitude)), (_V, level, 0 * latitude))
        ]
    return b"".join(messages)


def message(grid: Grid, run: datetime, hours: int, parameter: Parameter, level: int | None, values: Array) -> bytes:
    """Return one field, on a pressure level (hPa) or at the surface."""
    keys = {
        "centre": SIMULATED_CENTRE,
        "tablesVersion": 30,
        "dataDate": int(f"{run:%Y%m%d}"),
        "dataTime": int(f"{run:%H%M}"),
        "forecastTime": hours,
        "Ni": grid.columns,
        "Nj": grid.rows,
        "jScansPositively": 1,
        "latitudeOfFirstGridPointInDegrees": float(grid.south),
        "latitudeOfLastGridPointInDegrees": float(grid.y[-1]),
        "longitudeOfFirstGridPointInDegrees": float(grid.west % 360),
        "longitudeOfLastGridPointInDegrees": float((grid.west + grid.x_step * (grid.columns - 1)) % 360),
        "iDirectionIncrementInDegrees": float(grid.x_step),
        "jDirectionIncrementInDegrees": float(grid.y_step),
        "discipline": parameter.discipline,
        "parameterCategory": parameter.category,
        "parameterNumber": parameter.number,
        "typeOfFirstFixedSurface": _GROUND if level is None else _ISOBARIC,
        **(
            {}
            if level is None
            else {"scaleFactorOfFirstFixedSurface": 0, "scaledValueOfFirstFixedSurface": 100 * level}
        ),
        "bitsPerValue": 16,
    }
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    try:
        for key, value in keys.items():
            eccodes.codes_set(handle, key, value)
        eccodes.codes_set_values(handle, values.astype(float))
        return eccodes.codes_get_message(handle)
    finally:
        eccodes.codes_release(handle)
