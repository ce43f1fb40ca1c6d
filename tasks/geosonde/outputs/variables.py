"""The names, units and limits of the quantities that we publish."""

from typing import NamedTuple


class Quantity(NamedTuple):
    """One published quantity."""

    long_name: str
    units: str
    limits: tuple[float, float]  # a retrieved value outside these is withheld
    step: float  # its precision in files
    standard_name: str = ""

    @property
    def attributes(self) -> dict[str, str]:
        """Its CF attributes."""
        named = {"standard_name": self.standard_name} if self.standard_name else {}
        return {"long_name": self.long_name, "units": self.units} | named


# The limits of water, K, lifted index and ozone are the GII ATBD's; the others are ours.
INDICES = {
    "tpw": Quantity("total precipitable water", "kg m-2", (0, 100), 0.01, "atmosphere_mass_content_of_water_vapor"),
    "lpw_low": Quantity("precipitable water from the surface to 850 hPa", "kg m-2", (0, 100), 0.01),
    "lpw_mid": Quantity("precipitable water from 850 to 500 hPa", "kg m-2", (0, 100), 0.01),
    "lpw_high": Quantity("precipitable water above 500 hPa", "kg m-2", (0, 100), 0.002),
    "k_index": Quantity("K index", "degC", (-30, 70), 0.01),
    "lifted_index": Quantity("lifted index", "K", (-20, 40), 0.01),
    "ko_index": Quantity("KO index", "K", (-100, 100), 0.01),
    "max_buoyancy": Quantity("maximum buoyancy", "K", (-100, 100), 0.01),
    "showalter_index": Quantity("Showalter index", "K", (-30, 60), 0.01),
    "mixed_layer_lifted_index": Quantity("lifted index of the mixed lowest 100 hPa", "K", (-30, 60), 0.01),
}
SKIN_TEMPERATURE = Quantity("skin temperature", "K", (170, 360), 0.01, "surface_temperature")
TOTAL_OZONE = Quantity("total ozone", "DU", (0, 700), 0.02)
RESIDUAL = Quantity("rms of observed less simulated brightness temperature", "K", (0, 300), 0.005)
CLEAR_FRACTION = Quantity("share of the field's classified pixels that are clear", "1", (0, 1), 0.0001)
CLOUD_PRESSURE = Quantity("retrieved cloud-top pressure, where ozone is retrieved over cloud", "hPa", (0, 1100), 0.1)
