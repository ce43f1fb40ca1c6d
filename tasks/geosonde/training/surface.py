"""Making the emissivity tables and the maps of cover and elevation."""

from pathlib import Path

import netCDF4
import numpy as np
from PIL import Image

from geosonde.errors import InputError
from geosonde.inputs.fitted import save_fitted
from geosonde.inputs.instrument import instrument_on
from geosonde.physics import emissivity
from geosonde.training.crtm_files import read_sea_emissivity
from geosonde.training.responses import read_responses

STANDING_FOR_INSTRUMENTS = "Meteosat-10", "Meteosat-12", "GOES-16", "Himawari-8"
_WIND = 7.0  # m s-1, the ocean's mean
# Our own choice: pure sand is darker at 8.7 µm than most desert, so barren ground is sand mixed with grass.
_SAND_IN_BARREN = 0.6
_URBAN, _WATER_SPECTRUM = 13, 17
_ELEVATION_STEP = 10  # m, about 1 hPa


def train_emissivity(sources: Path, out: Path, platform: str = "Meteosat-10") -> Path:
    """Write the band emissivities of water and of each land cover for a satellite's instrument; return the path."""
    responses, instrument = read_responses(sources, platform), instrument_on(platform)
    sea = read_sea_emissivity(sources / "rtm/crtm/WuSmith.IRwater.EmisCoeff.bin")
    by_angle = sea.emissivity[np.abs(sea.wind - _WIND).argmin()].T
    water = [[response.average(sea.wavenumber, spectrum) for response in responses] for spectrum in by_angle]

    wavenumber, *spectra = np.loadtxt(sources / "surface/emissivity_igbp18_spectra_PCRTM.txt", skiprows=18).T
    spectra = [spectra[_WATER_SPECTRUM - 1], *spectra[: emissivity.N_COVERS - 1]]
    land = np.array([[response.average(wavenumber, spectrum) for response in responses] for spectrum in spectra])
    sand = land[emissivity.BARREN] - land[emissivity.GRASS]
    land[emissivity.BARREN] = land[emissivity.GRASS] + _SAND_IN_BARREN * sand
    land[_URBAN] = land[emissivity.GRASS]  # the source makes towns black bodies

    path = out / f"emissivity_{instrument.name}.npz"
    save_fitted(
        path,
        "Fitted to Wu and Smith (1997), from CRTM, and to the spectra of Huang et al. (2016) and the ASTER library.",
        channels=instrument.thermal,
        water=np.linalg.lstsq(emissivity.water_terms(sea.angle), np.array(water))[0],
        land=land,
        sand=sand,
    )
    return path


def train_terrain(land_cover: Path, elevation: Path, out: Path) -> Path:
    """Write global maps, south to north and east from 180° W, from an MCD12C1 GeoTIFF and ETOPO5's netCDF."""
    with Image.open(land_cover) as image:
        cover = np.array(image)[::-1]
    if cover.shape != (3600, 7200) or cover.max() > emissivity.BARREN:
        raise InputError(f"{land_cover}: not a global map of IGBP classes at 0.05°")
    with netCDF4.Dataset(elevation) as file:
        if "ROSE" not in file.variables:
            raise InputError(f"{elevation}: not ETOPO5: it has no variable ROSE")
        relief = np.ma.filled(file["ROSE"][:], 0)
    relief = np.roll(np.maximum(relief, 0), relief.shape[1] // 2, axis=1)
    save_fitted(
        out / "terrain.npz",
        "Cover: NASA MODIS MCD12C1 v6 for 2019 (Friedl and Sulla-Menashe). Elevation: NOAA ETOPO5.",
        cover=cover.astype(np.uint8),
        elevation=(np.round(relief / _ELEVATION_STEP) * _ELEVATION_STEP).astype(np.int16),
    )
    return out / "terrain.npz"
