"""The daemon's idle load and its reaction time, with 50,000 files in the import folder and a year in the ledger."""

import os
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import psutil
from tests.support.site import Site, Supply, at

from geosonde.simulation.feed import deliver
from geosonde.steps.task import Slot
from geosonde_daemon.ledger import Ledger

_FILES, _SLOTS = 50_000, 365 * 96
_WINDOW = 600  # s, long enough to hold a round of housekeeping and a thorough scan


def main() -> None:
    """Print both."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Site(Path(folder, "site"), Supply(Path(folder, "cache")), "http.preload=true") as site,
    ):
        site.give_forecast().start().give(1)
        record = site.reaches(1)
        site.stop()
        with Ledger(site.folders.ledger) as ledger:
            old = replace(record, parts=None)
            ledger.save({Slot("Meteosat-10", "small", at(-number)): old for number in range(1, _SLOTS)})
        # The finished slots of the last two months, whole, as links to save room.
        originals = list(site.folders.satellite.iterdir())
        for number in range(1, _FILES // len(originals)):
            for path in originals:
                os.link(path, path.with_name(path.name.replace(f"{at(1):%Y%m%d%H%M}", f"{at(-number):%Y%m%d%H%M}")))
        began = time.monotonic()
        daemon = psutil.Process(site.start().process.pid)
        print(f"start: {time.monotonic() - began:.1f} s")
        time.sleep(20)

        family = [daemon, *daemon.children(True)]
        before = sum(sum(each.cpu_times()[:2]) for each in family)
        time.sleep(_WINDOW)
        print(f"idle: {(sum(sum(each.cpu_times()[:2]) for each in family) - before) / _WINDOW:.2%} of one core")

        delays = []
        for number in range(2, 12):
            last = site.give(number, without="EPI")
            time.sleep(1)
            sent = time.monotonic()
            deliver(last, site.folders.satellite)
            site.until(lambda number=number: site.record(number).jobs["scene"].started)
            delays.append(time.monotonic() - sent)
            site.reaches(number)
        print(f"last file to first job: median {statistics.median(delays):.2f} s, most {max(delays):.2f} s")


if __name__ == "__main__":
    main()
