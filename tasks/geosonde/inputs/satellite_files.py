"""Satellite files of every format, as files: what their names say, and whether they are whole."""

import re
import struct
from datetime import UTC, datetime, timedelta
from pathlib import Path

from geosonde.errors import CutOffError, DamagedFileError, InputError
from geosonde.inputs import hrit_files
from geosonde.inputs.hrit_files import HRIT, FileName
from geosonde.inputs.instrument import Format, instruments, platform_with_code

MASK = "cloud mask"  # the format of another system's mask, and its part of a slot
MOST_BYTES = 4_000_000_000  # our own limit, far above any real file
_MASKS = (
    (re.compile(r"S_NWC_CMA_(?P<code>[^_]+)_[^_]+_(?P<time>\d{8}T\d{4})\d\dZ(_PLAX)?\.nc"), "%Y%m%dT%H%M"),
    (re.compile(r"(?P<code>MSG\d)-SEVI-MSGCLMK-0100-0100-(?P<time>\d{12})\d\d\.\d{9}Z-[-\w]+\.grb"), "%Y%m%d%H%M"),
)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_NATIVE_SIZE = re.compile(rb"TotalFileSize\s*: (\d+)")


def parse_name(name: str) -> FileName | None:
    """Return what the name of a satellite file or of a cloud mask says, or None for any other name."""
    if name.startswith("H-000-"):
        return hrit_files.parse_name(name)
    try:
        for instrument in instruments():
            for reader, kind in instrument.formats.items():
                match = re.fullmatch(kind.pattern, name)
                if match and (platform := platform_with_code(match["code"])):
                    return _from_groups(platform, reader, kind, match.groupdict())
        for pattern, time_format in _MASKS:
            if (match := pattern.fullmatch(name)) and (platform := platform_with_code(match["code"])):
                return FileName(platform, "", _time(match["time"], time_format), MASK, 0, MASK)
    except (ValueError, OverflowError):  # no such date
        pass
    return None


def check_whole(path: Path, name: FileName) -> None:
    """Raise if a file shows at a glance that it lacks bytes, or is not what its name says."""
    if name.format == HRIT or path.suffix == ".bz2":
        return hrit_files.check_whole(path)
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            start = file.read(8192)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if size > MOST_BYTES:
        raise DamagedFileError(f"{path}: over {MOST_BYTES / 1e9:.0f} GB, as no satellite file is")
    if size < 128:
        raise CutOffError(f"{path}: cut off after {size} bytes")
    if size < (length := _stated_length(path, start)):
        raise CutOffError(f"{path}: cut off: it has {size} of {length} bytes")
    return None


def _stated_length(path: Path, start: bytes) -> int:
    """Return the length that a file's start gives it; 0 if it gives none."""
    if path.suffix == ".nc" and start.startswith(_HDF5):
        return struct.unpack_from("<Q", start, {0: 40, 1: 44}.get(start[8], 28))[0]  # by the superblock's version
    if path.suffix == ".DAT" and start[0] == 1:  # Himawari Standard Data, block 1
        return sum(struct.unpack_from("<II", start, 70))
    if path.suffix == ".nat":
        return int(match[1]) if (match := _NATIVE_SIZE.search(start)) else 0
    if path.suffix == ".grb" and (offset := start.find(b"GRIB")) >= 0:
        return offset + int.from_bytes(start[offset + 8 : offset + 16])
    if path.suffix == ".nc" and start.startswith(b"CDF"):
        return 0
    raise DamagedFileError(f"{path}: it does not start as a {path.suffix} file does")


def _from_groups(platform: str, reader: str, kind: Format, groups: dict[str, str]) -> FileName:
    named, cycle = _time(groups["time"], kind.time_format), kind.cycle_seconds
    feed = "prime" if groups.get("sector", "") == kind.full_disc else "sector"
    for name, (minute, minutes) in reversed(list(kind.ends.items())):
        if named.minute % minutes == minute:
            feed, cycle = name, 60 * minutes
    time = named
    if feed != "sector" or groups.get("count"):
        time -= timedelta(seconds=named.timestamp() % cycle)
    if groups.get("count"):
        time += timedelta(seconds=kind.count_seconds * (int(groups["count"]) - 1))
        time += timedelta(days=round((named - time) / timedelta(days=1)))  # a scan can start just before midnight
    segments = int(groups.get("segments") or kind.segments)
    return FileName(platform, feed, time, groups.get("channel", ""), int(groups.get("segment", 1)), reader, segments)


def _time(text: str, time_format: str) -> datetime:
    return datetime.strptime(text, time_format).replace(tzinfo=UTC)
