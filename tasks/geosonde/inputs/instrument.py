"""The description of an imager, read from `data/`."""

import tomllib
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

from geosonde.errors import InputError

DATA = Path(__file__).parent.parent / "data"


class Platform(NamedTuple):
    """One satellite."""

    code: str  # in file names
    spacecraft: int  # in HRIT headers
    teacher: str


class Channel(NamedTuple):
    """One band."""

    number: int
    role: str
    noise: float | None = None  # K; None for a solar channel


@dataclass(frozen=True)
class Instrument:
    """An imager and the satellites that carry it, under satpy's names."""

    name: str
    platforms: dict[str, Platform]
    channels: dict[str, Channel]

    @property
    def thermal(self) -> tuple[str, ...]:
        """The channels that the fast model simulates, by wavelength."""
        return tuple(name for name, channel in self.channels.items() if channel.noise is not None)

    @cached_property
    def platforms_by_code(self) -> dict[str, str]:
        """Each platform's name, by its code in file names."""
        return {platform.code: name for name, platform in self.platforms.items()}

    def channel_for(self, role: str) -> str:
        """Return the name of the channel that plays this role."""
        return next(name for name, channel in self.channels.items() if channel.role == role)


@cache
def load_instrument(name: str) -> Instrument:
    """Return the instrument described in `data/<name>.toml`."""
    table = tomllib.loads((DATA / f"{name}.toml").read_text(encoding="utf-8"))
    platforms = {key: Platform(**entry) for key, entry in table["platforms"].items()}
    return Instrument(table["name"], platforms, {key: Channel(**entry) for key, entry in table["channels"].items()})


def instrument_on(platform: str) -> Instrument:
    """Return the instrument that a satellite carries."""
    instrument = load_instrument("seviri")
    if platform not in instrument.platforms:
        raise InputError(f"unknown platform {platform!r}; known: {', '.join(instrument.platforms)}")
    return instrument
