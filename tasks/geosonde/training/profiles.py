"""Real atmospheric profiles, put on the 54 levels. docs/training.md lists the files."""

from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np

from geosonde.inputs.columns import build_columns, check_step
from geosonde.inputs.fitted import load_climatology
from geosonde.inputs.grib import read_steps
from geosonde.physics.constants import LEVELS, OZONE_PPMV, WATER_PPMV, Array
from geosonde.physics.vertical import interpolation_matrix

# Sets are kept apart by source file.
FITTED_FORECASTS = "gfs_2p5_2004120912_f072.grib2", "gfs_2p5_2017032200_f000.grib2"
FITTED_SETS = "CIMSS_101LVL_32ATM.nc", "UMBC_101LVL_48ATM.nc", "ECMWF_101LVL_52ATM.nc"
HELD_OUT_FORECAST = "gfs_2p5_2011100800_f072.grib2"
HELD_OUT_SET = "ECMWF_83P_91L.dat"


class Profiles(NamedTuple):
    """Columns in our units."""

    values: Array  # (profile, quantity, 54)
    surface_pressure: Array  # hPa


def from_forecast(path: Path, count: int, random: np.random.Generator) -> Profiles:
    """Draw columns from a forecast's first step, evenly by area."""
    step = next(read_steps(path))
    check_step(step)
    columns = build_columns(step, slice(None), load_climatology(), "auto")
    area = np.cos(np.radians(step.grid.locate()[0]))
    chosen = random.choice(len(area), count, replace=False, p=area / area.sum())
    return Profiles(columns.profiles[chosen].astype(float), columns.surface_pressure[chosen].astype(float))


def from_crtm_set(path: Path) -> Profiles:
    """Read one of CRTM's netCDF profile sets: surface first, water in g/kg and ozone in ppmv."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        gases = file["absorber_id"][:].tolist()
        water, ozone = (file["level_absorber"][:, gases.index(gas), ::-1] for gas in (1, 3))
        values = _on_levels(file["level_pressure"][0, ::-1], file["level_temperature"][:, ::-1], water / 1000, ozone)
    return Profiles(values, np.full(len(values), 1013.25))


def from_ecmwf_text(path: Path) -> Profiles:
    """Read the 80 real profiles of ECMWF's set of 83; the other three are its envelope and mean."""
    text = "".join(line for line in path.read_text().splitlines(keepends=True) if not line.startswith("!"))
    blocks = [block.splitlines() for block in text.split("Profile")[1:81]]
    table = np.array([np.loadtxt(block[2:103]) for block in blocks])
    values = _on_levels(table[0, :, 0], table[..., 1], table[..., 2] / WATER_PPMV, table[..., 4])
    return Profiles(values, np.array([float(block[1].split()[5]) for block in blocks]))


def from_afgl(path: Path) -> Array:
    """Return the (6, quantity, 54) AFGL atmospheres: tropical, then mid-latitude and subarctic summer and winter."""
    table = np.loadtxt(path, delimiter=",").reshape(6, -1, 5)
    return _on_levels(table[0, :, 1], table[..., 2], table[..., 3] / 1000, table[..., 4])


def _on_levels(pressure: Array, temperature: Array, mixing_ratio: Array, ozone_ppmv: Array) -> Array:
    values = np.stack([temperature, mixing_ratio / (1 + mixing_ratio), ozone_ppmv / OZONE_PPMV], axis=1)
    return values @ interpolation_matrix(pressure, LEVELS, logarithmic=True)
