"""The step `gii`: water layers, instability and skin temperature of the clear fields, and their ozone for `toz`."""

from functools import partial

import numpy as np

from geosonde.inputs.store import new_store, read_store
from geosonde.outputs.retrieval_bufr import retrieval_as_bufr
from geosonde.outputs.retrievals import gii_variables
from geosonde.physics import clear_retrieval
from geosonde.physics.estimation import Status
from geosonde.physics.trust import SCALES
from geosonde.steps.context import Context
from geosonde.steps.fields import Fields, Layout, Selection, strip_height
from geosonde.steps.recall import Keepsake
from geosonde.steps.results import Results, keeping_profiles
from geosonde.steps.sounders import GiiSounder, usable_roles
from geosonde.steps.task import Outcome, SlotTask

FOR_TOZ = "toz", "toz_background", "toz_error", "dfs_ozone", "residual", "iterations", "status", *SCALES


def run(task: SlotTask) -> Outcome:
    """Write the slot's GII."""
    context, settings = Context(task), task.settings.gii
    (mask_notes, mask), layout = read_store(task.store("cma")), Layout.of_gii(settings)
    grid, sounder = (
        context.scene.grid.coarsen(settings.field_of_regard),
        GiiSounder(task.settings, context.coefficients, usable_roles(clear_retrieval.ROLES, context.scene.has)),
    )
    results, keepsake = Results(grid.shape), Keepsake(context, sounder.roles)

    def retrieve(rows: slice) -> None:
        fields = Fields(context, mask["cloud"], rows, sounder.roles, layout)
        results.status[rows], results.clear_fraction[rows] = fields.status, fields.clear_fraction
        clear = Selection(context, fields, fields.clear_pixels, fields.status == Status.RETRIEVED)
        for numbers, sample in clear.samples(sounder, results.status):
            retrieved = sounder.retrieve(sample)
            results.add(numbers, retrieved.values)
            keepsake.add(numbers, sample)
            keeper.add(numbers, sample.background.surface_pressure, retrieved.profiles)

    with keeping_profiles(task, settings.profiles, ("forecast", "retrieved")) as keeper:
        context.in_strips(retrieve, grid.rows, strip_height(grid.columns))
        with new_store(task.store("gii"), mask_notes) as staging:
            whole = {"numbers": results.numbers, "all_status": results.status, "clear_fraction": results.clear_fraction}
            for name, values in (whole | {name: results.tried(name) for name in FOR_TOZ}).items():
                np.save(staging / name, values)
        keepsake.save()
        notes = [*mask_notes["degradation"], *sounder.notes]
        attributes = context.attributes("gii", "Precipitable water and instability indices", notes)
        attributes["error_widening"] = results.widen_errors().air  # not before `toz` has its share, which it widens
        bufr = partial(retrieval_as_bufr, "gii", results.grid, context.locating(settings.field_of_regard))
        path = context.publish(
            "gii", grid, gii_variables(results.grid) | keeper.variables(grid.columns), attributes, bufr
        )
    return results.summarise(path, sounder.notes)
