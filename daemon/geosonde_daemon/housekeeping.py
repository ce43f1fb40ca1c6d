"""Retention: archiving and removing what is old, and what is oldest when the disk runs short.

A file's age counts from when it came to where it is, whatever its own date. Links are removed and never followed.
"""

import os
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from geosonde.inputs.satellite_files import parse_name
from geosonde.settings import Settings
from geosonde.steps.task import time_of_export
from geosonde_daemon import archive, forecasts
from geosonde_daemon.folders import Folders, is_held
from geosonde_daemon.ledger import Ledger
from geosonde_daemon.logs import LOG_FILE, log

_HOUR, _DAY = 3600.0, 86400.0
_UNUSED_CACHE = 30 * _DAY
_SOUNDING_HOURS = 4.0


class Item(NamedTuple):
    """A file, or a folder that goes as a whole."""

    came: float
    name: str  # as text, which is cheaper to make, and most items are only dated
    version: tuple[int, int]

    @property
    def path(self) -> Path:
        """Where it is."""
        return Path(self.name)


@dataclass
class Housekeeping:
    """One round. `in_use` is asked before every removal, because the main loop goes on meanwhile."""

    settings: Settings
    folders: Folders
    ledger: Ledger
    in_use: Callable[[], Collection[str]]
    newest_image: datetime | None
    now: float  # wall clock
    stopping: Callable[[], bool] = lambda: False
    problems: list[str] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=lambda: {"archived": 0, "removed": 0})

    def by_age(self) -> None:
        """Apply every age limit."""
        limits, folders = self.settings.retention, self.folders
        rules: list[tuple[Iterator[Item], float, Callable[[Item], None]]] = [
            (self._imports(), limits.import_hours * _HOUR, self._retire_input),
            (_files(folders.export), limits.export_hours * _HOUR, self._retire_product),
            (
                _children(folders.work / "soundings"),
                min(limits.work_hours or 1e9, _SOUNDING_HOURS) * _HOUR,
                self._remove,
            ),
            (self._work(), limits.work_hours * _HOUR, self._remove),
            (_children(folders.cache / "ground"), limits.work_hours and _UNUSED_CACHE, self._remove),
            (self._archived(), limits.archive_days * _DAY, self._remove),
            (_children(folders.quarantine), limits.quarantine_days * _DAY, self._remove),
            (self._old_logs(), limits.log_days * _DAY, self._remove),
        ]
        for items, limit, dispose in rules:
            for item in items if limit else ():
                if self.now - item.came > limit:
                    self._attempt(dispose, item)
        for folder in (folders.archive, folders.quarantine):
            _remove_empty_folders(folder)

    def by_space(self) -> None:
        """While a disk is short, remove the least needed first, and of those the oldest. What is recent stays."""
        limits, folders = self.settings.retention, self.folders
        order: list[tuple[Path, Iterator[Item], Callable[[Item], None]]] = [
            (folders.work, self._work(), self._remove),
            (folders.log, self._old_logs(), self._remove),
            (folders.quarantine, _children(folders.quarantine), self._remove),
            (folders.archive, self._archived(), self._remove),
        ]
        if limits.import_hours:  # or the folders are someone else's to tidy
            order += [(root, _files(root), self._retire_input) for root in dict.fromkeys(folders[:2])]
        if limits.export_hours:
            order.append((folders.export, _files(folders.export), self._retire_product))
        for folder, items, retire in order:
            if not self._is_short(folder):
                continue
            # Archiving to the same disk would free nothing.
            dispose = self._remove if _device(folder) == _device(folders.archive) else retire
            before = sum(self.counts.values())
            for item in sorted(items):
                if self.now - item.came < limits.min_age_hours * _HOUR or not self._is_short(folder):
                    break
                self._attempt(dispose, item)
            if gone := sum(self.counts.values()) - before:
                log.warning("disk short: removed early", folder=str(folder), count=gone)

    def _is_short(self, folder: Path) -> bool:
        return folder.is_dir() and shutil.disk_usage(folder).free < self.settings.retention.min_free_gb * 1e9

    def _imports(self) -> Iterator[Item]:
        for root in dict.fromkeys((self.folders.satellite, self.folders.nwp)):
            yield from _files(root)

    def _work(self) -> Iterator[Item]:
        """Yield what no slot to come will want. The age of the rest does not matter."""
        work, steps = self.folders.work, forecasts.list_stores(self.folders.work)
        wanted: set[str] = set()
        for step in steps:
            if self.newest_image is None or step.valid >= self.newest_image - self.settings.nwp.reach:
                own = [other for other in steps if other.model == step.model]
                for side in (-1, 0, 1):
                    choice = forecasts.choose(own, step.valid + timedelta(seconds=side), self.settings.nwp)
                    wanted.update(choice.stores if choice else ())
        yield from (item for item in _children(work / "nwp") if item.path.name not in wanted)
        yield from _children(work / "rtm")
        yield from _children(work / "soundings")
        yield from _children(work / "slots")
        for item in _children(work):
            if item.path.name not in ("nwp", "rtm", "soundings", "slots", "cache") and not (
                item.path.is_dir() and is_held(item.path / "lock")
            ):
                yield item

    def _archived(self) -> Iterator[Item]:
        """Yield the archive's files. A checksum goes with its file."""
        for item in _files(self.folders.archive):
            if not item.name.endswith(archive.CHECKSUM) or not item.path.with_suffix("").exists():
                yield item

    def _old_logs(self) -> Iterator[Item]:
        yield from (item for item in _files(self.folders.log) if item.path.name != LOG_FILE)
        yield from (item for item in _children(self.folders.state) if ".damaged-" in item.path.name)

    def _retire_input(self, item: Item) -> None:
        name, job = parse_name(item.path.name), self.ledger.forecast(str(item.path))
        details = job.outcome.details if job and job.outcome else {}
        stores = details.get("stores") or [piece[0] for piece in details.get("pieces", ())]
        if self.settings.archive.inputs and item.path.is_file():
            if name and name.channel != "HRV":
                self._archive(item, name.time, archive.SATELLITE)
            elif stores and (step := forecasts.parse_store(stores[0])):
                self._archive(item, step.run, archive.NWP)
        self._remove(item)

    def _retire_product(self, item: Item) -> None:
        time = time_of_export(item.path.name)
        if time and self.settings.archive.products and item.path.is_file():
            self._archive(item, time, archive.PRODUCTS)
        self._remove(item)

    def _archive(self, item: Item, day: date, kind: str) -> None:
        archive.store(item.path, archive.folder_of(self.folders.archive, day, kind), replace=kind == archive.PRODUCTS)
        self.counts["archived"] += 1

    def _remove(self, item: Item) -> None:
        current = _item(item.path)
        if current is None or current.version != item.version or self._is_needed(item.path):
            return  # it was changed or taken up while we copied it
        if item.path.is_dir() and not item.path.is_symlink():
            doomed = item.path.rename(item.path.with_name(f".{item.path.name[:200]}.removed"))  # never seen half gone
            shutil.rmtree(doomed)
        else:
            item.path.unlink()
            if item.path.is_relative_to(self.folders.archive):
                item.path.with_name(item.path.name + archive.CHECKSUM).unlink(missing_ok=True)
        self.counts["removed"] += 1

    def _attempt(self, dispose: Callable[[Item], None], item: Item) -> None:
        try:
            if not self.stopping() and not self._is_needed(item.path):
                dispose(item)
        except OSError as error:
            if os.path.lexists(item.path):
                self.problems.append(f"{item.path}: kept, as it cannot be archived or removed: {error.strerror}")

    def _is_needed(self, path: Path) -> bool:
        if str(path) in self.in_use():
            return True
        # A reprocessing lists the folders that it reads, in a file that counts for as long as it holds its lock.
        for claim in self.folders.work.glob("reprocess-*/inputs"):
            with suppress(OSError):
                if is_held(claim.with_name("lock")) and any(map(path.is_relative_to, claim.read_text().splitlines())):
                    return True
        return False


def _item(path: Path | str) -> Item | None:
    try:
        status = os.lstat(path)
    except OSError:
        return None
    return Item(status.st_ctime, str(path), (status.st_ino, status.st_mtime_ns))


def _children(folder: Path) -> Iterator[Item]:
    with suppress(OSError):
        yield from filter(None, map(_item, list(folder.iterdir())))


def _files(root: Path) -> Iterator[Item]:
    """Yield all but folders under a root, without following a link or entering another mount."""
    device = _device(root)
    for folder, inner, names in os.walk(root):
        links = [name for name in inner if Path(folder, name).is_symlink()]
        inner[:] = [name for name in inner if name not in links and _device(Path(folder, name)) == device]
        yield from filter(None, (_item(f"{folder}/{name}") for name in names))


def _device(path: Path) -> int | None:
    try:
        return path.stat().st_dev
    except OSError:
        return None


def _remove_empty_folders(root: Path) -> None:
    for folder, _, names in os.walk(root, topdown=False):
        if not names and Path(folder) != root:
            with suppress(OSError):  # it is not empty after all
                Path(folder).rmdir()
