"""Knowing what is in the import folders, and whether each file is whole, at little cost when nothing changes.

Events are only hints. A folder is listed again when its own time changes, a file is looked at again when it is new,
hinted at or still growing, and a thorough scan now and then catches whatever those miss.
"""

import os
import stat
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from geosonde.errors import CutOffError, DamagedFileError, InputError
from geosonde.inputs import grib_files, satellite_files
from geosonde.inputs.hrit_files import FileName
from geosonde_daemon.records import Fault, Moment

_STILL_BEING_SENT = ".tmp", ".part", ".partial", ".filepart"
_CLOCK_GRAIN = 2.5  # s; a folder can change twice within one tick of its file system's clock
_MOST_WATCHED = 300  # files that may be growing, looked at in every scan


class Entry(NamedTuple):
    """One file."""

    stamp: str  # its size and time
    arrived: float  # wall clock, by the file system
    changed: float  # monotonic: when we saw it change
    name: FileName | None
    is_forecast: bool  # it is no satellite file, and lies where forecasts do
    problem: str = ""
    fault: Fault | None = None


@dataclass
class _Listing:
    version: tuple[int, int]
    since: float
    trusted: bool = False
    files: dict[str, int] = field(default_factory=dict)  # inode by path
    folders: list[str] = field(default_factory=list)


class Scanner:
    """The files under some roots. A root is a folder or a file, with whether it may hold forecasts."""

    def __init__(self, roots: Mapping[Path, bool], wanted: Callable[[str], bool] = lambda _: True) -> None:
        self._roots, self._wanted = {str(path): flag for path, flag in roots.items()}, wanted
        self._listings: dict[str, _Listing] = {}
        self._watched: dict[str, None] = {}  # ordered: the latest to change is last
        self._holds_forecasts: dict[str, bool] = {}
        self.files: dict[str, Entry] = {}
        self.errors: list[str] = []  # of the last scan

    def scan(self, now: Moment, hints: Iterable[str] = (), *, thorough: bool = False) -> dict[str, Entry | None]:
        """Return the files that have changed since the last scan; None for one that has gone."""
        self.errors = []
        suspect = {*hints, *self._watched}
        seen: dict[tuple[int, int], str] = {}
        for root, forecasts in self._roots.items():
            if os.path.isfile(root):  # noqa: PTH113
                self._holds_forecasts[root] = forecasts
                suspect.add(root)
            else:
                self._walk(root, forecasts, now, thorough, suspect, seen)
        for folder in self._listings.keys() - set(seen.values()):
            suspect.update(self._forget(self._listings.pop(folder).files))
        changes = {}
        for path in suspect:
            entry = self._examine(path, now) if path in self._holds_forecasts else None
            if entry != self.files.get(path):
                changes[path] = entry
                self._remember(path, entry)
        return changes

    def _walk(self, folder: str, forecasts: bool, now: Moment, thorough: bool, suspect: set[str], seen: dict) -> None:
        try:
            status = os.stat(folder)  # noqa: PTH116
            if seen.setdefault((status.st_dev, status.st_ino), folder) != folder:
                return  # a link back into the tree
            version = status.st_ino, status.st_ctime_ns
            listing = self._listings.setdefault(folder, _Listing(version, now.monotonic))
            if listing.version != version:
                listing.version, listing.since, listing.trusted = version, now.monotonic, False
            if thorough or not listing.trusted:
                self._list(folder, listing, forecasts, thorough, suspect)
                listing.trusted = now.monotonic - listing.since > _CLOCK_GRAIN
        except OSError as error:
            if folder in self._roots or not isinstance(error, FileNotFoundError):
                self.errors.append(f"{folder}: cannot be listed: {error.strerror}")
            return
        for inner in listing.folders:
            self._walk(inner, forecasts, now, thorough, suspect, seen)

    def _list(self, folder: str, listing: _Listing, forecasts: bool, thorough: bool, suspect: set[str]) -> None:
        files, folders = {}, []
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.startswith(".") or entry.name.endswith(_STILL_BEING_SENT):
                    continue
                if _is_folder(entry):
                    folders.append(entry.path)
                else:
                    files[entry.path] = entry.inode()
        fresh = [path for path, inode in files.items() if thorough or listing.files.get(path) != inode]
        self._holds_forecasts.update(dict.fromkeys(fresh, forecasts))
        suspect.update(fresh, self._forget(listing.files.keys() - files.keys()))
        listing.files, listing.folders = files, folders

    def _forget(self, paths: Iterable[str]) -> Iterable[str]:
        for path in paths:
            self._holds_forecasts.pop(path, None)
        return paths

    def _examine(self, path: str, now: Moment) -> Entry | None:
        known = self.files.get(path)
        name = known.name if known else satellite_files.parse_name(os.path.basename(path))  # noqa: PTH119
        is_forecast = name is None and self._holds_forecasts[path]
        if known and not name and not is_forecast:
            return known  # of no use to us, whatever it holds
        if not known and not self._wanted(path):
            return None
        try:
            status = os.lstat(path)
            arrived = status.st_ctime
            if stat.S_ISLNK(status.st_mode):
                status = os.stat(path) if os.path.exists(path) else status  # noqa: PTH110, PTH116
        except OSError:
            return None
        stamp = f"{status.st_size}:{status.st_mtime_ns}"
        if known and known.stamp == stamp and known.fault is not Fault.INPUT:
            return known
        entry = Entry(stamp, max(arrived, status.st_ctime), now.monotonic, name, is_forecast)
        entry = entry._replace(**_judge(Path(path), entry, stat.S_ISREG(status.st_mode)))
        return known if known and (known.stamp, known.problem) == (stamp, entry.problem) else entry

    def _remember(self, path: str, entry: Entry | None) -> None:
        self._watched.pop(path, None)
        if entry is None:
            del self.files[path]
            return
        self.files[path] = entry
        if entry.is_forecast or entry.problem:  # nothing in a GRIB file says that it is complete
            self._watched[path] = None
            if len(self._watched) > _MOST_WATCHED:
                del self._watched[next(iter(self._watched))]


def fault_of(error: InputError) -> Fault:
    """Return the kind of fault that an error about a file stands for."""
    kinds = {DamagedFileError: Fault.DAMAGED, CutOffError: Fault.CUT_OFF}
    return kinds.get(type(error), Fault.INPUT)


def _judge(path: Path, entry: Entry, is_regular: bool) -> dict:
    try:
        if not is_regular:  # reading a pipe would never end
            raise InputError(f"{path}: cannot be read: not an ordinary file, or a link to nothing")
        if entry.name:
            satellite_files.check_whole(path, entry.name)
        elif entry.is_forecast:
            grib_files.check_start(path)
    except InputError as error:
        return {"problem": str(error), "fault": fault_of(error)}
    return {}


def _is_folder(entry: os.DirEntry) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link to itself
        return False
