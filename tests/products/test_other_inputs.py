"""Missing channels, calibration, an external mask, an emissivity atlas, and the RTM product."""

import shutil
from datetime import UTC, datetime

import netCDF4
import numpy as np
import pytest
import satpy
import xarray as xr
from satpy.readers.seviri_l1b_native_hdr import hrit_prologue

from geosonde.inputs.area import Area
from geosonde.inputs.external_mask import ExternalMask
from geosonde.inputs.fitted import load_model
from geosonde.inputs.forecast import Forecast
from geosonde.physics import planck, rtm
from geosonde.physics.angles import viewing_zenith
from geosonde.settings import Settings
from geosonde.simulation.feed import deliver
from geosonde.steps import scene as scene_step
from geosonde.steps.context import Context
from geosonde.steps.radiances import Radiances
from geosonde.steps.task import Slot, SlotTask
from geosonde.training.cases import read_fields
from tests.support.data import real
from tests.support.site import AREA, REGION, geosonde


def process(folder, files, products, *settings):
    shutil.rmtree(folder, ignore_errors=True)
    deliver(files, folder / "in")
    options = [part for setting in (REGION, *settings) for part in ("--set", setting)]
    done = geosonde("process", folder / "in", "--out", folder, "--region", "small", "--products", products, *options)
    assert done.returncode == 0, done.stderr
    return lambda name: xr.load_dataset(sorted(folder.glob(f"*_{name}_*"))[0])


def without(files, *words):
    return {name: data for name, data in files.items() if not any(word in name for word in words)}


def test_what_can_be_made_without_a_channel_is_made_and_flagged(tmp_path, supply):
    files = supply.forecast | supply.slot(1)
    whole = process(tmp_path / "a", files, "gii")("GII")
    made = process(tmp_path / "b", without(files, "WV_062", "IR_097", "IR_087"), "toz,ishai")
    gii, ishai = made("GII"), made("iSHAI")
    assert "retrieved without WV_062, IR_087, IR_097" in gii.degradation
    assert "by GII's method" in ishai.degradation
    assert np.abs(gii.tpw - whole.tpw).median() < 1
    assert (gii.lpw_high_error / whole.lpw_high_error).median() > 1.05
    assert ishai.ishai_tpw.count() > 1000
    assert made("TOZ").toz.count() == ishai.ishai_toz.count() == 0


def with_prologue(files, change):
    name = next(name for name in files if "PRO" in name)
    content = bytearray(files[name])
    change(np.frombuffer(content, hrit_prologue, 1, int.from_bytes(content[4:8]))[0])
    return files | {name: bytes(content)}


def test_gsics_is_used_where_it_is_sound_and_the_product_says_where(tmp_path, supply):
    def change(record):
        radiometric = record["RadiometricProcessing"]
        gains = radiometric["MPEFCalFeedback"]["GSICSCalCoeff"]
        gains[:], radiometric["MPEFCalFeedback"]["GSICSOffsetCount"] = (
            radiometric["Level15ImageCalibration"]["CalSlope"],
            -51,
        )
        gains[8] *= 1.01
        gains[4], gains[10] = np.inf, 0

    files = supply.forecast | with_prologue(supply.slot(1), change)
    nominal = process(tmp_path / "a", files, "gii")("GII")
    gsics = process(tmp_path / "b", files, "gii", "satellite.calibration=gsics")("GII")
    assert (nominal.calibration, gsics.calibration) == ("nominal", "GSICS, but nominal for WV_062, IR_134")
    assert "no sound GSICS calibration for WV_062, IR_134" in gsics.degradation
    assert 0.3 < (gsics.skin_temperature - nominal.skin_temperature).median() < 1.5  # 1 % is 0.65 K


