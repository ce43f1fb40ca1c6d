"""The winds' file: CF points."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geosonde.outputs.netcdf import Variable, add_variable, creating, flag_attributes
from geosonde.outputs.variables import Quantity
from geosonde.physics.constants import Array
from geosonde.physics.heights import Method

HEIGHT_NAMES = "pressure_window", "pressure_intercept", "pressure_ratioing", "pressure_co2"
_HALVES = {"first": "from the oldest image to the middle one", "second": "from the middle image to the latest"}
_COORDINATES = {
    "time": Quantity("when the feature was seen in the middle image", "seconds since 1970-01-01", "time"),
    "latitude": Quantity("latitude in the middle image", "degrees_north", "latitude"),
    "longitude": Quantity("longitude in the middle image", "degrees_east", "longitude"),
    "pressure": Quantity("pressure, by the chosen method", "hPa", "air_pressure"),
}
_QUANTITIES = {
    "u": Quantity("eastward wind", "m s-1", "eastward_wind"),
    "v": Quantity("northward wind", "m s-1", "northward_wind"),
    "speed": Quantity("wind speed", "m s-1", "wind_speed"),
    "direction": Quantity("direction that the wind blows from", "degree", "wind_from_direction"),
    "temperature": Quantity("the forecast's temperature at that pressure", "K"),
    "quality": Quantity("quality index, from consistency in time and space", "percent"),
    "quality_with_forecast": Quantity("quality index that also weighs the forecast's wind", "percent"),
    "u_forecast": Quantity("the forecast's eastward wind", "m s-1"),
    "v_forecast": Quantity("the forecast's northward wind", "m s-1"),
    "zenith": Quantity("satellite zenith angle", "degree", "sensor_zenith_angle"),
    "wavelength": Quantity("centre of the channel that was tracked", "um"),
    **{
        name: Quantity(f"pressure by the method {Method(number).name.lower()}", "hPa")
        for number, name in enumerate(HEIGHT_NAMES, 1)
    },
    **{
        f"{name}_{half}": Quantity(f"{words} {between}", units)
        for half, between in _HALVES.items()
        for name, words, units in (
            ("u", "eastward wind", "m s-1"),
            ("v", "northward wind", "m s-1"),
            ("correlation", "correlation", "1"),
            ("interval", "time", "s"),
        )
    },
}
NAMES = *_COORDINATES, *_QUANTITIES, "method", "channel"


def write_winds(path: Path, winds: Mapping[str, Array], channels: Sequence[str], attributes: Mapping[str, Any]) -> None:
    """Write the (wind,) values of `NAMES`. `channel` counts in `channels`."""
    tracked = {"flag_values": np.arange(len(channels), dtype="u1"), "flag_meanings": " ".join(channels)}
    flags = {
        "method": flag_attributes("how the height was found", Method, np.uint8),
        "channel": {"long_name": "channel that was tracked", **tracked},
    }
    with creating(path, {**attributes, "featureType": "point"}) as file:
        file.createDimension("wind", len(winds["u"]))
        for name, quantity in _COORDINATES.items():
            variable = file.createVariable(name, "f8", "wind", "zlib")
            variable.setncatts(quantity.attributes | ({"positive": "down"} if name == "pressure" else {}))
            variable[:] = winds[name].round(4 if name.endswith("tude") else 1)
        for name, about in ({name: each.attributes for name, each in _QUANTITIES.items()} | flags).items():
            values, placed = (
                winds[name].astype("u1" if name in flags else "f4"),
                {"coordinates": " ".join(_COORDINATES)},
            )
            add_variable(file, name, Variable(values, about | placed, dimensions=("wind",)))
