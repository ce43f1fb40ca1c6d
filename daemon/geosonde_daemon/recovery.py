"""Opening the daemon's ledger, and building another from the products when it is damaged or gone."""

import os
from collections import defaultdict
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from geosonde.settings import Settings
from geosonde.steps import steps_for
from geosonde.steps.task import Outcome, Slot, parse_product_name
from geosonde_daemon.folders import Folders
from geosonde_daemon.ledger import Ledger, LedgerDamagedError
from geosonde_daemon.logs import log
from geosonde_daemon.records import Job, SlotRecord, State

_REBUILT = "rebuilt"  # the fact that says that a ledger knows of the products that were there before it
_NOT_OF_EVERY_SLOT = {"scene", "rtm", "amv"}


def open_ledger(folders: Folders, settings: Settings, damage: str = "") -> tuple[Ledger, str]:
    """Return a sound ledger, and what was wrong with the last one, if anything. `damage` is what is known already."""
    if not damage:
        try:
            return _open(folders, settings), ""
        except LedgerDamagedError as error:
            damage = str(error)
    aside = f"{folders.ledger}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}"
    for suffix in ("-shm", "-wal", ""):
        with suppress(FileNotFoundError):
            Path(f"{folders.ledger}{suffix}").rename(aside + suffix)
    log.error("ledger set aside and rebuilt", reason=damage, moved_to=aside)
    return _open(folders, settings), damage


def _open(folders: Folders, settings: Settings) -> Ledger:
    ledger = Ledger(folders.ledger)
    try:
        ledger.verify(thorough=True)
        if ledger.fact(_REBUILT) is None:
            ledger.save(
                {slot: record for slot, record in _from_products(folders, settings).items() if not ledger.slot(slot)}
            )
            ledger.set_fact(_REBUILT, "yes")
    except BaseException:
        ledger.close()
        raise
    return ledger


def _from_products(folders: Folders, settings: Settings) -> dict[Slot, SlotRecord]:
    """Return a record for each slot that has all its products. Any other is made again if its files are there."""
    found: dict[Slot, dict[str, Job]] = defaultdict(dict)
    for root in (folders.archive, folders.export):
        for folder, _, names in os.walk(root):
            for name in names:
                if product := parse_product_name(name):
                    with suppress(OSError):
                        path = Path(folder, name)
                        outcome = Outcome([str(path)], "found when the ledger was rebuilt")
                        found[product[1]][product[0]] = Job(State.DONE, finished=path.stat().st_mtime, outcome=outcome)
    # A product's name does not tell its feed, so a slot is whole if it is so for any feed.
    wanted = {
        (feed, region): set(steps_for(settings.for_slot(feed, region).processing.products)) - _NOT_OF_EVERY_SLOT
        for feed in ("prime", *settings.feeds)
        for region in settings.regions_of(feed)
    }
    records = {}
    for slot, jobs in found.items():
        if feeds := [
            feed for (feed, region), steps in wanted.items() if region == slot.region and steps <= jobs.keys()
        ]:
            closed = max(job.finished or 0 for job in jobs.values())
            records[slot] = SlotRecord(feeds[0], State.DONE, completeness=1.0, closed=closed, jobs=jobs)
    return records
