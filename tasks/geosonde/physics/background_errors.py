"""How wrong a short-range forecast is taken to be.

The GII ATBD gives no figures. Ours are modelled, not measured: a standard deviation for each level, and a correlation
that falls off with distance in ln p. Temperature, humidity and ozone are uncorrelated, as the document has it.
"""

from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import LEVELS, Array


class BackgroundErrors(NamedTuple):
    """Covariances, each (54, 54), top first."""

    temperature: Array  # K²
    log_humidity: Array
    log_ozone: Array


def modelled_errors() -> BackgroundErrors:
    """Return our default covariances."""
    return BackgroundErrors(
        _covariance({1: 2.0, 50: 1.0, 200: 1.0, 400: 0.8, 700: 0.9, 1000: 1.2}, 0.2),
        _covariance({70: 0.05, 150: 0.25, 250: 0.4, 500: 0.42, 700: 0.32, 850: 0.18, 950: 0.09, 1000: 0.08}, 0.22),
        _covariance({1: 0.05, 15: 0.06, 40: 0.13, 100: 0.28, 250: 0.3, 500: 0.18, 1000: 0.18}, 0.6),
    )


def _covariance(deviations: dict[float, float], length: float) -> Array:
    """Return the covariance for standard deviations at some pressures (hPa), and a correlation length in ln p."""
    height = np.log(LEVELS)
    deviation = np.interp(height, np.log(list(deviations)), list(deviations.values()))
    # Errors are deeper in the stratosphere.
    stretched = np.where(LEVELS > 100, height, np.log(100) + (height - np.log(100)) * length / max(length, 0.6))
    distance = np.abs(stretched[:, None] - stretched) * np.sqrt(3) / length
    correlation = (1 + distance) * np.exp(-distance)  # Matérn, of order 3/2
    # Tiny terms are dropped, as products of them are slow in single precision.
    return (np.outer(deviation, deviation) * np.where(correlation > 1e-7, correlation, 0)).astype(np.float32)
