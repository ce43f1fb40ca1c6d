"""GII and TOZ in BUFR. The sequences are our own, since the operational ones are not published; satpy reads them."""

from collections.abc import Callable, Iterator

import numpy as np

from geosonde.outputs import bufr
from geosonde.physics.constants import Array
from geosonde.physics.estimation import Status

_SATELLITE_SOUNDINGS = 3
_PLACE = 301072, 7024
# 2 07 00n adds n decimals. Without them every value would be a whole number.
_GII = *_PLACE, 207002, 13044, 13045, 13042, 13046, 207000, *(7004, 7004, 207003, 13016, 207000) * 4
_TOZ = *_PLACE, 207002, 15001, 207000
_INDICES = {"kIndex": "k_index", "koIndex": "ko_index", "parcelLiftedIndexTo500Hpa": "lifted_index"}
_LAYERS = {"tpw": (np.nan, 0), "lpw_low": (np.nan, 85000), "lpw_mid": (85000, 50000), "lpw_high": (50000, 0)}  # Pa


def retrieval_as_bufr(
    product: str, grid_of: Callable[[str], Array], place: Callable[[Array], dict], origin: bufr.Origin
) -> Iterator[bytes]:
    """Yield the retrieved fields of "gii" or "toz". `place` gives the keys that locate a mask's fields."""
    good = grid_of("status") == Status.RETRIEVED
    values = place(good)
    if product == "toz":
        return bufr.messages(origin, _SATELLITE_SOUNDINGS, _TOZ, values | {"#1#totalOzone": grid_of("toz")[good]})
    for key, name in (_INDICES | {"maximumBuoyancy": "max_buoyancy"}).items():
        values[f"#1#{key}"] = grid_of(name)[good]
    for rank, (name, (bottom, top)) in enumerate(_LAYERS.items(), 1):
        values |= {f"#{2 * rank - 1}#pressure": bottom, f"#{2 * rank}#pressure": top}
        values[f"#{rank}#precipitableWater"] = grid_of(name)[good]
    return bufr.messages(origin, _SATELLITE_SOUNDINGS, _GII, values)
