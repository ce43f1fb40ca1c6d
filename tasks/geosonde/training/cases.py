"""Cases with a known truth: real model columns, a forecast of them, and what a satellite would see.

The forecast is a site's own, or the same field displaced. Every error added here is our own figure.
"""

from collections.abc import Callable, Iterator, Set
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.fitted import load_emissivities
from geosonde.inputs.forecast import Background, Forecast
from geosonde.inputs.instrument import instrument_on
from geosonde.inputs.terrain import Terrain
from geosonde.physics import angles
from geosonde.physics.constants import LEVELS, OZONE, Array
from geosonde.physics.emissivity import SEA, Mixture, is_arid, is_water
from geosonde.physics.trust import Widening
from geosonde.physics.vertical import interpolation_matrix
from geosonde.settings import Settings
from geosonde.steps import nwp
from geosonde.steps.sounders import Sample, Sounder, poorly_known
from geosonde.steps.task import ForecastTask

DISPLACEMENT = 100.0, 150.0  # km, in any direction
SKIN_ERROR = 0.4, 2.5  # K over sea and land, on top of the displacement's
EMISSIVITY_ERROR = 0.002, 0.01  # over water and land, shared by the channels; each has half as much again of its own
SAND_ERROR = 0.1, 0.3  # the share of sand, over other land and arid land
# Ozone is so smooth that displacement leaves its column within 1 %. A share of the whole profile, and independent
# shares around these levels (hPa), make that about 3 %.
OZONE_ERROR, OZONE_LAYER_ERRORS = 0.025, {10.0: 0.015, 40.0: 0.025, 120.0: 0.05, 500.0: 0.05}
PIXELS = 9  # in a field
_KILOMETRES_PER_DEGREE, _ORBIT = 111.2, 35_786_000.0
_BLOCK = 2000

# Brightness temperatures (case, thermal channel) of some columns, with their emissivity and zenith angle.
Radiances = Callable[[Background, Array, Array], Array]


class Places(NamedTuple):
    """Where some cases are; each (case,)."""

    latitude: Array
    longitude: Array
    cover: Array
    elevation: Array
    zenith: Array


class Cases(NamedTuple):
    """The truth and the forecast at some places."""

    places: Places
    truth: Background
    forecast: Background

    def take(self, which: Array | slice) -> "Cases":
        """Return some of them."""
        return Cases(*(type(group)(*(values[which] for values in group)) for group in self))  # type: ignore[arg-type]


def join(parts: list[Cases]) -> Cases:
    """Return several sets of cases as one."""
    groups = zip(*parts, strict=True)
    return Cases(*(type(group[0])(*map(np.concatenate, zip(*group, strict=True))) for group in groups))


def read_fields(path: Path, settings: Settings, work: Path) -> list[Forecast]:
    """Return each usable step of a GRIB file, remapped in a work folder as the daemon would."""
    stores = nwp.run(ForecastTask(settings, work, f"{len(list(work.glob('nwp/*'))):04d}", path)).details["stores"]
    return [Forecast([work / "nwp" / name]) for name in stores]


def draw_places(
    field: Forecast, terrain: Terrain, count: int, max_zenith: float, random: np.random.Generator
) -> Places:
    """Return places in a field's grid, each seen from a satellite of its own, as densely as an image has them."""
    grid, tries = field.steps[0].grid, 40 * count
    y = random.uniform(grid.south, grid.y[-1], tries)
    latitude, longitude = grid.to_earth(
        y, grid.west + random.uniform(0, grid.x_step * (grid.columns - (not grid.wraps)), tries)
    )
    zenith = angles.viewing_zenith(latitude, random.uniform(0, 80, tries), (0, 0, _ORBIT))
    density = np.cos(np.radians(y * grid.is_angular)) * np.cos(np.radians(zenith)) * (zenith <= max_zenith)
    if not density.any():
        raise InputError(f"{field.steps[0].source}: no geostationary satellite sees its area within {max_zenith:g}°")
    chosen = random.choice(tries, count, p=density / density.sum())
    latitude, longitude = latitude[chosen], longitude[chosen]
    cover = terrain.cover(latitude, longitude)
    return Places(latitude, longitude, cover, terrain.elevation(latitude, longitude) * (cover != SEA), zenith[chosen])


def paired(analysis: Forecast, forecast: Forecast, places: Places) -> Cases:
    """Return the cases of an analysis and a forecast of it, where both reach."""
    return _known(Cases(places, analysis.at(*places[:4]), forecast.at(*places[:4])))


