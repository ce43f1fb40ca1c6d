"""The run-time tree, and the lock that keeps it to one daemon."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from geosonde.errors import ServiceError
from geosonde.settings import Paths


class Folders(NamedTuple):
    """Where everything is."""

    satellite: Path
    nwp: Path
    export: Path
    archive: Path
    quarantine: Path
    work: Path
    log: Path
    state: Path

    @classmethod
    def of(cls, paths: Paths) -> "Folders":
        """Return the folders that these settings give."""
        var = paths.var
        return cls(
            paths.satellite or var / "import/satellite",
            paths.nwp or var / "import/nwp",
            paths.export or var / "export",
            paths.archive or var / "archive",
            *(var / name for name in ("quarantine", "work", "log", "state")),
        )

    @property
    def cache(self) -> Path:
        """Where geometry and compiled code are kept."""
        return self.work / "cache"

    @property
    def ledger(self) -> Path:
        """The daemon's ledger."""
        return self.state / "ledger.sqlite"

    @property
    def bias(self) -> Path:
        """The history of the bias correction."""
        return self.state / "bias"

    @property
    def lock(self) -> Path:
        """The file that a running daemon holds."""
        return self.state / "daemon.lock"

    def create(self) -> None:
        """Make those that are not there."""
        for folder in self:
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise ServiceError(f"{folder}: cannot be made: {error.strerror}") from error


@contextmanager
def holding(lock: Path, holder: str) -> Iterator[None]:
    """Hold a lock that the kernel frees however we end. `holder` is what to call another process that has it."""
    try:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o664)
    except OSError as error:
        raise ServiceError(f"{lock}: cannot be opened: {error.strerror}") from error
    try:
        for _ in range(20):  # `is_held` takes it for an instant
            if _try_lock(descriptor, fcntl.LOCK_EX):
                break
            time.sleep(0.05)
        else:
            raise ServiceError(f"{holder} is already running on this tree: it holds {lock}")
        yield
    finally:
        os.close(descriptor)


def is_held(lock: Path) -> bool:
    """Return whether some process holds a lock."""
    try:
        with lock.open("rb") as file:
            return not _try_lock(file.fileno(), fcntl.LOCK_SH)
    except FileNotFoundError:
        return False


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
