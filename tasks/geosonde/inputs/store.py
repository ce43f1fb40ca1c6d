"""Intermediate results: a folder of arrays that later steps map into memory, and a versioned description."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from geosonde import __version__
from geosonde.errors import LostWorkError
from geosonde.physics.constants import Array

FORMAT = 1
_DESCRIPTION = "store.json"


@contextmanager
def new_store(folder: Path, description: dict[str, Any], *, replace: bool = True) -> Iterator[Path]:
    """Yield a folder to save `.npy` files in. It becomes `folder`, whole, when the block ends.

    Without `replace`, a store that appeared meanwhile is kept.
    """
    folder.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=f".{folder.name}.", dir=folder.parent))
    try:
        yield staging
        contents = {"format": FORMAT, "arrays": sorted(path.stem for path in staging.glob("*.npy"))}
        (staging / _DESCRIPTION).write_text(json.dumps(contents | description), encoding="utf-8")
        for path in staging.iterdir():  # or a power cut could leave zeros that pass for data
            with path.open("rb") as file:
                os.fsync(file.fileno())
        staging.chmod(folder.parent.stat().st_mode & 0o7777)
        if replace:
            shutil.rmtree(folder, ignore_errors=True)
        try:
            staging.rename(folder)
        except OSError:
            if replace or not folder.is_dir():
                raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def read_store(folder: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return a store's description and its arrays, read-only."""
    try:
        description = json.loads((folder / _DESCRIPTION).read_text(encoding="utf-8"))
        if (found := description.pop("format")) != FORMAT:
            raise ValueError(f"it has format {found}, and this geosonde reads {FORMAT}")
        names = description.pop("arrays")
        return description, {name: np.asarray(np.load(folder / f"{name}.npy", mmap_mode="r")) for name in names}
    except (OSError, ValueError, KeyError, EOFError) as error:
        raise LostWorkError(f"{folder}: the stored result cannot be read: {error}") from error


def cached_store(place: Path, key: Any, fill: Callable[[Path], None]) -> dict[str, Array]:
    """Return the arrays that `fill` saves in a folder. It is called only if `place` has no store for this key."""
    folder = place / hashlib.sha256(repr((__version__, key)).encode()).hexdigest()[:16]
    try:
        arrays = read_store(folder)[1]
        with suppress(OSError):
            os.utime(folder)  # retention removes what has long been unused
        return arrays
    except LostWorkError:
        shutil.rmtree(folder, ignore_errors=True)
    with new_store(folder, {"key": repr(key)}, replace=False) as staging:
        fill(staging)
    return read_store(folder)[1]


class RowFile:
    """A `.npy` table that threads fill a block of rows at a time, without holding it in memory."""

    def __init__(self, path: Path, shape: tuple[int, ...], kind: type = np.float32) -> None:
        self._path, self._kind = path, kind
        table = np.lib.format.open_memmap(path, "w+", kind, shape)
        self._start, self._row = table.offset, table.strides[0]

    def write(self, row: int, values: Array) -> None:
        """Write some rows. Through a mapping, a full disk would kill the process."""
        with self._path.open("r+b") as file:
            file.seek(start := self._start + row * self._row)
            size = file.write(np.ascontiguousarray(values, self._kind).data)
            if (
                hasattr(os, "posix_fadvise") and size > 1 << 20
            ):  # starts the disk on it, so that the last flush is short
                os.posix_fadvise(file.fileno(), start, size, os.POSIX_FADV_DONTNEED)

    def read(self) -> Array:
        """Return the table, mapped."""
        return np.asarray(np.load(self._path, mmap_mode="r"))
