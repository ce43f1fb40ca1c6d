"""Every instrument and format, through the commands, on simulated files of a known truth and on the real ones."""

import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import psutil
import pytest
import satpy
import xarray as xr
from scipy.spatial import KDTree

from geosonde.inputs.area import Area
from geosonde.inputs.grid import region_window, segments_over, seviri_disc
from geosonde.inputs.satellite_files import parse_name
from geosonde.inputs.terrain import load_ground
from geosonde.physics.constants import LEVELS
from geosonde.physics.fields import box_centre
from geosonde.physics.indices import compute_indices
from geosonde.simulation import imagery
from geosonde.simulation.feed import SimulatedFeed, deliver
from geosonde.simulation.hrit_writer import Service
from geosonde.simulation.weather import Weather
from geosonde.steps.scene import decoding
from tests.support import image_files as writers
from tests.support.data import real, redate
from tests.support.site import AREA, RUN, at, geosonde

FCI_NAME = "W_XX-EUMETSAT-Darmstadt,IMG+SAT,MTI1+FCI-1C-RRAD-FDHSI-FD--CHK-BODY---NC4E_C_EUMT_20250101000300_IDPFI_OPE"
CASES = {
    "native": ("Meteosat-10", seviri_disc(0), (36.5, -7.0), writers.write_native),
    "netcdf": ("Meteosat-10", seviri_disc(0), (36.5, -7.0), writers.write_seviri_netcdf),
    "fci": ("Meteosat-12", writers.FCI_DISC, (36.5, -7.0), lambda *given: writers.write_fci(*given, range(32, 36))),
    "abi": ("GOES-16", writers.ABI_DISC, (27.0, -80.0), writers.write_abi),
    "ahi": ("Himawari-8", writers.AHI_DISC, (21.0, 110.0), lambda *given: writers.write_ahi(*given, (3, 4))),
}


class Simulated:
    def __init__(self, kind, folder, time):
        self.platform, disc, (latitude, longitude), write = CASES[kind]
        self.area = Area(**AREA | {"latitude": latitude, "longitude": longitude, "width": 120})
        self.grid, self.time = disc.crop(window := region_window(self.area, disc)), time
        self.ground = load_ground(self.grid, folder.parent / "cache", 1)
        self.images = imagery.observe(Weather(), self.platform, time, self.ground, (0, disc.longitude, disc.height))
        folder.mkdir(exist_ok=True)
        write(folder, time, window, self.images)
        self.feed = SimulatedFeed(self.area, folder.parent / "cache", Service(longitude=disc.longitude))
        given = self.area.model_dump(exclude_none=True).items()
        self.region = "regions.small={" + ", ".join(f"{key} = {value}" for key, value in given) + "}"

    def check(self, path):
        """The retrieval must lie where the truth does, and be nearer to it than the forecast is."""
        product = xr.load_dataset(path)
        np.testing.assert_allclose(product.x, self.grid.coarsen(3).x, atol=30)
        np.testing.assert_allclose(product.y, self.grid.coarsen(3).y, atol=30)
        good = product.status.values == 0
        assert good.sum() > 100
        latitude, longitude, *surface = (box_centre(values, 3)[good] for values in self.ground)
        profiles, pressure, _ = Weather().columns(latitude, longitude, self.time, *surface)
        truth = compute_indices(LEVELS[None], profiles[:, 0], profiles[:, 1], pressure)["lpw_high"]
        before, after = (
            np.abs(product[name].values[good] - truth).mean() for name in ("lpw_high_background", "lpw_high")
        )
        assert after < before
        return product.attrs


@pytest.mark.parametrize("kind", CASES)
def test_each_format_gives_products_that_improve_on_the_forecast(tmp_path, kind, caplog):
    caplog.set_level("CRITICAL", "satpy")  # a traceback that pytest keeps would hold the reader's file open
    case = Simulated(kind, tmp_path / "in", at(2))
    with decoding(list((tmp_path / "in").iterdir()), case.area, tmp_path, 1) as (scene, _):
        assert not [file for file in psutil.Process().open_files() if file.path.startswith(str(tmp_path / "in"))]
        for name in scene.instrument.thermal[1:]:
            assert np.abs(scene.channels[name] - case.images[name]).mean() < 0.06
    deliver(case.feed.forecast(RUN, (0, 6)), tmp_path / "in")
    options = "--set", case.region, "--region", "small", "--products", "gii,ishai"
    done = geosonde("process", tmp_path / "in", "--out", tmp_path / "out", *options)
    assert done.returncode == 0, done.stderr
    attributes = case.check(next((tmp_path / "out").glob("geosonde_GII_*_small_20250621T003000Z.nc")))
    assert attributes["degradation"] == (
        "B03, B04, B05 missing in daylight: the cloud mask is weaker" if kind == "ahi" else "none"
    )
    assert attributes["platform"] == case.platform
    assert ("approximate" in attributes["coefficients"]) == (kind == "fci")
    mask = satpy.Scene(reader="nwcsaf-geo", filenames=list(map(str, (tmp_path / "out").glob("S_NWC_CMA*"))))
    mask.load(["cma"])
    np.testing.assert_allclose(mask["cma"].attrs["area"].get_lonlats()[1], case.ground.latitude, atol=0.002)


