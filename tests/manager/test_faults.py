"""What goes wrong, against the real daemon."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta

import psutil
import pytest
import time_machine
import xarray as xr

from geosonde.simulation.feed import deliver
from geosonde_daemon.configuration import Source
from geosonde_daemon.service import Service
from tests.support.site import free_port, is_alive, until


@contextmanager
def small_disk(folder, megabytes):
    """Mount a real file system of this size, and yield a function that sets its mount options."""
    command = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True, check=False).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    try:
        yield lambda options: subprocess.run(["mount", "-o", f"remount,{options}", folder], check=True)
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def freeze_in_job(site, number):
    """Stop the worker in the middle of a slot, and return it."""
    (worker,) = site.workers()
    site.give(number)
    site.until(lambda: list(site.folders.work.glob("slots/*/.unpacked*")))
    worker.suspend()
    return worker


def test_a_killed_worker_costs_one_attempt_and_an_idle_one_nothing(make_site):
    site = make_site().give_forecast().start()
    freeze_in_job(site, 1).kill()
    assert sum(job.failures for job in site.reaches(1).jobs.values()) == 1
    assert "signal 9" in site.log("job will be retried")[0]["reason"]
    site.workers()[0].kill()
    site.give(2)
    site.reaches(2)
    assert site.alarms() == {}


def test_a_hung_step_times_out_fails_health_and_spares_the_next_slot(make_site):
    site = make_site().give_forecast().start()
    site.give(1)
    site.reaches(1)  # so that the short limit below meets a worker with its code compiled
    site.config.write_text(
        site.config.read_text()
        .replace("job_timeout_seconds = 900", "job_timeout_seconds = 8")
        .replace("max_attempts = 3", "max_attempts = 1")
    )
    site.process.send_signal(signal.SIGHUP)
    site.until(lambda: site.log("settings reloaded"))
    worker = freeze_in_job(site, 2)
    site.reaches(2, "failed", "timed out after 8 s")
    assert "timed out" in site.alarms()["failing_jobs"]
    assert site.command("status").returncode == 1
    assert not is_alive(worker)
    site.give(3)
    site.reaches(3)
    assert site.get("/healthz")[0] == 200


def test_kill_9_leaves_no_orphan_and_repeats_no_product(make_site):
    site = make_site().give_forecast().start()
    site.give(1)
    site.reaches(1)
    published = site.product(1).stat()
    family = psutil.Process(site.process.pid).children(recursive=True)
    freeze_in_job(site, 2)
    site.stop(signal.SIGKILL)
    until(lambda: not any(map(is_alive, family)))
    # As if it had died between the rename of a product and the record of it.
    with closing(sqlite3.connect(site.folders.ledger)) as ledger, ledger:
        ledger.execute("DELETE FROM slots WHERE state = 'done'")
    site.start().reaches(2)
    site.reaches(1)
    assert (site.product(1).stat().st_ino, site.product(1).stat().st_mtime_ns) == (
        published.st_ino,
        published.st_mtime_ns,
    )
    assert len(list(site.folders.export.glob("*.nc"))) == 6
    site.until(lambda: not list(site.folders.work.glob("slots/*")))


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_the_pages_helpers_start_and_end_with_the_daemon(make_site, how):
    site = make_site("http.preload=true").start()
    helpers = site.until(lambda: len(found := [each for each in site.workers() if each.nice() > 0]) == 2 and found)
    site.stop(how)
    until(lambda: not any(map(is_alive, helpers)))


def test_a_second_daemon_is_refused_and_sigterm_stops_cleanly(make_site):
    site = make_site().give_forecast().start()
    second = site.command("run", "--set", f"http.port={free_port()}")
    assert (second.returncode, "already running" in second.stderr) == (1, True)
    worker = freeze_in_job(site, 1)
    assert site.stop() == 0
    assert not is_alive(worker)
    assert site.record(1).jobs["scene"].state == "waiting"
    assert all(job.failures == job.interruptions == 0 for job in site.start().reaches(1).jobs.values())


def test_sighup_takes_good_settings_and_keeps_the_old_ones_over_bad(make_site):
    site = make_site().give_forecast().start()
    good = site.config.read_text()
    for number, (new, event) in enumerate(
        [("field_of_regard = 5", "settings reloaded"), ("feild = 1", "settings not reloaded; the old ones stay")], 1
    ):
        site.config.write_text(good.replace("field_of_regard = 3", new))
        site.process.send_signal(signal.SIGHUP)
        site.until(lambda event=event: site.log(event))
        site.give(number)
        site.reaches(number)
        assert xr.load_dataset(site.product(number)).tpw.shape == (12, 18)
    assert "feild" in site.warnings()
    assert len(site.log("slot done")) == 2


def test_a_damaged_or_deleted_ledger_is_rebuilt_without_repeating_a_slot(make_site):
    site = make_site().give_forecast().start()
    site.give(1)
    site.reaches(1)
    site.stop()
    with site.folders.ledger.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xff" * 20_000)
    site.give(2)
    site.start().reaches(2)
    assert list(site.folders.state.glob("*.damaged-*"))
    site.folders.ledger.unlink()
    site.give(3)
    site.until(lambda: len(site.log("slot done")) == 3)
    assert len(site.log("job started", step="toz")) == 3
    assert site.record(1).state == "done"


def test_a_ledger_damaged_under_the_running_daemon_is_noticed(make_site):
    site = make_site("retention.interval_seconds=0.3").give_forecast().start()
    site.give(1)
    site.reaches(1)
    with closing(sqlite3.connect(site.folders.ledger)) as ledger:
        ledger.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    with site.folders.ledger.open("r+b") as file:
        file.write(b"\xff" * 20_000)
    site.until(lambda: site.log("ledger set aside and rebuilt"))
    site.give(2)
    site.until(lambda: len(site.log("slot done")) == 2)
    assert len(site.log("job started", step="toz")) == 2


def test_lost_work_is_made_again(make_site):
    site = make_site().give_forecast().start()
    site.until(lambda: len(site.log("job done")) == 2)
    next(site.folders.work.glob("nwp/*/packed.npy")).write_bytes(b"")
    site.give(1)
    site.reaches(1)
    site.until(lambda: not any(site.folders.work.glob("slots/*")))
    shutil.rmtree(site.folders.work)
    site.give(2)
    assert site.reaches(2).degradation == []
    # The same when the whole slot, and the loss, are found in one scan.
    site.stop()
    shutil.rmtree(site.folders.work / "nwp")
    site.give(3)
    assert site.start().reaches(3).degradation == []


def test_a_read_only_export_folder_loses_nothing(make_site):
    site = make_site("processing.max_attempts=1").give_forecast()
    with small_disk(site.folders.export, 20) as remount:
        remount("ro")
        site.start().give(1)
        site.until(lambda: len(site.log("job will be retried")) > 2)
        assert "Read-only file system" in site.alarms()["failing_jobs"]
        remount("rw")
        site.reaches(1)
        assert (len(list(site.folders.export.glob("*.nc"))), site.alarms()) == (3, {})


def test_a_full_disk_loses_nothing(make_site, tmp_path):
    (var := tmp_path / "var").mkdir()
    with small_disk(var, 120):
        site = make_site(
            f"paths.var={var}",
            f"paths.satellite={tmp_path / 'in'}",
            "health.min_free_gb=0.01",
            "processing.max_attempts=1",
        )
        site.give_forecast().start().give(1)
        site.reaches(1)
        with pytest.raises(OSError, match="No space"):
            (var / "ballast").write_bytes(bytes(120_000_000 + 2**23))
        site.give(2)
        site.until(
            lambda: {"low_disk", "failing_jobs"} <= site.alarms().keys() and len(site.log("job will be retried")) > 2
        )
        (var / "ballast").unlink()
        site.reaches(2)
        site.until(lambda: not site.alarms())
        assert len(list(site.folders.export.glob("*.nc"))) == 6
        assert site.stop() == 0


def test_unreadable_files_are_quarantined_with_the_reason(make_site, supply):
    site = make_site("satellite.timeout_seconds=1", "satellite.late_seconds=1").give_forecast().start()
    ((cut, content),) = site.give(1, without="IR_134").items()
    deliver({cut: content[:5000]}, site.folders.satellite)
    deliver({os.fsdecode(b"\xff.grib"): b"<html>", "short.grib": min(supply.forecast.values())[:-9]}, site.folders.nwp)
    os.mkfifo(site.folders.nwp / "pipe")
    site.reaches(1)
    site.until(lambda: len(site.log("quarantined")) == 4)
    reasons = {
        next(iter({path.name for path in note.parent.iterdir()} - {note.name})): note.read_text()
        for note in site.folders.quarantine.glob("*/reason.txt")
    }
    assert "cut off" in reasons[cut]
    assert "cut off" in reasons["short.grib"]
    assert "not a GRIB file" in reasons[os.fsdecode(b"\xff.grib")]
    assert next(site.folders.quarantine.glob(f"*/{cut}")).read_bytes() == content[:5000]
    assert site.get("/healthz")[0] == site.get("/api/jobs")[0] == 200
    assert site.command("status", "--text").returncode == 0


def test_a_forecast_and_products_made_at_once_while_a_reader_holds_the_file(make_site):
    site = make_site("processing.workers=2", "satellite.timeout_seconds=0.5").give_forecast().start()
    held = site.give(1, without="IR_039")
    site.reaches(1)
    shutil.copyfile(site.product(1), copy := site.config.with_name("copy.nc"))
    with xr.open_dataset(site.product(1)) as reader:
        deliver(held, site.folders.satellite)
        site.give_forecast().give(2)
        site.reaches(2)
        site.until(lambda: not site.reaches(1).degradation)
        assert reader.equals(xr.load_dataset(copy))
    assert site.attributes(1)["degradation"] == "none"
    assert not site.log(level="error")


def test_export_to_a_share_that_refuses_locks(make_site, tmp_path):
    if not shutil.which("cc") or sys.platform != "linux":
        pytest.skip("needs a C compiler, to stand in for the share")
    (source := tmp_path / "no_locks.c").write_text("""
        #include <errno.h>
        #include <stdio.h>
        #include <string.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        int flock(int file, int how) {
            char link[64], path[4096] = "";
            snprintf(link, sizeof link, "/proc/self/fd/%d", file);
            readlink(link, path, sizeof path - 1);
            if (strstr(path, "/var/export/")) { errno = ENOLCK; return -1; }
            return syscall(SYS_flock, file, how);
        }""")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", tmp_path / "no_locks.so", source], check=True)
    site, environment = make_site().give_forecast(), os.environ | {"LD_PRELOAD": str(tmp_path / "no_locks.so")}
    direct = f"import netCDF4; netCDF4.Dataset({str(site.folders.export / 'x')!r}, 'w')"
    assert subprocess.run([sys.executable, "-c", direct], env=environment, capture_output=True, check=False).returncode
    site.start(env=environment).give(1)
    site.reaches(1)
    assert site.attributes(1)["degradation"] == "none"


def test_the_clock_may_be_set_back_and_a_year_ahead(make_site, tmp_path):
    ticks = tmp_path / "ticks"
    site = make_site(
        "processing.use_events=false",
        "processing.scan_seconds=0.2",
        "retention.interval_seconds=0.2",
        "health.loop_seconds=6",
        f'tasks.tick={{cron = "* * * * *", command = ["touch", "{ticks}"]}}',
    ).give_forecast()
    service = Service(Source(site.config))
    thread = threading.Thread(target=service.run)
    thread.start()
    try:
        until(lambda: service.vitals.ready)
        for number, step in enumerate([timedelta(seconds=2), timedelta(hours=-1), timedelta(days=365)], 1):
            ticks.unlink(missing_ok=True)
            with time_machine.travel(
                datetime.now(UTC) + step if number == 1 else datetime.now(UTC).replace(second=56) + step
            ):
                site.give(number)
                assert not any(job.failures for job in site.reaches(number).jobs.values())
                if number > 1:
                    until(ticks.exists)
                time.sleep(0.5)
                assert site.alarms() == {}
        assert len(list(site.folders.export.glob("*.nc"))) == 9  # they looked a year old, and were not archived
    finally:
        service.stop()
        thread.join()
