"""SEVIRI HRIT files as files: their names, their headers and whether they are whole. No image is decoded here.

The layout is that of the CGMS LRIT/HRIT Global Specification and EUMETSAT's MSG supplement to it.
"""

import bz2
import re
import struct
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from geosonde.errors import CutOffError, DamagedFileError, InputError
from geosonde.inputs.instrument import instrument_on, platform_with_code

SEGMENTS, SEGMENT_LINES = 8, 464
PROLOGUE, EPILOGUE = "PRO", "EPI"
HRIT = "seviri_l1b_hrit"
SIMULATED = b"simulated by geosonde"  # the ancillary text of files that we make

_NAME = re.compile(
    r"H-000-(?P<code>MSG\d)__-MSG\d(?P<service>[A-Z0-9_]{8})-(?P<channel>[A-Z0-9_]{9})-"
    r"(?:(?P<segment>\d{6})|(?P<end>PRO|EPI)___)___-(?P<time>\d{12})-[C_]_(?:\.bz2)?"
)
_NAVIGATION, _ANCILLARY_TEXT, _SEGMENT_IDENTIFICATION, _LINE_QUALITY = 2, 6, 128, 129
_UNUSABLE_LINE = (2, 4, 4), (3, 4, 4)  # from missing or corrupt data, and both qualities "do not use"
_LONGEST_HEADER = 1 << 16
_MOST_BYTES = 32_000_000  # our own limit; a segment has 2 MB
_BZIP2_END = 0x177245385090


class FileName(NamedTuple):
    """What the name of a satellite file of any format says."""

    platform: str
    feed: str  # "prime" for a full disc or the 0° service, else "iodc", "rss" or "sector"
    time: datetime
    channel: str  # or PROLOGUE or EPILOGUE; empty if the file holds them all
    segment: int  # 1 is scanned first; 0 for a prologue or an epilogue
    format: str = HRIT
    segments: int = SEGMENTS  # of the whole image

    @property
    def part(self) -> str:
        """Which part of its slot the file is, in words."""
        return part_name(self.channel, self.segment)


class HritHeader(NamedTuple):
    """What a file's header says. The last five fields are a segment's only."""

    length: int  # bytes, of the whole file once unpacked from bz2
    simulated: bool
    identity: tuple[int, int, int] | None  # spacecraft, channel number, segment
    longitude: float | None  # of the projection
    planned: range  # the segments that this service sends
    bad_lines: tuple[int, ...] = ()  # counted from the segment's south edge
    nominal_lines: tuple[int, ...] = ()


def part_name(channel: str, segment: int) -> str:
    """Return words such as "IR_108 segment 5"."""
    whole = {PROLOGUE: "prologue", EPILOGUE: "epilogue"}.get(channel, channel)
    return f"{channel} segment {segment}".strip() if segment else whole


def parse_name(name: str) -> FileName | None:
    """Return what a SEVIRI HRIT file's name says, or None for any other name."""
    match = _NAME.fullmatch(name)
    if not match or not (platform := platform_with_code(match["code"])):
        return None
    try:
        time = datetime.fromisoformat(f"{match['time'][:8]}T{match['time'][8:]}Z")
    except ValueError:
        return None
    channel = match["end"] or match["channel"].rstrip("_")
    feed = match["service"].strip("_").lower() or "prime"
    return FileName(platform, feed, time, channel, int(match["segment"] or 0))


