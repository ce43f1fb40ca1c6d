"""The fast model in plain NumPy and double precision. The training uses it, and tests hold the kernel to it."""

import numpy as np

from geosonde.physics import planck
from geosonde.physics.constants import LEVELS, N_LAYERS, TEMPERATURE, Array
from geosonde.physics.rtm import PATH_WEIGHT, FastModel


def predictors(exponents: Array, reference: Array, layer_means: Array, zenith: Array) -> Array:
    """Return the (profile, layer, predictor) products that the regression uses, in plain NumPy.

    The variables are the secant of `zenith` (degrees); the (profile, quantity, layer) means over those of the
    reference; and the same ratio for their weighted sums from space down to the layer.
    """
    secant = np.broadcast_to(1 / np.cos(np.radians(zenith))[:, None, None], (len(zenith), 1, N_LAYERS))
    paths = np.cumsum(PATH_WEIGHT * layer_means, axis=-1) / np.cumsum(PATH_WEIGHT * reference, axis=-1)
    variables = np.concatenate([secant, layer_means / reference, paths], axis=1)
    return np.exp(np.log(variables).transpose(0, 2, 1) @ exponents.T)


def brightness_temperature(
    model: FastModel,
    profiles: Array,
    surface_pressure: Array,
    skin_temperature: Array,
    emissivity: Array,
    zenith: Array,
) -> Array:
    """Return what `rtm.simulate` does first, for profiles on the 54 levels over a surface at up to 1050 hPa."""
    share = np.clip((surface_pressure[:, None] - LEVELS[:-1]) / np.diff(LEVELS), 0, 1)[:, None]  # above ground
    means = profiles[..., :-1] + share / 2 * np.diff(profiles.astype(float))
    depth = np.einsum("nlp,clp->ncl", predictors(model.exponents, model.reference, means, zenith), model.coefficients)
    depth = np.maximum(depth, 0) * share
    emitted = planck.radiance(model.bands[:, None], means[:, None, TEMPERATURE]) * (1 - np.exp(-depth))
    to_bottom, total = np.cumsum(depth, axis=-1), depth.sum(axis=-1)
    upwelling = (emitted * np.exp(depth - to_bottom)).sum(axis=-1)
    downwelling = (emitted * np.exp(to_bottom - total[..., None])).sum(axis=-1)
    leaving = emissivity * planck.radiance(model.bands, skin_temperature[:, None]) + (1 - emissivity) * downwelling
    return planck.brightness_temperature(model.bands, upwelling + np.exp(-total) * leaving)