def displaced(field: Forecast, places: Places, random: np.random.Generator, severity: Array | float = 1.0) -> Cases:
    """Return cases whose forecast is the truth from a little way off, with errors `severity` times the usual."""
    count, (latitude, longitude, cover, elevation, _) = len(places.zenith), places
    way = severity * random.uniform(*DISPLACEMENT, count) * np.exp(2j * np.pi * random.random(count))
    north, east = way.imag / _KILOMETRES_PER_DEGREE, way.real / _KILOMETRES_PER_DEGREE / np.cos(np.radians(latitude))
    forecast = field.at(np.clip(latitude + north, -89, 89), longitude + east, cover, elevation)
    forecast.skin_temperature[:] += severity * random.normal(0, np.where(cover == SEA, *SKIN_ERROR))
    return _known(Cases(places, field.at(*places[:4]), forecast))


def with_ozone_errors(cases: Cases, random: np.random.Generator, severity: Array | float = 1.0) -> Cases:
    """Return the cases with our errors of ozone, times `severity`, added to the forecast."""
    errors = random.normal(0, list(OZONE_LAYER_ERRORS.values()), (len(cases.places.zenith), len(OZONE_LAYER_ERRORS)))
    errors += random.normal(0, OZONE_ERROR, (len(errors), 1))
    shape = interpolation_matrix(np.array(list(OZONE_LAYER_ERRORS)), LEVELS, logarithmic=True)
    profiles = cases.forecast.profiles.copy()
    profiles[:, OZONE] *= np.exp((severity * errors.T).T @ shape)
    return cases._replace(forecast=cases.forecast._replace(profiles=profiles))


def observe(cases: Cases, platform: str, radiances: Radiances, random: np.random.Generator) -> dict[str, Array]:
    """Return each thermal channel's noisy temperatures (K), over ground that is not quite what our tables say."""
    instrument, (_, _, cover, _, zenith) = instrument_on(platform), cases.places
    tables = load_emissivities(platform, instrument.thermal)
    emissivity = tables.at(cover, zenith)
    errors = random.normal(size=(len(cover), 1)) + random.normal(0, 0.5, emissivity.shape)
    emissivity += np.where(is_water(cover), *EMISSIVITY_ERROR)[:, None] * errors
    sand = random.normal(0, np.where(is_arid(cover), *SAND_ERROR[::-1])) * ~is_water(cover)
    emissivity = np.minimum(emissivity + sand[:, None] * tables.sand, 1)
    seen = [radiances(cases.take(block).truth, emissivity[block], zenith[block]) for block in _blocks(cases)]
    return {
        name: (values + random.normal(0, (instrument.channels[name].noise or 0) / PIXELS**0.5, len(values))).astype(
            "f4"
        )
        for name, values in zip(instrument.thermal, np.concatenate(seen).T, strict=True)
    }


def samples(
    cases: Cases, observed: dict[str, Array], sounder: Sounder, substitutes: Set[str] = frozenset()
) -> Iterator[Sample]:
    """Yield the cases as a sounder takes them, a block at a time."""
    for block in _blocks(cases):
        (latitude, _, cover, _, zenith), _, forecast = cases.take(block)
        water, arid, land = (share.astype(np.float32) for share in (is_water(cover), is_arid(cover), cover != SEA))
        ground = Mixture(sounder.emissivities.at(cover, zenith), water, arid)
        seen = np.stack([observed[name][block] for name in sounder.channels])
        land = poorly_known(land, substitutes)
        yield Sample(seen, forecast, zenith, latitude, np.full(len(zenith), PIXELS), ground, land, substitutes)


def retrieve_all(
    cases: Cases, observed: dict[str, Array], sounder: Sounder, substitutes: Set[str] = frozenset()
) -> dict[str, Array]:
    """Return a sounder's values for every case, as if they were one slot whose forecast lacks `substitutes`."""
    results = [sounder.retrieve(sample) for sample in samples(cases, observed, sounder, substitutes)]
    values = {name: np.concatenate([result.values[name] for result in results]) for name in results[0].values}
    widening = Widening.of(values.__getitem__)
    return values | {name: each * widening.factor(name) for name, each in values.items() if name.endswith("_error")}


def _blocks(cases: Cases) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, len(cases.places.zenith), _BLOCK)]


def _known(cases: Cases) -> Cases:
    return cases.take(np.isfinite(cases.truth.surface_pressure + cases.forecast.surface_pressure))
