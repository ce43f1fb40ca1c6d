"""The two clear-sky methods, from observations and a forecast to values with their errors.

The steps, the training and the validation all go through here, so that what is measured is what runs.
"""

from collections.abc import Callable, Set
from typing import NamedTuple

import numpy as np

from geosonde.inputs.fitted import Coefficients, IshaiFit
from geosonde.inputs.forecast import Background
from geosonde.inputs.instrument import instrument_on
from geosonde.physics import clear_retrieval, derived, eof_retrieval, estimation, first_guess
from geosonde.physics.analysis import Analysis, Linearisation, analyse
from geosonde.physics.clear_retrieval import (
    AIR_MASS_PART,
    OZONES,
    SKIN,
    SKIN_PART,
    Assumptions,
    ClearSky,
    Surface,
    to_profiles,
)
from geosonde.physics.constants import HUMIDITY, OZONE, TEMPERATURE, Array
from geosonde.physics.emissivity import Mixture
from geosonde.physics.eof_retrieval import Eofs
from geosonde.physics.estimation import Status
from geosonde.physics.trust import Trust, trust_in
from geosonde.settings import Gii, Ishai, Settings

# Our own standard errors over arid land, and over other land: of each channel's emissivity, and of the share of sand.
_EMISSIVITY_ERROR, _SAND_ERROR = (0.012, 0.006), (0.4, 0.12)
# The fast model was taught up to 63.6°. Our own guess at its error beyond: this many K for each unit of the secant.
_LAST_TAUGHT_SECANT, _LIMB_ERROR = 2.25, 0.6
# A retrieval outside these is withheld. The upper limits of water and ozone are the GII ATBD's; the rest are ours.
_PLAUSIBLE = {"tpw": (0, 100), "toz": (80, 700), "skin_temperature": (180, 355)}
_MOST_COOLING = 30.0  # K of the skin, our own: more is missed cloud, seen through air that hides the ground
# K, our own. Colder water is ice, whose emissivity we lack, or the cloud that the mask often misses over ice.
_COLDEST_WATER = 269.0
_MOST_OZONE_CHANGE = 150.0  # DU, our own: more is missed cloud, or a stratosphere unlike the forecast's


class Sample(NamedTuple):
    """Some clear fields. Arrays are (field,) unless said otherwise."""

    observed: Array  # (channel, field), K, in the order of the sounder's `roles`
    background: Background
    zenith: Array  # degrees
    latitude: Array
    pixels: Array  # that were averaged
    ground: Mixture
    land: Array  # the share of ground whose temperature the forecast knows poorly: all but the sea
    substitutes: Set[str] = frozenset()  # see `Forecast.substitutes`
    place: tuple[Array, ...] = ()  # the longitude, cover and elevation that its forecast was taken at


class Retrieved(NamedTuple):
    """What became of a sample. Its errors still lack the whole image's `trust.Widening`."""

    values: dict[str, Array]  # (field,) under the names of the GII and TOZ files; NaN where withheld
    profiles: dict[str, Array]  # (field, quantity, 54), by stage


def poorly_known(land: Array, substitutes: Set[str]) -> Array:
    """Return `Sample.land`, given the share that is not sea. A skin that is only the air's is no better at sea."""
    return np.ones_like(land) if "skin_temperature" in substitutes else land


def withhold(values: dict[str, Array], errors: dict[str, Array], status: Array) -> dict[str, Array]:
    """Return values, their errors and the status, with nothing shown of a field that failed or is implausible."""
    status = status.copy()
    for name in _PLAUSIBLE.keys() & values.keys():
        within = (values[name] >= _PLAUSIBLE[name][0]) & (values[name] <= _PLAUSIBLE[name][1])
        status[(status == Status.RETRIEVED) & ~within] = Status.IMPLAUSIBLE
    gaps = np.where(status == Status.RETRIEVED, np.float32(0), np.float32(np.nan))
    shown = {name: value + gaps for name, value in values.items()}
    errors = {f"{name}_error": errors[name] + 0 * shown[name] for name in values}
    return shown | errors | {"status": status}


def _coldest_skin(sample: Sample, trust: Trust) -> Array:
    """Return the least (field,) skin temperature (K) that is believed."""
    by_forecast = sample.background.skin_temperature - _MOST_COOLING if trust.is_forecast else 0
    return np.maximum(by_forecast, np.where(sample.ground.water > 0.5, _COLDEST_WATER, 0))


def ozone_is_believable(retrieved: Array, forecast: Array) -> Array:
    """Return where a retrieved column (DU) is near enough to the forecast's."""
    return np.abs(retrieved - forecast) <= _MOST_OZONE_CHANGE


def observation_variance(
    section: Gii | Ishai, platform: str, channels: tuple[str, ...], pixels: Array, zenith: Array
) -> Array:
    """Return the (channel, field) variance (K²) of means of so many pixels: noise and the model's error."""
    described = instrument_on(platform).channels
    noise = np.array([section.noise.get(name, described[name].noise) for name in channels], np.float32)
    limb = _LIMB_ERROR * np.maximum(1 / np.cos(np.radians(zenith)) - _LAST_TAUGHT_SECANT, 0)
    model = model_errors(section, platform, channels)
    return (noise[:, None] ** 2 / pixels + model[:, None] ** 2 + limb**2).astype(np.float32)


