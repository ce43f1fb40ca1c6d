"""The arithmetic of the fast model. `rtm.py` is its front end and explains the method.

Profiles are taken `LANES` at a time and every inner loop runs across them, so that the compiler vectorises it.
Nothing here checks its input. All helpers stay in this one file because numba's cache notices changes only there.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from geosonde.physics.constants import LEVELS, N_LAYERS, Array

LANES = 128
# What a predictor is a product of: the secant, then temperature, humidity and ozone in the layer, then the same
# three summed along the path from space.
_N_VARIABLES = 7

# Not reordering: with it, freshly compiled code and the same code from the cache differ in the last bit.
_LIBERTIES = {"nnan", "ninf", "nsz", "contract"}
_compiled = njit(cache=True, nogil=True, fastmath=_LIBERTIES, error_model="numpy")
_inlined = njit(inline="always", fastmath=_LIBERTIES, error_model="numpy")
f32 = np.float32
_Pieces = tuple[Array, Array, Array, Array]  # each lane's count, layers, levels and weights: see `_find_pieces`


class Tables(NamedTuple):
    """A model's coefficients, arranged for the kernel."""

    reference: Array  # (quantity, layer)
    path_weight: Array  # (quantity, layer)
    path_reference: Array  # (quantity, layer)
    exponents: Array  # (predictor, variable)
    depth_weights: Array  # (layer, channel, predictor)
    slope_weights: Array  # (layer, variable and channel, predictor): by ln of each variable but the secant
    planck: Array  # (channel, 4)


class Outputs(NamedTuple):
    """What the kernel fills. An array with no profiles is not computed."""

    brightness_temperature: Array  # (profile, channel)
    surface_terms: Array  # (3, profile, channel): transmittance, upwelling, downwelling
    surface_jacobian: Array  # (2, profile, channel): skin temperature, emissivity
    profile_jacobian: Array  # (level, quantity and channel, profile)
    optical_depth: Array  # (profile, channel, layer)
    layer_temperature: Array  # (profile, layer)


@_inlined
def _exp(x: np.float32) -> np.float32:
    """Return exp(x) to float32 precision in a form that vectorises, which the C library's does not."""
    x = min(max(x, f32(-80)), f32(80))
    power = np.floor(x * f32(1.442695041) + f32(0.5))
    r = x - power * f32(0.6931471806)
    series = f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720))
    series = f32(1) + r * (f32(1) + r * (f32(1 / 2) + r * (f32(1 / 6) + r * series)))
    return series * np.int32((np.int32(power) + np.int32(127)) << np.int32(23)).view(np.float32)


@_inlined
def _log(x: np.float32) -> np.float32:
    """Return ln(x) for positive x, in a form that vectorises."""
    bits = f32(x).view(np.int32)
    power = np.int32((bits - np.int32(0x3F3504F3)) >> np.int32(23))  # leaves a mantissa between √½ and √2
    mantissa = np.int32(bits - (power << np.int32(23))).view(np.float32)
    z = (mantissa - f32(1)) / (mantissa + f32(1))
    square = z * z
    series = f32(2) + square * (f32(2 / 3) + square * (f32(2 / 5) + square * f32(2 / 7)))
    return f32(power) * f32(0.6931471806) + z * series


@_compiled
def _find_pieces(pressure: Array, surface: float, layers: Array, levels: Array, weights: Array, shares: Array) -> int:
    """Express each fixed layer's mean as a weighted sum of the given levels, and return the number of terms.

    The profile is linear in pressure between its levels and constant below its last. Term i adds `weights[i]` of
    level `levels[i]` to layer `layers[i]`. `shares` receives the part of each layer that is above ground.
    """
    count, below = 0, 0
    last = len(pressure) - 1
    while last > 0 and pressure[last] < 0:
        last -= 1
    for layer in range(N_LAYERS):
        top, bottom = LEVELS[layer], LEVELS[layer + 1]
        # The last layer stretches to a surface below 1050 hPa.
        end = surface if layer == N_LAYERS - 1 else min(bottom, surface)
        shares[layer] = max(end - top, 0.0) / (bottom - top)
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


@_compiled
def _average_layers(
    profile: Array, reference: Array, count: int, layers: Array, levels: Array, weights: Array, means: Array, lane: int
) -> None:
    """Fill one lane of the (quantity, layer, lane) means. What the profile does not cover takes the reference."""
    term = 0
    for layer in range(N_LAYERS):
        uncovered, temperature, humidity, ozone = f32(1), f32(0), f32(0), f32(0)
        while term < count and layers[term] == layer:
            uncovered -= weights[term]
            temperature += weights[term] * profile[0, levels[term]]
            humidity += weights[term] * profile[1, levels[term]]
            ozone += weights[term] * profile[2, levels[term]]
            term += 1
        if uncovered < f32(1e-5):  # rounding, which would swamp a very dry layer
            uncovered = f32(0)
        means[0, layer, lane] = temperature + uncovered * reference[0, layer]
        means[1, layer, lane] = max(humidity + uncovered * reference[1, layer], f32(1e-9))
        means[2, layer, lane] = max(ozone + uncovered * reference[2, layer], f32(1e-11))


