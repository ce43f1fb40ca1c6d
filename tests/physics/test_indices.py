import re

import metpy.calc as met
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from metpy.units import units

import geosonde
from geosonde.physics import parcel
from geosonde.physics.constants import LEVELS
from geosonde.physics.indices import NAMES, compute_indices
from geosonde.physics.level_indices import level_indices
from geosonde.training.profiles import from_ecmwf_text
from tests.support.data import real

PUBLISHED = {
    "k_index": "K index",
    "showalter_index": "Showalter index",
    "total_totals": "Totals totals index",
    "cape": "CAPE using virtual temperature",
    "tpw": r"Precipitable water \[mm\] for entire sounding",
}
PRESSURE = np.arange(100.0, 1001, 25)


@pytest.fixture(scope="module")
def soundings():
    """Return (pressure, temperature, specific humidity, published values) of each Wyoming sounding."""
    found = []
    for path in sorted(real("soundings/wyoming").glob("*.txt")):
        for text in path.read_text().split("PRES   HGHT")[1:]:
            rows = [[line[start : start + 7].strip() for start in (0, 14, 21)] for line in text.splitlines()]
            levels = np.array([row for row in rows if all(re.fullmatch(r"-?\d+\.\d", cell) for cell in row)], float)
            values = {name: re.search(rf"\b{label}: (\S+)", text) for name, label in PUBLISHED.items()}
            if len(levels) > 10 and all(values.values()):
                pressure, temperature, dew_point = levels.T
                humidity = met.specific_humidity_from_dewpoint(pressure * units.hPa, dew_point * units.degC).m_as("")
                found.append((pressure, temperature + 273.15, humidity, {k: float(v[1]) for k, v in values.items()}))
    assert len(found) >= 65
    return found


def standard(surface_temperature=300.0, humidity=0.015):
    return surface_temperature * (PRESSURE / 1000) ** 0.19, humidity * (PRESSURE / 1000) ** 3.5


def test_published_wyoming_values(soundings):
    ours = [geosonde.indices(p, t, q, p[0]).isel(profile=0) for p, t, q, _ in soundings]
    error = {
        name: np.array([float(a[name]) - b[3][name] for a, b in zip(ours, soundings, strict=True)])
        for name in PUBLISHED
    }
    error["tpw"] /= [sounding[3]["tpw"] for sounding in soundings]
    for name, limit in {"k_index": 0.3, "total_totals": 0.3, "showalter_index": 0.5, "tpw": 0.03}.items():
        assert np.isnan(error[name]).sum() <= 1, name  # one sounding's humidity ends at 606 hPa
        assert np.sqrt(np.nanmean(error[name] ** 2)) < limit, name


def test_lifted_indices_match_metpy(soundings):
    errors = []
    for p, t, q, _ in (sounding for sounding in soundings if sounding[0][-1] < 500):
        p, unique = np.unique(p, return_index=True)
        t, q, layer = t[unique], q[unique], np.linspace(p[-1] - 100, p[-1], 401)
        start, humidity = np.interp(layer, p, t).mean() * units.K, np.interp(layer, p, q).mean()
        dew_point = met.dewpoint_from_specific_humidity(p[-1] * units.hPa, humidity * units(""))
        path = np.linspace(p[-1], 500, 30) * units.hPa
        parcel = met.parcel_profile(path, start, min(dew_point.to("K"), start))[-1].m_as("K")
        expected = np.interp(np.log(500), np.log(p), t) - parcel
        errors.append(float(geosonde.indices(p, t, q, p[-1]).lifted_index[0]) - expected)
    assert np.abs(errors).max() < 0.3


def test_cape_matches_wyomings_for_their_parcel(soundings):
    ours, theirs = [], []
    for p, t, q, published in (sounding for sounding in soundings if sounding[0][-1] < 150):
        depth = p[0] * (1 - np.exp(-500 / (29.27 * t[0])))  # they lift the lowest 500 m
        levels, first = np.unique(p, return_index=True)
        ours.append(compute_indices(levels[None], t[None, first], q[None, first], p[:1], depth)["cape"][0])
        theirs.append(published["cape"])
    print(len(ours), np.sqrt(np.mean(np.square(np.subtract(ours, theirs)))), max(theirs))
    assert sum(value > 500 for value in theirs) >= 10
    np.testing.assert_allclose(ours, theirs, rtol=0.1, atol=60)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_total_totals_and_cape_match_metpy(soundings):
    for p, t, q, _ in [sounding for sounding in soundings if sounding[0][-1] < 150][::3]:
        ours = geosonde.indices(p, t, q, p[0]).isel(profile=0)
        first = np.unique(p, return_index=True)[1][::-1]
        p, t = p[first] * units.hPa, t[first] * units.K
        dew_point = met.dewpoint_from_specific_humidity(p, q[first] * units(""))
        assert float(ours.total_totals) == pytest.approx(met.total_totals_index(p, t, dew_point).m, abs=0.3)
        # MetPy's own CAPE takes off the sinking layers between two buoyant ones, so we add up its parcel's path.
        start = met.mixed_parcel(p, t, dew_point)
        path = met.parcel_profile(p, *start[1:])
        excess = met.virtual_temperature(path, met.saturation_mixing_ratio(p, path)).m_as("K")
        excess -= met.virtual_temperature_from_dewpoint(p, t, dew_point).m_as("K")
        positive = np.maximum(excess, 0) * (p < met.lcl(*start)[0])
        # 100 J/kg is 0.25 K through the troposphere, as much as the two lifted indices differ.
        assert float(ours.cape) == pytest.approx(-287.04 * np.trapezoid(positive, np.log(p.m)), rel=0.1, abs=100)


