"""The teacher: CRTM 2.3's ODPS clear-sky infrared model, forward only, in plain NumPy.

It works in CRTM's units: layer means of temperature (K), water (g/kg of dry air), ozone and CO2 (ppmv), top first.
`on_levels` takes profiles in ours.
"""

from typing import NamedTuple

import numpy as np

from geosonde.physics import planck
from geosonde.physics.constants import OZONE_PPMV, Array
from geosonde.physics.vertical import interpolation_matrix
from geosonde.training.crtm_files import Odps

_MAX_FITTED_ZENITH = 63.6122  # degrees; beyond it CRTM only scales by the secant
_EARTH_RADIUS = 6370.0  # km
_BLOCK = 100  # profiles, whose predictors fit in the cache


class Atmosphere(NamedTuple):
    """Profiles on the teacher's own layers."""

    temperature: Array  # (profile, layer)
    gases: Array  # (profile, gas, layer)


def simulate_layers(
    odps: Odps,
    level_pressure: Array,
    layer_pressure: Array,
    temperature: Array,
    gases: Array,
    skin_temperature: float,
    emissivity: float,
    zenith: float,
) -> Array:
    """Return the (channel,) brightness temperatures of one profile, given on any layers as CRTM takes it."""
    weights = _averaging_weights(np.log(layer_pressure), np.log(odps.layer_pressure))
    atmosphere = Atmosphere((temperature @ weights)[None], (gases @ weights)[None])
    depth = depth_to_space(odps, atmosphere, level_pressure[-1:], np.array([zenith]))
    depth = depth @ interpolation_matrix(odps.level_pressure, level_pressure, logarithmic=True)
    depth[..., 0] = 0
    return radiate(odps.bands, depth, temperature[None], np.array([skin_temperature]), np.array([[emissivity]]))[0]


def on_levels(odps: Odps, pressure: Array, profiles: Array) -> Atmosphere:
    """Average (profile, quantity, level) profiles in our units over the teacher's layers.

    CO2 is put at the top of the teacher's range, about 398 ppmv: the nearest that it gets to today's.
    """
    temperature, humidity, ozone = (profiles @ layer_averaging(pressure, odps.level_pressure)).transpose(1, 0, 2)
    carbon = np.broadcast_to(odps.most_gas[2], ozone.shape)
    return Atmosphere(temperature, np.stack([1000 * humidity / (1 - humidity), ozone * OZONE_PPMV, carbon], axis=1))


def simulate_levels(
    odps: Odps,
    pressure: Array,
    profiles: Array,
    surface_pressure: Array,
    skin_temperature: Array,
    emissivity: Array,
    zenith: Array,
) -> Array:
    """Return (profile, channel) brightness temperatures for the arguments of `physics.rtm.simulate`."""
    atmosphere = on_levels(odps, pressure, profiles)
    depth = np.diff(depth_to_space(odps, atmosphere, surface_pressure, zenith), axis=-1, prepend=0)
    tops, bottoms = odps.level_pressure[:-1], odps.level_pressure[1:]
    share = np.clip(np.log(surface_pressure[:, None] / tops) / np.log(bottoms / tops), 0, 1)
    depth[..., 1:] *= share[:, None, :]
    # The layer that holds the surface emits at the temperature of its part above ground.
    at_top = profiles[:, 0] @ interpolation_matrix(pressure, tops, logarithmic=False)
    temperature = at_top + share * (atmosphere.temperature - at_top)
    return radiate(odps.bands, np.cumsum(depth, axis=-1), temperature, skin_temperature, emissivity)


def layer_averaging(pressure: Array, boundaries: Array) -> Array:
    """Return the (level, layer) weights of the mass mean, between `boundaries`, of a profile linear in pressure."""
    samples = 16
    inside = boundaries[:-1, None] + np.diff(boundaries)[:, None] * (np.arange(samples) + 0.5) / samples
    weights = interpolation_matrix(pressure, inside.ravel(), logarithmic=False)
    return weights.reshape(len(pressure), -1, samples).mean(axis=-1)


