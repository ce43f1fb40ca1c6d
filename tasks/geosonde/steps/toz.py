"""The step `toz`: total ozone, from `gii` where it is clear and retrieved here over low cloud."""

import numpy as np

from geosonde.inputs.fitted import load_background_errors
from geosonde.inputs.store import read_store
from geosonde.outputs.retrievals import TOZ, retrieval_variables
from geosonde.physics import cloudy_retrieval, estimation
from geosonde.physics.cloud_tests import THIN_CLOUD
from geosonde.physics.cloudy_retrieval import Assumptions, CloudTop, LowCloud
from geosonde.physics.constants import OZONE, Array
from geosonde.physics.estimation import Status
from geosonde.physics.fields import box_sum
from geosonde.physics.indices import total_ozone
from geosonde.steps.context import Context
from geosonde.steps.fields import Fields, Selection, observation_variance, record, strip_height, summarise
from geosonde.steps.task import Outcome, SlotTask


def run(task: SlotTask) -> Outcome:
    """Write the slot's TOZ."""
    context = Context(task)
    notes, clear = read_store(task.store("gii"))
    grid = context.scene.grid.coarsen(task.settings.gii.field_of_regard)
    arrays = {name: values.copy() for name, values in clear.items()}
    arrays["cloud_pressure"] = np.full(grid.shape, np.nan, np.float32)
    if task.settings.toz.over_cloud:
        retrieval = _OverCloud(context, arrays)
        context.in_strips(retrieval.retrieve, grid.rows, strip_height(grid.columns))
    attributes = context.attributes("toz", "Total ozone", notes["degradation"])
    path = context.publish("toz", grid, retrieval_variables(TOZ, arrays), attributes)
    return summarise(path, arrays)


class _OverCloud:
    """Version II, filling the cloudy fields of the product's arrays."""

    def __init__(self, context: Context, arrays: dict[str, Array]) -> None:
        self._context, self._arrays, settings = context, arrays, context.settings
        self._mask = read_store(context.task.store("cma"))[1]
        fitted = context.channels(cloudy_retrieval.ROLES)
        judged = settings.toz.residual_channels or fitted
        channels = tuple(dict.fromkeys(fitted + judged))
        self._judged = np.array([channels.index(name) for name in judged])
        self._roles = [context.scene.instrument.channels[name].role for name in channels]
        emissivity = [settings.toz.cloud_emissivity.get(name, cloudy_retrieval.EMISSIVITY) for name in channels]
        self._assumptions = Assumptions(
            context.model.select(channels),
            load_background_errors(settings.paths.background_errors).log_ozone,
            observation_variance(context, channels),
            np.array(emissivity),
        )
        residuals = settings.toz.stop_residual, settings.toz.max_residual
        self._rules = estimation.Rules(*residuals, settings.gii.min_iterations, settings.gii.max_iterations)

    def retrieve(self, rows: slice) -> None:
        """Retrieve these rows of fields."""
        out = {name: values[rows] for name, values in self._arrays.items()}
        fields = Fields(self._context, self._mask["cloud"], rows, self._roles)
        overcast = (fields.status == Status.CLOUDY) & (fields.clear_fraction < 0.5)
        thin = box_sum(self._mask["fired"][fields.pixel_rows] & THIN_CLOUD.value > 0, fields.size) > 0
        out["status"][overcast] = Status.HIGH_OR_THIN_CLOUD  # until shown to be low
        out["clear_fraction"][overcast] = 0  # as the document marks Version II: no clear pixel is used
        cloudy = Selection(self._context, fields, fields.cloudy_pixels, overcast & ~thin)
        for block, (profiles, surface, _) in cloudy.blocks(out["status"]):
            window = cloudy.observed[cloudy_retrieval.ROLES.index("window"), block]
            model = self._assumptions.model
            top = cloudy_retrieval.find_cloud_top(model, profiles, surface, cloudy.zenith[block], window)
            low = top.pressure >= self._context.settings.toz.min_cloud_pressure
            if low.any():
                top = CloudTop(top.pressure[low], top.slope[low])
                self._solve(cloudy, block[low], profiles[low], surface[low], top, out)

    def _solve(
        self, cloudy: Selection, block: Array, profiles: Array, surface: Array, top: CloudTop, out: dict[str, Array]
    ) -> None:
        problem, places = (
            LowCloud(self._assumptions, profiles, surface, cloudy.zenith[block], top),
            cloudy.places(block),
        )
        solution = estimation.solve(problem, cloudy.observed[:, block], self._rules, problem.first_guess, self._judged)
        retrieved = total_ozone(cloudy_retrieval.to_ozone(solution.state), surface)
        record(out, places, solution, {"toz": retrieved}, {"toz": total_ozone(profiles[:, OZONE], surface)})
        good = out["status"][places] == Status.RETRIEVED
        out["cloud_pressure"][places] = np.where(good, solution.state[cloudy_retrieval.PRESSURE], np.nan)
