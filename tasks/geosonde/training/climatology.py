"""Fitting the climatology that continues forecasts upward and stands in for missing ozone."""

from pathlib import Path

import netCDF4
import numpy as np

from geosonde.inputs.fitted import save_fitted
from geosonde.physics import vertical
from geosonde.physics.climatology import Climatology, basis
from geosonde.physics.constants import LEVELS, OZONE, OZONE_PPMV, TEMPERATURE, Array
from geosonde.training.profiles import from_afgl

_CREDIT = "Fitted to the AFGL atmospheres (Anderson et al. 1986) and Copernicus Atmosphere Monitoring Service ozone."
_BOLTZMANN = 1.380649e-23  # J K-1
_JANUARY, _JULY = 15.0, 197.6


def train_climatology(sources: Path, out: Path) -> Path:
    """Write `climatology.npz` and return its path."""
    coefficients = _fit_afgl(from_afgl(sources / "profiles/afgl6_101L.csv"))
    coefficients[:, :, OZONE] = _fit_ozone(sources / "ozone/cams_O3.nc", Climatology(coefficients))
    save_fitted(out / "climatology.npz", _CREDIT, coefficients=coefficients.astype(np.float32))
    return out / "climatology.npz"


def _fit_afgl(atmospheres: Array) -> Array:
    """Fit a mean, an equator-to-pole contrast and a season that is opposite in the two hemispheres."""
    latitude = np.array([15.0, 15, 45, 45, 60, 60])
    terms = basis(latitude, np.array([_JULY, _JANUARY] * 3))
    degrees, harmonics = [0, 2, 1], [0, 0, 1]
    logs = np.log(atmospheres[[0, 0, 1, 2, 3, 4]])
    solution = np.linalg.lstsq(terms[:, degrees, harmonics], logs.reshape(len(logs), -1))[0]
    coefficients = np.zeros((*terms.shape[1:], *logs.shape[1:]))
    coefficients[degrees, harmonics] = solution.reshape(-1, *logs.shape[1:])
    return coefficients


def _fit_ozone(path: Path, first_fit: Climatology) -> Array:
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        latitude, pressure = file["lat"][:].astype(float), file["press"][::-1].astype(float)
        density = file["O3"][:, ::-1].transpose(0, 2, 1) * 1e6  # (month, latitude, level), m-3
    terms, logs = [], []
    for month, day in enumerate(15 + np.arange(12) * 365.25 / 12):
        climate = first_fit.at(latitude, day)
        temperature = climate[:, TEMPERATURE] @ vertical.interpolation_matrix(LEVELS, pressure, logarithmic=True)
        ozone = density[month] * _BOLTZMANN * temperature / (100 * pressure) * 1e6 / OZONE_PPMV
        joined = climate.astype(np.float32, order="C")
        vertical.put_gas(joined, OZONE, pressure, ozone, continue_below=False)
        logs.append(np.log(joined[:, OZONE], dtype=float))
        terms.append(basis(latitude, np.full(len(latitude), day)))
    design = np.concatenate(terms)
    solution = np.linalg.lstsq(design.reshape(len(design), -1), np.concatenate(logs))[0]
    return solution.reshape(*design.shape[1:], -1)