@_compiled
def _regress(tables: Tables, means: Array, secant: Array, paths: Array, predictors: Array, regressed: Array) -> None:
    """Fill `paths`, (layer, predictor, lane) `predictors` and the (layer, channel, lane) depths in `regressed`."""
    logs = np.empty((_N_VARIABLES, LANES), f32)
    sums = np.zeros((3, LANES), f32)
    exponents = tables.exponents
    for lane in range(LANES):
        logs[0, lane] = _log(secant[lane])
    for layer in range(N_LAYERS):
        for quantity in range(3):
            weight = tables.path_weight[quantity, layer]
            scale = f32(1) / tables.reference[quantity, layer]
            path_scale = f32(1) / tables.path_reference[quantity, layer]
            for lane in range(LANES):
                sums[quantity, lane] += weight * means[quantity, layer, lane]
            for lane in range(LANES):
                paths[quantity, layer, lane] = sums[quantity, lane]
            for lane in range(LANES):
                logs[1 + quantity, lane] = _log(means[quantity, layer, lane] * scale)
            for lane in range(LANES):
                logs[4 + quantity, lane] = _log(sums[quantity, lane] * path_scale)
        for predictor in range(len(exponents)):
            e0, e1, e2, e3, e4, e5, e6 = exponents[predictor]
            for lane in range(LANES):
                local = e0 * logs[0, lane] + e1 * logs[1, lane] + e2 * logs[2, lane] + e3 * logs[3, lane]
                along_path = e4 * logs[4, lane] + e5 * logs[5, lane] + e6 * logs[6, lane]
                predictors[layer, predictor, lane] = _exp(local + along_path)
        np.dot(tables.depth_weights[layer], predictors[layer], regressed[layer])


@_inlined
def _planck(
    temperature: np.float32, c1: np.float32, c2: np.float32, offset: np.float32, slope: np.float32
) -> tuple[np.float32, np.float32]:
    """Return the band radiance and its derivative by temperature."""
    inverse = f32(1) / (offset + slope * temperature)
    occupancy = f32(1) / (_exp(c2 * inverse) - f32(1))
    return c1 * occupancy, c1 * occupancy * (f32(1) + occupancy) * c2 * slope * inverse * inverse


# Rows of the (row, level, lane) work array that the two sweeps share.
_DEPTH, _PASSED, _SOURCE, _SOURCE_SLOPE, _TO_SPACE, _DOWN = range(6)
# Rows of the (row, lane) work array.
_SKIN, _EMISSIVITY, _UP, _LEAVING, _REFLECTED, _KELVIN_PER_RADIANCE, _BRIGHTNESS, _BY_SKIN, _BY_EMISSIVITY = range(9)


@_compiled
def _sweep_down(
    planck: Array, regressed: Array, channel: int, temperature: Array, shares: Array, work: Array, ends: Array
) -> None:
    """Integrate one channel from space to a specular surface."""
    c1, c2, offset, slope = planck
    depth, passed, source, source_slope = work[_DEPTH], work[_PASSED], work[_SOURCE], work[_SOURCE_SLOPE]
    to_space, down, up = work[_TO_SPACE], work[_DOWN], ends[_UP]
    for lane in range(LANES):
        to_space[0, lane], down[0, lane], up[lane] = 1, 0, 0
    for layer in range(N_LAYERS):
        for lane in range(LANES):
            depth[layer, lane] = max(regressed[layer, channel, lane], f32(0)) * shares[layer, lane]
        for lane in range(LANES):
            passed[layer, lane] = _exp(-min(depth[layer, lane], f32(20)))
        for lane in range(LANES):
            source[layer, lane], source_slope[layer, lane] = _planck(temperature[layer, lane], c1, c2, offset, slope)
        for lane in range(LANES):
            emitted = source[layer, lane] * (f32(1) - passed[layer, lane])
            up[lane] += emitted * to_space[layer, lane]
            down[layer + 1, lane] = down[layer, lane] * passed[layer, lane] + emitted
        for lane in range(LANES):
            # The floor keeps products out of the subnormal range, where arithmetic is slow.
            to_space[layer + 1, lane] = max(to_space[layer, lane] * passed[layer, lane], f32(1e-12))
    for lane in range(LANES):
        emissivity, transmittance, sky = ends[_EMISSIVITY, lane], to_space[N_LAYERS, lane], down[N_LAYERS, lane]
        black, black_slope = _planck(ends[_SKIN, lane], c1, c2, offset, slope)
        leaving = emissivity * black + (f32(1) - emissivity) * sky
        brightness = (c2 / _log(f32(1) + c1 / (up[lane] + transmittance * leaving)) - offset) / slope
        kelvin_per_radiance = f32(1) / _planck(brightness, c1, c2, offset, slope)[1]
        ends[_LEAVING, lane], ends[_REFLECTED, lane] = leaving, transmittance * (f32(1) - emissivity)
        ends[_BRIGHTNESS, lane], ends[_KELVIN_PER_RADIANCE, lane] = brightness, kelvin_per_radiance
        ends[_BY_SKIN, lane] = kelvin_per_radiance * transmittance * emissivity * black_slope
        ends[_BY_EMISSIVITY, lane] = kelvin_per_radiance * transmittance * (black - sky)


