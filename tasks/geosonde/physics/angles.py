"""Viewing and solar angles. Positions and angles are in degrees; directions are (3, ...) Earth-fixed unit vectors."""

import numpy as np

from geosonde.physics.constants import Array

_EQUATORIAL_RADIUS = 6378137.0  # m, WGS 84
_ECCENTRICITY_SQUARED = 0.00669438


def vertical_at(latitude: Array, longitude: Array) -> Array:
    """Return the local vertical. At the point under the sun, this is the direction of the sun."""
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def toward_satellite(vertical: Array, position: tuple[float, float, float]) -> Array:
    """Return the direction from the ground to a satellite at this latitude, longitude and height (m)."""
    satellite = _place(vertical_at(np.array(position[0]), np.array(position[1])), position[2])
    line = satellite.astype(vertical.dtype).reshape(3, *[1] * (vertical.ndim - 1)) - _place(vertical, 0.0)
    return line / np.sqrt(cosine(line, line))


def cosine(first: Array, second: Array) -> Array:
    """Return the cosine of the angle between two directions."""
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def angle_between(first: Array, second: Array) -> Array:
    """Return the angle between two directions."""
    return np.degrees(np.arccos(np.clip(cosine(first, second), -1, 1)))


def viewing_zenith(latitude: Array, longitude: Array, position: tuple[float, float, float]) -> Array:
    """Return the satellite's zenith angle, seen from the ground."""
    vertical = vertical_at(latitude, longitude)
    return angle_between(vertical, toward_satellite(vertical, position))


def glint_angle(vertical: Array, satellite: Array, sun: Array) -> Array:
    """Return the angle between the line of sight and the sun's mirror image in a flat sea."""
    return angle_between(2 * cosine(vertical, sun) * vertical - sun, satellite)


def _place(vertical: Array, height: float) -> Array:
    """Return Earth-fixed coordinates (m) on the ellipsoid."""
    radius = _EQUATORIAL_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * vertical[2] ** 2)
    polar = (radius * (1 - _ECCENTRICITY_SQUARED) + height) * vertical[2]
    return np.stack([(radius + height) * vertical[0], (radius + height) * vertical[1], polar])
