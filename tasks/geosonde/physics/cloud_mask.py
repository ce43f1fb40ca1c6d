"""The cloud mask: a pixel is cloudy if any test in `cloud_tests` says so."""

from collections.abc import Callable, Mapping
from enum import IntFlag
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from geosonde.physics.cloud_tests import (
    NEIGHBOUR_TESTS,
    SOLAR_ROLES,
    SPECTRAL_TESTS,
    SUNLIT_TESTS,
    TEXTURE_TESTS,
    Evidence,
    Fired,
    View,
)
from geosonde.physics.constants import Array
from geosonde.physics.emissivity import SEA

CLEAR, CLOUDY, UNKNOWN = 0, 1, 255

# Our own choices for the surface correction.
_SAMPLING = 4  # pixels
_REACH = 10.0  # samples: the standard deviation of the smoothing, about 120 km
_LEAST_SUPPORT = 0.05  # the clear share of a neighbourhood at which half the correction is trusted
# K. Missed cloud also looks like cold ground, so a correction downward is held tighter, and over sea refused.
_SEA_LIMITS, _LAND_LIMITS = (0.0, 5.0), (-3.0, 10.0)


class Conditions(IntFlag):
    """What a pixel was judged under. Twilight is neither day nor night."""

    DAY = 1
    NIGHT = 2
    WATER = 4
    COAST = 8
    DESERT = 16
    SNOW = 32
    SUN_GLINT = 64
    CHANNEL_MISSING = 128
    NO_IMAGE = 256
    NO_FORECAST = 512
    BEYOND_ZENITH_LIMIT = 1024
    SPACE = 2048
    EXTERNAL_MASK = 4096


class Mask(NamedTuple):
    """The verdict on each pixel."""

    cloud: Array  # CLEAR, CLOUDY or UNKNOWN
    fired: Array  # `Fired`
    conditions: Array  # `Conditions`
    confidence: Array  # 50 (a toss-up) to 100, or UNKNOWN. It ranks verdicts and is not a probability.


class SurfaceCorrection(NamedTuple):
    """How much warmer (K) clear ground looks than it was simulated, on every few pixels."""

    sea: Array
    land: Array

    def at(self, pixels: tuple[slice, slice], cover: Array) -> Array:
        """Return the correction of some rows and columns, given their cover."""
        down, right = (np.arange(part.start, part.stop) // _SAMPLING for part in pixels)
        sea, land = (values[down[0] : down[-1] + 1].take(right, axis=1)[down - down[0]] for values in self)
        return np.where(cover == SEA, sea, land)


def surface_correction(view: View) -> SurfaceCorrection:
    """Estimate the forecast's regional error in skin temperature, from the pixels that a first pass finds clear."""
    sample = view.part((slice(None, None, _SAMPLING),) * 2)
    pixels = Evidence(sample, np.zeros(1, np.float32))
    clear = _run(SPECTRAL_TESTS, pixels)[1] <= 0

    def smooth(values: Array, where: Array, limits: tuple[float, float]) -> Array:
        where = where & clear & np.isfinite(values)
        total, support = (gaussian_filter(np.where(where, part, np.float32(0)), _REACH) for part in (values, 1))
        return np.clip(total / (support + _LEAST_SUPPORT), *limits)

    return SurfaceCorrection(
        smooth(np.minimum(pixels.sea_warmth, pixels.warmth), pixels.open_sea, _SEA_LIMITS),
        smooth(pixels.warmth, ~pixels.water, _LAND_LIMITS),
    )


def classify(view: View, correction: Array, max_zenith: float) -> Mask:
    """Judge each pixel. Those within `cloud_tests.HALO` of the view's edge see only the neighbours that it holds."""
    pixels = Evidence(view, correction)
    fired, margin = _run(SPECTRAL_TESTS | TEXTURE_TESTS, pixels)
    first_pass = fired.copy()
    for flag, test in NEIGHBOUR_TESTS.items():
        second = np.where(first_pass == 0, test(pixels, first_pass), np.float32(np.nan))
        fired |= (second > 0) * np.uint16(flag)
        np.fmax(margin, second, out=margin)
    lacking = np.isnan(view.observed["split"] + view.observed["silicate"])
    lacking |= np.isnan(view.observed["shortwave"]) & (pixels.window > 250)  # in colder scenes it can be below zero
    lacking |= pixels.lit & np.isnan(sum(view.observed[role] for role in SOLAR_ROLES))
    space, in_view = np.isnan(view.zenith), view.zenith <= max_zenith
    no_image, no_forecast = in_view & np.isnan(pixels.window), in_view & np.isnan(view.simulated["window"])
    known = in_view & ~no_image & ~no_forecast
    flags = {
        Conditions.DAY: pixels.day,
        Conditions.NIGHT: pixels.night,
        Conditions.WATER: pixels.water & ~space,
        Conditions.COAST: pixels.coast & ~space,
        Conditions.DESERT: pixels.arid & ~space,
        Conditions.SNOW: pixels.snow & (fired == 0) & known,
        Conditions.SUN_GLINT: pixels.water & pixels.lit & (view.glint < 35),
        Conditions.CHANNEL_MISSING: lacking & known,
        Conditions.NO_IMAGE: no_image,
        Conditions.NO_FORECAST: no_forecast,
        Conditions.BEYOND_ZENITH_LIMIT: ~in_view & ~space,
        Conditions.SPACE: space,
    }
    conditions = np.zeros(space.shape, np.uint16)
    for condition, where in flags.items():
        conditions |= where * np.uint16(condition)

    # Where tests are weak or absent, "clear" is the less certain for it.
    handicapped = (fired == 0) & (lacking | pixels.coast | ~(pixels.day | pixels.night))
    certainty = np.tanh(np.abs(np.where(known, margin, 0)) * np.where(fired == 0, np.float32(2), np.float32(1)))
    confidence = (50.5 + 50 * certainty * np.where(handicapped, np.float32(0.5), np.float32(1))).astype(np.uint8)
    unknown = np.uint8(UNKNOWN)
    return Mask(np.where(known, fired > 0, unknown), fired * known, conditions, np.where(known, confidence, unknown))


def _run(tests: Mapping[Fired, Callable[[Evidence], Array]], pixels: Evidence) -> tuple[Array, Array]:
    """Return which tests fired, and the greatest margin."""
    fired, greatest = np.zeros(pixels.window.shape, np.uint16), np.full(pixels.window.shape, np.nan, np.float32)
    for flag, test in tests.items():
        if flag not in SUNLIT_TESTS or pixels.lit.any():
            margin = test(pixels)
            fired |= (margin > 0) * np.uint16(flag)
            np.fmax(greatest, margin, out=greatest)
    return fired, greatest