def depth_to_space(odps: Odps, atmosphere: Atmosphere, surface_pressure: Array, zenith: Array) -> Array:
    """Return the (profile, channel, level) slant optical depth from each of the teacher's levels to space."""
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(zenith), _BLOCK))
    parts = ((Atmosphere(*(each[at] for each in atmosphere)), surface_pressure[at], zenith[at]) for at in blocks)
    return np.concatenate([_depth_to_space(odps, *part) for part in parts])


def _depth_to_space(odps: Odps, atmosphere: Atmosphere, surface_pressure: Array, zenith: Array) -> Array:
    fitted_zenith = np.radians(np.minimum(zenith, _MAX_FITTED_ZENITH))
    secant = _layer_secants(odps, surface_pressure, fitted_zenith)
    gases = np.clip(atmosphere.gases, odps.least_gas, odps.most_gas)
    components = _predictors(odps, atmosphere.temperature, gases, secant)
    depth = _water_lines(odps, atmosphere.temperature, gases[:, 0], secant)
    for channel, regressions in enumerate(odps.regressions):
        for coefficients, values in zip(regressions, components, strict=True):
            for row, value in zip(coefficients, values, strict=False):
                depth[:, channel] += row * value
    total = np.pad(np.cumsum(np.clip(depth, 0, 20), axis=-1), [(0, 0), (0, 0), (1, 0)])
    return total * (np.cos(fitted_zenith) / np.cos(np.radians(zenith)))[:, None, None]


def radiate(bands: Array, depth: Array, temperature: Array, skin_temperature: Array, emissivity: Array) -> Array:
    """Return brightness temperatures from (profile, channel, level) depths to space that end at the surface."""
    source = planck.radiance(bands[:, None, :], temperature[:, None, :])
    to_space, to_surface = np.exp(-depth), np.exp(depth - depth[..., -1:])
    upwelling = -(source * np.diff(to_space, axis=-1)).sum(axis=-1)
    downwelling = (source * np.diff(to_surface, axis=-1)).sum(axis=-1)
    leaving = emissivity * planck.radiance(bands, skin_temperature[:, None]) + (1 - emissivity) * downwelling
    return planck.brightness_temperature(bands, upwelling + to_space[..., -1] * leaving)


def _averaging_weights(given: Array, fixed: Array) -> Array:
    """Return CRTM's (given, fixed) triangular weights in ln p."""
    weights = np.zeros((len(given), len(fixed)))
    neighbours = np.concatenate([[2 * fixed[0] - fixed[1]], fixed, [2 * fixed[-1] - fixed[-2]]])
    upper, lower = given[:-1], given[1:]
    for layer in range(len(fixed)):
        above = neighbours[layer]
        centre, below = np.minimum(neighbours[layer + 1 : layer + 3], given[-1])
        near = (lower - centre) / (lower - upper)
        if above < centre:
            start, stop = np.maximum(above, upper), np.minimum(centre, lower)
            width = np.where((upper <= centre) & (lower > above), stop - start, 0) / (centre - above)
            first, second = width * (start - above), width * (stop - above)
            moved = np.where(lower >= centre, near * second, 0)
            weights[:-1, layer] += first + moved
            weights[1:, layer] += second - moved
        if centre < below:
            start, stop = np.maximum(centre, upper), np.minimum(below, lower)
            width = np.where((upper < below) & (lower >= centre), stop - start, 0) / (below - centre)
            first, second = width * (below - start), width * (below - stop)
            moved = np.where(upper <= centre, (1 - near) * first, 0)
            weights[:-1, layer] += first - moved
            weights[1:, layer] += second + moved
        if not weights[:, layer].any():
            weights[np.abs(given - fixed[layer]).argmin(), layer] = 1
    return weights / weights.sum(axis=0)


