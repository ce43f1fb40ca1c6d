"""Comparing RTTOV with the built-in model at a site, which is the only place where the adapter can be tried."""

from contextlib import suppress

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.fitted import load_climatology, load_model
from geosonde.inputs.instrument import platforms
from geosonde.inputs.rttov import Installation, through_rttov
from geosonde.physics import rtm
from geosonde.physics.constants import TEMPERATURE, Array
from geosonde.physics.vertical import value_at

# Our own: sound models differ by up to about 2 K, and their summed Jacobians by a tenth.
_MOST_KELVIN, _MOST_SHARE = 3.0, 0.3


def example_cases() -> tuple[Array, Array, Array, Array, Array]:
    """Return arguments of `rtm.simulate`: twelve climates, over ground of several heights."""
    profiles, pressure = load_climatology().at(np.linspace(-60, 60, 12), 200), np.resize([1013.0, 960, 820], 12)
    return (
        profiles,
        pressure,
        value_at(profiles[:, TEMPERATURE], pressure) + 2,
        np.full(1, 0.96),
        np.linspace(0, 60, 12),
    )


def compare_with_rttov(installation: Installation) -> str:
    """Return in words how the two differ for each satellite that RTTOV has a file for. Raise if by too much."""
    installation.module()
    names, lines, cases = [], [], example_cases()
    for name in platforms():
        with suppress(InputError):
            names += [name] * bool(installation.file_for(name))
    for name in names or list(platforms())[:1]:
        model = load_model(name)
        other = through_rttov(model, name, installation)
        ours, theirs = (rtm.simulate(each, *cases, jacobians=True) for each in (model, other))
        kelvin = (theirs.brightness_temperature - ours.brightness_temperature).mean(axis=0)
        first, second = (_responses(each, cases[0]) for each in (ours, theirs))
        share = np.max(np.abs(second - first).sum(axis=(1, 2)) / np.abs(first).sum(axis=(1, 2)))
        channels = ", ".join(f"{channel} {value:+.2f}" for channel, value in zip(model.channels, kelvin, strict=True))
        lines.append(f"{name}, {other.name} less built-in (K): {channels}; Jacobians within {share:.0%}")
        if not (np.abs(kelvin).max() <= _MOST_KELVIN and share <= _MOST_SHARE):
            raise InputError(f"{lines[-1]}. That is too much for two sound models: do not use this back end")
    return "\n".join(lines)


def _responses(result: rtm.Simulation, profiles: Array) -> Array:
    """Return the (kind, profile, channel) change for scaling each quantity's profile, the skin and the emissivity."""
    by_air = np.einsum("pcql,pql->qpc", result.profile_jacobian, profiles)
    return np.stack([*by_air, result.skin_jacobian, result.emissivity_jacobian])
