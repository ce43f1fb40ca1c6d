from datetime import UTC, datetime

import numpy as np
import pytest
from pyorbital import astronomy, orbital

from geosonde.inputs.sun import toward_sun
from geosonde.physics import angles
from geosonde.physics.cloud_mask import CLEAR, CLOUDY, UNKNOWN, Conditions, classify, surface_correction
from geosonde.physics.cloud_tests import HALO, Fired, View
from geosonde.physics.emissivity import BARREN, GRASS, SEA
from tests.support.data import real
from tests.support.day_scenes import view_of

SIMULATED = {"shortwave": 288.0, "silicate": 286.0, "window": 288.0, "split": 287.0}
DARK = {"red": 4.0, "near_infrared": 2.0, "snow": 1.0}
NIGHT, TWILIGHT, DAY = 130, 84, 30


def scene(cover, sun, warmer=0.0, skin=290.0, glint=80.0, size=24, **changes):
    """Return an even scene. Thermal changes add to the clear-sky values; solar ones are reflectances in %."""

    def field(value):
        return np.full((size, size), value, np.float32)

    simulated = {role: field(value + skin - 290) for role, value in SIMULATED.items()}
    observed = {role: values + warmer + changes.get(role, 0) for role, values in simulated.items()}
    observed |= {
        role: field(changes.get(role, value) * max(np.cos(np.radians(sun)), 0)) for role, value in DARK.items()
    }
    return View(
        observed, simulated, field(skin), np.full((size, size), cover), field(0), field(35), field(sun), field(glint)
    )


def judge(view):
    return classify(
        view, surface_correction(view).at(tuple(slice(0, size) for size in view.cover.shape), view.cover), 80
    )


CASES = {
    "clear sea": (scene(SEA, NIGHT, shortwave=-1.8), 0),
    "sea under air much moister than forecast": (scene(SEA, NIGHT, -2.5, split=-1.1), 0),
    "stratocumulus": (scene(SEA, NIGHT, -3), Fired.COLD_SEA),
    "thick cloud": (scene(GRASS, NIGHT, -30), Fired.COLD_WINDOW),
    "land colder than forecast": (scene(GRASS, NIGHT, -5), 0),
    "fog as warm as the ground": (scene(GRASS, NIGHT, shortwave=-5.5), Fired.SHORTWAVE_LOW_CLOUD),
    "sand sea": (scene(BARREN, NIGHT, shortwave=-7, silicate=-7), 0),
    "desert fog": (scene(BARREN, NIGHT, shortwave=-7), Fired.SHORTWAVE_LOW_CLOUD),
    "thin cirrus": (scene(GRASS, DAY, -3, split=-2.5), Fired.SPLIT_WINDOW_CIRRUS),
    "thin cirrus at night": (scene(GRASS, NIGHT, -3, shortwave=4), Fired.SHORTWAVE_CIRRUS),
    "ice": (scene(GRASS, NIGHT, silicate=3), Fired.ICE_OR_DUST),
    "stray light at night": (
        scene(SEA, DAY, red=40, near_infrared=40)._replace(sun_zenith=np.full((24, 24), 170, "f4")),
        0,
    ),
    "desert at noon": (scene(BARREN, DAY, 12, 305, red=42, near_infrared=50, snow=68, split=-1.5, shortwave=12), 0),
    "salt pan": (scene(BARREN, DAY, -1, 305, red=60, near_infrared=62, snow=35, shortwave=8), 0),
    "sun glint": (scene(SEA, DAY, glint=5, red=30, near_infrared=30, snow=30, shortwave=20), 0),
    "warm stratus by day": (scene(SEA, DAY, red=40, near_infrared=40, snow=35, shortwave=20), Fired.BRIGHT),
    "fog at twilight": (scene(GRASS, TWILIGHT, red=65, near_infrared=65, snow=55), Fired.BRIGHT),
    "snow": (scene(GRASS, 65, -4, 268, red=70, near_infrared=65, snow=8, shortwave=2), 0),
    "fog over snow": (scene(GRASS, 65, 0, 268, red=70, near_infrared=65, snow=50, shortwave=20), Fired.BRIGHT),
}


@pytest.mark.parametrize("name", CASES)
def test_textbook_scenes(name):
    view, fired = CASES[name]
    mask = judge(view)
    assert np.all(mask.fired == fired), Fired(int(mask.fired[12, 12]))
    assert np.all(mask.cloud == (CLOUDY if fired else CLEAR))
    assert np.all((mask.conditions & Conditions.SNOW.value > 0) == (name == "snow"))


