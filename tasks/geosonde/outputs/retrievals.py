"""The variables of the GII and TOZ files."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from geosonde.outputs import variables
from geosonde.outputs.netcdf import Variable, flag_attributes
from geosonde.outputs.variables import Quantity
from geosonde.physics.constants import Array
from geosonde.physics.estimation import Status

GII = {**variables.INDICES, "skin_temperature": variables.SKIN_TEMPERATURE}
_SHARED = {"clear_fraction": variables.CLEAR_FRACTION, "residual": variables.RESIDUAL}


def gii_variables(grid_of: Callable[[str], Array]) -> dict[str, Variable]:
    """Return a GII file's variables, given the source of each one's values."""
    freedom = {name: variables.FREEDOM[name] for name in ("dfs", "dfs_temperature", "dfs_humidity")}
    return _described(GII, _SHARED | freedom, grid_of)


def toz_variables(grid_of: Callable[[str], Array]) -> dict[str, Variable]:
    """Return a TOZ file's variables."""
    others = {"cloud_pressure": variables.CLOUD_PRESSURE, "dfs_ozone": variables.FREEDOM["dfs_ozone"]}
    return _described({"toz": variables.TOTAL_OZONE}, _SHARED | others, grid_of)


def _described(
    retrieved: Mapping[str, Quantity], others: Mapping[str, Quantity], grid_of: Callable[[str], Array]
) -> dict[str, Variable]:
    described: dict[str, dict[str, Any]] = {}
    for name, quantity in retrieved.items():
        described[name] = quantity.attributes | {"ancillary_variables": f"{name}_error status residual clear_fraction"}
        forecast = f"{quantity.long_name} of the forecast"
        described[f"{name}_background"] = {"long_name": forecast, "units": quantity.units}
        described[f"{name}_error"] = quantity.error_attributes
    described |= {name: quantity.attributes for name, quantity in others.items()}
    described["iterations"] = variables.ITERATIONS.attributes
    described["status"] = flag_attributes("why a field has, or has not, a value", Status, np.uint8)
    return {name: Variable(partial(grid_of, name), attributes) for name, attributes in described.items()}
