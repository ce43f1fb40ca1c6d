"""`geosonde check FILE...`: what we see in some files, and whether they will do. They are read as a job would."""

import logging
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from geosonde.errors import InputError
from geosonde.inputs import satellite_files
from geosonde.inputs.area import Area
from geosonde.inputs.columns import check_step
from geosonde.inputs.external_mask import ExternalMask
from geosonde.inputs.grib import read_step
from geosonde.inputs.grib_fields import TERRAIN, Outline, outline_steps
from geosonde.inputs.hrit_files import FileName
from geosonde.inputs.instrument import instrument_on
from geosonde.physics import clear_retrieval
from geosonde.settings import Settings
from geosonde.steps.context import coefficients_for
from geosonde.steps.scene import decoding
from geosonde.steps.sounders import usable_roles
from geosonde_daemon.check import Verdict


def check_files(paths: Sequence[Path], settings: Settings) -> Iterator[Verdict]:
    """Yield a verdict on each forecast step, image and cloud mask that the files make up."""
    images, forecasts = defaultdict(list), []
    logging.getLogger().addHandler(logging.NullHandler())  # satpy logs a traceback for each channel that a file lacks
    place = None
    with suppress(OSError):  # /tmp may be memory
        user_cache_path("geosonde").mkdir(parents=True, exist_ok=True)
        place = user_cache_path("geosonde")
    with tempfile.TemporaryDirectory(prefix="check-", dir=place) as scratch:
        for path in paths:
            name = satellite_files.parse_name(path.name)
            try:
                if name and name.format == satellite_files.MASK:
                    grid = ExternalMask(path).grid
                    detail = (
                        f"a cloud mask of {name.platform} at {name.time:%Y-%m-%d %H:%M}, {grid.columns} × {grid.rows}"
                    )
                    yield Verdict(path.name, True, f'{detail} pixels; used if cma.source = "external"')
                elif name:
                    images[name._replace(channel="", segment=0)].append(path)
                else:
                    outline_steps([path], Path(scratch), settings.nwp.parameters)
                    forecasts.append(path)
            except InputError as error:
                yield Verdict(path.name, False, str(error))
        for outline in outline_steps(forecasts, Path(scratch), settings.nwp.parameters) if forecasts else ():
            yield _forecast(outline, settings, Path(scratch))
        for name, files in images.items():
            yield _image(name, files, settings, Path(scratch))


def _forecast(outline: Outline, settings: Settings, scratch: Path) -> Verdict:
    subject = f"forecast of {outline.run:%Y-%m-%d %H:%M}, valid {outline.valid:%Y-%m-%d %H:%M}"
    seen = f"it has {', '.join(sorted(outline.names))}"
    if outline.names <= set(TERRAIN):
        return Verdict(subject, True, f"{seen}, for use with the model's other files")
    try:
        step = read_step(outline, scratch, settings.nwp.levels, settings.nwp.area, 1)
        notes = check_step(step)
    except InputError as error:
        return Verdict(subject, False, f"{error}\n{seen}")
    grid = step.grid
    extent = "global" if grid.is_global else "limited-area"
    shape = f"{extent}, {grid.columns} × {grid.rows} points {grid.spacing / 1000:.0f} km apart"
    levels = f"{len(step.levels['temperature'])} levels"
    return Verdict(
        subject, True, "\n".join([f"{step.path.name}: {shape}, {levels}", seen, *map("note: ".__add__, notes)])
    )


def _image(name: FileName, files: list[Path], settings: Settings, scratch: Path) -> Verdict:
    subject = f"{name.platform} {name.feed} {name.time:%Y-%m-%d %H:%M:%S}"
    kind = f"{len(files)} file{'s' * (len(files) > 1)} for satpy's {name.format}"
    try:
        with decoding(files, Area(), scratch, 2, settings.satellite.calibration) as (scene, _):
            approximation = coefficients_for(name.platform, settings).model.approximation
    except InputError as error:
        return Verdict(subject, False, f"{kind}: {error}")
    lines = [
        f"{kind}: {scene.grid.columns} × {scene.grid.rows} pixels from {scene.position[1]:.1f}° E",
        f"it has {', '.join(scene.channels)}, with {scene.calibration} calibration",
        *(f"note: {note}" for note in filter(None, [*scene.degradation, approximation])),
    ]
    if not scene.has("window"):
        lines.append(f"nothing can be made without {instrument_on(name.platform).channel_for('window')}")
    elif not all(map(scene.has, usable_roles(clear_retrieval.ROLES, scene.has))):
        lines.append("note: no humidity can be retrieved from these channels")
    return Verdict(subject, scene.has("window"), "\n".join(lines))
