"""The arithmetic of the fast model. `rtm.py` is its front end and explains the method.

Profiles are taken `LANES` at a time and every inner loop runs across them, so that the compiler vectorises it.
Nothing here checks its input. All helpers stay in this one file because numba's cache notices changes only there.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from geosonde.physics.constants import LEVELS, N_LAYERS, Array

LANES = 64
# What a predictor is a product of: the secant, then temperature, humidity and ozone in the layer, then the same
# three summed along the path from space.
N_VARIABLES = 7
TERMS_AT_ONCE = 4

_compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
_inlined = njit(inline="always", fastmath=True, error_model="numpy")
f32 = np.float32


class Tables(NamedTuple):
    """A model's coefficients, arranged for the kernel.

    "Output" 0 is the optical depth; output v is its derivative by the logarithm of variable v.
    """

    reference: Array  # (quantity, layer)
    path_weight: Array  # (quantity, layer)
    path_reference: Array  # (quantity, layer)
    exponents: Array  # (predictor, variable)
    term_count: Array  # (channel, output), a multiple of TERMS_AT_ONCE
    term_predictor: Array  # (channel, output, term)
    term_weight: Array  # (channel, output, layer, term)
    planck: Array  # (channel, 4)


class Outputs(NamedTuple):
    """What the kernel fills. An array with no profiles is not computed."""

    brightness_temperature: Array  # (profile, channel)
    surface_terms: Array  # (3, profile, channel): transmittance, upwelling, downwelling
    surface_jacobian: Array  # (2, profile, channel): skin temperature, emissivity
    profile_jacobian: Array  # (profile, channel, quantity, level), zero on entry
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
def _fill_predictors(tables: Tables, means: Array, secant: Array, paths: Array, predictors: Array) -> None:
    logs = np.empty((N_VARIABLES, LANES), f32)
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


@_compiled
def _regress(count: int, chosen: Array, weights: Array, predictors: Array, out: Array) -> None:
    """Fill (layer, lane) `out` with the weighted sum of the chosen predictors."""
    for layer in range(N_LAYERS):
        for lane in range(LANES):
            out[layer, lane] = 0
        for term in range(0, count, TERMS_AT_ONCE):
            a, b, c, d = chosen[term], chosen[term + 1], chosen[term + 2], chosen[term + 3]
            wa, wb = weights[layer, term], weights[layer, term + 1]
            wc, wd = weights[layer, term + 2], weights[layer, term + 3]
            for lane in range(LANES):
                first = wa * predictors[layer, a, lane] + wb * predictors[layer, b, lane]
                out[layer, lane] += first + wc * predictors[layer, c, lane] + wd * predictors[layer, d, lane]


@_inlined
def _planck(
    temperature: np.float32, c1: np.float32, c2: np.float32, offset: np.float32, slope: np.float32
) -> tuple[np.float32, np.float32]:
    """Return the band radiance and its derivative by temperature."""
    inverse = f32(1) / (offset + slope * temperature)
    occupancy = f32(1) / (_exp(c2 * inverse) - f32(1))
    return c1 * occupancy, c1 * occupancy * (f32(1) + occupancy) * c2 * slope * inverse * inverse


# Rows of the (row, level, lane) work array that the two sweeps share.
_DEPTH, _PASSED, _SOURCE, _SOURCE_SLOPE, _TO_SPACE, _DOWN, _BY_DEPTH, _BY_TEMPERATURE = range(8)
# Rows of the (row, lane) work array.
_SKIN, _EMISSIVITY, _UP, _LEAVING, _REFLECTED, _KELVIN_PER_RADIANCE, _BRIGHTNESS, _BY_SKIN, _BY_EMISSIVITY = range(9)


@_compiled
def _sweep_down(planck: Array, temperature: Array, shares: Array, work: Array, ends: Array) -> None:
    """Integrate one channel from space to a specular surface."""
    c1, c2, offset, slope = planck
    depth, passed, source, source_slope = work[_DEPTH], work[_PASSED], work[_SOURCE], work[_SOURCE_SLOPE]
    to_space, down, up = work[_TO_SPACE], work[_DOWN], ends[_UP]
    for lane in range(LANES):
        to_space[0, lane], down[0, lane], up[lane] = 1, 0, 0
    for layer in range(N_LAYERS):
        for lane in range(LANES):
            depth[layer, lane] = max(depth[layer, lane], f32(0)) * shares[layer, lane]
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
def _sweep_up(shares: Array, work: Array, ends: Array) -> None:
    """Find the brightness temperature's derivatives by each layer's regressed depth and emitting temperature."""
    depth, passed, source, source_slope = work[_DEPTH], work[_PASSED], work[_SOURCE], work[_SOURCE_SLOPE]
    to_space, down, by_depth, by_temperature = work[_TO_SPACE], work[_DOWN], work[_BY_DEPTH], work[_BY_TEMPERATURE]
    # `rising` enters the layer from below; `reflected` is the part of what leaves it downward that reaches space.
    rising, reflected, scale = ends[_LEAVING], ends[_REFLECTED], ends[_KELVIN_PER_RADIANCE]
    for layer in range(N_LAYERS - 1, -1, -1):
        for lane in range(LANES):
            direct = to_space[layer, lane] * (source[layer, lane] - rising[lane])
            indirect = reflected[lane] * (source[layer, lane] - down[layer, lane])
            by_depth[layer, lane] = scale[lane] * passed[layer, lane] * (direct + indirect)
        for lane in range(LANES):
            by_depth[layer, lane] *= shares[layer, lane] * f32(depth[layer, lane] > 0)
        for lane in range(LANES):
            seen = (to_space[layer, lane] + reflected[lane]) * (f32(1) - passed[layer, lane])
            by_temperature[layer, lane] = scale[lane] * seen * source_slope[layer, lane]
        for lane in range(LANES):
            rising[lane] += (source[layer, lane] - rising[lane]) * (f32(1) - passed[layer, lane])
            reflected[lane] = max(reflected[lane] * passed[layer, lane], f32(1e-12))


@_compiled
def _layer_jacobian(
    tables: Tables, channel: int, predictors: Array, means: Array, paths: Array, work: Array, jacobian: Array
) -> None:
    """Chain the derivatives by optical depth through the regression, into (quantity, layer, lane) `jacobian`."""
    counts, chosen, weights = tables.term_count[channel], tables.term_predictor[channel], tables.term_weight[channel]
    by_depth, by_temperature = work[_BY_DEPTH], work[_BY_TEMPERATURE]
    local, along_path = work[_SOURCE], work[_SOURCE_SLOPE]  # both sweeps are done with these rows
    from_below = np.empty(LANES, f32)
    for quantity in range(3):
        _regress(counts[1 + quantity], chosen[1 + quantity], weights[1 + quantity], predictors, local)
        _regress(counts[4 + quantity], chosen[4 + quantity], weights[4 + quantity], predictors, along_path)
        from_below[:] = 0
        for layer in range(N_LAYERS - 1, -1, -1):
            weight = tables.path_weight[quantity, layer]
            for lane in range(LANES):
                from_below[lane] += by_depth[layer, lane] * along_path[layer, lane] / paths[quantity, layer, lane]
            for lane in range(LANES):
                own = by_depth[layer, lane] * local[layer, lane] / means[quantity, layer, lane]
                jacobian[quantity, layer, lane] = own + weight * from_below[lane]
    for layer in range(N_LAYERS):
        for lane in range(LANES):
            jacobian[0, layer, lane] += by_temperature[layer, lane]


@_compiled
def _spread_to_levels(
    jacobian: Array, counts: Array, layers: Array, levels: Array, weights: Array, out: Array, channel: int
) -> None:
    """Apply the transpose of the layer averaging to each lane that holds a profile of `out`."""
    for lane in range(len(out)):
        for term in range(counts[lane]):
            layer, level, weight = layers[lane, term], levels[lane, term], weights[lane, term]
            for quantity in range(3):
                out[lane, channel, quantity, level] += weight * jacobian[quantity, layer, lane]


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
    means, paths, jacobian = np.empty((3, 3, N_LAYERS, LANES), f32)
    predictors = np.empty((N_LAYERS, len(tables.exponents), LANES), f32)
    work, ends = np.empty((8, N_LAYERS + 1, LANES), f32), np.empty((9, LANES), f32)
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
        _fill_predictors(tables, means, lane_secant, paths, predictors)

        for channel in range(len(tables.planck)):
            for lane in range(LANES):
                ends[_EMISSIVITY, lane] = emissivity[first + min(lane, used - 1), channel]
            count, chosen = tables.term_count[channel, 0], tables.term_predictor[channel, 0]
            _regress(count, chosen, tables.term_weight[channel, 0], predictors, work[_DEPTH])
            _sweep_down(tables.planck[channel], means[0], shares, work, ends)
            _store(work, ends, out, first, used, channel)
            if len(out.profile_jacobian):
                _sweep_up(shares, work, ends)
                _layer_jacobian(tables, channel, predictors, means, paths, work, jacobian)
                block = out.profile_jacobian[first : first + used]
                _spread_to_levels(jacobian, counts, layers, levels, weights, block, channel)
