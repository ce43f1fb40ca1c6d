"""`geosonde reprocess`: making a period's products again from the import folders and the archive.

It has a ledger and a work folder of its own and runs at the lowest priority, so a daemon beside it is not held up.
It takes a day at a time, which bounds the forecast steps on disk, and goes on from where it was if it is run again.
"""

import hashlib
import os
import shutil
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from uuid import uuid4

from geosonde.errors import DamagedFileError, ServiceError, SettingsError
from geosonde.inputs.satellite_files import parse_name
from geosonde.settings import Settings
from geosonde_daemon import archive, earlier
from geosonde_daemon.folders import Folders, holding
from geosonde_daemon.ledger import Ledger
from geosonde_daemon.manager import Workplace
from geosonde_daemon.one_pass import Pass, Report
from geosonde_daemon.records import State, typed_time
from geosonde_daemon.scanner import Scanner

Period = tuple[datetime, datetime]
_OLDEST_RUN = timedelta(days=5)  # before a slot, that is looked for in the archive


def parse_period(first: str, last: str) -> Period:
    """Return the period between two typed times. A last date without a time stands for the end of that day."""
    times = [typed_time("--from", first), typed_time("--to", last)]
    with suppress(ValueError):
        times[1] = datetime.combine(date.fromisoformat(last), time.max, UTC)
    if times[1] < times[0]:
        raise SettingsError(f"--to {last} is before --from {first}")
    return times[0], times[1]


def reprocess(settings: Settings, period: Period, out: Path | None) -> int:
    """Redo the slots of a period, both ends included, and return the exit status."""
    folders = Folders.of(settings.paths)
    folders.create()
    export, report = (out or folders.export).absolute(), Report()
    request = hashlib.sha256(repr((period, export, settings.model_dump_json())).encode()).hexdigest()[:12]
    work = folders.work / f"reprocess-{request}"
    work.mkdir(exist_ok=True)
    _step_back()
    with holding(work / "lock", "the same reprocessing"), Ledger(work / "ledger.sqlite") as ledger:
        days = _days_with_images(folders, period)
        claims = [folders.satellite, folders.nwp, *(path for day in days for path in _archived(folders, day))]
        (work / "inputs").write_text("".join(f"{path}\n" for path in dict.fromkeys(claims)))
        if salt := ledger.fact("salt"):
            report.slots = {slot: record for slot, record in ledger.recent_slots(-1).items() if record.state.is_final}
            report.say(f"resuming: {len(report.slots)} slots are finished")
        else:
            ledger.set_fact("salt", salt := uuid4().hex)
        with closing(Pass(settings, folders.cache, [report])) as workers, report.progress:
            for number, day in enumerate(days, 1):
                if not ledger.fact(f"{day}"):
                    report.say(f"{day}: day {number} of {len(days)}")
                    scanner, valid = _inputs_of(settings, folders, day, period, report)
                    first = max(period[0], datetime.combine(day, time.min, UTC))
                    place = Workplace(work, folders.cache, export, True, f"{salt} {day}", valid, folders.bias, first)
                    workers.run(place, scanner, ledger)
                    ledger.set_fact(f"{day}", "done")
                    for folder in ("nwp", "rtm"):
                        shutil.rmtree(work / folder, ignore_errors=True)
        if export == folders.export:
            _tell_daemon(folders, report)
    shutil.rmtree(work, ignore_errors=True)
    if not report.slots:
        raise ServiceError(f"no satellite files of that period in {folders.satellite} or {folders.archive}")
    return report.conclude(export)


def _step_back() -> None:
    """Take only the processor time that nothing else wants. Workers inherit this."""
    os.nice(19)
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def _days_with_images(folders: Folders, period: Period) -> list[date]:
    imported = (parse_name(name) for root in folders[:2] for _, _, names in os.walk(root) for name in names)
    days = {name.time.date() for name in imported if name}
    for path in folders.archive.glob(f"[0-9][0-9][0-9][0-9]/[0-9][0-9]/[0-9][0-9]/{archive.SATELLITE}"):
        with suppress(ValueError):
            days.add(date(*map(int, path.parts[-4:-1])))
    return sorted(day for day in days if period[0].date() <= day <= period[1].date())


def _archived(folders: Folders, day: date) -> list[Path]:
    """Return the archive's folders of a day's images and the day before's, and of the runs that may serve it."""
    runs = archive.days(day - _OLDEST_RUN, day + timedelta(days=1))
    nwp = [archive.folder_of(folders.archive, run, archive.NWP) for run in runs]
    return [*(archive.folder_of(folders.archive, each, archive.SATELLITE) for each in (day - timedelta(1), day)), *nwp]


def _inputs_of(
    settings: Settings, folders: Folders, day: date, period: Period, report: Report
) -> tuple[Scanner, Period]:
    """Return a scanner of one day's part of the period, and the valid times that its forecasts can have."""
    first = max(period[0], datetime.combine(day, time.min, UTC))
    last = min(period[1], datetime.combine(day, time.max, UTC))

    def wanted(path: str) -> bool:
        name = parse_name(Path(path).name)
        if path.endswith(archive.CHECKSUM) or (name and not first - earlier.LONGEST <= name.time <= last):
            return False
        try:
            if Path(path).is_relative_to(folders.archive):
                archive.verify(Path(path))
        except (DamagedFileError, OSError) as error:
            report.notes[f"{error}; not used"] = None
            return False
        return True

    roots = {folders.nwp: True} | {path: path.name == archive.NWP for path in _archived(folders, day) if path.is_dir()}
    reach = settings.nwp.reach
    return Scanner({folders.satellite: False} | roots, wanted), (first - reach, last + reach)


def _tell_daemon(folders: Folders, report: Report) -> None:
    """Put what is made into the daemon's ledger, where it may still show as failed or degraded."""
    try:
        with Ledger(folders.ledger) as ledger:
            made = {slot: record for slot, record in report.slots.items() if record.state is State.DONE}
            # Only the jobs that were run are replaced, and a slot that the daemon has in hand is its own affair.
            known = {slot: old for slot in made if (old := ledger.slot(slot)) and old.state.is_final}
            merged = {slot: replace(made[slot], jobs=old.jobs | made[slot].jobs) for slot, old in known.items()}
            whole = (
                slot
                for slot, record in merged.items()
                if all(job.state is State.DONE or step == "amv" for step, job in record.jobs.items())
            )
            ledger.save({slot: merged[slot] for slot in whole})
    except ServiceError as error:
        report.notes[f"{error}; `geosonde status` will not show this reprocessing"] = None
