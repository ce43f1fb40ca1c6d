"""The step `cma`: the cloud mask."""

from functools import partial

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs import satellite_files
from geosonde.inputs.external_mask import ExternalMask
from geosonde.inputs.store import new_store
from geosonde.inputs.sun import toward_sun
from geosonde.outputs.cloud_mask import mask_variables
from geosonde.physics import angles
from geosonde.physics.cloud_mask import CLOUDY, UNKNOWN, Conditions, Mask, classify, surface_correction
from geosonde.physics.cloud_tests import HALO, REFLECTANCE_UNTIL, SIMULATED_ROLES, SOLAR_ROLES, View
from geosonde.steps.clear_sky import LATTICE, simulate_clear_sky
from geosonde.steps.context import Context
from geosonde.steps.radiances import Radiances
from geosonde.steps.task import Outcome, SlotTask

_STRIP = 24 * LATTICE  # rows


def run(task: SlotTask) -> Outcome:
    """Write the slot's cloud mask."""
    context = Context(task)
    grid, view = context.scene.grid, _build_view(context)
    correction = surface_correction(view)
    in_space = (UNKNOWN, np.uint8), (0, np.uint16), (Conditions.SPACE, np.uint16), (UNKNOWN, np.uint8)
    mask = Mask(*(np.full(grid.shape, *each) for each in in_space))

    def judge(rows: slice) -> None:
        if len(earth := np.flatnonzero(np.isfinite(view.zenith[rows]).any(axis=0))):
            columns = slice(max(earth[0] - HALO, 0), min(earth[-1] + 1 + HALO, grid.columns))
            padded = slice(max(rows.start - HALO, 0), min(rows.stop + HALO, grid.rows))
            part = view.part((padded, columns))
            verdict = classify(part, correction.at((padded, columns), part.cover), task.settings.cma.max_zenith)
            for whole, values in zip(mask, verdict, strict=True):
                whole[rows, columns] = values[rows.start - padded.start : rows.stop - padded.start]

    context.in_strips(judge, grid.rows, _STRIP)
    degradation = _describe_gaps(context, view, mask)
    sources = ["geosonde's tests"]
    if task.settings.cma.source == "external":
        sources, notes = _take_external(context, mask)
        degradation += notes
    with new_store(task.store("cma"), {"degradation": degradation}) as staging:
        for name in ("cloud", "fired", "conditions"):
            np.save(staging / name, getattr(mask, name))
    attributes = context.attributes("cma", "Cloud mask", degradation) | {"mask_source": " and ".join(sources)}
    path = context.publish("cma", grid, mask_variables(mask, view.observed["window"]), attributes)
    known = int(np.count_nonzero(mask.cloud != UNKNOWN))
    cloudy = np.count_nonzero(mask.cloud == CLOUDY) / max(known, 1)
    summary = f"{known:,} pixels judged, {cloudy:.0%} cloudy"
    return Outcome([path], summary, [*context.forecast.degradation, *degradation])


def _build_view(context: Context) -> View:
    scene, ground, radiances = context.scene, context.ground, Radiances(context)
    simulated = {role: np.empty(scene.grid.shape, np.float32) for role in SIMULATED_ROLES}
    skin, zenith, sun_zenith, glint = np.empty((4, *scene.grid.shape), np.float32)
    sun = toward_sun(scene.start, scene.row_seconds)[:, :, None].astype(np.float32)

    def fill(rows: slice) -> None:
        vertical = angles.vertical_at(ground.latitude[rows], ground.longitude[rows])
        satellite = angles.toward_satellite(vertical, scene.position)
        zenith[rows] = angles.angle_between(vertical, satellite)
        sun_zenith[rows] = angles.angle_between(vertical, sun[:, rows])
        glint[rows] = angles.glint_angle(vertical, satellite, sun[:, rows])
        temperatures, skin[rows] = simulate_clear_sky(context, radiances, SIMULATED_ROLES, rows, zenith[rows])
        for role, values in temperatures.items():
            simulated[role][rows] = values

    context.in_strips(fill, scene.grid.rows, _STRIP)
    # Without the bias correction: the thresholds allow for bias, and a correction is estimated under this mask.
    observed = {role: scene.by_role(role, slice(None)) for role in SIMULATED_ROLES + SOLAR_ROLES}
    return View(observed, simulated, skin, ground.cover, ground.elevation, zenith, sun_zenith, glint)


def _take_external(context: Context, mask: Mask) -> tuple[list[str], list[str]]:
    """Put other masks' verdicts in place of ours. Return the sources that remain, and what was lacking."""
    sources, notes, ours = [], [], mask.cloud != UNKNOWN

    def lay_over(external: ExternalMask, rows: slice) -> None:
        verdict = external.at(context.ground.latitude[rows], context.ground.longitude[rows])
        taken = ours[rows] & (verdict != UNKNOWN)
        mask.cloud[rows][taken], mask.confidence[rows][taken], ours[rows][taken] = verdict[taken], UNKNOWN, False
        mask.conditions[rows][taken] |= np.uint16(Conditions.EXTERNAL_MASK)

    for path in context.task.files:
        if (name := satellite_files.parse_name(path.name)) and name.format == satellite_files.MASK:
            try:
                context.in_strips(partial(lay_over, ExternalMask(path)), context.scene.grid.rows, _STRIP)
                sources.append(path.name)
            except InputError as error:
                notes.append(str(error))
    if left := np.count_nonzero(ours):
        lack = f"the external cloud mask has no verdict on {left:,} pixels" if sources else "no external cloud mask"
        sources, notes = [*sources, "geosonde's tests"], [*notes, f"{lack}: our own used"]
    return sources, notes


def _describe_gaps(context: Context, view: View, mask: Mask) -> list[str]:
    """Return in words what the mask had to do without. Raise if that left nothing to judge."""
    notes, known = [], mask.cloud != UNKNOWN
    if np.any(known & (view.sun_zenith < REFLECTANCE_UNTIL)):
        absent = [name for name in context.channels(SOLAR_ROLES) if name not in context.scene.channels]
        notes += [f"{', '.join(absent)} missing in daylight: the cloud mask is weaker"] if absent else []
    uncovered = np.count_nonzero(mask.conditions & Conditions.NO_FORECAST.value)
    in_view = np.count_nonzero(view.zenith <= context.settings.cma.max_zenith)
    if uncovered and uncovered == in_view:
        sources = " and ".join(dict.fromkeys(step.source for step in context.forecast.steps))
        raise InputError(f"{sources}: the forecast covers none of the region {context.task.slot.region}")
    if len(models := dict.fromkeys(step.model for step in context.forecast.steps)) > 1:
        notes += _describe_filling(context, next(iter(models)))
    if uncovered:
        notes.append(f"the forecast does not cover {uncovered:,} of the region's {in_view:,} pixels")
    return notes


def _describe_filling(context: Context, first: str) -> list[str]:
    """Say so if the finest model leaves some of the region to another."""
    steps = context.forecast.steps
    latitude, longitude = (values[::16, ::16].ravel() for values in context.ground[:2])
    position = steps[0].grid.position(latitude[np.isfinite(latitude)], longitude[np.isfinite(latitude)])
    if (steps[0].grid.cells_inside(*position) >= 0).all():
        return []
    others = " and ".join(dict.fromkeys(step.source for step in steps if step.model != first))
    return [f"{steps[0].source} does not cover the whole region: the rest is filled from {others}"]
