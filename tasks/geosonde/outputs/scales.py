"""The fixed scale on which each quantity is drawn. The ranges are our own."""

from typing import NamedTuple

from geosonde.outputs.colours import colours_of
from geosonde.physics.constants import Array

COLDEST_SHOWN = 185.0  # K, at count 0 of the 7-bit infrared images


class Scale(NamedTuple):
    """A ramp from one value to another, which may be the smaller."""

    ramp: str
    start: float
    end: float

    def colours(self, values: Array) -> Array:
        """Return the (..., 3) bytes for some values."""
        return colours_of(self.ramp, (values - self.start) / (self.end - self.start))


# With the largest difference from the forecast that is shown. The dark end is the moist or the unstable one.
SCALES = {
    "tpw": (Scale("moisture", 0, 70), 8),
    "lpw_low": (Scale("moisture", 0, 30), 3),
    "lpw_mid": (Scale("moisture", 0, 35), 6),
    "lpw_high": (Scale("moisture", 0, 7), 2),
    "k_index": (Scale("heat", 0, 40), 12),
    "lifted_index": (Scale("heat", 12, -8), 3),
    "ko_index": (Scale("heat", 10, -20), 6),
    "max_buoyancy": (Scale("heat", -5, 30), 8),
    "showalter_index": (Scale("heat", 14, -6), 4),
    "mixed_layer_lifted_index": (Scale("heat", 10, -10), 3),
    "total_totals": (Scale("heat", 30, 60), 6),
    "cape": (Scale("heat", 0, 3000), 600),
    "skin_temperature": (Scale("heat", 260, 330), 8),
    "toz": (Scale("heat", 220, 420), 30),
}
CLOUD_SCALES = {
    "ctth_pres": Scale("height", 100000, 10000),
    "ctth_tempe": Scale("height", 300, 200),
    "ctth_alti": Scale("height", 0, 15000),
    "ctth_hfeet": Scale("height", 0, 500),
    "ctth_effectiv": Scale("moisture", 0, 1),
}


def difference_scale(name: str) -> Scale:
    """Return the scale of a quantity's difference from the forecast."""
    return Scale("difference", -SCALES[name][1], SCALES[name][1])
