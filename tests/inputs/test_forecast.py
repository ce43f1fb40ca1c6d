import json
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pygrib
import pytest

from geosonde.errors import CutOffError, DamagedFileError, InputError
from geosonde.inputs.forecast import Forecast
from geosonde.inputs.grib import read_steps
from geosonde.inputs.nwp_grid import Grid
from geosonde.physics.constants import LEVELS
from geosonde.physics.emissivity import GRASS, SEA
from geosonde.physics.indices import compute_indices, total_ozone
from geosonde.settings import Settings
from geosonde.simulation.grib_writer import Parameter, message
from geosonde.steps import nwp
from geosonde.steps.task import ForecastTask
from tests.support.data import eccodes, real, rewrite_grib
from tests.support.site import RUN

GLOBE, BOX = Grid(-90, 0, 10, 10, 19, 36), Grid(30, 350, 5, 5, 5, 5)
TEMPERATURE, HUMIDITY, PRESSURE = Parameter(0, 0, 0), Parameter(0, 1, 0), Parameter(0, 3, 0)
LAND, OROGRAPHY = Parameter(2, 0, 0), Parameter(0, 3, 5)


def write(
    path, grid=BOX, hours=0, skin=290.0, land=0.0, humidity=0.01, levels=(200, 300, 500, 700, 850, 1000), height=0.0
):
    def field(parameter, level, value):
        return message(grid, RUN, hours, parameter, level, np.broadcast_to(value, (grid.rows, grid.columns)).ravel())

    fields = [
        field(*item)
        for item in ((PRESSURE, None, 1e5), (TEMPERATURE, None, skin), (LAND, None, land), (OROGRAPHY, None, height))
    ]
    fields += [field(TEMPERATURE, level, 288 * (level / 1000) ** 0.19) for level in levels]
    fields += [field(HUMIDITY, level, humidity * (level / 1000) ** 3) for level in levels if humidity is not None]
    path.write_bytes(b"".join(fields))
    return path


def remap(work, *paths, time=None, **settings):
    stores = []
    for path in paths:
        stores += nwp.run(ForecastTask(Settings(nwp=settings), work, path.stem.replace("_", ""), path)).details[
            "stores"
        ]
    return Forecast([work / "nwp" / name for name in stores], time or RUN)


def sample(forecast, latitude, longitude, cover=SEA, elevation=0.0):
    return forecast.at(*np.broadcast_arrays(np.atleast_1d(latitude), longitude, cover, elevation))


@pytest.mark.parametrize("name", ["2004120912_f072", "2011100800_f072", "2017032200_f000"])
def test_our_columns_match_nceps_own(tmp_path, name):
    path = real(f"nwp/forecasts/gfs_2p5_{name}.grib2")
    with pygrib.open(str(path)) as messages:
        theirs = {each.shortName: each for each in messages if each.shortName in ("pwat", "tozne", "orog", "lsm")}
    latitude, longitude = (values.ravel() for values in theirs["pwat"].latlons())
    theirs = {key: each.values.ravel() for key, each in theirs.items()}
    places = latitude, longitude, np.where(theirs["lsm"], GRASS, SEA), theirs["orog"]
    profiles, pressure, _ = sample(remap(tmp_path, path), *places)
    assert np.abs(total_ozone(profiles[:, 2], pressure) - theirs["tozne"]).mean() < 0.2
    levels_only = rewrite_grib(path, tmp_path / "levels", lambda each: eccodes.codes_get(each, "shortName") != "tozne")
    profiles, pressure, _ = sample(remap(tmp_path, levels_only), *places)
    error = compute_indices(LEVELS[None], profiles[:, 0], profiles[:, 1], pressure)["tpw"] - theirs["pwat"]
    assert abs(error.mean()) < 0.3
    assert error.std() < 0.8
    ozone = (total_ozone(profiles[:, 2], pressure) - theirs["tozne"])[np.abs(latitude) < 60]
    assert np.sqrt(np.mean(ozone**2)) < {"2004": 15, "2011": 7.5, "2017": 4.5}[name[:4]]  # only 2017 has every level


@pytest.mark.parametrize("name", ["gfs_0p25_france", "gefs_mean", "arpege_1p5"])
def test_a_forecast_that_lacks_fields_works_and_says_so(tmp_path, name):
    path = sorted(real("nwp/forecasts").glob(f"{name}*"))[0]
    forecast = remap(tmp_path, path)
    profiles, pressure, skin = sample(forecast, 46.0, 2.0, GRASS, 300.0)
    assert "forecast has no" in " ".join(forecast.degradation)
    assert 950 < pressure[0] < 1005
    assert 260 < skin[0] < 310
    assert np.abs(np.diff(np.log(profiles[0, 1:, :32]))).max() < 1.5  # no step where the climatology takes over


def test_time_is_interpolated(tmp_path):
    paths = write(tmp_path / "a", skin=280), write(tmp_path / "b", hours=3, skin=292)
    assert sample(remap(tmp_path, *paths, time=RUN + timedelta(minutes=45)), 40, 0).skin_temperature == pytest.approx(
        283
    )


def test_a_step_that_the_first_release_stored_unpacked_still_opens(tmp_path):
    packed = remap(tmp_path, real("nwp/forecasts/gfs_2p5_2011100800_f072.grib2"))
    (step,), (folder,) = packed.steps, (tmp_path / "nwp").iterdir()
    np.save(folder / "rows.npy", step.profiles(np.arange(len(step.rows))).reshape(len(step.rows), -1))
    (folder / "packed.npy").unlink()
    description = json.loads((folder / "store.json").read_text())
    (folder / "store.json").write_text(json.dumps(description | {"arrays": ["index", "rows", "surface"]}))
    np.testing.assert_allclose(sample(Forecast([folder]), 41, 3).profiles, sample(packed, 41, 3).profiles, rtol=1e-6)


