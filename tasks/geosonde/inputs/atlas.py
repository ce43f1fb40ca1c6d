"""A monthly atlas of land emissivity: CAMEL or UW IREMIS.

The layouts are those that the producers publish (Borbas et al. 2018; Seemann et al. 2008). No real file has been tried.
"""

import re
from datetime import datetime
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.grid import ImageGrid
from geosonde.inputs.store import cached_store
from geosonde.inputs.terrain import Ground
from geosonde.physics.constants import Array
from geosonde.physics.emissivity import is_water

STEP = 1e-4  # of emissivity, in the stored counts; 0 is missing
_CAMEL_HINGES = 3.6, 4.3, 5.0, 5.8, 7.6, 8.3, 8.6, 9.1, 10.6, 10.8, 11.3, 12.1, 14.3  # µm
_IREMIS_HINGES = 3.6, 4.3, 5.0, 5.8, 7.6, 8.3, 9.3, 10.8, 12.1, 14.3
_NAMES = (
    re.compile(r"CAM5K30EM\w*_emis_(?P<year>\d{4})(?P<month>\d\d)_V\d+\.nc"),
    re.compile(r"CAM5K30EM\w*_emis_climatology_(?P<month>\d\d)Month_V\d+\.nc"),
    re.compile(r"global_emis_inf10_monthFilled_MYD11C3\.A(?P<year>\d{4})(?P<day>\d{3}).*\.nc"),
)
_PLAUSIBLE = 0.5, 1.0


def file_for(folder: Path, time: datetime) -> Path:
    """Return the atlas's file for a time's month, of the nearest year."""
    found = []
    for path in folder.iterdir():
        if match := next(filter(None, (pattern.fullmatch(path.name) for pattern in _NAMES)), None):
            groups = match.groupdict()
            month = int(groups["month"]) if "month" in groups else int((int(groups["day"]) + 14) / 30.5) + 1
            found += [(abs(int(groups.get("year", 0)) - time.year), path)] * (month == time.month)
    if not found:
        raise InputError(f"{folder}: it holds no CAMEL or IREMIS file for {time:%B}")
    return min(found)[1]


def load_atlas(path: Path, wavelengths: dict[str, float], grid: ImageGrid, ground: Ground, cache: Path) -> dict:
    """Return each channel's (row, column) emissivity in `STEP`s, given its wavelength (µm). Water has none."""

    def fill(staging: Path) -> None:
        try:
            with netCDF4.Dataset(path) as file:
                _sample(file, wavelengths, ground, staging)
        except (KeyError, IndexError, ValueError, RuntimeError, OSError) as error:
            if (getattr(error, "errno", 0) or 0) > 0:
                raise
            raise InputError(f"{path}: cannot be read as an emissivity atlas: {error!r}") from error

    status = path.stat()
    return cached_store(cache / "ground", (path.name, status.st_size, status.st_mtime, wavelengths, grid), fill)


def _sample(file: Any, wavelengths: dict[str, float], ground: Ground, staging: Path) -> None:
    land, is_camel = ~is_water(ground.cover), "camel_emis" in file.variables
    hinges, variable = (_CAMEL_HINGES, file["camel_emis"]) if is_camel else (_IREMIS_HINGES, file["emis1"])
    sizes = sorted(variable.shape[:2])
    places = ground.latitude[land], ground.longitude[land]
    row = _nearest(file, ("latitude", "lat"), places[0], 90, -180, sizes[0])
    column = _nearest(file, ("longitude", "lon"), places[1], -180, 360, sizes[1])

    def at_hinge(index: int) -> Array:
        values = variable[:, :, index] if is_camel else file[f"emis{index + 1}"][:]
        values = np.ma.filled(values.astype(np.float32), np.nan)
        return (values if values.shape[0] < values.shape[1] else values.T)[row, column]

    for name, wavelength in wavelengths.items():
        lower, share = divmod(np.interp(wavelength, hinges, range(len(hinges))), 1)
        values = (1 - share) * at_hinge(int(lower)) + share * at_hinge(min(int(lower) + 1, len(hinges) - 1))
        good = (values >= _PLAUSIBLE[0]) & (values <= _PLAUSIBLE[1] + STEP)
        if np.isfinite(values).any() and not good.any():
            raise ValueError("none of its values is an emissivity; is its scale_factor missing?")
        counts = np.zeros(land.shape, np.uint16)
        counts[land] = np.where(good, np.round(values / STEP), 0)
        np.save(staging / name, counts)


def _nearest(file: Any, names: tuple[str, ...], degrees: Array, edge: float, span: float, count: int) -> Array:
    """Return the cell of each position. A file without coordinates runs from the north and from 180° W."""
    first, step = edge + span / count / 2, span / count
    for name in set(names) & file.variables.keys():
        first, step = float(file[name][0]), float(file[name][-1] - file[name][0]) / (count - 1)
    cell = np.round((degrees - first) / step).astype(int)
    return cell % count if abs(span) == 360 else np.clip(cell, 0, count - 1)
