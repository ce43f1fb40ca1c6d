"""The real night disc. Its forecast is of another year: this shows that the chain works, and validates nothing."""

import shutil

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import maximum_filter

from geosonde.inputs.grid import seviri_disc
from geosonde.inputs.terrain import load_ground
from geosonde.physics.angles import viewing_zenith
from geosonde.physics.emissivity import BARREN, SEA
from geosonde.physics.fields import box_centre, box_sum
from tests.support.data import eccodes, real, redate
from tests.support.day_scenes import UK_TIME, write_uk_slot
from tests.support.site import EVERYTHING, RUN, Site, geosonde, same_values

TAIL = "MSG4_disc_20200906T004500Z.nc"
NO_PICTURES = "--set=output.pictures=false"


@pytest.fixture(scope="module")
def disc(tmp_path_factory, supply):
    """Return what the daemon makes when the images come before the forecast."""
    images, forecast = real("satellite/msg4_20200906_hrit"), real("nwp/stand_in_20200906")
    with Site(tmp_path_factory.mktemp("real"), supply, "processing.regions=disc", EVERYTHING) as site:
        site.start()
        shutil.copytree(images, site.folders.satellite / "feed", copy_function=shutil.copyfile)
        site.until(
            lambda: "waiting for a forecast that brackets 2020-09-06 00:45" in site.command("status", "--text").stdout
        )
        for path in forecast.iterdir():
            shutil.copyfile(path, site.folders.nwp / path.name)
        site.until(lambda: site.log("slot done"), 600)
        assert site.get("/healthz")[0] == 200
        assert site.stop() == 0
        assert len(list(site.folders.export.glob("*.nc"))) == 5  # the three part slots, and so the winds, are to come
        products = {
            name[-3:]: xr.load_dataset(site.folders.export / f"{name}_{TAIL}")
            for name in ("S_NWC_CMA", "geosonde_GII", "geosonde_TOZ")
        }
        with xr.open_dataset(site.folders.export / f"S_NWC_iSHAI_{TAIL}") as ishai:
            products["iSHAI"] = ishai.isel(ny=slice(1, None, 3), nx=slice(1, None, 3)).load()
        return products | {"ground": load_ground(seviri_disc(0), site.folders.cache, 2)}


def fields(disc):
    latitude, longitude = (box_centre(values, 3) for values in disc["ground"][:2])
    sea = box_sum(disc["ground"].cover != SEA, 3) == 0
    return latitude, sea & (viewing_zenith(latitude, longitude, (0, 0, 35786e3)) < 65)


def test_clear_sea_converges(disc):
    gii, (_, sea) = disc["GII"], fields(disc)
    clear = sea & (gii.clear_fraction.values > 0.5)
    assert (gii.tpw.shape, disc["CMA"].cma.shape) == ((1238, 1238), (3712, 3712))
    assert (gii.degradation, gii.simulated) == ("none", "no")
    assert "approximate" in gii.coefficients
    assert clear.sum() > 100_000
    assert np.mean(gii.status.values[clear] == 0) >= 0.9
    assert np.median(gii.residual.values[clear]) < 0.5


def test_tropical_ozone_has_no_step_at_cloud_edges(disc):
    (latitude, sea), ozone, clear = fields(disc), disc["TOZ"].toz.values, disc["TOZ"].clear_fraction.values > 0
    for kind in (clear, ~clear):
        low, high = np.nanpercentile(ozone[kind & (np.abs(latitude) < 20)], [5, 95])
        assert 250 < low < high < 300
    steps = (np.diff(ozone) * np.diff(clear.astype(int)))[(clear[:, 1:] != clear[:, :-1]) & sea[:, 1:]]
    assert np.isfinite(steps).sum() > 10_000
    assert abs(np.nanmedian(steps)) < 2


def europe_at_0030(out, threads):
    inputs = *real("satellite/msg4_20200906_hrit").glob("*0030-*"), real("nwp/stand_in_20200906")
    options = "--products=toz,ishai,ctth", f"--set=processing.threads={threads}", NO_PICTURES
    assert geosonde("process", *inputs, *options, "--region=europe", "--out", out).returncode == 0
    return out


@pytest.fixture(scope="module")
def europe(tmp_path_factory):
    return europe_at_0030(tmp_path_factory.mktemp("europe"), threads=2)


@pytest.mark.slow
def test_one_core_gives_the_values_of_two(europe, tmp_path):
    products = europe_at_0030(tmp_path, threads=1).glob("*.nc")
    assert [same_values(path, europe / path.name) for path in products] == [True] * 5


def test_ishai_stays_physical_and_steady(disc, europe):
    ishai, (_, sea) = disc["iSHAI"], fields(disc)
    clear = ishai.ishai_status_flag.values & 1 == 1
    assert np.isfinite(ishai.ishai_tpw.values[clear & sea[:-1, :-1]]).mean() > 0.98
    limits = {"tpw": (1, 75), "hl": (0, 9), "li": (-10, 32), "shw": (-10, 30), "skt": (255, 315), "toz": (200, 500)}
    for name, (least, most) in limits.items():
        low, high = np.nanpercentile(ishai[f"ishai_{name}"], [0.02, 99.98])
        assert least < low < high < most, name
    earlier = xr.load_dataset(next(europe.glob("*iSHAI*"))).ishai_tpw
    earlier = earlier.reindex_like(ishai.ishai_tpw, method="nearest", tolerance=10)
    change = (ishai.ishai_tpw - earlier).values[sea[:-1, :-1]]
    print(np.isfinite(change).sum(), np.sqrt(np.nanmean(change**2)))
    assert np.isfinite(change).sum() > 10_000
    assert np.sqrt(np.nanmean(change**2)) < 1.5


