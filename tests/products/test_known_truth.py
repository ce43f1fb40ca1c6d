import numpy as np

from tests.support.site import geosonde
from tests.support.taught_slot import AREA, TaughtSlot


def test_the_retrieval_improves_on_a_displaced_forecast(tmp_path):
    slot = TaughtSlot(tmp_path)
    region = [f"--set=regions.sea.{key}={value}" for key, value in AREA.items()]
    done = geosonde(
        "process", slot.satellite, slot.forecast, "--out", tmp_path, "--region=sea", "--products=toz", *region
    )
    assert done.returncode == 0, done.stderr
    errors, cloudy = slot.errors(tmp_path)
    ratios = {name: np.sqrt(np.nanmean(after**2) / np.nanmean(before**2)) for name, (before, after) in errors.items()}
    print(ratios)
    for name, limit in {"tpw": 0.85, "lpw_mid": 0.8, "lpw_high": 0.6, "lpw_low": 1.05}.items():
        assert ratios[name] <= limit, ratios
    assert np.isfinite(errors["tpw"][1][~cloudy]).mean() > 0.95
    assert np.isfinite(errors["tpw"][1][cloudy]).mean() < 0.1  # atop the trade inversion it is as warm as the sea
    for kind in (cloudy, ~cloudy):
        before, after = (np.sqrt(np.nanmean(error[kind] ** 2)) for error in errors["toz"])
        print(before, after)
        assert np.isfinite(errors["toz"][1][kind]).mean() > 0.9
        assert after < 7 < before
