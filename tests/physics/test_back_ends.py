"""The contract of a radiative transfer back end. With pyrttov and RTTOV_COEFFICIENTS, RTTOV is held to it."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from geosonde.inputs.fitted import load_model
from geosonde.inputs.rttov import Installation, through_rttov
from geosonde.physics import planck, rtm
from geosonde.physics.constants import LEVELS
from geosonde.simulation.feed import deliver
from geosonde.training.blends import BLENDS, blend_weights
from geosonde.training.crtm_files import read_teacher
from geosonde.training.rtm import held_out_profiles, rms_errors
from geosonde.training.teacher import simulate_levels
from geosonde.validation.back_ends import example_cases
from tests.support.data import ROOT, real
from tests.support.site import REGION, geosonde

CASES = example_cases()


def stand_in(folder, version=13, bias=0):
    (folder / "wrapper").mkdir(parents=True)
    text = (ROOT / "tests/support/pyrttov_stand_in.py").read_text()
    (folder / "wrapper/pyrttov.py").write_text(f"VERSION, BIAS = {version}, {bias}\n{text}")
    (folder / "rtcoef_msg_3_seviri_o3co2.dat").write_text("not read")
    return folder


@pytest.fixture(params=["built-in", "stand-in 13", "stand-in 14", "rttov"])
def model(request, tmp_path, monkeypatch):
    own = load_model("Meteosat-10")
    if request.param == "built-in":
        yield own
    elif request.param == "rttov":
        if not (find_spec("pyrttov") and "RTTOV_COEFFICIENTS" in os.environ):
            pytest.skip("needs pyrttov, and RTTOV_COEFFICIENTS set to a folder with Meteosat-10's file")
        yield through_rttov(own, "Meteosat-10", Installation(None, Path(os.environ["RTTOV_COEFFICIENTS"])))
    else:
        monkeypatch.setattr(sys, "path", [str(tmp_path / "wrapper"), *sys.path])
        sys.modules.pop("pyrttov", None)
        yield through_rttov(own, "Meteosat-10", Installation(stand_in(tmp_path, int(request.param[-2:])), None))
        del sys.modules["pyrttov"]


def test_a_back_end_meets_the_contract(model):
    profiles, pressure, skin, emissivity, zenith = CASES
    result = rtm.simulate(model, *CASES, jacobians=True, layers=True)
    taught = simulate_levels(read_teacher(real(), "Meteosat-10"), LEVELS, *CASES)
    assert np.abs(result.brightness_temperature - taught).max() < 3

    leaving = emissivity * planck.radiance(model.bands, skin[:, None]) + (1 - emissivity) * result.downwelling
    rebuilt = planck.brightness_temperature(model.bands, result.upwelling + result.transmittance * leaving)
    np.testing.assert_allclose(rebuilt, result.brightness_temperature, atol=0.3)
    np.testing.assert_allclose(np.exp(-result.optical_depth.sum(axis=-1)), result.transmittance, atol=1e-4)

    def change(**moved):
        given = {"profiles": profiles, "skin": skin, "emissivity": emissivity} | moved
        other = rtm.simulate(model, given["profiles"], pressure, given["skin"], given["emissivity"], zenith)
        return other.brightness_temperature - result.brightness_temperature

    for quantity, share in enumerate((0.002, 0.03, 0.03)):
        step = profiles * share * np.eye(3)[quantity][:, None] * np.linspace(0.2, 1, 54)
        expected = np.einsum("pcql,pql->pc", result.profile_jacobian, step)
        np.testing.assert_allclose(change(profiles=profiles + step), expected, atol=0.01, rtol=0.05)
    np.testing.assert_allclose(change(skin=skin + 0.5), 0.5 * result.skin_jacobian, atol=0.01)
    np.testing.assert_allclose(change(emissivity=emissivity + 0.01), 0.01 * result.emissivity_jacobian, atol=0.01)

    some = rtm.simulate(model.select(["IR_120", "WV_062"]), *CASES).brightness_temperature
    np.testing.assert_allclose(some, result.brightness_temperature[:, [6, 1]], atol=1e-3)


def test_the_setting_runs_the_retrievals_through_the_back_end(tmp_path, supply):
    deliver(supply.forecast | supply.slot(1), tmp_path / "in")
    common = "process", tmp_path / "in", "--set", REGION, "--region", "small", "--products", "toz"
    rttov = "--set", "rtm.backend=rttov", "--set", f"paths.rttov={stand_in(tmp_path / 'rttov', 14, bias=0.5)}"
    assert geosonde(*common, "--out", tmp_path / "a").returncode == 0
    assert geosonde(*common, "--out", tmp_path / "b", *rttov).returncode == 0
    ours, theirs = (xr.load_dataset(next(tmp_path.glob(f"{name}/*GII*"))) for name in "ab")
    assert theirs.coefficients.startswith("rttov14-rtcoef_msg_3_seviri_o3co2-")
    assert (theirs.skin_temperature - ours.skin_temperature).median() == pytest.approx(-0.5, abs=0.25)


@pytest.mark.skipif(bool(find_spec("pyrttov")), reason="pyrttov is installed")
def test_without_pyrttov_the_setting_says_what_is_needed(tmp_path):
    done = geosonde("process", tmp_path, "--out", tmp_path / "out", "--set", "rtm.backend=rttov")
    assert (done.returncode, "needs pyrttov" in done.stderr) == (2, True)


@pytest.mark.parametrize(("bias", "verdict"), [(0.5, "ok      rttov"), (5, "FAILED  rttov")])
def test_check_compares_the_two(make_site, tmp_path, bias, verdict):
    lines = make_site(f"paths.rttov={stand_in(tmp_path / 'rttov', bias=bias)}").command("check").stdout.splitlines()
    assert f"IR_039 +{bias:.2f}" in next(line for line in lines if line.startswith(verdict))


def test_the_back_end_can_be_the_teacher(tmp_path):
    rttov = "--set", "rtm.backend=rttov", "--set", f"paths.rttov={stand_in(tmp_path / 'rttov')}"
    assert geosonde("train", "rtm", real(), "--out", tmp_path, "--platform", "Meteosat-10", *rttov).returncode == 0
    errors = rms_errors(load_model("Meteosat-10", tmp_path), load_model("Meteosat-10"), held_out_profiles(real()))
    assert max(errors.values()) < 0.1


@pytest.mark.parametrize("platform", ["GOES-16", "Himawari-8"])
def test_the_other_imagers_follow_their_teachers(platform):
    errors = rms_errors(load_model(platform), read_teacher(real(), platform), held_out_profiles(real()))
    assert max(errors.values()) < 0.2


def test_blending_depths_gives_fci_the_blend_of_the_teachers_temperatures():
    """The weights are fitted to brightness temperatures, and applied to optical depths."""
    weights, errors = blend_weights(real(), "Meteosat-12")
    assert np.delete(errors, 2).max() < 0.25 < errors[2] < 1  # 7.3 µm is SEVIRI's alone
    taught = {
        name: simulate_levels(read_teacher(real(), name, every_channel=True), LEVELS, *CASES)
        for name in ("Meteosat-10", "Himawari-8")
    }
    members = ([taught[name][:, channel] for name, channel in each] for each in BLENDS["Meteosat-12"].members)
    expected = np.stack([own @ np.array(each) for own, each in zip(weights, members, strict=True)], axis=1)
    difference = rtm.simulate(load_model("Meteosat-12"), *CASES).brightness_temperature - expected
    assert np.sqrt(np.mean(difference**2, axis=0)).max() < 0.3