def test_no_seams_between_segments(disc):
    jumps = np.nanmedian(np.abs(np.diff(disc["TOZ"].toz.values[100:1130], axis=0)), axis=1)
    for border in range(464, 3300, 464):
        row = border // 3 - 100
        assert jumps[row - 1 : row + 1].max() < 1.6 * np.median(jumps[row - 12 : row + 12])


def test_desert_and_coast_are_clear_and_the_deck_is_not(disc):
    cloud, (latitude, longitude, cover, _) = disc["CMA"].cma.values, disc["ground"]

    def box(south, north, west, east):
        return (latitude > south) & (latitude < north) & (longitude > west) & (longitude < east)

    coast = maximum_filter(cover == SEA, 5) & maximum_filter(cover != SEA, 5)
    assert cloud[box(22, 31, 12, 30) & (cover == BARREN)].mean() < 0.1  # Libya and Egypt
    assert cloud[box(30, 44, 14, 30) & coast].mean() < 0.05
    assert cloud[box(-20, -10, -10, 8)].mean() > 0.85


@pytest.mark.slow
def test_the_image_outweighs_a_forecast_of_another_month(disc, tmp_path):
    for hours in (0, 3):
        redate(
            real("nwp/forecasts/gfs_2p5_2017032200_f000.grib2"),
            tmp_path / f"nwp/{hours}",
            RUN.replace(2020, 9, 6),
            hours,
        )
    images = real("satellite/msg4_20200906_hrit").glob("*0045-*")
    assert (
        geosonde("process", *images, tmp_path / "nwp", "--products=gii", NO_PICTURES, "--out", tmp_path).returncode == 0
    )
    march, october = xr.load_dataset(tmp_path / f"geosonde_GII_{TAIL}"), disc["GII"]
    both = (march.status.values == 0) & (october.status.values == 0)
    assert both.sum() > 250_000
    assert min(march.error_widening, october.error_widening) > 3
    for name, most in {"lpw_high": 0.4, "lpw_mid": 0.95, "lpw_low": 1.03, "tpw": 0.9}.items():
        after, before = ((march[key] - october[key]).values[both] for key in (name, f"{name}_background"))
        stated = np.hypot(march[f"{name}_error"], october[f"{name}_error"]).values[both]
        ratio, coverage = np.linalg.norm(after) / np.linalg.norm(before), np.mean(np.abs(after) <= stated)
        print(f"{name}: {ratio:.2f} of the forecasts' difference is left; {coverage:.0%} within the stated errors")
        assert ratio < most
        assert coverage > 0.6


@pytest.mark.slow
def test_a_real_winter_noon_under_a_forecast_of_another_year(tmp_path):
    images, window = write_uk_slot(tmp_path / "in")
    for hours in (0, 3):
        redate(
            real("nwp/forecasts/gfs_2p5_2004120912_f072.grib2"),
            tmp_path / f"in/{hours}",
            UK_TIME.replace(minute=0),
            hours,
        )
    assert geosonde("process", tmp_path / "in", "--products", "cma", "--out", tmp_path).returncode == 0
    cloud = xr.load_dataset(next(tmp_path.glob("*CMA*"))).cma.values[window]
    assert np.nanmean(cloud[images["VIS006"] > 15]) > 0.99
    gap = (images["VIS008"] < 4) & (images["IR_108"] > 281)  # dark, warm sea west of Ireland
    assert gap.sum() > 300
    assert np.mean(cloud[gap] == 0) > 0.6


def test_real_slots_give_winds_that_are_consistent_and_spread_like_operational_ones(tmp_path):
    images = [path for path in real("satellite/msg4_20200906_hrit").iterdir() if "0045-" not in path.name]
    north = "--set", "regions.north={south = 27.5, north = 65, west = -55, east = 55}", "--region=north"
    assert (
        geosonde(
            "process", *images, real("nwp/stand_in_20200906"), *north, "--products=amv", "--out", tmp_path
        ).returncode
        == 0
    )
    winds = xr.load_dataset(next(tmp_path.glob("*AMV*")))
    good = winds.isel(wind=winds.quality >= 80)
    halves = np.sqrt(np.mean((good.u_first - good.u_second) ** 2 + (good.v_first - good.v_second) ** 2))
    assert good.sizes["wind"] >= 2000
    assert halves < 3

    operational = []
    with real("satellite/msg_bufr_2012/amv2_87.bufr").open("rb") as file:  # water vapour, in another season
        while handle := eccodes.codes_bufr_new_from_file(file):
            eccodes.codes_set(handle, "unpack", 1)
            operational += zip(
                *(eccodes.codes_get_array(handle, key) for key in ("#1#pressure", "#1#windSpeed")), strict=True
            )
    vapour = good.isel(wind=good.channel > 0)
    ours = np.percentile([100 * vapour.pressure, vapour.speed], [25, 50, 75], axis=1)
    print(good.sizes, float(halves), ours.T, np.percentile(operational, [25, 50, 75], axis=0).T)
    np.testing.assert_allclose(ours, np.percentile(operational, [25, 50, 75], axis=0), rtol=0.35)