def model_errors(section: Gii | Ishai, platform: str, channels: tuple[str, ...]) -> Array:
    """Return each channel's standard error (K) that no averaging removes."""
    described = instrument_on(platform).channels
    return np.hypot(section.model_error, [described[name].extra_error for name in channels])


class Sounder:
    """What the two methods share."""

    calibration: Array  # (sea or land, quantity): the factors on the linear standard errors

    def __init__(self, section: Gii | Ishai, coefficients: Coefficients, roles: tuple[str, ...]) -> None:
        self.roles, self._section, self._platform = roles, section, coefficients.platform
        self.notes: list[str] = []  # what it has to do without
        self.channels = tuple(map(instrument_on(self._platform).channel_for, roles))
        self.emissivities = coefficients.emissivities(self.channels)
        self._model, self._errors = coefficients.model.select(self.channels), coefficients.errors.covariances

    def retrieve(self, sample: Sample) -> Retrieved:
        """Return a sample's results."""
        raise NotImplementedError

    def problem(self, sample: Sample) -> ClearSky:
        """Return the forward model of a sample, and its background."""
        section, (profiles, pressure, skin), ground = self._section, sample.background, sample.ground
        sea_error = min(section.sea_skin_error, section.skin_error)
        skin_error = np.sqrt(sea_error**2 + sample.land**2 * (section.skin_error**2 - sea_error**2))
        shares = np.stack([ground.arid, 1 - ground.water - ground.arid], axis=1)
        errors = shares @ _EMISSIVITY_ERROR, shares @ _SAND_ERROR
        surface = Surface(sample.latitude, sample.land, pressure, skin, skin_error, ground.emissivity, *errors)
        variance = observation_variance(section, self._platform, self.channels, sample.pixels, sample.zenith)
        trust, cap = trust_in(self._errors, sample.substitutes), section.max_relative_humidity / 100
        assumptions = Assumptions(self._model, trust, self.emissivities.sand, cap)
        return ClearSky(assumptions, profiles, surface, sample.zenith, variance)

    def _report(self, sample: Sample, problem: ClearSky, state: Array, analysis: Analysis, status: Array) -> Retrieved:
        profiles, pressure = to_profiles(state), sample.background.surface_pressure
        values, errors = derived.derive_with_errors(profiles, pressure, state[SKIN], analysis, problem.parts)
        if problem.trust.is_forecast:  # the calibration is of a forecast's errors
            for name, (sea, land) in zip(derived.NAMES, self.calibration.T, strict=True):
                errors[name] *= sea + (land - sea) * sample.land
        too_cold = (state[SKIN] < _coldest_skin(sample, problem.trust)) & (status == Status.RETRIEVED)
        values = withhold(values, errors, np.where(too_cold, np.uint8(Status.IMPLAUSIBLE), status))
        values |= {f"{name}_background": value for name, value in derived.derive(*sample.background).items()}
        believable = ozone_is_believable(values["toz"], values["toz_background"]) & ("ozone" in self.roles)
        values |= {name: np.where(believable, values[name], np.nan) for name in ("toz", "toz_error")}
        good, signal = values["status"] == Status.RETRIEVED, analysis.signal
        fit = {"dfs": signal.sum(axis=0), "dfs_temperature": signal[TEMPERATURE] + signal[AIR_MASS_PART]}
        for name, part in (("humidity", HUMIDITY), ("ozone", OZONE)):
            fit |= {f"dfs_{name}": signal[part], f"{name}_scale": analysis.scales[part]}
        values |= {name: np.where(good, each, np.nan) for name, each in fit.items()}
        profiles[~good] = np.nan
        return Retrieved(values, {"forecast": sample.background.profiles, "retrieved": profiles})


class GiiSounder(Sounder):
    """Optimal estimation on seven channels, or on those of them that there are."""

    def __init__(
        self,
        settings: Settings,
        coefficients: Coefficients,
        roles: tuple[str, ...] = clear_retrieval.ROLES,
        section: Gii | Ishai | None = None,
    ) -> None:
        super().__init__(section or settings.gii, coefficients, roles)
        self.calibration = coefficients.errors.calibration
        self._rules = estimation.Rules(*(getattr(settings.gii, name) for name in estimation.Rules._fields))
        lacking = [
            instrument_on(self._platform).channel_for(role) for role in clear_retrieval.ROLES if role not in roles
        ]
        if lacking:
            method = " by GII's method, as iSHAI's regressions need every channel" * bool(section)
            self.notes = [f"retrieved without {', '.join(lacking)}{method}"]

    def retrieve(self, sample: Sample) -> Retrieved:
        """Return a sample's results."""
        problem = self.problem(sample)
        solution = estimation.solve(problem, sample.observed, self._rules)
        result = self._report(sample, problem, solution.state, solution.analysis, solution.status)
        ending = np.full(len(solution.status), eof_retrieval.Ending.CONVERGED)
        result.profiles["first_guess"] = sample.background.profiles
        result.values.update(residual=solution.residual, iterations=solution.iterations, ending=ending)
        return result


