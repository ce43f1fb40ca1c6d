"""The planner, stepped by hand."""

import math
from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geosonde.inputs.hrit_files import FileName
from geosonde.inputs.instrument import load_instrument
from geosonde.settings import Nwp, Settings
from geosonde.steps.task import CLIMATOLOGY, Outcome, Slot
from geosonde_daemon import forecasts, planner
from geosonde_daemon.deliveries import Delivery
from geosonde_daemon.planner import Facts
from geosonde_daemon.records import Fault, Job, Moment, SlotRecord, State
from geosonde_daemon.scanner import Entry
from tests.support.site import RUN, at

SLOT, SETTINGS = Slot("Meteosat-10", "disc", at(13)), Settings()  # 03:15
PARTS = [
    ("PRO", 0),
    ("EPI", 0),
    *((channel, segment) for channel in load_instrument("seviri").thermal for segment in (5, 6)),
]


def stores(*pairs):
    """Return stored steps, from the hours after RUN of their runs and valid times."""
    return sorted(
        forecasts.StoredStep(*(RUN + timedelta(hours=hours) for hours in pair), 0, f"{pair[0]}>{pair[1]}")
        for pair in pairs
    )


def holding(parts=PARTS, since=0.0, stamp="1"):
    names = {
        f"{channel}{segment}": FileName(SLOT.platform, "prime", SLOT.time, channel, segment)
        for channel, segment in parts
    }
    entries = {path: (name, Entry(stamp, since, since, name, False)) for path, name in names.items()}
    return Delivery(SLOT.platform, "prime", entries, since).holding((5, 6))


def plan(record, files, now, steps=((0, 3), (0, 6)), config=SETTINGS, **facts):
    return planner.plan_slot(
        SLOT, record or SlotRecord("prime"), files, config, Facts(Moment(now, now), stores(*steps), **facts)
    )


def with_job(record, step, job):
    return replace(record, jobs=record.jobs | {step: job})


def finish(record, files, now, **options):
    """Run every step that is ready, and return the record and their names."""
    ran = []
    while (result := plan(record, files, now, **options)).ready:
        ran.append(result.ready)
        record = with_job(
            result.record,
            result.ready,
            planner.succeeded(result.record.jobs[result.ready], Outcome(), Moment(now, now)),
        )
    return result.record, ran


def test_an_incomplete_slot_waits_by_name_and_then_runs():
    files = holding([part for part in PARTS if part != ("IR_108", 5)], since=10)
    waiting = plan(None, files, 309)
    assert (waiting.ready, waiting.record.reason, waiting.wake_at) == (None, "IR_108 segment 5", 310)
    assert finish(waiting.record, files, 310)[1] == Settings().steps


def test_a_solar_channel_is_waited_for_once_it_has_begun():
    assert plan(None, holding([*PARTS, ("VIS006", 1)]), 0).record.reason == "VIS006 segments 5, 6"


def test_late_files_remake_a_slot_only_in_time_and_only_for_the_better():
    done, _ = finish(None, holding(PARTS[:-2]), 300)
    assert finish(done, holding(since=400), 400)[1] == Settings().steps
    assert plan(done, holding(PARTS[:-1], since=400), 400).wake_at == 700
    for files in (holding(since=4000), holding(PARTS[:-2], 400, stamp="again"), holding(PARTS[1:], 400), None):
        assert finish(done, files, 9000) == (done, [])


def test_a_slot_that_failed_for_want_of_its_epilogue_is_made_however_late_it_comes():
    failed = plan(None, holding([part for part in PARTS if part[0] != "EPI"]), 300).record
    assert (failed.state, "epilogue" in failed.reason) == (State.FAILED, True)
    assert finish(failed, holding(since=1e6), 1e6)[0].state is State.DONE


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.permutations(PARTS), st.integers(0, 5))
def test_any_order_of_arrival_makes_the_slot_once(order, duplicates):
    record, ran = None, []
    for count in range(1, len(order) + duplicates + 1):
        record, more = finish(record, holding(order[:count], since=count, stamp=str(count)), count)
        ran += more
    assert ran == Settings().steps


