"""Colour scales that readers with any common colour blindness can order: lightness runs one way, or out from white."""

import numpy as np

from geosonde.physics.constants import Array

# Our own stops, evenly spaced.
RAMPS = {
    "moisture": ("#f7f0c8", "#b9dba0", "#62bbaa", "#2f8cb5", "#28549e", "#1d2260"),
    "heat": ("#fdf4cf", "#f8c66c", "#ee8343", "#c9464c", "#822a66", "#331a4d"),
    "height": ("#5b2a0c", "#96572c", "#a58a6b", "#7fb2c0", "#a8dcf0", "#ffffff"),
    "difference": ("#7a4108", "#cf9a4e", "#f4f1ec", "#5aa7c7", "#123f7a"),
}


def colours_of(ramp: str, shares: Array) -> Array:
    """Return the (..., 3) bytes of a ramp at shares from 0 to 1; its end colours beyond them."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in RAMPS[ramp]])
    channels = [np.interp(shares, np.linspace(0, 1, len(stops)), values) for values in stops.T]
    return np.stack(channels, axis=-1).round().astype(np.uint8)