@_compiled
def _sweep_up(shares: Array, work: Array, ends: Array, by_depth: Array, by_temperature: Array) -> None:
    """Find the brightness temperature's derivatives by each layer's regressed depth and emitting temperature."""
    # `rising` enters the layer from below; `reflected` is the part of what leaves it downward that reaches space.
    # They are copies, which the compiler knows to overlap nothing else.
    rising, reflected, scale = ends[_LEAVING].copy(), ends[_REFLECTED].copy(), ends[_KELVIN_PER_RADIANCE].copy()
    results = np.empty((2, LANES), f32)
    for layer in range(N_LAYERS - 1, -1, -1):
        for lane in range(LANES):
            passed, source, to_space = (
                work[_PASSED, layer, lane],
                work[_SOURCE, layer, lane],
                work[_TO_SPACE, layer, lane],
            )
            excess, share = source - rising[lane], shares[layer, lane]
            change = to_space * excess + reflected[lane] * (source - work[_DOWN, layer, lane])
            results[0, lane] = scale[lane] * passed * change * (share if work[_DEPTH, layer, lane] > f32(0) else f32(0))
            seen = (to_space + reflected[lane]) * (f32(1) - passed)
            results[1, lane] = scale[lane] * seen * work[_SOURCE_SLOPE, layer, lane]
            rising[lane] += excess * (f32(1) - passed)
            reflected[lane] = max(reflected[lane] * passed, f32(1e-12))
        for lane in range(LANES):
            by_depth[layer, lane] = results[0, lane]
        for lane in range(LANES):
            by_temperature[layer, lane] = results[1, lane]


@_compiled
def _chain_layer(
    layer: int, tables: Tables, slopes: Array, means: Array, paths: Array, swept: Array, below: Array, jacobian: Array
) -> None:
    """Chain one layer's derivatives by depth through the regression, into (quantity and channel, lane) `jacobian`.

    `below` carries the effect that a layer has, through the paths, on the layers under it.
    """
    channels, per_path, per_mean = len(tables.planck), np.empty(LANES, f32), np.empty(LANES, f32)
    for quantity in range(3):
        weight, direct = tables.path_weight[quantity, layer], f32(quantity == 0)
        for lane in range(LANES):
            per_path[lane], per_mean[lane] = (
                f32(1) / paths[quantity, layer, lane],
                f32(1) / means[quantity, layer, lane],
            )
        for channel in range(channels):
            row = quantity * channels + channel
            path_row = row + 3 * channels
            for lane in range(LANES):
                below[row, lane] += swept[0, channel, layer, lane] * slopes[path_row, lane] * per_path[lane]
            for lane in range(LANES):
                own = swept[0, channel, layer, lane] * slopes[row, lane] * per_mean[lane]
                jacobian[row, lane] = own + weight * below[row, lane] + direct * swept[1, channel, layer, lane]


@_compiled
def _take_weights(layer: int, pieces: _Pieces, by_level: Array) -> tuple[int, int]:
    """Move a layer's pieces, the last ones left, into (level, lane) `by_level`. Return the range of their levels."""
    left, layers, levels, weights = pieces
    start, stop = len(by_level), 0
    for lane in range(LANES):
        term = left[lane] - 1
        while term >= 0 and layers[lane, term] == layer:
            level: Any = np.int64(levels[lane, term])
            by_level[level, lane] = weights[lane, term]
            start, stop, term = min(start, level), max(stop, level + 1), term - 1
        left[lane] = term + 1
    return start, stop


