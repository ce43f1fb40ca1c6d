"""The GII ATBD's Version II: ozone above a low, opaque cloud, from 9.7 and 10.8 µm.

The cloud is a grey surface (eq. 4). The state is the logarithms of the 54 ozone amounts, the cloud's pressure, and
how much warmer its top is than the forecast's air there. The last is our addition: a deck lies under an inversion
that forecasts blur, and a misfit in the window that pressure alone cannot remove would be read as ozone.
"""

from typing import NamedTuple

import numpy as np

from geosonde.physics import planck, rtm, vertical
from geosonde.physics.analysis import Linearisation, Part, scalar
from geosonde.physics.background_errors import zone_shares
from geosonde.physics.clear_retrieval import OZONE_TAIL, OZONES, SKIN, limit_ozone, shape_variance
from geosonde.physics.constants import LEVELS, N_LEVELS, OZONE, TEMPERATURE, Array
from geosonde.physics.gather import take_columns
from geosonde.physics.trust import Trust

ROLES = "ozone", "window"  # any further channels only count toward the residual
_WINDOW = 1
PRESSURE, _WARMTH = N_LEVELS, N_LEVELS + 1
OZONE_PART = 0

_BACKGROUND_PRESSURE, _PRESSURE_ERROR = 882.8, 200.0  # hPa: 3.4.2.2 and 3.4.3.2
_LEVELS_APART = 3  # either side of the cloud, for its Jacobian: 3.5.3
_WARMTH_ERROR = 3.0  # K, our own
_LEAST_SLOPE = 0.02  # K/hPa, our own
_HIGHEST_CLOUD = 100.0  # hPa
_LEVELS = LEVELS.astype(np.float32)
_OZONE_LAYER = slice(np.searchsorted(LEVELS, 300.0))
# a0, a1 and a2 of eq. 3. The document gives none; ours are rough figures for thick water cloud at 10.8 µm. Droplets
# reflect a little more at 9.7 µm, but they also let more of the warm surface through, so we take the cloud as grey.
EMISSIVITY = 0.998, -0.005, 0.0


class Assumptions(NamedTuple):
    """What is the same for every field."""

    model: rtm.FastModel  # its first channels are those in `ROLES`
    trust: Trust
    emissivity: Array  # (channel, 3): the coefficients of eq. 3


def to_ozone(state: Array) -> Array:
    """Return the (field, 54) ozone (kg/kg) of a (state, field) state."""
    return np.exp(state[:N_LEVELS].T)


class CloudTop(NamedTuple):
    """The first guess of each field's cloud."""

    pressure: Array  # hPa
    slope: Array  # (field, channel), K/hPa; zero where the pressure is not to be retrieved


def find_cloud_top(model: rtm.FastModel, profiles: Array, surface: Array, zenith: Array, window: Array) -> CloudTop:
    """Return the lowest pressure level at which a black cloud would look as warm as `window` (K).

    The lowest, because where an inversion gives two answers the cloud lies under it. A cloud warmer than any level is
    put at the `surface` (hPa), and one colder than any at 100 hPa.
    """
    result = rtm.simulate(model, profiles, surface, np.full(1, 280.0), np.ones(1), zenith, layers=True)
    pressure = np.minimum(_LEVELS, surface[:, None])
    ground = vertical.value_at(profiles[:, TEMPERATURE], surface)
    air = np.where(_LEVELS[:, None] > surface, ground, profiles[:, TEMPERATURE].T).T
    bands, overcast = model.bands.astype(np.float32), rtm.level_radiances(model, result, air).overcast

    colder, fields = planck.radiance(bands[_WINDOW], window) > overcast[:, _WINDOW].T, np.arange(len(window))
    crosses = colder[:-1] & ~colder[1:] & (_LEVELS[:-1, None] >= _HIGHEST_CLOUD)
    found, above = crosses.any(axis=0), N_LEVELS - 2 - crosses[::-1].argmax(axis=0)

    def seen_at(levels: Array) -> Array:
        return planck.brightness_temperature(bands, overcast[fields, :, levels])

    over, under = (seen_at(level)[:, _WINDOW] - window for level in (above, above + 1))
    share = over / np.where(found, over - under, 1)
    between = pressure[fields, above] + share * (pressure[fields, above + 1] - pressure[fields, above])
    guess = np.where(found, between, np.where(colder[-1], surface, _HIGHEST_CLOUD))

    upper, lower = above + 1 - _LEVELS_APART, np.minimum(above + _LEVELS_APART, N_LEVELS - 1)
    depth = np.maximum(pressure[fields, lower] - pressure[fields, upper], 1)
    slope = (seen_at(lower) - seen_at(upper)) / depth[:, None]
    # Near an inversion the broad slope is not the local one, and would send the cloud astray. There it stays put.
    local = (under - over) / np.diff(LEVELS)[above]
    trusted = found & (slope[:, _WINDOW] > np.maximum(local / 1.5, _LEAST_SLOPE))
    return CloudTop(guess, slope * trusted[:, None])


