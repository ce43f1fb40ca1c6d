"""The band-corrected Planck function: FCI RTM ATBD, eq. 3.

`bands` is (..., 4): c1 ν³, c2 ν, and the offset and slope of the band correction. Its leading shape must broadcast
against the other argument. Radiances are in mW m-2 sr-1 (cm-1)-1.
"""

import numpy as np

from geosonde.physics.constants import Array

C1 = 1.191042972e-5  # mW m-2 sr-1 cm4
C2 = 1.438776877  # K cm


def radiance(bands: Array, temperature: Array) -> Array:
    """Return the band radiance of a black body at `temperature` (K)."""
    c1, c2, offset, slope = np.moveaxis(bands, -1, 0)
    return c1 / (np.exp(c2 / (offset + slope * temperature)) - 1)


def brightness_temperature(bands: Array, band_radiance: Array) -> Array:
    """Return the temperature (K) of the black body with this band radiance."""
    c1, c2, offset, slope = np.moveaxis(bands, -1, 0)
    return (c2 / np.log(1 + c1 / band_radiance) - offset) / slope
