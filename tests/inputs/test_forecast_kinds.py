"""One atmosphere, delivered in each way that a producer has, must come out the same."""

import bz2
import gzip

import numpy as np
import pytest
from pyproj import Proj

from geosonde.errors import DamagedFileError, InputError
from geosonde.inputs import grib_files
from geosonde.inputs.grib import read_steps
from geosonde.inputs.nwp_grid import Grid
from geosonde.physics import vertical
from geosonde.physics.constants import LEVELS
from geosonde.physics.emissivity import SEA
from geosonde.physics.indices import compute_indices
from geosonde.simulation.feed import deliver
from geosonde.simulation.grib_writer import Parameter, message
from geosonde.simulation.weather import Weather
from tests.inputs.test_forecast import BOX, HUMIDITY, OROGRAPHY, PRESSURE, TEMPERATURE, remap, sample, write
from tests.support.data import eccodes, real, rewrite_grib
from tests.support.site import RUN, geosonde

PLACES = [values.ravel() for values in np.meshgrid(np.linspace(44, 52, 15), np.linspace(-6, 6, 15))]
PRESSURES = [50, 70, 100, 150, 200, 250, 300, 350, 400, 450, 500, 550, 600, 650, 700, 750, 800, 850, 900, 950, 1000]
U, V, WIND = Parameter(0, 2, 2), Parameter(0, 2, 3), (20.0, 5.0)
_FIRST = "latitudeOfFirstGridPointInDegrees", "longitudeOfFirstGridPointInDegrees"
_LAST = "latitudeOfLastGridPointInDegrees", "longitudeOfLastGridPointInDegrees"
_STEPS = "iDirectionIncrementInDegrees", "jDirectionIncrementInDegrees"


def box(first, last, step=0.5):
    counts = {"Nj": round(abs(last[0] - first[0]) / step) + 1, "Ni": round((last[1] - first[1]) % 360 / step) + 1}
    corners = dict(zip(_FIRST + _LAST, map(float, first + last), strict=True))
    return counts | corners | dict.fromkeys(_STEPS, step) | {"jScansPositively": int(last[0] > first[0])}


_PLANE = {"shapeOfTheEarth": 6, "Nx": 70, "Ny": 70, "jScansPositively": 1, "Dx": 50_000_000, "Dy": 50_000_000}
_TURNED = {"LaDInDegrees": 60.0, "resolutionAndComponentFlags": 56}
GRIDS = {
    "regular": ("regular_ll_sfc_grib2", box((56, 350), (40, 10))),
    "edition 1": ("regular_ll_sfc_grib2", box((56, 350), (40, 10))),
    "gaussian": ("regular_gg_sfc_grib2", {}),
    "reduced": ("reduced_gg_pl_128_grib2", {}),
    "rotated": (
        "rotated_ll_sfc_grib2",
        box((-8, 330), (16, 356))
        | {"latitudeOfSouthernPoleInDegrees": -40.0, "longitudeOfSouthernPoleInDegrees": 25.0}
        | {"resolutionAndComponentFlags": 56},
    ),
    "lambert": (
        "GRIB2",
        {"gridDefinitionTemplateNumber": 30} | _PLANE | dict(zip(_FIRST, (30.0, 352.0), strict=True)) | _TURNED
        | {"LoVInDegrees": 20.0, "Latin1InDegrees": 60.0, "Latin2InDegrees": 40.0},
    ),
    "polar": (
        "GRIB2",
        {"gridDefinitionTemplateNumber": 20} | _PLANE | dict(zip(_FIRST, (33.0, 355.0), strict=True)) | _TURNED
        | {"orientationOfTheGridInDegrees": 20.0},
    ),
}  # fmt: skip


def template(kind):
    """Return a message on a grid, where ecCodes says its points are, and the bearing of its rows."""
    name, keys = GRIDS[kind]
    handle = eccodes.codes_grib_new_from_samples(name)
    if kind == "gaussian":
        edge = next(iter(eccodes.codes_get_gaussian_latitudes(128)))
        keys = {"N": 128, "Ni": 512, "Nj": 256, _STEPS[0]: 360 / 512}
        keys |= dict(zip(_FIRST + _LAST, (edge, 0.0, -edge, 360 - 360 / 512), strict=True))
    for key, value in ({"dataDate": 20250621, "dataTime": 0, "bitsPerValue": 16} | keys).items():
        eccodes.codes_set(handle, key, value)
    if keys:
        eccodes.codes_set_values(handle, np.zeros(keys.get("Ni", 70) * keys.get("Nj", 70)))
    latitude, longitude = (eccodes.codes_get_array(handle, key) for key in ("latitudes", "longitudes"))
    longitude, turn = (longitude + 180) % 360 - 180, np.zeros(len(latitude))
    if keys.get("resolutionAndComponentFlags"):
        x, y = Proj("+proj=merc")(*(values.reshape(-1, keys.get("Ni", 70)) for values in (longitude, latitude)))
        turn = np.arctan2(np.gradient(y, axis=1), np.gradient(x, axis=1)).ravel()
    return handle, latitude, longitude, turn


