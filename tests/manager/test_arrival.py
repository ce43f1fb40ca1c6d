"""How files come, against the real daemon."""

import bz2
import os
import shutil
import threading
from contextlib import closing

import pytest
from watchdog.events import EventsLostEvent

from geosonde.inputs.area import Area
from geosonde.simulation.feed import SimulatedFeed, deliver
from geosonde.simulation.hrit_writer import Service
from geosonde_daemon.records import Moment
from geosonde_daemon.scanner import Scanner
from geosonde_daemon.watching import Watcher
from tests.support.site import AREA, Site, at, same_values, until

_WAKING = {
    "events alone": ("processing.scan_seconds=3600", "health.loop_seconds=0"),
    "no events": ("processing.scan_seconds=0.2", "processing.use_events=false"),
}


@pytest.fixture(scope="module", params=_WAKING)
def site(request, tmp_path_factory, supply):
    """One daemon for each way of being woken. Each test has slots of its own."""
    with Site(tmp_path_factory.mktemp("arrival"), supply, *_WAKING[request.param]) as site:
        yield site.give_forecast().start()


def runs(site, number):
    return len(site.log("job started", step="toz", slot=f"{at(number):%Y-%m-%dT%H:%M:%SZ}"))


def in_place(source, target):
    shutil.copyfile(source, target)


def renamed(source, target):
    shutil.copyfile(source, partial := target.with_name("incoming.tmp"))
    partial.rename(target)


def packed_twice(source, target):
    target.with_name(f"{target.name}.bz2").write_bytes(bz2.compress(source.read_bytes(), 1))
    renamed(source, target)


METHODS = [in_place, renamed, os.rename, os.link, os.symlink, packed_twice]


@pytest.mark.parametrize("method", METHODS)
def test_every_way_of_delivering_makes_the_slot_once(site, tmp_path, method):
    number = 1 + METHODS.index(method)
    deliver(site.supply.slot(number), tmp_path)
    for path in sorted(tmp_path.iterdir(), reverse=True):
        method(path, site.folders.satellite / path.name)
    assert site.reaches(number).degradation == []
    assert runs(site, number) == 1


def test_a_segment_written_in_two_halves_is_waited_for_by_name(site):
    ((name, content),) = site.give(7, without="IR_108").items()
    site.reaches(7, "waiting", "IR_108 segment 7")
    with (site.folders.satellite / name).open("wb", buffering=0) as file:
        file.write(content[:1_000_000])
        site.reaches(7, "waiting", "cut off")
        assert "waiting for IR_108 segment 7" in site.command("status", "--text").stdout
        file.write(content[1_000_000:])
        assert site.reaches(7).degradation == []


def test_a_finished_slot_is_not_repeated_when_its_files_are_announced_again(site):
    site.give(8)
    site.reaches(8)
    site.give(8)
    for path in site.folders.satellite.iterdir():
        os.utime(path, follow_symlinks=False)
    deliver(
        {"notes.txt": b"", "H-000-MSG3__-MSG3________-HRV______-000001___-202506210200-__": b""}, site.folders.satellite
    )
    site.give(9)
    site.reaches(9)
    assert runs(site, 8) == 1


def test_files_are_found_after_the_folder_is_deleted_and_made_again(site):
    site.until(lambda: shutil.rmtree(site.folders.satellite, ignore_errors=True) or True)
    site.give(10)
    site.reaches(10)
    site.give(11)
    site.reaches(11)


def test_a_late_segment_remakes_a_flagged_slot(make_site):
    site = (
        make_site("processing.use_events=false", "processing.scan_seconds=0.2", "satellite.timeout_seconds=1")
        .give_forecast()
        .start()
    )
    held = site.give(1, without="IR_120")
    site.reaches(1)
    assert site.attributes(1)["degradation"].startswith("IR_120 missing; retrieved without IR_120")
    assert "IR_120 missing" in site.warnings()
    deliver(held, site.folders.satellite)
    site.until(lambda: not site.reaches(1).degradation)
    assert (site.attributes(1)["degradation"], runs(site, 1)) == ("none", 2)


