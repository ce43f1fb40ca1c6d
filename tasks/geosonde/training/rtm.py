"""Fitting the fast model to the teacher."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geosonde.inputs.fitted import load_model, model_file, save_fitted
from geosonde.inputs.instrument import instrument_on, platforms
from geosonde.physics import rtm, rtm_plain
from geosonde.physics.constants import HUMIDITY, LEVELS, N_LAYERS, OZONE, OZONE_PPMV, TEMPERATURE, Array
from geosonde.physics.vertical import interpolation_matrix, value_at
from geosonde.training import profiles, teacher
from geosonde.training.blends import BLENDS, blend_weights
from geosonde.training.crtm_files import Odps, read_teacher
from geosonde.training.responses import read_responses

SEED = 20200906
_CREDIT = "Fitted to the ODPS coefficients of JCSDA's CRTM 2.3 (CC0), on NOAA GFS, CIMSS, UMBC and ECMWF profiles."
_PER_FORECAST, _COPIES_OF_DIVERSE = 3000, 25
_RIDGE = 1e-9
_LAST_TAUGHT_ZENITH = 65.0

# Exponents of: secant; temperature, humidity, ozone in the layer; the same three along the path from space.
# Terms like s·q/√(s·path) are the growth of a band of strong lines, whose depth goes as the root of the path.
_DRY = [
    (1, 0, 0, 0, 0, 0, 0), (1, 1, 0, 0, 0, 0, 0), (1, 2, 0, 0, 0, 0, 0), (0.5, 0, 0, 0, 0, 0, 0),
    (0.5, 2, 0, 0, 0, 0, 0), (2, 0, 0, 0, 0, 0, 0), (0, 0, 0, 0, 0, 0, 0), (1, 0, 0, 0, 1, 0, 0),
]  # fmt: skip
_WATER = [
    (1, 0, 1, 0, 0, 0, 0), (1, 2, 1, 0, 0, 0, 0), (0.5, 0, 0.5, 0, 0, 0, 0), (0.5, 2, 0.5, 0, 0, 0, 0),
    (1, 0, 2, 0, 0, 0, 0), (1, -4, 2, 0, 0, 0, 0), (0.5, 0, 1, 0, 0, -0.5, 0), (0.5, 2, 1, 0, 0, -0.5, 0),
    (0.75, 0, 1, 0, 0, -0.25, 0), (0.25, 0, 1, 0, 0, -0.75, 0), (1.5, 0, 1, 0, 0, 0.5, 0), (0.5, 0, 0, 0, 0, 0.5, 0),
]  # fmt: skip
_OZONE = [
    (1, 0, 0, 1, 0, 0, 0), (1, 2, 0, 1, 0, 0, 0), (0.5, 0, 0, 0.5, 0, 0, 0), (0.5, 0, 0, 1, 0, 0, -0.5),
    (1.5, 0, 0, 1, 0, 0, 0.5), (2, 0, 0, 1, 0, 0, 1), (1, 0, 0, 0, 0, 0, 1), (1.5, 2, 0, 1, 0, 0, 0.5),
]  # fmt: skip
_EXPONENTS = np.array(_DRY + _WATER + _OZONE, float)


class Fit(NamedTuple):
    """What became of one platform."""

    platform: str
    path: Path
    errors: dict[str, float]  # K rms against the teacher on held-out profiles; empty where there is no teacher


class _Lesson(NamedTuple):
    """What a teacher says of the training profiles."""

    depth: Array  # (profile, channel, level), slant, to space
    bands: Array
    has_ozone: list[bool]
    approximation: str = ""
    credit: str = _CREDIT


def train_rtm(
    sources: Path, out: Path, names: Sequence[str] = (), rttov: Callable[[str], rtm.FastModel] | None = None
) -> Iterator[Fit]:
    """Fit and write the coefficients of some satellites; by default of all that do not borrow another's.

    The teacher is CRTM, or the model that `rttov` gives for a satellite.
    """
    random = np.random.default_rng(SEED)
    values = _within_range(_training_profiles(sources, random), read_teacher(sources, "Meteosat-10"))
    # Most paths lie where the teacher was itself fitted; the rest keep the model sane out to the limb.
    slant = random.random(len(values)) < 0.15
    secant = np.where(slant, 2.4 * 4.8 ** random.random(len(values)), random.uniform(1, 2.4, len(values)))
    zenith = np.degrees(np.arccos(1 / secant))

    means = values @ teacher.layer_averaging(LEVELS, LEVELS)
    reference = means.mean(axis=0)
    predictors, held_out = rtm_plain.predictors(_EXPONENTS, reference, means, zenith), held_out_profiles(sources)

    @cache
    def taught(name: str, every_channel: bool) -> _Lesson:
        odps = read_teacher(sources, name, every_channel)
        has_ozone = [len(parts[3]) > 0 for parts in odps.regressions]
        return _Lesson(_depth_to_space(odps, values, zenith), odps.bands, has_ozone)

    for name in names or [name for name, platform in platforms().items() if rttov or not platform.like]:
        judge: Odps | rtm.FastModel | None = None
        if rttov:
            lesson = _from_back_end(judge := rttov(name), values, zenith)
        elif name in BLENDS:
            lesson = _blended(sources, name, partial(taught, every_channel=True))
        else:
            judge, lesson = read_teacher(sources, name), taught(name, every_channel=False)
        save_fitted(
            model_file(out, name),
            lesson.credit,
            approximation=lesson.approximation,
            channels=instrument_on(name).thermal,
            bands=lesson.bands,
            reference=reference,
            ozone_limits=np.stack([values[:, OZONE].min(axis=0), values[:, OZONE].max(axis=0)]),
            exponents=_EXPONENTS,
            coefficients=_regress(predictors, lesson.depth, np.minimum(2.4 / secant, 1) ** 4, lesson.has_ozone),
        )
        yield Fit(name, model_file(out, name), rms_errors(load_model(name, out), judge, held_out) if judge else {})


def _blended(sources: Path, name: str, taught: Callable[[str], _Lesson]) -> _Lesson:
    depths, has_ozone = [], []
    for members, weights in zip(BLENDS[name].members, blend_weights(sources, name)[0], strict=True):
        depths.append(np.stack([taught(each).depth[:, channel] for each, channel in members], axis=-1) @ weights)
        has_ozone.append(any(taught(each).has_ozone[channel] for each, channel in members))
    bands = np.array([response.planck_constants() for response in read_responses(sources, name)])
    return _Lesson(np.stack(depths, axis=1), bands, has_ozone, BLENDS[name].note)


def _from_back_end(model: rtm.FastModel, values: Array, zenith: Array) -> _Lesson:
    floor, skin = np.full(len(values), LEVELS[-1]), values[:, TEMPERATURE, -1]
    layers = rtm.simulate(model, values, floor, skin, np.ones(1), zenith, layers=True).optical_depth
    depth = np.pad(np.cumsum(layers, axis=-1, dtype=float), [(0, 0), (0, 0), (1, 0)])
    return _Lesson(depth, model.bands, [True] * len(model.channels), credit=f"Fitted to {model.name}.")


def held_out_profiles(sources: Path) -> profiles.Profiles:
    """Return ECMWF's 80 diverse profiles, then 400 from a forecast: files that the fit does not read."""
    diverse = profiles.from_ecmwf_text(sources / "profiles" / profiles.HELD_OUT_SET)
    forecast = sources / "nwp/forecasts" / profiles.HELD_OUT_FORECAST
    ordinary = profiles.from_forecast(forecast, 400, np.random.default_rng(SEED))
    return profiles.Profiles(*map(np.concatenate, zip(diverse, ordinary, strict=True)))