def test_each_kind_of_radiance_gets_its_own_conversion_and_a_channel_with_none_is_lost_alone(tmp_path, supply):
    def change(record):
        record["ImageDescription"]["Level15ImageProduction"]["PlannedChanProcessing"][[4, 10]] = 1, 0

    results = []
    for name, files in (("a", supply.slot(1)), ("b", with_prologue(supply.slot(1), change))):
        deliver(files, tmp_path / name)
        with scene_step.decoding(list((tmp_path / name).iterdir()), Area(**AREA), tmp_path, 1) as (scene, _):
            results.append(np.array(scene.channels["WV_062"]))
    assert scene.degradation == ["IR_134 missing: the prologue has no calibration for it"]
    assert 0.02 < np.abs(results[1] - results[0]).mean() < 2


@pytest.mark.parametrize(
    ("pattern", "reader", "name", "cloudy"),
    [("*CMA*", "nwcsaf-geo", "cma", 1), ("*CLM*", "seviri_l2_grib", "cloud_mask", 2)],
)
def test_operational_masks_are_placed_as_satpy_places_them(pattern, reader, name, cloudy):
    path = next(real("satellite/products").glob(pattern))
    theirs = satpy.Scene(reader=reader, filenames=[str(path)])
    theirs.load([name])
    longitude, latitude = (values[::7, ::7] for values in theirs[name].attrs["area"].get_lonlats())
    ours, values = ExternalMask(path).at(latitude, longitude), theirs[name].values[::7, ::7]
    known = np.isfinite(latitude) & (values <= cloudy)
    assert known.sum() > 20_000
    assert np.array_equal(ours[known], values[known] == cloudy)


def test_the_daemon_waits_for_an_external_mask_and_says_when_it_does_without(make_site, tmp_path, supply):
    process(tmp_path / "own", supply.forecast | supply.slot(1), "cma")
    mask = next((tmp_path / "own").glob("*CMA*")).rename(tmp_path / "S_NWC_CMA_MSG3_MSG-N-VISIR_20250621T001500Z.nc")
    with netCDF4.Dataset(mask, "a") as file:
        file["cma"][:30] = 1
    site = make_site("cma.source=external", "satellite.timeout_seconds=8").give_forecast().start()
    site.give(1)
    site.reaches(1, "waiting", "cloud mask")
    site.give(2)
    deliver({mask.name: mask.read_bytes()}, site.folders.satellite)
    assert site.reaches(1).degradation == []
    assert site.attributes(1, "cma")["mask_source"] == mask.name
    assert xr.load_dataset(site.product(1)).tpw[:10].count() == 0
    assert site.reaches(2).degradation == ["no external cloud mask: our own used"]
    assert xr.load_dataset(site.product(2)).tpw[:10].count() > 0


@pytest.mark.parametrize("kind", ["camel", "iremis"])
def test_an_atlas_replaces_the_emissivity_of_land_only(tmp_path, supply, kind):
    """East of 6.5° W the atlas is darker than any cover, so the same radiance means warmer ground."""
    (atlas := tmp_path / "atlas").mkdir()
    latitude, longitude = np.arange(89.75, -90, -0.5), np.arange(-179.75, 180, 0.5)
    values = np.broadcast_to(np.where((longitude > -6.5) & (latitude[:, None] > 0), 0.93, np.nan), (13, 360, 720))
    packing = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -999}
    if kind == "camel":
        data = xr.Dataset({"camel_emis": (("latitude", "longitude", "spectra"), values.transpose(1, 2, 0))})
        data, name = data.assign_coords(latitude=latitude, longitude=longitude), "CAM5K30EM_emis_201606_V003.nc"
    else:
        data = xr.Dataset({f"emis{number + 1}": (("xdim", "ydim"), values[number].T) for number in range(10)})
        name = "global_emis_inf10_monthFilled_MYD11C3.A2016153.041.nc"
    data.to_netcdf(atlas / name, encoding=dict.fromkeys(data, packing))
    files = supply.forecast | supply.slot(1)
    usual = process(tmp_path / "a", files, "gii")("GII")
    mapped = process(tmp_path / "b", files, "gii", f"paths.emissivity_atlas={atlas}")("GII")
    assert mapped.land_emissivity == name
    warmer, (_, east, cover, _) = (mapped.skin_temperature - usual.skin_temperature).values, supply.feed.ground
    inland = (cover.reshape(20, 3, 30, 3) % 17 > 0).all(axis=(1, 3))
    assert 1.5 < np.nanmedian(warmer[inland & (east[1::3, 1::3] > -6.4)]) < 4
    assert np.nanmedian(np.abs(warmer[east[1::3, 1::3] < -6.6])) < 0.01