def deliver_as(path, kind, hybrid=False):
    handle, latitude, longitude, turn = template(kind)
    near = (np.abs(latitude - 48) < 12) & (np.abs(longitude) < 15)
    profiles = np.empty((len(near), 3, 54), np.float32)
    profiles[near], pressure, _ = Weather().columns(latitude[near], longitude[near], RUN, *np.zeros((2, near.sum())))
    profiles[~near], ground = profiles[near][0], float(pressure[0])
    fields = [(PRESSURE, 1, 0, 100 * ground), (OROGRAPHY, 1, 0, 0.0)]
    b = np.linspace(0, 1, 61) ** 2
    a, levels = 30000 * (np.sqrt(b) - b), PRESSURES
    if hybrid:
        half = a / 100 + b * ground
        levels = (half[1:] + half[:-1]) / 2
        eccodes.codes_set(handle, "PVPresent", 1)
        eccodes.codes_set_array(handle, "pv", np.r_[a, b])
    values = profiles @ vertical.interpolation_matrix(LEVELS, np.array(levels, float), logarithmic=False).astype("f4")
    wind = complex(*WIND) * np.exp(-1j * turn)
    for index, level in enumerate(levels):
        where = (105, index + 1) if hybrid else (100, 100 * level)
        fields += [(TEMPERATURE, *where, values[:, 0, index]), (HUMIDITY, *where, values[:, 1, index])]
        fields += [(U, *where, wind.real), (V, *where, wind.imag)]
    with path.open("wb") as file:
        for parameter, surface, level, field in fields:
            keys = dict(zip(("discipline", "parameterCategory", "parameterNumber"), parameter, strict=True))
            keys |= {"typeOfFirstFixedSurface": surface, "scaleFactorOfFirstFixedSurface": 0}
            copy = eccodes.codes_clone(handle)
            for key, value in (keys | {"scaledValueOfFirstFixedSurface": level, "bitsPerValue": 16}).items():
                eccodes.codes_set(copy, key, value)
            eccodes.codes_set_values(copy, np.broadcast_to(field, near.shape).astype(float))
            if kind == "edition 1" and parameter in (TEMPERATURE, U):  # the editions are mixed
                eccodes.codes_set(copy, "edition", 1)
            eccodes.codes_write(copy, file)
            eccodes.codes_release(copy)
    return path


def water(profiles, pressure, _):
    return compute_indices(LEVELS[None], profiles[:, 0], profiles[:, 1], pressure)["tpw"]


@pytest.mark.parametrize(("kind", "hybrid"), [*((kind, False) for kind in GRIDS), ("regular", True), ("rotated", True)])
def test_every_grid_and_kind_of_level_gives_the_same_water_and_wind(tmp_path, kind, hybrid):
    forecast = remap(
        tmp_path,
        deliver_as(tmp_path / "any name", kind, hybrid),
        area={"south": 40, "north": 56, "west": -10, "east": 10},
    )
    truth = water(*Weather().columns(*PLACES, RUN, *np.zeros((2, 225))))
    assert np.ptp(truth) > 5
    error = water(*sample(forecast, *PLACES)) - truth
    print(np.sqrt(np.mean(error**2)))
    assert np.sqrt(np.mean(error**2)) < 0.5  # so that any two agree within 1
    np.testing.assert_allclose(forecast.wind_at(*PLACES, np.full(225, 420.0)), np.tile(WIND, (225, 1)), atol=0.2)


def test_a_true_9999_is_not_missing(tmp_path):
    path = write(tmp_path / "a")
    with path.open("ab") as file:
        file.write(message(BOX, RUN, 0, Parameter(0, 3, 1), None, np.full(25, 101325.0)))
    rewrite_grib(path, tmp_path / "b", lambda each: eccodes.codes_get(each, "parameterNumber") != 5)
    with (tmp_path / "b").open("ab") as file:
        file.write(message(BOX, RUN, 0, OROGRAPHY, None, np.where(np.arange(25) == 7, 9999.0, 0)))
    assert next(read_steps(tmp_path / "b")).surface["elevation"][7] == 9999


def test_three_columns_astride_greenwich(tmp_path):
    path = write(tmp_path / "a", Grid(40, 359, 1, 1, 3, 3), skin=np.array([280.0, 290, 300]))
    np.testing.assert_allclose(sample(remap(tmp_path, path), 41, np.array([-0.5, 0.5]))[2], [285, 295], atol=0.01)


