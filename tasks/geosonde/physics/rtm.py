"""The fast radiative transfer model: clear air, thermal infrared, a specular surface and no sun.

The method is that of the FCI RTM ATBD (EUM/MTG/DOC/10/0382), 3.2. A profile is averaged over the 53 layers between
the fixed levels. Each layer's slant optical depth is a linear regression on predictors, and each predictor is a
product of powers of seven variables (see `rtm_plain.predictors`). A derivative of such a product is the product times
its exponent, so the Jacobians come from the same table of exponents as the model does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geosonde.physics import layering, planck, rtm_kernel
from geosonde.physics.constants import LEVELS, N_LAYERS, N_LEVELS, Array
from geosonde.physics.simd import single
from geosonde.physics.vertical import by_level

MAX_ZENITH = 85.0  # degrees; the fit reaches this far

# Paths are weighted by mass, and by pressure, which broadens the lines.
PATH_WEIGHT = np.tile(np.diff(LEVELS) * LEVELS[1:] / 1000, (3, 1))


@dataclass(frozen=True)
class FastModel:
    """Fitted coefficients for one satellite."""

    name: str  # identifies the set in products
    approximation: str  # in what way the set is approximate; empty if it is not
    channels: tuple[str, ...]
    bands: Array  # (channel, 4), see `planck`
    reference: Array  # (quantity, layer): the mean training profile
    ozone_limits: Array  # (2, level): the least and most that the fit has seen, kg/kg
    exponents: Array  # (predictor, variable)
    coefficients: Array  # (channel, layer, predictor)
    back_end: Callable[..., "Simulation"] | None = None  # another model that answers `simulate` in this one's place

    def select(self, channels: Sequence[str]) -> "FastModel":
        """Return the model for these channels only, in this order."""
        rows = [self.channels.index(channel) for channel in channels]
        coefficients = self.coefficients[rows]
        used = coefficients.any(axis=(0, 1))
        return replace(
            self,
            channels=tuple(channels),
            bands=self.bands[rows],
            exponents=self.exponents[used],
            coefficients=coefficients[:, :, used],
        )

    @property
    def wavelengths(self) -> dict[str, float]:
        """Each channel's centre, in µm."""
        return dict(zip(self.channels, (1e4 * planck.C2 / self.bands[:, 1]).round(3).tolist(), strict=True))

    @cached_property
    def tables(self) -> rtm_kernel.Tables:
        """The coefficients as the kernel wants them."""
        recipe, rows = _recipe(self.exponents)
        factors = np.column_stack([np.ones(len(rows)), self.exponents[:, 1:]]).T
        which, predictor = np.nonzero(factors)
        weights = self.coefficients[:, :, predictor] * factors[which, predictor]
        weights = np.pad(weights, [(0, -len(weights) % rtm_kernel.TOGETHER), (0, 0), (0, 0)])
        return rtm_kernel.Tables(
            scales=single(1 / np.vstack([self.reference, np.cumsum(PATH_WEIGHT * self.reference, axis=-1)]).T),
            path_weight=single(PATH_WEIGHT),
            recipe=recipe,
            first_terms=np.searchsorted(which, np.arange(len(factors) + 1)).astype(np.uint32),
            term_rows=rows[predictor].astype(np.uint32),
            weights=single(weights.reshape(-1, rtm_kernel.TOGETHER, N_LAYERS, len(which)).transpose(2, 0, 3, 1)),
            planck=single(self.bands),
        )


