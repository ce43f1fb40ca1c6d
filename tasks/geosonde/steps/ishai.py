"""The step `ishai`: the NWC SAF's clear-air retrieval, written at the size of the pixels."""

import numpy as np

from geosonde.inputs.instrument import role_of
from geosonde.inputs.store import read_store
from geosonde.outputs.ishai import Pixels, ishai_variables
from geosonde.physics.cloud_mask import CLEAR, CLOUDY
from geosonde.physics.constants import Array
from geosonde.physics.estimation import Status
from geosonde.physics.fields import greatest_in_box, nearest_centre, to_pixels
from geosonde.steps.context import Context
from geosonde.steps.fields import Fields, Layout, Selection, strip_height
from geosonde.steps.results import Results, keeping_profiles
from geosonde.steps.sounders import ishai_sounder
from geosonde.steps.task import Outcome, SlotTask


def run(task: SlotTask) -> Outcome:
    """Write the slot's iSHAI."""
    context, settings = Context(task), task.settings.ishai
    (mask_notes, mask), grid = read_store(task.store("cma")), context.scene.grid
    layout = Layout((settings.lsize_for, settings.csize_for), settings.max_zenith, settings.min_clear_fraction)
    sounder = ishai_sounder(task.settings, context.coefficients, context.scene.has, context.forecast.substitutes)
    shape = -(-grid.rows // settings.lsize_for), -(-grid.columns // settings.csize_for)
    results, shown, warmest = Results(shape), np.empty(grid.shape, bool), settings.for_method == "warmest"

    def retrieve(rows: slice) -> None:
        fields = Fields(context, mask["cloud"], rows, sounder.roles, layout)
        used = filled = fields.clear_pixels
        if warmest:
            used = greatest_in_box(fields.channels[sounder.roles.index("window")], used, layout.size)
        if settings.post_proc_method == 0:
            filled = used if warmest else nearest_centre(used, layout.size)
        results.status[rows], shown[fields.pixel_rows] = fields.status, filled
        clear = Selection(context, fields, used, fields.status == Status.RETRIEVED, at_pixel=warmest)
        for numbers, sample in clear.samples(sounder, results.status):
            retrieved = sounder.retrieve(sample)
            results.add(numbers, retrieved.values)
            keeper.add(numbers, sample.background.surface_pressure, retrieved.profiles)

    with keeping_profiles(task, settings.profiles, ("forecast", "first_guess", "retrieved")) as keeper:
        context.in_strips(retrieve, shape[0], strip_height(shape[1]))
        widening = results.widen_errors()
        channel = context.channels([role_of(settings.ir_channel) if settings.ir_channel else "window"])[0]
        pixels = _describe_pixels(context, mask, results, layout, shown, channel)
        variables = ishai_variables(results.tried, pixels, settings.calculate_toz, channel) | keeper.variables(shape[1])
        notes = [*mask_notes["degradation"], *sounder.notes]
        attributes = context.attributes("ishai", "iSHAI: humidity, instability and ozone", notes)
        attributes |= {"error_widening": widening.air, "ozone_error_widening": widening.ozone}
        path = context.publish("ishai", grid, variables, attributes)
    return results.summarise(path, sounder.notes)


def _describe_pixels(
    context: Context, mask: dict[str, Array], results: Results, layout: Layout, shown: Array, channel: str
) -> Pixels:
    cloud, place = mask["cloud"], np.full(results.status.shape, -1, np.int32)
    place.flat[results.numbers] = np.arange(len(results.numbers))
    source = np.where(shown, to_pixels(place, layout.size, cloud.shape), np.int32(-1))
    status = to_pixels(results.status, layout.size, cloud.shape)
    left_out = (status == Status.RETRIEVED) & ~shown
    causes = np.where(cloud[left_out] == CLEAR, Status.NOT_FILLED, Status.IMAGE_MISSING)
    status[left_out] = np.where(cloud[left_out] == CLOUDY, Status.CLOUDY, causes)
    image = context.scene.by_role(context.scene.instrument.channels[channel].role, slice(None))
    return Pixels(source, status, cloud == CLEAR, np.where(cloud == CLOUDY, image, np.nan), mask["conditions"])
