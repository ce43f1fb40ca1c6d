"""How far a background is trusted: beforehand, by what it lacks, and afterwards, by how the whole image fitted it.

Every figure here is our own.
"""

from collections.abc import Callable, Set
from typing import NamedTuple

import numpy as np

from geosonde.physics.background_errors import BackgroundErrors, climatology_errors
from geosonde.physics.constants import Array

# By what a forecast's ozone lacks, worst first: the factor on its errors, and `Trust.ozone_shape_error`. They were
# measured by taking those parts out of one GFS field.
_OZONE = {
    frozenset({"ozone"}): (8.0, 0.0),
    frozenset({"ozone_profile"}): (1.0, 0.044),
    frozenset({"lower_ozone", "total_ozone"}): (2.5, 0.0),
    frozenset({"lower_ozone"}): (1.0, 0.017),
    frozenset({"total_ozone"}): (1.5, 0.0),
}
SCALES = "humidity_scale", "ozone_scale"  # among a retrieval's values
WITHIN_ONE_ERROR = 0.683  # the share of a Gaussian within one standard deviation
_FIELDS_ASSUMED_USUAL = 30  # so that a few clear fields cannot condemn a forecast


class Trust(NamedTuple):
    """What is assumed of a background's errors."""

    errors: BackgroundErrors
    is_forecast: bool = True  # and not a climatology
    air_mass_error: float = 0.25  # K, see `clear_retrieval`
    stratosphere_error: float = 0.4  # K: of the ozone's mean temperature, where that is not retrieved
    # A column that is right but at the wrong height looks as if it were wrong by this share.
    ozone_shape_error: float = 0.0


def trust_in(errors: BackgroundErrors, substitutes: Set[str]) -> Trust:
    """Return the trust in a background, given a whole forecast's errors and what this one lacks."""
    if "air" in substitutes:
        return Trust(climatology_errors(), is_forecast=False, air_mass_error=3.0, stratosphere_error=3.0)
    factor, shape = next((found for lacks, found in _OZONE.items() if lacks <= substitutes), (1.0, 0.0))
    return Trust(errors._replace(log_ozone=errors.log_ozone * np.float32(factor**2)), ozone_shape_error=shape)


class Widening(NamedTuple):
    """The factors on an image's standard errors, for a forecast that is worse than was assumed.

    One field's few channels say little of how good the forecast is, so its own scale stays too near 1. Many fields
    together do say.
    """

    air: float = 1.0
    ozone: float = 1.0

    @classmethod
    def of(cls, values: Callable[[str], Array]) -> "Widening":
        """Return the factors, given the fields' estimated scales on the variance; NaN where there are none."""
        air, ozone = (_pooled(values(name)) for name in SCALES)
        return cls(air, max(air, ozone))  # misplaced weather has misplaced ozone, which one channel hardly shows

    def factor(self, name: str) -> float:
        """Return the factor on one of the products' variables; 1 unless it is a standard error."""
        # The skin is seen almost directly, so the forecast matters less.
        special = {"toz_error": self.ozone, "skin_temperature_error": self.air**0.5}
        return special.get(name, self.air if name.endswith("_error") else 1.0)


def _pooled(scales: Array) -> float:
    known = np.concatenate([scales[np.isfinite(scales)], np.ones(_FIELDS_ASSUMED_USUAL, np.float32)])
    return round(max(float(np.quantile(known, WITHIN_ONE_ERROR)), 1.0) ** 0.5, 2)
