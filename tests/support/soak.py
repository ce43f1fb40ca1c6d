"""A seeded soak: small simulated slots through the real daemon, with kills, gaps, duplicates and late files.

The same slots then go through an undisturbed `geosonde process`, and every value must agree.
"""

import argparse
import bz2
import os
import random
import shutil
import signal
import statistics
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import psutil

from geosonde.simulation.feed import deliver
from tests.support.site import REGION, RUN, Site, Supply, geosonde, is_alive, same_values, until

MISHAPS = "gap", "late file", "duplicate", "no epilogue", "kill daemon", "kill worker"
_TIMEOUT = 3.0
_SETTINGS = (
    f"satellite.timeout_seconds={_TIMEOUT}", "processing.max_attempts=5", "retention.interval_seconds=5",
    "retention.import_hours=0.01", "retention.work_hours=0.01", "archive.inputs=false", "retention.min_free_gb=0",
)  # fmt: skip


class Witness(threading.Thread):
    """Watches the export folder as a user would, and notes every version of every file that it sees."""

    def __init__(self, folder):
        super().__init__(daemon=True)
        self.folder, self.versions, self.done = folder, {}, threading.Event()

    def run(self):
        while not self.done.wait(0.02):
            self.look()

    def look(self):
        for entry in os.scandir(self.folder):
            if entry.is_file() and entry.inode() not in (seen := self.versions.setdefault(entry.name, {})):
                seen[entry.inode()] = entry.stat().st_size


def soak(folder, count, seed, mishap_rate):
    """Run the soak, raise AssertionError on any breach, and return its figures."""
    chance, supply = random.Random(seed), Supply(folder / "cache")
    # Kills stay out of the last third, so that one daemon lives long enough to show a leak.
    fates = {
        n: chance.choice(MISHAPS if n <= count * 2 / 3 else MISHAPS[:4])
        for n in range(1, count + 1)
        if chance.random() < mishap_rate
    }
    fates |= dict(enumerate(MISHAPS, 1))
    with Site(folder / "site", supply, *_SETTINGS) as site:
        (witness := Witness(site.folders.export)).start()
        site.start()
        usage = []
        for number in range(1, count + 1):
            if number % 96 == 1:
                forecast = supply.feed.forecast(RUN + timedelta(days=number // 96), (0, 6, 12, 18, 24))
                deliver(forecast, site.folders.nwp)
                deliver(forecast, folder / "reference/nwp")
            used = _disturb(site, number, fates.get(number), chance)
            for name, content in used.items():  # sparse, as they are nearly all zeros
                _write_sparse(folder / "reference/satellite" / name, content)
            if number > count * 2 / 3 + 1 and number not in fates:
                usage.append(_usage(site, number))
        site.until(lambda: not site.get("/api/slots?state=waiting")[1]["slots"])
        assert site.stop() == 0
        witness.done.set()
        witness.join()
        witness.look()
        _check(site, witness, count, fates, folder)
    thirds = [usage[: len(usage) // 3 or 1], usage[-(len(usage) // 3 or 1) :]]
    figures = {name: [statistics.median(row[name] for row in part) for part in thirds] for name in usage[0]}
    return {"slots": count, "mishaps": dict(Counter(fates.values())), **figures}


def _disturb(site, number, fate, chance):
    """Deliver one slot in random order, see it to its end, and return the files that its products should reflect."""
    files = list(site.supply.slot(number).items())
    chance.shuffle(files)
    files = dict(files)
    victim = next(name for name in files if ("EPI" in name if fate == "no epilogue" else "-0000" in name))
    held = {victim: files.pop(victim)} if fate in ("gap", "late file", "no epilogue") else {}
    deliver(files, site.folders.satellite)
    if fate == "duplicate":
        deliver({victim: files[victim], f"{victim}.bz2": bz2.compress(files[victim], 1)}, site.folders.satellite)
    elif fate == "kill worker":
        time.sleep(chance.uniform(0, 1.2))
        for worker in site.workers():
            with suppress(psutil.NoSuchProcess):
                worker.kill()
    elif fate == "kill daemon":
        for longest in (1.2, 5.0)[: chance.randint(1, 2)]:  # the second strikes during the recovery
            time.sleep(chance.uniform(0, longest))
            family = psutil.Process(site.process.pid).children(recursive=True)
            site.stop(signal.SIGKILL)
            until(lambda family=family: not any(map(is_alive, family)))
            site.start(wait=False)
        site.until(lambda: site.get("/readyz")[0] == 200)
    site.reaches(number, "failed" if fate == "no epilogue" else "done", "epilogue" if fate == "no epilogue" else "")
    if fate == "late file":
        deliver(held, site.folders.satellite)
        site.until(lambda: site.reaches(number).completeness == 1)
        files |= held
    return {} if fate == "no epilogue" else files


def _write_sparse(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for start in range(0, len(content), 4096):
            if (block := content[start : start + 4096]).strip(b"\0"):
                file.seek(start)
                file.write(block)
        file.truncate(len(content))


def _usage(site, number):
    daemon, (worker,) = psutil.Process(site.process.pid), site.workers()
    return {
        "daemon MB": daemon.memory_info().rss / 1e6,
        "worker MB": worker.memory_info().rss / 1e6,
        "open files": daemon.num_fds() + worker.num_fds(),
        "seconds a slot": sum(job.seconds for job in site.record(number).jobs.values()),
    }


def _check(site, witness, count, fates, folder):
    expected = {
        site.product(number, step).name: 2 if fates.get(number) == "late file" else 1
        for number in range(1, count + 1)
        for step in ("cma", "gii", "toz")
        if fates.get(number) != "no epilogue"
    }
    assert {name: len(versions) for name, versions in witness.versions.items()} == expected
    for name, versions in witness.versions.items():
        status = (site.folders.export / name).stat()
        assert versions[status.st_ino] == status.st_size, f"{name} was seen unfinished"
    reference = geosonde(
        "process",
        folder / "reference",
        "--out",
        folder / "undisturbed",
        "--region",
        "small",
        "--set",
        REGION,
        "--products=toz",
    )
    assert reference.returncode == 0, reference.stderr
    assert [
        name for name in expected if not same_values(site.folders.export / name, folder / "undisturbed" / name)
    ] == []
    assert "Traceback" not in site.output


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="geosonde-soak-"))
    print(f"Working in {folder}, which is kept if the soak fails.", flush=True)
    figures = soak(folder, arguments.slots, arguments.seed, mishap_rate=0.15)
    for name, value in figures.items():
        print(f"{name}: {f'{value[0]:.2f}, then {value[1]:.2f}' if isinstance(value, list) else value}")
    for name, (early, late) in ((name, value) for name, value in figures.items() if isinstance(value, list)):
        assert late < early * (1.5 if name.startswith("seconds") else 1.1), f"{name} grew"
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
