"""Simulated scenes whose forecast is worse than the shipped errors expect. Run it for the figures in the manual.

Radiances are the fast model's, with noise, so only the forecast is on trial.
"""

import tempfile
from pathlib import Path

import numpy as np

from geosonde.inputs.fitted import Coefficients
from geosonde.inputs.terrain import Terrain
from geosonde.physics.derived import derive
from geosonde.physics.emissivity import SEA
from geosonde.physics.rtm import simulate
from geosonde.settings import Settings
from geosonde.steps.sounders import GiiSounder, ishai_sounder
from geosonde.training import cases
from geosonde.validation.scores import Matches, score
from tests.support.data import eccodes, real, rewrite_grib

OCTOBER, MARCH = "gfs_2p5_2011100800_f072", "gfs_2p5_2017032200_f000"
# What is left of the ozone of March, which alone has it on every level: the least and most hPa, and the total.
THINNED = {
    "ozone: total alone": (0, 0, True),
    "ozone: 10 to 100 hPa and total": (10, 100, True),
    "ozone: 10 to 100 hPa alone": (10, 100, False),
    "ozone: every level alone": (0, 1100, False),
    "ozone: none": (0, 0, False),
}
DISPLACED = {"usual": 1, "displaced twice as far": 2, "displaced four times as far": 4}
KINDS = *DISPLACED, "another season", "13.4 µm 1.5 K too cold", "ozone 3 % off", *THINNED


def _thinned(path, target, least, most, total):
    def wanted(handle):
        name = eccodes.codes_get(handle, "shortName")
        return least <= eccodes.codes_get(handle, "level") <= most if name == "o3mr" else total or name != "tozne"

    return rewrite_grib(path, target, wanted)


def draw(kind, count, work, random):
    """Return some cases of a kind, and what their forecast lacks."""
    october, march = (real(f"nwp/forecasts/{name}.grib2") for name in (OCTOBER, MARCH))

    def read(path):
        return cases.read_fields(path, Settings(), work)[0]

    truth = forecast = read(march if kind in THINNED else october)
    places = cases.draw_places(truth, Terrain(), count, 65, random)
    if kind == "another season":
        return cases.paired(truth, forecast := read(march), places), forecast.substitutes
    if kind in THINNED:
        forecast = read(_thinned(march, work / "thinned", *THINNED[kind]))
    drawn = cases.displaced(forecast, places, random, DISPLACED.get(kind, 1))
    drawn = drawn._replace(truth=truth.at(*drawn.places[:4]))
    return cases.with_ozone_errors(drawn, random) if kind == "ozone 3 % off" else drawn, forecast.substitutes


def observe(drawn, files, random):
    return cases.observe(drawn, files.platform, lambda air, *view: simulate(files.model, *air, *view)[0], random)


def trial(kind, count=2000, coefficients=None):
    """Return what gives a method's `Score` of a quantity, over sea or over land."""
    random, files = np.random.default_rng(2), Coefficients("Meteosat-10", coefficients)
    with tempfile.TemporaryDirectory() as work:
        drawn, lacking = draw(kind, count, Path(work), random)
    observed = observe(drawn, files, random)
    observed["IR_134"] -= 1.5 * kind.startswith("13.4")
    sounders = {"GII": GiiSounder(Settings(), files), "iSHAI": ishai_sounder(Settings(), files, bool, lacking)}
    known = derive(*drawn.truth), drawn.places.cover != SEA, drawn.places.zenith
    found = {
        name: Matches(cases.retrieve_all(drawn, observed, each, lacking), *known) for name, each in sounders.items()
    }
    return lambda method, name, land=False: score(found[method], name, found[method].land == land)


if __name__ == "__main__":
    print(
        "Over sea: the forecast's rms error; then GII's and iSHAI's as a share of it, and the % within the stated one"
    )
    for kind in KINDS:
        scored = trial(kind, 8000)
        for name in ("toz",) if "ozone" in kind else ("tpw", "lifted_index", "toz"):
            both = [scored(method, name) for method in ("GII", "iSHAI")]
            shares = "".join(f"{each.ratio:8.2f}{each.coverage:5.0%}" for each in both)
            print(f"{kind:32}{name:14}{both[0].forecast:6.1f}{shares}")