def _recipe(exponents: Array) -> tuple[Array, Array]:
    """Return how to make the predictors by multiplying and taking roots, and the row that each ends up in."""
    if np.any(4 * exponents % 1):
        raise ValueError("the fast model's exponents must be multiples of a quarter")
    rows = {tuple(unit): row for row, unit in enumerate(np.eye(rtm_kernel.N_VARIABLES + 1, rtm_kernel.N_VARIABLES))}
    steps: list[tuple[int, int]] = []

    def make(wanted: Array) -> int:
        if tuple(wanted) not in rows:
            last = np.flatnonzero(wanted)[-1]
            unit, power = np.eye(len(wanted))[last], wanted[last]
            if factor := next((known for known in rows if any(known) and tuple(wanted - known) in rows), None):
                step = rows[factor], rows[tuple(wanted - factor)]
            elif np.count_nonzero(wanted) > 1:
                step = make(wanted - power * unit), make(power * unit)
            elif power < 0 or power in (0.25, 0.5):
                step = (make(-wanted), rtm_kernel.RECIPROCAL) if power < 0 else (make(2 * wanted), rtm_kernel.ROOT)
            else:
                part = 2.0 ** np.ceil(np.log2(power) - 1) * unit
                step = make(part), make(wanted - part)
            rows[tuple(wanted)] = len(rows)
            steps.append(step)
        return rows[tuple(wanted)]

    made = np.array([make(wanted) for wanted in exponents])
    return np.array(steps, np.int32).reshape(-1, 2), made


class Simulation(NamedTuple):
    """The model's answer. Arrays are (profile, channel) unless said otherwise."""

    brightness_temperature: Array  # K
    transmittance: Array  # from the surface to space
    upwelling: Array  # the air's own radiance at the top
    downwelling: Array  # the air's radiance at the surface
    skin_jacobian: Array  # K/K
    emissivity_jacobian: Array  # K
    profile_jacobian: Array  # (profile, channel, quantity, level) in K/K and K/(kg/kg); empty unless asked for
    optical_depth: Array  # (profile, channel, layer), slant; empty unless asked for
    layer_temperature: Array  # (profile, layer); empty unless asked for


class LevelRadiances(NamedTuple):
    """FCI RTM ATBD, table 3, each (profile, channel, 54). Levels below ground repeat the surface's value."""

    transmittance: Array  # from the level to space
    upwelling: Array  # radiance at the top from the air above the level
    downwelling: Array  # radiance arriving at the level from above
    overcast: Array  # radiance at the top with a black cloud at the level


def simulate(
    model: FastModel,
    profiles: Array,
    surface_pressure: Array,
    skin_temperature: Array,
    emissivity: Array,
    zenith: Array,
    *,
    pressure: Array = LEVELS,
    jacobians: bool = False,
    layers: bool = False,
) -> Simulation:
    """Run the model on finite input.

    Parameters
    ----------
    profiles
        (profile, quantity, level): temperature (K), specific humidity and ozone (kg/kg).
    surface_pressure, skin_temperature, zenith
        (profile,) in hPa, K and degrees.
    emissivity
        (profile, channel).
    pressure
        hPa, (level,) or (profile, level), top first; negative values pad a profile's end. Above a profile's top
        the model's reference profile is used.
    jacobians, layers
        Whether to fill `profile_jacobian`, and the two fields that `level_radiances` needs.
    """
    if model.back_end:
        case = profiles, surface_pressure, skin_temperature, emissivity, zenith
        return model.back_end(model, pressure, *case, jacobians=jacobians)
    levels, count = np.array(pressure, np.float64, order="C", ndmin=2), len(profiles)
    surface, is_fixed = single(np.broadcast_to(surface_pressure, count)), np.array_equal(levels, LEVELS[None])
    if is_fixed:
        given, form = by_level(profiles), rtm_kernel.ON_LEVELS
    else:
        given, form = (
            layering.layer_means(levels, single(profiles), surface, single(model.reference)),
            rtm_kernel.AVERAGED,
        )
    out = _run(model, given, form, (surface, skin_temperature, emissivity, zenith), jacobians, layers)
    by_profile = out.jacobian[:-2].reshape(3, N_LEVELS, *out.jacobian.shape[1:]).transpose(3, 2, 0, 1)
    if jacobians and not is_fixed:
        by_layer = single(by_profile.transpose(0, 3, 2, 1)).reshape(count, N_LEVELS, 3 * len(model.channels))
        given = layering.by_given_levels(levels, surface, by_layer)
        by_profile = given.reshape(count, levels.shape[1], 3, len(model.channels)).transpose(0, 3, 2, 1)
    return Simulation._make(
        [*(each.T for each in out.surface), by_profile, out.optical_depth.T, out.layer_temperature.T]
    )


