"""A site's record of bias: the corrections that it has fitted, kept for ever, and the recent samples behind them.

<platform>/<name>.json                    one correction, named for the newest image that it was fitted to
<platform>/samples/<time>_<region>.npz    one slot's observed and simulated temperatures over clear sea
"""

import json
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from geosonde.errors import InputError
from geosonde.files import written_aside
from geosonde.physics.bias import Line
from geosonde.physics.constants import Array

FORMAT = 1
_TIME = "%Y%m%dT%H%M%SZ"
_STAMP = "[0-9]" * 8 + "T" + "[0-9]" * 6 + "Z"


def stamp(time: datetime) -> str:
    """Return a time as it is in the names here, which sort as the times do."""
    return f"{time:{_TIME}}"


class BiasSet(NamedTuple):
    """One dated correction of one satellite."""

    name: str
    basis: str  # the fast model and the calibration that it holds for
    fitted: str  # when, by the clock
    first_slot: str
    slots: int
    channels: dict[str, Line]
    warnings: list[str]  # jumps from the set before it, and channels whose fit was refused

    def as_table(self) -> dict[str, Any]:
        """Return it for JSON."""
        return self._asdict() | {"channels": {name: line._asdict() for name, line in self.channels.items()}}

    @classmethod
    def from_table(cls, table: dict[str, Any]) -> "BiasSet":
        """Return the set that `as_table` gave."""
        channels = {}
        for name, line in table["channels"].items():
            (cold, warm), (at_cold, at_warm) = (map(float, line[key]) for key in ("at", "add"))
            if not np.isfinite([cold, warm, at_cold, at_warm]).all() or max(abs(at_cold), abs(at_warm)) > 20:
                raise ValueError(f"the correction of {name} cannot be right")
            channels[name] = Line((cold, warm), (at_cold, at_warm), float(line["scatter"]), int(line["samples"]))
        return cls._make(channels if name == "channels" else table[name] for name in cls._fields)


class Departures(NamedTuple):
    """One slot's samples. A channel that the forecast could not simulate well is left out."""

    basis: str
    observed: dict[str, Array]  # K, uncorrected
    simulated: dict[str, Array]


class History:
    """One satellite's part of the record."""

    def __init__(self, folder: Path, platform: str) -> None:
        self._folder = folder / platform

    def names(self) -> list[str]:
        """Return the names of the sets, oldest first."""
        return sorted(path.stem for path in self._folder.glob(f"{_STAMP}.json"))

    def read(self, name: str) -> BiasSet:
        """Return a set."""
        path = self._folder / f"{name}.json"
        try:
            table = json.loads(path.read_text(encoding="utf-8"))
            _check_format(table["format"])
            return BiasSet.from_table(table)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise InputError(f"{path}: cannot be used as a bias correction: {cause}") from error

    def add(self, fitted: BiasSet) -> None:
        """Keep a set."""
        with written_aside(self._folder / f"{fitted.name}.json") as staging:
            staging.write_text(json.dumps({"format": FORMAT} | fitted.as_table(), indent=1), encoding="utf-8")

    def sample_files(self) -> list[Path]:
        """Return the files of samples, oldest first. Each name begins with its slot's `stamp`."""
        return sorted(self._folder.glob(f"samples/{_STAMP}_*.npz"))

    def keep_samples(self, time: datetime, region: str, samples: Departures) -> None:
        """Keep a slot's samples, in place of any that it had."""
        observed, simulated = (np.array(list(part.values()), np.float32) for part in samples[1:])
        arrays: dict[str, Any] = {"channels": list(samples.observed), "observed": observed, "simulated": simulated}
        with written_aside(self._folder / f"samples/{stamp(time)}_{region}.npz") as staging, staging.open("wb") as file:
            np.savez(file, format=FORMAT, basis=samples.basis, **arrays)


def read_samples(path: Path) -> Departures:
    """Return a slot's samples."""
    try:
        with np.load(path) as file:
            _check_format(int(file["format"]))
            parts = (dict(zip(file["channels"].tolist(), file[key], strict=True)) for key in Departures._fields[1:])
            return Departures(str(file["basis"]), *parts)
    except (OSError, ValueError, KeyError, EOFError, TypeError, BadZipFile) as error:
        raise InputError(f"{path}: cannot be used as bias samples: {error}") from error


def _check_format(found: int) -> None:
    if found > FORMAT:
        raise ValueError(f"it has format {found}, and this geosonde reads up to {FORMAT}")