@pytest.mark.parametrize(
    ("steps", "chosen", "note"),
    [
        ([(0, 3), (0, 6), (0, 0), (-6, 3), (-6, 4)], ("0>3", "0>6"), ""),
        ([(0, 3), (-6, 3), (-6, 6)], ("-6>3", "-6>6"), ""),  # the newer run is not complete yet
        ([(0, 3.25)], ("0>3.25",), ""),
        ([(-48, 3), (-48, 6), (0, 3)], ("-48>3", "-48>6"), "old forecast"),
        ([(0, 0), (6, 6)], ("0>0", "6>6"), "two runs"),
        ([(0, 0), (0, 3), (-6, 3)], ("0>3",), "nearest step"),
        ([(0, 0), (0, 9)], ("0>0",), "nearest step"),
        ([(-12, -6)], (CLIMATOLOGY,), "climatology"),
    ],
)
def test_the_choice_of_forecast(steps, chosen, note):
    choice = forecasts.choose(stores(*steps), SLOT.time, Nwp(allow_climatology=True))
    assert choice.stores == chosen
    assert note in choice.note
    assert bool(note) == bool(choice.note)


def test_a_fall_back_is_waited_out_and_no_forecast_is_waited_for_longer():
    waiting = plan(None, holding(), 599, steps=[(0, 3)])
    assert (waiting.ready, waiting.record.reason) == (None, "a forecast valid after 2025-06-21 03:15")
    assert plan(waiting.record, holding(), 599).record.forecast_note == ""
    assert "nearest step" in plan(waiting.record, holding(), 600, steps=[(0, 3)]).record.forecast_note
    assert plan(None, holding(), 47 * 3600, steps=[]).record.state is State.WAITING
    assert plan(None, holding(), 48 * 3600, steps=[]).record.state is State.FAILED


def test_forecast_files_being_read_hold_a_slot_only_briefly_if_it_has_a_good_one():
    assert plan(None, holding(), 5, forecasts_pending=True).ready is None
    assert plan(None, holding(), 31, forecasts_pending=True).ready == "scene"
    assert plan(None, holding(), 9999, steps=[(0, 3)], forecasts_pending=True).ready is None


def test_a_started_slot_keeps_its_forecast():
    first = plan(None, holding(), 0).record
    started = with_job(first, "scene", planner.succeeded(first.jobs["scene"], Outcome(), Moment(0, 0)))
    later = plan(started, holding(), 1, steps=[(3, 3), (3, 4)])
    assert (later.ready, later.record.forecast) == ("cma", ("0>3", "0>6"))


@pytest.mark.parametrize(
    ("fault", "delays"), [(Fault.CRASH, [10, 20]), (Fault.INPUT, []), (Fault.SYSTEM, [10, 20, 40] + [60] * 9)]
)
def test_retries_back_off_and_only_the_systems_faults_go_on_for_ever(fault, delays):
    record, now, waits = None, 0.0, []
    for _ in range(12):
        record = plan(record, holding(), now).record
        job = planner.faulted(record.jobs["scene"], fault, "why", SETTINGS.processing, Facts(Moment(now, now)))
        record, ready, wake_at = plan(with_job(record, "scene", job), holding(), now)
        assert ready is None
        if wake_at == math.inf:
            assert (record.state, record.jobs["toz"].state) == (State.FAILED, State.SKIPPED)
            assert record.reason.startswith("scene: why")
            break
        waits.append(wake_at - now)
        now = wake_at
    assert waits == delays


def test_a_job_that_keeps_killing_the_daemon_is_given_up():
    job, states = Job(), []
    for _ in range(10):
        job = planner.interrupted(planner.started(job, Moment(0, 0)), Moment(0, 0))
        states.append(job.state)
    assert states == [State.WAITING] * 9 + [State.FAILED]
