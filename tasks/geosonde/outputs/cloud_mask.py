"""The variables of the cloud mask's file, in the layout of the NWC SAF's CMA. The flags' bits are our own."""

import numpy as np

from geosonde.outputs.netcdf import Variable, flag_attributes
from geosonde.outputs.scales import COLDEST_SHOWN
from geosonde.physics.cloud_mask import CLOUDY, UNKNOWN, Conditions, Mask
from geosonde.physics.cloud_tests import Fired
from geosonde.physics.constants import Array

_COLOURS = np.array([[0, 0, 0], [255, 255, 255]], np.uint8)


def mask_variables(mask: Mask, window: Array) -> dict[str, Variable]:
    """Return the variables of an `S_NWC_CMA` file, given the window channel (K)."""
    grey = np.full(window.shape, UNKNOWN, np.uint8)
    for rows in (slice(start, start + 64) for start in range(0, len(grey), 64)):  # which stay in the cache
        counts = np.clip(window[rows] - np.float32(COLDEST_SHOWN - 0.5), 0, 127)
        np.copyto(grey[rows], counts, "unsafe", mask.cloud[rows] == CLOUDY)
    infrared = {"long_name": f"window brightness temperature of cloudy pixels, less {COLDEST_SHOWN:g} K", "units": "K"}
    classes = {
        "long_name": "cloud mask",
        "standard_name": "cloud_binary_mask",
        "units": "1",
        "valid_range": np.array([0, 1], np.uint8),
        "flag_values": np.array([0, 1], np.uint8),
        "flag_meanings": "clear cloudy",
        "ancillary_variables": "cma_status_flag cma_conditions cma_quality cma_pal",
    }
    confidence = {
        "long_name": "confidence in the verdict, from 50 (a toss-up) to 100",
        "comment": "It ranks verdicts by their distance from the nearest threshold. It is not a probability.",
        "units": "1",
    }
    palette = {"long_name": "colours of cma", "colormodel": "RGB", "palette_meanings": "0 1", "units": "1"}
    return {
        "cma": Variable(mask.cloud, classes, UNKNOWN),
        "cma_status_flag": Variable(mask.fired, flag_attributes("tests that found cloud", Fired, np.uint16)),
        "cma_conditions": Variable(mask.conditions, flag_attributes("conditions", Conditions, np.uint16)),
        "cma_quality": Variable(mask.confidence, confidence, UNKNOWN),
        "cma_ir": Variable(grey, infrared, UNKNOWN),
        "cma_pal": Variable(_COLOURS, palette, dimensions=("pal01_colors", "pal_RGB")),
    }
