"""Our files, as other people's tools read them."""

import json
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
import rasterio
import satpy
import xarray as xr
from PIL import Image
from rasterio.warp import transform

from geosonde.outputs import bufr
from geosonde.physics.fields import box_centre
from geosonde.simulation.feed import deliver
from tests.support.data import eccodes
from tests.support.site import REGION, geosonde


@pytest.fixture(scope="module")
def made(tmp_path_factory, supply):
    folder = tmp_path_factory.mktemp("formats")
    deliver(supply.forecast | supply.slot(1) | supply.slot(2) | supply.slot(3), folder / "in")
    settings = REGION, "output.geotiff=native,latlon", "amv.spacing=6", "amv.max_speed=30", "ishai.profiles=true"
    options = [part for setting in settings for part in ("--set", setting)]
    done = geosonde(
        "process", folder / "in", "--out", folder, "--region=small", "--products=toz,ishai,ctth,amv,rtm", *options
    )
    assert done.returncode == 0, done.stderr
    return lambda pattern: sorted(folder.glob(pattern))[-1]


def decoded(path, keys):
    with path.open("rb") as file:
        handle = eccodes.codes_bufr_new_from_file(file)
    eccodes.codes_set(handle, "unpack", 1)
    return [eccodes.codes_get_array(handle, key) for key in keys]


def test_every_netcdf_file_is_cf_compliant(made, tmp_path):
    files = [made(f"*_{name}_*.nc") for name in ("CMA", "GII", "TOZ", "iSHAI", "CTTH", "AMV", "RTM")]
    checker = Path(sys.executable).with_name("compliance-checker")
    subprocess.run([checker, "--test=cf:1.10", "--format=json_new", "-o", tmp_path / "report", *files], check=False)
    reports = json.loads((tmp_path / "report").read_text())
    assert len(reports) == len(files)
    errors = {text for each in reports.values() for item in each["cf:1.10"]["high_priorities"] for text in item["msgs"]}
    assert not errors, "\n".join(errors)


@pytest.mark.parametrize(
    ("pattern", "variable", "size"),
    [
        ("*GII*", "tpw", 3),
        ("*TOZ*", "toz", 3),
        ("*CMA*", "cma", 1),
        ("*iSHAI*", "ishai_tpw", 1),
        ("*CTTH*", "ctth_pres", 1),
    ],
)
def test_gdal_puts_each_value_in_its_place(made, supply, pattern, variable, size):
    latitude, longitude = (box_centre(values, size).ravel() for values in supply.feed.ground[:2])
    with rasterio.open(f'NETCDF:"{made(pattern)}":{variable}') as file:
        values = file.read(1)[
            rasterio.transform.rowcol(file.transform, *transform("EPSG:4326", file.crs, longitude, latitude))
        ]
    np.testing.assert_array_equal(values, xr.load_dataset(made(pattern), mask_and_scale=False)[variable].values.ravel())


@pytest.mark.parametrize("kind", ["native", "latlon"])
def test_geotiffs_hold_the_values_in_their_places(made, supply, kind):
    latitude, longitude = (box_centre(values, 3).ravel() for values in supply.feed.ground[:2])
    with rasterio.open(made(f"geotiff/gii-tpw_*_{kind}.tif")) as file:
        values = np.ravel(list(file.sample(zip(*transform("EPSG:4326", file.crs, longitude, latitude), strict=True))))
        assert (file.crs.is_geographic, file.tags()["simulated"][:3]) == (kind == "latlon", "yes")
    expected = xr.load_dataset(made("*GII*")).tpw.values.ravel()
    assert np.mean(np.isclose(values, expected, equal_nan=True)) > (0.9 if kind == "latlon" else 0.9999)


