"""The descriptions of the imagers, read from `data/*.toml`. Steps ask for channels by role, never by name."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from geosonde.errors import InputError

DATA = Path(__file__).parent.parent / "data"


class Platform(NamedTuple):
    """One satellite."""

    code: str  # in our products' names
    spacecraft: int = 0  # in HRIT headers
    teacher: str = ""  # the CRTM sensor that the fast model is fitted to; without one, `training.blends` has a recipe
    like: str = ""  # the satellite whose coefficients it borrows
    file_code: str = ""  # in its own files' names, if not `code`
    longitude: float = 0.0  # usual; it only decides which segments a region waits for
    wmo: int = 1023  # in common code table C-5
    rttov: str = ""  # in the names of RTTOV's coefficient files


class Channel(NamedTuple):
    """One band."""

    number: int
    role: str
    noise: float | None = None  # K, of one pixel at a typical clear-sky temperature; None for a solar channel
    extra_error: float = 0.0  # K, in quadrature with the settings' `model_error`


class Format(NamedTuple):
    """A kind of file, under the name of satpy's reader for it.

    The pattern's groups are `code` and `time`, and where they apply `channel`, `segment`, `segments` (how many there
    are), `sector` and `count`. A full disc's slot is `time` rounded down to a cycle, plus `count_seconds` for each
    count after the first. An image is complete when each thermal channel has the segments that cover the region.
    """

    pattern: str
    time_format: str
    cycle_seconds: int
    count_seconds: int = 0
    segments: int = 1  # unless the name says
    full_disc: str = ""  # the `sector` that is the feed "prime"; any other is the feed "sector"
    ends: Mapping[str, Sequence[int]] = {}  # if `time` is the scan's end: by feed, its minute in a cycle of so many
    options: Mapping[str, Any] = {}  # for the reader


@dataclass(frozen=True)
class Instrument:
    """An imager and the satellites that carry it, under satpy's names."""

    name: str
    scans_northward: bool  # segments are numbered in the order of the scan
    scan_seconds: float  # of a full disc
    wind_seconds: dict[str, int]  # by feed, between the images that winds are tracked in
    platforms: dict[str, Platform]
    channels: dict[str, Channel]
    formats: dict[str, Format]

    @property
    def thermal(self) -> tuple[str, ...]:
        """The channels that the fast model simulates, by wavelength."""
        return tuple(name for name, channel in self.channels.items() if channel.noise is not None)

    def channel_for(self, role: str) -> str:
        """Return the name of the channel that plays this role."""
        return next(name for name, channel in self.channels.items() if channel.role == role)


@cache
def load_instrument(name: str) -> Instrument:
    """Return the instrument described in `data/<name>.toml`."""
    table = tomllib.loads((DATA / f"{name}.toml").read_text(encoding="utf-8"))
    del table["format"]
    for part, kind in (("platforms", Platform), ("channels", Channel), ("formats", Format)):
        table[part] = {key: kind(**entry) for key, entry in table[part].items()}
    return Instrument(**table)


@cache
def instruments() -> tuple[Instrument, ...]:
    """Return every instrument, in the reverse of the alphabet's order, which has Meteosat's first."""
    return tuple(load_instrument(path.stem) for path in sorted(DATA.glob("*.toml"), reverse=True))


@cache
def platforms() -> dict[str, Platform]:
    """Return every satellite by name."""
    return {name: platform for instrument in instruments() for name, platform in instrument.platforms.items()}


def platform_with_code(code: str) -> str | None:
    """Return the satellite that has this code in a file's name."""
    return next((name for name, each in platforms().items() if code in (each.code, each.file_code)), None)


def instrument_on(platform: str) -> Instrument:
    """Return the instrument that a satellite carries."""
    for instrument in instruments():
        if platform in instrument.platforms:
            return instrument
    raise InputError(f"unknown platform {platform!r}; known: {', '.join(platforms())}")


def role_of(channel: str) -> str:
    """Return the role of any instrument's thermal channel."""
    known = {name: each.channels[name].role for each in instruments() for name in each.thermal}
    if channel not in known:
        raise InputError(f"{channel!r} is not a thermal channel; known: {', '.join(known)}")
    return known[channel]
