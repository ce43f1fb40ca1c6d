"""Made-up weather with a known truth: the climatology, disturbed by smooth random fields that drift east.

It is plausible to look at and obeys no dynamics. Every figure here is our own.
"""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from geosonde.inputs.fitted import load_climatology
from geosonde.inputs.forecast import Background
from geosonde.physics import thermo, vertical
from geosonde.physics.constants import HUMIDITY, LEVELS, OZONE, TEMPERATURE, Array
from geosonde.physics.emissivity import is_water

_WAVES = 14  # in each field
_DRIFT = 0.4  # degrees an hour
_EPOCH = datetime(2025, 1, 1, tzinfo=UTC)
# The pressures (hPa) at which each field has its full effect.
_HUMID_LEVELS, _WARM_LEVELS = np.array([200.0, 350, 550, 750, 1000]), np.array([100.0, 400, 950])
_OZONE, _LOW_CLOUD, _HIGH_CLOUD, _CELLS = range(8, 12)
_PRESSURE = LEVELS.astype(np.float32)


class Clouds(NamedTuple):
    """How much of each point two layers of cloud hide, from 0 to 1."""

    low: Array
    high: Array


class Weather:
    """One seed's weather, anywhere and at any time. Positions are (point,) degrees."""

    def __init__(self, seed: int = 1) -> None:
        random = np.random.default_rng(seed)
        wavelength = np.geomspace(30, 3.5, _WAVES) * random.uniform(0.85, 1.15, (_CELLS + 1, _WAVES))  # degrees
        wavelength[_CELLS] /= 14
        heading = random.uniform(0, 2 * np.pi, wavelength.shape)
        self._north, self._east = 2 * np.pi / wavelength * np.array([np.cos(heading), 0.7 * np.sin(heading)])
        self._phase, amplitude = random.uniform(0, 2 * np.pi, wavelength.shape), wavelength**0.7
        self._amplitude = amplitude / np.sqrt(np.square(amplitude).sum(axis=1, keepdims=True) / 2)

    def columns(self, latitude: Array, longitude: Array, time: datetime, cover: Array, elevation: Array) -> Background:
        """Return the air and the surface, over ground of this cover class and elevation (m)."""
        fields = np.stack([self._field(number, latitude, longitude, time) for number in range(_OZONE + 1)], axis=1)
        profiles = load_climatology().at(np.round(latitude, 2), time.timetuple().tm_yday)
        sea = vertical.value_at(profiles[:, TEMPERATURE], np.full(len(profiles), 1013.0)) + 1
        profiles[:, TEMPERATURE] += 1.2 * fields[:, 5:8] @ _spread(_WARM_LEVELS)
        wetness = fields[:, :5] * [0.8, 0.9, 0.9, 0.7, 0.35] + [-1.0, -0.9, -0.8, -0.3, 0.8]
        relative = 0.9 / (1 + np.exp(-wetness.astype(np.float32) @ _spread(_HUMID_LEVELS)))
        humidity = thermo.specific_humidity(_PRESSURE, relative * thermo.saturation_pressure(profiles[:, TEMPERATURE]))
        tropospheric = np.interp(np.log(LEVELS), np.log([130, 260]), [0, 1]).astype(np.float32)
        profiles[:, HUMIDITY] *= (humidity / profiles[:, HUMIDITY]) ** tropospheric
        profiles[:, OZONE] *= np.exp(0.25 * fields[:, [_OZONE]] * np.exp(-np.square(np.log(_PRESSURE / 110))))

        pressure = thermo.pressure_after_climb(1015.0, sea, elevation.astype(np.float32))
        solar_hour = time.hour + time.minute / 60 + longitude / 15
        land = vertical.value_at(profiles[:, TEMPERATURE], pressure) + 3 + 7 * np.cos((solar_hour - 13) * np.pi / 12)
        return Background(profiles, pressure, np.where(is_water(cover) & (elevation < 100), sea, land))

    def clouds(self, latitude: Array, longitude: Array, time: datetime) -> Clouds:
        """Return a cellular low deck, and cirrus that thickens where the air aloft is moist."""
        low, high, cells, moist = (
            self._field(n, latitude, longitude, time) for n in (_LOW_CLOUD, _HIGH_CLOUD, _CELLS, 1)
        )
        deck, sheet = 3 * (low + 0.25 * cells - 0.9), 1.5 * (0.7 * high + 0.7 * moist + 0.08 * cells - 1.1)
        return Clouds(np.clip(deck, 0, 1), np.clip(sheet, 0, 1))

    def _field(self, number: int, latitude: Array, longitude: Array, time: datetime) -> Array:
        """Return a field of mean 0 and standard deviation 1."""
        hours = (time - _EPOCH).total_seconds() / 3600
        phase = (self._phase[number] - self._east[number] * _DRIFT * hours) % (2 * np.pi)
        angle = np.outer(latitude, self._north[number]) + np.outer(longitude, self._east[number]) + phase
        return np.sin(angle.astype(np.float32)) @ self._amplitude[number].astype(np.float32)


def drift_speed(latitude: Array) -> Array:
    """Return the eastward wind (m/s) that carries all the weather."""
    return _DRIFT * 111_200 / 3600 * np.cos(np.radians(latitude))


def _spread(knots: Array) -> Array:
    return vertical.interpolation_matrix(knots, LEVELS, logarithmic=True).astype(np.float32)
