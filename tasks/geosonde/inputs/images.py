"""Decoding one slot of any format but HRIT, through satpy. A file that cannot be used costs only its own part."""

import errno
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import satpy
from satpy.readers.seviri_l1b_native import read_header

from geosonde.errors import DamagedFileError, InputError, LostWorkError, NothingToDoError
from geosonde.inputs import gsics, hrit_files, satellite_files
from geosonde.inputs.area import Area
from geosonde.inputs.grid import ImageGrid, Window, region_window
from geosonde.inputs.hrit_files import FileName
from geosonde.inputs.instrument import instrument_on
from geosonde.inputs.scene import Losses, Scene
from geosonde.physics.constants import Array

MOST_PIXELS = 25_000  # along a side; our own limit, above ABI's 21,696
_NATIVE = "seviri_l1b_native"
_MOST_UNPACKED = 200_000_000  # bytes; AHI's finest segment has 97 MB


def read_images(
    files: Sequence[Path], region: Area, scratch: Path, calibration: str = "nominal", only: Sequence[str] = ()
) -> tuple[Scene, Losses]:
    """Return a region of the slot that these files belong to. Its channels are mapped from `scratch`."""
    names = {path: name for path in sorted(files) if (name := satellite_files.parse_name(path.name))}
    usable: dict[str, tuple[Path, Path]] = {}  # the source and its plain form, by part
    problems: dict[Path, InputError] = {}
    for path, name in names.items():
        try:
            usable[name.part] = usable.get(name.part) or (path, _plain_form(path, name, scratch))
        except InputError as error:
            if not path.is_symlink() and not path.exists():
                raise LostWorkError(f"{path}: removed before it was read") from error
            problems[path] = error
    reading = _Reading(next(iter(names.values())), region, scratch, calibration, only)
    try:
        scene = reading.scene(dict(usable.values()), problems)
    except Exception as error:  # a damaged file can fail anywhere in satpy, so each is tried alone
        _pass_on_ours(error)
        problems |= {source: fault for source, plain in usable.values() if (fault := reading.fault(source, plain))}
        usable = {part: paths for part, paths in usable.items() if paths[0] not in problems}
        try:
            scene = reading.scene(dict(usable.values()), problems)
        except Exception as again:
            _pass_on_ours(again)
            raise InputError(f"{files[0]}: satpy cannot put its slot's files together: {again!r}") from again
    lost = {names[path].part: error for path, error in problems.items() if names[path].part not in usable}
    scene.degradation += [f"{part} missing ({error})" for part, error in lost.items()]
    damaged = {str(path): str(error) for path, error in problems.items() if isinstance(error, DamagedFileError)}
    return scene, Losses(sorted(lost), damaged)


def _pass_on_ours(error: Exception) -> None:
    """Raise an error again if it is already a message, or a fault of the disk and not of a file."""
    if isinstance(error, InputError) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EMFILE):
        raise error


def _plain_form(path: Path, name: FileName, scratch: Path) -> Path:
    satellite_files.check_whole(path, name)
    if path.suffix != ".bz2":
        return path
    (scratch / path.stem).write_bytes(hrit_files.read_bytes(path, most=_MOST_UNPACKED))
    return scratch / path.stem


