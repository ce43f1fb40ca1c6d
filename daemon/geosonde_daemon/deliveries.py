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
from geosonde.inputs.grid import region_window, segments_over, seviri_disc
from geosonde.inputs.hrit_files import EPILOGUE, HRIT, PROLOGUE, FileName, HritHeader, part_name
from geosonde.inputs.instrument import instrument_on
from geosonde.inputs.satellite_files import MASK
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
    has_image: bool = True  # some segment has come, whole or not


@dataclass
class Delivery:
    """The files of one image. Of several formats or sectors that share its time, one is used."""

    platform: str
    feed: str
    entries: dict[str, tuple[FileName, Entry]] = field(default_factory=dict)  # by path
    changed: float = 0.0

    @property
    def example(self) -> FileName | None:
        """The name of a file that is used: of a full disc, in the format with the fewest parts; else None."""
        names = (name for name, _ in self.entries.values() if name.format != MASK)
        return min(names, key=lambda name: (name.feed == "sector", name.segments, name.format), default=None)

    def holding(self, segments: Sequence[int], unseen: str = "", with_mask: bool = False) -> Holding:
        """Return what has come of these segments, of HRIT's prologue and epilogue, and of an external mask."""
        instrument, example = instrument_on(self.platform), self.example
        ends = [(PROLOGUE, 0), (EPILOGUE, 0)] if example and example.format == HRIT else []
        whole = ends + [(MASK, 0)] * with_mask
        parts, problems, files, started = defaultdict(list), {}, [], set()
        for path, (name, entry) in sorted(self.entries.items()):
            is_used = example and (name.format, name.feed) == (example.format, example.feed)
            started.update([name.channel] if is_used else [])
            if (is_used and name.segment in segments) or (name.channel, name.segment) in whole:
                files.append(path)
                if entry.problem:
                    problems[name.part] = entry.problem
                else:
                    parts[name.part].append(entry.stamp)
        # A site may not take the solar channels, so they are waited for only once they have begun.
        channels = [name for name in instrument.channels if name in instrument.thermal or name in started]
        image = [(channel, segment) for channel in ([""] if "" in started else channels) for segment in segments]
        missing = [part for part in image + whole if part_name(*part) not in parts]
        lost_ends = [part_name(*end) for end in ends if end in missing]
        fatal = "; ".join(problems.get(part, f"its {part} did not come") for part in lost_ends)
        broken = [problem for part, problem in problems.items() if part not in parts]
        return Holding(
            segments=tuple(segments),
            parts=dict(parts),
            files=tuple(files),
            missing=_in_words(missing) + (f" ({broken[0]})" if broken else ""),
            fatal=fatal and f"no image can be calibrated: {fatal}",
            completeness=1 - len(missing) / max(len(image + whole), 1),
            arrived=max((self.entries[path][1].arrived for path in files), default=0.0),
            changed=self.changed,
            unseen=unseen,
            has_image=any(self.entries[path][0].segment for path in files),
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
        if not name or name.channel not in (*instrument_on(name.platform).channels, PROLOGUE, EPILOGUE, MASK, ""):
            return None
        image = self._images[path] = name.platform, name.time
        delivery = self.by_image.setdefault(image, Delivery(name.platform, name.feed))
        delivery.entries[path], delivery.changed = (name, entry), entry.changed
        if delivery.feed != name.feed:
            delivery.feed = (delivery.example or name).feed
        return image

    def holding(self, image: Image, area: Area, with_mask: bool = False) -> Holding | None:
        """Return what has come for an area; None if the image has no files."""
        delivery = self.by_image.get(image)
        if delivery is None or (example := delivery.example) is None:
            return None
        segments, longitude = range(1, example.segments + 1), None
        if example.format == HRIT:  # until a segment says where the satellite is, all are waited for
            if (header := self._header(delivery, image[1].date())) and (longitude := header.longitude) is not None:
                window = region_window(area, seviri_disc(longitude))
                segments = hrit_files.segments_for(window[0]) if window else range(0)
                if segments and not (segments := _overlap(segments, header.planned)):
                    return delivery.holding((), "this service does not scan the region")
        elif example.segments > 1:
            instrument = instrument_on(example.platform)
            longitude = instrument.platforms[example.platform].longitude
            segments = segments_over(area, longitude, example.segments, instrument.scans_northward)
        return delivery.holding(
            segments, "" if segments else f"the region cannot be seen from {longitude:g}° E", with_mask
        )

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


def _overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _in_words(missing: Iterable[tuple[str, int]]) -> str:
    """Return, say, "IR_108, IR_120 segments 5, 6; epilogue"."""
    by_channel, by_segments = defaultdict(list), defaultdict(list)
    for channel, segment in missing:
        by_channel[channel].append(segment)
    ends = [part_name(end, 0) for end in (PROLOGUE, EPILOGUE, MASK) if by_channel.pop(end, None)]
    for channel, segments in by_channel.items():
        by_segments[tuple(segments)].append(channel)
    groups = [
        f"{', '.join(channels)} segment{'s' * (len(segments) > 1)} {', '.join(map(str, segments))}".strip()
        for segments, channels in by_segments.items()
    ]
    return "; ".join(groups + ends)
