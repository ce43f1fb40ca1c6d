"""Decoding one slot of SEVIRI HRIT. A file that cannot be used costs its own segment and no more.

satpy gives the calibration and the geometry. The counts are looked up here, which is several times faster.
"""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from satpy.readers.core.hrit import decompress_buffer
from satpy.readers.core.loading import load_readers
from satpy.readers.seviri_l1b_native_hdr import hrit_prologue

from geosonde.errors import DamagedFileError, InputError, LostWorkError
from geosonde.inputs import gsics, hrit_files
from geosonde.inputs.area import Area
from geosonde.inputs.grid import ImageGrid, Window, region_window, seviri_disc
from geosonde.inputs.hrit_files import EPILOGUE, PROLOGUE, SEGMENT_LINES, FileName, HritHeader, part_name
from geosonde.inputs.instrument import load_instrument
from geosonde.inputs.scene import Losses, Scene
from geosonde.physics.constants import Array

_COMPRESSION_FLAG = 24  # its offset in a segment: the image structure record follows the primary header
_SEGMENT_BYTES = SEGMENT_LINES * 3712 * 10 // 8
_WELL_INSIDE_DISC = 1700  # pixels from its centre; a rapid scan stops short of the pole
_MOST_BLANK_QUADS = 32  # our own: runs of four zero pixels that a sound segment may have


class _Part(NamedTuple):
    """What became of one part of the slot, which may have come in several forms."""

    source: Path | None
    plain: Path | None
    header: HritHeader | None
    problems: dict[Path, InputError]


def read_hrit(
    files: Sequence[Path], region: Area, scratch: Path, threads: int, calibration: str = "nominal"
) -> tuple[Scene, Losses]:
    """Return a region of the slot that these files belong to."""
    forms: dict[FileName, list[Path]] = defaultdict(list)
    for path in sorted(files):
        if name := hrit_files.parse_name(path.name):
            forms[name].append(path)
    with ThreadPoolExecutor(threads) as pool:
        parts = dict(zip(forms, pool.map(lambda paths: _unpack(paths, scratch), forms.values()), strict=True))
    usable = {name: part for name, part in parts.items() if part.plain}
    problems = {
        name.part: "; ".join(map(str, part.problems.values())) for name, part in parts.items() if not part.plain
    }
    for end in (PROLOGUE, EPILOGUE):
        if not any(name.channel == end for name in usable):
            cause = problems.get(part_name(end, 0), f"{files[0]}: its slot has no {part_name(end, 0)}")
            raise InputError(f"{cause}; no image can be calibrated without it")
    headers = [part.header for part in usable.values() if part.header and part.header.identity]
    if not headers:
        raise InputError("; ".join(problems.values()) or f"{files[0]}: its slot has no image segments")

    first, tables, applied = _load(usable, calibration)
    disc = _disc_of(first)
    window = region_window(region, seviri_disc(headers[0].longitude or 0.0))
    if window is None:
        raise InputError(f"{files[0]}: the region cannot be seen from {disc.longitude:g}° E")
    wanted = [number for number in hrit_files.segments_for(window[0]) if number in headers[0].planned]
    degradation = _describe_gaps(set(usable), problems, set(tables), wanted)
    degradation += _describe_bad_lines(usable, window) + applied.notes

    orbit, times = first.attrs["orbital_parameters"], first.attrs["time_parameters"]
    if "satellite_actual_longitude" in orbit:
        position = [orbit[f"satellite_actual_{key}"] for key in ("latitude", "longitude", "altitude")]
    else:
        position = [0, orbit["satellite_nominal_longitude"], disc.height]
        degradation.append("the prologue has no orbit for this time: nominal satellite position used")
    start, end = (times[f"observation_{key}_time"].replace(tzinfo=UTC) for key in ("start", "end"))
    with ThreadPoolExecutor(threads) as pool:
        images = pool.map(lambda name: _decode(name, tables[name], usable, window), tables)
    scene = Scene(
        platform=next(iter(usable)).platform,
        grid=disc.crop(window),
        start=start,
        end=end,
        position=(float(position[0]), float(position[1]), float(position[2])),
        row_seconds=_row_seconds(headers[0].planned, (end - start).total_seconds(), window[0]),
        channels=dict(zip(tables, images, strict=True)),
        inputs=sorted(part.source.name for part in usable.values() if part.source),
        simulated=any(header.simulated for header in headers),
        degradation=degradation,
        calibration=applied.description,
    )
    errors = {path: error for part in parts.values() for path, error in part.problems.items()}
    damaged = {str(path): str(error) for path, error in errors.items() if isinstance(error, DamagedFileError)}
    return scene, Losses(sorted(problems), damaged)


