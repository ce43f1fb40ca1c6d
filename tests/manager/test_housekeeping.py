"""Retention, the archive, and reprocessing from it."""

import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing

import psutil
import pytest

from geosonde.errors import ServiceError
from geosonde.settings import Settings
from geosonde.simulation.feed import deliver
from geosonde.steps.task import Slot, store_name
from geosonde_daemon import archive
from geosonde_daemon.folders import Folders, holding
from geosonde_daemon.housekeeping import Housekeeping
from geosonde_daemon.ledger import Ledger
from geosonde_daemon.records import SlotRecord, State
from tests.manager.test_faults import small_disk
from tests.support.site import GEOSONDE, at, free_port, is_alive, same_values, until

SEGMENT = "H-000-MSG3__-MSG3________-IR_108___-000007___-202506210015-__"
PRODUCT = "geosonde_GII_MSG3_small_20250621T001500Z.nc"


@pytest.fixture
def folders(tmp_path):
    (made := Folders.of(Settings(paths={"var": tmp_path / "var"}).paths)).create()
    return made


def tidy(folders, hours, in_use=(), **retention):
    with Ledger(folders.ledger) as ledger:
        settings = Settings(retention={"min_free_gb": 0} | retention)
        work = Housekeeping(
            settings, folders, ledger, lambda: set(map(str, in_use)), at(96), time.time() + hours * 3600
        )
        work.by_age()
        work.by_space()
    return work


def files(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir() or path.is_symlink())


def test_things_go_in_their_time_and_unknown_files_too(folders):
    deliver(
        {SEGMENT: b"image", SEGMENT.replace("IR_108", "HRV___"): b"", "junk": b"", ".hidden.part": b""},
        folders.satellite / "deep",
    )
    deliver({PRODUCT: b"product", "junk": b""}, folders.export)
    deliver({"geosonde.log": b"", "geosonde.log.1": b""}, folders.log)
    tidy(folders, 23)
    assert len(files(folders.satellite)) == 4
    tidy(folders, 25)
    assert (files(folders.satellite), len(files(folders.export))) == ([], 2)
    tidy(folders, 49)
    kept = [
        f"2025/06/21/{name}{suffix}"
        for name in (f"products/{PRODUCT}", f"satellite/{SEGMENT}")
        for suffix in ("", ".sha256")
    ]
    assert (files(folders.export), files(folders.archive)) == ([], kept)
    subprocess.run(
        ["sha256sum", "--check", f"{PRODUCT}.sha256"], cwd=folders.archive / "2025/06/21/products", check=True
    )
    tidy(folders, 31 * 24)
    assert (list(folders.archive.iterdir()), files(folders.log)) == ([], ["geosonde.log"])


def test_nothing_needed_and_nothing_outside_is_touched(folders, tmp_path):
    deliver({"precious": b"x"}, outside := tmp_path / "outside")
    deliver({SEGMENT: b"needed"}, folders.satellite)
    for folder in (folders.satellite, folders.export, folders.work, folders.archive, folders.quarantine):
        (folder / "to-folder").symlink_to(outside)
        (folder / "to-file").symlink_to(outside / "precious")
    tidy(folders, 1e5, [folders.satellite / SEGMENT])
    assert (files(outside), (folders.satellite / SEGMENT).exists()) == (["precious"], True)
    assert not list(tmp_path.glob("var/**/to-file"))


def test_a_reprocessing_keeps_its_inputs_while_it_runs(folders):
    deliver({SEGMENT: b"x"}, day := archive.folder_of(folders.archive, at(0), archive.SATELLITE))
    deliver({"inputs": bytes(day)}, work := folders.work / "reprocess-1")
    with holding(work / "lock", ""):
        tidy(folders, 1e5)
        assert (day / SEGMENT).exists()
        assert work.exists()
    tidy(folders, 1e5)
    assert files(folders.archive) == files(folders.work) == []


def test_forecast_steps_stay_while_a_slot_to_come_may_want_them(folders):
    steps = {
        "past": (0, 24),
        "superseded": (0, 108),
        "far ahead": (0, 480),
        "before": (96, 96),
        "after": (96, 120),
        "next": (96, 144),
    }
    for name, (run, valid) in steps.items():
        (folders.work / "nwp" / store_name(at(run), at(valid), name)).mkdir(parents=True)
    tidy(folders, 100)
    assert {path.name.split("_")[2] for path in folders.work.glob("nwp/*")} == {"far ahead", "before", "after", "next"}


def test_nothing_is_removed_unless_its_copy_is_verified(folders, monkeypatch):
    deliver({PRODUCT: b"product"}, folders.export)
    monkeypatch.setattr(shutil, "copyfile", lambda source, target: target.write_bytes(b"prodvct"))
    assert "another checksum" in tidy(folders, 49).problems[0]
    assert (files(folders.export), files(folders.archive)) == ([PRODUCT], [])


def test_a_different_input_of_the_same_name_is_kept_beside_the_first(tmp_path):
    for content in (b"one", b"two", b"one"):
        deliver({"latest.grib": content}, tmp_path)
        archive.store(tmp_path / "latest.grib", tmp_path / "day", replace=False)
    assert sorted(path.read_bytes() for path in tmp_path.glob("day/**/latest.grib")) == [b"one", b"two"]


