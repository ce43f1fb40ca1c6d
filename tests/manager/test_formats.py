"""What a site stored in each format must open in every later release. Add to these; never change them."""

import json
import sqlite3
from contextlib import closing

import numpy as np

from geosonde.inputs.bias_history import History, read_samples
from geosonde.inputs.fitted import load_errors
from geosonde.physics.bias import corrected
from geosonde.steps.task import Slot
from geosonde_daemon.ledger import Followup, Ledger
from geosonde_daemon.records import Fault, State
from tests.support.site import at

LEDGER_1 = """
CREATE TABLE slots (
    time TEXT, platform TEXT, region TEXT, state TEXT, closed REAL, record TEXT, PRIMARY KEY (time, platform, region)
);
CREATE TABLE forecasts (source BLOB PRIMARY KEY, state TEXT, finished REAL, record TEXT);
CREATE TABLE followups (number INTEGER PRIMARY KEY AUTOINCREMENT, record TEXT);
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT);
INSERT INTO followups (record) VALUES ('["send", {"path": "a.nc"}]');
PRAGMA user_version = 1;
"""
JOB_1 = {
    "state": "done", "reason": "", "fingerprint": "0f", "fault": None, "failures": 1, "setbacks": 0,
    "interruptions": 0, "started": 1.0, "finished": 3.5,
    "outcome": {"files": ["a.nc"], "summary": "", "degradation": ["IR_120 missing"], "details": {}},
}  # fmt: skip
SLOT_1 = {
    "feed": "prime", "state": "done", "reason": "", "segments": [7], "parts": {"prologue": ["9:9"]}, "files": [],
    "completeness": 0.9, "forecast": ["a", "b"], "forecast_note": "", "arrived": 0.5, "closed": 4.0,
    "jobs": {"cma": JOB_1},
}  # fmt: skip


def test_ledger_format_1(tmp_path):
    refused = JOB_1 | {"state": "failed", "fault": "cut off", "outcome": None}
    with closing(sqlite3.connect(tmp_path / "ledger")) as old, old:
        old.executescript(LEDGER_1)
        row = "2025-06-21T00:15:00Z", "Meteosat-10", "disc", "done", 4.0, json.dumps(SLOT_1)
        old.execute("INSERT INTO slots VALUES (?, ?, ?, ?, ?, ?)", row)
        old.execute("INSERT INTO forecasts VALUES (?, 'failed', 3.5, ?)", (b"/in/f", json.dumps(refused)))
    with Ledger(tmp_path / "ledger") as ledger:
        record = ledger.slot(Slot("Meteosat-10", "disc", at(1)))
        assert (record.state, record.products, record.degradation) == (State.DONE, {"cma": "a.nc"}, ["IR_120 missing"])
        assert (record.jobs["cma"].seconds, ledger.forecast("/in/f").fault) == (2.5, Fault.CUT_OFF)
        assert ledger.followups() == {1: Followup("send", {"path": "a.nc"})}


BIAS_SET_1 = {
    "format": 1, "name": "20250621T001500Z", "basis": "rtm_Meteosat-10-0 with nominal calibration",
    "fitted": "20250621T003000Z", "first_slot": "20250620T000000Z", "slots": 48, "warnings": ["jumped"],
    "channels": {"IR_134": {"at": [250.0, 270.0], "add": [1.0, 2.0], "scatter": 0.3, "samples": 9000}},
}  # fmt: skip


def test_bias_history_format_1(tmp_path):
    (tmp_path / "Meteosat-10/samples").mkdir(parents=True)
    (tmp_path / "Meteosat-10/20250621T001500Z.json").write_text(json.dumps(BIAS_SET_1))
    arrays = {"channels": ["IR_134"], "observed": np.full((1, 2), 260, "f4"), "simulated": np.full((1, 2), 261, "f4")}
    np.savez(tmp_path / "Meteosat-10/samples/20250621T001500Z_disc.npz", format=1, basis="b", **arrays)
    history = History(tmp_path, "Meteosat-10")
    line = history.read(*history.names()).channels["IR_134"]
    assert corrected(np.array([200.0, 260, 300]), line).tolist() == [201, 261.5, 302]
    assert read_samples(*history.sample_files()).simulated["IR_134"].tolist() == [261, 261]


def test_background_errors_format_1(tmp_path):
    np.savez(tmp_path / "own.npz", format=1, temperature=4 * np.eye(54), log_humidity=np.eye(54), log_ozone=np.eye(54))
    errors = load_errors(tmp_path / "own.npz")
    assert (errors.covariances.temperature[9, 9], errors.covariances.zones.mean(), errors.calibration.mean()) == (
        4,
        1,
        1,
    )
