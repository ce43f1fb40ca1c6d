"""What can be drawn: each layer's product, variable and fixed scale. A layer is named `<product>.<quantity>`."""

from typing import NamedTuple

from geosonde.outputs.scales import CLOUD_SCALES, SCALES, Scale, difference_scale
from geosonde.outputs.variables import RETRIEVED

ISHAI_NAMES = {
    "tpw": "tpw", "lpw_low": "bl", "lpw_mid": "ml", "lpw_high": "hl", "lifted_index": "li", "showalter_index": "shw",
    "k_index": "ki", "total_totals": "tt", "cape": "cape", "skin_temperature": "skt", "toz": "toz",
}  # fmt: skip
_SHORT = {
    "lpw_low": "water below 850 hPa",
    "lpw_mid": "water from 850 to 500 hPa",
    "lpw_high": "water above 500 hPa",
    "mixed_layer_lifted_index": "mixed-layer lifted index",
    "cape": "CAPE",
}
_CLOUD = {  # the variable, its title, and the units that it is shown in with their size in the file's
    "pressure": ("ctth_pres", "Cloud-top pressure", "hPa", 100),
    "temperature": ("ctth_tempe", "Cloud-top temperature", "K", 1),
    "height": ("ctth_alti", "Cloud-top height", "m", 1),
    "flight_level": ("ctth_hfeet", "Cloud-top flight level", "FL", 1),
    "amount": ("ctth_effectiv", "Effective cloud amount", "", 1),
}
WIND_BANDS = {"above 400 hPa": "#ffd94a", "400 to 700 hPa": "#ff7f6b", "below 700 hPa": "#5ec8ff"}
WIND_LIMITS = 400, 700  # hPa, between those


class Layer(NamedTuple):
    """One picture of a product."""

    title: str
    units: str = ""
    scale: Scale | None = None  # None: cloud alone, with barbs over it if the product has them
    variable: str = ""
    less: str = ""  # a variable to subtract
    error: str = ""
    change: str = ""  # the layer of its difference from the forecast
    unit_size: float = 1.0


def _retrieved(product: str, name: str) -> dict[str, Layer]:
    quantity, key = RETRIEVED[name], f"{product}.{name}"
    words = _SHORT.get(name, quantity.long_name)
    title, variable, change = words[0].upper() + words[1:], name, (name, f"{name}_background")
    if product == "ishai":
        variable, change = f"ishai_{ISHAI_NAMES[name]}", (f"ishai_diff{ISHAI_NAMES[name]}", "")
    return {
        key: Layer(title, quantity.units, SCALES[name][0], variable, "", f"{variable}_error", f"{key}_change"),
        f"{key}_change": Layer(
            f"{title} less the forecast's", quantity.interval_units, difference_scale(name), *change
        ),
    }


def _catalogue() -> dict[str, Layer]:
    found: dict[str, Layer] = {}
    for product, names in (("gii", [n for n in RETRIEVED if n != "toz"]), ("toz", ["toz"]), ("ishai", ISHAI_NAMES)):
        for name in names:
            found |= _retrieved(product, name)
    for name, (variable, title, units, size) in _CLOUD.items():
        ramp, start, end = CLOUD_SCALES[variable]
        found[f"ctth.{name}"] = Layer(title, units, Scale(ramp, start / size, end / size), variable, unit_size=size)
    return found | {"cma.cloud": Layer("Cloud mask"), "amv.wind": Layer("Winds", "kt")}


LAYERS = _catalogue()


def product_of(layer: str) -> str:
    """Return the product that a layer shows."""
    return layer.partition(".")[0]
