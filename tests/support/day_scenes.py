"""The real daytime scenes, none of which comes with a forecast, made ready for the cloud mask."""

from datetime import UTC, datetime

import numpy as np
import xarray as xr
import zarr

from geosonde.inputs.fitted import load_climatology, load_emissivities, load_model
from geosonde.inputs.grid import seviri_disc
from geosonde.inputs.instrument import load_instrument
from geosonde.physics import rtm
from geosonde.physics.cloud_tests import SIMULATED_ROLES, SOLAR_ROLES, View
from geosonde.simulation.feed import deliver
from geosonde.simulation.hrit_writer import Service, hrit_files
from tests.support.data import real

UK_TIME = datetime(2023, 12, 20, 11, 55, tzinfo=UTC)
# The scene holds ten-bit numbers between these.
_UK_RANGES = {
    "IR_016": (-2.5118103, 69.60857), "IR_039": (-64.83977, 339.15588), "IR_087": (63.404694, 340.26526),
    "IR_097": (2.844452, 317.86752), "IR_108": (199.10002, 313.2767), "IR_120": (-17.254883, 315.99194),
    "IR_134": (-26.29155, 274.82297), "VIS006": (-1.1009827, 93.786545), "VIS008": (-2.4184198, 101.34922),
    "WV_062": (199.57048, 249.91806), "WV_073": (198.95093, 286.96323),
}  # fmt: skip


def view_of(path, latitude, day, cover, skin=None, zenith=None):
    """Return a tile's view, with the climatology for its air, and the tile. Its reflectances are fractions."""
    tile, instrument = xr.load_dataset(path), load_instrument("seviri")
    shape, channels = tile["IR_108"].shape, tuple(map(instrument.channel_for, SIMULATED_ROLES))

    def field(name, value):
        return tile[name].values if name in tile else np.full(shape, value, np.float32)

    skin, zenith, covers = field("skt", skin), field("satzen", zenith), np.full(shape, cover)
    profiles = load_climatology().at(np.full(skin.size, latitude), day)
    emissivity = load_emissivities("Meteosat-10", channels).at(covers.ravel(), zenith.ravel())
    model = load_model("Meteosat-10").select(channels)
    clear = rtm.simulate(model, profiles, 990.0, skin.ravel(), emissivity, zenith.ravel()).brightness_temperature
    observed = {role: tile[instrument.channel_for(role)].values for role in SIMULATED_ROLES}
    simulated = dict(zip(SIMULATED_ROLES, clear.T.reshape(-1, *shape), strict=True))
    sun = tile["solzen" if "solzen" in tile else "solar_zenith"].values
    height = 1 if "solzen" in tile else np.cos(np.radians(sun))  # the German scenes are corrected for the sun's height
    observed |= {role: 100 * height * tile[instrument.channel_for(role)].values for role in SOLAR_ROLES}
    return View(observed, simulated, skin, covers, np.zeros(shape), zenith, sun, field("", 90.0))


def write_uk_slot(folder):
    """Write the winter noon scene as rapid-scan HRIT. Return its images, and the region that is the scene."""
    with zarr.storage.ZipStore(real("satellite/msg4_rss_20231220_uk/202312201200.zarr.zip")) as store:
        scene = zarr.open(store, mode="r")
        values, names = scene["data"][0][::-1, ::-1].astype(float), scene["variable"][:].tolist()
        west, north = scene["x_geostationary"][-1], scene["y_geostationary"][-1]
    disc = seviri_disc(9.5)
    row, column = int((disc.north - north) / disc.step), int((west - disc.west) / disc.step)
    window = slice(row, row + values.shape[0]), slice(column, column + values.shape[1])
    values[values < 0] = np.nan
    images = {
        name: low + values[..., names.index(name)] / 1023 * (high - low) for name, (low, high) in _UK_RANGES.items()
    }
    deliver(dict(hrit_files(Service("Meteosat-11", 9.5, "RSS"), UK_TIME, window, images)), folder)
    return images, window
