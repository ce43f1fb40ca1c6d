"""The variables of the cloud-top file, in the layout of the NWC SAF's CTTH. The flags' bits are our own."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from geosonde.outputs.netcdf import Variable, flag_attributes
from geosonde.outputs.nwcsaf import FILL, Packing
from geosonde.outputs.scales import CLOUD_SCALES
from geosonde.outputs.variables import Quantity
from geosonde.physics.cloud_mask import Conditions
from geosonde.physics.constants import Array
from geosonde.physics.heights import Method, Remarks, Tops, flight_level

_QUANTITIES = {
    "ctth_pres": (Quantity("cloud-top pressure", "Pa", "air_pressure_at_cloud_top"), Packing(0, 110000, 100)),
    "ctth_tempe": (Quantity("cloud-top temperature", "K", "air_temperature_at_cloud_top"), Packing(130, 350, 0.1)),
    "ctth_alti": (Quantity("cloud-top height above sea level", "m", "cloud_top_altitude"), Packing(-2000, 25000, 10)),
    "ctth_hfeet": (Quantity("flight level of the cloud top", "100 ft"), Packing(-40, 800, 1)),
    "ctth_effectiv": (Quantity("effective cloud amount: emissivity times cover", "1"), Packing(0, 1, 0.01)),
}
_FLAGS = "ctth_method", "ctth_status_flag", "ctth_quality"
_DOUBTFUL_ERROR = 60.0  # hPa, our own


class Quality(IntEnum):
    """How far a height can be trusted."""

    NO_VALUE = 0
    GOOD = 1
    QUESTIONABLE = 2


def empty_image(shape: tuple[int, int]) -> dict[str, Array]:
    """Return the file's arrays, with no heights in them."""
    packed = {name: np.full(shape, FILL, np.int16) for name in _QUANTITIES}
    return packed | {name: np.zeros(shape, np.uint8) for name in _FLAGS}


def pack(tops: Tops) -> dict[str, Array]:
    """Return some clouds' values for those arrays."""
    values = 100 * tops.pressure, tops.temperature, tops.height, flight_level(tops.pressure), tops.amount
    packed = {name: packing.pack(each) for (name, (_, packing)), each in zip(_QUANTITIES.items(), values, strict=True)}
    doubtful = (tops.error > _DOUBTFUL_ERROR) | (tops.remarks >= Remarks.WARMER_THAN_THE_AIR)
    quality = (tops.method > 0) * (Quality.GOOD + doubtful)
    return packed | dict(zip(_FLAGS, (tops.method, tops.remarks, quality), strict=True))


def height_variables(image: Mapping[str, Array], conditions: Array) -> dict[str, Variable]:
    """Return the variables of an `S_NWC_CTTH` file."""
    found: dict[str, Variable] = {}
    for name, (quantity, packing) in _QUANTITIES.items():
        about = quantity.attributes | {"ancillary_variables": "ctth_status_flag ctth_conditions ctth_quality"}
        found |= packing.variables(name, image[name].view, about, CLOUD_SCALES[name])
    methods = [method for method in Method if method is not Method.CLEAR_AIR_VAPOUR]
    return found | {
        "ctth_method": Variable(image["ctth_method"], flag_attributes("method", methods, np.uint8)),
        "ctth_status_flag": Variable(image["ctth_status_flag"], flag_attributes("remarks", Remarks, np.uint8), 255),
        "ctth_quality": Variable(image["ctth_quality"], flag_attributes("quality", Quality, np.uint8)),
        "ctth_conditions": Variable(conditions, flag_attributes("conditions", Conditions, np.uint16)),
    }
