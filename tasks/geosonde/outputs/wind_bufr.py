"""The winds in WMO's sequence 3 10 077. What we do not have is missing."""

from collections.abc import Iterator, Mapping

import numpy as np

from geosonde.outputs import bufr
from geosonde.outputs.winds import HEIGHT_NAMES
from geosonde.physics.constants import Array
from geosonde.physics.heights import Method

_SEQUENCE, _SINGLE_LEVEL_SATELLITE = 310077, 5
# Other heights, other channels, half-vectors (each without statistics or ellipses), cloud properties.
_REPLICATIONS = len(HEIGHT_NAMES), 0, 2, 0, 0, 0, 0, 0
_METHOD_CODES = np.array([np.nan, 1, 3, 13, 4, 2])  # code table 0 02 162, by `Method`
_INFRARED_CLOUD, _VAPOUR_CLOUD, _CLEAR_AIR = 1, 3, 5  # 0 02 023
_CROSS_CORRELATION, _WITHOUT_FORECAST, _WITH_FORECAST, _FORECAST = 2, 5, 6, 4
_LIGHT = 299_792_458e6  # µm/s


def winds_as_bufr(winds: Mapping[str, Array], origin: bufr.Origin, size: float) -> Iterator[bytes]:
    """Yield the messages of the values of `winds.NAMES`, tracked in boxes of this size (m)."""
    cloud = np.where(winds["channel"] == 0, _INFRARED_CLOUD, _VAPOUR_CLOUD)
    plain = {"latitude": "latitude", "longitude": "longitude", "windSpeed": "speed", "u": "u", "v": "v"}
    plain |= {"airTemperature": "temperature", "satelliteZenithAngle": "zenith", "percentConfidence": "quality"}
    values: dict[str, Array | float] = {f"#1#{key}": winds[name] for key, name in plain.items()}
    values |= bufr.clock(winds["time"])
    values |= {
        "#1#satelliteChannelCentreFrequency": _LIGHT / winds["wavelength"],
        "#1#segmentSizeAtNadirInXDirection": size,
        "#1#segmentSizeAtNadirInYDirection": size,
        "#1#tracerCorrelationMethod": _CROSS_CORRELATION,
        "#1#satelliteDerivedWindComputationMethod": np.where(
            winds["method"] == Method.CLEAR_AIR_VAPOUR, _CLEAR_AIR, cloud
        ),
        "#1#extendedHeightAssignmentMethod": _METHOD_CODES[winds["method"].astype(int)],
        "#1#pressure": 100 * winds["pressure"],
        "#1#windDirection": (np.round(winds["direction"]) - 1) % 360 + 1,  # 0 would mean calm
        "#1#standardGeneratingApplication": _WITHOUT_FORECAST,
        "#2#standardGeneratingApplication": _WITH_FORECAST,
        "#2#percentConfidence": winds["quality_with_forecast"],
        "#2#timePeriod": -winds["interval_first"],
        "#3#timePeriod": 0,
        "#4#timePeriod": 0,
        "#5#timePeriod": winds["interval_second"],
        "#2#timeSignificance": _FORECAST,
        "#7#pressure": 100 * winds["pressure"],
        "#5#u": winds["u_forecast"],
        "#5#v": winds["v_forecast"],
    }
    for rank, name in enumerate(HEIGHT_NAMES, 2):
        values[f"#{rank}#extendedHeightAssignmentMethod"] = _METHOD_CODES[rank - 1]
        values[f"#{rank}#pressure"] = 100 * winds[name]
    for rank, half in enumerate(("first", "second"), 1):
        values |= {f"#{rank + 1}#{part}": winds[f"{part}_{half}"] for part in "uv"}
        values[f"#{rank}#trackingCorrelationOfVector"] = winds[f"correlation_{half}"]
    inputs = {"inputDelayedDescriptorReplicationFactor": _REPLICATIONS}
    return bufr.messages(origin, _SINGLE_LEVEL_SATELLITE, [_SEQUENCE], values, inputs)