@_compiled
def _fill_jacobian(
    tables: Tables, predictors: Array, means: Array, paths: Array, swept: Array, pieces: _Pieces, out: Array, first: int
) -> None:
    """Work up through the layers, applying the transpose of the layer averaging to the profiles from `first` on."""
    levels, rows, count = out.shape
    slopes, jacobian = np.empty((2 * rows, LANES), f32), np.empty((rows, LANES), f32)
    below, by_level = np.zeros((rows, LANES), f32), np.zeros((levels, LANES), f32)
    total = np.zeros((levels, rows, LANES), f32)  # summing in `out` would read fresh memory, at a page fault more
    for layer in range(N_LAYERS - 1, -1, -1):
        np.dot(tables.slope_weights[layer], predictors[layer], slopes)
        _chain_layer(layer, tables, slopes, means, paths, swept, below, jacobian)
        start, stop = _take_weights(layer, pieces, by_level)
        for level in range(np.uint64(start), np.uint64(max(start, stop))):  # unsigned indices need no wrapping
            for row in range(rows):
                for lane in range(LANES):
                    total[level, row, lane] += by_level[level, lane] * jacobian[row, lane]
            by_level[level] = 0
    used, offset = np.uint64(min(LANES, count - first)), np.uint64(first)
    for level in range(levels):
        for row in range(rows):
            for lane in range(used):
                out[level, row, offset + lane] = total[level, row, lane]


@_compiled
def _store(work: Array, ends: Array, out: Outputs, first: int, used: int, channel: int) -> None:
    brightness, terms, surface_jacobian = out.brightness_temperature, out.surface_terms, out.surface_jacobian
    for lane in range(used):
        profile = first + lane
        brightness[profile, channel] = ends[_BRIGHTNESS, lane]
        terms[0, profile, channel] = work[_TO_SPACE, N_LAYERS, lane]
        terms[1, profile, channel] = ends[_UP, lane]
        terms[2, profile, channel] = work[_DOWN, N_LAYERS, lane]
        surface_jacobian[0, profile, channel] = ends[_BY_SKIN, lane]
        surface_jacobian[1, profile, channel] = ends[_BY_EMISSIVITY, lane]
    depth = out.optical_depth
    if len(depth):
        for lane in range(used):
            for layer in range(N_LAYERS):
                depth[first + lane, channel, layer] = work[_DEPTH, layer, lane]


@_compiled
def run(
    tables: Tables,
    pressure: Array,
    profiles: Array,
    surface_pressure: Array,
    skin_temperature: Array,
    emissivity: Array,
    secant: Array,
    out: Outputs,
) -> None:
    """Fill `out`. `pressure` is (profile, level) or (1, level), top first; negative values pad its end."""
    most_terms = 2 * N_LAYERS + profiles.shape[2] + 2
    counts, weights = np.zeros(LANES, np.int64), np.empty((LANES, most_terms), f32)
    layers, levels = np.empty((LANES, most_terms), np.uint16), np.empty((LANES, most_terms), np.uint16)
    means, paths = np.empty((3, N_LAYERS, LANES), f32), np.empty((3, N_LAYERS, LANES), f32)
    predictors = np.empty((N_LAYERS, len(tables.exponents), LANES), f32)
    regressed = np.empty((N_LAYERS, len(tables.planck), LANES), f32)
    swept = np.empty((2, len(tables.planck), N_LAYERS, LANES), f32)  # derivatives by depth, and by temperature
    work, ends = np.empty((6, N_LAYERS + 1, LANES), f32), np.empty((9, LANES), f32)
    shares, lane_secant = np.empty((N_LAYERS, LANES), f32), np.empty(LANES, f32)

    for first in range(0, len(profiles), LANES):
        used = min(LANES, len(profiles) - first)
        for lane in range(LANES):
            profile = first + min(lane, used - 1)  # spare lanes repeat the last profile
            terms = layers[lane], levels[lane], weights[lane]
            own_levels = pressure[min(profile, len(pressure) - 1)]
            counts[lane] = _find_pieces(own_levels, surface_pressure[profile], *terms, shares[:, lane])
            _average_layers(profiles[profile], tables.reference, counts[lane], *terms, means, lane)
            lane_secant[lane], ends[_SKIN, lane] = secant[profile], skin_temperature[profile]
            if len(out.layer_temperature):
                for layer in range(N_LAYERS):
                    out.layer_temperature[profile, layer] = means[0, layer, lane]
        _regress(tables, means, lane_secant, paths, predictors, regressed)

        for channel in range(len(tables.planck)):
            for lane in range(LANES):
                ends[_EMISSIVITY, lane] = emissivity[first + min(lane, used - 1), channel]
            _sweep_down(tables.planck[channel], regressed, channel, means[0], shares, work, ends)
            _store(work, ends, out, first, used, channel)
            if out.profile_jacobian.size:
                _sweep_up(shares, work, ends, swept[0, channel], swept[1, channel])
        if out.profile_jacobian.size:
            pieces = counts, layers, levels, weights
            _fill_jacobian(tables, predictors, means, paths, swept, pieces, out.profile_jacobian, first)
