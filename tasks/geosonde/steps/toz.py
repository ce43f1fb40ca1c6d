"""The step `toz`: total ozone, from `gii` where it is clear and retrieved here over low cloud."""

from functools import partial

import numpy as np

from geosonde.inputs.instrument import role_of
from geosonde.inputs.store import read_store
from geosonde.outputs.retrieval_bufr import retrieval_as_bufr
from geosonde.outputs.retrievals import toz_variables
from geosonde.physics import cloudy_retrieval, derived, estimation
from geosonde.physics.cloud_tests import THIN_CLOUD
from geosonde.physics.cloudy_retrieval import OZONE_PART, Assumptions, CloudTop, LowCloud
from geosonde.physics.constants import LEVELS, OZONE, TEMPERATURE, Array
from geosonde.physics.estimation import Status
from geosonde.physics.fields import box_sum
from geosonde.physics.indices import total_ozone
from geosonde.physics.trust import trust_in
from geosonde.physics.vertical import some_profiles
from geosonde.steps.context import Context
from geosonde.steps.fields import Fields, Layout, Selection, strip_height
from geosonde.steps.gii import FOR_TOZ
from geosonde.steps.results import Results
from geosonde.steps.sounders import observation_variance, ozone_is_believable, withhold
from geosonde.steps.task import Outcome, SlotTask

_MOST_DIMMING = 12.0  # K, our own: more than the air above takes from a black cloud in the window
_BLOCK = 3024  # fields; they have few channels


def run(task: SlotTask) -> Outcome:
    """Write the slot's TOZ."""
    context = Context(task)
    notes, clear = read_store(task.store("gii"))
    grid = context.scene.grid.coarsen(task.settings.gii.field_of_regard)
    results = Results(grid.shape)
    results.status[:], results.clear_fraction[:] = clear["all_status"], clear["clear_fraction"]
    withheld = (clear["status"] == Status.RETRIEVED) & np.isnan(clear["toz"])
    cause = Status.IMPLAUSIBLE if context.scene.has("ozone") else Status.IMAGE_MISSING
    status = np.where(withheld, np.uint8(cause), clear["status"])
    results.add(clear["numbers"], {name: clear[name] for name in FOR_TOZ} | {"status": status})
    if task.settings.toz.over_cloud:
        context.in_strips(_OverCloud(context, results).retrieve, grid.rows, strip_height(grid.columns))
    widening = {"ozone_error_widening": results.widen_errors().ozone}
    attributes = context.attributes("toz", "Total ozone", notes["degradation"]) | widening
    place = context.locating(task.settings.gii.field_of_regard)
    bufr = partial(retrieval_as_bufr, "toz", results.grid, place)
    return results.summarise(context.publish("toz", grid, toz_variables(results.grid), attributes, bufr))


class _OverCloud:
    """Version II, adding the cloudy fields to the results."""

    def __init__(self, context: Context, results: Results) -> None:
        self._context, self._results, settings = context, results, context.settings
        self._mask = read_store(context.task.store("cma"))[1]
        fitted = context.channels(cloudy_retrieval.ROLES)
        judged = context.channels([role_of(name) for name in settings.toz.residual_channels]) or fitted
        self._channels = channels = tuple(dict.fromkeys(fitted + judged))
        self._judged = np.array([channels.index(name) for name in judged])
        self._roles = [context.scene.instrument.channels[name].role for name in channels]
        emissivity = [settings.toz.cloud_emissivity.get(name, cloudy_retrieval.EMISSIVITY) for name in channels]
        trust = trust_in(context.coefficients.errors.covariances, context.forecast.substitutes)
        self._assumptions = Assumptions(context.model.select(channels), trust, np.array(emissivity))
        residuals = settings.toz.stop_residual, settings.toz.max_residual
        self._rules = estimation.Rules(*residuals, settings.gii.min_iterations, settings.gii.max_iterations)

    def retrieve(self, rows: slice) -> None:
        """Retrieve these rows of fields."""
        context, results = self._context, self._results
        fields = Fields(context, self._mask["cloud"], rows, self._roles, Layout.of_gii(context.settings.gii))
        overcast = (results.status[rows] == Status.CLOUDY) | (results.status[rows] == Status.IMAGE_MISSING)
        overcast &= (fields.status == Status.CLOUDY) & (fields.clear_fraction < 0.5)
        thin = box_sum(self._mask["fired"][fields.pixel_rows] & THIN_CLOUD.value > 0, fields.size) > 0
        results.status[rows][overcast] = Status.HIGH_OR_THIN_CLOUD  # until shown to be low
        results.clear_fraction[rows][overcast] = 0  # as the document marks Version II: no clear pixel is used
        cloudy = Selection(context, fields, fields.cloudy_pixels, overcast & ~thin)
        for block, (profiles, surface, _) in cloudy.blocks(results.status, _BLOCK):
            window = cloudy.observed[cloudy_retrieval.ROLES.index("window"), block]
            # Cloud far colder than any of the low air needs no closer look.
            air = profiles[:, TEMPERATURE, np.searchsorted(LEVELS, context.settings.toz.min_cloud_pressure) - 1 :]
            if not (near := window > air.min(axis=1) - _MOST_DIMMING).all():
                block, surface, window, profiles = (
                    block[near],
                    surface[near],
                    window[near],
                    some_profiles(profiles, near),
                )
            top = cloudy_retrieval.find_cloud_top(
                self._assumptions.model, profiles, surface, cloudy.zenith[block], window
            )
            low = top.pressure >= context.settings.toz.min_cloud_pressure
            if low.any():
                self._solve(
                    cloudy,
                    block[low],
                    some_profiles(profiles, low),
                    surface[low],
                    CloudTop(*(part[low] for part in top)),
                )

    def _solve(self, cloudy: Selection, block: Array, profiles: Array, surface: Array, top: CloudTop) -> None:
        context, zenith = self._context, cloudy.zenith[block]
        variance = observation_variance(
            context.settings.gii, context.scene.platform, self._channels, cloudy.pixels[block], zenith
        )
        problem = LowCloud(self._assumptions, profiles, surface, cloudy.latitude[block], zenith, top, variance)
        solution = estimation.solve(problem, cloudy.observed[:, block], self._rules, problem.first_guess, self._judged)
        ozone = cloudy_retrieval.to_ozone(solution.state)
        column, error = derived.ozone_with_error(ozone, surface, solution.analysis, problem.parts, OZONE_PART)
        forecast = total_ozone(profiles[:, OZONE], surface)
        column[~ozone_is_believable(column, forecast)] = np.nan
        values = withhold({"toz": column}, {"toz": error}, solution.status)
        fitted = {
            "cloud_pressure": solution.state[cloudy_retrieval.PRESSURE],
            "dfs_ozone": solution.analysis.signal[OZONE_PART],
            "ozone_scale": solution.analysis.scales[OZONE_PART],
        }
        values |= {name: np.where(values["status"] == Status.RETRIEVED, each, np.nan) for name, each in fitted.items()}
        values |= {"residual": solution.residual, "iterations": solution.iterations}
        self._results.add(cloudy.numbers[block], values | {"toz_background": forecast})
