"""`geosonde demo`: the real daemon, fed simulated HRIT and GRIB files."""

import os
import queue
import sys
import tempfile
import threading
import webbrowser
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from geosonde.errors import ServiceError, SettingsError
from geosonde.steps.task import Slot
from geosonde_daemon.configuration import Source
from geosonde_daemon.folders import Folders
from geosonde_daemon.journal import Observer
from geosonde_daemon.ledger import Ledger
from geosonde_daemon.new_site import create_site, settings_file
from geosonde_daemon.records import SlotRecord, State
from geosonde_daemon.service import Service
from geosonde_daemon.worker import use_writable_code_cache

if TYPE_CHECKING:
    from geosonde.simulation.feed import SimulatedFeed

# Iberia and Morocco, for sea, farmland, mountains and desert within one segment.
_SETTINGS = (
    "regions.demo={latitude = 35.0, longitude = -6.0, width = 600, height = 390}",
    'processing.regions=["demo"]',
    "archive.inputs=false",
    "retention.import_hours=0.1",
    "retention.export_hours=2",
    "archive.products=false",
)
_FIRST_SLOT = datetime(2025, 6, 21, 12, 15, tzinfo=UTC)
_SLOTS_AT_ONCE = 3
_PAUSE = 20.0  # s between later slots
_MARKER = "SIMULATED.txt"
_SHOWN = {"tpw": "kg m-2", "lpw_mid": "kg m-2", "lpw_high": "kg m-2", "k_index": "°C", "lifted_index": "K", "toz": "DU"}


class _Finished(Observer):
    def __init__(self) -> None:
        self.slots: queue.SimpleQueue[tuple[Slot, SlotRecord]] = queue.SimpleQueue()

    def slot_changed(self, slot: Slot, record: SlotRecord) -> None:
        if record.state.is_final:
            self.slots.put((slot, record))


def run_demo(folder: Path | None, source: Source, once: bool) -> int:
    """Run until stopped, or with `once` until the first slots are done. Return the exit status."""
    source.load()
    folder = (folder or Path(tempfile.mkdtemp(prefix="geosonde-demo-"))).absolute()
    _prepare(folder, source.file)
    finished = _Finished()
    # A run that ends by itself needs no known port, and must not fail for want of one.
    service = Service(Source(settings_file(folder), ("http.port=0",) * once + source.overrides), [finished])
    use_writable_code_cache(service.folders.cache)
    errors: list[BaseException] = []

    def feed() -> None:
        try:
            _feed(service, finished, once)
        except BaseException as error:  # raised again on the main thread
            errors.append(error)
        service.stop()

    service.run(on_ready=threading.Thread(target=feed, name="feed", daemon=True).start)
    if errors:
        raise errors[0]
    return 0


def _prepare(folder: Path, template: Path | None) -> None:
    """Make the demo's site. Simulated files must never mix with a real site's."""
    if not (folder / _MARKER).exists():
        if settings_file(folder).exists() or (folder / "var").exists():
            raise SettingsError(f"{folder} holds a site that the demo did not make; give it a folder of its own")
        inside = () if template is None else ("paths={var = '../var'}",)
        create_site(folder, Source(template, (*inside, *_SETTINGS)))
        (folder / _MARKER).write_text("Everything in this folder is simulated by `geosonde demo`.\n")


def _feed(service: Service, finished: _Finished, once: bool) -> None:
    print("SIMULATED DATA: the weather, the images and the forecast are all made up.")
    print(f"Map:      {service.address}/\nProducts: {service.folders.export}\nHealth:   {service.address}/healthz")
    print(
        "A first run compiles its code, which takes about a minute." + " Ctrl-C stops the demo." * (not once),
        flush=True,
    )
    from geosonde.simulation.feed import SimulatedFeed, deliver

    region = service.settings.processing.regions[0]
    feed = SimulatedFeed(service.settings.regions[region].area, service.folders.cache)
    time, run, count = _next_slot(service.folders), None, 0
    while not (once and count == _SLOTS_AT_ONCE):
        if run != (due := time.replace(hour=time.hour // 3 * 3, minute=0)):
            run = due
            deliver(feed.forecast(run, (0, 1, 2, 3, 4)), service.folders.nwp)
        deliver(feed.slot(time), service.folders.satellite)
        while (ended := finished.slots.get())[0] != Slot(feed.service.platform, region, time):
            pass
        if ended[1].state is not State.DONE:
            raise ServiceError(f"{ended[0]}: {ended[1].reason}")
        _compare(feed, *ended, service.settings.for_slot("prime", region).gii.field_of_regard)
        if count == 0 and not once and sys.stdout.isatty() and _has_screen():
            webbrowser.open(f"{service.address}/#play=1")
        time, count = time + feed.service.cycle, count + 1
        if count >= _SLOTS_AT_ONCE and not once:
            threading.Event().wait(_PAUSE)


def _has_screen() -> bool:
    """Return whether a browser would open in a window, and not take over the terminal."""
    return sys.platform != "linux" or bool(os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"})


def _next_slot(folders: Folders) -> datetime:
    with Ledger(folders.ledger, read_only=True) as ledger:
        return max((slot.time + timedelta(minutes=15) for slot in ledger.recent_slots(1)), default=_FIRST_SLOT)


def _compare(feed: "SimulatedFeed", slot: Slot, record: SlotRecord, field_of_regard: int) -> None:
    lines = [f"\n{slot} (simulated): {', '.join(Path(path).name for path in record.products.values())}"]
    errors: dict[str, tuple[float, float]] = {}
    for product in record.products.keys() & {"gii", "toz"}:
        errors |= feed.errors(Path(record.products[product]), slot.time, field_of_regard)
    lines += [f"  {'rms error against the truth':28}{'forecast':>9}{'retrieval':>11}"] * bool(errors)
    for name in filter(errors.__contains__, _SHOWN):
        lines.append(f"  {f'{name} ({_SHOWN[name]})':28}{errors[name][0]:9.2f}{errors[name][1]:11.2f}")
    print("\n".join(lines), flush=True)