def test_satpy_reads_our_bufr_at_full_precision(made, supply):
    layers = {"tpw": "tpw", "lpw1": "lpw_low", "lpw2": "lpw_mid", "lpw3": "lpw_high"}
    indices = {"ki": "k_index", "ko": "ko_index", "li": "lifted_index", "mb": "max_buoyancy"}
    for product, names in (("GII", layers | indices), ("TOZ", {"toz": "toz"})):
        ours = xr.load_dataset(made(f"*_{product}_*"))
        theirs, good = (
            satpy.Scene(reader="seviri_l2_bufr", filenames=[str(made(f"bufr/*MSG{product}N*"))]),
            ours.status.values == 0,
        )
        theirs.load([*names, "latitude"])
        np.testing.assert_allclose(theirs["latitude"], box_centre(supply.feed.ground.latitude, 3)[good], atol=1e-4)
        for key, name in names.items():
            expected = ours[name].values[good]
            np.testing.assert_allclose(theirs[key], expected, atol=0.001 if key in layers else 0.013)


def test_a_value_that_bufr_cannot_hold_is_missing_and_spoils_no_other(tmp_path):
    origin, values = bufr.Origin(57, datetime(2025, 1, 1, tzinfo=UTC), 255, False), np.array([-35, 12.34, np.nan, 1e9])
    (path := tmp_path / "k").write_bytes(
        b"".join(bufr.messages(origin, 3, [301072, 207002, 13044, 207000], {"#1#kIndex": values}))
    )
    assert decoded(path, ["kIndex"])[0].tolist() == [
        eccodes.CODES_MISSING_DOUBLE,
        pytest.approx(12.34),
        *[eccodes.CODES_MISSING_DOUBLE] * 2,
    ]


def test_eccodes_reads_the_winds_in_wmos_sequence(made):
    winds, path = xr.load_dataset(made("*AMV*")), made("bufr/*AMV*")
    assert [each.tolist() for each in decoded(path, ["unexpandedDescriptors", "satelliteIdentifier"])] == [
        [310077],
        [57],
    ]
    pairs = {
        "#1#u": winds.u,
        "#1#v": winds.v,
        "#2#u": winds.u_first,
        "#3#u": winds.u_second,
        "#1#latitude": winds.latitude,
    }
    pairs |= {
        "#1#windSpeed": winds.speed,
        "#1#percentConfidence": winds.quality,
        "#1#minute": winds.time.dt.round("s").dt.minute,
    }
    for values, expected in zip(decoded(path, pairs), pairs.values(), strict=True):
        np.testing.assert_allclose(np.broadcast_to(values, expected.shape), expected, atol=0.051)
    np.testing.assert_allclose(decoded(path, ["#1#pressure"])[0], 100 * winds.pressure, atol=11)
    assert np.median(decoded(path, ["windDirection"])) == pytest.approx(270, abs=4)


def test_satpy_loads_and_draws_the_cloud_tops(made, tmp_path):
    scene = satpy.Scene(reader="nwcsaf-geo", filenames=[str(made("*CTTH*"))])
    pictures = "cloud_top_height", "cloud_top_pressure", "cloud_top_temperature"
    scene.load(["ctth_pres", "ctth_alti", "ctth_tempe", "ctth_hfeet", "ctth_effectiv", "ctth_method", *pictures])
    cloudy = xr.load_dataset(made("*CMA*")).cma.values == 1
    assert np.array_equal(np.isfinite(scene["ctth_pres"].values), cloudy)
    assert np.corrcoef(scene["ctth_alti"].values[cloudy], scene["ctth_hfeet"].values[cloudy])[0, 1] > 0.999
    for name in pictures:
        scene.save_dataset(name, str(tmp_path / "picture.png"), writer="simple_image")
        with Image.open(tmp_path / "picture.png") as picture:
            assert len(np.unique(np.array(picture.convert("RGB"))[cloudy], axis=0)) > 5


def test_each_product_has_a_picture_and_a_loop(made):
    for layer in ("cma-cloud", "gii-tpw", "toz-toz", "ishai-lpw_mid", "ctth-pressure"):
        with Image.open(made(f"pictures/{layer}_MSG3_small_loop.gif")) as loop:
            assert loop.n_frames == 3
    with Image.open(made("pictures/amv-wind_MSG3_small_20250621T004500Z.png")) as picture:
        assert len(picture.getcolors()) > 10
