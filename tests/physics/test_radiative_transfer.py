import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geosonde
from geosonde.inputs.fitted import load_climatology, load_model
from geosonde.inputs.instrument import DATA
from geosonde.physics import planck, rtm, rtm_plain
from geosonde.physics.constants import LEVELS, OZONE_PPMV
from geosonde.training import rtm as training
from geosonde.training import teacher
from geosonde.training.crtm_files import read_odps
from tests.support.data import real
from tests.support.site import geosonde as command

TAUGHT = {"Meteosat-8": "seviri_m08", "Meteosat-9": "seviri_m09", "Meteosat-10": "seviri_m10"}


def reference(sensor):
    with np.load(real(f"rtm/reference/crtm230_{sensor}.npz")) as cases:
        return dict(cases)


def on_crtm_cases(cases, **options):
    """Simulate CRTM's cases, taking each layer's mean as the value at its middle."""
    mixing = cases["h2o_gkg"] / 1000
    profiles = cases["p_layer"], cases["t_layer"], mixing / (1 + mixing), cases["o3_ppmv"] / OZONE_PPMV
    surface = np.nanmax(cases["p_level"], axis=1), cases["t_skin"], cases["emissivity"]
    return geosonde.simulate("Meteosat-10", *profiles, *surface, cases["zenith"], **options)


def climate(count=3):
    temperature, humidity, ozone = (
        load_climatology().at(np.linspace(0, 60, count), 200).astype(float).transpose(1, 0, 2)
    )
    surface = {"surface_pressure": np.linspace(1010, 830, count), "skin_temperature": temperature[:, -3] + 3}
    air = {"pressure": LEVELS, "temperature": temperature, "specific_humidity": humidity, "ozone": ozone}
    return {**air, **surface, "emissivity": np.full(count, 0.9), "zenith": np.linspace(0, 60, count)}


def simulate(inputs, platform="Meteosat-10", **changes):
    return geosonde.simulate(platform, **inputs | changes)


@pytest.mark.parametrize("sensor", TAUGHT.values())
def test_teacher_matches_crtm(sensor):
    cases, odps = reference(sensor), read_odps(real("rtm/crtm"), sensor)
    for case in range(0, len(cases["bt"]), 3):
        count = np.isfinite(cases["p_layer"][case]).sum()
        gases = np.stack([cases[name][case, :count] for name in ("h2o_gkg", "o3_ppmv", "co2_ppmv")])
        air = cases["p_level"][case, : count + 1], cases["p_layer"][case, :count], cases["t_layer"][case, :count], gases
        ours = teacher.simulate_layers(odps, *air, *(cases[name][case] for name in ("t_skin", "emissivity", "zenith")))
        np.testing.assert_allclose(ours, cases["bt"][case], atol=0.01)


@pytest.mark.parametrize("platform", TAUGHT)
def test_fast_model_matches_teacher_on_held_out_profiles(platform):
    odps, cases = read_odps(real("rtm/crtm"), TAUGHT[platform]), training.held_out_profiles(real())
    for part in (slice(0, 80), slice(80, None, 3)):  # ECMWF's extreme profiles must pass by themselves
        errors = training.rms_errors(load_model(platform), odps, type(cases)(*(values[part] for values in cases)))
        assert max(errors.values()) < 0.15, errors


def test_simulate_matches_crtm_but_for_its_lower_carbon_dioxide():
    cases = reference("seviri_m10")
    error = (on_crtm_cases(cases).brightness_temperature.values - cases["bt"])[cases["zenith"] <= 65]
    assert np.all(np.sqrt(np.mean(error**2, axis=0)) < [0.2] * 7 + [0.35])


def test_limb_darkening_is_nearer_to_arts_than_the_teachers_is():
    with np.load(real("rtm/reference/arts_garand42_seviri_m09.npz")) as arts:
        order = np.argsort(arts["p_level"])
        pressure, zenith, expected = arts["p_level"][order], arts["zenith"], arts["bt"][:, 0] - arts["bt"][:, 1]
        temperature, water, ozone = (arts[name][:, order] for name in ("t", "h2o_vmr", "o3_vmr"))
    air = pressure, temperature, 0.622 * water / (1 - 0.378 * water), ozone * 1e6 / OZONE_PPMV
    far, near = (
        geosonde.simulate("Meteosat-9", *air, pressure[-1], temperature[:, -1], 1, angle) for angle in zenith[:2]
    )
    error = ((far - near).brightness_temperature.values - expected).mean(axis=0)  # from 62.6° to 67.6°
    odps, ones = read_odps(real("rtm/crtm"), "seviri_m09"), np.ones(len(temperature))
    case = pressure, np.stack(air[1:], axis=1), pressure[-1] * ones, temperature[:, -1], ones[:, None]
    far, near = (teacher.simulate_levels(odps, *case, angle * ones) for angle in zenith[:2])
    taught = (far - near - expected).mean(axis=0)
    print(error, taught)
    assert np.all(np.abs(error / taught)[[1, 2, 4, 7]] < 0.5)


