"""The cloud mask's tests. Each returns a margin: positive means cloud, 1 is a clear call, NaN is "does not apply".

The kinds of test are those of Saunders and Kriebel (1988) and Derrien and Le Gléau (2005). Every threshold is our
own. They allow for a forecast whose skin temperature is several kelvin out and whose humidity is a third out.
"""

from collections.abc import Callable
from enum import IntFlag
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import LAPSE_RATE, Array
from geosonde.physics.emissivity import SEA, SNOW_AND_ICE, is_arid, is_water
from geosonde.physics.neighbours import maximum_filter, minimum_filter, uniform_filter

SIMULATED_ROLES = "shortwave", "silicate", "window", "split"
SOLAR_ROLES = "red", "near_infrared", "snow"
HALO = 8  # pixels around a pixel that its result depends on

DAY_UNTIL, REFLECTANCE_UNTIL, NIGHT_FROM = 80.0, 86.0, 92.0  # solar zenith, degrees
_FROZEN_SEA = 272.0  # K
# An error in forecast humidity shifts other differences by these multiples of the split window's.
_WINDOW_PER_SPLIT, _SHORTWAVE_PER_SPLIT = 2.2, 1.5
# The teacher is this much warmer at 3.9 µm than ARTS and LOWTRAN, and than real clear sea.
_SHORTWAVE_MODEL_BIAS = 1.8

f32 = np.float32


class Fired(IntFlag):
    """Which tests found cloud."""

    COLD_WINDOW = 1
    COLD_SEA = 2
    SPLIT_WINDOW_CIRRUS = 4
    SHORTWAVE_CIRRUS = 8
    ICE_OR_DUST = 16
    SHORTWAVE_LOW_CLOUD = 32
    BRIGHT = 64
    THERMAL_TEXTURE = 128
    VISIBLE_TEXTURE = 256
    CLOUD_ACROSS_COAST = 512
    CIRRUS_FRINGE = 1024


THIN_CLOUD = Fired.SPLIT_WINDOW_CIRRUS | Fired.SHORTWAVE_CIRRUS | Fired.ICE_OR_DUST | Fired.CIRRUS_FRINGE


class View(NamedTuple):
    """Some pixels, as (row, column) arrays. NaN marks what is missing."""

    observed: dict[str, Array]  # by role: K, or reflectance in % of an overhead sun's
    simulated: dict[str, Array]  # by role: K, for a clear sky without sun
    skin_temperature: Array  # K, forecast
    cover: Array
    elevation: Array  # m
    zenith: Array  # degrees, as are the next two
    sun_zenith: Array
    glint: Array

    def part(self, index: tuple[slice, ...]) -> "View":
        """Return a part of the view, without copying."""
        by_role = ({role: values[index] for role, values in arrays.items()} for arrays in self[:2])
        return View(*by_role, *(values[index] for values in self[2:]))  # type: ignore[arg-type]


