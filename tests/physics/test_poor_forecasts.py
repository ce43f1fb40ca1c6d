"""Both methods stay useful, and their errors honest, when the forecast is worse than the training's."""

import numpy as np
import pytest

from geosonde.inputs.fitted import Coefficients, load_climatology
from geosonde.inputs.forecast import Background
from geosonde.physics.emissivity import GRASS, SEA
from geosonde.physics.estimation import Status
from geosonde.physics.trust import Widening
from geosonde.settings import Settings
from geosonde.steps.sounders import GiiSounder, IshaiSounder
from geosonde.training import cases
from tests.support.poor_forecasts import THINNED, observe, trial

METHODS = "GII", "iSHAI"


@pytest.mark.parametrize("kind", ["displaced four times as far", "another season"])
def test_stated_errors_grow_with_the_forecasts(kind):
    scored = trial(kind)
    for method in METHODS:
        assert scored(method, "tpw").ratio < 0.68
        assert scored(method, "lpw_low").ratio < 1
        for name in ("tpw", "lpw_low", "lpw_mid", "k_index", "lifted_index", "skin_temperature", "toz"):
            assert 0.52 < scored(method, name).coverage < 0.85, (method, name)


def test_a_bias_in_the_carbon_dioxide_channel_does_not_become_water():
    scored = trial("13.4 µm 1.5 K too cold")
    assert max(scored("GII", "tpw", land).ratio for land in (False, True)) < 0.72
    assert max(scored("iSHAI", "tpw", land).ratio for land in (False, True)) < 0.9


@pytest.mark.parametrize("kind", THINNED)
def test_a_forecast_with_part_of_its_ozone_is_not_made_worse(kind):
    scored = trial(kind)
    for method in METHODS:
        assert scored(method, "toz").ratio < 0.95
        assert 0.5 < scored(method, "toz").coverage < 0.8


@pytest.mark.parametrize(
    ("cover", "forecast", "seen", "shown"),
    [(SEA, 272, 272, True), (SEA, 264, 256, False), (GRASS, 264, 256, True), (GRASS, 300, 262, False)],
)
def test_frozen_water_and_ground_far_colder_than_forecast_are_withheld(cover, forecast, seen, shown):
    files, one = Coefficients("Meteosat-10", None), np.ones(1, "f4")
    air = load_climatology().at(55 * one, 30), 1000 * one
    places = cases.Places(55 * one, 0 * one, np.array([cover]), 0 * one, 50 * one)
    case = cases.Cases(places, Background(*air, seen * one), Background(*air, forecast * one))
    observed = observe(case, files, np.random.default_rng(0))
    for sounder in GiiSounder(Settings(), files), IshaiSounder(Settings(), files, files.ishai):
        values = cases.retrieve_all(case, observed, sounder)
        assert values["status"][0] == (Status.RETRIEVED if shown else Status.IMPLAUSIBLE)
        assert np.isfinite(values["tpw"][0]) == shown


def test_errors_are_never_narrowed_nor_widened_on_a_few_fields():
    def of(humidity, ozone):
        return Widening.of({"humidity_scale": np.array(humidity), "ozone_scale": np.array(ozone)}.get)

    assert of([], []) == of([0.5] * 500, [np.nan] * 500) == of([100.0] * 5, [100.0] * 5) == (1, 1)
    assert of([4.0] * 500, [1.0] * 500) == (2, 2)
    assert of([np.nan] * 500, [9.0] * 500) == (1, 3)
