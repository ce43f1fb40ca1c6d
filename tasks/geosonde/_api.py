"""The public Python functions: they check and arrange their input, and leave the arithmetic to `physics`."""

from functools import cache

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosonde.errors import InputError
from geosonde.inputs.fitted import load_model
from geosonde.outputs.variables import INDICES
from geosonde.physics import rtm, vertical
from geosonde.physics.column import MAX_SURFACE_GAP
from geosonde.physics.constants import LEVELS, Array
from geosonde.physics.indices import compute_indices

_RADIANCE = "mW m-2 sr-1 (cm-1)-1"
# Values outside these are in the wrong units. Models leave slightly negative amounts, which count as zero.
_RANGES = {
    "pressure": (0, 1200, "hPa"),
    "surface_pressure": (200, 1200, "hPa"),
    "temperature": (90, 450, "K"),
    "skin_temperature": (140, 400, "K"),
    "specific_humidity": (-1e-4, 0.1, "kg/kg"),
    "ozone": (-1e-7, 1e-4, "kg/kg"),
    "emissivity": (0, 1, "as a fraction"),
    "zenith": (0, rtm.MAX_ZENITH, "degrees"),
}
_shipped_model = cache(load_model)


def indices(
    pressure: ArrayLike, temperature: ArrayLike, specific_humidity: ArrayLike, surface_pressure: ArrayLike
) -> xr.Dataset:
    """Return the water layers and instability indices of some soundings.

    Parameters
    ----------
    pressure
        hPa, (level,) or (profile, level), in either vertical order. NaN marks a level that is not there.
    temperature, specific_humidity
        K and kg/kg, (profile, level). Levels below the surface are ignored.
    surface_pressure
        hPa, a number or (profile,).

    Returns
    -------
    xarray.Dataset
        Along `profile`: `tpw`, `lpw_low`, `lpw_mid`, `lpw_high` (kg m-2), `k_index` (°C), `lifted_index`,
        `ko_index`, `max_buoyancy`, `showalter_index`, `mixed_layer_lifted_index`, `total_totals` (K) and `cape`
        (J kg-1). A quantity that needs a level below ground, above the sounding's top, or next to a NaN is NaN.

    Raises
    ------
    ValueError
        If the shapes do not agree, the levels are out of order, or a value cannot be in the stated units.

    Notes
    -----
    The definitions are those of EUMETSAT's GII ATBD (EUM/MET/DOC/11/0247), section 3.5.6; see docs/products.md.
    """
    levels, profiles, _ = _arrange(pressure, temperature=temperature, specific_humidity=specific_humidity)
    surface = _per_profile("surface_pressure", surface_pressure, (len(profiles),))
    values = compute_indices(levels, profiles[:, 0], np.maximum(profiles[:, 1], 0), surface)
    return xr.Dataset({name: ("profile", value, INDICES[name].attributes) for name, value in values.items()})


def simulate(
    platform: str,
    pressure: ArrayLike,
    temperature: ArrayLike,
    specific_humidity: ArrayLike,
    ozone: ArrayLike,
    surface_pressure: ArrayLike,
    skin_temperature: ArrayLike,
    emissivity: ArrayLike,
    zenith: ArrayLike,
    jacobians: bool = False,
    *,
    level_radiances: bool = False,
) -> xr.Dataset:
    """Return the clear-sky brightness temperatures that a satellite would see. Sunlight is not modelled.

    Parameters
    ----------
    platform
        As satpy names it, such as "Meteosat-10".
    pressure
        hPa, (level,) or (profile, level), in either vertical order. NaN marks a level that is not there.
    temperature, specific_humidity, ozone
        K, kg/kg and kg/kg, (profile, level). Above a profile's top, the mean training profile is used.
    surface_pressure, skin_temperature, zenith
        hPa, K and degrees (at most 85), each a number or (profile,).
    emissivity
        A number, (profile,) or (profile, channel).
    jacobians
        Add the derivatives of brightness temperature: `temperature_jacobian`, `specific_humidity_jacobian` and
        `ozone_jacobian` (profile, channel, level), in the order of the given levels; `skin_temperature_jacobian`
        and `emissivity_jacobian` (profile, channel).
    level_radiances
        Add `transmittance`, `upwelling_radiance`, `downwelling_radiance` and `overcast_radiance`
        (profile, channel, model_level), on the model's 54 levels, top first.

    Returns
    -------
    xarray.Dataset
        `brightness_temperature` (profile, channel) in K, with channels named as in satpy. A profile that lacks a
        value above ground, or stops more than 100 hPa short of the surface, is NaN. The attribute `approximation`
        says if the platform's coefficients are approximate.

    Raises
    ------
    ValueError
        If the platform is unknown, the shapes do not agree, the levels are out of order, or a value cannot be in
        the stated units.
    """
    model = _shipped_model(platform)
    levels, profiles, order = _arrange(
        pressure, temperature=temperature, specific_humidity=specific_humidity, ozone=ozone
    )
    count = len(profiles)
    surface = _per_profile("surface_pressure", surface_pressure, (count,))
    skin = _per_profile("skin_temperature", skin_temperature, (count,))
    angle = _per_profile("zenith", zenith, (count,))
    emissivities = _checked("emissivity", emissivity)
    if emissivities.ndim == 1:
        emissivities = emissivities[:, None]
    emissivities = _per_profile("emissivity", emissivities, (count, len(model.channels)))

    levels, usable = _drop_buried_gaps(levels, profiles, surface)
    usable &= np.isfinite(skin + angle + emissivities.sum(axis=1))
    if not usable.all():  # the kernel takes only finite numbers
        surface, skin, angle = (np.where(usable, a, b) for a, b in ((surface, 1e3), (skin, 280), (angle, 0)))
        emissivities = np.nan_to_num(emissivities)
    profiles[np.isnan(profiles)] = 250
    levels = np.nan_to_num(levels, nan=-1.0)
    result = rtm.simulate(
        model,
        profiles,
        surface,
        skin,
        emissivities,
        angle,
        pressure=levels,
        jacobians=jacobians,
        layers=level_radiances,
    )

    variables = {"brightness_temperature": (("profile", "channel"), result.brightness_temperature, {"units": "K"})}
    coordinates: dict[str, object] = {"channel": list(model.channels)}
    if jacobians:
        variables |= _jacobian_variables(result, order)
    if level_radiances:
        air = vertical.fixed_level_temperature(levels, profiles[:, 0], surface, result.layer_temperature)
        names = "transmittance", "upwelling_radiance", "downwelling_radiance", "overcast_radiance"
        for name, values in zip(names, rtm.level_radiances(model, result, air), strict=True):
            units = "1" if name == "transmittance" else _RADIANCE
            variables[name] = ("profile", "channel", "model_level"), values, {"units": units}  # type: ignore[assignment]
        coordinates["model_level"] = ("model_level", LEVELS.copy(), {"units": "hPa"})
    for _, values, _ in variables.values():
        values[~usable] = np.nan
    attributes = {"platform": platform, "coefficients": model.name, "approximation": model.approximation or "none"}
    return xr.Dataset(variables, coordinates, attributes)


