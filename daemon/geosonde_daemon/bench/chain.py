"""Whole commands, timed from outside."""

import bz2
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import psutil
from platformdirs import user_cache_path

from geosonde.errors import InputError, ServiceError, SettingsError
from geosonde.inputs.instrument import instrument_on
from geosonde.inputs.satellite_files import parse_name
from geosonde_daemon.configuration import Source
from geosonde_daemon.new_site import create_site, settings_file

_GEOSONDE = sys.executable, "-m", "geosonde_daemon"
_FLOOR = """import sys, satpy
scene = satpy.Scene(reader=sys.argv[1], filenames=sys.argv[3:])
scene.load(names := sys.argv[2].split())
kept = [scene[name].compute(scheduler=SCHEDULER) for name in names]
"""
_CHAINS: dict[str, dict[str, tuple[str, ...]]] = {
    "chain": {"cloud mask, GII and TOZ at 3 × 3": ("--products=toz",), "every product at its defaults": ()},
    "pixels": {"cloud mask, GII and TOZ at 1 × 1": ("--products=toz", "--set=gii.field_of_regard=1")},
}


class Run(NamedTuple):
    """What a command took."""

    seconds: float
    gigabytes: float  # resident, of all its processes together, mapped files included
    output: str


def measure(command: Sequence[str | Path]) -> Run:
    """Run a command to its end."""
    with tempfile.TemporaryFile("w+") as output:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=output, stderr=output)
        family, seen = [process], start
        while process.poll() is None:
            with suppress(psutil.Error):
                if time.perf_counter() > seen + 0.5:
                    family, seen = [process, *process.children(recursive=True)], time.perf_counter()
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.04)
        seconds, text = time.perf_counter() - start, (output.seek(0), output.read())[1]
    if process.returncode:
        raise ServiceError(f"a command that was to be timed failed: {text[-2000:]}")
    return Run(seconds, peak / 1e9, text)


def run_bench(files: Sequence[Path], region: str, parts: Sequence[str], source: Source) -> None:
    """Print the figures of some parts."""
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}", flush=True)
    user_cache_path("geosonde").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="bench-", dir=user_cache_path("geosonde")) as name:
        folder = Path(name)
        if {"chain", "pixels", "daemon"} & set(parts):
            slots = _unpack(files, folder / "in") if files else _simulate(region, source, folder)
            print(
                f"The slot of {max(slots):%Y-%m-%d %H:%M}{'' if files else ', SIMULATED'}; region {region}", flush=True
            )
            _time_chains(slots, region, parts, source, folder)
            if "daemon" in parts:
                print(f"France in the running daemon, from the last file to GII: {_latency(slots, source, folder)}")
        from geosonde_daemon.bench import yardsticks

        for line in [
            *(yardsticks.kernels() if "kernels" in parts else ()),
            *(yardsticks.remap(folder) if "remap" in parts else ()),
        ]:
            print(line, flush=True)


def _time_chains(
    slots: dict[datetime, list[Path]], region: str, parts: Sequence[str], source: Source, folder: Path
) -> None:
    chains = {title: options for part in parts for title, options in _CHAINS.get(part, {}).items()}
    if not chains or not (name := parse_name(slots[max(slots)][0].name)):
        return
    script = _FLOOR.replace("SCHEDULER", repr("synchronous" if slots[max(slots)][0].suffix == ".nc" else "threads"))
    reading: tuple[str | Path, ...] = (
        sys.executable,
        "-c",
        script,
        name.format,
        " ".join(instrument_on(name.platform).thermal),
        *slots[max(slots)],
    )
    floor = sorted(measure(reading) for _ in range(3))[1]
    print(f"floor, satpy reading the thermal channels: {floor.seconds:.1f} s, {floor.gigabytes:.1f} GB", flush=True)
    settings = [f"--config={source.file}"] * bool(source.file) + [f"--set={each}" for each in source.overrides]
    common: tuple[str | Path, ...] = (
        *_GEOSONDE,
        "process",
        folder / "in",
        f"--out={folder / 'out'}",
        f"--from={max(slots).isoformat()}",
        *settings,
    )
    measure(
        [*common, f"--region={region}", "--products=ctth,amv,toz", "--set=gii.field_of_regard=16"]
    )  # warms the caches
    for title, options in chains.items():
        shutil.rmtree(folder / "out")
        run = measure([*common, f"--region={region}", *options])
        steps = ", ".join(f"{step} {seconds}" for step, seconds in re.findall(r": (\w+) in ([\d.]+) s", run.output))
        print(f"{title}: {run.seconds:.1f} s = {run.seconds / floor.seconds:.1f} × floor, {run.gigabytes:.1f} GB")
        print(f"  {steps}", *re.findall(r"; no amv: .*", run.output.replace(": no amv", "; no amv")), flush=True)


def _unpack(files: Sequence[Path], folder: Path) -> dict[datetime, list[Path]]:
    """Copy files into one folder, without their bz2. Return the satellite's by slot."""
    folder.mkdir()
    slots = defaultdict(list)
    for path in files:
        name = parse_name(path.name)
        plain = folder / (path.name.removesuffix(".bz2") if name else path.name)
        with bz2.open(path) if plain.name != path.name else path.open("rb") as given, plain.open("wb") as copy:
            shutil.copyfileobj(given, copy)
        if name and name.feed:
            slots[name.time].append(plain)
    if not slots:
        raise InputError(f"{files[0].parent}: no satellite files that geosonde knows")
    return slots


def _simulate(region: str, source: Source, folder: Path) -> dict[datetime, list[Path]]:
    from geosonde.simulation.feed import SimulatedFeed, deliver

    if region not in (regions := source.load().regions):
        raise SettingsError(f"unknown region {region!r}; known: {', '.join(sorted(regions))}")
    feed, run = SimulatedFeed(regions[region].area, user_cache_path("geosonde")), datetime(2025, 6, 21, tzinfo=UTC)
    deliver(feed.forecast(run, (0, 1)), folder / "made")
    for number in range(3):
        deliver(feed.slot(run + (number + 1) * feed.service.cycle), folder / "made")
    return _unpack(sorted((folder / "made").iterdir()), folder / "in")


def _latency(slots: dict[datetime, list[Path]], source: Source, folder: Path) -> str:
    if len(slots) < 2:
        return "not measured: it needs an earlier slot to warm the daemon"
    own = "paths={var = '../var'}", "processing.regions=france", "http.port=0", "log.format=json", "log.level=info"
    site, _ = create_site(folder / "site", Source(source.file, (*source.overrides, *own)))
    for path in set((folder / "in").iterdir()) - {path for paths in slots.values() for path in paths}:
        (site.nwp / path.name).hardlink_to(path)
    command = *_GEOSONDE, "run", f"--config={settings_file(folder / 'site')}"
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:  # noqa: S603
        try:
            for when in sorted(slots)[-3:]:
                for path in slots[when]:
                    (site.satellite / path.name).hardlink_to(path)
                start = time.time()
                for line in daemon.stderr or ():
                    if re.search(r'"slot (done|failed|skipped)"', line):
                        break
        finally:
            daemon.terminate()
    made = list(site.export.glob(f"*_GII_*{when:%Y%m%dT%H%M%S}Z.nc"))
    return f"{made[0].stat().st_ctime - start:.1f} s" if made else "not measured: these files give no GII of France"