class Evidence:
    """What the tests share. `correction` (K) is how much warmer clear ground looks than it was simulated."""

    def __init__(self, view: View, correction: Array) -> None:
        self.view, self.correction = view, correction
        self.window = view.observed["window"]
        self.warmth = self.window - view.simulated["window"]
        self.split = self._departure("split")
        self.slant = np.minimum(1 / np.cos(np.radians(view.zenith)), f32(6)) - 1
        self.water = is_water(view.cover)
        # Navigation and the map each err by a pixel, so a coast is two pixels wide on either side.
        self.coast = maximum_filter(self.water, 5) & maximum_filter(~self.water, 5)
        self.arid = maximum_filter(is_arid(view.cover), 5)
        self.open_sea = (view.cover == SEA) & ~self.coast & (view.skin_temperature > _FROZEN_SEA)
        self.day, self.night = view.sun_zenith < DAY_UNTIL, view.sun_zenith > NIGHT_FROM
        self.lit = view.sun_zenith < REFLECTANCE_UNTIL

    def _departure(self, role: str) -> Array:
        """Return how far 10.8 µm less another channel exceeds its clear-sky value."""
        return self.warmth - (self.view.observed[role] - self.view.simulated[role])

    @cached_property
    def sea_warmth(self) -> Array:
        """The split-window estimate of how much warmer the sea is than forecast."""
        return self.warmth + _WINDOW_PER_SPLIT * self.split

    @cached_property
    def shortwave(self) -> Array:
        """The departure of 10.8 less 3.9 µm, with the part that humidity explains taken out."""
        return self._departure("shortwave") + _SHORTWAVE_PER_SPLIT * self.split_from_humidity

    @cached_property
    def split_from_humidity(self) -> Array:
        """The part of `split` that humidity can explain: drier air closes only most of the simulated split."""
        simulated = np.maximum(self.view.simulated["window"] - self.view.simulated["split"], 0)
        return _filled(np.maximum(self.split, -0.75 * simulated))

    @cached_property
    def deficit(self) -> Array:
        """How much colder each pixel is at 10.8 µm than its warmest neighbour."""
        return maximum_filter(_filled(self.window), 3) - self.window

    @cached_property
    def sand(self) -> Array:
        """The departure of 10.8 less 8.7 µm, which tells how much more quartz shows than we assumed."""
        return np.where(self.open_sea, f32(0), _filled(self._departure("silicate")))

    @cached_property
    def sun_path(self) -> Array:
        """The sun's secant in a round atmosphere (Li and Shibata 2006); NaN where it is too low to use."""
        height = np.cos(np.radians(self.view.sun_zenith))
        return np.where(self.lit, 24.35 / (2 * height + np.sqrt(498.5225 * height**2 + 1)), f32(np.nan))

    @cached_property
    def reflectance(self) -> dict[str, Array]:
        """Each solar channel's reflectance factor."""
        return {role: self.view.observed[role] / 100 * self.sun_path for role in SOLAR_ROLES}

    @cached_property
    def haze(self) -> Array:
        """How scattering by clear air grows with the two paths; 1 with sun and satellite overhead."""
        return np.minimum(self.sun_path * (self.slant + 1), f32(15))

    @cached_property
    def glitter(self) -> Array:
        """The most that the sun's mirror image adds to the sea's reflectance."""
        return 0.5 * self.haze * np.exp(-np.square(self.view.glint / 24))

    @cached_property
    def snow(self) -> Array:
        """Where sunlit ground is snow or ice: bright, dark at 1.6 and 3.9 µm, and about as cold as forecast."""
        if not self.lit.any():
            return self.lit
        red, dark = self.reflectance["red"], self.reflectance["snow"]
        shortwave = (self.view.observed["shortwave"] - self.window) * self.sun_path
        cold_ground = (self.window < 279) & (self.warmth > -12) & (self.view.skin_temperature < 285) & ~self.open_sea
        return (red > 0.2) & (dark < 0.45 * red) & ~(shortwave > 15) & ~(self.split > 1.2) & cold_ground


def _cold_window(pixels: Evidence) -> Array:
    """Cloud is colder than the coldest clear ground nearby."""
    view = pixels.view
    coldest = minimum_filter(_filled(view.simulated["window"], 999), 3)
    coldest = np.where(pixels.coast, minimum_filter(coldest, 3), coldest)
    # Forecast skin temperature is worst over desert, under a high sun, and in the inversions over snow.
    frozen = (view.skin_temperature < 268) | (view.cover == SNOW_AND_ICE) | pixels.snow
    land = f32(6) + f32(3) * pixels.arid + f32(2) * pixels.day + f32(4) * frozen + f32(2) * pixels.coast
    allowed = np.where(pixels.open_sea, f32(5), land) + f32(0.5) * pixels.slant
    return (coldest + pixels.correction - pixels.window - allowed) / 4


def _cold_sea(pixels: Evidence) -> Array:
    """Low cloud is only a little colder than the sea, but the sea's temperature is well known."""
    upwelling = maximum_filter(~pixels.water, 11)  # which forecasts do not resolve
    allowed = f32(1.6) + f32(0.6) * pixels.slant + f32(1.5) * upwelling
    return _where(pixels.open_sea, (pixels.correction - pixels.sea_warmth - allowed) / 1.5)


