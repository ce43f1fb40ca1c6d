"""A smooth zonal climatology: Legendre polynomials in the sine of latitude, times harmonics of the year."""

from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import Array

DEGREE = 8
HARMONICS = 5  # the mean, then the cosine and sine of the year and of the half year


class Climatology(NamedTuple):
    """Fitted coefficients of the logarithm of each quantity."""

    coefficients: Array  # (DEGREE + 1, HARMONICS, quantity, level)

    def at(self, latitude: Array, day_of_year: float) -> Array:
        """Return (point, quantity, 54) profiles in K and kg/kg at (point,) latitudes in degrees."""
        distinct, inverse = np.unique(latitude, return_inverse=True)
        terms = basis(distinct, np.full(len(distinct), day_of_year))
        return np.exp(np.tensordot(terms, self.coefficients, axes=2)).astype(np.float32)[inverse]


def basis(latitude: Array, day_of_year: Array) -> Array:
    """Return the (point, DEGREE + 1, HARMONICS) terms. The year's phase is zero in mid-January."""
    phase = 2 * np.pi * (day_of_year - 15) / 365.25
    season = np.stack([np.ones_like(phase), np.cos(phase), np.sin(phase), np.cos(2 * phase), np.sin(2 * phase)], -1)
    return np.polynomial.legendre.legvander(np.sin(np.radians(latitude)), DEGREE)[:, :, None] * season[:, None, :]