def test_jacobians_match_crtm():
    cases = reference("seviri_m10")
    ours, near = on_crtm_cases(cases, jacobians=True), cases["zenith"] <= 65
    mixing = cases["h2o_gkg"][:, None] / 1000
    # As the response to one kelvin, or to a doubling, of all the air above each level: this is free of the layering.
    pairs = {
        "temperature": (ours.temperature_jacobian.values, cases["k_t"]),
        "humidity": (
            ours.specific_humidity_jacobian.values * mixing / (1 + mixing) ** 2,
            cases["k_h2o"] * 1000 * mixing,
        ),
        "ozone": (
            ours.ozone_jacobian.values * cases["o3_ppmv"][:, None] / OZONE_PPMV,
            cases["k_o3"] * cases["o3_ppmv"][:, None],
        ),
    }
    for name, both in pairs.items():
        mine, theirs = (np.nancumsum(values[near], axis=-1) for values in both)
        for channel in [4] if name == "ozone" else range(1, 8):
            assert np.linalg.norm((mine - theirs)[:, channel]) < 0.1 * np.linalg.norm(theirs[:, channel]), (
                name,
                channel,
            )
    assert np.sqrt(np.mean((ours.skin_temperature_jacobian.values - cases["k_tskin"])[near] ** 2, axis=0)).max() < 0.01


@pytest.mark.parametrize("name", ["temperature", "specific_humidity", "ozone"])
def test_profile_jacobians_match_finite_differences(name):
    inputs = climate()
    jacobian = simulate(inputs, jacobians=True)[f"{name}_jacobian"].values
    for levels in np.array_split(np.arange(len(LEVELS)), 18):
        step = np.zeros_like(inputs[name])
        step[:, levels] = 0.5 if name == "temperature" else 0.05 * inputs[name][:, levels]
        up, down = (simulate(inputs, **{name: inputs[name] + sign * step}).brightness_temperature for sign in (1, -1))
        np.testing.assert_allclose(np.einsum("pcl,pl->pc", jacobian, step), (up - down) / 2, rtol=0.02, atol=3e-4)


@pytest.mark.parametrize(("name", "step"), [("skin_temperature", 0.5), ("emissivity", 0.01)])
def test_surface_jacobians_match_finite_differences(name, step):
    inputs = climate()
    up, down = (simulate(inputs, **{name: inputs[name] + sign * step}).brightness_temperature for sign in (1, -1))
    np.testing.assert_allclose(simulate(inputs, jacobians=True)[f"{name}_jacobian"] * step, (up - down) / 2, atol=5e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(200, 320), st.floats(0, 85), st.floats(500, 1080))
def test_an_isothermal_black_world_shows_its_temperature(temperature, zenith, pressure):
    inputs = climate(1) | {"temperature": np.full((1, 54), temperature), "skin_temperature": temperature}
    result = simulate(inputs, emissivity=1, zenith=zenith, surface_pressure=pressure)
    np.testing.assert_allclose(result.brightness_temperature, temperature, atol=0.01)


def test_overcast_radiance_is_that_of_a_black_surface_at_the_level():
    inputs, level = climate(), 40
    profiles = simulate(inputs, level_radiances=True)
    lifted = simulate(
        inputs, surface_pressure=LEVELS[level], skin_temperature=inputs["temperature"][:, level], emissivity=1
    )
    bands = load_model("Meteosat-10").bands
    overcast = planck.brightness_temperature(bands, profiles.overcast_radiance.values[..., level])
    np.testing.assert_allclose(overcast, lifted.brightness_temperature, atol=0.01)
    ground = profiles.isel(model_level=-1)
    leaving = (
        0.9 * planck.radiance(bands, inputs["skin_temperature"][:, None]) + 0.1 * ground.downwelling_radiance.values
    )
    total = ground.upwelling_radiance.values + ground.transmittance.values * leaving
    np.testing.assert_allclose(planck.brightness_temperature(bands, total), profiles.brightness_temperature, atol=0.01)


