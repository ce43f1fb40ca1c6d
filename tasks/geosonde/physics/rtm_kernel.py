"""The arithmetic of the fast model. `rtm.py` is its front end and explains the method; `rtm_plain.py` restates it.

The profile is the last axis of each array here, and nothing checks its input.
"""

from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import LEVELS, N_LAYERS, N_LEVELS, Array
from geosonde.physics.simd import LANES, Lanes, get, inlined, kernel, load, put, scratch, splat, store, where

# What a predictor is a product of: the secant, then temperature, humidity and ozone in the layer, then the same
# three summed along the path from space. They are the first rows of a table of powers, and the next row is 1.
N_VARIABLES = 7
ROOT, RECIPROCAL = -1, -2  # in place of a second factor, in `Tables.recipe`
TOGETHER = 4  # channels in one pass of the regression
# What the air is given as: amounts on the levels, the same with the gases as logarithms, or the layers' means.
ON_LEVELS, LOGARITHMS, AVERAGED = range(3)
_LEAST = np.array([0, 1e-9, 1e-11], np.float32)
_FAINTEST = 1e-12  # keeps products out of the subnormal range, where arithmetic is slow


class Tables(NamedTuple):
    """A model's coefficients, arranged for the kernel."""

    scales: Array  # (layer, variable but the secant): one over its reference value
    path_weight: Array  # (quantity, layer)
    recipe: Array  # (further row of the table of powers, 2): the earlier rows that it is made of
    # The depth, then its derivative by ln of each variable but the secant, are each a sum of some terms.
    first_terms: Array  # (sum + 1,)
    term_rows: Array  # (term,)
    weights: Array  # (layer, pass, term, TOGETHER)
    planck: Array  # (channel, 4)


class Outputs(NamedTuple):
    """What the kernel fills. An array with no profiles is not computed."""

    surface: Array  # (6, channel, profile): the first six of `rtm.Simulation`
    jacobian: Array  # (quantity and level, channel, profile), and two rows to spare
    optical_depth: Array  # (layer, channel, profile)
    layer_temperature: Array  # (layer, profile)


# Rows of the work arrays: by layer; by quantity and level; and of one channel, by layer.
_SHARE, _LOWER = range(2)
_AMOUNT, _MEAN, _PER_MEAN, _PER_PATH = range(4)
_PASSED, _SOURCE, _SOURCE_SLOPE, _TO_SPACE, _DOWN = range(5)


@inlined
def _planck(temperature: Lanes, bands: Array, channel: int) -> tuple[Lanes, Lanes]:
    """Return the band radiance and its derivative by temperature."""
    c1, c2, offset, slope = bands[channel, 0], bands[channel, 1], bands[channel, 2], bands[channel, 3]
    inverse = 1 / (offset + slope * temperature)
    occupancy = 1 / (np.exp(c2 * inverse) - 1)
    return c1 * occupancy, c1 * c2 * slope * occupancy * (1 + occupancy) * inverse * inverse


@inlined
def _average(given: Array, form: int, surface: Lanes, first: int, layers: Array, air: Array) -> None:
    """Find the share of each layer that is above ground, its lower level's weight in its mean, and the means."""
    for layer in range(N_LAYERS):
        share = np.maximum(surface - LEVELS[layer], 0) * (1 / (LEVELS[layer + 1] - LEVELS[layer]))
        share = share if layer == N_LAYERS - 1 else np.minimum(share, 1)  # the last stretches to a surface below it
        put(layers, (_SHARE, layer), share)
        put(
            layers, (_LOWER, layer), where(share > 1, 1 - 0.5 / share, 0.5 * share) * (0.0 if form == AVERAGED else 1.0)
        )
    for quantity in range(3):
        for level in range(N_LEVELS):
            value = load(given, (quantity * N_LEVELS + level, first))
            put(air, (_AMOUNT, quantity, level), np.exp(value) if quantity and form == LOGARITHMS else value)
        for layer in range(N_LAYERS):
            upper, lower = get(air, (_AMOUNT, quantity, layer)), get(air, (_AMOUNT, quantity, layer + 1))
            mean = upper + get(layers, (_LOWER, layer)) * (lower - upper)
            put(air, (_MEAN, quantity, layer), np.maximum(mean, _LEAST[quantity]))


