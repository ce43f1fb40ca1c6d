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

    @property
    def interval_units(self) -> str:
        """The units of a difference of two values."""
        return "K" if self.units == "degC" else self.units

    @property
    def error_attributes(self) -> dict[str, str]:
        """The CF attributes of its standard error."""
        standard_name = self.standard_name and f"{self.standard_name} standard_error"
        error = Quantity(f"standard error of the {self.long_name}", self.interval_units, standard_name)
        return error.attributes | {"comment": "Calibrated on simulated scenes. It leaves out bias and missed cloud."}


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
    "total_totals": Quantity("total totals index", "K"),
    "cape": Quantity(
        "convective available potential energy of the well-mixed lowest 100 hPa",
        "J kg-1",
        "atmosphere_convective_available_potential_energy",
    ),
}
SKIN_TEMPERATURE = Quantity("skin temperature", "K", "surface_temperature")
TOTAL_OZONE = Quantity("total ozone", "DU", "atmosphere_mole_content_of_ozone")
RETRIEVED = INDICES | {"skin_temperature": SKIN_TEMPERATURE, "toz": TOTAL_OZONE}
RESIDUAL = Quantity("rms of observed less simulated brightness temperature", "K")
ITERATIONS = Quantity("updates of the state", "1")
FREEDOM = {
    "dfs": Quantity("degrees of freedom for signal, the surface's among them", "1"),
    "dfs_temperature": Quantity("degrees of freedom for signal in the air's temperature", "1"),
    "dfs_humidity": Quantity("degrees of freedom for signal in humidity", "1"),
    "dfs_ozone": Quantity("degrees of freedom for signal in ozone", "1"),
}
PROFILES = {
    "temperature": Quantity("temperature", "K", "air_temperature"),
    "specific_humidity": Quantity("specific humidity", "kg kg-1", "specific_humidity"),
    "ozone": Quantity("ozone", "kg kg-1", "mass_fraction_of_ozone_in_air"),
}
CLEAR_FRACTION = Quantity("clear share of the pixels used", "1")
CLOUD_PRESSURE = Quantity("pressure of the cloud that ozone was retrieved over; a fitting term, not a height", "hPa")