def simulate_state(
    model: FastModel, state: Array, surface: Array, skin: Array, emissivity: Array, zenith: Array, jacobians: bool
) -> tuple[Array, Array]:
    """Run the model as the retrievals do, with the profile as the last axis.

    The state's first rows are the 54 temperatures, and the logarithms of the 54 humidities and ozone amounts; the
    rest are as for `simulate`. Return (channel, profile) temperatures, and (row, channel, profile) derivatives by
    those rows, the skin and the emissivity.
    """
    if model.back_end:
        amounts = np.concatenate([state[:N_LEVELS], np.exp(state[N_LEVELS : 3 * N_LEVELS])])
        result = simulate(
            model, amounts.T.reshape(-1, 3, N_LEVELS), surface, skin, emissivity, zenith, jacobians=jacobians
        )
        if not jacobians:
            return result.brightness_temperature.T, np.empty(0)
        by_air = result.profile_jacobian.transpose(2, 3, 1, 0).reshape(len(amounts), len(model.channels), -1).copy()
        by_air[N_LEVELS:] *= amounts[N_LEVELS:, None]
        return result[0].T, single(np.concatenate([by_air, [result.skin_jacobian.T, result.emissivity_jacobian.T]]))
    out = _run(model, single(state), rtm_kernel.LOGARITHMS, (surface, skin, emissivity, zenith), jacobians, False)
    if jacobians:
        out.jacobian[-2:] = out.surface[-2:]
    return out.surface[0], out.jacobian


def _run(model: FastModel, given: Array, form: int, rest: tuple, jacobians: bool, layers: bool) -> rtm_kernel.Outputs:
    count, channels = given.shape[1], len(model.channels)
    ground, emissivity = np.empty((3, count), np.float32), np.empty((channels, count), np.float32)
    ground[0], ground[1], emissivity.T[:], ground[2] = *rest[:3], 1 / np.cos(np.radians(rest[3]))
    out = rtm_kernel.Outputs(
        surface=np.empty((6, channels, count), np.float32),
        jacobian=np.empty((3 * N_LEVELS + 2, channels, count * jacobians), np.float32),
        optical_depth=np.empty((N_LAYERS, channels, count * layers), np.float32),
        layer_temperature=np.empty((N_LAYERS, count * layers), np.float32),
    )
    rtm_kernel.run(model.tables, given, form, ground, emissivity, out)
    return out


def level_radiances(model: FastModel, simulation: Simulation, level_temperature: Array) -> LevelRadiances:
    """Return the radiance profiles of a simulation made with `layers=True`.

    `level_temperature` (K) is (profile, 54) on the fixed levels; below ground it should repeat the surface air's.
    """
    given = (single(each.T) for each in (simulation.optical_depth, simulation.layer_temperature, level_temperature))
    out = np.empty((4, N_LEVELS, len(model.channels), len(level_temperature)), np.float32)
    rtm_kernel.fill_levels(single(model.bands), *given, out)
    return LevelRadiances(*(each.T for each in out))


def contributions(clear: Array, upwelling: Array) -> tuple[Array, Array]:
    """Return NTC and NTCC (FCI RTM ATBD, eqs. 9 to 12), from (...,) clear and (..., 54) upwelling radiances."""
    cumulative = 1 - upwelling / clear[..., None]  # eq. 12 in eq. 9: the transmittance cancels
    each = np.zeros_like(cumulative)
    each[..., 1:] = -np.diff(cumulative, axis=-1) / np.diff(np.log(LEVELS))
    return each, cumulative
