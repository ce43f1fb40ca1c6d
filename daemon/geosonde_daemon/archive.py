"""The archive: `<year>/<month>/<day>/<kind>/<file>`, each file with its SHA-256 beside it."""

import errno
import hashlib
import os
import shutil
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from geosonde.errors import DamagedFileError
from geosonde.files import written_aside

PRODUCTS, SATELLITE, NWP = "products", "satellite", "nwp"
CHECKSUM = ".sha256"  # in the form that `sha256sum --check` reads


def folder_of(archive: Path, day: date, kind: str) -> Path:
    """Return the folder of one day's files of one kind."""
    return archive / f"{day:%Y/%m/%d}" / kind


def days(first: date, last: date) -> Iterator[date]:
    """Yield each day of a period."""
    return (first + timedelta(days=offset) for offset in range((last - first).days + 1))


def store(source: Path, folder: Path, *, replace: bool) -> None:
    """Copy a file into an archive folder, and raise unless what the disk then holds has the source's checksum.

    A different file of the same name is replaced, or without `replace` kept, and this one put in a folder beside it.
    """
    digest, target = checksum(source), folder / source.name
    if not replace and target.exists() and checksum(target) != digest:
        target = folder / digest[:12] / source.name
    if not target.exists() or checksum(target) != digest:
        with written_aside(target) as staging:
            shutil.copyfile(source, staging)
            if checksum(staging, from_disk=True) != digest:
                raise OSError(errno.EIO, "its copy in the archive has another checksum", str(source))
    with written_aside(_note_of(target)) as staging:
        staging.write_bytes(digest.encode() + b"  " + os.fsencode(target.name) + b"\n")


def verify(path: Path) -> None:
    """Raise if an archived file no longer has the checksum that was recorded for it."""
    note = _note_of(path)
    if note.exists() and note.read_bytes()[:64] != checksum(path).encode():
        raise DamagedFileError(f"{path}: damaged in the archive: its checksum has changed")


def checksum(path: Path, *, from_disk: bool = False) -> str:
    """Return a file's SHA-256; with `from_disk`, of what was written rather than of the copy in memory."""
    with path.open("rb") as file:
        if from_disk and hasattr(os, "posix_fadvise"):
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return hashlib.file_digest(file, "sha256").hexdigest()


def _note_of(path: Path) -> Path:
    return path.with_name(path.name + CHECKSUM)