def test_the_kernel_for_fixed_levels_agrees_with_the_plain_statement():
    profiles, surface = from_ecmwf_text(real("profiles/ECMWF_83P_91L.dat"))
    profiles, surface = np.tile(profiles, (2, 1, 1)), np.r_[surface, np.linspace(450, 1050, len(surface))]
    plain, fast = (
        compute_indices(LEVELS[None], profiles[:, 0], profiles[:, 1], surface),
        level_indices(profiles, surface)[0],
    )
    for name in NAMES:
        np.testing.assert_allclose(fast[name], plain[name], atol=2 if name == "cape" else 0.005, err_msg=name)


def test_gradients_of_the_indices_match_finite_differences():
    profiles, surface = from_ecmwf_text(real("profiles/ECMWF_83P_91L.dat"))
    temperature, humidity = profiles[:, 0], profiles[:, 1]
    gradients, random = level_indices(profiles, surface, gradients=True)[1], np.random.default_rng(0)
    for gradient, (warming, moistening) in zip(gradients, ((0.01, 0), (0, 0.001)), strict=True):
        pattern = np.interp(LEVELS, np.linspace(100, 1050, 6), random.normal(1, 0.7, 6))
        more, less = (
            compute_indices(LEVELS[None], temperature + warming * step, humidity * np.exp(moistening * step), surface)
            for step in (pattern, -pattern)
        )
        for index, name in enumerate(NAMES):
            expected = (more[name] - less[name]) / (2 * (warming + moistening))
            if name == "cape":  # where little air is buoyant, its gradient is smoothed on purpose
                expected[~(more[name] > 500)] = np.nan
            error = (pattern[-len(gradient) :] @ gradient[:, index] - expected)[np.isfinite(expected)]
            # Not squared, as a saturated parcel sits on a kink.
            assert np.abs(error).sum() <= 0.1 * np.nansum(np.abs(expected)) + 1e-6, name


def test_a_parcel_follows_the_true_pseudo_adiabat():
    assert parcel.lifted_temperature(1000.0, 300.0, 0.016, 500.0) == pytest.approx(269.5, abs=0.2)  # MetPy's


def test_ko_and_buoyancy_match_metpy():
    temperature, humidity = standard()
    dew_point = met.dewpoint_from_specific_humidity(PRESSURE * units.hPa, humidity * units(""))
    theta = dict(
        zip(
            PRESSURE,
            met.equivalent_potential_temperature(PRESSURE * units.hPa, temperature * units.K, dew_point).m,
            strict=True,
        )
    )
    ours = geosonde.indices(PRESSURE, temperature, humidity, 1000).isel(profile=0)
    assert ours.ko_index == pytest.approx((theta[500] + theta[700] - theta[850] - theta[1000]) / 2, abs=0.2)
    least = min(value for level, value in theta.items() if 300 <= level <= 700)
    assert ours.max_buoyancy == pytest.approx(theta[1000] - least, abs=0.2)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(400, 1040), st.floats(1e-4, 0.02))
def test_water_is_exact_and_what_needs_a_buried_level_is_undefined(surface, humidity):
    ours = geosonde.indices(PRESSURE[::-1], standard()[0][::-1], np.full(len(PRESSURE), humidity), surface).isel(
        profile=0
    )
    depths = max(surface - 850, 0), np.clip(surface - 500, 0, 350), min(surface, 500) - 100
    np.testing.assert_allclose(
        [ours.lpw_low, ours.lpw_mid, ours.lpw_high], np.array(depths) * humidity * 100 / 9.80665, rtol=1e-5
    )
    assert ours.tpw == pytest.approx(float(ours.lpw_low + ours.lpw_mid + ours.lpw_high))
    assert np.isnan([ours.k_index, ours.ko_index, ours.showalter_index]).tolist() == [surface < 850] * 3
    assert np.isnan(ours.lifted_index) == (surface < 500)


def test_a_sounding_that_stops_short_gives_no_plausible_number():
    temperature, humidity = standard()
    assert np.isnan(geosonde.indices(PRESSURE[20:], temperature[20:], humidity[20:], 1000).tpw[0])
    assert np.isnan(geosonde.indices(PRESSURE[:25], temperature[:25], humidity[:25], 1000).tpw[0])
