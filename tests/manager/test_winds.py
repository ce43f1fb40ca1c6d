"""The winds' dependence on earlier slots, in the daemon."""

import sys

import numpy as np
import xarray as xr

from tests.support.site import at


def test_winds_are_skipped_with_the_reason_and_made_when_the_slot_turns_up(make_site, tmp_path):
    note = f"open({str(tmp_path / 'seen')!r}, 'a').write('.')"
    task = f"tasks.note={{after = 'cma', command = ['{sys.executable}', '-c', \"{note}\"]}}"
    site = make_site("processing.products=gii,amv", "amv.spacing=6", "amv.max_speed=30", task).give_forecast().start()
    site.give(1)
    site.give(3)
    job = site.reaches(3).jobs["amv"]
    assert (job.state, job.reason) == ("skipped", "it needs the slot of 2025-06-21 00:30")
    before = site.product(3).stat().st_mtime_ns
    site.give(2)
    site.until(lambda: site.record(3).jobs["amv"].state == "done" and site.record(3).state == "done")
    assert "00:00" in site.reaches(2).jobs["amv"].reason
    assert site.product(3).stat().st_mtime_ns == before
    site.until(lambda: (tmp_path / "seen").exists() and len((tmp_path / "seen").read_text()) >= 3)
    assert site.get("/healthz")[0] == 200
    site.stop()
    assert (tmp_path / "seen").read_text() == "..."

    winds = xr.load_dataset(site.product(3, "amv"))
    assert winds.sizes["wind"] > 5
    assert abs(winds.time.values[0] - np.datetime64(at(2).replace(tzinfo=None))) < np.timedelta64(13, "m")
    drift = 0.4 * 111_200 * np.cos(np.radians(36.5)) / 3600  # of the simulated weather
    np.testing.assert_allclose([winds.u.median(), winds.v.median()], [drift, 0], atol=0.7)
