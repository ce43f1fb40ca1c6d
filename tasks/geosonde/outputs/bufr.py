"""Encoding BUFR, edition 4: compressed messages of many subsets."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from importlib import import_module
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import Array

_MASTER_TABLE = 31
_SUBSETS = 4000  # in a message; the GTS takes up to 500 kB
_CLOCK = "year", "month", "day", "hour", "minute", "second"


class Origin(NamedTuple):
    """What every message of a file says of itself."""

    satellite: int  # WMO common code table C-5
    time: datetime
    centre: int  # common code table C-1; 255 is missing
    simulated: bool


def clock(seconds: Array) -> dict[str, Array]:
    """Return the keys of some times since 1970."""
    whole = np.round(seconds).astype(np.int64)
    first = whole.min() if len(whole) else 0
    time = np.arange(first, whole.max(initial=first) + 1).astype("datetime64[s]")  # few, and slow to convert
    steps = [time.astype(f"datetime64[{unit}]") for unit in "YMDhms"]
    parts = [
        steps[0].astype(int),
        *((fine - coarse).astype(int) for coarse, fine in pairwise(steps)),
    ]
    starts = zip(_CLOCK, parts, (1970, 1, 1, 0, 0, 0), strict=True)
    return {f"#1#{key}": (part + start).astype(np.int16)[whole - first] for key, part, start in starts}


def messages(
    origin: Origin,
    category: int,
    descriptors: Sequence[int],
    values: Mapping[str, Array | float],
    inputs: Mapping[str, Sequence[int]] = {},
) -> Iterator[bytes]:
    """Yield the messages of some (subset,) values or constants, by ecCodes key. One out of range is set missing.

    `inputs` are ecCodes's keys that shape the descriptors' expansion.
    """
    import_module("pyproj")  # before ecCodes: see `inputs.codes`
    codes, count = import_module("eccodes"), max(np.size(each) for each in values.values() if np.ndim(each))
    header = {
        "masterTablesVersionNumber": _MASTER_TABLE,
        "localTablesVersionNumber": 0,
        "bufrHeaderCentre": 65535 if origin.centre == 255 else origin.centre,
        "bufrHeaderSubCentre": 0,
        "dataCategory": category,
        "internationalDataSubCategory": 255,
        "dataSubCategory": 255,
        "observedData": int(not origin.simulated),
        "compressedData": 1,
        **{f"typical{key.title()}": getattr(origin.time, key) for key in _CLOCK},
    }
    constants = {"#1#satelliteIdentifier": origin.satellite, "#1#centre": origin.centre}
    packing: dict[str, list[int]] = {}
    for start in range(0, count, _SUBSETS):
        handle = codes.codes_bufr_new_from_samples("BUFR4")
        try:
            for key, value in (header | {"numberOfSubsets": min(_SUBSETS, count - start)}).items():
                codes.codes_set(handle, key, value)
            for key, numbers in {**inputs, "unexpandedDescriptors": descriptors}.items():
                codes.codes_set_array(handle, key, list(numbers))
            for key, given in {**constants, **values}.items():
                part = np.array(given[start : start + _SUBSETS] if isinstance(given, np.ndarray) else [given], float)
                if key not in packing:
                    packing[key] = [
                        codes.codes_get(handle, f"{key}->{name}") for name in ("scale", "reference", "width")
                    ]
                scale, least, width = packing[key]
                counts = np.round(part * 10.0**scale) - least
                part = np.where(
                    (counts >= 0) & (counts < 2**width - 1), (counts + least) / 10.0**scale, codes.CODES_MISSING_DOUBLE
                )
                codes.codes_set_double_array(handle, key, part)
            codes.codes_set(handle, "pack", 1)
            yield codes.codes_get_message(handle)
        finally:
            codes.codes_release(handle)