def _unpack(forms: list[Path], scratch: Path) -> _Part:
    """Write the first usable form as a plain file. satpy would unpack it later, where a fault costs the channel."""
    problems: dict[Path, InputError] = {}
    for path in forms:
        try:
            content = hrit_files.read_bytes(path)
            header = hrit_files.check_content(path, content)
            if header.identity and content[_COMPRESSION_FLAG] == 1:
                content = _undo_wavelets(path, content, header, header.identity[2])
            if header.identity and len(content) < int.from_bytes(content[4:8]) + _SEGMENT_BYTES:
                raise DamagedFileError(f"{path}: it does not hold a segment of 464 lines")
        except InputError as error:
            if not path.is_symlink() and not path.exists():
                raise LostWorkError(f"{path}: removed before it was read") from error
            problems[path] = error
        else:
            plain = scratch / (path.name.removesuffix(".bz2")[:-2] + "__")
            plain.write_bytes(content)
            return _Part(path, plain, header, problems)
    return _Part(None, None, None, problems)


def _undo_wavelets(path: Path, content: bytes, header: HritHeader, segment: int) -> bytes:
    damage = DamagedFileError(f"{path}: the wavelet-compressed image is damaged")
    try:
        plain = bytes(decompress_buffer(content))
        quads = np.frombuffer(plain, np.uint8, offset=int.from_bytes(plain[4:8])).reshape(SEGMENT_LINES, -1, 5)
    except Exception as error:  # the C++ library raises what it likes
        raise damage from error
    # The library reports no error. It decodes nonsense for a while, then notices, and leaves zeros on the Earth.
    lines = np.array(header.nominal_lines, int)
    if 1 < header.planned.start == segment:  # where a rapid scan begins is not exact either
        lines = lines[lines > SEGMENT_LINES / 2]
    north = lines + SEGMENT_LINES * (segment - 1 - hrit_files.SEGMENTS / 2)
    inside = np.hypot(north[:, None], 4 * (np.arange(quads.shape[1]) - quads.shape[1] / 2)) < _WELL_INSIDE_DISC
    if np.count_nonzero(inside & ~quads[lines].any(axis=2)) > _MOST_BLANK_QUADS:
        raise damage
    return plain


def _load(usable: dict[FileName, _Part], calibration: str) -> tuple[Any, dict[str, Array], gsics.Calibration]:
    """Return one channel as satpy has it, for its metadata, and each count's value in each that it can calibrate."""
    prologue, plain = next(part[:2] for name, part in usable.items() if name.channel == PROLOGUE)
    instrument, applied = load_instrument("seviri"), gsics.NOMINAL
    one_each = {name.channel: str(part.plain) for name, part in usable.items()}
    channels = [name for name in instrument.channels if name in one_each]
    try:
        if calibration == "gsics" and plain:
            content = plain.read_bytes()
            record = np.frombuffer(content, hrit_prologue, 1, int.from_bytes(content[4:8]))[0]
            applied = gsics.from_header(record["RadiometricProcessing"], instrument, channels)
        options = {"ext_calib_coefs": applied.coefficients}
        reader = load_readers(list(one_each.values()), hrit_files.HRIT, options)[hrit_files.HRIT]
    except Exception as error:  # a damaged record can fail anywhere in satpy
        raise InputError(f"{prologue}: satpy cannot read this prologue or its epilogue: {error!r}") from error
    handlers = {handler.filename: handler for each in reader.file_handlers.values() for handler in each}
    image, tables, failure = None, {}, None
    for name in channels:
        try:
            quantity = reader.get_dataset_key(name)["calibration"].name
            table = handlers[one_each[name]].calibrate(xr.DataArray(np.arange(1024, dtype=np.uint16)), quantity)
            image = reader.load([name], pad_data=True)[name] if image is None else image
            tables[name] = np.asarray(table, np.float32)
        except Exception as error:  # the channel is then reported as lost
            failure = error
    if not tables:
        raise InputError(f"{prologue}: no channel can be calibrated with this prologue: {failure!r}")
    return image, tables, applied


