"""Winds from one channel of three images. It needs no forecast, no mask and no other channel."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pyproj import Geod

from geosonde.inputs.scene import Scene
from geosonde.physics import tracking
from geosonde.physics.constants import Array
from geosonde.settings import Amv
from geosonde.steps.threads import in_blocks

_BLOCK = 256  # targets
_MOST_CHANGE = 10.0  # m/s from one half to the next, our own: more means that a match was false
_EARTH = Geod(ellps="WGS84")


class Tracks(NamedTuple):
    """Some features, followed back from the latest image; (feature,) unless said otherwise."""

    corners: Array  # (feature, 2): of its box in the latest image
    moved: Array  # (feature, 2): pixels from there to the middle image
    latitude: Array  # (feature, image), oldest first
    longitude: Array
    seconds: Array  # (feature, image): when it was seen, since 1970
    halves: Array  # (feature, 2): the wind, east + i north in m/s, from each image to the next
    correlation: Array  # (feature, 2)

    def take(self, which: Array) -> "Tracks":
        """Return some of them."""
        return Tracks(*(values[which] for values in self))


def trace(scenes: Sequence[Scene], role: str, settings: Amv, threads: int, allowed: Array | None = None) -> Tracks:
    """Follow a channel's features through three scenes on one grid, oldest first, from where an image is `allowed`."""
    grid, size = scenes[-1].grid, settings.target_size
    interval = max((later.start - earlier.start).total_seconds() for earlier, later in pairwise(scenes))
    reach = int(settings.max_speed * interval / grid.step) + 2
    oldest, middle, latest = (tracking.Frame(scene.by_role(role, slice(None)), reach) for scene in scenes)
    contrast = settings.window_contrast if role == "window" else settings.vapour_contrast
    corners, centres = tracking.find_targets(latest.image, size, settings.spacing, contrast)
    if allowed is not None:
        wanted = allowed[tuple(centres.round().astype(int).T)]
        corners, centres = corners[wanted], centres[wanted]
    moved, correlation = np.empty((2, len(corners), 2)), np.empty((len(corners), 2))

    def follow(block: slice) -> None:
        moved[1, block], correlation[block, 1] = tracking.track(latest, middle, corners[block], size)
        # The box is cut again from the middle image, so that the two halves share nothing of the latest.
        there = corners[block] + np.nan_to_num(moved[1, block]).round().astype(int)
        moved[0, block], correlation[block, 0] = tracking.track(middle, oldest, there, size)

    in_blocks(follow, len(corners), _BLOCK, threads)
    good = correlation.min(axis=1) >= settings.min_correlation
    row, column = np.stack([centres + moved[1] + moved[0], centres + moved[1], centres])[:, good].T
    latitude, longitude = grid.place(row + 0.5, column + 0.5)
    times = [
        scene.start.timestamp() + np.interp(rows, np.arange(grid.rows), scene.row_seconds)
        for scene, rows in zip(scenes, row.T, strict=True)
    ]
    seconds = np.stack(times, axis=1)
    ahead, back, metres = _EARTH.inv(longitude[:, :2], latitude[:, :2], longitude[:, 1:], latitude[:, 1:])
    heading = np.stack([back[:, 0] + 180, ahead[:, 1]], axis=1)  # both as they point at the middle place
    halves = 1j * np.exp(-1j * np.radians(heading)) * metres / np.diff(seconds, axis=1)
    tracks = Tracks(corners[good], moved[1, good], latitude, longitude, seconds, halves, correlation[good])
    is_steady = np.abs(halves[:, 1] - halves[:, 0]) <= _MOST_CHANGE
    return tracks.take(is_steady & (np.abs(halves).max(axis=1, initial=0) <= settings.max_speed))
