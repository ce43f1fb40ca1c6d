"""The GII ATBD's Version I: temperature, humidity, ozone and skin temperature under a clear sky.

The state is the 54 temperatures, the logarithms of the 54 humidities and of the 54 ozone amounts, the skin
temperature, and how much more quartz sand shows than the emissivity table assumes. Logarithms keep the gases
positive. Sand is our addition: without it, a desert's unknown emissivity at 8.7 µm would be read as water vapour.

So is the air mass: now and then the whole troposphere and the surface are warmer than forecast, at the same relative
humidity. That hardly changes what the channels see but for their warmth, which would be read as dryness.
"""

from typing import NamedTuple

import numpy as np

from geosonde.physics import rtm, thermo
from geosonde.physics.analysis import Linearisation, Part, scalar
from geosonde.physics.background_errors import zone_shares
from geosonde.physics.constants import HUMIDITY, LEVELS, N_LEVELS, OZONE, TEMPERATURE, Array
from geosonde.physics.gather import take_columns
from geosonde.physics.simd import LANES, kernel, load, single, splat, store
from geosonde.physics.trust import Trust
from geosonde.physics.vertical import by_level

ROLES = "upper_vapour", "lower_vapour", "silicate", "ozone", "window", "split", "carbon_dioxide"
TEMPERATURES, HUMIDITIES, OZONES = (slice(index * N_LEVELS, (index + 1) * N_LEVELS) for index in range(3))
SKIN, _SAND = 3 * N_LEVELS, 3 * N_LEVELS + 1
SKIN_PART, AIR_MASS_PART = 3, 5  # the parts before the skin's are numbered as the quantities are
# Student's degrees of freedom, our own.
TEMPERATURE_TAIL, HUMIDITY_TAIL, OZONE_TAIL, SKIN_TAIL, _AIR_MASS_TAIL = 4.0, 4.0, 3.0, 4.0, 1.0
_TROPOSPHERE = np.interp(LEVELS, [150, 300], [0, 1])
_AIR_MASS = np.r_[_TROPOSPHERE, 0.06 * _TROPOSPHERE, 0 * LEVELS, 1, 0].astype(np.float32)  # saturation: 6 % a kelvin
_PRESSURE = LEVELS.astype(np.float32)[:, None]


class Surface(NamedTuple):
    """The ground under each field, with the standard errors of what we assume about it."""

    latitude: Array  # degrees
    land: Array  # as a share
    pressure: Array  # hPa
    skin_temperature: Array  # K
    skin_error: Array  # K
    emissivity: Array  # (field, channel)
    emissivity_error: Array  # of each channel, independently
    sand_error: Array  # as a share of the ground


class Assumptions(NamedTuple):
    """What is the same for every field."""

    model: rtm.FastModel  # for the channels that are fitted
    trust: Trust
    sand: Array  # (channel,): the change in emissivity from none to all sand
    max_relative_humidity: float  # as a fraction


def to_profiles(state: Array) -> Array:
    """Return the (field, quantity, 54) profiles of a (state, field) state."""
    return np.concatenate([state[TEMPERATURES], np.exp(state[HUMIDITIES.start : SKIN])]).T.reshape(-1, 3, N_LEVELS)


def limit_ozone(model: rtm.FastModel, log_ozone: Array, background: Array) -> Array:
    """Hold (level, field) ln ozone within what the fit has seen, or no further out than the background is."""
    least, most = np.log(model.ozone_limits).astype(np.float32)[..., None]
    return np.minimum(np.maximum(log_ozone, np.minimum(least, background)), np.maximum(most, background))


def shape_variance(trust: Trust, jacobian: Array) -> Array | float:
    """Return the (channel, field) variance (K²) that comes of ozone at the wrong height, given a state's Jacobian."""
    return np.square(trust.ozone_shape_error * jacobian[OZONES].sum(axis=0)) if trust.ozone_shape_error else 0.0


