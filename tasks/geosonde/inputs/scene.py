"""A decoded slot, and its stored form."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geosonde.inputs.grid import ImageGrid
from geosonde.inputs.instrument import Instrument, instrument_on
from geosonde.inputs.store import RowFile, new_store, read_store
from geosonde.physics.constants import Array


class Losses(NamedTuple):
    """What came and could not be used."""

    unusable: list[str]  # parts
    damaged: dict[str, str]  # the cause, by path


@dataclass
class Scene:
    """One image of one region, north up."""

    platform: str
    grid: ImageGrid
    start: datetime  # of the scan
    end: datetime
    position: tuple[float, float, float]  # the satellite's latitude, longitude (degrees) and height (m)
    row_seconds: Array  # after `start`, when each row was seen
    channels: dict[str, Any]  # K, or reflectance in % of an overhead sun's; NaN where missing.
    inputs: list[str]  # file names
    simulated: bool
    degradation: list[str]
    calibration: str = "nominal"
    bias_set: dict[str, Any] | None = None  # the learned correction that its retrievals are to add

    @property
    def instrument(self) -> Instrument:
        """The imager."""
        return instrument_on(self.platform)

    def has(self, role: str) -> bool:
        """Return whether any of the channel that plays a role came."""
        return self.instrument.channel_for(role) in self.channels

    def by_role(self, role: str, rows: slice) -> Array:
        """Return these rows of the channel that plays a role; NaN if it is missing."""
        name = self.instrument.channel_for(role)
        if name in self.channels:
            return self.channels[name][rows]
        return np.broadcast_to(np.float32(np.nan), self.grid.shape)[rows]


def save_scene(scene: Scene, folder: Path) -> None:
    """Store a scene."""
    description = {key: value for key, value in vars(scene).items() if key not in ("row_seconds", "channels")}
    description |= {"start": scene.start.isoformat(), "end": scene.end.isoformat()}
    with new_store(folder, description) as staging:
        np.save(staging / "row_seconds", scene.row_seconds)
        for name, values in scene.channels.items():
            RowFile(staging / f"{name}.npy", values.shape).write(0, values)


def load_scene(folder: Path) -> Scene:
    """Return a stored scene, its channels mapped from disk."""
    description, arrays = read_store(folder)
    description |= {key: datetime.fromisoformat(description[key]) for key in ("start", "end")}
    description |= {"grid": ImageGrid(*description["grid"]), "position": tuple(description["position"])}
    return Scene(**description, row_seconds=arrays.pop("row_seconds"), channels=arrays)