def test_events_resume_when_a_watched_folder_is_replaced(tmp_path):
    (folder := tmp_path / "import").mkdir()
    with closing(Watcher([folder], lambda: None)) as watcher:
        watcher.take()
        folder.rmdir()
        folder.mkdir()
        until(lambda: watcher.take()[1])
        (folder / "file").touch()
        until(lambda: str(folder / "file") in watcher.take()[0])


def test_lost_events_ask_for_a_thorough_scan_which_finds_what_others_miss(tmp_path):
    (path := tmp_path / "forecast").write_bytes(b"GRIB\0\0\0\2")
    for number in range(400):  # so that it is not among the files that are looked at every time
        (tmp_path / str(number)).touch()
    scanner, woken = Scanner({tmp_path: True}), threading.Event()
    for now in (0, 10):
        scanner.scan(Moment(now, now))
    watcher = Watcher([], woken.set)
    watcher.dispatch(EventsLostEvent(str(tmp_path)))
    assert (woken.is_set(), watcher.take()[1], watcher.take()[1]) == (True, True, False)
    for each in tmp_path.iterdir():
        each.write_bytes(b"more")
    first = scanner.scan(Moment(20, 20))
    assert len(first) < 401
    assert len(first | scanner.scan(Moment(21, 21), thorough=True)) == 401
    assert "not a GRIB file" in scanner.files[str(path)].problem


def test_after_an_outage_the_newest_slot_goes_first(make_site):
    site = make_site().give_forecast()
    for number in (2, 1, 3):
        site.give(number)
    site.start().reaches(1)
    assert [line["slot"][11:16] for line in site.log("slot done")] == ["00:45", "00:30", "00:15"]


def test_the_order_of_forecast_and_image_does_not_matter(site, make_site):
    site.give(12)
    site.reaches(12)
    other = make_site().start()
    other.give(12)
    other.reaches(12, "waiting", "a forecast that brackets 2025-06-21 03:00")
    other.give_forecast().reaches(12)
    assert same_values(site.product(12), other.product(12))


def test_a_fall_back_is_flagged_in_the_product_and_in_health(make_site, supply):
    site = make_site("nwp.wait_seconds=0.5")
    deliver(dict([min(supply.forecast.items())]), site.folders.nwp)
    site.start().give(2)
    site.reaches(2)
    assert "the nearest step, valid 2025-06-21 00:00" in site.attributes(2, "cma")["degradation"]
    assert "nearest step" in site.warnings()
    assert "ends at 2025-06-21 00:00" in site.alarms()["forecast_running_out"]
    site.give_forecast().until(lambda: not site.alarms())


def test_several_feeds_and_regions_each_with_its_own_settings(make_site, supply):
    inner = AREA | {"width": 30, "height": 30}
    site = (
        make_site(
            "regions.inner={"
            + ", ".join(f"{key} = {value}" for key, value in inner.items())
            + ", gii = {field_of_regard = 1}}",
            "processing.regions=small,inner",
            "processing.workers=2",
            'feeds.rss={regions = ["inner", "southern-africa"], products = ["cma"]}',
            'feeds.iodc={regions = ["inner"]}',
        )
        .give_forecast()
        .start()
    )
    for service, time in (
        (Service("Meteosat-11", 9.5, "RSS"), at(1).replace(minute=20)),
        (Service("Meteosat-9", 45.5, "IODC"), at(1)),
    ):
        deliver(SimulatedFeed(Area(**inner), supply.cache, service).slot(time), site.folders.satellite)
    site.give(1)
    site.until(
        lambda: (
            len(site.log("slot done")) == 4 and site.log("slot skipped", reason="this service does not scan the region")
        )
    )
    made = sorted("_".join(path.stem.split("_")[-4:-1]) for path in site.folders.export.glob("*.nc"))
    lines = "MSG3_small", "MSG3_inner", "MSG2_inner"
    assert made == sorted(
        ["CMA_MSG4_inner", *(f"{product}_{line}" for product in ("CMA", "GII", "TOZ") for line in lines)]
    )
    assert '"field_of_regard": 1' in site.attributes(1, region="inner", platform="Meteosat-9")["settings"]
    assert '"field_of_regard": 3' in site.attributes(1)["settings"]