class LowCloud:
    """The `estimation.Problem` of some overcast fields. Its arguments are as those of `ClearSky`."""

    def __init__(
        self,
        assumptions: Assumptions,
        profiles: Array,
        surface: Array,
        latitude: Array,
        zenith: Array,
        top: CloudTop,
        variance: Array,
    ) -> None:
        self._assumptions, self._surface, self._zenith = assumptions, surface, zenith
        amounts = vertical.by_level(profiles)
        self._air = np.concatenate([amounts[:N_LEVELS], np.log(amounts[N_LEVELS:])])
        self._slope, self._variance = top.slope, variance
        secant = 1 / np.cos(np.radians(zenith))
        self._emissivity = np.clip(secant[:, None] ** np.arange(3) @ assumptions.emissivity.T, 0, 1)
        errors = assumptions.trust.errors
        sizes = errors.sizes(zone_shares(latitude, np.zeros(len(zenith)), profiles, surface))
        ozone = Part(errors.log_ozone, tail=OZONE_TAIL, sizes=sizes[OZONE])
        self.parts: tuple[Part, ...] = ozone, scalar(_PRESSURE_ERROR), scalar(_WARMTH_ERROR)
        self.background = np.zeros((_WARMTH + 1, len(profiles)), np.float32)
        self.background[:N_LEVELS] = self._air[OZONES]
        movable = top.slope[:, _WINDOW] > 0
        self.background[PRESSURE] = np.where(movable, np.minimum(_BACKGROUND_PRESSURE, surface), top.pressure)
        self.first_guess = self.background.copy()
        self.first_guess[PRESSURE] = top.pressure

    def simulate(self, state: Array, which: Array) -> Array:
        """Return (channel, field) brightness temperatures."""
        return self._run(state, which, jacobians=False)[0]

    def linearise(self, state: Array, which: Array) -> Linearisation:
        """Return the fast model and its derivatives by the state."""
        simulated, by_all = self._run(state, which, jacobians=True)
        jacobian = by_all[OZONES.start :]  # its last two rows, by the skin and the emissivity, make room
        jacobian[_WARMTH], jacobian[PRESSURE] = by_all[SKIN], self._slope[which].T
        jacobian[:, len(ROLES) :] = 0
        trust = self._assumptions.trust
        unfitted = np.square(by_all[_OZONE_LAYER].sum(axis=0) * trust.stratosphere_error)
        return Linearisation(simulated, jacobian, self._variance[:, which] + unfitted + shape_variance(trust, by_all))

    def constrain(self, state: Array, which: Array) -> Array:
        """Limit ozone as Version I does, and keep the cloud above ground."""
        state[:N_LEVELS] = limit_ozone(
            self._assumptions.model, state[:N_LEVELS], take_columns(self.background[:N_LEVELS], which)
        )
        np.clip(state[PRESSURE], _HIGHEST_CLOUD, self._surface[which], out=state[PRESSURE])
        np.clip(state[_WARMTH], -4 * _WARMTH_ERROR, 4 * _WARMTH_ERROR, out=state[_WARMTH])
        return state

    def _run(self, state: Array, which: Array, jacobians: bool) -> tuple[Array, Array]:
        air = take_columns(self._air, which)
        air[OZONES] = state[:N_LEVELS]
        top = vertical.value_at(air[:N_LEVELS].T, state[PRESSURE]) + state[_WARMTH]
        ground = state[PRESSURE], top, self._emissivity[which], self._zenith[which]
        return rtm.simulate_state(self._assumptions.model, air, *ground, jacobians)