@pytest.mark.slow
def test_the_daemon_waits_for_the_regions_own_fci_chunks_and_a_damaged_one_costs_only_itself(make_site, tmp_path):
    case = Simulated("fci", tmp_path / "in", at(2))
    site = make_site("satellite.timeout_seconds=600").give_forecast().start()
    chunks = {int(path.stem[-4:]): path for path in (tmp_path / "in").iterdir()}
    *early, last = segments_over(Area(**AREA), 0, 40, northward=True)
    deliver({chunks[number].name: chunks[number].read_bytes() for number in early}, site.folders.satellite)
    (site.folders.satellite / chunks[last].name).write_bytes(chunks[last].read_bytes()[:5000])
    assert "cut off" in site.reaches(2, "waiting", f"segment {last} (", platform="Meteosat-12").reason
    shutil.copy(chunks[last], site.folders.satellite)
    assert site.reaches(2, platform="Meteosat-12").degradation == []

    content = bytearray(chunks[34].read_bytes())
    content[3000:-3000] = bytes(len(content) - 6000)
    chunks[34].write_bytes(content)
    wide = Area(latitude=36.5, longitude=-7.0, width=120, height=300)
    with decoding(list(chunks.values()), wide, tmp_path, 1) as (scene, losses):
        assert (losses.unusable, list(losses.damaged)) == (["segment 34"], [str(chunks[34])])
        assert "rows missing" in " ".join(scene.degradation)
    assert case.platform == scene.platform


def test_finer_solar_channels_are_averaged_onto_the_thermal_grid(tmp_path):
    case = Simulated("fci", tmp_path / "in", at(48))
    with decoding(list((tmp_path / "in").iterdir()), case.area, tmp_path, 1) as (scene, _):
        for name, values in case.images.items():
            np.testing.assert_allclose(scene.channels[name], values, atol=0.08)
        assert scene.position[:2] == pytest.approx((0.1, -0.3))


def test_a_sector_that_misses_the_region_is_skipped(tmp_path):
    case = Simulated("abi", tmp_path / "in", at(2))
    deliver(case.feed.forecast(RUN, (0, 6)), tmp_path / "in")
    region = "regions.far={south = -10, north = 0, west = -70, east = -60}"
    done = geosonde("process", tmp_path / "in", "--out", tmp_path / "out", "--set", region, "--region", "far")
    assert "skipped: the image does not hold the region" in done.stderr


@pytest.mark.parametrize(
    ("name", "feed", "time"),
    [
        ("MSG4-SEVI-MSG15-0100-NA-20200906005743.5480000000Z-NA.nat", None, None),
        ("MSG4-SEVI-MSG15-0100-NA-20200906005743.548000000Z-NA.nat", "prime", "2020-09-06T00:45"),
        ("MSG3-SEVI-MSG15-0100-NA-20200906005415.548000000Z-20200906010000-1234.nat", "rss", "2020-09-06T00:50"),
        (f"{FCI_NAME}_20241231235958_20250101000030_N_JLS_O_0001_0001.nc", "prime", "2025-01-01T00:00"),
        (f"{FCI_NAME}_20241231235850_20241231235930_N_JLS_O_0144_0040.nc", "prime", "2024-12-31T23:50"),
        ("OR_ABI-L1b-RadF-M6C14_G19_s20251501800204_e20251501809512_c20251501809571.nc", "prime", "2025-05-30T18:00"),
        ("HS_H09_20250706_0800_B13_JP03_R20_S0101.DAT", "sector", "2025-07-06T08:05"),
        ("HS_H09_20251306_0800_B13_FLDK_R20_S0110.DAT", None, None),
    ],
)
def test_names_give_the_nominal_time(name, feed, time):
    found = parse_name(name)
    assert (found and found[1:3]) == (time and (feed, datetime.fromisoformat(f"{time}Z")))


@pytest.mark.parametrize(("folder", "reader", "channel"), [("abi_g17*", "abi_l1b", "C14"), ("ahi_*", "ahi_hsd", "B13")])
def test_real_sectors_lie_where_satpy_puts_them(tmp_path, folder, reader, channel):
    files = sorted(real("satellite").glob(f"{folder}/[OH]*"))
    theirs = satpy.Scene(reader=reader, filenames=list(map(str, files)))
    theirs.load([channel])
    with decoding(files, Area(), tmp_path, 1) as (scene, _):
        np.testing.assert_allclose(scene.channels[channel], theirs[channel], atol=1e-3)
        np.testing.assert_allclose(scene.grid.locate(), theirs[channel].attrs["area"].get_lonlats()[::-1], atol=1e-4)


def test_real_goes_radiances_are_fitted_without_the_channel_that_they_lack(tmp_path):
    """The tile is put back on ABI's grid. The forecast is of the same season, eight years before."""
    tile = xr.load_dataset(next(real("satellite/abi_g16_2019_9band_tiles").glob("*20191009T1720*"))).isel(time=0)
    time, folder = datetime(2019, 10, 9, 17, 20, tzinfo=UTC), tmp_path / "in"
    window = region_window(Area(south=20.3, north=23.6, west=-82, east=-78.5), writers.ABI_DISC)
    position = np.stack(writers.ABI_DISC.crop(window).locate(), axis=-1)
    nearest = KDTree(np.stack([tile.lat.values.ravel(), tile.lon.values.ravel()], axis=1)).query(position)[1]
    redate(real("nwp/forecasts/gfs_2p5_2011100800_f072.grib2"), folder / "forecast", time - timedelta(hours=3), 3)
    writers.write_abi(
        folder, time, window, {name: tile[name].values.ravel()[nearest] for name in tile if name[0] == "C"}
    )
    done = geosonde("process", folder, "--out", tmp_path / "out", "--products", "gii,toz,ishai")
    assert "C07 missing" in done.stderr
    product = xr.load_dataset(next((tmp_path / "out").glob("*GII*")))
    good = product.status == 0
    assert good.sum() > 0.9 * np.isfinite(product.residual).sum() > 300
    assert product.residual.where(good).median() < 0.5
    assert 35 < product.tpw.median() < 65  # the tropics in the wet season
    assert 299 < product.skin_temperature.median() < 306