class _Reading:
    """Attempts at one slot."""

    def __init__(self, name: FileName, region: Area, scratch: Path, calibration: str, only: Sequence[str]) -> None:
        self._name, self._region, self._scratch, self._calibration = name, region, scratch, calibration
        self._instrument = instrument_on(name.platform)
        self._wanted = only or tuple(self._instrument.channels)
        self._options = dict(self._instrument.formats[name.format].options)

    def fault(self, source: Path, plain: Path) -> InputError | None:
        """Return why one file cannot be decoded, if it cannot."""
        try:
            for image in self._load([plain], self._options, pad_data=False).values():
                image.compute()
        except Exception as error:
            return DamagedFileError(f"{source}: satpy cannot read it: {error!r}")
        return None

    def scene(self, files: dict[Path, Path], problems: dict[Path, InputError]) -> Scene:
        """Return the scene of some files, given as the plain form of each."""
        if not files:
            raise InputError(
                f"{next(iter(problems.values()))}" + "; nor can any other file be used" * (len(problems) > 1)
            )
        applied, instrument, where = gsics.NOMINAL, self._instrument, next(iter(files))
        if self._calibration == "gsics":
            applied = gsics.NOT_OFFERED
            if self._name.format == _NATIVE:
                record = read_header(str(where))["15_DATA_HEADER"]["RadiometricProcessing"]
                applied = gsics.from_header(record, instrument, instrument.thermal)
        options = self._options | ({"ext_calib_coefs": applied.coefficients} if applied.coefficients else {})
        images = self._load(list(files.values()), options, pad_data=True)
        first = next((images[name] for name in instrument.thermal if name in images), None)
        if first is None:
            raise InputError("; ".join([f"{where}: its slot has no thermal channel", *map(str, problems.values())]))
        if max(max(image.shape) for image in images.values()) > MOST_PIXELS:
            raise InputError(f"{where}: over {MOST_PIXELS:,} pixels along a side, which is more than geosonde reads")
        whole = _north_up(first)[0]
        window = region_window(self._region, whole)
        if window is None:
            raise NothingToDoError("the image does not hold the region")
        channels = {name: self._decode(name, image, whole, window) for name, image in images.items()}
        start, end = self._times(first)
        rows = (np.arange(window[0].start, window[0].stop) + 0.5) / whole.rows
        if self._name.feed == "rss":  # the northern three eighths
            rows = np.minimum(rows * 8 / 3, 1)
        seconds = (end - start).total_seconds() * (1 - rows if instrument.scans_northward else rows)
        grid, position = whole.crop(window), _position(first, whole)
        notes = applied.notes + _describe_gaps(channels, instrument.thermal, grid)
        channels = {name: values for name, values in channels.items() if np.isfinite(values[:, ::8]).any()}
        inputs = sorted(path.name for path in files)
        platform = self._name.platform
        return Scene(platform, grid, start, end, position, seconds, channels, inputs, False, notes, applied.description)

    def _load(self, paths: list[Path], options: dict[str, Any], pad_data: bool) -> dict[str, Any]:
        reader = satpy.Scene(filenames=list(map(str, paths)), reader=self._name.format, reader_kwargs=options)
        self._reader = reader  # it closes its files when it is dropped
        offered = set(reader.available_dataset_names())
        wanted = [name for name in self._wanted if name in offered]
        reader.load(wanted, **({"pad_data": pad_data} if self._name.segments > 1 else {}))
        images = {name: reader[name] for name in wanted if name in reader}
        if not images:
            raise ValueError("it has no channel that can be calibrated")
        return images

    def _decode(self, name: str, image: Any, whole: ImageGrid, window: Window) -> Array:
        """Return a channel's part of the thermal grid, averaged if it is finer."""
        grid, data = _north_up(image)
        size = round(whole.step / grid.step)
        if size < 1 or max(abs(grid.west - whole.west), abs(grid.north - whole.north)) > whole.step:
            raise ValueError(f"{name} is not on the grid of the other channels")
        data = data[tuple(slice(part.start * size, part.stop * size) for part in window)]
        if size > 1:
            data = sum(data[down::size, right::size] for down, right in np.ndindex(size, size)) / size**2
        np.save(self._scratch / name, np.ascontiguousarray(data, np.float32))
        return np.load(self._scratch / f"{name}.npy", mmap_mode="r")

    def _times(self, image: Any) -> tuple[datetime, datetime]:
        if self._name.segments > 1:  # a file knows only its own segment's
            return self._name.time, self._name.time + timedelta(seconds=self._instrument.scan_seconds)
        given = image.attrs.get("time_parameters", {})
        start, end = (given.get(f"observation_{key}_time", image.attrs[f"{key}_time"]) for key in ("start", "end"))
        return start.replace(tzinfo=UTC), end.replace(tzinfo=UTC)


def grid_of(area: Any) -> tuple[ImageGrid, bool, bool]:
    """Return a pyresample area as a grid, and whether its rows and its columns run the other way."""
    areas = getattr(area, "defs", [area])
    (left, bottom, right, _), top = areas[-1].area_extent, areas[0].area_extent[3]
    mapping, ellipsoid = areas[0].crs.to_cf(), areas[0].crs.ellipsoid
    grid = ImageGrid(
        round(mapping["longitude_of_projection_origin"], 4),
        round(mapping["perspective_point_height"], 3),
        round(ellipsoid.semi_major_metre, 3),
        round(ellipsoid.semi_minor_metre, 3),
        round(float(min(left, right)), 1),
        round(float(max(top, bottom)), 1),
        round(float(abs(right - left)) / area.width, 4),
        area.height,
        area.width,
        mapping["sweep_angle_axis"],
    )
    return grid, top < bottom, right < left


def _north_up(image: Any) -> tuple[ImageGrid, Any]:
    grid, south_up, east_left = grid_of(image.attrs["area"])
    return grid, image.data[:: -1 if south_up else 1, :: -1 if east_left else 1]


def _position(image: Any, grid: ImageGrid) -> tuple[float, float, float]:
    orbit = image.attrs["orbital_parameters"]
    for kind in ("actual", "nominal"):
        found = [float(orbit.get(f"satellite_{kind}_{key}", np.nan)) for key in ("latitude", "longitude", "altitude")]
        if abs(found[2] - grid.height) < 1e6 and np.isfinite(found).all():
            return found[0], found[1], found[2]
    return 0.0, grid.longitude, grid.height


def _describe_gaps(channels: dict[str, Array], thermal: Sequence[str], grid: ImageGrid) -> list[str]:
    """Count each channel's empty rows, of those that cross the Earth."""
    earth = np.isfinite(grid._replace(columns=1, west=float(np.abs(grid.x).min()) - grid.step / 2).locate()[0][:, 0])
    earth &= np.abs(grid.y) < 5.3e6  # instruments differ in how near the pole they stop
    empty = {name: np.count_nonzero(earth & np.isnan(values).all(axis=1)) for name, values in channels.items()}
    notes = [f"{name} missing" for name in thermal if name not in channels]
    for count in sorted(set(empty.values()) - {0}):
        notes.append(f"{', '.join(name for name in empty if empty[name] == count)}: {count} rows missing")
    return notes
