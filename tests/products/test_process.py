"""`geosonde process` and `geosonde demo`, on simulated files."""

import json
import subprocess
import sys

import numpy as np
import pyproj
import pytest
import satpy
import xarray as xr
from PIL import Image

from geosonde import indices
from geosonde.physics.estimation import Status
from geosonde.simulation.feed import deliver
from tests.support.data import eccodes, rewrite_grib
from tests.support.site import REGION, RUN, at, geosonde

TAIL = "MSG3_small_20250621T010000Z.nc"


def process(*arguments, out):
    return geosonde("process", *arguments, "--out", out, "--region", "small", "--set", REGION)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, supply):
    folder = tmp_path_factory.mktemp("inputs")
    deliver(supply.slot(4), folder / "satellite")
    deliver(supply.forecast, folder / "nwp")
    return folder


@pytest.fixture(scope="module")
def made(tmp_path_factory, inputs):
    before = {path: path.stat().st_ctime_ns for path in inputs.rglob("*")}
    done = process(inputs, out=(out := tmp_path_factory.mktemp("out")))
    assert done.returncode == 0, done.stderr
    assert "Wrote 5 products" in done.stdout
    assert before == {path: path.stat().st_ctime_ns for path in inputs.rglob("*")}
    return out


def test_products_have_their_names_variables_and_provenance(made):
    assert {path.name for path in made.glob("*.nc")} == {
        f"{name}_{TAIL}" for name in ("S_NWC_CMA", "geosonde_GII", "geosonde_TOZ", "S_NWC_iSHAI", "S_NWC_CTTH")
    }
    gii, toz = (xr.load_dataset(made / f"geosonde_{name}_{TAIL}") for name in ("GII", "TOZ"))
    names = (
        "tpw",
        "lpw_low",
        "lpw_mid",
        "lpw_high",
        "k_index",
        "lifted_index",
        "ko_index",
        "max_buoyancy",
        "skin_temperature",
    )
    assert {*names, *(f"{name}_background" for name in names), "clear_fraction", "residual", "iterations"} < set(gii)
    assert {"toz", "toz_background", "clear_fraction", "status"} < set(toz)
    np.testing.assert_array_equal(np.isfinite(gii.tpw), gii.status == 0)
    np.testing.assert_array_equal(np.isfinite(toz.toz), toz.status == 0)
    np.testing.assert_allclose(gii.lpw_low + gii.lpw_mid + gii.lpw_high, gii.tpw, atol=0.01)
    for product in (gii, toz):
        assert product.title.startswith("SIMULATED")
        assert "image and forecast" in product.simulated
        assert (product.forecast_run, product.forecast_steps, product.degradation) == (
            "2025-06-21T00:00:00Z",
            "+0h +6h",
            "none",
        )
        assert json.loads(product.settings)["gii"]["field_of_regard"] == 3
        assert "IR_108___-000007" in product.satellite_files
    assert not any(b".part" in path.read_bytes() for path in made.glob("*.nc"))


def test_products_are_north_up_and_where_they_say(made, supply):
    gii = xr.load_dataset(made / f"geosonde_GII_{TAIL}")
    mapping = {key: value for key, value in gii[gii.tpw.grid_mapping].attrs.items() if key != "crs_wkt"}
    longitude, latitude = pyproj.Proj(pyproj.CRS.from_cf(mapping))(*np.meshgrid(gii.x, gii.y), inverse=True)
    assert gii.y[0] > gii.y[-1]
    np.testing.assert_allclose(latitude, supply.feed.ground.latitude[1::3, 1::3], atol=1e-3)
    np.testing.assert_allclose(longitude, supply.feed.ground.longitude[1::3, 1::3], atol=1e-3)


def test_satpy_loads_and_draws_the_mask(made, supply, tmp_path):
    scene = satpy.Scene([str(made / f"S_NWC_CMA_{TAIL}")], reader="nwcsaf-geo")
    scene.load(["cma", "cloudmask", "cma_status_flag"])
    np.testing.assert_array_equal(scene["cma"], scene["cma_status_flag"] > 0)
    np.testing.assert_allclose(scene["cma"].attrs["area"].get_lonlats()[1], supply.feed.ground.latitude, atol=1e-3)
    assert scene["cma"].attrs["start_time"] == at(4).replace(tzinfo=None)
    scene.save_dataset("cloudmask", filename=str(tmp_path / "mask.png"))
    assert (tmp_path / "mask.png").stat().st_size > 100