def test_u_and_v_in_one_message_are_both_read(tmp_path):
    path = write(tmp_path / "a")
    with path.open("ab") as file:
        for level in (200, 300, 500, 700, 850, 1000):
            u, v = (
                message(BOX, RUN, 0, each, level, np.full(25, value)) for each, value in zip((U, V), WIND, strict=True)
            )
            start = 16
            while v[start + 4] != 4:
                start += int.from_bytes(v[start : start + 4])
            body = u[16:-4] + v[start:]
            file.write(u[:8] + (16 + len(body)).to_bytes(8) + body)
    np.testing.assert_allclose(remap(tmp_path, path).wind_at(np.full(1, 40), np.zeros(1), np.full(1, 400)), [WIND])


def test_a_site_can_name_its_own_codes(tmp_path):
    path = write(tmp_path / "a", humidity=None)
    with path.open("ab") as file:
        for level in (200, 300, 500, 700, 850, 1000):
            file.write(message(BOX, RUN, 0, Parameter(0, 1, 222), level, np.full(25, 8 * (level / 1000) ** 3)))
    with pytest.raises(InputError, match="no humidity"):
        remap(tmp_path, path)
    forecast = remap(tmp_path, path, parameters={"specific_humidity": {"parameterNumber": 222, "scale": 0.001}})
    assert sample(forecast, 40, 0).profiles[0, 1, -1] == pytest.approx(0.008, rel=0.01)


def test_a_second_model_fills_in_around_a_limited_area(tmp_path):
    paths = write(tmp_path / "a", Grid(35, 355, 0.5, 0.5, 21, 21), skin=280), write(tmp_path / "b", skin=290)
    skin = sample(remap(tmp_path, *paths), 40, np.array([0, 4, 8, 20]), SEA)[2]
    np.testing.assert_allclose(skin, [280, 286, 290, np.nan], atol=0.01)


def test_the_daemon_gathers_a_step_from_files_that_come_apart(make_site, tmp_path):
    """One bz2 file a field, as DWD sends them. The humidity comes after the slot does."""
    site, pieces = make_site().start(), {}
    for name, content in site.supply.forecast.items():
        (tmp_path / name).write_bytes(content)
        for number, spans in enumerate(grib_files.find_fields(tmp_path / name, tmp_path / name)):
            field = grib_files.read_field(tmp_path / name, spans)
            is_humidity = eccodes.codes_get(eccodes.codes_new_from_message(field), "parameterCategory") == 1
            pieces[is_humidity, f"{name}.{number}.bz2"] = bz2.compress(field)
    deliver({name: data for (late, name), data in pieces.items() if not late}, site.folders.nwp)
    site.give(1)
    site.until(lambda: "no humidity" in site.output)
    assert site.record(1).state == "waiting"
    deliver({name: data for (late, name), data in pieces.items() if late}, site.folders.nwp)
    assert site.reaches(1).degradation == []
    assert site.attributes(1)["forecast_steps"] == "+0h +6h"


def test_limits_refuse_quickly(tmp_path, monkeypatch):
    whole = write(tmp_path / "a").read_bytes()
    (tmp_path / "bomb").write_bytes(gzip.compress(whole) + gzip.compress(bytes(1 << 24)) * 4000)
    with pytest.raises(DamagedFileError, match="unpacks to over"):
        remap(tmp_path, tmp_path / "bomb")

    def inflate(handle):
        for key in ("Ni", "Nj"):
            eccodes.codes_set(handle, key, 60_000)

    with pytest.raises(InputError, match="more than geosonde reads"):
        remap(tmp_path, rewrite_grib(tmp_path / "a", tmp_path / "huge", inflate))
    monkeypatch.setattr(grib_files, "MOST_MESSAGES", 10)
    with pytest.raises(InputError, match="over 10 fields"):
        remap(tmp_path, tmp_path / "a")


def test_check_says_what_it_sees_and_whether_it_will_do():
    files = [next(real("nwp").glob(f"*/{name}*")) for name in ("arpege", "ifs_spectral", "ukmo")]
    done = geosonde("check", *files, real("satellite/abi_g17_20190530_meso"), real("satellite/msg2_rss_20160428_hrit"))
    assert done.returncode == 1
    for words in (
        "240 × 121 points 167 km apart, 8 levels",
        "humidity ends at 200 hPa",
        "is spectral; convert it with `cdo",
        "no humidity on pressure levels",
        "ok      GOES-17 sector 2019-05-30 18:01:01",
        "those of GOES-16 stand in",
        "nothing can be made without IR_108",
    ):
        assert words in done.stdout
