"""Reading forecast steps from a GRIB file: pressure levels on a regular latitude/longitude grid."""

import mmap
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pygrib

from geosonde.errors import CutOffError, DamagedFileError, InputError
from geosonde.inputs.grib_files import check_start
from geosonde.physics.constants import DOBSON_UNIT, GRAVITY, Array

_HECTOPASCALS = {"isobaricInhPa": 1.0, "isobaricInPa": 0.01}
_ON_LEVELS = {"t": "temperature", "q": "specific_humidity", "r": "relative_humidity", "o3": "ozone", "o3mr": "ozone"}
# Short name: our name, and the factor to our units.
_AT_SURFACE = {
    "sp": ("surface_pressure", 0.01),
    "t": ("skin_temperature", 1.0),
    "skt": ("skin_temperature", 1.0),
    "lsm": ("land", 1.0),
    "orog": ("elevation", 1.0),
    "z": ("elevation", 1 / GRAVITY),
}
_COLUMNS = {"tozne": ("total_ozone", 1.0), "tco3": ("total_ozone", 1 / DOBSON_UNIT)}
SIMULATED_CENTRE = 65534  # no real centre has this code
_MISSING = -2_000_000_000  # the default, 9999, can be a true value


class Grid(NamedTuple):
    """A regular grid in degrees, south to north and west to east."""

    south: float
    west: float
    latitude_step: float
    longitude_step: float
    rows: int
    columns: int

    @property
    def wraps(self) -> bool:
        """Whether the last column is next to the first."""
        return abs(self.columns * self.longitude_step - 360) < self.longitude_step / 10

    @property
    def latitudes(self) -> Array:
        """The latitude of each row."""
        return self.south + self.latitude_step * np.arange(self.rows)


@dataclass
class GribStep:
    """One valid time of one run. Fields are flat over the grid, with NaN where the file has no value."""

    path: Path
    run: datetime
    valid: datetime
    centre: str
    grid: Grid
    levels: dict[str, dict[float, Array]] = field(default_factory=dict)  # by name, then by hPa
    surface: dict[str, Array] = field(default_factory=dict)

    @property
    def simulated(self) -> bool:
        """Whether geosonde made this forecast up."""
        return self.centre == str(SIMULATED_CENTRE)


def read_steps(path: Path, period: tuple[datetime, datetime] | None = None) -> Iterator[GribStep]:
    """Yield each step in a file that is whole, with the fields that we use; with a period, those valid in it."""
    _check_whole(path)
    try:
        groups = _group_messages(path)
        for (run, valid), messages in sorted(groups.items()):
            if period and not period[0] <= valid <= period[1]:
                continue
            step = GribStep(path, run, valid, str(messages[0]["centre"]), _grid_of(path, messages[0]))
            for message in messages:
                _add_field(step, message)
            yield step
    except InputError:
        raise
    except (RuntimeError, OSError, ValueError) as error:
        raise DamagedFileError(f"{path}: damaged GRIB: {error}") from error


def _check_whole(path: Path) -> None:
    """Refuse a file that ends inside a message, which pygrib would read as far as it goes."""
    check_start(path)
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            start, count = data.find(b"GRIB"), 0
            while start >= 0:
                count += 1
                end = _message_end(data, start)
                if end < start + 16 or data[end - 4 : end] != b"7777":
                    raise CutOffError(f"{path}: cut off or damaged in GRIB message {count}")
                start = data.find(b"GRIB", end)
            if data[end:] in (b"G", b"GR", b"GRI"):
                raise CutOffError(f"{path}: cut off in GRIB message {count + 1}")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def _message_end(data: mmap.mmap, start: int) -> int:
    if data[start + 7 : start + 8] == b"\2":
        return start + int.from_bytes(data[start + 8 : start + 16])
    length = int.from_bytes(data[start + 4 : start + 7])
    if length & 0x800000 and data[start + length - 4 : start + length] != b"7777":
        # ECMWF counts large edition 1 messages in units of 120 bytes.
        rounded = start + (length & 0x7FFFFF) * 120
        return data.find(b"7777", rounded - 124, rounded + 8) + 4
    return start + length


def _group_messages(path: Path) -> dict[tuple[datetime, datetime], list[Any]]:
    groups, level_kinds = defaultdict(list), set()
    with pygrib.open(str(path)) as messages:
        for message in messages:
            name, kind = message["shortName"], message["typeOfLevel"]
            level_kinds.add(kind)
            wanted = _ON_LEVELS if kind in _HECTOPASCALS else _AT_SURFACE if kind == "surface" else {}
            if (name in wanted or name in _COLUMNS) and message["stepType"] == "instant":
                run = _time(message["dataDate"], message["dataTime"])
                groups[run, _time(message["validityDate"], message["validityTime"])].append(message)
    if not any(message["typeOfLevel"] in _HECTOPASCALS for group in groups.values() for message in group):
        kinds = ", ".join(sorted(level_kinds))
        raise InputError(f"{path}: no temperature or humidity on pressure levels (its levels are: {kinds})")
    return groups


def _time(date: int, time: int) -> datetime:
    return datetime.strptime(f"{date:08d}{time:04d}", "%Y%m%d%H%M").replace(tzinfo=UTC)


def _grid_of(path: Path, message: Any) -> Grid:
    # From the corners, because pygrib's own coordinates are wrong for some scanning orders.
    if message["gridType"] != "regular_ll":
        raise InputError(f"{path}: the grid is {message['gridType']}; only regular latitude/longitude grids are read")
    rows, columns = message["Nj"], message["Ni"]
    if min(rows, columns) < 2:
        raise InputError(f"{path}: a grid of {rows} × {columns} points is too small to interpolate")
    south, north = sorted(message[f"latitudeOf{end}GridPointInDegrees"] for end in ("First", "Last"))
    west, east = (message[f"longitudeOf{end}GridPointInDegrees"] for end in ("First", "Last"))
    if message["iScansNegatively"]:
        west, east = east, west
    width = (east - west) % 360 or 360
    return Grid(south, west % 360, (north - south) / (rows - 1), width / (columns - 1), rows, columns)


def _add_field(step: GribStep, message: Any) -> None:
    name, kind = message["shortName"], message["typeOfLevel"]
    if not np.allclose(_grid_of(step.path, message), step.grid, atol=1e-3):
        raise InputError(f"{step.path}: {name} is on another grid than the fields before it")
    message["missingValue"] = _MISSING
    values = np.ma.filled(message.values, _MISSING).astype(np.float32)
    values[values == _MISSING] = np.nan
    values = values[:: 1 if message["jScansPositively"] else -1, :: -1 if message["iScansNegatively"] else 1].ravel()
    if kind not in _HECTOPASCALS:
        ours, factor = (_AT_SURFACE | _COLUMNS)[name]
        step.surface[ours] = values * np.float32(factor)
    else:
        step.levels.setdefault(_ON_LEVELS[name], {})[message["level"] * _HECTOPASCALS[kind]] = values