def test_satpy_loads_and_draws_ishai(made, supply, tmp_path):
    scene = satpy.Scene([str(made / f"S_NWC_iSHAI_{TAIL}")], reader="nwcsaf-geo")
    names = [
        f"ishai_{kind}{name}"
        for name in ["tpw", "bl", "ml", "hl", "li", "ki", "shw", "skt", "toz"]
        for kind in ("", "diff")
    ]
    drawn = ["total_precipitable_water", "lifted_index", "showalter_index"]
    scene.load([*names, *drawn, "ishai_residual", "ihsai_status_flag", "ishai_conditions", "ishai_quality"])
    clear = xr.load_dataset(made / f"S_NWC_CMA_{TAIL}").cma.values == 0
    for name in names:
        assert np.isfinite(scene[name].values[clear]).mean() > 0.9, name
        assert np.isnan(scene[name].values[~clear]).all(), name
    gii = xr.load_dataset(made / f"geosonde_GII_{TAIL}").where(lambda data: data.clear_fraction == 1)
    tpw, change = (scene[name].values[1::3, 1::3] for name in ("ishai_tpw", "ishai_difftpw"))
    assert np.nanmax(np.abs(tpw - change - gii.tpw_background)) < 0.03
    assert np.nanmedian(np.abs(tpw - gii.tpw)) < 1.5
    for name in drawn:
        scene.save_dataset(name, filename=str(tmp_path / "drawn.png"))
        assert len(Image.open(tmp_path / "drawn.png").getcolors(5000)) > 5
    grey = xr.load_dataset(made / f"S_NWC_iSHAI_{TAIL}").ishai_ir_band.values
    np.testing.assert_allclose(185 + grey, np.where(clear, np.nan, supply.feed.images(at(4))["IR_108"]), atol=0.7)


def test_ishais_fields_and_rules_are_obeyed(made, inputs, tmp_path, supply):
    settings = "lsize_for=4 csize_for=6 for_method=warmest post_proc_method=0 bt_rms_threshold=9 calculate_toz=false"
    process(inputs, "--products=ishai", *(f"--set=ishai.{each}" for each in settings.split()), out=tmp_path)
    ours = xr.load_dataset(tmp_path / f"S_NWC_iSHAI_{TAIL}")
    clear = xr.load_dataset(made / f"S_NWC_CMA_{TAIL}").cma.values == 0
    shown, window = np.isfinite(ours.ishai_tpw.values), np.where(clear, supply.feed.images(at(4))["IR_108"], 0)
    assert shown.reshape(15, 4, 15, 6).sum(axis=(1, 3)).max() == 1
    assert shown.sum() > 0.9 * clear.reshape(15, 4, 15, 6).any(axis=(1, 3)).sum() > 50
    warmest = window.reshape(15, 4, 15, 6).max(axis=(1, 3)).repeat(4, axis=0).repeat(6, axis=1)
    np.testing.assert_allclose(window[shown], warmest[shown], atol=0.2)  # to a count
    assert ours.ishai_iterations.max() == 0
    assert "ishai_toz" not in ours


def test_the_profiles_are_those_behind_the_values(inputs, tmp_path):
    process(
        inputs,
        "--set=gii.profiles=true",
        "--set=ishai.profiles=true",
        "--set=ishai.bt_rms_threshold=0.03",
        out=tmp_path,
    )
    gii, ishai = (xr.load_dataset(tmp_path / f"{name}_{TAIL}") for name in ("geosonde_GII", "S_NWC_iSHAI"))
    assert ishai.ishai_iterations.max() > 0
    assert not ishai.temperature_first_guess.equals(ishai.temperature_forecast)
    for data, stage, expected in (
        (gii, "forecast", gii.tpw_background),
        (gii, "retrieved", gii.tpw),
        (ishai, "retrieved", ishai.ishai_tpw.coarsen(ny=3, nx=3).max()),
    ):
        profiles = (data[f"{name}_{stage}"].values for name in ("temperature", "specific_humidity"))
        ours = indices(data.level.values, *profiles, data.surface_pressure.values).tpw
        assert np.isfinite(ours).sum() > 100
        np.testing.assert_allclose(ours, expected.values[data.profile_row, data.profile_column], atol=0.02)