def _layer_secants(odps: Odps, surface_pressure: Array, zenith: Array) -> Array:
    """Return the (profile, layer) secant over a round Earth, with heights from the reference profile."""
    log_pressure = np.log(odps.level_pressure)
    virtual = odps.reference_temperature * (1 + 0.000608 * odps.reference_gas[0])
    height = -np.concatenate([[0], np.cumsum(0.287056 / 9.80665 * virtual * np.diff(log_pressure))])
    height = height[1:] - np.interp(np.log(surface_pressure), log_pressure, height)[:, None]
    return 1 / np.sqrt(1 - (_EARTH_RADIUS * np.sin(zenith)[:, None] / (_EARTH_RADIUS + height)) ** 2)


def _predictors(odps: Odps, temperature: Array, gases: Array, s: Array) -> list[list[Array]]:
    """Return the predictors of the dry, water line, continuum, ozone and CO2 components, in CRTM's notation."""
    levels, reference = odps.level_pressure, odps.reference_temperature
    weight = np.diff(levels) * np.concatenate([levels[:1], levels[2:]])

    def path(values: Array, base: Array, weights: Array | float = weight) -> Array:
        return np.cumsum(weights * values, axis=-1) / np.cumsum(weights * base, axis=-1)

    r, d = temperature / reference, temperature - reference
    h, o, c = (gases / odps.reference_gas).transpose(1, 0, 2)
    wp, op, cp = path(gases, odps.reference_gas).transpose(1, 0, 2)
    tz, tp = path(temperature, reference, 1.0), path(temperature, reference)
    wt = path(gases[:, 0] * temperature, odps.reference_gas[0] * reference)
    a, b = s * h, s * o
    ra, rb = np.sqrt(a), np.sqrt(b)
    return [
        [s, s * r, s * r**2, r, s**2, r**2, tz],
        [a, a * d, a**2, a * d * abs(d), np.sqrt(ra), a**3, ra, ra * d, a**4, h / wt, ra * h / wt, (s * wp) ** 2,
         s * wp, s, s * c],
        [a / r, a * h / r, a * h / r**4, a / r**2, a * h / r**2, a / r**4, a],
        [b, b * d, b * o * op, b**2, b * op, b * np.sqrt(s * op), rb * d, rb, rb * o / op, s * op, (s * op) ** 2],
        [s * r, s * r**2, r, r**2, s, s * c, s * tp, (s * cp) ** 2, tp**3, s * tp * np.sqrt(r)],
    ]  # fmt: skip


def _water_lines(odps: Odps, t: Array, q: Array, secant: Array) -> Array:
    """Return the (profile, channel, layer) depth of water lines, regressed in absorber space."""
    p = np.broadcast_to(odps.layer_pressure, t.shape)
    amount = secant * q * np.diff(odps.level_pressure) / 980.665
    total = np.cumsum(amount, axis=-1)
    alpha, scale, offset = odps.absorber_space
    position = np.log((total - amount / 2 - offset) / scale) / alpha

    def along_path(values: Array) -> Array:
        half = np.cumsum(values * amount, axis=-1) / (2 * total)
        return half + np.pad(half[:, :-1], [(0, 0), (1, 0)])

    terms = [t, p, t**2, p**2, t * p, t**2 * p, t * p**2, (t * p) ** 2, p**0.25, q, q / t**2]
    terms += [along_path(t), along_path(p), secant]
    depth = np.zeros((len(t), len(odps.bands), t.shape[1]))
    for channel, polynomials in enumerate(odps.line_polynomials):
        if polynomials is not None:
            factors = np.polynomial.polynomial.polyval(position, polynomials.T)
            chosen = zip(factors[1:], odps.line_predictors[channel], strict=True)
            log = factors[0] + sum(factor * terms[index] for factor, index in chosen)
            depth[:, channel] = amount * np.where(log < -20, 0, np.exp(np.minimum(log, 20)))
    return depth
