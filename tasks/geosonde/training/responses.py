"""Spectral response functions, and what follows from them."""

import csv
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from geosonde.inputs.instrument import instrument_on
from geosonde.physics.constants import Array
from geosonde.physics.planck import C1, C2

_SEVIRI_BANDS = "IR3.9", "IR6.2", "IR7.3", "IR8.7", "IR9.7", "IR10.8", "IR12.0", "IR13.4"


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
    """Return the responses of a satellite's thermal channels, by wavelength."""
    instrument, folder = instrument_on(platform), sources / "rtm/srf"
    if instrument.name == "fci":
        with (folder / "fci_mtg-i1_ir_thinned.csv").open(encoding="utf-8") as text:
            table = np.array(list(csv.reader(text))[2:])
        return [_response(*table[table[:, 0] == name, 1:].astype(float).T) for name in dict.fromkeys(table[:, 0])]
    bands = [f"ch{instrument.channels[name].number}" for name in instrument.thermal]
    with h5py.File(folder / f"rsr_{instrument.name}_{platform}.h5") as file:  # pyspectral's
        names = _SEVIRI_BANDS if instrument.name == "seviri" else bands
        return [_response(file[name]["wavelength"][:].astype(float), file[name]["response"][:]) for name in names]


def _response(micrometres: Array, response: Array) -> Response:
    wavenumber = 1e4 / micrometres
    weight = response * np.abs(np.gradient(wavenumber))
    return Response(wavenumber, weight / weight.sum())
