"""What each pixel would look like if it were clear."""

from typing import NamedTuple

import numpy as np

from geosonde.physics import angles, planck, rtm
from geosonde.physics.constants import LAPSE_RATE, Array
from geosonde.physics.emissivity import GRASS, LAKE, SEA, is_water
from geosonde.physics.fields import box_centre
from geosonde.steps.context import Context

LATTICE = 4  # pixels between runs of the fast model; the air changes slowly, the ground does not


class ClearSky(NamedTuple):
    """Simulated values of a strip's pixels; NaN where the forecast does not reach."""

    brightness_temperature: dict[str, Array]  # K, by role
    skin_temperature: Array  # K


def simulate_clear_sky(context: Context, roles: tuple[str, ...], rows: slice, zenith: Array) -> ClearSky:
    """Simulate these rows: the air on a lattice, and each pixel's own emissivity, type and height beneath it."""
    ground, channels = context.ground, context.channels(roles)
    model = context.model.select(channels)
    latitude, longitude, cover, elevation = (box_centre(values[rows], LATTICE) for values in ground)
    angle = angles.viewing_zenith(latitude, longitude, context.scene.position)
    seen = angle <= rtm.MAX_ZENITH
    position = latitude[seen], longitude[seen]

    def to_pixels(values: Array) -> Array:
        lattice = np.full(seen.shape, np.nan, np.float32)
        lattice[seen] = values
        return lattice.repeat(LATTICE, axis=0).repeat(LATTICE, axis=1)[: zenith.shape[0], : zenith.shape[1]]

    background = context.forecast.at(*position, cover[seen], elevation[seen])
    known = np.isfinite(background.surface_pressure)
    air = np.full((3, len(known), len(channels)), np.nan, np.float32)
    profiles, pressure, skin = (values[known] for values in background)
    result = rtm.simulate(model, profiles, pressure, skin, np.ones(1), angle[seen][known])
    air[:, known] = result.transmittance, result.upwelling, result.downwelling

    cover, sea_level = ground.cover[rows], np.zeros(len(known))
    skin = np.full(zenith.shape, np.nan, np.float32)
    for kind, pixels in ((SEA, cover == SEA), (LAKE, cover == LAKE), (GRASS, ~is_water(cover))):
        if pixels.any():
            lowered = context.forecast.surface_at(*position, np.full(len(known), kind), sea_level)[1]
            np.copyto(skin, to_pixels(lowered), where=pixels)
    skin -= np.float32(LAPSE_RATE) * ground.elevation[rows]

    emissivities = context.coefficients.emissivities(channels).at(cover, zenith)
    simulated = {}
    for index, role in enumerate(roles):
        transmittance, upwelling, downwelling = map(to_pixels, air[:, :, index])
        band, emissivity = model.bands[index].astype(np.float32), emissivities[..., index]
        leaving = emissivity * planck.radiance(band, skin) + (1 - emissivity) * downwelling
        simulated[role] = planck.brightness_temperature(band, upwelling + transmittance * leaving)
    return ClearSky(simulated, skin)
