"""Readers for CRTM 2.3's binary coefficient files: big-endian Fortran sequential records."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import FortranEOFError, FortranFile

from geosonde.errors import InputError
from geosonde.inputs.instrument import instrument_on
from geosonde.physics.constants import Array

_MAGIC = 123456789
_ODPS, _GROUP = 2, 2


class Odps(NamedTuple):
    """One sensor's transmittance model. Gases are H2O (g/kg of dry air), O3 and CO2 (ppmv); layers are top first."""

    bands: Array  # (channel, 4), see `physics.planck`
    level_pressure: Array
    layer_pressure: Array
    reference_temperature: Array
    reference_gas: Array  # (gas, layer)
    least_gas: Array
    most_gas: Array
    regressions: list[list[Array]]  # [channel][component], each (predictor, layer)
    # Water lines are regressed in absorber space instead, where a channel has these:
    line_polynomials: list[Array | None]  # [channel], (1 + predictor, order + 1)
    line_predictors: list[Array]  # [channel], counted from 0
    absorber_space: Array  # alpha, a1, a2

    def select(self, channels: Sequence[int]) -> "Odps":
        """Return the model of some of its channels."""
        names = "regressions", "line_polynomials", "line_predictors"
        lists: dict[str, Any] = {name: [getattr(self, name)[index] for index in channels] for name in names}
        return self._replace(bands=self.bands[list(channels)], **lists)


class SeaEmissivity(NamedTuple):
    """Wu and Smith's (1997) rough-sea emissivity."""

    angle: Array  # degrees
    wavenumber: Array  # cm-1
    wind: Array  # m s-1
    emissivity: Array  # (wind, wavenumber, angle)


def read_teacher(sources: Path, platform: str, every_channel: bool = False) -> Odps:
    """Return a satellite's teacher, for the thermal channels that we use or for all that it has."""
    instrument = instrument_on(platform)
    if not (sensor := instrument.platforms[platform].teacher):
        raise InputError(f"{platform} has no teacher, so there are no radiances to judge it by; try Meteosat-10")
    odps, numbers = read_odps(sources / "rtm/crtm", sensor), [instrument.channels[n].number for n in instrument.thermal]
    return odps if every_channel else odps.select([number - numbers[0] for number in numbers])


def read_odps(folder: Path, sensor: str) -> Odps:
    """Read `<sensor>.SpcCoeff.bin` and `<sensor>.TauCoeff.bin`."""
    spectral = _records(folder / f"{sensor}.SpcCoeff.bin")
    channels = _integers(spectral[2])[0]
    bands = np.frombuffer(spectral[4], ">f8", offset=12 * channels).reshape(-1, channels)[2:6].T.astype(float)

    path = folder / f"{sensor}.TauCoeff.bin"
    records = _records(path)
    if len(records) < 13 or _integers(records[2])[0] != _ODPS or _integers(records[4])[0] != _GROUP:
        raise InputError(
            f"{path}: not ODPS coefficients of predictor group {_GROUP} with water lines in absorber space"
        )
    layers, components = _integers(records[3])[:2]
    levels, pressure, temperature, gases = np.split(_doubles(records[9]), np.cumsum([layers + 1, layers, layers]))
    counts, starts = _integers(records[10]).reshape(2, channels, components)
    values = np.frombuffer(records[11], ">f4").astype(float)
    regressions = [
        [_block(values, start, max(count, 0), layers) for count, start in zip(counts[row], starts[row], strict=True)]
        for row in range(channels)
    ]

    index = _integers(records[12][: 40 * channels])
    significant, order, chosen, position = np.split(index, np.array([1, 2, 9]) * channels)
    chosen = chosen.reshape(channels, 7)
    line_values = _doubles(records[12][40 * channels : -4])
    polynomials: list[Array | None] = [None] * channels
    for row in np.flatnonzero((significant == 1) & (counts[:, 1] > 0)):
        regressions[row][1] = regressions[row][1][:0]
        if chosen[row, 0] > 0:
            polynomials[row] = _block(line_values, position[row], chosen[row, 0] + 1, order[row] + 1)
    line_predictors = [row[1 : 1 + max(row[0], 0)] - 1 for row in chosen]
    reference, least, most = gases.reshape(3, 3, layers)
    profile = levels, pressure, temperature, reference, least, most
    return Odps(bands, *profile, regressions, polynomials, line_predictors, line_values[-3:])


def read_sea_emissivity(path: Path) -> SeaEmissivity:
    """Read `WuSmith.IRwater.EmisCoeff.bin`."""
    records = _records(path)
    angles, wavenumbers, winds = _integers(records[2])[:3]
    angle, wavenumber, wind = np.split(_doubles(records[-2]), [angles, angles + wavenumbers])
    return SeaEmissivity(angle, wavenumber, wind, _doubles(records[-1]).reshape(winds, wavenumbers, angles))


def _records(path: Path) -> list[bytes]:
    records = []
    try:
        with FortranFile(path, header_dtype=">u4") as file:
            while True:
                records.append(file.read_record("u1").tobytes())
    except FortranEOFError:
        pass
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path}: cannot be read as a CRTM coefficient file: {error}") from error
    if not records or _integers(records[0])[0] != _MAGIC:
        raise InputError(f"{path}: not a big-endian CRTM coefficient file")
    return records


def _block(values: Array, start: int, rows: int, columns: int) -> Array:
    return values[start - 1 : start - 1 + rows * columns].reshape(rows, columns) if rows else np.empty((0, columns))


def _integers(record: bytes) -> Array:
    return np.frombuffer(record, ">i4").astype(int)


def _doubles(record: bytes) -> Array:
    return np.frombuffer(record, ">f8").astype(float)