def _jacobian_variables(result: rtm.Simulation, order: Array) -> dict:
    by_profile = _in_order(result.profile_jacobian, np.argsort(order))
    units = {"temperature": "K K-1", "specific_humidity": "K (kg/kg)-1", "ozone": "K (kg/kg)-1"}
    return {
        f"{name}_jacobian": (("profile", "channel", "level"), by_profile[:, :, quantity], {"units": unit})
        for quantity, (name, unit) in enumerate(units.items())
    } | {
        "skin_temperature_jacobian": (("profile", "channel"), result.skin_jacobian, {"units": "K K-1"}),
        "emissivity_jacobian": (("profile", "channel"), result.emissivity_jacobian, {"units": "K"}),
    }


def _arrange(pressure: ArrayLike, **quantities: ArrayLike) -> tuple[Array, Array, Array]:
    """Return levels and (profile, quantity, level) values, top first with absent levels last, and their order."""
    levels = np.atleast_2d(_checked("pressure", pressure))
    arrays = {name: np.atleast_2d(_checked(name, values)) for name, values in quantities.items()}
    count = len(arrays["temperature"])
    for name, values in {"pressure": levels, **arrays}.items():
        rows = (1, count) if name == "pressure" else (count,)
        if values.ndim != 2 or len(values) not in rows or values.shape[1] != levels.shape[-1] or values.shape[1] < 2:
            raise InputError(
                f"{name} has shape {values.shape}; expected ({count}, {levels.shape[-1]}) as (profile, level), "
                "with at least two levels"
            )
    falls = np.any(levels < np.fmax.accumulate(levels, axis=1), axis=1)
    if np.any(falls & np.any(levels > np.fmin.accumulate(levels, axis=1), axis=1)) or np.any(levels == 0):
        raise InputError("pressure must be positive, and must only rise or only fall along a profile")
    order = np.argsort(levels, axis=1, kind="stable")
    profiles = np.empty((count, len(arrays), levels.shape[1]), np.float32)
    for quantity, values in enumerate(arrays.values()):
        profiles[:, quantity] = _in_order(values, order)
    return np.take_along_axis(levels, order, axis=1).astype(float), profiles, order


def _in_order(values: Array, order: Array) -> Array:
    """Return values with their last axis in a (profile, level) or (1, level) order, copying only if need be."""
    steps = np.diff(order)
    if np.all(steps == 1) or np.all(steps == -1):
        return values[..., :: steps.flat[0] if steps.size else 1]
    return np.take_along_axis(values, order.reshape(len(order), *[1] * (values.ndim - 2), -1), axis=-1)


def _drop_buried_gaps(levels: Array, profiles: Array, surface: Array) -> tuple[Array, Array]:
    """Return the levels, ending where values end below ground, and which profiles are whole above it."""
    gaps = np.isnan(profiles).any(axis=1) & np.isfinite(levels)
    whole = np.ones(len(profiles), bool)
    if gaps.any():
        whole = ~np.any(gaps & (levels <= surface[:, None]), axis=1)
        levels = np.where(np.maximum.accumulate(gaps, axis=1), np.nan, levels)
    enough = (np.isfinite(levels).sum(axis=1) >= 2) & (levels[:, 0] < surface)
    return levels, whole & enough & (surface - np.fmax.reduce(levels, axis=1) <= MAX_SURFACE_GAP)


def _per_profile(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    array = _checked(name, values)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} has shape {np.shape(values)}, which does not fit {shape}") from None


def _checked(name: str, values: ArrayLike) -> Array:
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    array = array if array.dtype.kind == "f" else array.astype(float)
    least, most, units = _RANGES[name]
    if array.size:
        low, high = np.fmin.reduce(array, axis=None), np.fmax.reduce(array, axis=None)
        if low < least or high > most:
            raise InputError(f"{name} runs from {low:g} to {high:g}; expected {max(least, 0):g} to {most:g} {units}")
    return array
