"""How wrong a short-range forecast is taken to be.

The documents give no figures; ours are fitted by `training.retrieval`. Temperature, humidity and ozone are
uncorrelated, as both documents have it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import HUMIDITY, LEVELS, N_LEVELS, Array
from geosonde.physics.vertical import value_at

ZONES, MOIST_SEA = 8, [2, 3]  # see `zone_shares`
_EVERYWHERE_ALIKE = np.ones((3, N_LEVELS, ZONES), np.float32)


class BackgroundErrors(NamedTuple):
    """Covariances, each (54, 54), top first, and how the standard deviations differ by climate."""

    temperature: Array  # K²
    log_humidity: Array
    log_ozone: Array
    zones: Array = _EVERYWHERE_ALIKE  # (quantity, level, zone): factors on the standard deviations

    def sizes(self, shares: Array) -> Array:
        """Return the (quantity, level, field) factors, given the (zone, field) shares of `zone_shares`."""
        return self.zones @ shares


def zone_shares(latitude: Array, land: Array, profiles: Array, surface_pressure: Array) -> Array:
    """Return each field's share in each zone: dry and cool, dry and tropical, moist, very moist; at sea, then on land.

    The zones are our own. Errors are several times smaller in moist tropical air than in middle latitudes. The input
    is in degrees, a share, (field, quantity, 54) and hPa; the result is (zone, field).
    """
    humidity = value_at(profiles[:, HUMIDITY], surface_pressure - 50)
    dry, moist, very_moist = (np.interp(humidity, [0.006, 0.013, 0.017], unit) for unit in np.eye(3))
    tropical = np.interp(np.abs(latitude), [15, 40], [1, 0])
    air = np.array([dry * (1 - tropical), dry * tropical, moist, very_moist])
    return np.concatenate([air * (1 - land), air * land], dtype=np.float32)


def modelled_errors() -> BackgroundErrors:
    """Return covariances of our own design: a deviation for each level, and a correlation that falls off in ln p."""
    return BackgroundErrors(
        _covariance({1: 2.0, 50: 1.0, 200: 1.0, 400: 0.8, 700: 0.9, 1000: 1.2}, 0.2),
        _covariance({70: 0.05, 150: 0.25, 250: 0.4, 500: 0.42, 700: 0.32, 850: 0.18, 950: 0.09, 1000: 0.08}, 0.22),
        _covariance({1: 0.05, 15: 0.06, 40: 0.13, 100: 0.28, 250: 0.3, 500: 0.18, 1000: 0.18}, 0.6),
    )


@cache  # each block of fields asks
def climatology_errors() -> BackgroundErrors:
    """Return the errors of a zonal climatology. The factors are our own, chosen against three GFS fields."""
    temperature, humidity, ozone, _ = modelled_errors()
    return BackgroundErrors(temperature * np.float32(5**2), humidity * np.float32(2**2), ozone * np.float32(2**2))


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
