"""The optional profiles in a GII or iSHAI file: a list of the fields that were tried, on the 54 levels."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from geosonde.outputs.netcdf import Variable
from geosonde.outputs.variables import PROFILES
from geosonde.physics.constants import LEVELS, Array


def profile_variables(
    rows: Array, columns: Array, surface_pressure: Array, readers: Mapping[str, Callable[[int], Array]]
) -> dict[str, Variable]:
    """Return the variables. Each stage's reader gives the (profile, 54) values of a quantity, by its number."""

    def above_ground(read: Callable[[int], Array], quantity: int) -> Array:
        # The first level below ground is kept, as the value at the surface is interpolated toward it.
        return np.where(np.r_[0, LEVELS[:-1]] < surface_pressure[:, None], read(quantity), np.float32(np.nan))

    def listed(values: Array, **attributes: str) -> Variable:
        return Variable(values, attributes, dimensions=("profile",))

    level = {"standard_name": "air_pressure", "long_name": "pressure", "units": "hPa", "positive": "down", "axis": "Z"}
    variables = {
        "level": Variable(LEVELS, level, dimensions=("level",)),
        "profile_row": listed(rows.astype(np.int32), long_name="row of the field of regard, from 0", units="1"),
        "profile_column": listed(
            columns.astype(np.int32), long_name="column of the field of regard, from 0", units="1"
        ),
        "surface_pressure": listed(surface_pressure, standard_name="surface_air_pressure", units="hPa"),
    }
    for stage, read in readers.items():
        for number, (name, quantity) in enumerate(PROFILES.items()):
            attributes = quantity.attributes | {"long_name": f"{quantity.long_name}: {stage.replace('_', ' ')}"}
            values = partial(above_ground, read, number)
            variables[f"{name}_{stage}"] = Variable(values, attributes, dimensions=("profile", "level"))
    return variables
