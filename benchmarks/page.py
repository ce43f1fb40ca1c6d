"""How soon the page shows a first map and a sounding of the real full disc, in a daemon that has not yet served it."""

import shutil
import tempfile
import time
from pathlib import Path

from tests.support.browser import chromium, drawn
from tests.support.data import DATA
from tests.support.site import Site


def main() -> None:
    """Print the two times."""
    settings = "processing.regions=disc", "http.preload=true"
    with tempfile.TemporaryDirectory() as folder, Site(Path(folder), None, *settings) as site:
        for path in (DATA / "satellite/msg4_20200906_hrit").glob("*0045-*"):
            shutil.copyfile(path, site.folders.satellite / path.name)
        shutil.copytree(DATA / "nwp/stand_in_20200906", site.folders.nwp, dirs_exist_ok=True)
        site.start().until(lambda: site.log("slot done"), 600)
        with chromium() as browser:
            page = browser.new_page(viewport={"width": 1400, "height": 900})
            start = time.monotonic()
            page.goto(f"http://127.0.0.1:{site.port}/")
            drawn(page)
            clicked = time.monotonic()
            page.mouse.click(800, 290)  # the Sahara
            page.wait_for_selector('svg[aria-label="Skew-T"]')
            print(
                f"first map: {clicked - start:.1f} s; a sounding, clicked at once: {time.monotonic() - clicked:.1f} s"
            )


if __name__ == "__main__":
    main()