def segments_for(rows: slice) -> range:
    """Return the segments that hold these rows of the north-up disc."""
    return range(SEGMENTS - (rows.stop - 1) // SEGMENT_LINES, SEGMENTS - rows.start // SEGMENT_LINES + 1)


def check_whole(path: Path) -> None:
    """Raise unless the file has all its bytes. This is cheap: bz2 is not unpacked."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            start = file.read(16)
            file.seek(max(size - 11, 0))
            tail = int.from_bytes(file.read())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if path.suffix != ".bz2":
        _check_length(path, size, _lengths(path, start)[1])
    elif not b"BZh".startswith(start[:3]):
        raise DamagedFileError(f"{path}: not a bz2 file")
    # The end marker is followed by a 32-bit checksum, and by padding to a whole byte.
    elif not any(tail >> (32 + padding) & (1 << 48) - 1 == _BZIP2_END for padding in range(8)):
        raise CutOffError(f"{path}: cut off: the bz2 stream does not end")


def read_bytes(path: Path, limit: int | None = None, most: int = _MOST_BYTES) -> bytes:
    """Return a file's content, or its first `limit` bytes, unpacked from bz2. Refuse it if it has over `most`."""
    try:
        with bz2.open(path) if path.suffix == ".bz2" else path.open("rb") as file:
            content = file.read(limit or most + 1)
    except EOFError as error:
        raise CutOffError(f"{path}: cut off: the bz2 stream does not end") from error
    except OSError as error:
        if error.errno is None:
            raise DamagedFileError(f"{path}: the bz2 stream is damaged") from error
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(content) > most:
        raise DamagedFileError(f"{path}: it holds over {most / 1e6:.0f} MB, as no file of its kind does")
    return content


def read_header(path: Path) -> HritHeader:
    """Return a file's header."""
    return parse_header(path, read_bytes(path, _LONGEST_HEADER))


def parse_header(path: Path, content: bytes) -> HritHeader:
    """Return the header at the start of `content`. `path` is for messages."""
    header_length, length = _lengths(path, content)
    records, position = {}, 0
    try:
        while position < header_length:
            kind, size = struct.unpack_from(">BH", content, position)
            if size < 3:
                raise ValueError("an empty record")
            records[kind], position = content[position + 3 : position + size], position + size
        simulated = records.get(_ANCILLARY_TEXT, b"").startswith(SIMULATED)
        if _SEGMENT_IDENTIFICATION not in records:
            return HritHeader(length, simulated, None, None, range(0))
        spacecraft, channel, segment, first, last = struct.unpack_from(">hbHHH", records[_SEGMENT_IDENTIFICATION])
        longitude = float(records[_NAVIGATION].partition(b"(")[2].partition(b")")[0])
        quality = list(struct.iter_unpack(">10xBBB", records[_LINE_QUALITY]))
        bad = tuple(line for line, flags in enumerate(quality) if flags in _UNUSABLE_LINE)
        nominal = tuple(line for line, flags in enumerate(quality) if flags[0] == 1)
    except (struct.error, KeyError, ValueError) as error:
        raise DamagedFileError(f"{path}: the HRIT header is damaged") from error
    return HritHeader(
        length, simulated, (spacecraft, channel, segment), longitude, range(first, last + 1), bad, nominal
    )


def check_content(path: Path, content: bytes) -> HritHeader:
    """Raise unless a file's unpacked content is whole and is what its name says. Return its header."""
    _check_length(path, len(content), _lengths(path, content)[1])
    header, name = parse_header(path, content), parse_name(path.name)
    if name and name.channel in (instrument := instrument_on(name.platform)).channels:
        named = instrument.platforms[name.platform].spacecraft, instrument.channels[name.channel].number, name.segment
        if header.identity != named:
            raise DamagedFileError(f"{path}: its header is not that of {name.platform}'s {name.part}")
    return header


def _lengths(path: Path, start: bytes) -> tuple[int, int]:
    """Return the length of the header and of the whole file."""
    if not b"\0\0\x10".startswith(start[:3]):
        raise DamagedFileError(f"{path}: not an HRIT file")
    if len(start) < 16:
        raise CutOffError(f"{path}: cut off after {len(start)} bytes")
    header, bits = struct.unpack_from(">IQ", start, 4)
    return header, header + (bits + 7) // 8


def _check_length(path: Path, size: int, length: int) -> None:
    if size < length:
        raise CutOffError(f"{path}: cut off: it has {size} of {length} bytes")
