"""A site in a temporary folder, its real daemon, and small simulated slots to feed it."""

import json
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path

import psutil
import xarray as xr

from geosonde.inputs.area import Area
from geosonde.simulation.feed import SimulatedFeed, deliver
from geosonde.steps import USUAL_PRODUCTS
from geosonde.steps.task import Slot, product_name
from geosonde_daemon.configuration import Source
from geosonde_daemon.ledger import Ledger
from geosonde_daemon.new_site import create_site, settings_file

GEOSONDE = str(Path(sys.executable).with_name("geosonde"))
RUN = datetime(2025, 6, 21, tzinfo=UTC)
AREA = {"latitude": 36.5, "longitude": -7.0, "width": 90, "height": 60}  # the Gulf of Cádiz, within segment 7
REGION = "regions.small={" + ", ".join(f"{key} = {value}" for key, value in AREA.items()) + "}"
EVERYTHING = f"processing.products={','.join(USUAL_PRODUCTS)}"
_QUICK = (
    REGION,
    "processing.regions=small",
    "processing.products=cma,gii,toz",
    "bias_correction.learn=false",
    "nwp.settle_seconds=0.1",
    "nwp.gather_seconds=0.5",
    "processing.retry_seconds=0.2",
    "health.min_free_gb=0",
    "http.preload=false",
)
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def at(number):
    """Return the time of a slot."""
    return RUN + timedelta(minutes=15 * number)


def geosonde(*arguments, **options):
    """Run the command. It must never end in a traceback."""
    done = subprocess.run([GEOSONDE, *map(str, arguments)], capture_output=True, text=True, timeout=3000, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def until(condition, seconds=120, explain=lambda: ""):
    """Return the condition's value once it is true. The limit is only there to end a failing test."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s\n{explain()}"
        time.sleep(0.03)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def same_values(first, second):
    return xr.load_dataset(first).equals(xr.load_dataset(second))


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Supply:
    """Simulated files of one small area."""

    def __init__(self, cache):
        self.cache = cache

    @cached_property
    def feed(self):
        return SimulatedFeed(Area(**AREA), self.cache)

    @cached_property
    def forecast(self):
        return self.feed.forecast(RUN, (0, 6))

    def slot(self, number):
        """Return a slot's thermal files by name."""
        return {
            name: data
            for name, data in self.feed.slot(at(number)).items()
            if not any(c in name for c in ("VIS", "016_"))
        }


class Site:
    def __init__(self, folder, supply, *settings):
        self.supply, self.config, self.port = supply, settings_file(folder), free_port()
        self.folders, _ = create_site(folder, Source(None, (*_QUICK, f"http.port={self.port}", *settings)))
        if supply:  # shared, as computing the ground under a region takes a test longer than its slots do
            (shared := supply.cache / "ground").mkdir(parents=True, exist_ok=True)
            self.folders.cache.mkdir(parents=True, exist_ok=True)
            (self.folders.cache / "ground").symlink_to(shared)
        self.process, self._output = None, folder / "output.txt"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process and self.process.poll() is None:
            self.process.kill()
            self.process.wait()
        for folder in (self.folders.satellite, self.folders.archive, self.folders.work):
            shutil.rmtree(folder, ignore_errors=True)

    def start(self, wait=True, command=(GEOSONDE,), **options):
        with self._output.open("a") as output:
            self.process = subprocess.Popen([*command, "run", "--config", self.config], stderr=output, **options)
        if wait:
            self.until(lambda: self.get("/readyz")[0] == 200)
        return self

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(60)

    def command(self, *arguments):
        return geosonde(*arguments, "--config", self.config)

    def until(self, condition, seconds=120):
        def checked():
            assert not self.process or self.process.poll() is None, self.output
            return condition()

        return until(checked, seconds, lambda: self.output[-4000:])

    def get(self, route, method="GET"):
        """Return the status and the body, parsed if it is JSON."""
        try:
            response = _OPENER.open(
                urllib.request.Request(f"http://127.0.0.1:{self.port}{route}", method=method), timeout=20
            )
        except urllib.error.HTTPError as error:
            response = error
        except OSError:
            return None, None
        with response:
            body = response.read().decode()
        return response.status, json.loads(body) if "json" in response.headers["content-type"] else body

    def alarms(self):
        return {reason["check"]: reason["message"] for reason in self.get("/healthz")[1]["reasons"]}

    def warnings(self):
        return " ".join(warning["message"] for warning in self.get("/healthz")[1]["warnings"])

    def give_forecast(self):
        deliver(self.supply.forecast, self.folders.nwp)
        return self

    def give(self, number, without="nothing"):
        """Deliver a slot, and return the files held back: those with `without` in their name."""
        files = self.supply.slot(number)
        deliver({name: data for name, data in files.items() if without not in name}, self.folders.satellite)
        return {name: data for name, data in files.items() if without in name}

    def record(self, number, region="small", platform="Meteosat-10"):
        with Ledger(self.folders.ledger, read_only=True) as ledger:
            return ledger.slot(Slot(platform, region, at(number)))

    def reaches(self, number, state="done", reason="", **where):
        """Wait for a slot to be in a state, and return its record."""

        def reached():
            record = self.record(number, **where)
            return record if record and record.state == state and reason in record.reason else None

        return self.until(reached)

    def product(self, number, step="gii", region="small", platform="Meteosat-10"):
        return self.folders.export / product_name(step, Slot(platform, region, at(number)))

    def attributes(self, number, step="gii", **where):
        return xr.load_dataset(self.product(number, step, **where)).attrs

    def workers(self):
        children = psutil.Process(self.process.pid).children(recursive=True)
        found = []
        for child in children:
            with suppress(psutil.Error):
                found += [child] * ("spawn_main" in " ".join(child.cmdline()))
        return found

    @property
    def output(self):
        return self._output.read_text() if self._output.exists() else ""

    def log(self, event=None, **equal):
        lines = [
            json.loads(line) for line in self.output.splitlines(keepends=True) if line[0] == "{" and line[-1] == "\n"
        ]
        return [line for line in lines if event in (None, line["event"]) and equal.items() <= line.items()]