class ClearSky:
    """The `estimation.Problem` of some clear fields.

    `profiles` is the (field, quantity, 54) forecast, and `variance` the (channel, field) noise and model error in K².
    """

    def __init__(
        self, assumptions: Assumptions, profiles: Array, surface: Surface, zenith: Array, variance: Array
    ) -> None:
        self._assumptions, self._surface, self._zenith, self._variance = assumptions, surface, zenith, variance
        self.trust, errors = assumptions.trust, assumptions.trust.errors
        self.zones = zone_shares(surface.latitude, surface.land, profiles, surface.pressure)
        sizes = errors.sizes(self.zones)
        self.sizes = np.vstack([*sizes, np.ones((2, len(profiles)), np.float32)])  # of each element's errors
        self.parts: tuple[Part, ...] = (
            Part(errors.temperature, tail=TEMPERATURE_TAIL, sizes=sizes[TEMPERATURE]),
            Part(errors.log_humidity, tail=HUMIDITY_TAIL, sizes=sizes[HUMIDITY]),
            Part(errors.log_ozone, tail=OZONE_TAIL, sizes=sizes[OZONE]),
            scalar(surface.skin_error, SKIN_TAIL),
            scalar(surface.sand_error),
            scalar(self.trust.air_mass_error, _AIR_MASS_TAIL)._replace(pattern=_AIR_MASS),
        )
        self.background, amounts = np.zeros((_SAND + 1, len(profiles)), np.float32), by_level(profiles)
        self.background[TEMPERATURES], self.background[SKIN] = amounts[TEMPERATURES], surface.skin_temperature
        np.log(amounts[HUMIDITIES.start :], out=self.background[HUMIDITIES.start : SKIN])
        # The cap must not dry a forecast that is already above it.
        relative = thermo.vapour_pressure(_PRESSURE, amounts[HUMIDITIES]) / thermo.saturation_pressure(
            amounts[TEMPERATURES]
        )
        self._cap = np.maximum(relative, assumptions.max_relative_humidity)

    def simulate(self, state: Array, which: Array) -> Array:
        """Return (channel, field) brightness temperatures."""
        return self._run(state, which, jacobians=False)[0]

    def linearise(self, state: Array, which: Array) -> Linearisation:
        """Return the fast model and its derivatives by the state."""
        simulated, jacobian = self._run(state, which, jacobians=True)
        variance = self._variance[:, which] + np.square(jacobian[_SAND] * self._surface.emissivity_error[which])
        jacobian[_SAND] *= self._assumptions.sand[:, None]  # it was by emissivity
        return Linearisation(simulated, jacobian, variance + shape_variance(self.trust, jacobian))

    def constrain(self, state: Array, which: Array) -> Array:
        """Apply the limits of GII ATBD 3.5.5, and keep a wild step within what the fast model can compute."""
        state = single(state)
        _limit_air(state, take_columns(self._cap, which))
        state[OZONES] = limit_ozone(
            self._assumptions.model, state[OZONES], take_columns(self.background[OZONES], which)
        )
        np.clip(state[SKIN], 150, 380, out=state[SKIN])
        sand = self._assumptions.sand
        darkest = sand.argmin()
        least = (1 - self._surface.emissivity[which, darkest]) / min(sand[darkest], -1e-3)
        np.clip(state[_SAND], np.maximum(least, -1.5), 1.5, out=state[_SAND])
        return state

    def _run(self, state: Array, which: Array, jacobians: bool) -> tuple[Array, Array]:
        emissivity = self._surface.emissivity[which] + state[_SAND][:, None] * self._assumptions.sand
        ground = self._surface.pressure[which], state[SKIN], emissivity, self._zenith[which]
        return rtm.simulate_state(self._assumptions.model, state, *ground, jacobians)


@kernel
def _limit_air(state: Array, cap: Array) -> None:
    """Hold temperature within bounds, and humidity under a (level, field) relative humidity."""
    for level in range(N_LEVELS):
        for first in range(0, state.shape[1], LANES):
            temperature = np.minimum(np.maximum(load(state, (level, first)), 120), 360)
            vapour = load(cap, (level, first)) * thermo.saturation_pressure(temperature)
            most = np.log(thermo.specific_humidity(splat(LEVELS[level]), vapour))
            store(state, (level, first), temperature)
            store(
                state,
                (N_LEVELS + level, first),
                np.minimum(np.maximum(load(state, (N_LEVELS + level, first)), -20), most),
            )
