"""Surface emissivity: water by viewing angle, land by cover."""

from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import Array

# Cover follows the IGBP classes, 1 to 16, with water before and after them.
SEA, OPEN_SHRUB, SNOW_AND_ICE, BARREN, LAKE = 0, 7, 15, 16, 17
GRASS, WETLAND = 10, 11
N_COVERS = 18


class Emissivities(NamedTuple):
    """Fitted tables for some channels."""

    water: Array  # (term, channel): coefficients of `water_terms`
    land: Array  # (cover, channel)
    sand: Array  # (channel,): pure sand's emissivity less that of grass

    def at(self, cover: Array, zenith: Array) -> Array:
        """Return the (..., channel) emissivity for a cover class and a viewing zenith angle (degrees)."""
        slant, water = water_terms(zenith), is_water(cover)
        pairs = zip(self.water.T, self.land.T, strict=True)
        found = [
            np.where(water, a + b * slant[..., 1] + c * slant[..., 2], land.take(cover)) for (a, b, c), land in pairs
        ]
        return np.moveaxis(np.array(found), 0, -1)


class Mixture(NamedTuple):
    """The ground under some fields."""

    emissivity: Array  # (field, channel)
    water: Array  # (field,), as a share
    arid: Array


def is_water(cover: Array) -> Array:
    """Return where the cover is sea or lake."""
    return (cover == SEA) | (cover == LAKE)


def is_arid(cover: Array) -> Array:
    """Return where enough bare ground shows to make emissivity uncertain."""
    return (cover == BARREN) | (cover == OPEN_SHRUB)


def water_terms(zenith: Array) -> Array:
    """Return the (..., 3) terms of the fit. Powers of 1 − cos follow Fresnel reflection well (Schlick 1994)."""
    slant = 1 - np.cos(np.radians(zenith))
    cube = slant * slant * slant
    return np.moveaxis(np.array([np.ones_like(slant), cube, cube * slant]), 0, -1)