def rms_errors(
    model: rtm.FastModel,
    judge: Odps | rtm.FastModel,
    cases: profiles.Profiles,
    angles: tuple[float, ...] = (0, 25, 45, 55, 65),
) -> dict[str, float]:
    """Return each channel's rms difference from the teacher (K), over these zenith angles (degrees)."""
    values, surface_pressure = cases
    skin = value_at(values[:, TEMPERATURE], surface_pressure) + np.resize([-3, 0, 2, 10], len(values))
    emissivity = np.full((len(values), len(model.channels)), 0.97)
    differences = []
    for angle in angles:
        arguments = values, surface_pressure, skin, emissivity, np.full(len(values), float(angle))
        fast = rtm.simulate(model, *arguments).brightness_temperature
        if isinstance(judge, Odps):
            differences.append(fast - teacher.simulate_levels(judge, LEVELS, *arguments))
        else:
            differences.append(fast - rtm.simulate(judge, *arguments).brightness_temperature)
    return dict(zip(model.channels, np.sqrt(np.mean(np.square(differences), axis=(0, 1))).tolist(), strict=True))


def _training_profiles(sources: Path, random: np.random.Generator) -> Array:
    """Return real profiles with smooth perturbations, which teach the fit to tell each quantity's effect apart."""
    forecasts = [sources / "nwp/forecasts" / name for name in profiles.FITTED_FORECASTS]
    parts = [profiles.from_forecast(path, _PER_FORECAST, random).values for path in forecasts]
    parts += [profiles.from_crtm_set(sources / "profiles" / name).values for name in profiles.FITTED_SETS] * (
        _COPIES_OF_DIVERSE
    )
    values = np.concatenate(parts)
    knots = np.array([0.005, 0.1, 1, 5, 20, 50, 100, 200, 300, 450, 600, 750, 900, 1050])
    noise = random.normal(size=(len(values), 3, len(knots))) @ interpolation_matrix(knots, LEVELS, logarithmic=True)
    values[:, TEMPERATURE] += np.where(LEVELS < 20, 6, 2.5) * noise[:, TEMPERATURE]
    values[:, HUMIDITY] *= np.exp(0.25 * noise[:, HUMIDITY])
    values[:, OZONE] *= np.exp(0.2 * noise[:, OZONE])
    return values


