"""The satellite files of one image, and what a region still lacks of them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path
from typing import NamedTuple

from geosonde.errors import InputError
from geosonde.inputs import hrit_files
from geosonde.inputs.area import Area
from geosonde.inputs.grid import region_window, seviri_disc
from geosonde.inputs.hrit_files import EPILOGUE, PROLOGUE, HritHeader, HritName, part_name
from geosonde.inputs.instrument import instrument_on
from geosonde_daemon.scanner import Entry

Image = tuple[str, datetime]  # platform and time


class Holding(NamedTuple):
    """What has come of the files that one region needs."""

    segments: tuple[int, ...]
    parts: dict[str, list[str]]  # the stamps of each part's whole files
    files: tuple[str, ...]  # damaged ones too, so that the product can name them
    missing: str  # in words; empty when nothing is
    fatal: str  # why no image can be made of what there is
    completeness: float
    arrived: float  # wall clock
    changed: float  # monotonic
    unseen: str = ""  # why this feed can never show the region


@dataclass
class Delivery:
    """The files of one image."""

    platform: str
    feed: str
    entries: dict[str, tuple[HritName, Entry]] = field(default_factory=dict)  # by path
    changed: float = 0.0

    def holding(self, segments: Sequence[int], unseen: str = "") -> Holding:
        """Return what has come of these segments, the prologue and the epilogue."""
        instrument = instrument_on(self.platform)
        ends = [(PROLOGUE, 0), (EPILOGUE, 0)]
        parts, problems, files, started = defaultdict(list), {}, [], set()
        for path, (name, entry) in sorted(self.entries.items()):
            started.add(name.channel)
            if name.segment in segments or (name.channel, name.segment) in ends:
                files.append(path)
                if entry.problem:
                    problems[name.part] = entry.problem
                else:
                    parts[name.part].append(entry.stamp)
        # A site may not take the solar channels, so they are waited for only once they have begun.
        channels = [name for name in instrument.channels if name in instrument.thermal or name in started]
        wanted = [(channel, segment) for channel in channels for segment in segments] + ends
        missing = [part for part in wanted if part_name(*part) not in parts]
        lost_ends = [part_name(*end) for end in ends if end in missing]
        fatal = "; ".join(problems.get(part, f"its {part} did not come") for part in lost_ends)
        broken = [problem for part, problem in problems.items() if part not in parts]
        return Holding(
            segments=tuple(segments),
            parts=dict(parts),
            files=tuple(files),
            missing=_in_words(missing) + (f" ({broken[0]})" if broken else ""),
            fatal=fatal and f"no image can be calibrated: {fatal}",
            completeness=1 - len(missing) / len(wanted),
            arrived=max((self.entries[path][1].arrived for path in files), default=0.0),
            changed=self.changed,
            unseen=unseen,
        )


class Deliveries:
    """Every image that has files in the import folder."""

    def __init__(self) -> None:
        self.by_image: dict[Image, Delivery] = {}
        self._images: dict[str, Image] = {}
        self._headers: dict[tuple[str, str, date], HritHeader] = {}

    def update(self, path: str, entry: Entry | None) -> Image | None:
        """Take in one changed file, and return its image if it belongs to one."""
        if entry is None:
            image = self._images.pop(path, None)
            if image:
                del self.by_image[image].entries[path]
                if not self.by_image[image].entries:
                    del self.by_image[image]
            return image
        name = entry.name
        if not name or name.channel not in (*instrument_on(name.platform).channels, PROLOGUE, EPILOGUE):
            return None
        image = self._images[path] = name.platform, name.time
        delivery = self.by_image.setdefault(image, Delivery(name.platform, name.feed))
        delivery.entries[path], delivery.changed = (name, entry), entry.changed
        return image

    def holding(self, image: Image, area: Area) -> Holding | None:
        """Return what has come for an area; None if the image has no files."""
        delivery = self.by_image.get(image)
        if delivery is None:
            return None
        header = self._header(delivery, image[1].date())
        if header is None or header.longitude is None:  # until a segment says where the satellite is
            return delivery.holding(range(1, hrit_files.SEGMENTS + 1))
        window = region_window(area, seviri_disc(header.longitude))
        if window is None:
            return delivery.holding((), f"the region cannot be seen from {header.longitude:g}° E")
        segments = [number for number in hrit_files.segments_for(window[0]) if number in header.planned]
        return delivery.holding(segments, "" if segments else "this service does not scan the region")

    def _header(self, delivery: Delivery, day: date) -> HritHeader | None:
        """Return a segment's header. One serves a feed for a day, as reading it from bz2 is slow."""
        key = delivery.platform, delivery.feed, day
        candidates = (path for path, (name, entry) in delivery.entries.items() if name.segment and not entry.problem)
        while key not in self._headers and (path := next(candidates, None)):
            try:
                header = hrit_files.read_header(Path(path))
            except InputError:
                continue  # the step that reads it will say so
            if header.identity and header.identity[2] in header.planned:
                self._headers = {**dict(list(self._headers.items())[-100:]), key: header}
        return self._headers.get(key)


def _in_words(missing: Iterable[tuple[str, int]]) -> str:
    """Return, say, "IR_108, IR_120 segments 5, 6; epilogue"."""
    by_channel, by_segments = defaultdict(list), defaultdict(list)
    for channel, segment in missing:
        by_channel[channel].append(segment)
    ends = [part_name(end, 0) for end in (PROLOGUE, EPILOGUE) if by_channel.pop(end, None)]
    for channel, segments in by_channel.items():
        by_segments[tuple(segments)].append(channel)
    groups = [
        f"{', '.join(channels)} segment{'s' * (len(segments) > 1)} {', '.join(map(str, segments))}"
        for segments, channels in by_segments.items()
    ]
    return "; ".join(groups + ends)
