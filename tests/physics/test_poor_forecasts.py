"""Both methods stay useful, and their errors honest, when the forecast is worse than the training's."""

import numpy as np
import pytest

from geosonde.physics.trust import Widening
from tests.support.poor_forecasts import THINNED, trial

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


def test_errors_are_never_narrowed_nor_widened_on_a_few_fields():
    def of(humidity, ozone):
        return Widening.of({"humidity_scale": np.array(humidity), "ozone_scale": np.array(ozone)}.get)

    assert of([], []) == of([0.5] * 500, [np.nan] * 500) == of([100.0] * 5, [100.0] * 5) == (1, 1)
    assert of([4.0] * 500, [1.0] * 500) == (2, 2)
    assert of([np.nan] * 500, [9.0] * 500) == (1, 3)
