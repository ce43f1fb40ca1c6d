"""Radiosonde ascents, from WMO BUFR (TEMP) or the University of Wyoming's text pages."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.codes import eccodes
from geosonde.physics import thermo
from geosonde.physics.constants import FREEZING, Array

_NUMBER = r"-?\d+\.?\d*"
_FEWEST_LEVELS = 6
_LARGEST = 500_000_000  # bytes


class Sounding(NamedTuple):
    """One ascent, top first, at the levels that have both temperature and humidity."""

    time: datetime
    latitude: float  # degrees; NaN if the report does not say
    longitude: float
    elevation: float  # m; the same
    pressure: Array  # hPa
    temperature: Array  # K
    humidity: Array  # kg/kg


def read_soundings(path: Path) -> list[Sounding]:
    """Return a file's ascents. A report with hardly any levels, such as one of winds alone, is left out."""
    if path.stat().st_size > _LARGEST:
        raise InputError(f"{path}: over {_LARGEST / 1e6:.0f} MB, which is too large for a file of soundings")
    content = path.read_bytes()
    if b"BUFR" in content[:1024]:
        found = list(_from_bufr(path))
    else:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "latin-1", errors="replace")
        if not (pages := re.split(r"PRES +HGHT +TEMP +DWPT", text)[1:]):
            raise InputError(f"{path}: neither GRIB, BUFR nor a Wyoming text sounding")
        found = [_from_wyoming(path, page) for page in pages]
    return [sounding for sounding in found if len(sounding.pressure) >= _FEWEST_LEVELS]


def _from_wyoming(path: Path, page: str) -> Sounding:
    def fact(label: str) -> float:
        return float(match[1]) if (match := re.search(rf"Station {label}: *({_NUMBER})", page)) else np.nan

    rows = [[line[start : start + 7].strip() for start in (0, 14, 21)] for line in page.splitlines()]
    levels = np.array([row for row in rows if all(re.fullmatch(_NUMBER, cell) for cell in row)], float).reshape(-1, 3)
    try:
        time = datetime.strptime(re.findall(r"Observation time: *(\S+)", page)[0] + "Z", "%y%m%d/%H%M%z")
    except (IndexError, ValueError) as error:
        raise InputError(f"{path}: a sounding has no line such as 'Observation time: 160902/0000'") from error
    place = fact("latitude"), fact("longitude"), fact("elevation")
    return Sounding(time, *place, *_profile(levels[:, 0], levels[:, 1] + FREEZING, levels[:, 2] + FREEZING))


def _from_bufr(path: Path) -> Iterator[Sounding]:
    with path.open("rb") as file:
        try:
            while handle := eccodes.codes_bufr_new_from_file(file):
                try:
                    eccodes.codes_set(handle, "unpack", 1)
                    yield from _ascents(handle)
                finally:
                    eccodes.codes_release(handle)
        except (eccodes.CodesInternalError, ValueError) as error:
            raise InputError(f"{path}: damaged BUFR: {error}") from error


def _ascents(handle: int) -> Iterator[Sounding]:
    """Walk a message's elements in order, since templates differ in what else a level holds."""
    subsets, compressed = (eccodes.codes_get(handle, key) for key in ("numberOfSubsets", "compressedData"))
    keys, reports = eccodes.codes_bufr_keys_iterator_new(handle), [[]]  # type: ignore[var-annotated]
    while eccodes.codes_bufr_keys_iterator_next(keys):
        key = eccodes.codes_bufr_keys_iterator_get_name(keys)
        if key == "subsetNumber":
            reports.append([])
        elif (name := key.rpartition("#")[2]) in _ELEMENTS:
            values = eccodes.codes_get_double_array(handle, key)
            reports[-1].append((name, np.where(values == eccodes.CODES_MISSING_DOUBLE, np.nan, values)))
    eccodes.codes_bufr_keys_iterator_delete(keys)
    for report in reports:
        for subset in range(subsets if compressed else 1):
            with suppress(KeyError, ValueError):  # it has no time or no levels, and so is not an ascent
                yield _ascent([(name, values[subset % len(values)]) for name, values in report])


_DATE = "year", "month", "day", "hour"
_HEIGHTS = "heightOfStationGroundAboveMeanSeaLevel", "heightOfStation"
_ON_LEVELS = "pressure", "airTemperature", "dewpointTemperature"
_ELEMENTS = {*_DATE, "minute", "latitude", "longitude", *_HEIGHTS, *_ON_LEVELS}


def _ascent(elements: list[tuple[str, float]]) -> Sounding:
    first, levels = dict(reversed(elements)), []
    for name, value in elements:
        if name == "pressure":
            levels.append([value / 100, np.nan, np.nan])
        elif name in _ON_LEVELS and levels:
            levels[-1][_ON_LEVELS.index(name)] = value
    year, month, day, hour = (int(first[name]) for name in _DATE)
    time = datetime(year, month, day, hour, int(np.nan_to_num(first.get("minute", 0))), tzinfo=UTC)
    elevation = next((first[name] for name in _HEIGHTS if name in first), np.nan)
    return Sounding(time, first["latitude"], first["longitude"], elevation, *_profile(*np.reshape(levels, (-1, 3)).T))


def _profile(pressure: Array, temperature: Array, dew_point: Array) -> tuple[Array, Array, Array]:
    good = (
        (pressure > 0) & (temperature > 150) & (temperature < 340) & (dew_point > 120) & (dew_point < temperature + 1)
    )
    pressure, first = np.unique(pressure[good], return_index=True)
    vapour = thermo.saturation_pressure(dew_point[good][first])
    return pressure, temperature[good][first], thermo.specific_humidity(pressure, vapour)