class IshaiSounder(Sounder):
    """Regression, then a physical retrieval where that fits poorly. Its stages are public for the training."""

    def __init__(self, settings: Settings, coefficients: Coefficients, fit: IshaiFit) -> None:
        self._own = own = settings.ishai
        super().__init__(own, coefficients, first_guess.ROLES + (first_guess.OZONE_ROLE,) * own.calculate_toz)
        self.fit, self.calibration = fit, fit.calibration
        self._rules = eof_retrieval.Rules(*(getattr(own, name) for name in eof_retrieval.Rules._fields))

    def retrieve(self, sample: Sample) -> Retrieved:
        """Return a sample's results, with each field's `eof_retrieval.Ending` as `ending`."""
        problem = self.problem(sample)
        guess = self.guess(sample, problem)
        refined, analysis = self.refine(sample, problem, guess)
        state = refined.state
        if self._own.calculate_toz:
            predictors = first_guess.ozone_predictors(
                state, sample.observed, refined.simulated, setting_of(sample, problem)
            )
            state[OZONES] += self.fit.ozone.predict(predictors, sample.zenith)
            state[OZONES] = problem.constrain(state.copy(), np.arange(state.shape[1]))[OZONES]
        residual = np.sqrt(eof_retrieval.mean_square(sample.observed, refined.simulated))
        status = np.where(residual <= self._own.reject_residual, Status.RETRIEVED, Status.POOR_FIT).astype(np.uint8)
        result = self._report(sample, problem, state, analysis, status)
        result.values.update(residual=residual, iterations=refined.iterations, ending=refined.ending)
        result.profiles["first_guess"] = to_profiles(guess)
        return result

    def air_predictors(self, sample: Sample, problem: ClearSky) -> Array:
        """Return the predictors of the first guess."""
        simulated = problem.simulate(problem.background, np.arange(len(sample.zenith)))
        return first_guess.air_predictors(problem.background, sample.observed, simulated, setting_of(sample, problem))

    def guess(self, sample: Sample, problem: ClearSky) -> Array:
        """Return the (state, field) first guess."""
        state = problem.background.copy()
        correction = self.fit.air.predict(self.air_predictors(sample, problem), sample.zenith)
        state[first_guess.AIR] += correction * problem.sizes[first_guess.AIR]
        return problem.constrain(state, np.arange(len(sample.zenith)))

    def refine(self, sample: Sample, problem: ClearSky, guess: Array) -> tuple[eof_retrieval.Refined, Analysis]:
        """Return the physical retrieval, and the analysis that an optimal estimate from the same channels has."""
        everything = np.arange(len(sample.zenith))
        model: Linearisation = problem.linearise(guess, everything)
        innovation = model.innovation(sample.observed, guess - problem.background)
        analysis = analyse(model, innovation, problem.parts, everything)
        temperature, humidity = self.fit.eofs
        eofs = Eofs(temperature[:, : self._own.temperature_eofs], humidity[:, : self._own.humidity_eofs])
        skin = analysis.scales[SKIN_PART] + analysis.scales[AIR_MASS_PART]
        refined = eof_retrieval.refine(problem, guess, model, sample.observed, eofs, skin, self._rules)
        # The ozone regression takes the profile's shape as right, so what its error explains must not reach it.
        explained = clear_retrieval.shape_variance(problem.trust, model.jacobian) * analysis.weights
        refined.simulated[len(first_guess.ROLES) :] += explained[len(first_guess.ROLES) :]
        return refined, analysis


def usable_roles(roles: tuple[str, ...], has: Callable[[str], bool]) -> tuple[str, ...]:
    """Return the roles that an image has; all of them if too few are left, so that every field shows as missing."""
    left = tuple(filter(has, roles))
    return left if "window" in left and {"upper_vapour", "lower_vapour", "split"} & set(left) else roles


def ishai_sounder(
    settings: Settings, coefficients: Coefficients, has: Callable[[str], bool], substitutes: Set[str]
) -> Sounder:
    """Return iSHAI's sounder for an image, or GII's in its place if the regressions lack a channel or a forecast."""
    if "air" in substitutes or not all(map(has, first_guess.ROLES)):
        sounder = GiiSounder(settings, coefficients, usable_roles(clear_retrieval.ROLES, has), settings.ishai)
        if "air" in substitutes:
            sounder.notes.append("retrieved by GII's method, as iSHAI's regressions need a forecast")
        return sounder
    if not has(first_guess.OZONE_ROLE):
        settings = settings.model_copy(update={"ishai": settings.ishai.model_copy(update={"calculate_toz": False})})
    return IshaiSounder(settings, coefficients, coefficients.ishai)


def setting_of(sample: Sample, problem: ClearSky) -> first_guess.Setting:
    """Return where a sample's fields are."""
    return first_guess.Setting(sample.background.surface_pressure, sample.latitude, sample.land, problem.zones)
