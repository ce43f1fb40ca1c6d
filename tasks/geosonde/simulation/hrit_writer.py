"""Writing images as SEVIRI HRIT files that satpy reads like real ones. Each says in its header that it is simulated."""

import struct
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
from pyorbital.astronomy import sun_earth_distance_correction
from satpy.readers.core.seviri import CALIB
from satpy.readers.seviri_l1b_native_hdr import hrit_epilogue, hrit_prologue

from geosonde.inputs.grid import Window, seviri_disc
from geosonde.inputs.hrit_files import EPILOGUE, PROLOGUE, SEGMENT_LINES, SEGMENTS, SIMULATED, segments_for
from geosonde.inputs.instrument import instrument_on
from geosonde.physics import planck
from geosonde.physics.constants import Array

_COLUMNS, _CENTRE, _SCALING = 3712, 1856, -13642337
# Radiance a count, by channel number, and the count of space: near those of the real instruments.
_SLOPES, _SPACE = np.array([0.021, 0.028, 0.023, 0.0037, 0.0083, 0.039, 0.127, 0.104, 0.205, 0.222, 0.158, 0.036]), 51
_FILE_TYPES = {PROLOGUE: 128, EPILOGUE: 129}
_EPOCH = datetime(1958, 1, 1, tzinfo=UTC)


class Service(NamedTuple):
    """A satellite and what it scans."""

    platform: str = "Meteosat-10"
    longitude: float = 0.0
    name: str = ""  # in file names: "", "IODC" or "RSS"

    @property
    def position(self) -> tuple[float, float, float]:
        """The satellite's latitude, longitude and height."""
        return 0.0, self.longitude, seviri_disc(self.longitude).height

    @property
    def cycle(self) -> timedelta:
        """From one image to the next."""
        return timedelta(minutes=5 if self.name == "RSS" else 15)


def hrit_files(
    service: Service, time: datetime, window: Window, images: Mapping[str, Array]
) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each file, in the order of a real feed. Only the window's segments are made."""
    instrument = instrument_on(service.platform)
    code, spacecraft = instrument.platforms[service.platform][:2]

    def file(channel: str, segment: int, records: list[tuple[int, bytes]], data: bytes) -> tuple[str, bytes]:
        middle = f"{'':_<9}-{channel:_<9}" if channel in _FILE_TYPES else f"{channel:_<9}-{segment:06d}___"
        name = f"H-000-{code}__-{f'{code}_{service.name}':_<12}-{middle}-{time:%Y%m%d%H%M}-__"
        ordered = sorted([*records, (4, name.encode()), (6, SIMULATED)])
        header = b"".join(struct.pack(">BH", kind, len(body) + 3) + body for kind, body in ordered)
        primary = struct.pack(">BHBIQ", 0, 16, _FILE_TYPES.get(channel, 0), 16 + len(header), 8 * len(data))
        return name, primary + header + data

    yield file(PROLOGUE, 0, [], _prologue(service, time, spacecraft))
    counts = {
        name: _to_counts(values, CALIB[spacecraft][name], instrument.channels[name].number, time)
        for name, values in images.items()
    }
    for segment in segments_for(window[0]):
        for name, values in counts.items():
            identity = spacecraft, instrument.channels[name].number, segment
            yield file(name, segment, _segment_records(service, time, identity), _pack(values, window, segment))
    yield file(EPILOGUE, 0, [], _epilogue(service, time))


def _to_counts(values: Array, constants: Mapping[str, float], number: int, time: datetime) -> Array:
    """Undo EUMETSAT's published calibration. A count of 0 means missing."""
    if "F" in constants:
        radiance = values / 100 * constants["F"] / np.pi / sun_earth_distance_correction(time.replace(tzinfo=None)) ** 2
    else:
        band = [planck.C1 * constants["VC"] ** 3, planck.C2 * constants["VC"], constants["BETA"], constants["ALPHA"]]
        radiance = planck.radiance(np.array(band), values)
    return np.nan_to_num(np.clip(np.round(radiance / _SLOPES[number - 1] + _SPACE), 1, 1023)).astype(np.uint16)


