"""The variables of iSHAI's file, in the NWC SAF's layout. The packing and the flags' bits are our own."""

from collections.abc import Callable, Mapping
from enum import IntEnum, IntFlag
from typing import Any, NamedTuple

import numpy as np

from geosonde.outputs import variables
from geosonde.outputs.netcdf import Variable, flag_attributes
from geosonde.outputs.nwcsaf import FILL, Packing
from geosonde.outputs.scales import COLDEST_SHOWN, SCALES, Scale, difference_scale
from geosonde.physics.cloud_mask import Conditions
from geosonde.physics.constants import Array
from geosonde.physics.eof_retrieval import Ending
from geosonde.physics.estimation import Status

# Their name: ours, and its packing.
QUANTITIES = {
    "tpw": ("tpw", Packing(0, 100, 0.01)),
    "bl": ("lpw_low", Packing(0, 60, 0.01)),
    "ml": ("lpw_mid", Packing(0, 60, 0.01)),
    "hl": ("lpw_high", Packing(0, 25, 0.002)),
    "li": ("lifted_index", Packing(-30, 60, 0.01)),
    "shw": ("showalter_index", Packing(-30, 60, 0.01)),
    "ki": ("k_index", Packing(-180, 70, 0.02)),
    "tt": ("total_totals", Packing(-100, 90, 0.02)),
    "cape": ("cape", Packing(0, 12000, 1)),
    "skt": ("skin_temperature", Packing(180, 355, 0.01)),
    "toz": ("toz", Packing(80, 700, 0.05)),
}
_FLAGS = "ihsai_status_flag ishai_conditions ishai_quality"
_COLDEST, _IR_STEP = COLDEST_SHOWN, 1.0  # K, of the 7-bit image
_QUESTIONABLE_RESIDUAL = 1.0  # K, our own


class Progress(IntFlag):
    """How far a pixel's field got."""

    CLEAR = 1
    FIRST_GUESS = 2
    PHYSICAL_RETRIEVAL = 4
    CONVERGED = 8
    OUT_OF_ITERATIONS = 16
    DIVERGED = 32
    WITHHELD = 64


class Quality(IntEnum):
    """How far a pixel's values can be trusted."""

    NO_VALUE = 0
    GOOD = 1
    QUESTIONABLE = 2
    BAD = 3


class Pixels(NamedTuple):
    """What the file needs of each pixel."""

    source: Array  # which of the fields that were tried gives it its values; −1 for none
    status: Array  # `Status`
    clear: Array
    cloud_temperature: Array  # K; NaN unless it is cloudy
    conditions: Array


def ishai_variables(tried: Callable[[str], Array], pixels: Pixels, ozone: bool, ir_channel: str) -> dict[str, Variable]:
    """Return the file's variables, given the source of each value of the fields that were tried."""
    places = pixels.source + np.intp(1)

    def spread(values: Array, fill: int) -> Array:
        return np.append(values.dtype.type(fill), values).take(places, mode="clip")

    def packed(
        name: str, values: Array, packing: Packing, about: Mapping[str, Any], scale: Scale | None = None
    ) -> None:
        found.update(packing.variables(f"ishai_{name}", lambda: spread(packing.pack(values), FILL), about, scale))

    found: dict[str, Variable] = {}
    for short, (name, packing) in QUANTITIES.items():
        if ozone or name != "toz":
            quantity, values, reach = variables.RETRIEVED[name], tried(name), (packing.most - packing.least) / 2
            packed(short, values, packing, quantity.attributes | {"ancillary_variables": _FLAGS}, SCALES[name][0])
            about = {"long_name": f"{quantity.long_name} less the forecast's", "units": quantity.interval_units}
            change = values - tried(f"{name}_background")
            packed(
                f"diff{short}", change, Packing(-1.5 * reach, 1.5 * reach, packing.step), about, difference_scale(name)
            )
            packed(
                f"{short}_error", tried(f"{name}_error"), Packing(0, reach, packing.step / 2), quantity.error_attributes
            )
    packed("residual", tried("residual"), Packing(0, 60, 0.002), variables.RESIDUAL.attributes, Scale("heat", 0, 2))
    for name in ("dfs", "dfs_humidity"):
        packed(name, tried(name), Packing(0, 8, 0.01), variables.FREEDOM[name].attributes)

    progress, quality = _judge(tried)
    flags = Variable(spread(progress, 0) | pixels.clear, flag_attributes("progress", Progress, np.uint8))
    grey = np.clip(np.round((pixels.cloud_temperature - _COLDEST) / _IR_STEP), 0, 127)
    infrared = {
        "long_name": f"{ir_channel} of cloudy pixels, in 7 bits",
        "comment": f"The brightness temperature is {_COLDEST:g} K plus {_IR_STEP:g} K for each count.",
        "units": "1",
        "valid_range": np.array([0, 127], np.uint8),
    }
    return found | {
        "ishai_iterations": Variable(
            spread(tried("iterations").astype(np.uint8), 255), variables.ITERATIONS.attributes, 255
        ),
        "ishai_status_flag": flags,
        "ihsai_status_flag": flags,  # satpy knows only this spelling
        "ishai_quality": Variable(spread(quality, Quality.NO_VALUE), flag_attributes("quality", Quality, np.uint8)),
        "ishai_reason": Variable(pixels.status, flag_attributes("why there is, or is not, a value", Status, np.uint8)),
        "ishai_conditions": Variable(pixels.conditions, flag_attributes("conditions", Conditions, np.uint16)),
        "ishai_ir_band": Variable(np.where(np.isnan(grey), 255, grey).astype(np.uint8), infrared, 255),
    }


def _judge(tried: Callable[[str], Array]) -> tuple[Array, Array]:
    """Return the `Progress` and the `Quality` of the fields that were tried."""
    ending, withheld = tried("ending"), tried("status") != Status.RETRIEVED
    progress = (
        Progress.FIRST_GUESS + Progress.PHYSICAL_RETRIEVAL * (tried("iterations") > 0) + Progress.WITHHELD * withheld
    )
    for end in (Ending.CONVERGED, Ending.OUT_OF_ITERATIONS, Ending.DIVERGED):
        progress += Progress[end.name] * (ending == end)
    doubtful = (ending == Ending.DIVERGED) | (tried("residual") > _QUESTIONABLE_RESIDUAL)
    quality = np.select([withheld, doubtful], [Quality.BAD, Quality.QUESTIONABLE], Quality.GOOD)
    return progress.astype(np.uint8), quality.astype(np.uint8)
