"""Averaging profiles on any levels over the fast model's layers, and carrying its derivatives back to those levels.

`pressure` is (profile, level) or (1, level) in hPa, top first; negative values pad a profile's end.
"""

import numpy as np

from geosonde.physics.constants import LEVELS, N_LAYERS, N_LEVELS, Array
from geosonde.physics.simd import kernel


@kernel
def _find_pieces(pressure: Array, surface: float, layers: Array, levels: Array, weights: Array) -> int:
    """Express each fixed layer's mean as a weighted sum of the given levels, and return the number of terms.

    The profile is linear in pressure between its levels and constant below its last. Term i adds `weights[i]` of
    level `levels[i]` to layer `layers[i]`.
    """
    count, below = 0, 0
    last = len(pressure) - 1
    while last > 0 and pressure[last] < 0:
        last -= 1
    for layer in range(N_LAYERS):
        top, bottom = LEVELS[layer], LEVELS[layer + 1]
        # The last layer stretches to a surface below 1050 hPa.
        end = surface if layer == N_LAYERS - 1 else min(bottom, surface)
        start = max(top, pressure[0])
        while start < end:
            while below <= last and pressure[below] <= start:
                below += 1
            stop = end if below > last else min(end, pressure[below])
            weight = (stop - start) / (end - top)
            lower = 0.0
            if below <= last:
                lower = weight * ((start + stop) / 2 - pressure[below - 1]) / (pressure[below] - pressure[below - 1])
            if count > 0 and layers[count - 1] == layer and levels[count - 1] == below - 1:
                weights[count - 1] += weight - lower
            else:
                layers[count], levels[count], weights[count] = layer, below - 1, weight - lower
                count += 1
            if below <= last:
                layers[count], levels[count], weights[count] = layer, below, lower
                count += 1
            start = stop
    return count


@kernel
def layer_means(pressure: Array, profiles: Array, surface: Array, reference: Array) -> Array:
    """Return (quantity and 54 rows, profile) means of (profile, quantity, level) values. The last row is spare.

    What a profile does not cover takes the (quantity, layer) reference.
    """
    means, most = np.ones((3 * N_LEVELS, len(profiles)), np.float32), 2 * N_LAYERS + profiles.shape[2] + 2
    layers, levels, weights = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.float32)
    for profile in range(len(profiles)):
        count = _find_pieces(pressure[min(profile, len(pressure) - 1)], surface[profile], layers, levels, weights)
        for quantity in range(3):
            term = 0
            for layer in range(N_LAYERS):
                uncovered, total = 1.0, 0.0
                while term < count and layers[term] == layer:
                    uncovered, total = (
                        uncovered - weights[term],
                        total + weights[term] * profiles[profile, quantity, levels[term]],
                    )
                    term += 1
                # Less than this is rounding, which would swamp a very dry layer.
                means[quantity * N_LEVELS + layer, profile] = (
                    total + (uncovered >= 1e-5) * uncovered * reference[quantity, layer]
                )
    return means


@kernel
def by_given_levels(pressure: Array, surface: Array, by_layer: Array) -> Array:
    """Return (profile, level, quantity and channel) derivatives, given them as (profile, layer, the same)."""
    most, width = 2 * N_LAYERS + pressure.shape[1] + 2, by_layer.shape[2]
    layers, levels, weights = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.float32)
    result = np.zeros((len(surface), pressure.shape[1], width), np.float32)
    for profile in range(len(surface)):
        own = pressure[min(profile, len(pressure) - 1)]
        for term in range(_find_pieces(own, surface[profile], layers, levels, weights)):
            level, layer, weight = np.uint64(levels[term]), np.uint64(layers[term]), weights[term]
            for column in range(width):
                result[profile, level, column] += weight * by_layer[profile, layer, column]
    return result
