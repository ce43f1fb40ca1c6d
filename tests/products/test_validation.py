"""`geosonde validate` and `geosonde train retrieval`."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest
import xarray as xr

from geosonde.inputs.fitted import Coefficients
from geosonde.inputs.forecast import Forecast
from geosonde.inputs.instrument import DATA
from geosonde.inputs.soundings import read_soundings
from geosonde.inputs.terrain import Terrain
from geosonde.physics import thermo, vertical
from geosonde.physics.constants import LEVELS
from geosonde.physics.derived import NAMES, derive
from geosonde.settings import Settings
from geosonde.simulation import grib_writer
from geosonde.simulation.feed import deliver
from geosonde.simulation.weather import Weather
from geosonde.steps.nwp import store_climatology
from geosonde.steps.sounders import ishai_sounder
from geosonde.steps.task import ForecastTask
from geosonde.training import cases
from tests.support.data import real, redate
from tests.support.poor_forecasts import observe
from tests.support.site import REGION, RUN, at, geosonde


def validate(out, *arguments):
    done = geosonde("validate", *arguments, "--out", out)
    assert done.returncode == 0, done.stderr
    return json.loads((out / "figures.json").read_text())["scores"]


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    scores = validate(out := tmp_path_factory.mktemp("validation"), real())
    assert "cannot be ranked" in (out / "report.html").read_text()
    assert (out / "by_zenith.png").stat().st_size > 20_000
    return scores


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("tpw", 0.70),
        ("lpw_mid", 0.68),
        ("lpw_high", 0.45),
        pytest.param("toz", 0.5, marks=pytest.mark.xfail(strict=True, reason="not reached; see docs/figures.md")),
    ],
)
def test_the_better_method_meets_its_target_over_sea(simulated, name, target):
    assert min(method["sea"]["all"][name]["ratio"] for method in simulated.values()) <= target


@pytest.mark.parametrize("method", ["GII", "iSHAI"])
@pytest.mark.parametrize("surface", ["sea", "land"])
def test_nothing_is_made_worse_and_the_errors_are_honest(simulated, method, surface):
    scores = simulated[method][surface]["all"]
    assert set(scores) == set(NAMES)
    assert {name: each["ratio"] for name, each in scores.items() if each["ratio"] > 1.03} == {}
    assert {name: each["coverage"] for name, each in scores.items() if not 0.6 <= each["coverage"] <= 0.76} == {}


def test_with_climatology_for_a_forecast_the_errors_are_still_honest(tmp_path):
    random, files = np.random.default_rng(1), Coefficients("Meteosat-10", None)
    field = cases.read_fields(real("nwp/forecasts/gfs_2p5_2011100800_f072.grib2"), Settings(), tmp_path)[0]
    store_climatology(ForecastTask(Settings(), tmp_path, "0", tmp_path), tmp_path / "zonal", field.steps[0].valid)
    zonal = Forecast([tmp_path / "zonal"])
    drawn = cases.paired(field, zonal, cases.draw_places(field, Terrain(), 1500, 65, random))
    observed = observe(drawn, files, random)
    sounder, truth = ishai_sounder(Settings(), files, lambda role: True, zonal.substitutes), derive(*drawn.truth)
    assert "regressions need a forecast" in sounder.notes[0]
    values = cases.retrieve_all(drawn, observed, sounder, zonal.substitutes)
    good = values["status"] == 0
    assert good.mean() > 0.95
    for name in ("tpw", "lpw_low", "lpw_mid", "lpw_high", "lifted_index", "toz"):
        before, after = ((values[key] - truth[name])[good] for key in (f"{name}_background", name))
        ratio = np.sqrt(np.nanmean(after**2) / np.nanmean(before**2))
        coverage = np.mean(np.abs(after) <= values[f"{name}_error"][good])
        print(name, ratio, coverage)
        assert ratio < 1, name
        assert 0.5 < coverage < 0.95, name


@pytest.mark.slow
def test_training_gives_the_shipped_files_again(tmp_path):
    assert geosonde("train", "retrieval", real(), "--platform", "Meteosat-8", "--out", tmp_path).returncode == 0
    for name in ("background_errors.npz", "ishai_Meteosat-8.npz"):
        with np.load(tmp_path / name) as again, np.load(DATA / name) as shipped:
            for key in (key for key in shipped if shipped[key].dtype.kind == "f"):
                assert np.linalg.norm(again[key] - shipped[key]) < 0.02 * np.linalg.norm(shipped[key]), key
    assert sum(path.stat().st_size for path in DATA.rglob("*")) < 25e6


@pytest.mark.slow
def test_a_site_trains_on_its_own_pairs(tmp_path):
    field = real("nwp/forecasts/gfs_2p5_2011100800_f072.grib2")
    redate(field, tmp_path / "forecasts/a", RUN, 12, shift=5)
    redate(field, tmp_path / "analyses/a", RUN.replace(hour=12), 0)
    arguments = "train", "retrieval", "--platform=Meteosat-9", "--out", tmp_path, "--analyses", tmp_path / "analyses"
    assert "no step of an earlier run" in geosonde(*arguments, "--forecasts", tmp_path / "analyses").stderr
    assert geosonde(*arguments, "--forecasts", tmp_path / "forecasts").returncode == 0
    own, shipped = (Coefficients("Meteosat-9", folder) for folder in (tmp_path, None))
    assert own.ishai.name != shipped.ishai.name
    assert 3 < own.errors.covariances.temperature[37, 37] / shipped.errors.covariances.temperature[37, 37] < 20


def test_real_soundings_are_read():
    reports = read_soundings(real("soundings/ecmwf_temp.bufr"))
    assert len(reports) > 350
    at_500 = [np.interp(500, each.pressure, each.temperature) for each in reports if each.pressure[0] < 500]
    assert 220 < min(at_500) < max(at_500) < 275
    first = read_soundings(real("soundings/wyoming/72214_160902_0000.txt"))[0]
    assert first[:4] == (datetime(2016, 9, 2, tzinfo=UTC), 30.45, -84.3, 53)
    assert first.humidity[-1] / (1 - first.humidity[-1]) == pytest.approx(0.01739, rel=0.01)


@pytest.fixture(scope="module")
def products(tmp_path_factory, supply):
    deliver(supply.slot(4) | supply.forecast, folder := tmp_path_factory.mktemp("site"))
    assert geosonde("process", folder, "--out", folder / "out", "--region=small", "--set", REGION).returncode == 0
    return folder / "out"


def test_products_against_an_analysis(products, supply, tmp_path, monkeypatch):
    monkeypatch.setattr(grib_writer, "_DISPLACEMENT", (0, 0))
    # On the forecast's 18 levels, the truth's own ozone column would be several DU out.
    monkeypatch.setattr(grib_writer, "_LEVELS", np.unique(LEVELS[LEVELS > 0.6].round()).astype(int))
    deliver(supply.feed.forecast(at(4), (0,)), tmp_path / "analysis")
    scores = validate(tmp_path, "--products", products, "--against", tmp_path / "analysis")
    forecast, retrieval = supply.feed.errors(next(products.glob("*GII*")), at(4), 3)["lpw_high"]
    parts = [scores["GII"][surface]["all"]["lpw_high"] for surface in ("sea", "land")]
    cases = [part["cases"] for part in parts]
    pooled = [np.average([part[key] ** 2 for part in parts], weights=cases) ** 0.5 for key in ("forecast", "retrieval")]
    assert pooled == pytest.approx([forecast, retrieval], rel=0.3)
    assert max(scores[method]["sea"]["all"][name]["ratio"] for method in scores for name in ("lpw_high", "toz")) < 0.9
    assert "(SIMULATED)" in (tmp_path / "report.html").read_text()


def test_products_against_soundings(products, supply, tmp_path):
    gii = xr.load_dataset(next(products.glob("*GII*")))
    good = (gii.clear_fraction == 1).values & (supply.feed.ground.cover[1::3, 1::3] == 0) & (gii.status == 0).values
    latitude, longitude = (values[1::3, 1::3][good][::20] for values in supply.feed.ground[:2])
    profiles, surface, _ = Weather(1).columns(
        latitude, longitude, at(4), Terrain().cover(latitude, longitude), 0 * latitude
    )
    pages = []
    for profile, pressure, north, east in zip(profiles, surface, latitude, longitude, strict=True):
        levels = np.r_[pressure, LEVELS[(pressure > LEVELS) & (LEVELS > 100)][::-1]]
        air, humidity, _ = profile @ vertical.interpolation_matrix(LEVELS, levels, logarithmic=False)
        rows = zip(levels, air - 273.15, thermo.dew_point(levels, humidity) - 273.15, strict=True)
        pages += ["   PRES   HGHT   TEMP   DWPT", *(f"{p:7.1f}{'':7}{t:7.1f}{d:7.1f}" for p, t, d in rows)]
        pages += ["Observation time: 250621/0030", f"Station latitude: {north:.3f}", f"Station longitude: {east:.3f}"]
    (tmp_path / "ascents.txt").write_text("\n".join(pages))
    found = validate(tmp_path, "--products", products, "--against", tmp_path / "ascents.txt")["GII"]["sea"]["all"][
        "tpw"
    ]
    truth = np.trapezoid(profiles[:, 1] * (surface[:, None] > LEVELS), LEVELS) * 100 / 9.81
    assert found["cases"] == len(latitude) > 5
    assert found["bias"] == pytest.approx(np.mean(gii.tpw.values[good][::20] - truth), abs=1.5)
    assert found["ratio"] < 1

    done = geosonde(
        "validate", "--products", products, "--against", real("soundings/ecmwf_temp.bufr"), "--out", tmp_path
    )
    assert (done.returncode, "nothing matches in time and place" in done.stderr) == (1, True)