def test_level_order_and_shape_do_not_matter():
    inputs = climate(70)  # more than the kernel takes at once
    expected = simulate(inputs, jacobians=True)
    flip = np.arange(70)[:, None] % 2 == 1
    names = "pressure", "temperature", "specific_humidity", "ozone"
    mixed = simulate(
        inputs, jacobians=True, **{name: np.where(flip, inputs[name][..., ::-1], inputs[name]) for name in names}
    )
    upward = simulate(inputs, jacobians=True, **{name: inputs[name][..., ::-1] for name in names})
    np.testing.assert_allclose(mixed.brightness_temperature, expected.brightness_temperature, atol=1e-3)
    for result in (mixed, upward):
        np.testing.assert_allclose(
            result.temperature_jacobian[1::2, :, ::-1], expected.temperature_jacobian[1::2], atol=1e-5
        )


def test_a_gap_above_ground_spoils_only_its_own_profile():
    inputs = climate()
    expected = simulate(inputs).brightness_temperature.values
    inputs["temperature"][0, 30] = inputs["temperature"][2, -1] = np.nan  # the second is below ground
    result = simulate(inputs).brightness_temperature.values
    assert np.isnan(result[0]).all()
    np.testing.assert_allclose(result[1:], expected[1:], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"platform": "Sputnik"}, "unknown platform"),
        ({"pressure": LEVELS * 100}, "hPa"),
        ({"specific_humidity": np.full((3, 54), 8.0)}, "kg/kg"),
        ({"temperature": np.full((3, 54), 15.0)}, "temperature"),
        ({"zenith": 90}, "zenith"),
        ({"emissivity": np.ones((3, 5))}, "shape"),
        ({"pressure": np.roll(LEVELS, 5)}, "only rise or only fall"),
    ],
)
def test_wrong_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        simulate(climate(), **change)


def test_meteosat_11_is_labelled_and_differs_from_10_as_in_lowtran():
    with np.load(real("rtm/reference/lowtran7_ecmwf80.npz")) as spectra:
        expected = np.mean(spectra["bt_m11"] - spectra["bt_m10"], axis=0)
    eleven, ten = (simulate(climate(), platform) for platform in ("Meteosat-11", "Meteosat-10"))
    assert "approximate" in eleven.approximation
    assert ten.approximation == "none"
    np.testing.assert_allclose((eleven - ten).brightness_temperature.mean("profile"), expected, atol=0.35)


@pytest.mark.slow
def test_training_gives_the_shipped_files_again(tmp_path):
    for what in ("rtm", "climatology", "surface"):
        assert command("train", what, real(), "--out", tmp_path).returncode == 0
    for name in ("climatology.npz", "emissivity_seviri.npz"):
        with np.load(tmp_path / name) as new, np.load(DATA / name) as shipped:
            for key in set(new) - {"credit", "channels"}:
                np.testing.assert_allclose(new[key], shipped[key], atol=1e-4)
    for platform in (*TAUGHT, "Meteosat-11"):
        inputs = climate()
        profiles = np.stack([inputs[name] for name in ("temperature", "specific_humidity", "ozone")], axis=1)
        surface = inputs["surface_pressure"], inputs["skin_temperature"], np.full(1, 0.9), inputs["zenith"]
        refitted = rtm.simulate(load_model(platform, tmp_path), profiles, *surface).brightness_temperature
        np.testing.assert_allclose(refitted, simulate(inputs, platform).brightness_temperature, atol=0.005)


@pytest.mark.parametrize("count", [1, 15, 37])
def test_the_kernel_agrees_with_the_plain_statement_however_profiles_are_grouped(count):
    random, model = np.random.default_rng(count), load_model("Meteosat-10")
    profiles = load_climatology().at(random.uniform(-70, 70, count), 200) * random.uniform(0.95, 1.05, (count, 3, 54))
    rest = random.uniform(600, 1050, count), random.uniform(250, 320, count), random.uniform(0.8, 1, (count, 8))
    cases = profiles, *rest, random.uniform(0, 75, count)
    together = rtm.simulate(model, *cases, jacobians=True)
    np.testing.assert_allclose(together[0], rtm_plain.brightness_temperature(model, *cases), atol=1e-3)
    alone = rtm.simulate(model, *(each[-1:] for each in cases), jacobians=True)
    assert np.array_equal(alone.profile_jacobian, together.profile_jacobian[-1:])
