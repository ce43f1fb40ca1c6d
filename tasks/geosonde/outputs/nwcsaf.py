"""What the files in the NWC SAF's layout share: packed values, and the palettes that satpy draws them with."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from geosonde.outputs.netcdf import Variable
from geosonde.outputs.scales import Scale
from geosonde.physics.constants import Array

AXES = "ny", "nx"
FILL = 32767
_COLOURS = 250  # satpy needs one more index for the fill


class Packing(NamedTuple):
    """Steps from `least` to `most`, in 16 bits. They are signed, as CF wants of packed values."""

    least: float
    most: float
    step: float

    def pack(self, values: Array) -> Array:
        """Return the counts. A value beyond the range is missing, not pulled to its end."""
        counts = np.round((values - self.least) / self.step)
        return np.where((counts >= 0) & (counts <= self._steps), counts, FILL).astype(np.int16)

    def variables(
        self, name: str, counts: Callable[[], Array], attributes: Mapping[str, Any], scale: Scale | None = None
    ) -> dict[str, Variable]:
        """Return a packed variable, and with a scale its palette."""
        described = dict(attributes) | {
            "scale_factor": np.float32(self.step),
            "add_offset": np.float32(self.least),
            "valid_range": np.array([0, self._steps], np.int16),
        }
        if scale is None:
            return {name: Variable(counts, described, FILL)}
        described["ancillary_variables"] = f"{described.get('ancillary_variables', '')} {name}_pal".strip()
        colours = scale.colours(np.linspace(self.least, self.most, _COLOURS))  # as satpy spreads them
        about = {"long_name": f"colours of {name}", "colormodel": "RGB", "units": "1"}
        palette = Variable(colours, about, dimensions=(f"pal_colors_{_COLOURS}", "pal_RGB"))
        return {name: Variable(counts, described, FILL), f"{name}_pal": palette}

    @property
    def _steps(self) -> int:
        return round((self.most - self.least) / self.step)
