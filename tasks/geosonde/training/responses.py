"""Spectral response functions, and what follows from them."""

from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from geosonde.physics.constants import Array
from geosonde.physics.planck import C1, C2


class Response(NamedTuple):
    """One channel's response."""

    wavenumber: Array  # cm-1
    weight: Array  # sums to 1

    def average(self, wavenumber: Array, spectrum: Array) -> float:
        """Return the band mean of a spectrum given at rising wavenumbers."""
        return float(self.weight @ np.interp(self.wavenumber, wavenumber, spectrum))

    def planck_constants(self) -> Array:
        """Return the four numbers of `physics.planck`, fitted from 180 to 340 K."""
        centre = self.weight @ self.wavenumber
        temperature = np.arange(180.0, 341.0)
        radiance = C1 * self.wavenumber**3 / np.expm1(C2 * self.wavenumber / temperature[:, None]) @ self.weight
        slope, offset = np.polyfit(temperature, C2 * centre / np.log1p(C1 * centre**3 / radiance), 1)
        return np.array([C1 * centre**3, C2 * centre, offset, slope])


def read_responses(sources: Path, platform: str) -> list[Response]:
    """Return SEVIRI's thermal responses, by wavelength, from pyspectral's file."""
    responses = []
    with h5py.File(sources / f"rtm/srf/rsr_seviri_{platform}.h5") as file:
        for band in ("IR3.9", "IR6.2", "IR7.3", "IR8.7", "IR9.7", "IR10.8", "IR12.0", "IR13.4"):
            wavenumber = 1e4 / file[band]["wavelength"][:].astype(float)
            weight = file[band]["response"][:] * np.abs(np.gradient(wavenumber))
            responses.append(Response(wavenumber, weight / weight.sum()))
    return responses
