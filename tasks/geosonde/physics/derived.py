"""What the products give of a clear-sky state: its indices, ozone and skin temperature, and their standard errors."""

from collections.abc import Sequence

import numpy as np

from geosonde.physics import indices
from geosonde.physics.analysis import Analysis, Part, standard_errors
from geosonde.physics.clear_retrieval import SKIN_PART
from geosonde.physics.constants import HUMIDITY, OZONE, TEMPERATURE, Array
from geosonde.physics.level_indices import level_indices

NAMES = *indices.NAMES, "skin_temperature", "toz"


def derive(profiles: Array, surface_pressure: Array, skin_temperature: Array) -> dict[str, Array]:
    """Return each of `NAMES`, (field,), from (field, quantity, 54) profiles and (field,) hPa and K."""
    ozone = indices.total_ozone(profiles[:, OZONE], surface_pressure)
    return level_indices(profiles, surface_pressure)[0] | {"skin_temperature": skin_temperature, "toz": ozone}


def derive_with_errors(
    profiles: Array, surface_pressure: Array, skin_temperature: Array, analysis: Analysis, parts: Sequence[Part]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the same of retrieved profiles, and each one's standard error, given their analysis."""
    values, (by_temperature, by_humidity) = level_indices(profiles, surface_pressure, gradients=True)
    errors = standard_errors(analysis, parts, {TEMPERATURE: by_temperature, HUMIDITY: by_humidity})
    skin_error = standard_errors(analysis, parts, {SKIN_PART: np.ones((1, 1, len(profiles)), np.float32)})[0]
    ozone, ozone_error = ozone_with_error(profiles[:, OZONE], surface_pressure, analysis, parts, OZONE)
    values |= {"skin_temperature": skin_temperature, "toz": ozone}
    return values, dict(zip(NAMES, [*errors, skin_error, ozone_error], strict=True))


def ozone_with_error(
    ozone: Array, surface_pressure: Array, analysis: Analysis, parts: Sequence[Part], part: int
) -> tuple[Array, Array]:
    """Return the (field,) column (DU) of (field, 54) ozone, whose logarithm is this `part`, and its standard error."""
    shares = indices.ozone_weights(surface_pressure).T * ozone.T
    return indices.summed(shares), standard_errors(analysis, parts, {part: shares[:, None]})[0]