def _pack(counts: Array, window: Window, segment: int) -> bytes:
    """Return a segment's part of a north-up window: south up, east left, ten bits a pixel."""
    top, image = SEGMENT_LINES * (SEGMENTS - segment), np.zeros((SEGMENT_LINES, _COLUMNS), np.uint16)
    first, last = max(window[0].start, top), min(window[0].stop, top + SEGMENT_LINES)
    image[first - top : last - top, window[1]] = counts[first - window[0].start : last - window[0].start]
    a, b, c, d = image[::-1, ::-1].reshape(-1, 4).T
    return np.stack([a >> 2, a << 6 | b >> 4, b << 4 | c >> 6, c << 2 | d >> 8, d], axis=1).astype(np.uint8).tobytes()


def _segment_records(service: Service, time: datetime, identity: tuple[int, int, int]) -> list[tuple[int, bytes]]:
    before = SEGMENT_LINES * (identity[2] - 1)
    projection = f"GEOS({service.longitude:+06.1f})".ljust(32).encode()
    lines = (struct.pack(">iHIBBB", before + line + 1, *_day_time(time), 1, 1, 0) for line in range(SEGMENT_LINES))
    return [
        (1, struct.pack(">BHHB", 10, _COLUMNS, SEGMENT_LINES, 0)),
        (2, projection + struct.pack(">iiii", _SCALING, _SCALING, _CENTRE, _CENTRE - before)),
        (128, struct.pack(">hbHHHb", *identity, 6 if service.name == "RSS" else 1, SEGMENTS, 0)),
        (129, b"".join(lines)),
    ]


def _prologue(service: Service, time: datetime, spacecraft: int) -> bytes:
    record, disc = np.zeros(1, hrit_prologue)[0], seviri_disc(service.longitude)
    definition, orbit = record["SatelliteStatus"]["SatelliteDefinition"], record["SatelliteStatus"]["Orbit"]
    definition["SatelliteId"], definition["NominalLongitude"] = spacecraft, service.longitude
    polynomial = orbit["OrbitPolynomial"][0]
    _set_time(polynomial["StartTime"], time - timedelta(hours=3))
    _set_time(polynomial["EndTime"], time + timedelta(hours=3))
    twice_radius = 2 * (disc.height + disc.equatorial_radius) / 1000  # a Chebyshev series halves its first term
    polynomial["X"][0] = twice_radius * np.cos(np.radians(service.longitude))
    polynomial["Y"][0] = twice_radius * np.sin(np.radians(service.longitude))
    planned = record["ImageAcquisition"]["PlannedAcquisitionTime"]
    _set_time(planned["TrueRepeatCycleStart"], time)
    _set_time(planned["PlannedRepeatCycleEnd"], time + service.cycle)
    record["ImageDescription"]["ProjectionDescription"]["LongitudeOfSSP"] = service.longitude
    production = record["ImageDescription"]["Level15ImageProduction"]
    production["ImageProcDirection"], production["PlannedChanProcessing"] = 1, 2  # from the south; effective radiance
    calibration = record["RadiometricProcessing"]["Level15ImageCalibration"]
    calibration["CalSlope"], calibration["CalOffset"] = _SLOPES, -_SPACE * _SLOPES
    earth = record["GeometricProcessing"]["EarthModel"]
    earth["TypeOfEarthModel"], earth["EquatorialRadius"] = 2, disc.equatorial_radius / 1000
    earth["NorthPolarRadius"] = earth["SouthPolarRadius"] = disc.polar_radius / 1000
    return record.tobytes()


def _epilogue(service: Service, time: datetime) -> bytes:
    record = np.zeros(1, hrit_epilogue)[0]
    summary = record["ImageProductionStats"]["ActualScanningSummary"]
    summary["ReducedScan"] = service.name == "RSS"
    _set_time(summary["ForwardScanStart"], time)
    _set_time(summary["ForwardScanEnd"], time + 0.84 * service.cycle)
    return record.tobytes()


def _set_time(field: np.void, time: datetime) -> None:
    field["Days"], field["Milliseconds"] = _day_time(time)


def _day_time(time: datetime) -> tuple[int, int]:
    return (time - _EPOCH).days, (time - _EPOCH).seconds * 1000
