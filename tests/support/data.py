"""Finding the real data, and relabelling its forecasts."""

import os
from pathlib import Path

import pyproj  # noqa: F401 - before eccodes
import pytest

# isort: split
import eccodes

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("GEOSONDE_TEST_DATA", ROOT / "../shared/data")).resolve()


def real(relative=""):
    """Return a path in the real data. Without it the test is skipped, or fails if the data is required."""
    path = DATA / relative
    if not path.exists():
        reason = f"needs real data: {relative or 'all'} is not in {DATA}; set GEOSONDE_TEST_DATA"
        (pytest.fail if os.environ.get("GEOSONDE_REQUIRE_DATA") else pytest.skip)(reason)
    return path


def rewrite_grib(source, target, change):
    """Copy a GRIB file, calling `change` on each message's handle. It returns False to leave the message out."""
    eccodes.codes_grib_multi_support_on()  # NCEP sends u and v in one message
    try:
        with source.open("rb") as reading, target.open("wb") as writing:
            while handle := eccodes.codes_grib_new_from_file(reading):
                if change(handle) is not False:
                    eccodes.codes_write(handle, writing)
                eccodes.codes_release(handle)
    finally:
        eccodes.codes_grib_multi_support_off()
    return target


def redate(source, target, run, hours, shift=0.0, ozone=1.0):
    """Relabel a forecast as a step of another run, moved east by `shift` degrees, its 50 to 100 hPa ozone scaled."""

    def change(handle):
        if eccodes.codes_get(handle, "stepType") != "instant":
            return False
        if ozone != 1 and eccodes.codes_get(handle, "shortName") == "tozne":
            return False  # or the profile would be matched to it again
        keys = {"dataDate": int(f"{run:%Y%m%d}"), "dataTime": int(f"{run:%H%M}"), "forecastTime": hours}
        for end in ("First", "Last") if shift else ():
            name = f"longitudeOf{end}GridPointInDegrees"
            keys[name] = (eccodes.codes_get(handle, name) + shift) % 360
        for key, value in keys.items():
            eccodes.codes_set(handle, key, value)
        if (
            ozone != 1
            and eccodes.codes_get(handle, "shortName") == "o3mr"
            and 50 <= eccodes.codes_get(handle, "level") <= 100
        ):
            eccodes.codes_set_values(handle, ozone * eccodes.codes_get_values(handle))
        return True

    target.parent.mkdir(parents=True, exist_ok=True)
    return rewrite_grib(source, target, change)
