"""The step `rtm`: a file of radiances for each forecast step that the slot uses, unless an earlier slot wrote it."""

import hashlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from geosonde import __version__
from geosonde.errors import NothingToDoError
from geosonde.inputs.forecast import SURFACE, StoredStep
from geosonde.outputs.radiances import ROWS_AT_ONCE, write_radiances
from geosonde.physics import angles, planck, rtm
from geosonde.physics.constants import Array
from geosonde.steps.context import Context
from geosonde.steps.radiances import points_under, rounded_position, run_model
from geosonde.steps.task import Outcome, SlotTask, product_name

_OF_THE_IMAGE = "time_coverage_start", "time_coverage_end", "satellite_files", "calibration", "bias_correction"


def run(task: SlotTask) -> Outcome:
    """Write the RTM product of the finest model's steps."""
    context, written = Context(task), []
    for step in (each for each in context.forecast.steps if each.model == context.forecast.steps[0].model):
        points, position = _points(context, step), rounded_position(context)
        path = task.export / product_name("rtm", task.slot._replace(time=step.valid))
        common = context.attributes("rtm", "Radiative transfer on the forecast's grid", [], [step])
        attributes = {name: value for name, value in common.items() if name not in _OF_THE_IMAGE} | {
            "nominal_product_time": common["forecast_valid_times"],
            "degradation": "; ".join(step.degradation) or "none",
            "satellite_latitude": position[0],
            "satellite_longitude": position[1],
        }
        inputs = repr((__version__, step.name, context.model.name, context.scene.grid, position[1]))
        place = step.grid.locate(points.ravel())
        write = partial(
            write_radiances,
            position=(place[0].reshape(points.shape), place[1].reshape(points.shape)),
            channels=context.model.wavelengths,
            strips=_strips(context, step, points),
        )
        written += [str(path)] * context.put(path, write, attributes, hashlib.sha256(inputs.encode()).hexdigest()[:16])
    return Outcome(written, f"{len(written)} new forecast step{'s' * (len(written) != 1)}")


def _points(context: Context, step: StoredStep) -> Array:
    """Return the (row, column) numbers of the part of the step's grid that is under the region."""
    under = points_under(context, step.grid)
    rows, columns = (np.flatnonzero(under.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        raise NothingToDoError(f"{step.source} covers none of the region")
    if step.grid.wraps:  # start after the widest gap
        columns = np.roll(columns, -np.diff(columns, prepend=columns[-1] - step.grid.columns).argmax())
    last = columns[0] + (columns[-1] - columns[0]) % step.grid.columns
    return (
        np.arange(rows[0], rows[-1] + 1)[:, None] * step.grid.columns
        + np.arange(columns[0], last + 1) % step.grid.columns
    )


def _strips(context: Context, step: StoredStep, points: Array) -> Iterator[tuple[slice, dict[str, Array]]]:
    for start in range(0, len(points), ROWS_AT_ONCE):
        numbers = points[start : start + ROWS_AT_ONCE]
        zenith = angles.viewing_zenith(*step.grid.locate(numbers.ravel()), rounded_position(context))
        profiles, ground = step.profiles(numbers.ravel()), step.surface[numbers.ravel()]
        known = (zenith <= rtm.MAX_ZENITH) & np.isfinite(profiles.sum(axis=(1, 2)) + ground.sum(axis=1))
        if known.any():
            pressure, skin = np.exp(ground[known, 0]), ground[known, SURFACE.index("skin_temperature")]
            strip = {}
            for name, values in _values(context.model, profiles[known], pressure, skin, zenith[known]).items():
                whole = np.full((len(known), *values.shape[1:]), np.nan, np.float32)
                whole[known] = values
                strip[name] = whole.reshape(*numbers.shape, *values.shape[1:])
            yield slice(start, start + len(numbers)), strip


def _values(model: rtm.FastModel, profiles: Array, pressure: Array, skin: Array, zenith: Array) -> dict[str, Array]:
    result, levels = run_model(model, profiles, pressure, skin, zenith)
    clear = planck.radiance(model.bands.astype(np.float32), result.brightness_temperature)
    each, cumulative = rtm.contributions(clear, levels.upwelling)
    return {
        "surface_pressure": pressure,
        "zenith": zenith,
        "clear": clear,
        "brightness_temperature": result.brightness_temperature,
        "dnclear": result.downwelling,
        "tau_total": result.transmittance,
        "up": levels.upwelling,
        "down": levels.downwelling,
        "overcast": levels.overcast,
        "tau_layers": levels.transmittance,
        "ntc": each,
        "ntcc": cumulative,
    }
