"""The variables of the GII and TOZ files."""

from collections.abc import Mapping

import numpy as np

from geosonde.outputs import variables
from geosonde.outputs.netcdf import Variable, flag_attributes
from geosonde.outputs.variables import Quantity
from geosonde.physics.constants import Array
from geosonde.physics.estimation import Status

GII = {**variables.INDICES, "skin_temperature": variables.SKIN_TEMPERATURE}
TOZ = {"toz": variables.TOTAL_OZONE}
_DIAGNOSTICS = {
    "clear_fraction": variables.CLEAR_FRACTION,
    "residual": variables.RESIDUAL,
    "cloud_pressure": variables.CLOUD_PRESSURE,
}


def empty_fields(quantities: Mapping[str, Quantity], shape: tuple[int, int]) -> dict[str, Array]:
    """Return the arrays of a product with no value yet."""
    names = [*quantities, *(f"{name}_background" for name in quantities), "clear_fraction", "residual"]
    arrays = {name: np.full(shape, np.nan, np.float32) for name in names}
    return arrays | {name: np.zeros(shape, np.uint8) for name in ("iterations", "status")}


def retrieval_variables(quantities: Mapping[str, Quantity], arrays: Mapping[str, Array]) -> dict[str, Variable]:
    """Return a product's variables."""
    described = {}
    for name, quantity in quantities.items():
        described[name] = quantity.attributes | {"ancillary_variables": "status residual clear_fraction"}
        described[f"{name}_background"] = {
            "long_name": f"{quantity.long_name} of the forecast",
            "units": quantity.units,
        }
    described |= {name: quantity.attributes for name, quantity in _DIAGNOSTICS.items() if name in arrays}
    described["iterations"] = {"long_name": "updates of the state", "units": "1"}
    described["status"] = flag_attributes("why a field has, or has not, a value", Status, np.uint8)
    return {name: Variable(arrays[name], attributes) for name, attributes in described.items()}
