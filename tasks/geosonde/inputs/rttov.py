"""RTTOV 13 or 14 in place of the fast model, through pyrttov. It has never been run against RTTOV itself.

Version 14 allows no level below ground, so both versions get levels that follow the terrain, and the Jacobians are
carried back to ours. Only brightness temperatures, transmittances and Jacobians are taken from RTTOV. The air's own
radiances are integrated here from its transmittances, so that they agree with our Planck constants.
"""

import hashlib
import sys
import threading
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.instrument import instrument_on
from geosonde.physics import planck, rtm
from geosonde.physics.constants import HUMIDITY, LEVELS, N_LEVELS, OZONE, TEMPERATURE, Array

_FIXED_DOWN_TO = 300.0  # hPa; levels below are stretched to the surface
_KG_PER_KG, _FETCH, _FASTEM = 1, 1e5, (3, 5, 15, 0.1, 0.3)
_NEAREST_CHANNEL = 0.02  # of its wavenumber, our own: further off is another channel
_OPTIONS = {
    13: {"AddInterp": True, "OzoneData": True, "AddSolar": False, "Switchrad": True, "UseQ2m": False},
    14: {"EnableInterp": True, "O3Data": True, "Solar": False, "ADKBT": True},
}
_one_at_a_time = threading.Lock()  # the wrapper keeps its state in Fortran modules


class Installation(NamedTuple):
    """Where a site's RTTOV is."""

    folder: Path | None  # which holds `wrapper` and `lib`; None if pyrttov is on the path already
    coefficients: Path | None  # a file, or a folder to search; by default `folder`

    def module(self) -> Any:
        """Return pyrttov."""
        places = [str(self.folder / name) for name in ("wrapper", "lib")] if self.folder else []
        sys.path += [place for place in places if place not in sys.path]
        try:
            return import_module("pyrttov")
        except ImportError as error:
            raise InputError(
                f'rtm.backend = "rttov" needs pyrttov, which cannot be imported ({error}). It comes with RTTOV, from '
                'the NWP SAF: set paths.rttov to the folder that holds wrapper and lib, or use backend = "builtin"'
            ) from error

    def file_for(self, platform: str) -> Path:
        """Return a satellite's coefficient file, which must have ozone as a variable."""
        place, instrument = self.coefficients or self.folder, instrument_on(platform)
        if place is None:
            raise InputError('rtm.backend = "rttov" needs paths.rttov or paths.rttov_coefficients')
        start = f"rtcoef_{instrument.platforms[platform].rttov}_{instrument.name}_o3"
        found = [place] if place.is_file() and place.name.startswith(start) else sorted(place.rglob(f"{start}*"))
        if not found:
            raise InputError(f"{place}: no RTTOV coefficients for {platform}: none is named {start}*")
        return found[0]


def through_rttov(model: rtm.FastModel, platform: str, installation: Installation) -> rtm.FastModel:
    """Return a model with the same channels, whose answers come from RTTOV."""
    back_end = _Rttov(installation.module(), file := installation.file_for(platform))
    name = f"rttov{back_end.version}-{file.stem}-{hashlib.sha256(file.read_bytes()).hexdigest()[:8]}"
    return replace(model, name=name, approximation="", back_end=back_end)


