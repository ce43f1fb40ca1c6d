"""A simulated feed: the files that an office would receive for one area, and the truth behind them."""

from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr

from geosonde.errors import SettingsError
from geosonde.files import written_aside
from geosonde.inputs.area import Area
from geosonde.inputs.grid import region_window, seviri_disc
from geosonde.inputs.nwp_grid import Grid
from geosonde.inputs.terrain import Terrain, load_ground
from geosonde.physics.constants import HUMIDITY, LEVELS, OZONE, TEMPERATURE, Array
from geosonde.physics.fields import box_centre
from geosonde.physics.indices import compute_indices, total_ozone
from geosonde.simulation import grib_writer, hrit_writer, imagery
from geosonde.simulation.hrit_writer import Service
from geosonde.simulation.weather import Weather

_FORECAST_STEP = 0.5  # degrees


class SimulatedFeed:
    """Makes forecasts and images of one seed's weather."""

    def __init__(self, area: Area, cache: Path, service: Service | None = None, seed: int = 1) -> None:
        self.service, self._weather = service or Service(), Weather(seed)
        disc = seviri_disc(self.service.longitude)
        window = region_window(area, disc)
        if window is None:
            raise SettingsError(f"the region cannot be seen from {disc.longitude:g}° E")
        self.window, self.ground = window, load_ground(disc.crop(window), cache, threads=1)
        (south, rows), (west, columns) = map(_covering, self.ground[:2])
        self._grid = Grid(south, west, _FORECAST_STEP, _FORECAST_STEP, rows, columns)

    def forecast(self, run: datetime, steps: tuple[int, ...]) -> dict[str, bytes]:
        """Return a run's GRIB files, one for each of these hours, by name."""
        terrain = Terrain()
        return {
            f"simulated_{run:%Y%m%d%H}_f{hours:03d}.grib2": grib_writer.forecast_step(
                self._weather, terrain, self._grid, run, hours
            )
            for hours in steps
        }

    def images(self, time: datetime) -> dict[str, Array]:
        """Return one slot's channels."""
        return imagery.observe(self._weather, self.service.platform, time, self.ground, self.service.position)

    def slot(self, time: datetime) -> dict[str, bytes]:
        """Return one slot's HRIT files, by name."""
        return dict(hrit_writer.hrit_files(self.service, time, self.window, self.images(time)))

    def errors(self, product: Path, time: datetime, field_of_regard: int) -> dict[str, tuple[float, float]]:
        """Return the rms errors of the forecast and of the retrieval, for each quantity of a product that has them."""
        with xr.open_dataset(product) as data:
            good = data["status"].values == 0
            ground = (box_centre(values, field_of_regard)[good] for values in self.ground)
            latitude, longitude, cover, elevation = ground
            profiles, pressure, _ = self._weather.columns(latitude, longitude, time, cover, elevation)
            truth = compute_indices(LEVELS[None], profiles[:, TEMPERATURE], profiles[:, HUMIDITY], pressure)
            truth["toz"] = total_ozone(profiles[:, OZONE], pressure)
            return {
                name: (_rms(data[f"{name}_background"].values[good] - values), _rms(data[name].values[good] - values))
                for name, values in truth.items()
                if name in data
            }


def deliver(files: dict[str, bytes], folder: Path) -> None:
    """Write files as a careful sender does: aside, then renamed."""
    for name, content in files.items():
        with written_aside(folder / name) as staging:
            staging.write_bytes(content)


def _covering(degrees: Array) -> tuple[float, int]:
    """Return the first line, and the number of lines, of a forecast grid around these coordinates."""
    first, last = np.floor(np.nanmin(degrees)) - 1, np.ceil(np.nanmax(degrees)) + 1
    return float(first), int((last - first) / _FORECAST_STEP) + 1


def _rms(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(np.square(known)))) if len(known) else float("nan")
