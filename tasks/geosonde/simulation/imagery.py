"""What the imager would see of made-up weather.

Thermal radiances come from our own fast model, so a retrieval on them says nothing of that model's errors. Sunlight
is a rough painting of albedos, good enough to exercise the cloud mask.
"""

from datetime import datetime

import numpy as np

from geosonde.inputs.fitted import load_emissivities, load_model
from geosonde.inputs.forecast import Background
from geosonde.inputs.instrument import instrument_on
from geosonde.inputs.sun import toward_sun
from geosonde.inputs.terrain import Ground
from geosonde.physics import angles, planck, rtm, vertical
from geosonde.physics.constants import TEMPERATURE, Array
from geosonde.physics.emissivity import is_arid, is_water
from geosonde.simulation.weather import Clouds, Weather

_BLOCK = 20_000  # pixels
_LOW_TOP, _HIGH_TOP = 170.0, 280.0  # hPa above the ground, and hPa
_DROPLET_EMISSIVITY = {"shortwave": 0.8}
_ICE_ABSORPTION = {"shortwave": 0.8, "silicate": 0.85, "split": 1.2, "carbon_dioxide": 1.2}  # relative to 10.8 µm
# Of water, vegetation, desert, low cloud and high cloud.
_ALBEDO = {
    "red": (0.04, 0.1, 0.33, 0.6, 0.75),
    "near_infrared": (0.02, 0.25, 0.4, 0.62, 0.75),
    "snow": (0.01, 0.24, 0.55, 0.55, 0.3),
}


def observe(
    weather: Weather, platform: str, time: datetime, ground: Ground, position: tuple[float, float, float]
) -> dict[str, Array]:
    """Return each channel's image, with noise: K, or reflectance in %. Space is NaN."""
    instrument, random = instrument_on(platform), np.random.default_rng(int(time.timestamp()))
    images = {name: np.full(ground.cover.shape, np.nan, np.float32) for name in instrument.channels}
    zenith = angles.viewing_zenith(ground.latitude, ground.longitude, position)
    seen = np.flatnonzero(zenith <= rtm.MAX_ZENITH)
    for start in range(0, len(seen), _BLOCK):
        pixels = seen[start : start + _BLOCK]
        latitude, longitude, cover, elevation = (values.ravel()[pixels] for values in ground)
        columns, clouds = (
            weather.columns(latitude, longitude, time, cover, elevation),
            weather.clouds(latitude, longitude, time),
        )
        thermal = _thermal(platform, columns, clouds, cover, zenith.ravel()[pixels])
        sun = np.maximum(angles.cosine(angles.vertical_at(latitude, longitude), toward_sun(time, np.zeros(1))), 0)
        for name, channel in instrument.channels.items():
            if channel.noise is None:
                images[name].flat[pixels] = 100 * sun * _albedo(channel.role, clouds, cover)
            else:
                sunlit = (
                    (channel.role == "shortwave") * sun * (4 * ~is_water(cover) + 15 * clouds.low + 8 * clouds.high)
                )
                images[name].flat[pixels] = thermal[name] + sunlit + random.normal(0, channel.noise, len(pixels))
    return images


def _thermal(platform: str, columns: Background, clouds: Clouds, cover: Array, zenith: Array) -> dict[str, Array]:
    model = load_model(platform)
    roles = [instrument_on(platform).channels[name].role for name in model.channels]

    def radiance(which: Array | slice, pressure: Array, emissivity: Array, skin: Array | None = None) -> Array:
        profiles = columns.profiles[which]
        top = vertical.value_at(profiles[:, TEMPERATURE], pressure) if skin is None else skin
        result = rtm.simulate(model, profiles, pressure, top, emissivity, zenith[which])
        return planck.radiance(model.bands, result.brightness_temperature)

    ground = load_emissivities(platform, model.channels).at(cover, zenith)
    total = radiance(slice(None), columns.surface_pressure, ground, columns.skin_temperature)
    low, high = clouds.low > 0, clouds.high > 0
    droplets = np.array([_DROPLET_EMISSIVITY.get(role, 0.99) for role in roles])
    total[low] += clouds.low[low, None] * (
        radiance(low, columns.surface_pressure[low] - _LOW_TOP, droplets) - total[low]
    )
    hidden = 1 - (1 - clouds.high[high, None]) ** np.array([_ICE_ABSORPTION.get(role, 1) for role in roles])
    total[high] += hidden * (radiance(high, np.full(high.sum(), _HIGH_TOP), np.ones(1)) - total[high])
    return dict(zip(model.channels, planck.brightness_temperature(model.bands, total).T, strict=True))


def _albedo(role: str, clouds: Clouds, cover: Array) -> Array:
    water, vegetation, desert, low, high = _ALBEDO[role]
    albedo = np.where(is_water(cover), water, np.where(is_arid(cover), desert, vegetation))
    albedo = albedo + clouds.low * (low - albedo)
    return albedo + clouds.high**2 * (high - albedo)