class _Rttov:
    def __init__(self, module: Any, file: Path) -> None:
        self._module, self._file, self._loaded = module, file, dict[tuple[str, ...], Any]()
        self.version = 14 if hasattr(module.Profiles, "PHalf") else 13

    def __call__(
        self,
        model: rtm.FastModel,
        pressure: Array,
        profiles: Array,
        surface: Array,
        skin: Array,
        emissivity: Array,
        zenith: Array,
        jacobians: bool,
    ) -> rtm.Simulation:
        if np.shape(pressure) != LEVELS.shape or not np.allclose(pressure, LEVELS):
            raise InputError("the RTTOV back end takes profiles on the 54 fixed levels only")
        count = len(profiles)
        surface, skin, zenith = (np.broadcast_to(each, count).astype(float) for each in (surface, skin, zenith))
        stretch = (surface[:, None] - _FIXED_DOWN_TO) / (LEVELS[-1] - _FIXED_DOWN_TO)
        levels = np.where(LEVELS > _FIXED_DOWN_TO, _FIXED_DOWN_TO + (LEVELS - _FIXED_DOWN_TO) * stretch, LEVELS)
        weights = _weights_at(levels if self.version == 13 else (levels[:, 1:] + levels[:, :-1]) / 2)
        given = self._profiles(levels, profiles @ weights, skin, zenith)
        emissivity = np.clip(np.broadcast_to(emissivity, (count, len(model.channels))), 0, 1)
        with _one_at_a_time:
            try:
                brightness, passed, by_air, by_skin, by_emissivity = self._run(model, given, emissivity, jacobians)
            except self._module.RttovError as error:
                raise InputError(f"{self._file}: RTTOV failed: {error}") from error

        depth = -np.log(np.maximum(passed, 1e-30))
        cut = np.minimum(LEVELS, surface[:, None])
        own = np.where(cut > _FIXED_DOWN_TO, _FIXED_DOWN_TO + (cut - _FIXED_DOWN_TO) / stretch, cut)
        layers = np.maximum(np.diff(depth @ _weights_at(own), axis=-1), 0)
        air = (profiles[:, TEMPERATURE, None] @ _weights_at((cut[:, 1:] + cut[:, :-1]) / 2))[:, 0]
        by_profile = by_air @ weights.transpose(0, 2, 1)[:, None] if jacobians else np.empty((0, 0, 3, N_LEVELS))
        parts = by_skin, by_emissivity, by_profile, layers, air
        result = rtm.Simulation(*(part.astype(np.float32) for part in (brightness,) * 4 + parts))
        at = [each[..., -1] for each in rtm.level_radiances(model, result, profiles[:, TEMPERATURE])]
        return result._replace(transmittance=at[0], upwelling=at[1], downwelling=at[2])

    def _run(self, model: rtm.FastModel, profiles: Any, emissivity: Array, jacobians: bool) -> list[Array]:
        """Return temperatures, level-to-space transmittances, and Jacobians by the air, skin and emissivity."""
        if model.channels not in self._loaded:
            self._loaded[model.channels] = self._load(self._numbers_of(model))
        rttov, (count, channels) = self._loaded[model.channels], emissivity.shape
        rttov.Profiles = profiles
        planes = np.zeros((5, count, channels))
        planes[0], planes[4] = emissivity, -1  # the last asks for one skin temperature in all channels
        try:
            rttov.SurfEmisRefl = planes if self.version == 13 else planes[:, :, None]
        except (ValueError, self._module.RttovError):  # the first releases of 13 have no fifth plane
            rttov.SurfEmisRefl = planes[:4].copy()
        if not jacobians:
            rttov.runDirect()
            return [np.array(rttov.BtRefl), np.array(rttov.TauLevels), *np.full((3, count, channels), np.nan)]
        rttov.runK()
        by_skin, by_emissivity = np.reshape(rttov.SkinK, (count, channels, -1))[..., 0], rttov.SurfEmisK
        by_air = np.stack([rttov.TK, rttov.QK, rttov.O3K], axis=2)
        results = rttov.BtRefl, rttov.TauLevels, by_air, by_skin, np.reshape(by_emissivity, (count, channels))
        return [np.array(each) for each in results]

    def _numbers_of(self, model: rtm.FastModel) -> list[int]:
        """Choose channels by wavenumber, because files with only the infrared number them differently."""
        offered, wanted = np.array(self._load(None).WaveNumbers), model.bands[:, 1] / planck.C2
        distance = np.abs(offered / wanted[:, None] - 1)
        if lacking := np.array(model.channels)[distance.min(axis=1) > _NEAREST_CHANNEL].tolist():
            raise InputError(f"{self._file}: it has no channel like {', '.join(lacking)}")
        return (distance.argmin(axis=1) + 1).tolist()

    def _load(self, numbers: list[int] | None) -> Any:
        rttov = self._module.Rttov()
        rttov.FileCoef = str(self._file)
        common = {"StoreTrans": True, "ApplyRegLimits": True, "VerboseWrapper": False, "NprofsPerCall": 64}
        for name, value in (_OPTIONS[self.version] | common).items():
            setattr(rttov.Options, name, value)
        rttov.loadInst(*[numbers] * bool(numbers))
        return rttov

    def _profiles(self, levels: Array, values: Array, skin: Array, zenith: Array) -> Any:
        count, one = len(levels), np.ones(len(levels))
        air = np.stack([values[:, TEMPERATURE, -1], values[:, HUMIDITY, -1], 0 * one, 0 * one, _FETCH * one], axis=1)
        ground = np.column_stack([skin, np.zeros((count, 3)), np.tile(_FASTEM, (count, 1))])
        kinds = np.zeros((count, 2), np.int32)  # land: the emissivity is given, so the kind does not matter
        if self.version == 13:
            profiles = self._module.Profiles(count, N_LEVELS)
            parts = {"P": levels, "S2m": np.column_stack([levels[:, -1], air]), "Skin": ground, "SurfType": kinds}
        else:
            profiles = self._module.Profiles(count, N_LEVELS, 1)
            parts = {"PHalf": levels, "NearSurface": air[:, None], "Skin": ground[:, None], "SurfType": kinds[:, None]}
        parts |= {"T": values[:, TEMPERATURE], "Q": values[:, HUMIDITY], "O3": values[:, OZONE]}
        parts |= {"Angles": np.stack([zenith, 0 * one, 0 * one, 0 * one], axis=1), "SurfGeom": np.zeros((count, 3))}
        parts["DateTimes"] = np.tile(np.array([2020, 1, 1, 0, 0, 0], np.int32), (count, 1))
        profiles.GasUnits = self._module.gasUnitType("kg_per_kg") if self.version == 14 else _KG_PER_KG
        for name, part in parts.items():
            setattr(profiles, name, np.ascontiguousarray(part, np.int32 if part.dtype.kind == "i" else float))
        return profiles


def _weights_at(pressure: Array) -> Array:
    """Return the (profile, 54, target) weights that interpolate, linearly in p, to (profile, target) pressures."""
    position = np.interp(pressure, LEVELS, np.arange(N_LEVELS))
    return np.maximum(1 - np.abs(position[:, None, :] - np.arange(N_LEVELS)[:, None]), 0)
