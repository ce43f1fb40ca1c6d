"""What the products give of a clear-sky state: its indices, ozone and skin temperature, and their standard errors."""

from collections.abc import Sequence

import numpy as np

from geosonde.physics import indices
from geosonde.physics.analysis import Analysis, Part, standard_errors
from geosonde.physics.clear_retrieval import SKIN_PART
from geosonde.physics.constants import HUMIDITY, LEVELS, OZONE, TEMPERATURE, Array
from geosonde.physics.sensitivities import index_gradients

NAMES = *indices.NAMES, "skin_temperature", "toz"


def derive(profiles: Array, surface_pressure: Array, skin_temperature: Array) -> dict[str, Array]:
    """Return each of `NAMES`, (field,), from (field, quantity, 54) profiles and (field,) hPa and K."""
    values = indices.compute_indices(LEVELS[None], profiles[:, TEMPERATURE], profiles[:, HUMIDITY], surface_pressure)
    ozone = indices.total_ozone(profiles[:, OZONE], surface_pressure)
    return values | {"skin_temperature": skin_temperature, "toz": ozone}


def derive_errors(
    profiles: Array, surface_pressure: Array, analysis: Analysis, parts: Sequence[Part]
) -> dict[str, Array]:
    """Return the (field,) standard error of each of `NAMES`, given the retrieved profiles and their analysis."""
    by_temperature, by_humidity = index_gradients(profiles[:, TEMPERATURE], profiles[:, HUMIDITY], surface_pressure)
    errors = standard_errors(analysis, parts, {TEMPERATURE: by_temperature, HUMIDITY: by_humidity})
    skin = standard_errors(analysis, parts, {SKIN_PART: np.ones((1, 1, len(profiles)))})[0]
    ozone = ozone_error(profiles[:, OZONE], surface_pressure, analysis, parts, OZONE)
    return dict(zip(NAMES, [*errors, skin, ozone], strict=True))


def ozone_error(ozone: Array, surface_pressure: Array, analysis: Analysis, parts: Sequence[Part], part: int) -> Array:
    """Return the (field,) standard error (DU) of the column of (field, 54) ozone, whose logarithm is this `part`."""
    gradient = (ozone * indices.ozone_weights(surface_pressure)).T[:, None]
    return standard_errors(analysis, parts, {part: gradient})[0]