@inlined
def _regress(tables: Tables, air: Array, powers: Array, paths: Array, sums: Array) -> None:
    """Fill the (sum, channel, layer) `sums`: the depths, and if there is room their derivatives."""
    scales, path_weight, recipe, first_terms, term_rows, weights, _ = tables
    for layer in range(N_LAYERS):
        for quantity in range(3):
            mean = get(air, (_MEAN, quantity, layer))
            path = path_weight[quantity, layer] * mean + (get(paths, quantity) if layer else splat(0))
            put(paths, quantity, path)
            put(powers, 1 + quantity, mean * scales[layer, quantity])
            put(powers, 4 + quantity, path * scales[layer, 3 + quantity])
            if len(sums) > 1:
                put(air, (_PER_MEAN, quantity, layer), 1 / mean)
                put(air, (_PER_PATH, quantity, layer), 1 / path)
        for step in range(np.uint64(len(recipe))):
            value, other = get(powers, recipe[step, 0]), recipe[step, 1]
            value = value * get(powers, other) if other >= 0 else np.sqrt(value) if other == ROOT else 1 / value
            put(powers, N_VARIABLES + 1 + np.int64(step), value)
        for which in range(len(sums)):
            for turn in range(weights.shape[1]):
                a = b = c = d = splat(0)
                for term in range(first_terms[which], first_terms[which + 1]):
                    value = get(powers, term_rows[term])
                    a, b = a + weights[layer, turn, term, 0] * value, b + weights[layer, turn, term, 1] * value
                    c, d = c + weights[layer, turn, term, 2] * value, d + weights[layer, turn, term, 3] * value
                put(sums, (which, TOGETHER * turn, layer), a)
                put(sums, (which, TOGETHER * turn + 1, layer), b)
                put(sums, (which, TOGETHER * turn + 2, layer), c)
                put(sums, (which, TOGETHER * turn + 3, layer), d)


@inlined
def _sweep_down(bands: Array, channel: int, sums: Array, layers: Array, air: Array, work: Array) -> tuple:
    """Integrate one channel from space to the surface. Return the transmittance, upwelling and downwelling."""
    # These two loops have no step that waits for the last, so the processor overlaps them.
    for layer in range(N_LAYERS):
        depth = np.maximum(get(sums, (0, channel, layer)), 0) * get(layers, (_SHARE, layer))
        put(sums, (0, channel, layer), depth)
        put(work, (_PASSED, layer), np.exp(-np.minimum(depth, 20)))
    for layer in range(N_LAYERS):
        source, slope = _planck(get(air, (_MEAN, 0, layer)), bands, channel)
        put(work, (_SOURCE, layer), source)
        put(work, (_SOURCE_SLOPE, layer), slope)
    to_space, up, down = splat(1), splat(0), splat(0)
    for layer in range(N_LAYERS):
        put(work, (_TO_SPACE, layer), to_space)
        put(work, (_DOWN, layer), down)
        passed = get(work, (_PASSED, layer))
        emitted = get(work, (_SOURCE, layer)) * (1 - passed)
        up, down, to_space = up + emitted * to_space, down * passed + emitted, np.maximum(to_space * passed, _FAINTEST)
    return to_space, up, down


@inlined
def _sweep_up(
    channel: int, sums: Array, layers: Array, work: Array, rising: Lanes, reflected: Lanes, scale: Lanes
) -> None:
    """Put the result's derivatives by each layer's regressed depth and its temperature in place of two rows of `work`.

    `rising` enters a layer from below; `reflected` is the part of what leaves it downward that reaches space.
    """
    for layer in range(N_LAYERS - 1, -1, -1):
        passed, source, to_space = (
            get(work, (_PASSED, layer)),
            get(work, (_SOURCE, layer)),
            get(work, (_TO_SPACE, layer)),
        )
        change = to_space * (source - rising) + reflected * (source - get(work, (_DOWN, layer)))
        share = where(get(sums, (0, channel, layer)) > 0, get(layers, (_SHARE, layer)), 0)
        put(work, (_PASSED, layer), scale * passed * change * share)
        put(work, (_SOURCE, layer), scale * (to_space + reflected) * (1 - passed) * get(work, (_SOURCE_SLOPE, layer)))
        rising, reflected = rising + (source - rising) * (1 - passed), np.maximum(reflected * passed, _FAINTEST)


