"""The fast radiative transfer model: clear air, thermal infrared, a specular surface and no sun.

The method is that of the FCI RTM ATBD (EUM/MTG/DOC/10/0382), 3.2. A profile is averaged over the 53 layers between
the fixed levels. Each layer's slant optical depth is a linear regression on predictors, and each predictor is a
product of powers of seven variables (see `predictors`). A derivative of such a product is the product times its
exponent, so the Jacobians come from the same table of exponents as the model does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geosonde.physics import planck, rtm_kernel
from geosonde.physics.constants import LEVELS, N_LAYERS, Array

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
        slopes = np.einsum("pv,clp->lvcp", self.exponents[:, 1:], self.coefficients)
        return rtm_kernel.Tables(
            reference=_single(self.reference),
            path_weight=_single(PATH_WEIGHT),
            path_reference=_single(np.cumsum(PATH_WEIGHT * self.reference, axis=-1)),
            exponents=_single(self.exponents),
            depth_weights=_single(self.coefficients.transpose(1, 0, 2)),
            slope_weights=_single(slopes.reshape(N_LAYERS, -1, len(self.exponents))),
            planck=_single(self.bands),
        )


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
        given = profiles, surface_pressure, skin_temperature, emissivity, zenith
        return model.back_end(model, pressure, *given, jacobians=jacobians)
    count, levels, channels = len(profiles), profiles.shape[2], len(model.channels)
    out = rtm_kernel.Outputs(
        brightness_temperature=np.empty((count, channels), np.float32),
        surface_terms=np.empty((3, count, channels), np.float32),
        surface_jacobian=np.empty((2, count, channels), np.float32),
        profile_jacobian=np.empty((levels, 3 * channels, count * jacobians), np.float32),
        optical_depth=np.empty((count * layers, channels, N_LAYERS), np.float32),
        layer_temperature=np.empty((count * layers, N_LAYERS), np.float32),
    )
    rtm_kernel.run(
        model.tables,
        np.array(pressure, np.float64, order="C", ndmin=2),
        _single(profiles),
        _single(np.broadcast_to(surface_pressure, count)),
        _single(np.broadcast_to(skin_temperature, count)),
        _single(np.broadcast_to(emissivity, (count, channels))),
        _single(np.broadcast_to(1 / np.cos(np.radians(zenith)), count)),
        out,
    )
    transmittance, upwelling, downwelling = out.surface_terms
    by_skin, by_emissivity = out.surface_jacobian
    by_profile = out.profile_jacobian.reshape(levels, 3, channels, count * jacobians).T
    return Simulation(out[0], transmittance, upwelling, downwelling, by_skin, by_emissivity, by_profile, *out[4:])


def level_radiances(model: FastModel, simulation: Simulation, level_temperature: Array) -> LevelRadiances:
    """Return the radiance profiles of a simulation made with `layers=True`.

    `level_temperature` (K) is (profile, 54) on the fixed levels; below ground it should repeat the surface air's.
    """
    bands = _single(model.bands)[:, None, :]
    passed = np.exp(-simulation.optical_depth)
    emitted = planck.radiance(bands, simulation.layer_temperature[:, None, :]) * (1 - passed)
    transmittance = np.ones((*passed.shape[:2], N_LAYERS + 1), np.float32)
    upwelling, downwelling = np.zeros_like(transmittance), np.zeros_like(transmittance)
    transmittance[..., 1:] = np.cumprod(passed, axis=-1)
    upwelling[..., 1:] = np.cumsum(emitted * transmittance[..., :-1], axis=-1)
    for layer in range(N_LAYERS):
        downwelling[..., layer + 1] = downwelling[..., layer] * passed[..., layer] + emitted[..., layer]
    overcast = upwelling + transmittance * planck.radiance(bands, level_temperature[:, None, :])
    return LevelRadiances(transmittance, upwelling, downwelling, overcast)


def contributions(clear: Array, upwelling: Array) -> tuple[Array, Array]:
    """Return NTC and NTCC (FCI RTM ATBD, eqs. 9 to 12), from (...,) clear and (..., 54) upwelling radiances."""
    cumulative = 1 - upwelling / clear[..., None]  # eq. 12 in eq. 9: the transmittance cancels
    each = np.zeros_like(cumulative)
    each[..., 1:] = -np.diff(cumulative, axis=-1) / np.diff(np.log(LEVELS))
    return each, cumulative


def predictors(exponents: Array, reference: Array, layer_means: Array, zenith: Array) -> Array:
    """Return the (profile, layer, predictor) products that the regression uses, in plain NumPy.

    The variables are the secant of `zenith` (degrees); the (profile, quantity, layer) means over those of the
    reference; and the same ratio for their weighted sums from space down to the layer.
    """
    secant = np.broadcast_to(1 / np.cos(np.radians(zenith))[:, None, None], (len(zenith), 1, N_LAYERS))
    paths = np.cumsum(PATH_WEIGHT * layer_means, axis=-1) / np.cumsum(PATH_WEIGHT * reference, axis=-1)
    variables = np.concatenate([secant, layer_means / reference, paths], axis=1)
    return np.exp(np.log(variables).transpose(0, 2, 1) @ exponents.T)


def _single(array: Array) -> Array:
    # One array type for every call, so that the kernel is compiled once.
    return np.require(array, np.float32, ["C", "W", "E"])
