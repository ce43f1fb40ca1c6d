"""What the steps of a slot share: its inputs, the record of them, and working through the image in strips."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from geosonde import __version__
from geosonde.files import move_into_place, written_aside
from geosonde.inputs import atlas
from geosonde.inputs.fitted import Coefficients
from geosonde.inputs.forecast import Forecast, StoredStep
from geosonde.inputs.grid import ImageGrid
from geosonde.inputs.instrument import platforms
from geosonde.inputs.rttov import Installation
from geosonde.inputs.scene import Scene, load_scene
from geosonde.inputs.terrain import load_ground
from geosonde.outputs import nwcsaf
from geosonde.outputs.bufr import Origin, clock
from geosonde.outputs.netcdf import Variable, read_attribute, write_gridded
from geosonde.physics.angles import viewing_zenith
from geosonde.physics.bias import corrected
from geosonde.physics.constants import Array
from geosonde.physics.fields import box_centre
from geosonde.settings import Settings
from geosonde.steps import SLOT_STEPS
from geosonde.steps.corrections import Correction
from geosonde.steps.task import SlotTask, bufr_name, parse_product_name, product_name
from geosonde.steps.threads import in_blocks

Encoder = Callable[[Origin], Iterable[bytes]]  # of a product's BUFR messages
_TIME = "%Y-%m-%dT%H:%M:%SZ"


def coefficients_for(platform: str, settings: Settings) -> Coefficients:
    """Return the fitted files and the back end that some settings ask for."""
    paths = settings.paths
    rttov = Installation(paths.rttov, paths.rttov_coefficients) if settings.rtm.backend == "rttov" else None
    return Coefficients(platform, paths.coefficients, paths.background_errors, rttov)


def bias_basis(coefficients: Coefficients, scene: Scene) -> str:
    """Return what a bias is a bias of. A correction that was learned on one basis is not applied on another."""
    return f"{coefficients.model.name} with {scene.calibration} calibration"


class Context:
    """A slot's image, ground, forecast and fast model."""

    def __init__(self, task: SlotTask) -> None:
        self.task, self.settings = task, task.settings
        self.scene = load_scene(task.store("scene"))
        self.ground = load_ground(self.scene.grid, task.cache, task.threads)
        self.forecast = Forecast(task.forecast_stores, task.slot.time)
        self.coefficients = coefficients_for(task.slot.platform, task.settings)
        self.model, self.bias_basis = self.coefficients.model, bias_basis(self.coefficients, self.scene)
        self.atlas, self._emissivity_source = {}, "by land cover"
        if folder := task.settings.paths.emissivity_atlas:
            path = atlas.file_for(folder, task.slot.time)
            self.atlas = atlas.load_atlas(path, self.model.wavelengths, self.scene.grid, self.ground, task.cache)
            self._emissivity_source = path.name
        self._correction = Correction(self.scene.bias_set, task.settings.bias.get(self.scene.platform, {}))

    def channels(self, roles: Sequence[str]) -> tuple[str, ...]:
        """Return the names of the channels that play these roles."""
        return tuple(map(self.scene.instrument.channel_for, roles))

    def observed(self, role: str, rows: Any) -> Array:
        """Return some rows or pixels of a channel, with its bias correction added (GII ATBD, eq. 2)."""
        values, line = self.scene.by_role(role, rows), self._correction.lines.get(self.channels([role])[0])
        return corrected(values, line) if line else values

    def in_strips(self, work: Callable[[slice], None], count: int, height: int) -> None:
        """Call `work` on every `height` of `count` rows, on the task's threads."""
        in_blocks(work, count, height, self.task.threads)

    def emissivity(self, channels: tuple[str, ...], rows: Any, zenith: Array) -> list[Array]:
        """Return each channel's emissivity of some rows, or of the pixels that any other index picks."""
        tabled = np.moveaxis(self.coefficients.emissivities(channels).at(self.ground.cover[rows], zenith), -1, 0)
        if not self.atlas:
            return list(tabled)
        mapped = (self.atlas[name][rows] * np.float32(atlas.STEP) for name in channels)
        return [np.where(own > 0, own, usual) for own, usual in zip(mapped, tabled, strict=True)]

    def publish(
        self,
        step: str,
        grid: ImageGrid,
        variables: Mapping[str, Variable],
        attributes: dict[str, Any],
        bufr: Encoder | None = None,
    ) -> str:
        """Write a gridded product into the export folder, and return its path."""
        path = self.task.export / product_name(step, self.task.slot)
        axes = "y", "x"
        if path.name.startswith("S_NWC_"):
            source = f"{attributes['source']}; not an NWC SAF product"
            axes, attributes = nwcsaf.AXES, attributes | grid.nwcsaf_attributes | {"source": source}
        self.put(
            path,
            partial(write_gridded, grid=grid, variables=variables, axes=axes, threads=self.task.threads),
            attributes,
            bufr=bufr,
        )
        return str(path)

    def _write_bufr(self, path: Path, encode: Encoder) -> None:
        task = self.task
        simulated = self.scene.simulated or any(each.simulated for each in self.forecast.steps)
        origin = Origin(platforms()[task.slot.platform].wmo, task.slot.time, self.settings.output.centre, simulated)
        with written_aside(path) as staging, staging.open("wb") as file:
            file.writelines(encode(origin))

    def locating(self, size: int) -> Callable[[Array], dict[str, Any]]:
        """Return what gives the BUFR keys that place some fields, of so many pixels a side."""

        def keys(fields: Array) -> dict[str, Any]:
            latitude, longitude = (box_centre(values, size)[fields] for values in self.ground[:2])
            seconds = self.scene.start.timestamp() + self.scene.row_seconds[np.nonzero(fields)[0] * size]
            zenith, metres = viewing_zenith(latitude, longitude, self.scene.position), size * self.scene.grid.step
            found: dict[str, Any] = {"latitude": latitude, "longitude": longitude, "satelliteZenithAngle": zenith}
            found |= {"segmentSizeAtNadirInXDirection": metres, "segmentSizeAtNadirInYDirection": metres}
            return {f"#1#{key}": value for key, value in found.items()} | clock(seconds)

        return keys

    def put(
        self,
        path: Path,
        write: Callable[..., None],
        attributes: dict[str, Any],
        fingerprint: str = "",
        bufr: Encoder | None = None,
    ) -> bool:
        """Have `write(path, attributes=)` make a netCDF file, move it whole into place, and return whether it is new.

        A product that a killed daemon had already made from the same inputs is left alone, so it appears only once.
        Its BUFR form is made meanwhile, and is in place first.
        """
        fingerprint = fingerprint or self.task.fingerprint
        if read_attribute(path, "fingerprint") == fingerprint:
            return False
        # In the work folder, because HDF5 needs file locks that an exported share may lack.
        staging = self.task.store(f"{uuid4().hex}.part")
        jobs = [partial(write, staging, attributes=attributes | {"fingerprint": fingerprint})]
        if bufr and self.settings.output.bufr and (product := parse_product_name(path.name)):
            jobs.append(partial(self._write_bufr, path.parent / "bufr" / bufr_name(*product), bufr))
        try:
            self.in_strips(lambda one: jobs[one.start](), len(jobs), 1)
            move_into_place(staging, path)
        finally:
            staging.unlink(missing_ok=True)
        return True

    def attributes(
        self, step: str, title: str, degradation: Sequence[str], steps: Sequence[StoredStep] = ()
    ) -> dict[str, Any]:
        """Return a product's global attributes, given what its steps found lacking."""
        scene, steps, slot = self.scene, steps or self.forecast.steps, self.task.slot
        made_up = {"image": scene.simulated, "forecast": any(step.simulated for step in steps)}
        simulated = " and ".join(name for name, flag in made_up.items() if flag)
        notes = filter(None, [*scene.degradation, self.task.forecast_note, *self.forecast.degradation, *degradation])
        settings = self.settings.model_dump(mode="json", include=set(SLOT_STEPS[step].settings))
        fitted = [getattr(self.coefficients, kind).name for kind in ("model", *SLOT_STEPS[step].fitted)]
        created = f"{datetime.now(UTC):{_TIME}}"
        return {
            "title": f"SIMULATED: {title}" if simulated else title,
            "source": f"geosonde {__version__}",
            "history": f"{created} made by geosonde {__version__}",
            "date_created": created,
            "geosonde_version": __version__,
            "simulated": f"yes: the {simulated}; this is not real weather" if simulated else "no",
            "platform": scene.platform,
            "satellite_identifier": scene.instrument.platforms[slot.platform].code,
            "region": slot.region,
            "nominal_product_time": f"{slot.time:{_TIME}}",
            "time_coverage_start": f"{scene.start:{_TIME}}",
            "time_coverage_end": f"{scene.end:{_TIME}}",
            "satellite_files": " ".join(scene.inputs),
            "calibration": scene.calibration,
            "forecast_files": " ".join(dict.fromkeys(step.source for step in steps)),
            "forecast_run": " ".join(dict.fromkeys(f"{step.run:{_TIME}}" for step in steps)),
            "forecast_steps": " ".join(f"{(step.valid - step.run).total_seconds() / 3600:+g}h" for step in steps),
            "forecast_valid_times": " ".join(f"{step.valid:{_TIME}}" for step in steps),
            "coefficients": " ".join(filter(None, [*fitted, self.model.approximation])),
            "land_emissivity": self._emissivity_source,
            "bias_correction": self._correction.description if "bias" in settings else "none",
            "settings": json.dumps(settings),
            "degradation": "; ".join(notes) or "none",
        }
