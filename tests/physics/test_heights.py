"""Cloud-top heights against a known truth, and the tracker against known motion."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from metpy import calc
from metpy.units import units
from pyproj import Geod, Proj
from scipy.ndimage import map_coordinates

from geosonde.inputs.area import Area
from geosonde.inputs.fitted import load_climatology, load_model
from geosonde.physics import heights, planck, thermo
from geosonde.physics.constants import LEVELS
from geosonde.physics.heights import Method, Remarks
from geosonde.physics.wind_quality import nearest_difference, quality_indices
from geosonde.settings import Amv
from geosonde.steps.radiances import run_model
from geosonde.steps.scene import decoding
from geosonde.steps.tracer import trace
from tests.support import cloud_scenes
from tests.support.data import real

MODEL = load_model("Meteosat-10").select(["IR_108", "WV_062", "WV_073", "IR_134"])


def test_heights_meet_their_targets_on_held_out_columns():
    scores = cloud_scenes.score()
    print(scores)
    assert scores["opaque"][0] < 25
    assert scores["low"][0] < 60
    for kind in ("broken cirrus", "cirrus sheet"):
        assert scores[kind][0] < 50 < 150 < scores[kind][1]


def column(change=lambda temperature: None):
    profiles = load_climatology().at(np.array([30.0]), 200)
    change(air := profiles[0, 0])
    result, levels = run_model(MODEL, profiles, np.array([1013.0]), air[51:52], np.array([30.0]))
    parts = levels.overcast, air[None], thermo.virtual_temperature(air, profiles[:, 1])
    clear = planck.radiance(MODEL.bands, result.brightness_temperature)
    known = np.array([1013.0]), np.zeros(1), clear, 0 * clear, 0.002 * clear
    return heights.Air(*(part[..., heights.CLOUD_LEVELS] for part in parts), *known)


def solve(air, pressure, amount, lacking=()):
    black = np.array([np.interp(pressure, heights.PRESSURES, curve) for curve in air.overcast[0]])
    measured = air.clear + np.array([amount, 0.05, 0.9])[:, None] * (black - air.clear)
    measured[:, list(lacking)] = np.nan
    first = np.zeros(1, int)
    return heights.cloud_tops(measured[:1], 0.002 * air.clear[0], air, first, measured[None, 1:], first)


def test_each_method_is_exact_for_a_grey_layer_in_a_known_column():
    tops = solve(air := column(), 280.0, 0.5)
    np.testing.assert_allclose(tops.by_method[0, 1:], 280, atol=1.5)
    assert tops.by_method[0, 0] > 450
    assert tops.amount[0] == pytest.approx(0.5, abs=0.01)
    pressure = np.linspace(1013, 280, 300)
    virtual = np.interp(pressure, heights.PRESSURES, air.virtual_temperature[0])
    assert tops.height[0] == pytest.approx(
        calc.thickness_hydrostatic(pressure * units.hPa, virtual * units.K).m_as("m"), abs=40
    )


def test_what_a_method_cannot_see_is_left_to_another():
    assert solve(column(), 280.0, 0.5, lacking=(1, 2)).method[0] == Method.CO2_SLICING
    assert solve(column(), 280.0, 0.5, lacking=(1, 2, 3)).method[0] == Method.WINDOW
    assert np.isnan(solve(column(), 660.0, 0.9).by_method[0, 1:3]).all()  # the paper's screen
    assert np.isnan(solve(column(), 280.0, 0.02).by_method[0, 2:]).all()  # and its noise floor


def test_low_cloud_is_put_under_an_inversion():
    def warm(temperature):
        temperature[(LEVELS > 700) & (LEVELS < 880)] += 9

    tops = solve(air := column(warm), 900.0, 1.0)
    assert air.temperature[0, heights.PRESSURES < 880].max() > tops.temperature[0]  # there is a second solution
    assert (tops.pressure[0], tops.remarks[0]) == (pytest.approx(900, abs=2), Remarks.UNDER_INVERSION)


def test_flight_levels_are_icaos():
    np.testing.assert_allclose(
        heights.flight_level(np.array([1013.25, 500, 250, 100])), [0, 182.9, 340.0, 530.8], atol=0.1
    )


def read(folder, time, area, work):
    with decoding(
        list(real(f"satellite/{folder}").glob(f"*{time}-*")), area, work, 1, only=("IR_108", "WV_062", "WV_073")
    ) as (scene, _):
        return replace(scene, channels={name: np.array(values) for name, values in scene.channels.items()})


def quality_of(tracks):
    wind, place = tracks.halves.mean(axis=1), (tracks.latitude[:, 1], tracks.longitude[:, 1])
    return quality_indices(*tracks.halves.T, nearest_difference(wind, *place, np.zeros(len(wind)), 36), wind)[0]


@pytest.mark.parametrize("role", ["window", "upper_vapour"])
def test_a_known_fractional_sheared_motion_is_recovered(tmp_path, role):
    latest = read("msg4_20200906_hrit", "0030", Area(south=28, north=50, west=-35, east=20), tmp_path)
    grid, name = latest.grid, latest.instrument.channel_for(role)

    def motion(row, column):
        """Pixels in a slot, of what ends at a place: a jet of about 50 m/s, with waves."""
        return np.array([2.3 * np.sin(column / 130) - 0.6, 3.4 + 11 * np.exp(-(((row - 300) / 170) ** 2))])

    scenes, place = [], np.indices(grid.shape).astype(float)
    for back in (2, 1):
        source = place.copy()
        for _ in range(12):
            source = place + back * motion(*source)
        moved = map_coordinates(np.nan_to_num(latest.channels[name], nan=250), source, order=5, cval=np.nan)
        scenes.append(replace(latest, channels={name: moved}, start=latest.start - back * timedelta(minutes=15)))
    tracks = trace([*scenes, latest], role, Amv(), 2)
    tracks = tracks.take(quality_of(tracks) >= Amv().min_quality)  # as the product does

    x, y = Proj(grid.projection)(tracks.longitude[:, 2], tracks.latitude[:, 2])
    end = np.array([(grid.north - y) / grid.step - 0.5, (x - grid.west) / grid.step - 0.5])
    start = end - 2 * motion(*end)
    first = Proj(grid.projection)(
        grid.west + (start[1] + 0.5) * grid.step, grid.north - (start[0] + 0.5) * grid.step, inverse=True
    )
    out, back, metres = Geod(ellps="WGS84").inv(*first, tracks.longitude[:, 2], tracks.latitude[:, 2])
    seconds = 1800 + np.subtract(
        *(np.interp(rows, np.arange(grid.rows), latest.row_seconds) for rows in (end[0], start[0]))
    )
    heading = np.radians(out + ((back - out) % 360 - 180) / 2)
    error = np.abs(tracks.halves.mean(axis=1) - (np.sin(heading) + 1j * np.cos(heading)) * metres / seconds)
    print(len(error), np.sqrt(np.mean(error**2)))
    assert len(error) > 500
    assert np.sqrt(np.mean(error**2)) < 0.5


def test_the_tracker_needs_only_one_channel(tmp_path):
    scenes = [read("msg1_iodc_20170201_hrit", time, Area(), tmp_path) for time in ("1200", "1215", "1230")]
    tracks = trace(scenes, "lower_vapour", Amv(), 2)
    good = quality_of(tracks) >= 80
    assert good.sum() > 1000
    assert np.sqrt(np.mean(np.abs(np.diff(tracks.halves[good])) ** 2)) < 3


def test_quality_falls_with_each_kind_of_disagreement():
    same, other = np.array([20 + 0j]), np.array([14 + 9j])
    assert quality_indices(same, same, np.zeros(1), same) == pytest.approx((100, 100))
    assert quality_indices(same, other, np.zeros(1), same)[0] < 70
    assert quality_indices(same, same, np.full(1, np.nan), same)[0] == pytest.approx(60)
    assert quality_indices(same, same, np.zeros(1), -same) == pytest.approx((100, 83.3), abs=0.2)
