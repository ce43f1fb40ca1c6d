"""Making files appear whole or not at all, and stay so through a power cut."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def move_into_place(source: Path, target: Path) -> None:
    """Move a finished file. A reader of `target` sees the old file or the new one, never a part."""
    target.parent.mkdir(parents=True, exist_ok=True)
    flush(source)
    try:
        source.replace(target)
        flush(target.parent)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise OSError(error.errno, error.strerror, str(target)) from error
        with written_aside(target) as staging:
            shutil.copyfile(source, staging)
        source.unlink()


@contextmanager
def written_aside(target: Path) -> Iterator[Path]:
    """Yield a hidden path beside `target` to write to. It becomes `target` when the block ends well."""
    target.parent.mkdir(parents=True, exist_ok=True)
    staging = target.with_name(f".{target.name[:200]}.{os.getpid()}.part")
    try:
        yield staging
        flush(staging)
        staging.replace(target)
        flush(target.parent)
    finally:
        if staging.exists():  # on a read-only disk even a needless unlink fails
            staging.unlink()


def flush(path: Path) -> None:
    """Force a file, or a folder's list of files, onto the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some shares cannot flush a folder
            raise
    finally:
        os.close(descriptor)
