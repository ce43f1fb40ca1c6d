"""GRIB files as files: telling them from others, unpacking them, and finding their fields. No library is loaded."""

import bz2
import gzip
import mmap
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from uuid import uuid4

from geosonde.errors import CutOffError, DamagedFileError, InputError

# Our own limits, far above anything real.
MOST_BYTES, MOST_MESSAGES, MOST_POINTS, MOST_INFLATION = 50_000_000_000, 200_000, 30_000_000, 500
_HEADING = 1024  # bytes; bulletins have a short heading before their first message
_CHUNK = 1 << 24
_BITMAP, _DATA, _EARLIER_BITMAP = 6, 7, 254

Spans = tuple[tuple[int, int], ...]  # the stretches of a file that make one field


def check_start(path: Path) -> None:
    """Raise unless the file, once unpacked, starts as GRIB does."""
    with _opened(path) as (file, _):
        start = file.read(_HEADING)
    if not re.search(rb"GRIB...[\x01\x02]", start, re.DOTALL):
        if len(start) < 8 and any(magic.startswith(start[:4]) for magic in (b"GRIB", b"BZh", b"\x1f")):
            raise CutOffError(f"{path}: not a GRIB file: it is {'cut off' if start else 'empty'}")
        raise DamagedFileError(f"{path}: not a GRIB file")


def plain_form(path: Path, scratch: Path) -> Path:
    """Return the file, or if it is bz2 or gzip a copy unpacked in `scratch`."""
    check_start(path)
    with _opened(path) as (file, raw):
        if file is raw:
            _check_size(path, path.stat().st_size)
            return path
    plain = scratch / uuid4().hex
    with plain.open("wb") as target:
        for chunk in _unpacked(path):
            target.write(chunk)
    return plain


def find_fields(path: Path, plain: Path) -> list[Spans]:
    """Return where each field lies in a file's plain form. Raise if it ends inside a message."""
    found: list[Spans] = []
    with plain.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start, count = data.find(b"GRIB"), 0
        while start >= 0:
            count += 1
            end = _message_end(data, start)
            if end < start + 16 or end > len(data) or data[end - 4 : end] != b"7777":
                raise CutOffError(f"{path}: cut off or damaged in GRIB message {count}")
            found += _fields_of(data, start, end, f"{path}: GRIB message {count}")
            if len(found) > MOST_MESSAGES:
                raise InputError(f"{path}: over {MOST_MESSAGES:,} fields, which is more than geosonde reads")
            start = data.find(b"GRIB", end)
        if data[end : end + 4] in (b"G", b"GR", b"GRI"):
            raise CutOffError(f"{path}: cut off in GRIB message {count + 1}")
    return found


def read_field(plain: Path, spans: Spans) -> bytes:
    """Return one field as a message of its own."""
    with plain.open("rb") as file:
        parts = [(file.seek(start), file.read(stop - start))[1] for start, stop in spans]
    if len(parts) > 1:
        parts[0] = parts[0][:8] + sum(map(len, parts)).to_bytes(8)
    return b"".join(parts)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[BufferedIOBase, BufferedIOBase]]:
    """Yield the file as it reads once unpacked, and as it lies."""
    try:
        with path.open("rb") as raw:
            magic = raw.peek(3)[:3]
            yield (bz2.open(raw) if magic == b"BZh" else gzip.open(raw) if magic[:2] == b"\x1f\x8b" else raw), raw  # noqa: SIM115
    except EOFError as error:
        raise CutOffError(f"{path}: cut off: its compressed stream does not end") from error
    except (OSError, zlib.error) as error:
        if getattr(error, "errno", None) is None:
            raise DamagedFileError(f"{path}: its compressed stream is damaged") from error
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from error


def _unpacked(path: Path) -> Iterator[bytes]:
    size = 0
    with _opened(path) as (file, raw):
        while chunk := file.read(_CHUNK):
            _check_size(path, size := size + len(chunk))
            if size > 2 * _CHUNK + MOST_INFLATION * raw.tell():
                raise DamagedFileError(
                    f"{path}: it unpacks to over {MOST_INFLATION} times its size, as no forecast does"
                )
            yield chunk


def _check_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path}: over {MOST_BYTES / 1e9:.0f} GB, which is more than geosonde reads")


def _message_end(data: mmap.mmap, start: int) -> int:
    if data[start + 7 : start + 8] == b"\2":
        return start + int.from_bytes(data[start + 8 : start + 16])
    length = int.from_bytes(data[start + 4 : start + 7])
    if length & 0x800000 and data[start + length - 4 : start + length] != b"7777":
        # ECMWF counts large edition 1 messages in units of 120 bytes.
        rounded = start + (length & 0x7FFFFF) * 120
        return data.find(b"7777", rounded - 124, rounded + 8) + 4
    return start + length


def _fields_of(data: mmap.mmap, start: int, end: int, where: str) -> list[Spans]:
    """Split a message of edition 2, in which sections can repeat: NCEP sends u and v in one."""
    if data[start + 7] != 2:
        return [((start, end),)]
    found: list[Spans] = []
    sections, position = {0: (start, start + 16)}, start + 16
    bitmap = None
    while position < end - 4:
        length, number = int.from_bytes(data[position : position + 4]), data[position + 4]
        if length < 5 or position + length > end - 4 or not 1 <= number <= _DATA or len(found) > MOST_MESSAGES:
            raise DamagedFileError(f"{where} is damaged")
        sections[number] = position, position + length
        if number == _BITMAP and data[position + 5] == 0:
            bitmap = sections[number]
        elif number == _BITMAP and data[position + 5] == _EARLIER_BITMAP and bitmap:
            sections[number] = bitmap
        elif number == _DATA:
            found.append((*(sections[key] for key in sorted(sections)), (end - 4, end)))
        position += length
    return found if len(found) > 1 else [((start, end),)]