def test_field_of_regard_and_bias_are_obeyed(made, inputs, tmp_path):
    done = process(
        inputs,
        "--products",
        "gii",
        "--set",
        "gii.field_of_regard=1",
        "--set",
        "bias.Meteosat-10.WV_062=-2",
        out=tmp_path,
    )
    assert "Wrote 2 products" in done.stdout
    fine, usual = (xr.load_dataset(folder / f"geosonde_GII_{TAIL}") for folder in (tmp_path, made))
    assert (fine.tpw.shape, fine.bias_correction) == ((60, 90), "WV_062 -2 K")
    assert fine.lpw_high.mean() > 1.03 * usual.lpw_high.mean()  # colder is moister


def test_bad_files_each_get_one_message_and_the_rest_is_made(inputs, tmp_path, supply):
    files = supply.slot(4)
    cut = next(name for name in files if "WV_073" in name)
    deliver(files | {cut: files[cut][:1_000_000]}, tmp_path / "in")
    (junk := tmp_path / "[junk] é.grib2").write_text("<html>")
    deliver(supply.feed.forecast(RUN, (1,)), tmp_path / "whole")
    dry = rewrite_grib(
        next((tmp_path / "whole").iterdir()),
        tmp_path / "dry.grib2",
        lambda each: eccodes.codes_get(each, "shortName") != "q",
    )
    done = process(tmp_path / "in", inputs / "nwp", junk, dry, out=tmp_path / "out")
    assert done.returncode == 1
    for name, cause in ((cut, "cut off"), (junk.name, "not a GRIB file"), (dry.name, "no humidity")):
        (line,) = [line for line in done.stderr.splitlines() if name in line and not line.startswith("[")]
        assert cause in line
    gii = xr.load_dataset(tmp_path / f"out/geosonde_GII_{TAIL}")
    assert "WV_073 segment 7 missing" in gii.degradation
    assert "retrieved without WV_073" in gii.degradation
    assert np.any(gii.status == Status.RETRIEVED)
    assert np.isfinite(xr.load_dataset(tmp_path / f"out/S_NWC_CMA_{TAIL}").cma).all()


def test_without_a_forecast_it_fails_unless_climatology_is_allowed(inputs, tmp_path):
    done = process(inputs / "satellite", out=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (1, [])
    assert "a forecast that brackets 2025-06-21 01:00" in done.stderr
    assert process(inputs / "satellite", "--set", "nwp.allow_climatology=true", out=tmp_path).returncode == 0
    gii = xr.load_dataset(tmp_path / f"geosonde_GII_{TAIL}")
    assert "climatology used" in gii.degradation
    assert 10 < gii.tpw.median() < 50


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--products", "gi"], "not a product"),
        (["--region", "atlantis"], "unknown region"),
        (["nowhere"], "no such file"),
    ],
)
def test_bad_usage_exits_2(inputs, tmp_path, arguments, message):
    done = geosonde("process", inputs, *arguments, "--out", tmp_path)
    assert done.returncode == 2
    assert message in done.stderr


def test_demo_beats_its_forecast_and_keeps_out_of_real_sites(tmp_path):
    done = geosonde(
        "demo",
        tmp_path / "demo",
        "--once",
        "--set=regions.demo={latitude = 35, longitude = -6, width = 300, height = 201}",
    )
    assert (done.returncode, len(list(tmp_path.glob("demo/var/export/*.nc")))) == (0, 16)
    assert "SIMULATED" in done.stdout
    for name in ("tpw", "lpw_high", "toz"):
        forecast, retrieval = map(
            float, next(line for line in done.stdout.splitlines() if f" {name} (" in line).split()[-2:]
        )
        assert retrieval < 0.9 * forecast
    geosonde("init", tmp_path / "real")
    assert geosonde("demo", tmp_path / "real", "--once").returncode == 2


def test_the_command_line_loads_no_heavy_library():
    code = "import sys, geosonde_daemon.cli, geosonde_daemon.status\n"
    code += "print({'numba', 'satpy', 'xarray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
