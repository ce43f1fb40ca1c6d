"""The bias correction, in a real daemon. Its forecast is made to pass for a real one."""

import json
import shutil

import numpy as np
import pytest

from geosonde.inputs.area import Area
from geosonde.physics import bias
from geosonde.simulation import hrit_writer
from geosonde.simulation.feed import SimulatedFeed, deliver
from tests.support.data import eccodes, rewrite_grib
from tests.support.site import RUN, at

SEA = {"latitude": 35.0, "longitude": -25.0, "width": 150, "height": 120}
SETTINGS = (
    "regions.sea={" + ", ".join(f"{key} = {value}" for key, value in SEA.items()) + "}",
    "processing.regions=sea",
    "processing.products=gii",
    *(f"bias_correction.{each}" for each in ("min_slots=2", "min_samples=300", "refit_hours=0.5", "window_days=0.02")),
)


def test_a_line_is_found_through_cloud_and_forecast_error():
    random = np.random.default_rng(0)
    true = random.uniform(250, 270, 20_000)
    observed, simulated = true - 2 - 0.02 * (true - 260), true + random.normal(0, 0.5, len(true))
    observed[:1000] -= random.exponential(3, 1000)
    left = bias.corrected(observed, bias.fit_line(observed, simulated, 0.03)) - true
    assert np.abs(left[1000:]).max() < 0.1


def test_a_bias_is_learned_named_warned_of_and_pinned(make_site, supply, tmp_path):
    feed, site, random = (
        SimulatedFeed(Area(**SEA), supply.cache),
        make_site("bias_correction.learn=true", *SETTINGS),
        np.random.default_rng(0),
    )
    deliver(feed.forecast(RUN, (0, 3)), tmp_path / "made")
    for path in (tmp_path / "made").iterdir():
        rewrite_grib(path, site.folders.nwp / path.name, lambda each: eccodes.codes_set(each, "centre", 255))

    def send(number, error):
        images = feed.images(at(number))
        if error:  # with thin cloud on 5 % of the sea, too faint for the mask
            veil = (random.random((8, 10)) < 0.05).repeat(15, axis=0).repeat(15, axis=1)
            images = {name: values - 1.0 * veil * name.startswith("IR_") for name, values in images.items()}
            images["IR_134"] += error
        deliver(dict(hrit_writer.hrit_files(feed.service, at(number), feed.window, images)), site.folders.satellite)
        site.reaches(number, region="sea")
        return site.attributes(number, region="sea")["bias_correction"]

    site.start()
    assert [send(0, 0), send(1, 0)] == ["none", "none"]
    assert send(2, 2).startswith("set 20250621T001500Z: ")
    send(3, 2)
    new, old = site.get("/api/bias")[1]["platforms"]["Meteosat-10"]["sets"]
    assert new["typical"]["IR_134"] - old["typical"]["IR_134"] == pytest.approx(-2, abs=0.1)
    assert abs(new["typical"]["IR_108"] - old["typical"]["IR_108"]) < 0.1
    site.until(lambda: "the bias correction of IR_134 jumped by" in site.warnings())
    assert send(4, 2).startswith("set 20250621T004500Z: ")
    residuals = [site.record(number, "sea").jobs["gii"].outcome.details["residual"] for number in (3, 4)]
    assert residuals[1] < residuals[0] / 2
    site.stop()

    site.config.write_text(site.config.read_text().replace('# pin = { Meteosat-11 = "20260301T000000Z" }', PIN))
    site.start()
    assert send(5, 2).startswith("set 20250621T001500Z: ")
    assert "pinned" in next(line for line in site.command("bias").stdout.splitlines() if "T001500Z" in line[:20])
    site.stop()
    shutil.rmtree(site.folders.bias)
    assert "20250621T001500Z.json does not exist" in site.command("check").stderr


PIN = 'pin = { Meteosat-10 = "20250621T001500Z" }'


def test_nothing_is_learned_from_a_simulated_forecast(make_site):
    site = (
        make_site("bias_correction.learn=true", "bias_correction.min_slots=1", "bias_correction.min_samples=50")
        .give_forecast()
        .start()
    )
    site.give(1)
    assert "no samples kept" in site.reaches(1).jobs["bias"].outcome.summary
    assert json.loads(site.command("bias", "--json").stdout) == {"platforms": {}}