def _within_range(values: Array, odps: Odps) -> Array:
    """Clip the gases where the teacher would, so that the fit does not learn its flat response beyond."""
    to_levels = interpolation_matrix(odps.layer_pressure, LEVELS, logarithmic=True)
    least, most = odps.least_gas @ to_levels, odps.most_gas @ to_levels
    values[:, HUMIDITY] = np.clip(values[:, HUMIDITY], least[0] / (1000 + least[0]), most[0] / (1000 + most[0]))
    values[:, OZONE] = np.clip(values[:, OZONE], least[1] / OZONE_PPMV, most[1] / OZONE_PPMV)
    return values


def _depth_to_space(odps: Odps, values: Array, zenith: Array) -> Array:
    """Return the teacher's depths, continued toward the limb as the power of the secant that it shows further in.

    The teacher itself goes on in proportion to the secant, which overstates the depth of saturated lines.
    """
    depth = _taught_depth(odps, values, np.minimum(zenith, _LAST_TAUGHT_ZENITH))
    far = zenith > _LAST_TAUGHT_ZENITH
    inner, outer = (_taught_depth(odps, values[far], np.full(far.sum(), angle)) + 1e-9 for angle in (50.0, 63.0))
    power = np.clip(np.log(outer / inner) / np.log(_secant(63.0) / _secant(50.0)), 0.3, 1)
    depth[far] *= (_secant(zenith[far]) / _secant(_LAST_TAUGHT_ZENITH))[:, None, None] ** power
    return depth


def _secant(zenith: Array | float) -> Array:
    return 1 / np.cos(np.radians(zenith))


def _taught_depth(odps: Odps, values: Array, zenith: Array) -> Array:
    to_levels = interpolation_matrix(odps.level_pressure, LEVELS, logarithmic=False)
    parts = []
    for block in np.array_split(np.arange(len(values)), max(len(values) // 200, 1)):
        atmosphere = teacher.on_levels(odps, LEVELS, values[block])
        parts.append(teacher.depth_to_space(odps, atmosphere, np.full(len(block), 1000.0), zenith[block]) @ to_levels)
    return np.concatenate(parts)


def _regress(predictors: Array, depth: Array, case_weight: Array, has_ozone: list[bool]) -> Array:
    """Return (channel, layer, predictor) coefficients. A layer counts for as much as can be seen of it."""
    coefficients = np.zeros((depth.shape[1], N_LAYERS, len(_EXPONENTS)))
    for channel, layer in np.ndindex(coefficients.shape[:2]):
        used = len(_EXPONENTS) if has_ozone[channel] else len(_DRY + _WATER)
        top, bottom = depth[:, channel, layer], depth[:, channel, layer + 1]
        weight = case_weight * (np.exp(-(top + bottom) / 2) + 1e-4)
        design = predictors[:, layer, :used] * weight[:, None]
        scale = np.linalg.norm(design, axis=0)
        design /= scale
        normal = design.T @ design + _RIDGE * np.eye(used)
        coefficients[channel, layer, :used] = np.linalg.solve(normal, design.T @ ((bottom - top) * weight)) / scale
    return coefficients.astype(np.float32)
