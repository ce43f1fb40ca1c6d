"""Telling GRIB from other files, without loading a GRIB library."""

import re
from pathlib import Path

from geosonde.errors import CutOffError, DamagedFileError, InputError

_HEADING = 1024  # bytes; bulletins have a short heading before their first message


def check_start(path: Path) -> None:
    """Raise unless the file starts as GRIB does."""
    try:
        with path.open("rb") as file:
            start = file.read(_HEADING)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if not re.search(rb"GRIB...[\x01\x02]", start, re.DOTALL):
        if len(start) < 8 and b"GRIB".startswith(start[:4]):
            raise CutOffError(f"{path}: not a GRIB file: it is {'cut off' if start else 'empty'}")
        packed = ": unpack it first" if start.startswith((b"BZh", b"\x1f\x8b")) else ""
        raise DamagedFileError(f"{path}: not a GRIB file{packed}")
