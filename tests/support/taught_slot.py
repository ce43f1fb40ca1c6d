"""A slot over sea whose truth is a real model field and whose radiances are the teacher's, not our fast model's."""

from datetime import UTC, datetime

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from geosonde.inputs.area import Area
from geosonde.inputs.fitted import load_emissivities
from geosonde.inputs.forecast import Forecast
from geosonde.inputs.grid import region_window, seviri_disc
from geosonde.inputs.instrument import instrument_on
from geosonde.physics import angles, vertical
from geosonde.physics.constants import LEVELS
from geosonde.physics.fields import box_centre
from geosonde.physics.indices import compute_indices, total_ozone
from geosonde.settings import Settings
from geosonde.simulation.feed import deliver
from geosonde.simulation.hrit_writer import Service, hrit_files
from geosonde.steps import nwp
from geosonde.steps.task import ForecastTask
from geosonde.training import teacher
from geosonde.training.crtm_files import read_odps
from tests.support.data import real, redate

TIME = datetime(2011, 10, 11, tzinfo=UTC)
# Open ocean from the tropics to the southern storm track.
AREA = {"south": -42, "north": -3, "west": -27, "east": 6}
LATTICE = 14  # pixels between the teacher's profiles; the truth's own grid is 90 pixels wide
CLOUD_TOP = 850.0


class TaughtSlot:
    """Writes the slot, and its truth displaced by half a grid cell as the forecast.

    Every third band of 150 rows is under a black low cloud.
    """

    def __init__(self, folder, source="gfs_2p5_2011100800_f072.grib2", area=AREA):
        service, model_field = Service(), real(f"nwp/forecasts/{source}")
        true_file = redate(model_field, folder / "truth.grib2", TIME, 0, ozone=1.001)
        nwp.run(ForecastTask(Settings(), folder, "truth", true_file))
        truth = Forecast(list((folder / "nwp").iterdir()), TIME)
        # Displacement alone leaves ozone within 2 DU, which would test nothing.
        self.forecast = redate(model_field, folder / "forecast/displaced.grib2", TIME, 0, shift=1.25, ozone=0.75)
        self.satellite = folder / "satellite"

        window = region_window(Area(**area), seviri_disc(0))
        grid = seviri_disc(0).crop(window)
        self._nodes = [np.linspace(0, size - 1, size // LATTICE).round().astype(int) for size in grid.shape]
        self._shape, self._truth, self._places = grid.shape, truth, grid.locate()
        latitude, longitude = (values[np.ix_(*self._nodes)].ravel() for values in self._places)
        profiles, pressure, skin = self._columns(latitude, longitude)
        zenith = angles.viewing_zenith(latitude, longitude, service.position)

        odps, instrument = read_odps(real("rtm/crtm"), "seviri_m10"), instrument_on(service.platform)
        sea = load_emissivities(service.platform, instrument.thermal).at(np.zeros(len(zenith), int), zenith)
        top = np.full(len(zenith), CLOUD_TOP)
        cases = (pressure, skin, sea), (top, vertical.value_at(profiles[:, 0], top), np.ones_like(sea))
        clear, overcast = (
            teacher.simulate_levels(odps, LEVELS, profiles.astype(float), *case, zenith) for case in cases
        )
        self.cloudy = np.broadcast_to((np.arange(grid.rows) // 150 % 3 == 1)[:, None], grid.shape)
        random, images = np.random.default_rng(1), {}
        for index, name in enumerate(instrument.thermal):
            image = np.where(self.cloudy, self._to_pixels(overcast[:, index]), self._to_pixels(clear[:, index]))
            images[name] = image + random.normal(0, instrument.channels[name].noise, grid.shape)
        deliver(dict(hrit_files(service, TIME, window, images)), self.satellite)

    def errors(self, out):
        """Return the (forecast's, retrieval's) error of each quantity, and which fields are cloudy."""
        profiles, pressure, _ = self._columns(*(box_centre(values, 3).ravel() for values in self._places))
        truth = compute_indices(LEVELS[None], profiles[:, 0], profiles[:, 1], pressure)
        truth["toz"] = total_ozone(profiles[:, 2], pressure)
        errors = {}
        for path in out.glob("geosonde_*.nc"):
            with xr.open_dataset(path) as data:
                for name in truth.keys() & data.keys():
                    true = truth[name].reshape(data[name].shape)
                    retrieved = data[name].values - true
                    errors[name] = (
                        np.where(np.isfinite(retrieved), data[f"{name}_background"] - true, np.nan),
                        retrieved,
                    )
        return errors, box_centre(self.cloudy, 3)

    def _columns(self, latitude, longitude):
        return self._truth.at(latitude, longitude, np.zeros(len(latitude), int), np.zeros(len(latitude)))

    def _to_pixels(self, values):
        interpolator = RegularGridInterpolator(self._nodes, values.reshape([len(nodes) for nodes in self._nodes]))
        return interpolator(tuple(np.indices(self._shape)))