def test_a_coast_that_the_map_misplaces_is_not_cloud():
    view = scene(SEA, NIGHT)
    view.cover[:, 12:] = GRASS
    for role in SIMULATED:
        view.simulated[role][:, 12:] -= 12
        view.observed[role][:, 11:] -= 12
    assert np.all(judge(view).cloud == CLEAR)


def test_small_cumulus_is_found_by_texture():
    view = scene(SEA, NIGHT)
    for role in SIMULATED:
        view.observed[role][10, 10] -= 1.4
    mask = judge(view)
    assert np.argwhere(mask.cloud).tolist() == [[10, 10]]
    assert mask.fired[10, 10] == Fired.THERMAL_TEXTURE


def test_cloud_is_found_over_land_that_is_far_warmer_than_forecast():
    view = scene(GRASS, NIGHT, 8, size=200)
    for role in SIMULATED:
        view.observed[role][90:110, 90:110] -= 9
    assert np.all(judge(view).cloud[90:110, 90:110] == CLOUDY)


def test_what_cannot_be_judged_is_unknown_and_says_why():
    view = scene(SEA, NIGHT)
    view.observed["window"][0], view.simulated["window"][1], view.zenith[2] = np.nan, np.nan, 82
    view.observed["shortwave"][20] = np.nan
    mask = judge(view)
    reasons = Conditions.NO_IMAGE, Conditions.NO_FORECAST, Conditions.BEYOND_ZENITH_LIMIT
    assert all(mask.conditions[row, 5] & reason.value for row, reason in enumerate(reasons))
    assert np.all(mask.cloud[:3] == UNKNOWN)
    assert np.all(mask.cloud[3:] == CLEAR)
    assert mask.conditions[20, 5] & Conditions.CHANNEL_MISSING.value
    assert 50 <= mask.confidence[20, 5] < mask.confidence[15, 5] <= 100


def test_a_strip_with_its_halo_gives_what_the_whole_does():
    random, view = np.random.default_rng(3), scene(SEA, NIGHT, size=80)
    view.cover[:] = np.kron(random.choice([SEA, SEA, GRASS, BARREN], (8, 8)), np.ones((10, 10), int))
    for role in SIMULATED:
        view.observed[role] += np.kron(random.normal(0, 0.9, (20, 20)), np.ones((4, 4)))
    whole, part = (classify(each, np.zeros(1), 80) for each in (view, view.part((slice(30 - HALO, 50 + HALO),))))
    assert 0.1 < whole.cloud.mean() < 0.9
    np.testing.assert_array_equal(whole.fired[30:50], part.fired[HALO:-HALO])


@pytest.mark.parametrize(
    ("name", "day", "skin"), [("msg2_201007121650.nc", 193, 298), ("msg2_201010081250.nc", 281, 289)]
)
def test_real_daytime_cloud_that_others_found_is_found(name, day, skin):
    cloud = judge(view_of(real(f"satellite/seviri_2010_germany_cloudy/{name}"), 51, day, GRASS, skin, 58)).cloud
    assert np.mean(cloud[cloud != UNKNOWN] == CLOUDY) > 0.95


def test_real_hot_bright_ground_is_not_taken_for_bright_cloud():
    view = view_of(real("satellite/seviri_20190701_day_tile/seviri_ml_test_201907011200.nc"), 15, 182, GRASS)
    mask, window = judge(view), view.observed["window"]
    assert np.count_nonzero(window > 308) > 100
    assert not np.any(mask.fired[window > 308] & Fired.BRIGHT.value)
    assert np.mean(mask.cloud[window > 312] == CLEAR) > 0.5
    assert np.all(mask.cloud[window < 280] == CLOUDY)


def test_angles_match_pyorbital():
    random, time = np.random.default_rng(0), datetime(2020, 9, 6, 7, 45, tzinfo=UTC)
    latitude, longitude, naive = *random.uniform(-60, 60, (2, 200)), time.replace(tzinfo=None)
    place = np.array([0.8]), np.array([0.6]), np.array([35796.0])
    elevation = orbital.get_observer_look(*place, naive, longitude, latitude, np.zeros(200))[1]
    np.testing.assert_allclose(
        angles.viewing_zenith(latitude, longitude, (0.6, 0.8, 35796e3)), 90 - elevation, atol=0.01
    )
    sun = angles.angle_between(angles.vertical_at(latitude, longitude), toward_sun(time, np.zeros(1)))
    np.testing.assert_allclose(sun, astronomy.sun_zenith_angle(naive, longitude, latitude), atol=0.01)