def test_the_rtm_product_holds_what_the_document_lists(tmp_path, supply):
    made = process(tmp_path / "a", supply.forecast | supply.slot(1) | supply.slot(2), "rtm")
    assert [path.name[-19:-3] for path in sorted(tmp_path.glob("a/*.nc"))] == ["20250621T000000Z", "20250621T060000Z"]
    data, model = made("RTM"), load_model("Meteosat-10")
    assert data.channel_name.values.tolist() == list(model.channels)
    assert np.diff(data.latitude, axis=0) == pytest.approx(0.5)
    point = data.isel(y=3, x=3)
    step = read_fields(next(tmp_path.glob("a/in/*f000*")), Settings(), tmp_path)[0]
    background = step.at(point.latitude.values[None], point.longitude.values[None], np.zeros(1), np.zeros(1))
    direct = rtm.simulate(model, *background, 1.0, point.zenith.values[None]).brightness_temperature[0]
    np.testing.assert_allclose(point.brightness_temperature, direct, atol=0.02)
    ground = point.tau_total * planck.radiance(model.bands, background.skin_temperature)
    np.testing.assert_allclose(point.up[:, -1] + ground, point.clear, rtol=1e-3)
    np.testing.assert_allclose(point.down[:, -1], point.dnclear, rtol=1e-3)
    cloud = planck.brightness_temperature(model.bands[5], point.overcast.values[5, 32])
    assert cloud == pytest.approx(background.profiles[0, 0, 32], abs=0.3)  # little absorbs above 300 hPa
    assert (point.ntcc[:, 0] == 1).all()
    np.testing.assert_allclose(
        point.ntc.values[:, 1:] @ np.diff(np.log(data.level)), 1 - ground / point.clear, atol=2e-3
    )
    assert 250 < data.level[point.ntc[1].argmax("level")] < data.level[point.ntc[2].argmax("level")] < 750


@pytest.mark.parametrize("max_points", [120_000, 1000])
def test_stored_radiances_interpolate_to_what_the_model_gives_at_the_pixels(tmp_path, max_points):
    """Over France, with a real 0.25° forecast, whole and thinned."""
    region = {"south": 44, "north": 49, "west": -1, "east": 6}
    settings = Settings(rtm={"max_points": max_points}, regions={"r": region})
    step = read_fields(real("nwp/forecasts/gfs_0p25_france_2020031400_anl.grib2"), settings, tmp_path)[0].steps[0]
    files = tuple(path for path in real("satellite/msg4_20200906_hrit").glob("*0030-*") if path.name[26:29] != "WV_")
    slot = Slot("Meteosat-11", "r", datetime(2020, 9, 6, 0, 30, tzinfo=UTC))
    scene_step.run(task := SlotTask(settings, tmp_path, "", slot, files, (step.name,), "", tmp_path, tmp_path))
    context = Context(task)
    places = [values[::5, ::5].ravel() for values in context.ground]
    zenith = viewing_zenith(*places[:2], context.scene.position)
    places, zenith = [values[zenith < 70] for values in places], zenith[zenith < 70]
    background = Forecast(task.forecast_stores).at(*places)
    direct = rtm.simulate(context.model, *background, 1.0, zenith).brightness_temperature
    passed, up, _ = Radiances(context).at_ground(*places[:3], background.surface_pressure)
    radiance = up + passed * planck.radiance(context.model.bands, background.skin_temperature[:, None])
    error = planck.brightness_temperature(context.model.bands, radiance) - direct
    assert np.sqrt(np.mean(error[:, [0, 3, 5, 6]] ** 2)) < 0.2
