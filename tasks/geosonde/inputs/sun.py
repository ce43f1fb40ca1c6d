"""Where the sun is."""

from datetime import datetime

import numpy as np
from pyorbital import astronomy

from geosonde.physics.angles import vertical_at
from geosonde.physics.constants import Array


def toward_sun(start: datetime, seconds: Array) -> Array:
    """Return the sun's (3, time) Earth-fixed direction at these times after `start` (UTC)."""
    times = np.datetime64(start.replace(tzinfo=None), "ms") + (seconds * 1000).astype("timedelta64[ms]")
    ascension, declination = astronomy.sun_ra_dec(times)
    return vertical_at(np.degrees(declination), np.degrees(ascension - astronomy.gmst(times))).astype(np.float32)
