"""Forecast steps that come in several files. Each set of files becomes one more job, once it has stopped growing."""

import hashlib
from collections import defaultdict
from typing import NamedTuple

from geosonde.steps.task import Piece
from geosonde_daemon.scanner import Entry


class Gathering(NamedTuple):
    """Some steps, and the files that make them up."""

    keys: tuple[str, ...]
    paths: tuple[str, ...]  # oldest first
    stamps: frozenset[str]
    entry: Entry  # as if it were one file


class Gatherings:
    """The pieces that the import folder holds. A gathering is named for its first step."""

    def __init__(self) -> None:
        self.by_name: dict[str, Gathering] = {}
        self._files: dict[str, tuple[Entry, list[Piece]]] = {}
        self._stale = False

    def add(self, path: str, entry: Entry, pieces: list[Piece]) -> None:
        """Take in what a file was found to hold."""
        self._stale |= self._files.get(path) != (entry, pieces)
        self._files[path] = entry, pieces

    def remove(self, path: str) -> None:
        """Forget a file."""
        self._stale |= self._files.pop(path, None) is not None

    def refresh(self) -> list[str]:
        """Return the names of those that are new or have gained a file. One that only loses files is not made again."""
        if not self._stale:
            return []
        old, self.by_name, self._stale = self.by_name, {}, False
        seen = {key: each.stamps for each in old.values() for key in each.keys}
        grown = []
        for (paths, terrain), keys in self._sets().items():
            entries = [self._files[path][0] for path in paths]
            # A model may send its terrain again with every run, which changes nothing.
            stamps = frozenset(
                [*(path + each.stamp for path, each in zip(paths, entries, strict=True)), *dict(terrain)]
            )
            digest = hashlib.sha256(ascii(sorted(stamps)).encode()).hexdigest()
            entry = Entry(digest, entries[-1].arrived, max(each.changed for each in entries), None, True)
            name = _name(keys[0])
            if not all(stamps <= seen.get(key, frozenset()) for key in keys):
                grown.append(name)
            elif name in old:
                entry = old[name].entry
            self.by_name[name] = Gathering(tuple(keys), (*paths, *dict.fromkeys(dict(terrain).values())), stamps, entry)
        return grown

    def _sets(self) -> dict[tuple[tuple[str, ...], tuple[tuple[str, str], ...]], list[str]]:
        """Return the steps that no one file gives in full, by their own files and those of their model's terrain."""
        steps: dict[str, dict[str, Piece]] = defaultdict(dict)
        terrains: dict[str, dict[str, str]] = defaultdict(dict)
        for path, (_, pieces) in sorted(self._files.items(), key=lambda item: (item[1][0].arrived, item[0])):
            for piece in pieces:
                if piece.terrain_only:
                    terrains[_model(piece.key)] |= dict.fromkeys(piece.terrain_only, path)
                else:
                    steps[piece.key][path] = piece
        sets = defaultdict(list)
        useful = {path for parts in steps.values() for path, part in parts.items() if part.whole}
        for key, parts in sorted(steps.items()):
            # A whole step's file may hold a stray surface field of another time.
            if parts.keys() <= useful and not any(part.has_air for part in parts.values()):
                continue
            terrain = {} if any(part.has_terrain for part in parts.values()) else terrains[_model(key)]
            if terrain or not all(part.whole for part in parts.values()):
                sets[tuple(parts), tuple(sorted(terrain.items()))].append(key)
        return sets


def _model(key: str) -> str:
    return key.rpartition("_")[2]


def _name(key: str) -> str:
    run, valid, model = key.split("_")
    return f"the files of run {run}, valid {valid}, model {model}"