def _decode(channel: str, table: Array, usable: dict[FileName, _Part], window: Window) -> Array:
    """Return a channel's part of the north-up disc. It is stored south up and east left, ten bits a pixel."""
    rows, columns = window
    image = np.full((rows.stop - rows.start, columns.stop - columns.start), np.nan, np.float32)
    for name, part in usable.items():
        top = SEGMENT_LINES * (hrit_files.SEGMENTS - name.segment)
        first, last = max(rows.start, top), min(rows.stop, top + SEGMENT_LINES)
        if name.channel == channel and part.plain and part.header and first < last:
            content = part.plain.read_bytes()
            quads = np.frombuffer(content, np.uint8, _SEGMENT_BYTES, int.from_bytes(content[4:8])).reshape(-1, 5)
            counts = np.empty((len(quads), 4), np.uint16)
            for place in range(4):
                counts[:, place] = quads[:, place : place + 2].view(">u2")[:, 0] >> 6 - 2 * place & 1023
            counts = counts.reshape(SEGMENT_LINES, -1)
            counts[list(part.header.bad_lines)] = 0  # which means missing
            wanted = counts[::-1, ::-1][first - top : last - top, columns]
            table.take(wanted, out=image[first - rows.start : last - rows.start], mode="clip")
    return image


def _disc_of(image: Any) -> ImageGrid:
    """Return the north-up grid of an image that is stored south up and east left."""
    area = getattr(image.attrs["area"], "defs", [image.attrs["area"]])[-1]
    east, north, west, _ = map(float, area.area_extent)
    orbit, ellipsoid = image.attrs["orbital_parameters"], area.crs.ellipsoid
    return ImageGrid(
        round(float(orbit["projection_longitude"]), 4),
        float(orbit["projection_altitude"]),
        round(ellipsoid.semi_major_metre, 3),
        round(ellipsoid.semi_minor_metre, 3),
        round(west, 1),
        round(north, 1),
        round((east - west) / area.width, 4),
        *image.shape,
    )


def _describe_gaps(usable: set[FileName], problems: dict[str, str], loaded: set[str], wanted: list[int]) -> list[str]:
    instrument, notes = load_instrument("seviri"), []
    for channel in instrument.channels:
        present = {name.segment for name in usable if name.channel == channel}
        missing = [number for number in wanted if number not in present]
        damaged = [part for number in missing if (part := part_name(channel, number)) in problems]
        notes += [f"{part} missing ({problems[part]})" for part in damaged]
        absent = [number for number in missing if part_name(channel, number) not in damaged]
        if present and channel not in loaded:
            notes.append(f"{channel} missing: the prologue has no calibration for it")
        elif present or damaged:
            plural = "s" if len(absent) > 1 else ""
            notes += [f"{channel} segment{plural} {', '.join(map(str, absent))} missing"] if absent else []
        elif channel in instrument.thermal:  # the cloud mask says if it lacks a solar channel in daylight
            notes.append(f"{channel} missing")
    return notes


def _describe_bad_lines(usable: dict[FileName, _Part], window: Window) -> list[str]:
    """Count the region's lines that the ground segment marked as unusable, which satpy blanks."""
    counts: dict[str, int] = defaultdict(int)
    for name, part in usable.items():
        for line in part.header.bad_lines if part.header else ():
            row = SEGMENT_LINES * (hrit_files.SEGMENTS - name.segment + 1) - 1 - line
            counts[name.channel] += window[0].start <= row < window[0].stop
    return [f"{channel}: {count} lines marked bad at source" for channel, count in counts.items() if count]


def _row_seconds(planned: range, duration: float, rows: slice) -> Array:
    """Return when each row was seen. The scan runs evenly from south to north."""
    line = hrit_files.SEGMENTS * SEGMENT_LINES - np.arange(rows.start, rows.stop)
    return np.interp(line, np.array([planned[0] - 1, planned[-1]]) * SEGMENT_LINES, [0, duration])
