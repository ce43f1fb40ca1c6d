"""The RTM product's file: FCI RTM ATBD, table 3 and equations 9 to 12, on the forecast's grid."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from geosonde.outputs.netcdf import creating, rounded
from geosonde.physics.constants import LEVELS, Array

_RADIANCE = "mW m-2 sr-1 cm"
_AT_SURFACE = {
    "clear": ("clear-sky radiance at the top of the atmosphere, over black ground", _RADIANCE),
    "brightness_temperature": ("clear-sky brightness temperature, over black ground", "K"),
    "dnclear": ("clear-sky downwelling radiance at the surface", _RADIANCE),
    "tau_total": ("transmittance from the surface to space", "1"),
}
_ON_LEVELS = {
    "up": ("radiance at the top of the atmosphere from the air above the level", _RADIANCE),
    "down": ("downwelling radiance at the level", _RADIANCE),
    "overcast": ("radiance at the top of the atmosphere with a black cloud at the level", _RADIANCE),
    "tau_layers": ("transmittance from the level to space", "1"),
    "ntc": ("normalised total contribution", "1"),
    "ntcc": ("normalised total cumulative contribution", "1"),
}
_PLAIN = {"surface_pressure": ("surface pressure", "hPa"), "zenith": ("satellite zenith angle", "degree")}
ROWS_AT_ONCE = 8


def write_radiances(
    path: Path,
    position: tuple[Array, Array],
    channels: Mapping[str, float],
    strips: Iterable[tuple[slice, dict[str, Array]]],
    attributes: Mapping[str, Any],
) -> None:
    """Write (row, column) positions, each channel's wavelength (µm), and strips of (row, column, ...) values."""
    with creating(path, attributes) as file:
        sizes = {"channel": len(channels), "level": len(LEVELS), "y": len(position[0]), "x": position[0].shape[1]}
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, dimensions, values, standard_name, units in (
            ("level", ("level",), LEVELS, "air_pressure", "hPa"),
            ("wavelength", ("channel",), list(channels.values()), "sensor_band_central_radiation_wavelength", "um"),
            ("latitude", ("y", "x"), position[0], "latitude", "degrees_north"),
            ("longitude", ("y", "x"), position[1], "longitude", "degrees_east"),
        ):
            variable = file.createVariable(name, "f8", dimensions, "zlib")
            variable.setncatts({"standard_name": standard_name, "units": units})
            variable[:] = values
        file["level"].setncatts({"positive": "down", "comment": "Levels below ground repeat the surface's values."})
        names = file.createVariable("channel_name", str, "channel")
        names.long_name, names[:] = "channel", np.array(list(channels), object)
        for table, leading in ((_PLAIN, ()), (_AT_SURFACE, ("channel",)), (_ON_LEVELS, ("channel", "level"))):
            axes = [*leading, "y", "x"]
            chunks = [{"channel": 1, "y": min(ROWS_AT_ONCE, sizes["y"])}.get(name, sizes[name]) for name in axes]
            coordinates = "latitude longitude" + " wavelength channel_name" * bool(leading)
            for name, (long_name, units) in table.items():
                options: dict = {"complevel": 1, "chunksizes": chunks, "fill_value": np.float32(np.nan)}
                variable = file.createVariable(name, "f4", axes, "zlib", **options)
                variable.setncatts({"long_name": long_name, "units": units, "coordinates": coordinates})
        for rows, strip in strips:
            for name, values in strip.items():
                file[name][..., rows, :] = rounded(np.moveaxis(values, (0, 1), (-2, -1)))