def test_a_global_grid_has_no_seam_and_a_regional_one_an_edge(tmp_path):
    skin = 280 + 10 * np.sin(np.radians(np.arange(36) * 10))
    values = sample(
        remap(tmp_path, write(tmp_path / "a", GLOBE, skin=skin)), 5, np.array([-5, -1e-9, 0, 5])
    ).skin_temperature
    np.testing.assert_allclose(values, 280 + np.array([-0.868, 0, 0, 0.868]), atol=0.01)
    inside = np.isfinite(
        sample(
            remap(tmp_path, write(tmp_path / "b")), [40, 40, 40, 40, 29], np.array([-10.1, -9, 10, 10.1, 0])
        ).surface_pressure
    )
    assert inside.tolist() == [False, True, True, False, False]


@pytest.mark.parametrize(("north_first", "east_first", "by_columns"), list(np.ndindex(2, 2, 2)))
def test_every_scanning_order_gives_the_same_field(tmp_path, north_first, east_first, by_columns):
    grid = BOX._replace(columns=4)
    skin = 280.0 + np.arange(20).reshape(5, 4)

    def reorder(handle):
        values = eccodes.codes_get_values(handle).reshape(5, 4)[:: 1 - 2 * north_first, :: 1 - 2 * east_first]
        for axis, flip in (("latitude", north_first), ("longitude", east_first)):
            keys = [f"{axis}Of{end}GridPoint" for end in ("First", "Last")]
            for key, value in zip(keys, [eccodes.codes_get(handle, key) for key in keys][:: 1 - 2 * flip], strict=True):
                eccodes.codes_set(handle, key, value)
        eccodes.codes_set(handle, "scanningMode", 128 * east_first + 64 * (1 - north_first) + 32 * by_columns)
        eccodes.codes_set_values(handle, (values.T if by_columns else values).ravel())

    step = next(read_steps(rewrite_grib(write(tmp_path / "a", grid, skin=skin), tmp_path / "b", reorder)))
    assert step.grid[:6] == pytest.approx(grid[:6])
    np.testing.assert_allclose(step.surface["skin_temperature"], skin.ravel(), atol=0.01)


@pytest.mark.parametrize("rule", ["low", "column"])
def test_land_takes_land_points_and_sea_takes_sea_points(tmp_path, rule):
    land = np.arange(5) >= 3  # from 5° E
    forecast = remap(
        tmp_path,
        write(tmp_path / "a", skin=290 + 25 * land, land=land, humidity=0.01 - 0.005 * land),
        land_sea_rule=rule,
    )
    profiles, _, skin = sample(forecast, 41, np.array([2.5, 2.5, -8]), np.array([SEA, GRASS, GRASS]))
    np.testing.assert_allclose(skin, [290, 315, 290], atol=0.01)  # the last is an island
    wetter = profiles[0, 1] / profiles[1, 1]
    np.testing.assert_allclose(wetter[[50, 36]], [2, 2 if rule == "column" else 1], rtol=0.01)


def test_surface_pressure_follows_the_real_elevation(tmp_path):
    forecast = remap(tmp_path, write(tmp_path / "a", land=1.0, humidity=1e-5, height=111.0))
    result = sample(forecast, 40, 0, GRASS, np.array([111.0, 1457, 0]))
    np.testing.assert_allclose(result.surface_pressure, [1000, 850, 1013.25], atol=0.5)  # the ICAO atmosphere
    assert result.skin_temperature[1] == pytest.approx(290 - 8.75, abs=0.01)


@pytest.mark.parametrize(
    ("spoil", "kind", "cause"),
    [
        (lambda path: path.write_text("<html>404</html>"), DamagedFileError, "not a GRIB file"),
        (lambda path: path.write_bytes(b""), CutOffError, "empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:-30]), CutOffError, "cut off"),
        (lambda path: write(path, humidity=None), InputError, "no humidity"),
        (lambda path: write(path, humidity=10.0), InputError, "cannot be right"),
        (lambda path: write(path, levels=(700, 850, 1000)), InputError, "only at 700, 850, 1000 hPa"),
    ],
)
def test_bad_files_are_named_with_the_cause_and_leave_nothing(tmp_path, spoil, kind, cause):
    spoil(path := write(tmp_path / "forecast.grib"))
    with pytest.raises(kind, match=cause) as caught:
        remap(tmp_path, path)
    assert str(caught.value).startswith(str(path))
    assert not list(tmp_path.glob("nwp/*"))


@pytest.mark.parametrize("folder", ["forecasts", "grid_kinds"])
def test_every_real_file_works_or_is_refused_by_name(tmp_path, folder):
    for path in sorted(real("nwp").glob(f"{folder}/*")):
        if folder == "grid_kinds" or path.name.startswith("era5_L100"):  # single fields, and the lowest levels
            with pytest.raises(InputError, match=f"{path.name}.* (no |only at|spectral)"):
                remap(tmp_path, path)
        else:
            step = remap(tmp_path, path).steps[0]
            middle = step.grid.locate(np.array([step.grid.size // 2 + step.grid.columns // 3]))
            assert 1 < water_of(sample(Forecast([tmp_path / "nwp" / step.name]), *middle)) < 75


def water_of(background):
    return compute_indices(LEVELS[None], background[0][:, 0], background[0][:, 1], background[1])["tpw"][0]


@pytest.mark.parametrize("order", ["eccodes, pygrib, pyproj, netCDF4", "pyproj, netCDF4, pygrib, eccodes"])
def test_the_c_libraries_share_a_process(order):
    code = f"import {order}; pyproj.CRS(4326); eccodes.codes_grib_new_from_samples('GRIB2')"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