@inlined
def _chain(
    weight: Array, channel: int, form: int, sums: Array, layers: Array, air: Array, work: Array, out: Array, first: int
) -> None:
    """Carry those derivatives through the regression and the averaging, to the levels."""
    for quantity in range(3):
        below = carried = splat(0)  # what a layer does through the paths to those under it; the share of its top level
        for level in range(N_LAYERS, -1, -1):
            by_level, layer = carried, level - 1
            if level:
                by_depth = get(work, (_PASSED, layer))
                below += by_depth * get(sums, (4 + quantity, channel, layer)) * get(air, (_PER_PATH, quantity, layer))
                by_mean = by_depth * get(sums, (1 + quantity, channel, layer)) * get(air, (_PER_MEAN, quantity, layer))
                by_mean += weight[quantity, layer] * below + (splat(0) if quantity else get(work, (_SOURCE, layer)))
                lower = get(layers, (_LOWER, layer)) * by_mean
                by_level, carried = carried + lower, by_mean - lower
            if quantity and form == LOGARITHMS:
                by_level *= get(air, (_AMOUNT, quantity, level))
            store(out, (quantity * N_LEVELS + level, channel, first), by_level)


@kernel
def run(tables: Tables, given: Array, form: int, ground: Array, emissivities: Array, out: Outputs) -> None:
    """Fill `out`, given the (quantity and level, profile) air and (channel, profile) emissivities.

    `ground` is (3, profile): surface pressure, skin temperature, and the secant of the zenith angle.
    """
    bands, (results, jacobian, depths, temperatures) = tables.planck, out
    layers, air, work, paths = scratch(2, N_LAYERS), scratch(4, 3, N_LEVELS), scratch(5, N_LAYERS), scratch(3)
    powers = scratch(N_VARIABLES + 1 + len(tables.recipe))
    sums = scratch(N_VARIABLES if jacobian.size else 1, TOGETHER * tables.weights.shape[1], N_LAYERS)
    put(powers, N_VARIABLES, splat(1))
    for first in range(0, ground.shape[1], LANES):
        put(powers, 0, load(ground, (2, first)))
        _average(given, form, load(ground, (0, first)), first, layers, air)
        _regress(tables, air, powers, paths, sums)
        for channel in range(len(bands)):
            passed, up, sky = _sweep_down(bands, channel, sums, layers, air, work)
            emissivity, (black, by_skin) = (
                load(emissivities, (channel, first)),
                _planck(load(ground, (1, first)), bands, channel),
            )
            leaving = emissivity * black + (1 - emissivity) * sky
            effective = bands[channel, 1] / np.log(1 + bands[channel, 0] / (up + passed * leaving))
            brightness = (effective - bands[channel, 2]) / bands[channel, 3]
            scale = 1 / _planck(brightness, bands, channel)[1]
            store(results, (0, channel, first), brightness)
            store(results, (1, channel, first), passed)
            store(results, (2, channel, first), up)
            store(results, (3, channel, first), sky)
            store(results, (4, channel, first), scale * passed * emissivity * by_skin)
            store(results, (5, channel, first), scale * passed * (black - sky))
            if jacobian.size:
                _sweep_up(channel, sums, layers, work, leaving, passed * (1 - emissivity), scale)
                _chain(tables.path_weight, channel, form, sums, layers, air, work, jacobian, first)
        for layer in range(N_LAYERS if depths.size else 0):
            store(temperatures, (layer, first), get(air, (_MEAN, 0, layer)))
            for channel in range(len(bands)):
                store(depths, (layer, channel, first), get(sums, (0, channel, layer)))


@kernel
def fill_levels(bands: Array, depths: Array, layer_temperature: Array, level_temperature: Array, out: Array) -> None:
    """Fill the (4, level, channel, profile) parts of `rtm.LevelRadiances`."""
    for first in range(0, depths.shape[2], LANES):
        for channel in range(len(bands)):
            to_space, up, down = splat(1), splat(0), splat(0)
            for level in range(N_LEVELS):
                if level:
                    passed = np.exp(-load(depths, (level - 1, channel, first)))
                    emitted = _planck(load(layer_temperature, (level - 1, first)), bands, channel)[0] * (1 - passed)
                    up, down, to_space = up + emitted * to_space, down * passed + emitted, to_space * passed
                    to_space = where(to_space > 1e-30, to_space, 0)
                store(out, (0, level, channel, first), to_space)
                store(out, (1, level, channel, first), up)
                store(out, (2, level, channel, first), down)
                cloud = _planck(load(level_temperature, (level, first)), bands, channel)[0]
                store(out, (3, level, channel, first), up + to_space * cloud)