def test_a_short_disk_loses_its_oldest_archive_first_and_nothing_recent(folders, tmp_path):
    with small_disk(tmp_path / "var", 10):
        folders.create()
        deliver({PRODUCT: bytes(2_000_000)}, folders.export)
        for name in "abc":
            time.sleep(0.02)
            deliver({name: bytes(2_000_000)}, folders.archive)
        tidy(folders, 2, min_free_gb=0.005)
        assert files(folders.archive) == ["a", "b", "c"]
        tidy(folders, 4, min_free_gb=0.005)
        assert (files(folders.archive), files(folders.export)) == (["c"], [PRODUCT])


def test_the_ledger_forgets_old_slots_unless_their_files_remain(folders):
    slots = [Slot("Meteosat-10", "disc", at(number)) for number in range(4)]
    records = [SlotRecord("prime", State.DONE, closed=closed) for closed in (10, 10, 99)] + [SlotRecord("prime")]
    with Ledger(folders.ledger) as ledger:
        ledger.save(dict(zip(slots, records, strict=True)))
        ledger.prune(50, {("Meteosat-10", at(1))}, ())
        assert ledger.recent_slots(9) == dict(zip(slots[1:], records[1:], strict=True))


def test_a_ledger_of_a_later_format_is_refused_and_left_alone(folders):
    with closing(sqlite3.connect(folders.ledger)) as connection:
        connection.execute("PRAGMA user_version = 99")
    with pytest.raises(ServiceError, match="format 99"):
        Ledger(folders.ledger)


def test_a_period_is_reprocessed_from_the_archive_resumably_beside_the_daemon(make_site, tmp_path):
    site = make_site("retention.interval_seconds=0.3", "retention.import_hours=0.0003").give_forecast().start()
    for number in (1, 2, 3, 4):
        site.give(number)
    for number in (1, 2, 3, 4):
        site.reaches(number)
    site.until(lambda: files(site.folders.satellite) == files(site.folders.nwp) == [])
    before = {number: site.product(number).stat().st_mtime_ns for number in (1, 2, 3, 4)}
    shutil.copytree(site.folders.export, tmp_path / "first")
    rotten = next(site.folders.archive.rglob("*IR_134*0015-__"))
    rotten.write_bytes(rotten.read_bytes()[:-1] + b"!")

    command = ["reprocess", "--from", "2025-06-21", "--to", "2025-06-21T00:45"]
    first = subprocess.Popen([GEOSONDE, *command, "--config", site.config], stderr=subprocess.PIPE, text=True)
    next(line for line in first.stderr if "00:30: scene" in line)
    assert {child.nice() for child in psutil.Process(first.pid).children()} == {19}
    first.send_signal(signal.SIGKILL)
    first.communicate()
    redone = site.product(3).stat().st_mtime_ns
    site.give(5)
    second = site.command(*command)
    assert (second.returncode, "resuming: 1 slots" in second.stderr, "Wrote 9 products" in second.stdout) == (
        0,
        True,
        True,
    )
    assert f"{rotten}: damaged in the archive" in second.stderr
    assert site.product(3).stat().st_mtime_ns == redone
    assert [site.product(number).stat().st_mtime_ns > made for number, made in before.items()] == [
        True,
        True,
        True,
        False,
    ]
    assert all(same_values(site.product(number), tmp_path / "first" / site.product(number).name) for number in (2, 3))
    assert site.record(1).degradation[:2] == ["IR_134 missing", "retrieved without IR_134"]
    site.reaches(5)
    assert not list(site.folders.work.glob("reprocess-*"))
    assert site.command("reprocess", "--from", "2020-01-01", "--to", "2020-01-02").returncode == 1
    assert site.command("reprocess", "--from", "yesterday", "--to", "2020-01-02").returncode == 2


def test_dask_gives_the_same_values_with_a_worker_killed_mid_job(make_site, tmp_path):
    dask, address = GEOSONDE.replace("bin/geosonde", "bin/dask"), f"tcp://127.0.0.1:{free_port()}"
    local = make_site(folder=tmp_path / "local").give_forecast().start()
    remote = (
        make_site("processing.executor=dask", f"processing.dask_scheduler={address}", "processing.workers=2")
        .give_forecast()
        .start()
    )
    local.give(1)
    remote.until(lambda: "no worker can be started" in remote.alarms().get("failing_jobs", ""))  # no scheduler yet
    quiet = {"stderr": subprocess.DEVNULL, "cwd": tmp_path}
    http = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    cluster = [psutil.Popen([dask, "scheduler", "--host", address, *http], **quiet)]
    cluster += [
        psutil.Popen([dask, "worker", address, "--host", "127.0.0.1", "--no-nanny", "--nthreads", "1", *http], **quiet)
        for _ in range(2)
    ]
    try:
        remote.until(lambda: len(remote.log("job done", step="nwp")) == 2)
        remote.give(1)
        remote.until(lambda: remote.log("job started", step="scene"))
        victim = until(
            lambda: next(
                (
                    worker
                    for worker in cluster[1:]
                    if any("geosonde_daemon.worker" in child.cmdline() for child in worker.children())
                ),
                None,
            )
        )
        orphans = victim.children()
        victim.kill()
        remote.reaches(1)
        assert not any(map(is_alive, orphans))
    finally:
        for process in cluster:
            process.kill()
            process.wait()
    local.reaches(1)
    assert all(same_values(local.product(1, step), remote.product(1, step)) for step in ("cma", "gii", "toz"))