def _split_window_cirrus(pixels: Evidence) -> Array:
    """Thin ice absorbs more at 12 µm than at 10.8 µm. Ground that is hotter than forecast does the same."""
    allowed = f32(1.5) + f32(0.4) * pixels.arid + f32(0.15) * np.maximum(pixels.warmth, 0) + f32(0.1) * pixels.slant
    # Moist air that we did not expect also widens the split, but it does not make the window this cold.
    chill = pixels.correction - pixels.sea_warmth - np.where(pixels.open_sea, f32(2), f32(3.5))
    return np.fmax(pixels.split - allowed, np.minimum(pixels.split - f32(0.8), chill / 3))


def _shortwave_cirrus(pixels: Evidence) -> Array:
    """At night, warm ground shows through thin or broken cloud more at 3.9 µm, which is noise in cold scenes."""
    # Opaque cloud narrows the split too, which must not count toward cirrus.
    shortwave = pixels.shortwave - _SHORTWAVE_PER_SPLIT * np.minimum(pixels.split_from_humidity, 0)
    allowed = f32(1) + f32(1.5) * (pixels.arid | pixels.coast)
    return _where(pixels.night & (pixels.window > 250), (-shortwave - allowed) / 2)


def _ice_or_dust(pixels: Evidence) -> Array:
    """No clear surface is warmer at 8.7 µm than at 10.8 µm, but for a strong inversion."""
    return (pixels.view.observed["silicate"] - pixels.window - f32(0.4)) / 1.0


def _shortwave_low_cloud(pixels: Evidence) -> Array:
    """Small droplets emit poorly at 3.9 µm. So does sand, but it does at 8.7 µm too. Sun can only hide the sign."""
    allowed = f32(_SHORTWAVE_MODEL_BIAS + 1.7) + f32(0.5) * pixels.slant + f32(2) * pixels.arid
    sand = np.where(pixels.arid, pixels.sand, np.maximum(pixels.sand - pixels.slant, 0))  # slanted cloud mimics it
    chill = np.clip(pixels.correction - pixels.warmth, 0, 4)  # a weak sign counts for more where it is cold too
    margin = pixels.shortwave - 0.35 * sand + 0.3 * chill - allowed
    beyond_any_desert = pixels.view.observed["silicate"] - pixels.view.observed["shortwave"] - 2.5
    margin = np.where(pixels.arid, np.minimum(margin, beyond_any_desert), margin)
    # 3.9 µm is noisy and fog lies in sheets, so the neighbours must agree.
    margin = np.minimum(margin, uniform_filter(np.clip(_filled(margin), -1, 2), 3) - f32(0.1))
    return _where(~pixels.day & (pixels.window > 250), margin / 1.5)


def _bright(pixels: Evidence) -> Array:
    """Cloud is bright and white. Bright soil is brighter still at 1.6 µm, and a salt pan is hot."""
    red, near_infrared, dark = (pixels.reflectance[role] for role in SOLAR_ROLES)
    sea = np.where(np.isnan(near_infrared), red - 0.02 * pixels.haze, near_infrared)
    sea = (sea - 0.06 - 0.015 * pixels.haze - pixels.glitter) / 0.06
    land = (red - 0.17 - 0.02 * pixels.haze - pixels.glitter * (pixels.water | pixels.coast)) / 0.1
    # What is brighter than any soil need not be white. But without 1.6 µm, cold ground that bright may be snow.
    maybe_snow = np.isnan(dark) & (pixels.view.skin_temperature < 278)
    dazzling = np.where(maybe_snow, f32(-1), land - 2 - f32(2) * pixels.arid)
    land = np.fmax(dazzling, np.minimum(land, (1.2 * red - dark) / 0.05))
    land = np.minimum(
        land, np.where(pixels.arid, (pixels.correction - pixels.warmth - 2) / 3, (303 - pixels.window) / 3)
    )
    return _where(~pixels.snow & np.isfinite(red), np.where(pixels.open_sea, sea, land))


