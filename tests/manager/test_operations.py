"""What operators see, and what systemd does."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

import geosonde
import geosonde_daemon
from geosonde.errors import SettingsError
from geosonde.settings import Settings
from geosonde.steps.task import Slot
from geosonde_daemon import health, schedule
from geosonde_daemon.configuration import ETC
from geosonde_daemon.records import SlotRecord, State
from tests.support.data import ROOT
from tests.support.site import GEOSONDE, RUN, Site, at, free_port, same_values, until

UNIT = ROOT / "systemd/geosonde.service"


@pytest.fixture(scope="module")
def site(tmp_path_factory, supply):
    with Site(tmp_path_factory.mktemp("operations"), supply, "log.max_megabytes=0.002") as site:
        site.give_forecast().start().give(1)
        site.give(2, without="WV_062")
        site.reaches(1)
        site.reaches(2, "waiting", "WV_062")
        yield site


def test_the_api_lists_slots_jobs_and_products(site):
    slots = site.get("/api/slots")[1]["slots"]
    assert [(slot["state"], slot["reason"]) for slot in slots] == [("waiting", "WV_062 segment 7"), ("done", "")]
    assert site.get("/api/slots?before=2025-06-21T00:30&region=small")[1]["slots"] == slots[1:]
    assert site.get("/api/slots?region=x'%20OR%201--")[1]["slots"] == []
    assert sorted(job["step"] for job in site.get("/api/jobs?state=done")[1]["jobs"]) == [
        "cma",
        "gii",
        "nwp",
        "nwp",
        "scene",
        "toz",
    ]
    assert {product["file"] for product in site.get("/api/products")[1]["products"]} == {
        path.name for path in site.folders.export.glob("*.nc")
    }


@pytest.mark.parametrize("query", ["limit=0", "limit=many", "state=sleepy", "before=noon", "regoin=x"])
def test_a_bad_query_is_refused_in_words(site, query):
    status, body = site.get(f"/api/slots?{query}")
    assert (status, query.partition("=")[0] in body["error"]) == (400, True)


def test_http_is_read_only_and_on_loopback(site):
    assert {site.get(route, "POST")[0] for route in site.get("/")[1]["routes"]} == {405}
    assert site.log("started")[0]["http"].startswith("http://127.0.0.1:")


def test_metrics_parse_and_hold_all_that_the_alert_rules_use(site):
    samples = {
        sample.name: sample.value
        for family in text_string_to_metric_families(site.get("/metrics")[1])
        for sample in family.samples
    }
    rules = yaml.safe_load((ETC / "alerts.yml").read_text())["groups"][0]["rules"]
    assert set(re.findall(r"geosonde_\w+", " ".join(rule["expr"] for rule in rules))) <= set(samples)
    assert (
        samples["geosonde_completeness_ratio"]
        == samples["geosonde_open_slots"]
        == samples["geosonde_latency_seconds_count"]
        == 1
    )
    assert samples["geosonde_convergence_ratio"] > 0.9
    assert 0 < samples["geosonde_residual_kelvin"] < 0.3
    runbook = (ROOT / "docs/runbook.md").read_text()
    assert [name for name in (*health.ALARMS, *(rule["alert"] for rule in rules)) if name not in runbook] == []


def test_status_gives_json_to_a_pipe_and_survives_one_that_closes(site):
    done = site.command("status")
    report = json.loads(done.stdout)
    assert (done.returncode, report["running"], report["slots"][0]["reason"]) == (0, True, "WV_062 segment 7")
    process = subprocess.Popen(
        [GEOSONDE, "status", "--config", site.config], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    process.stdout.close()
    assert process.stderr.read() == b""
    process.wait()


def test_every_line_of_a_job_names_it_and_the_file_rotates(site):
    lines = [line for line in site.log() if line["event"].startswith(("job", "slot")) and line["step"] != "nwp"]
    assert len(lines) > 8
    assert all({"slot", "region", "step", "timestamp", "level"} <= line.keys() for line in lines)
    files = list(site.folders.log.iterdir())
    assert len(files) > 1
    assert sum(len([json.loads(line) for line in path.read_text().splitlines()]) for path in files) == len(site.log())


def test_a_silent_feed_raises_alarms(make_site):
    site = make_site("health.feed_seconds=0.3", "health.product_seconds=0.3", "feeds.iodc={}").start()
    site.until(lambda: site.get("/healthz")[0] == 503)
    assert "of the iodc feed" in site.alarms()["stale_feed"]
    assert "stale_products" in site.alarms()


def test_health_by_hand():
    vitals, settings = health.Vitals(started=0, heartbeat=5000, forecast_until=at(12)), Settings()

    def raised(now=5000, free=5e9):
        return [finding.check for finding in health.alarms(vitals, settings, {"work": free}, now)]

    def close(number, state):
        vitals.slot_changed(Slot("Meteosat-10", "disc", at(number)), SlotRecord("prime", state, completeness=1))

    assert raised() == ["stale_feed", "stale_products"]
    close(4, State.DONE)
    vitals.last_file["prime"] = vitals.last_product["prime", "disc"] = 4000
    assert (raised(), raised(5061), raised(free=1e8)) == ([], ["stuck_loop"], ["low_disk"])
    close(3, State.FAILED)  # of the backlog; the present is well
    assert raised() == []
    close(9, State.FAILED)
    settings = Settings(health={"product_seconds": 0})
    assert raised() == ["forecast_running_out", "failing_jobs"]
    vitals.reading_forecasts = True
    assert raised() == ["failing_jobs"]
    vitals.forecast_until, vitals.reading_forecasts = at(24), False
    close(10, State.DONE)
    assert raised() == []


@pytest.mark.parametrize("abstract", [False, True])
def test_the_notify_protocol_on_a_real_socket(make_site, tmp_path_factory, abstract):
    name = f"@geosonde-test-{os.getpid()}" if abstract else str(tmp_path_factory.mktemp("n") / "s")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name.replace("@", "\0", abstract))
        systemd.settimeout(60)

        def hear(wanted):
            while wanted not in systemd.recv(4096).decode().split("\n"):
                pass

        site = make_site("health.loop_seconds=1").start(
            wait=False, env=os.environ | {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "600000"}
        )
        for wanted in ("READY=1", "WATCHDOG=1", "WATCHDOG=1"):
            hear(wanted)
        # Reading the settings from a pipe hangs the main loop, and no other thread.
        settings = site.config.read_text()
        site.config.unlink()
        os.mkfifo(site.config)
        site.process.send_signal(signal.SIGHUP)
        hear("RELOADING=1")
        site.until(lambda: "stuck_loop" in site.alarms())
        with pytest.raises(BlockingIOError):
            systemd.setblocking(False) or systemd.recv(4096)
        systemd.settimeout(60)
        site.config.write_text(settings)
        hear("READY=1")
        hear("WATCHDOG=1")
        site.process.terminate()
        hear("STOPPING=1")
        assert site.process.wait(60) == 0


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_unit_verifies_and_is_hardened(tmp_path):
    (unit := tmp_path / UNIT.name).write_text(UNIT.read_text().replace("/opt/geosonde/bin/geosonde", GEOSONDE))
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, check=False)
    assert (verified.returncode, verified.stderr) == (0, "")
    assert (
        subprocess.run(
            ["systemd-analyze", "security", "--offline=true", "--threshold=20", unit], capture_output=True, check=False
        ).returncode
        == 0
    )
    (tmp_path / "etc").mkdir()
    subprocess.run(["systemd-sysusers", f"--root={tmp_path}", UNIT.with_suffix(".sysusers")], check=True)
    assert (tmp_path / "etc/passwd").read_text().startswith("geosonde:")
    if os.getuid() == 0:
        subprocess.run(
            ["systemd-tmpfiles", "--create", f"--root={tmp_path}", UNIT.with_suffix(".tmpfiles")], check=True
        )
        assert (tmp_path / "var/lib/geosonde/import/nwp").stat().st_mode & 0o7777 == 0o2770


@pytest.mark.slow
def test_it_runs_without_privileges_from_a_read_only_installation(make_site, tmp_path):
    for package in (geosonde, geosonde_daemon):
        shutil.copytree(
            Path(package.__file__).parent,
            tmp_path / "lib" / package.__name__,
            ignore=shutil.ignore_patterns("__pycache__"),
        )
    shutil.copytree(ETC, tmp_path / "lib/geosonde_daemon/etc", dirs_exist_ok=True)
    (tmp_path / "home").mkdir()
    subprocess.run(["chmod", "-R", "a-w", tmp_path / "lib", tmp_path / "home"], check=True)
    # Root without its capabilities is bound by permissions as any user is, and can still reach this Python.
    drop = ["setpriv", "--bounding-set=-all", "--inh-caps=-all", "--no-new-privs"] if os.getuid() == 0 else []
    if drop and (not shutil.which("setpriv") or subprocess.run([*drop, "true"], check=False).returncode):
        pytest.skip("needs setpriv, to run without root's privileges")
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path / "lib")}
    site = make_site().give_forecast().start(command=[*drop, sys.executable, "-m", "geosonde_daemon"], env=environment)
    site.give(1)
    site.reaches(1)
    assert list(site.folders.cache.glob("numba/*/*.nbc"))
    assert not list(tmp_path.glob("lib/**/__pycache__"))
    # That worker compiled its own code. One that loads it from the cache must give the very same values.
    shutil.copyfile(site.product(1), tmp_path / "compiled.nc")
    assert site.command("process", *site.folders[:2], "--out", site.folders.export).returncode == 0
    assert same_values(site.product(1), tmp_path / "compiled.nc")
    subprocess.run(["chmod", "-R", "u+w", tmp_path], check=True)


def test_tasks_get_their_arguments_as_text_and_hold_up_nothing(make_site, tmp_path):
    record = [
        sys.executable,
        "-c",
        "import sys; open(sys.argv[1], 'a').write(repr(sys.argv[2:]))",
        str(tmp_path / "said"),
    ]
    site = make_site(
        f'tasks.record={{after = "gii", command = {json.dumps([*record, "{path}", "{slot} $(id); {other}"])}}}',
        'tasks.hang={after = "toz", command = ["sleep", "600"], timeout_seconds = 0.3}',
    ).give_forecast().start()  # fmt: skip
    site.give(1)
    site.until(lambda: len(site.log("task failed", step="task hang", region="small")) == 3)
    assert (tmp_path / "said").read_text() == repr([str(site.product(1)), "2025-06-21T00:15:00Z $(id); {other}"])
    assert "timed out" in site.warnings()
    assert site.get("/healthz")[0] == 200


def test_a_task_that_a_stop_cut_short_runs_at_the_next_start(make_site, tmp_path):
    script = 'if [ -e "$0" ]; then touch "$0.again"; else touch "$0"; sleep 600; fi'
    site = make_site(
        f'tasks.slow={{after = "cma", command = {json.dumps(["sh", "-c", script, str(tmp_path / "ran")])}}}'
    )
    site.give_forecast().start().give(1)
    site.until((tmp_path / "ran").exists)
    assert site.stop() == 0
    site.start().until((tmp_path / "ran.again").exists)


def test_a_posttroll_subscriber_hears_of_each_product(make_site):
    from posttroll.subscriber import Subscriber

    address = f"tcp://127.0.0.1:{free_port()}"
    site = make_site("announce.enabled=true", f"announce.address={address}").give_forecast().start()
    subscriber, heard = Subscriber([address], "/geosonde"), []
    messages = subscriber.recv(0.1)
    site.give(1)
    until(lambda: heard.extend(filter(None, [next(messages)])) or len(heard) == 3)
    subscriber.close()
    assert [(message.subject, message.type) for message in heard] == [
        (f"/geosonde/{name}", "file") for name in ("cma", "gii", "toz")
    ]
    assert (heard[1].data["uri"], heard[1].data["platform_name"]) == (str(site.product(1)), "Meteosat-10")
    assert heard[1].data["start_time"].replace(tzinfo=UTC) == at(1)


@pytest.mark.parametrize(
    ("expression", "days"),
    [
        ("0 6 * * 0", [22, 29]),
        ("0 6 * * 7", [22, 29]),
        ("0 6 * * 1-5", [23, 24]),
        ("0 6 * * fri-sun", [21, 22]),
        ("0 6 25 * mon", [23, 25]),
    ],
)
def test_cron_means_what_it_does_in_cron(expression, days):
    trigger, time, found = schedule.cron("x", expression), RUN, []  # a Saturday
    for _ in days:
        time = trigger.get_next_fire_time(None, time + timedelta(seconds=1))
        found.append(time.day)
    assert found == days
    with pytest.raises(SettingsError, match=r"tasks\.x\.cron"):
        schedule.cron("x", expression.replace("6", "25", 1))


def test_the_autumn_clock_change_does_not_disturb_the_schedule():
    code = (
        "from datetime import *; from geosonde_daemon.schedule import cron\n"
        "trigger, time = cron('x', '*/30 * * * *'), datetime(2025, 10, 25, 23, 59, tzinfo=UTC)\n"
        "for _ in range(6): print(time := trigger.get_next_fire_time(None, time + timedelta(seconds=1)))"
    )
    lines = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"TZ": "Europe/Helsinki"}, text=True)
    expected = [datetime(2025, 10, 26, tzinfo=UTC) + timedelta(minutes=30 * step) for step in range(6)]
    assert list(map(datetime.fromisoformat, lines.splitlines())) == expected
