import re
import shlex
import signal
import subprocess

import pytest

from geosonde.simulation.feed import deliver
from tests.support.data import ROOT
from tests.support.site import GEOSONDE, free_port, geosonde

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_python_example_runs():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/products.md").read_text(), re.DOTALL)
    exec(code, names := {})
    assert 285 < names["seen"].brightness_temperature.sel(channel="IR_108") < 300


def commands(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    return [
        shlex.split(line, comments=True)[1:]
        for block in blocks
        for line in block.splitlines()
        if line.startswith("geosonde")
    ]


def test_the_first_slot_goes_as_the_manual_says(tmp_path, supply):
    deliver(supply.slot(1), tmp_path / "images")
    deliver(supply.forecast, tmp_path / "forecasts")
    port = f"--set=http.port={free_port()}"
    for arguments in commands(ROOT / "docs/first-slot.md"):
        if arguments[0] == "run":
            with subprocess.Popen(
                [GEOSONDE, *arguments, port], cwd=tmp_path, stderr=subprocess.PIPE, text=True
            ) as daemon:
                assert '"started"' in daemon.stderr.readline()
                daemon.send_signal(signal.SIGTERM)
            assert daemon.returncode == 0
        else:
            done = geosonde(*arguments, port, cwd=tmp_path)
            assert done.returncode == 0, done.stdout + done.stderr
    assert len(list(tmp_path.glob("products/pictures/*.png"))) == 6
    assert (tmp_path / "sounding.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_option_that_is_shown_exists(page):
    for arguments in commands(page):
        offered = geosonde(*arguments[: 1 + (arguments[0] == "train")], "--help").stdout
        assert [each for each in arguments if each.startswith("--") and f"{each} " not in offered] == []
