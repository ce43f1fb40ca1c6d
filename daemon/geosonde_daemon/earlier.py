"""The images before a slot's, which its winds are tracked in."""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from geosonde.inputs.instrument import instrument_on
from geosonde.steps import SLOT_STEPS
from geosonde.steps.task import Slot
from geosonde_daemon.deliveries import Deliveries, Holding, Image

DEPTH = max(step.earlier for step in SLOT_STEPS.values())
LONGEST = timedelta(minutes=15) * DEPTH  # before a slot, that one of them can be
_JITTER = 0, *(sign * seconds for seconds in range(1, 6) for sign in (-1, 1))  # s; ABI's sectors start unevenly


class Earlier(NamedTuple):
    """What there is of them."""

    files: tuple[tuple[Path, ...], ...]  # oldest first
    missing: str  # in words; empty when nothing is


def neighbours(deliveries: Deliveries, image: Image, feed: str, direction: int) -> Iterator[tuple[datetime, bool]]:
    """Yield the times of the images before (−1) or after (1) one, nearest last, and whether each has files."""
    seconds = instrument_on(image[0]).wind_seconds.get(feed)
    for count in range(DEPTH if seconds else 0, 0, -1):
        due = image[1] + timedelta(seconds=direction * count * (seconds or 0))
        near = (due + timedelta(seconds=off) for off in (_JITTER if feed == "sector" else (0,)))
        found = [time for time in near if (other := deliveries.by_image.get((image[0], time))) and other.feed == feed]
        yield (found[0], True) if found else (due, False)


def gather(deliveries: Deliveries, slot: Slot, feed: str, settled: Callable[[Slot], Holding | None]) -> Earlier:
    """Return a slot's earlier images. `settled` gives what has come of one, unless more is still waited for."""
    files, lacking = [], []
    for time, is_there in neighbours(deliveries, (slot.platform, slot.time), feed, -1):
        holding = settled(slot._replace(time=time)) if is_there else None
        if holding and holding.has_image and not holding.fatal:
            files.append(tuple(map(Path, holding.files)))
        else:
            lacking.append(f"{time:%Y-%m-%d %H:%M}")
    if len(files) == DEPTH:
        return Earlier(tuple(files), "")
    return Earlier((), f"it needs the slot{'s' * (len(lacking) > 1)} of {' and '.join(lacking) or 'an unknown cycle'}")
