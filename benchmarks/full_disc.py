"""The real full disc through the daemon: from its start to the last product, and the peak memory of all processes."""

import os
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from tests.support.data import DATA
from tests.support.site import Site


def main() -> None:
    """Print the figures of a first start, with nothing compiled or cached, and of a later one."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/numba"}
        for name in ("cold", "warm"):
            with Site(Path(folder, name), None, "processing.regions=disc") as site:
                site.folders.cache.symlink_to(folder)
                for path in (DATA / "satellite/msg4_20200906_hrit").glob("*0045-*"):
                    shutil.copyfile(path, site.folders.satellite / path.name)
                for path in (DATA / "nwp/stand_in_20200906").iterdir():
                    shutil.copyfile(path, site.folders.nwp / path.name)
                start, peak = time.monotonic(), 0
                daemon = psutil.Process(site.start(wait=False, env=environment).process.pid)
                while not site.log("slot done") and not site.log("slot failed"):
                    with suppress(psutil.NoSuchProcess):
                        peak = max(peak, sum(each.memory_info().rss for each in (daemon, *daemon.children(True))))
                    time.sleep(0.2)
                steps = ", ".join(f"{line['step']} {line['seconds']:.1f}" for line in site.log("job done"))
                print(f"{name}: {time.monotonic() - start:.0f} s, {peak / 1e9:.1f} GB ({steps})")


if __name__ == "__main__":
    main()
