"""The names and units of the quantities that we publish."""

from typing import NamedTuple


class Quantity(NamedTuple):
    """One published quantity."""

    long_name: str
    units: str
    standard_name: str = ""

    @property
    def attributes(self) -> dict[str, str]:
        """Its CF attributes."""
        return {key: value for key, value in self._asdict().items() if value}


INDICES = {
    "tpw": Quantity("total precipitable water", "kg m-2", "atmosphere_mass_content_of_water_vapor"),
    "lpw_low": Quantity("precipitable water from the surface to 850 hPa", "kg m-2"),
    "lpw_mid": Quantity("precipitable water from 850 to 500 hPa", "kg m-2"),
    "lpw_high": Quantity("precipitable water above 500 hPa", "kg m-2"),
    "k_index": Quantity("K index", "degC"),
    "lifted_index": Quantity("lifted index", "K"),
    "ko_index": Quantity("KO index", "K"),
    "max_buoyancy": Quantity("maximum buoyancy", "K"),
    "showalter_index": Quantity("Showalter index", "K"),
    "mixed_layer_lifted_index": Quantity("lifted index of the well-mixed lowest 100 hPa", "K"),
}
SKIN_TEMPERATURE = Quantity("skin temperature", "K", "surface_temperature")
TOTAL_OZONE = Quantity("total ozone", "DU", "atmosphere_mole_content_of_ozone")
RESIDUAL = Quantity("rms of observed less simulated brightness temperature", "K")
CLEAR_FRACTION = Quantity("clear share of the pixels used", "1")
CLOUD_PRESSURE = Quantity("pressure of the cloud that ozone was retrieved over; a fitting term, not a height", "hPa")
