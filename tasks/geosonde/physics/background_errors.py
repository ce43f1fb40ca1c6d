"""How wrong a short-range forecast is taken to be.

The GII ATBD gives no figures. Ours are modelled, not measured: a standard deviation for each level, and a correlation
that falls off with distance in ln p. Temperature, humidity and ozone are uncorrelated, as the document has it.
"""

from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import LEVELS, Array

_KEPT_VARIANCE = 0.995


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


def square_root(covariance: Array) -> Array:
    """Return the (level, mode) matrix R with R Rᵀ ≈ `covariance`, leaving out modes that hold almost nothing."""
    deviation = np.sqrt(np.diag(covariance))
    # Of the correlation, so that a level with small errors is not the first to go.
    variances, modes = np.linalg.eigh(covariance / np.maximum(np.outer(deviation, deviation), 1e-30))
    kept = np.cumsum(variances) > (1 - _KEPT_VARIANCE) * variances.sum()
    return deviation[:, None] * modes[:, kept] * np.sqrt(variances[kept])


def _covariance(deviations: dict[float, float], length: float) -> Array:
    """Return the covariance for standard deviations at some pressures (hPa), and a correlation length in ln p."""
    height = np.log(LEVELS)
    deviation = np.interp(height, np.log(list(deviations)), list(deviations.values()))
    # Errors are deeper in the stratosphere.
    stretched = np.where(LEVELS > 100, height, np.log(100) + (height - np.log(100)) * length / max(length, 0.6))
    distance = np.abs(stretched[:, None] - stretched) * np.sqrt(3) / length
    return np.outer(deviation, deviation) * (1 + distance) * np.exp(-distance)  # Matérn, of order 3/2
