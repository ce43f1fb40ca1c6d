"""The step `gii`: water layers, instability and skin temperature of the clear fields, and their ozone for `toz`."""

import numpy as np

from geosonde.inputs.fitted import load_background_errors, load_emissivities
from geosonde.inputs.store import new_store, read_store
from geosonde.outputs.retrievals import GII, TOZ, empty_fields, retrieval_variables
from geosonde.physics import clear_retrieval, estimation
from geosonde.physics.clear_retrieval import ROLES, Assumptions, ClearSky, Surface
from geosonde.physics.constants import HUMIDITY, LEVELS, OZONE, TEMPERATURE, Array
from geosonde.physics.emissivity import Emissivities, is_arid, is_water, water_terms
from geosonde.physics.estimation import Status
from geosonde.physics.indices import compute_indices, total_ozone
from geosonde.steps.context import Context
from geosonde.steps.fields import Fields, Selection, observation_variance, record, strip_height, summarise
from geosonde.steps.task import Outcome, SlotTask

# Our own standard errors over arid land, and over other land: of each channel's emissivity, and of the share of sand.
_EMISSIVITY_ERROR, _SAND_ERROR = (0.012, 0.006), (0.4, 0.12)


def run(task: SlotTask) -> Outcome:
    """Write the slot's GII."""
    context, settings = Context(task), task.settings.gii
    mask_notes, mask = read_store(task.store("cma"))
    grid, channels = context.scene.grid.coarsen(settings.field_of_regard), context.channels(ROLES)
    emissivities = load_emissivities(context.scene.platform, channels)
    assumptions = Assumptions(
        context.model.select(channels),
        load_background_errors(task.settings.paths.background_errors),
        observation_variance(context, channels),
        emissivities.sand,
        settings.skin_error,
        settings.max_relative_humidity / 100,
    )
    arrays = empty_fields(GII | TOZ, grid.shape)

    def retrieve(rows: slice) -> None:
        out = {name: values[rows] for name, values in arrays.items()}
        _retrieve_strip(context, assumptions, emissivities, Fields(context, mask["cloud"], rows, ROLES), out)

    context.in_strips(retrieve, grid.rows, strip_height(grid.columns))
    with new_store(task.store("gii"), mask_notes) as staging:
        for name in empty_fields(TOZ, (0, 0)):
            np.save(staging / name, arrays[name])
    attributes = context.attributes("gii", "Precipitable water and instability indices", mask_notes["degradation"])
    path = context.publish("gii", grid, retrieval_variables(GII, arrays), attributes)
    return summarise(path, arrays)


def _retrieve_strip(
    context: Context, assumptions: Assumptions, emissivities: Emissivities, fields: Fields, out: dict[str, Array]
) -> None:
    settings = context.settings.gii
    rules = estimation.Rules(*(getattr(settings, name) for name in estimation.Rules._fields))
    out["status"][:], out["clear_fraction"][:] = fields.status, fields.clear_fraction
    clear = Selection(context, fields, fields.clear_pixels, fields.status == Status.RETRIEVED)
    ground = _describe_ground(clear, emissivities)
    for block, background in clear.blocks(out["status"]):
        profiles, pressure, skin = background
        surface = Surface(pressure, skin, *(values[block] for values in ground))
        problem = ClearSky(assumptions, profiles, surface, clear.zenith[block])
        solution = estimation.solve(problem, clear.observed[:, block], rules)
        retrieved = _derive(clear_retrieval.to_profiles(solution.state), pressure, solution.state[clear_retrieval.SKIN])
        record(out, clear.places(block), solution, retrieved, _derive(*background))


def _describe_ground(clear: Selection, emissivities: Emissivities) -> tuple[Array, Array, Array]:
    """Return the (field, channel) emissivity, averaged over the clear pixels, and its two (field,) errors."""
    mean, cover = clear.members.mean, clear.pixel_cover
    land = np.stack([mean(table[cover] * ~is_water(cover)) for table in emissivities.land.T], axis=1)
    arid = mean(is_arid(cover))
    shares = np.stack([arid, 1 - clear.water - arid], axis=1)
    emissivity = land + clear.water[:, None] * (water_terms(clear.zenith) @ emissivities.water)
    return emissivity, shares @ _EMISSIVITY_ERROR, shares @ _SAND_ERROR


def _derive(profiles: Array, surface_pressure: Array, skin_temperature: Array) -> dict[str, Array]:
    values = compute_indices(LEVELS[None], profiles[:, TEMPERATURE], profiles[:, HUMIDITY], surface_pressure)
    return values | {"toz": total_ozone(profiles[:, OZONE], surface_pressure), "skin_temperature": skin_temperature}
