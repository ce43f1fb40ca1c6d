"""iSHAI's first guess: non-linear regressions for each degree of zenith angle (iSHAI ATBD 2.2.4, eqs. 1 and 2).

We predict the correction to the forecast, and add predictors to the document's: each channel's departure from the
simulated value, alone and times measures of the air mass. Without them, the regression would have to learn radiative
transfer from its few training files. Arrays have the field last, as in `estimation`.
"""

from typing import NamedTuple

import numpy as np

from geosonde.physics.clear_retrieval import HUMIDITIES, OZONES, SKIN, TEMPERATURES
from geosonde.physics.constants import N_LEVELS, Array

ROLES = "upper_vapour", "lower_vapour", "window", "split", "carbon_dioxide"
OZONE_ROLE = "ozone"  # it follows the others, where ozone is wanted
MAX_ZENITH = 75  # degrees: the last class
AIR = np.r_[TEMPERATURES, HUMIDITIES, SKIN]  # the elements of the state that eq. 1 predicts
ZENITH_TERMS = 3
# The predictors of eq. 1 and of eq. 2: the document's, a constant, then ours.
DOCUMENT_PREDICTORS = 2 * N_LEVELS + 4 + 2 * len(ROLES), 2 * N_LEVELS + 4 + 2 * (len(ROLES) + 1)
_AIR_PREDICTORS, _OZONE_PREDICTORS = DOCUMENT_PREDICTORS[0] + 1 + 10 * 14, DOCUMENT_PREDICTORS[1] + 1 + 12 * 9
SHAPES = (  # of the arrays of the two regressions
    *((2, _AIR_PREDICTORS), (ZENITH_TERMS, len(AIR), _AIR_PREDICTORS)),
    *((2, _OZONE_PREDICTORS), (ZENITH_TERMS, N_LEVELS, _OZONE_PREDICTORS)),
)
_UPPER, _LOWER, _WINDOW, _SPLIT, _CARBON, _OZONE = range(6)
# K, our own: a departure is also given in a form that levels off here, so that large ones get a slope of their own.
_LEVELS_OFF = np.array([3, 3, 1.5, 0.4, 0.6, 1.5], np.float32)[:, None]


class Setting(NamedTuple):
    """Where some fields are; (field,) unless said otherwise."""

    surface_pressure: Array  # hPa
    latitude: Array  # degrees
    land: Array  # the share of ground whose temperature is poorly known
    zones: Array  # (zone, field), see `background_errors.zone_shares`


class Regression(NamedTuple):
    """Fitted coefficients. Those of a zenith class are a polynomial in its ln secant, which keeps the file small."""

    limits: Array  # (2, predictor): no predictor is taken beyond the least and the most that the fit has seen
    coefficients: Array  # (ZENITH_TERMS, predictand, predictor)

    def predict(self, predictors: Array, zenith: Array) -> Array:
        """Return (predictand, field) corrections from (predictor, field) predictors."""
        by_term = self.coefficients @ np.clip(predictors, *self.limits[..., None])
        return np.einsum("tof,tf->of", by_term, zenith_terms(zenith))


def zenith_terms(zenith: Array) -> Array:
    """Return the (ZENITH_TERMS, field) terms of the class that each zenith angle (degrees) falls in."""
    slant = -np.log(np.cos(np.radians(np.minimum(np.round(zenith), MAX_ZENITH)))) - 0.4
    return np.stack([np.ones_like(slant), slant, slant**2]).astype(np.float32)


def air_predictors(state: Array, observed: Array, simulated: Array, setting: Setting) -> Array:
    """Return the predictors of eq. 1 and ours, given the forecast's state and (channel, field) temperatures (K)."""
    observed, simulated = observed[: len(ROLES)], simulated[: len(ROLES)]
    document = _document_predictors(state, state[HUMIDITIES] + 9, observed, setting)
    departures, air = _departures(observed, simulated), _air_mass(simulated, setting)
    return _joined(document, departures, [*air, *(air * setting.land)])


def ozone_predictors(state: Array, observed: Array, simulated: Array, setting: Setting) -> Array:
    """Return the predictors of eq. 2 and ours, given the retrieved state with the forecast's ozone."""
    document = _document_predictors(state, state[OZONES] + 14, observed, setting)
    # Ozone shows as far as it is colder than the ground, so a departure counts in inverse proportion to that.
    faintness = 20 / np.maximum(simulated[_WINDOW] - simulated[_OZONE], 8) - 1
    air = _air_mass(simulated, setting)
    return _joined(document, _departures(observed, simulated), [*air, setting.land, faintness])


def _document_predictors(state: Array, log_gas: Array, observed: Array, setting: Setting) -> list[Array]:
    """Return them centred, and scaled to about one. Latitude loses its sign, or the fit would learn its seasons."""
    warmth = (observed - 260) / 20
    place = (setting.surface_pressure - 1000) / 100, np.abs(setting.latitude) / 30 - 1, setting.land
    return [(state[TEMPERATURES] - 250) / 20, log_gas, np.stack([*place, (state[SKIN] - 290) / 20]), warmth, warmth**2]


def _departures(observed: Array, simulated: Array) -> Array:
    departure = observed - simulated
    # The surface moves these two with the window, and what is left over says more.
    departure[_SPLIT] -= 0.85 * departure[_WINDOW]
    departure[_CARBON] -= 0.4 * departure[_WINDOW]
    knee = _LEVELS_OFF[: len(departure)]
    return np.concatenate([departure, departure / np.sqrt(1 + np.square(departure / knee))]) / np.tile(knee, (2, 1))


def _air_mass(simulated: Array, setting: Setting) -> Array:
    """Return 1, then measures of the low moisture, of how high the two vapour channels see, and of the climate."""
    split, lower = simulated[_WINDOW] - simulated[_SPLIT], simulated[_WINDOW] - simulated[_LOWER]
    upper = simulated[_LOWER] - simulated[_UPPER]
    measures = np.clip([(split - 1.5) / 1.5, (lower - 28) / 12, (upper - 18) / 6], -2, 2)
    return np.concatenate([np.ones_like(measures[:1]), measures, setting.zones[1:4] + setting.zones[5:]])


def _joined(document: list[Array], departures: Array, factors: list[Array]) -> Array:
    constant = np.ones_like(departures[:1])
    return np.concatenate([*document, constant, *(departures * factor for factor in factors)], dtype=np.float32)
