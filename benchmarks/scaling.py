"""Time and memory against size: regions of the real disc, a fine forecast, a simulated FCI disc, a disc of winds."""

import bz2
import re
import sys
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path
from satpy.readers.seviri_l1b_native_hdr import hrit_epilogue
from tests.support.data import DATA, redate
from tests.support.image_files import FCI_DISC, write_fci
from tests.support.site import GEOSONDE

from geosonde.inputs.terrain import Ground, load_ground
from geosonde.simulation import imagery
from geosonde.simulation.weather import Weather
from geosonde_daemon.bench.chain import measure
from geosonde_daemon.bench.yardsticks import write_global_step

_SLOT, _MADE_UP = datetime(2020, 9, 6, 0, 45, tzinfo=UTC), datetime(2025, 6, 21, tzinfo=UTC)
_STAND_IN = DATA / "nwp/stand_in_20200906"


def report(title: str, out: Path, *arguments: object) -> None:
    """Run a pass, after one that fills the caches, and print what it took."""
    command = [GEOSONDE, "process", f"--out={out}", *map(str, arguments)]
    measure([*command, "--products=cma"])
    run = measure(command)
    steps = ", ".join(f"{step} {seconds}" for step, seconds in re.findall(r": (\w+) in ([\d.]+) s", run.output))
    sizes = ", ".join(re.findall(r"[\d,]+ (?:pixels judged|winds)|(?<=of )[\d,]+ fields", run.output))
    print(f"{title}: {run.seconds:.1f} s, {run.gigabytes:.1f} GB ({steps}; {sizes})", flush=True)


def unpack(folder: Path, earlier: int = 0) -> None:
    """Unpack the real disc, relabelled as so many slots earlier."""
    folder.mkdir(exist_ok=True)
    for path in (DATA / "satellite/msg4_20200906_hrit").glob("*0045-*"):
        content = bytearray(bz2.decompress(path.read_bytes()))
        if "EPI" in path.name:
            record = np.frombuffer(content, hrit_epilogue, 1, int.from_bytes(content[4:8]))
            for end in ("ForwardScanStart", "ForwardScanEnd"):
                record["ImageProductionStats"]["ActualScanningSummary"][end]["Milliseconds"] -= 900_000 * earlier
        (folder / path.stem.replace("0045-", f"{_SLOT - earlier * timedelta(minutes=15):%H%M}-")).write_bytes(content)


def simulate_fci(folder: Path) -> None:
    """Write a disc, simulated on every fourth pixel, and its forecast."""
    folder.mkdir()
    ground = Ground(*(values[::4, ::4].copy() for values in load_ground(FCI_DISC, user_cache_path("geosonde"), 2)))
    images = imagery.observe(Weather(), "Meteosat-12", _MADE_UP, ground, (0, 0, FCI_DISC.height))
    fine = {name: values.repeat(4, axis=0).repeat(4, axis=1) for name, values in images.items()}
    write_fci(folder, _MADE_UP, (slice(0, 5568),) * 2, fine, range(1, 41))
    write_global_step(folder / "forecast", 1.0)


def main(parts: list[str]) -> None:
    """Print the figures of some parts."""
    user_cache_path("geosonde").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=user_cache_path("geosonde")) as name:
        folder = Path(name)
        unpack(real := folder / "real")
        for region in ("france", "europe", "africa", "disc") if "regions" in parts else ():
            report(region, folder / "out", real, _STAND_IN, f"--region={region}", "--products=toz")
        if "forecast" in parts:
            write_global_step(folder / "fine", 0.1)
            fine = redate(folder / "fine", folder / "redated", _SLOT, 0)
            report("the disc, with a simulated global 0.1° step", folder / "out", real, fine, "--products=toz")
        if "fci" in parts:
            simulate_fci(folder / "fci")
            report("a simulated FCI disc", folder / "out", folder / "fci", "--products=toz")
        if "winds" in parts:
            for earlier in (1, 2):
                unpack(real, earlier)
            options = f"--from={_SLOT.isoformat()}", "--set=amv.min_quality=0"
            report("every product, the disc tracked in copies of itself", folder / "out", real, _STAND_IN, *options)


if __name__ == "__main__":
    main(sys.argv[1:] or ["regions", "forecast", "fci", "winds"])
