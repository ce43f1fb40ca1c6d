"""Fitting what the retrievals know beforehand: covariances, EOFs, regressions, and the calibration of their errors."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from geosonde.inputs.fitted import (
    ERRORS_FILE,
    Coefficients,
    ErrorModel,
    IshaiFit,
    ishai_file,
    save_errors,
    save_ishai,
)
from geosonde.inputs.forecast import Background
from geosonde.physics import derived, first_guess, rtm
from geosonde.physics.background_errors import MOIST_SEA, ZONES, BackgroundErrors, modelled_errors, zone_shares
from geosonde.physics.clear_retrieval import OZONES, SKIN, ClearSky
from geosonde.physics.constants import HUMIDITY, LEVELS, N_LEVELS, TEMPERATURE, Array
from geosonde.physics.emissivity import SEA
from geosonde.physics.eof_retrieval import Eofs
from geosonde.physics.first_guess import Regression
from geosonde.physics.trust import WITHIN_ONE_ERROR
from geosonde.settings import Settings
from geosonde.steps.sounders import GiiSounder, IshaiSounder, Sample, Sounder, model_errors, setting_of
from geosonde.training import cases as simulated
from geosonde.training.cases import Cases

# All our own choices.
_MODELLED_SHARE = 0.03  # of the modelled covariances that is added, for the errors that no sample holds
_REACH = 300.0  # hPa over which measured correlations are tapered: distant ones do not carry over to other weather
# Over a warm sea the mixed layer is tied to the water, and its errors hardly follow those above, which the image sees.
# One set of correlations cannot say so, and would spoil CAPE there. So corrections to that layer are held back.
_CAUTION = np.ones((3, N_LEVELS, ZONES), np.float32)
_CAUTION[HUMIDITY][:, MOIST_SEA] = np.interp(LEVELS, [850, 930], [1, 0.5])[:, None]
_EOFS = 10
_RIDGE_DOCUMENT, _RIDGE_OURS = 3.0, 0.0005  # for each case, on predictors of about one
_CALIBRATION_MODEL_ERROR = 0.08  # K: the fast model's own error against its teacher
_FEWEST_TO_CALIBRATE = 200
_UNCALIBRATED = np.ones((2, len(derived.NAMES)), np.float32)


def train_retrieval(
    usual: Cases, severe: Cases, platforms: list[str], settings: Settings, out: Path, credit: str, seed: int
) -> Iterator[Path]:
    """Fit and write every file. `severe` cases, with far larger errors, only teach the regressions their limits."""
    covariances = _covariances(usual)
    eofs = Eofs(_eofs(covariances.temperature), _eofs(covariances.log_humidity))
    errors, everything = ErrorModel("", covariances, _UNCALIBRATED), simulated.join([usual, severe])
    some = usual.take(np.random.default_rng(seed).permutation(len(usual.places.zenith))[:12_000])
    settings = settings.model_copy(update={"ishai": settings.ishai.model_copy(update={"calculate_toz": True})})
    for number, platform in enumerate(platforms):
        random, coefficients = np.random.default_rng(seed), Coefficients(platform, settings.paths.coefficients)
        coefficients.errors = errors
        lifelike = _observe(some, coefficients, _CALIBRATION_MODEL_ERROR, random)
        if number == 0:  # the satellites differ too little to need a file each
            calibration = _calibrate(GiiSounder(settings, coefficients), some, lifelike)
            save_errors(out / ERRORS_FILE, credit, errors._replace(calibration=calibration))
            yield out / ERRORS_FILE
        empty = Regression(np.empty(0), np.empty(0))
        sounder = IshaiSounder(settings, coefficients, IshaiFit("", empty, empty, eofs, _UNCALIBRATED))
        assumed = model_errors(settings.ishai, platform, coefficients.model.channels)
        _fit_regressions(sounder, everything, _observe(everything, coefficients, assumed, random))
        fit = sounder.fit._replace(calibration=_calibrate(sounder, some, lifelike))
        save_ishai(ishai_file(out, platform), credit, fit)
        yield ishai_file(out, platform)


def _observe(
    cases: Cases, coefficients: Coefficients, error: Array | float, random: np.random.Generator
) -> dict[str, Array]:
    def radiances(columns: Background, emissivity: Array, zenith: Array) -> Array:
        exact = rtm.simulate(coefficients.model, *columns, emissivity, zenith).brightness_temperature
        return exact + random.normal(0, error, exact.shape)

    return simulated.observe(cases, coefficients.platform, radiances, random)


def _as_state(columns: Background) -> Array:
    """Return columns as the (state, case) elements of a clear-sky state, up to its skin temperature."""
    profiles = np.log(columns.profiles)
    profiles[:, TEMPERATURE] = columns.profiles[:, TEMPERATURE]
    return np.vstack([profiles.reshape(len(profiles), -1).T, columns.skin_temperature])


def _covariances(cases: Cases) -> BackgroundErrors:
    errors = (_as_state(cases.truth) - _as_state(cases.forecast))[:SKIN].reshape(3, N_LEVELS, -1).astype(float)
    floor = _MODELLED_SHARE * np.array(modelled_errors()[:3])
    shares = zone_shares(cases.places.latitude, cases.places.cover != SEA, *cases.forecast[:2])
    weights = shares**2 + 1e-4  # so that a zone with few cases takes after the whole sample
    # The mean absolute error is the scale of Student's distribution with four degrees of freedom.
    usual = np.abs(errors) @ (weights.T / weights.sum(axis=1)) + 0.1 * np.sqrt(np.diagonal(floor, 0, 1, 2))[..., None]
    typical = usual.mean(axis=-1, keepdims=True)
    zones = (usual / typical).astype(np.float32)
    errors /= zones @ shares
    errors *= typical / np.sqrt(np.square(errors).mean(axis=-1, keepdims=True) + 1e-30)
    taper = np.exp(-np.square((LEVELS[:, None] - LEVELS) / _REACH) / 2)
    total = errors @ errors.mT / errors.shape[-1] * taper + floor
    # Tiny terms are dropped, as products of them are slow in single precision.
    return BackgroundErrors._make([*np.where(np.abs(total) > 1e-12, total, 0).astype(np.float32), zones * _CAUTION])


def _eofs(covariance: Array) -> Array:
    """Return the leading patterns of a covariance. Levels count by their mass, not by the size of their errors."""
    weight = np.sqrt(np.gradient(LEVELS) / np.diag(covariance))
    variances, patterns = np.linalg.eigh(covariance * np.outer(weight, weight))
    eofs = (patterns * np.sqrt(np.maximum(variances, 0)) / weight[:, None])[:, ::-1][:, :_EOFS]
    return (eofs * np.sign(eofs[np.abs(eofs).argmax(axis=0), np.arange(_EOFS)])).astype(np.float32)


def _fit_regressions(sounder: IshaiSounder, cases: Cases, observed: dict[str, Array]) -> None:
    """Give a sounder its first guess, and then its ozone regression, which is fitted to what the first leads to."""
    wanted = _as_state(cases.truth) - _as_state(cases.forecast)
    blocks, zenith = list(simulated.samples(cases, observed, sounder)), cases.places.zenith
    sizes = np.hstack([_usual_sizes(sounder.problem(sample)) for sample in blocks])
    air = (sounder.air_predictors(sample, sounder.problem(sample)) for sample in blocks)
    sounder.fit = sounder.fit._replace(air=_regress(air, (wanted / sizes)[first_guess.AIR], zenith, 0))

    def ozone_predictors(sample: Sample) -> Array:
        problem = sounder.problem(sample)
        refined, _ = sounder.refine(sample, problem, sounder.guess(sample, problem))
        return first_guess.ozone_predictors(
            refined.state, sample.observed, refined.simulated, setting_of(sample, problem)
        )

    sounder.fit = sounder.fit._replace(ozone=_regress(map(ozone_predictors, blocks), wanted[OZONES], zenith, 1))


def _usual_sizes(problem: ClearSky) -> Array:
    """Return the (state, case) sizes of the errors without `_CAUTION`, which then holds the regression back too."""
    sizes = problem.sizes[: SKIN + 1].copy()
    sizes[:SKIN] /= _CAUTION.reshape(SKIN, -1) @ problem.zones
    return sizes


def _regress(blocks: Iterable[Array], wanted: Array, zenith: Array, equation: int) -> Regression:
    """Return the ridge regression of (predictand, case) values on blocks of (predictor, case) predictors."""
    predictors, terms = np.hstack(list(blocks)), first_guess.zenith_terms(zenith)
    size, own = len(predictors), first_guess.DOCUMENT_PREDICTORS[equation]
    limits = np.quantile(predictors, [0.0002, 0.9998], axis=1).astype(np.float32)
    predictors = np.clip(predictors, *limits[..., None])
    # A case with large departures has large errors too, and would otherwise outweigh the usual ones.
    weight = 1 / np.sqrt(1 + np.square(predictors[own + 1 :]).mean(axis=0) / 0.25)
    ridge = np.tile(np.where(np.arange(size) < own, _RIDGE_DOCUMENT, _RIDGE_OURS), len(terms))
    normal, moments = np.diag(ridge * np.square(weight).sum()), np.zeros((len(ridge), len(wanted)))
    for block in np.array_split(np.arange(len(zenith)), len(zenith) // 4000 + 1):
        design = (terms[:, None, block] * predictors[:, block] * weight[block]).reshape(len(ridge), -1).astype(float)
        normal += design @ design.T
        moments += design @ (wanted[:, block] * weight[block]).T
    coefficients = np.linalg.solve(normal, moments).reshape(len(terms), size, -1).mT
    # Tiny terms are dropped, as products of them are slow in single precision.
    return Regression(limits, np.where(np.abs(coefficients) > 1e-12, coefficients, 0).astype(np.float32))


def _calibrate(sounder: Sounder, cases: Cases, observed: dict[str, Array]) -> Array:
    """Return the factors that put 68 % of errors within one standard error, over sea and over land."""
    values, truth = simulated.retrieve_all(cases, observed, sounder), derived.derive(*cases.truth)
    factors, land = _UNCALIBRATED.copy(), cases.places.cover != SEA
    for (index, name), kind in ((item, kind) for item in enumerate(derived.NAMES) for kind in (0, 1)):
        error, stated = np.abs(values[name] - truth[name]), values[f"{name}_error"]
        counted = (land == kind) & (error > 0) & (stated > 0)  # an exact zero, as of a buried layer, tells nothing
        if counted.sum() >= _FEWEST_TO_CALIBRATE:
            factors[kind, index] = np.quantile(error[counted] / stated[counted], WITHIN_ONE_ERROR)
    return factors
