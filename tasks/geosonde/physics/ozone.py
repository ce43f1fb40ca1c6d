"""Making a forecast's ozone profile agree with its own total column.

Forecasts often give ozone only from 10 to 100 hPa, and the column varies most just below that, with the tropopause.
"""

from collections.abc import Sequence

import numpy as np

from geosonde.physics.constants import LEVELS, Array
from geosonde.physics.indices import ozone_weights

# Our own: how doubtful ozone is at these pressures (hPa) where the forecast gives none, and where it gives some.
_ASSUMED, _GIVEN = {10.0: 0.1, 50.0: 0.3, 130.0: 1.0, 300.0: 1.0, 500.0: 0.3}, 0.1
_MOST_CHANGE = 1.5  # of ln ozone


def matched_to_column(ozone: Array, given: Sequence[float], surface_pressure: Array, total: Array) -> Array:
    """Return (point, 54) ozone (kg/kg), changed where it is most doubtful so that its column is `total`.

    `given` are the rising pressures (hPa) at which the forecast had ozone. The others are (point,), in hPa and DU; a
    point whose total is NaN stays as it is.
    """
    height = np.log(LEVELS)
    assumed = np.interp(height, np.log(list(_ASSUMED)), list(_ASSUMED.values()))
    beyond = np.maximum(height - np.log(given[-1]), np.log(given[0]) - height) if len(given) else np.inf
    doubt = (_GIVEN + (assumed - _GIVEN) * np.clip(beyond / 0.4, 0, 1)).astype(ozone.dtype)
    shares, change = ozone * ozone_weights(surface_pressure), np.zeros((len(ozone), 1), ozone.dtype)
    for _ in range(4):  # Newton's method
        current = shares * np.exp(change * doubt)
        step = np.nan_to_num((total - current.sum(axis=1)) / (current @ doubt))
        change = np.clip(change + step[:, None], -_MOST_CHANGE, _MOST_CHANGE)
    return ozone * np.exp(change * doubt)
