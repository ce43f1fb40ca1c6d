"""What each pixel would look like if it were clear."""

from typing import NamedTuple

import numpy as np

from geosonde.physics import planck
from geosonde.physics.constants import LAPSE_RATE, Array
from geosonde.physics.emissivity import GRASS, LAKE, SEA, is_water
from geosonde.physics.fields import box_centre, to_pixels
from geosonde.steps.context import Context
from geosonde.steps.radiances import Radiances

LATTICE = 4  # pixels between the places that the air is interpolated to; it changes slowly, the ground does not


class ClearSky(NamedTuple):
    """Simulated values of a strip's pixels; NaN where the forecast does not reach."""

    brightness_temperature: dict[str, Array]  # K, by role
    skin_temperature: Array  # K


def simulate_clear_sky(
    context: Context, radiances: Radiances, roles: tuple[str, ...], rows: slice, zenith: Array
) -> ClearSky:
    """Simulate these rows: the air on a lattice, and each pixel's own emissivity, type and height beneath it."""
    ground, channels, model = context.ground, context.channels(roles), context.model
    latitude, longitude, cover, elevation = (box_centre(values[rows], LATTICE) for values in ground)
    seen = np.isfinite(latitude)
    position = latitude[seen], longitude[seen]

    def spread(values: Array) -> Array:
        lattice = np.full(seen.shape, np.nan, np.float32)
        lattice[seen] = values
        return to_pixels(lattice, LATTICE, zenith.shape)

    pressure = context.forecast.surface_at(*position, cover[seen], elevation[seen])[0]
    air = radiances.at_ground(*position, cover[seen], pressure)

    cover, sea_level = ground.cover[rows], np.zeros(len(pressure))
    skin = np.full(zenith.shape, np.nan, np.float32)
    for kind, pixels in ((SEA, cover == SEA), (LAKE, cover == LAKE), (GRASS, ~is_water(cover))):
        if pixels.any():
            lowered = context.forecast.surface_at(*position, np.full(len(pressure), kind), sea_level)[1]
            np.copyto(skin, spread(lowered), where=pixels)
    skin -= np.float32(LAPSE_RATE) * ground.elevation[rows]

    simulated = {}
    for role, name, emissivity in zip(roles, channels, context.emissivity(channels, rows, zenith), strict=True):
        index = model.channels.index(name)
        (transmittance, upwelling, downwelling), band = map(spread, air[:, :, index]), model.bands[index].astype("f4")
        leaving = emissivity * planck.radiance(band, skin) + (1 - emissivity) * downwelling
        simulated[role] = planck.brightness_temperature(band, upwelling + transmittance * leaving)
    return ClearSky(simulated, skin)