def _thermal_texture(pixels: Evidence) -> Array:
    """A pixel that is colder than its neighbour, on even ground, is partly cloudy."""
    relief = (maximum_filter(pixels.view.elevation, 3) - minimum_filter(pixels.view.elevation, 3)).astype(f32)
    land = f32(3) + f32(2) * ~pixels.night + f32(2) * pixels.arid + f32(3 * LAPSE_RATE) * relief
    allowed = np.where(pixels.open_sea, f32(1) + f32(0.15) * pixels.slant, land)
    return _where(~pixels.coast, pixels.deficit / allowed - 1)


def _visible_texture(pixels: Evidence) -> Array:
    """A pixel that is brighter than its neighbour, and over land colder too, is partly cloudy."""
    red = pixels.reflectance["red"]
    excess = red - minimum_filter(_filled(red, 9), 3)
    land = np.minimum(excess / 0.05 - 1, pixels.deficit / 2 - 1)
    margin = np.where(pixels.open_sea, excess / (0.025 + 0.2 * pixels.glitter) - 1, land)
    return _where(pixels.day & ~pixels.coast & ~pixels.arid & ~maximum_filter(pixels.snow, 3), margin)


def _cirrus_fringe(pixels: Evidence, fired: Array) -> Array:
    """Beside cirrus a faint sign is enough. A fringe that was missed would be retrieved as a ring of moist air."""
    clear = (fired == 0) & np.isfinite(pixels.split)
    beside = maximum_filter(fired & THIN_CLOUD.value > 0, 7)
    wider = pixels.split - minimum_filter(np.where(clear, pixels.split, f32(9)), 11) - f32(0.5)
    colder = maximum_filter(_filled(pixels.warmth, -99), 11) - pixels.warmth - f32(1)
    return _where(beside, np.minimum(np.minimum(wider, colder), pixels.split))


def _cloud_across_coast(pixels: Evidence, fired: Array) -> Array:
    """The other tests are lenient on a coast, so a deck that covers the ground beside it is taken to cross it."""
    cloudy, beside = fired > 0, ~pixels.coast & np.isfinite(pixels.warmth)
    clouds, total = (uniform_filter(part.astype(f32), 7) for part in (cloudy & beside, beside))
    warmest_cloud = maximum_filter(np.where(cloudy & beside, pixels.window, f32(0)), 7)
    margin = np.minimum((clouds - 0.5 * total - 0.03) * 3, warmest_cloud - pixels.window)
    return _where(pixels.coast, margin)


def _filled(values: Array, fill: float = 0) -> Array:
    return np.where(np.isnan(values), f32(fill), values)


def _where(applies: Array, margin: Array) -> Array:
    return np.where(applies, margin, f32(np.nan))


SPECTRAL_TESTS: dict[Fired, Callable[[Evidence], Array]] = {
    Fired.COLD_WINDOW: _cold_window,
    Fired.COLD_SEA: _cold_sea,
    Fired.SPLIT_WINDOW_CIRRUS: _split_window_cirrus,
    Fired.SHORTWAVE_CIRRUS: _shortwave_cirrus,
    Fired.ICE_OR_DUST: _ice_or_dust,
    Fired.SHORTWAVE_LOW_CLOUD: _shortwave_low_cloud,
    Fired.BRIGHT: _bright,
}
TEXTURE_TESTS: dict[Fired, Callable[[Evidence], Array]] = {
    Fired.THERMAL_TEXTURE: _thermal_texture,
    Fired.VISIBLE_TEXTURE: _visible_texture,
}
# These run last, on what the others have found.
NEIGHBOUR_TESTS: dict[Fired, Callable[[Evidence, Array], Array]] = {
    Fired.CLOUD_ACROSS_COAST: _cloud_across_coast,
    Fired.CIRRUS_FRINGE: _cirrus_fringe,
}
SUNLIT_TESTS = Fired.BRIGHT | Fired.VISIBLE_TEXTURE
