"""Fields of regard, for the steps that retrieve: which can be used, their averages, and the entry of their results."""

from collections.abc import Iterator, Sequence

import numpy as np

from geosonde.inputs.forecast import Background
from geosonde.physics import angles
from geosonde.physics.cloud_mask import CLEAR, CLOUDY
from geosonde.physics.constants import Array
from geosonde.physics.emissivity import GRASS, LAKE, SEA, is_water
from geosonde.physics.estimation import Solution, Status
from geosonde.physics.fields import Members, box_centre, box_sum
from geosonde.steps.context import Context
from geosonde.steps.task import Outcome

_BLOCK = 1984  # fields solved together; not a power of two, whose rows would collide in the processor's cache
_FIELDS_IN_STRIP = 40_000
# A retrieval outside these is withheld. The upper limits of water and ozone are the GII ATBD's; the rest are ours.
_PLAUSIBLE = {"tpw": (0, 100), "toz": (80, 700), "skin_temperature": (180, 355)}


def strip_height(columns: int) -> int:
    """Return how many rows of fields to take at a time."""
    return max(_FIELDS_IN_STRIP // columns, 1)


class Fields:
    """Some rows of fields, judged for a retrieval that needs the channels in `roles`."""

    def __init__(self, context: Context, cloud: Array, rows: slice, roles: Sequence[str]) -> None:
        settings = context.settings.gii
        self.size = size = settings.field_of_regard
        self.pixel_rows = slice(rows.start * size, rows.stop * size)
        self.channels = [context.observed(role, self.pixel_rows) for role in roles]
        self.latitude, self.longitude = (box_centre(values[self.pixel_rows], size) for values in context.ground[:2])
        self.zenith = angles.viewing_zenith(self.latitude, self.longitude, context.scene.position)

        cloud, whole = cloud[self.pixel_rows], np.isfinite(sum(self.channels))
        self.clear_pixels, self.cloudy_pixels = whole & (cloud == CLEAR), whole & (cloud == CLOUDY)
        clear, cloudy = box_sum(self.clear_pixels, size), box_sum(self.cloudy_pixels, size)
        judged = clear + cloudy
        self.clear_fraction = np.where(judged > 0, clear / np.maximum(judged, 1), np.float32(np.nan))
        reasons = {
            Status.SPACE: np.isnan(self.zenith),
            Status.BEYOND_ZENITH_LIMIT: self.zenith > min(settings.max_zenith, context.settings.cma.max_zenith - 1),
            Status.IMAGE_MISSING: box_sum(whole, size) == 0,
            Status.FORECAST_MISSING: judged == 0,  # all that is left to make the mask unknown
            Status.CLOUDY: ~(self.clear_fraction > settings.min_clear_fraction),
        }
        self.status = np.select(list(reasons.values()), list(reasons), Status.RETRIEVED).astype(np.uint8)


class Selection:
    """Some of a strip's fields, each averaged over its chosen pixels. Arrays are (field,) unless said otherwise."""

    def __init__(self, context: Context, fields: Fields, pixels: Array, wanted: Array) -> None:
        self._forecast, self.members = context.forecast, Members(pixels, wanted, fields.size)
        self._rows, self._columns = np.nonzero(wanted)
        self._position, self.zenith = (fields.latitude[wanted], fields.longitude[wanted]), fields.zenith[wanted]
        mean, pick = self.members.mean, self.members.pick
        self.observed = np.stack([mean(pick(values)) for values in fields.channels])  # (channel, field)
        self.pixel_cover = pick(context.ground.cover[fields.pixel_rows])  # (member,)
        self.water = mean(is_water(self.pixel_cover))
        self._elevation = mean(pick(context.ground.elevation[fields.pixel_rows]))
        self._kind = np.where(self.water <= 0.5, GRASS, np.where(mean(self.pixel_cover == SEA) > 0, SEA, LAKE))

    def blocks(self, status: Array) -> Iterator[tuple[Array, Background]]:
        """Yield a few fields' numbers and their forecast. Those that it misses are marked in the strip's `status`."""
        for start in range(0, len(self.zenith), _BLOCK):
            block = np.arange(start, min(start + _BLOCK, len(self.zenith)))
            background = self._forecast.at(*(part[block] for part in (*self._position, self._kind, self._elevation)))
            known = np.isfinite(background.surface_pressure)
            if not known.all():
                status[self.places(block[~known])] = Status.FORECAST_MISSING
                block, background = block[known], Background(*(values[known] for values in background))
            if len(block):
                yield block, background

    def places(self, block: Array) -> tuple[Array, Array]:
        """Return these fields' rows and columns in the strip."""
        return self._rows[block], self._columns[block]


def observation_variance(context: Context, channels: Sequence[str]) -> Array:
    """Return each channel's error variance (K²): its noise and the model's error (GII ATBD 3.4.3.3)."""
    settings, described = context.settings.gii, context.scene.instrument.channels
    noise = np.array([settings.noise.get(name, described[name].noise) for name in channels], np.float32)
    return noise**2 + np.float32(settings.model_error) ** 2


def record(
    out: dict[str, Array],
    places: tuple[Array, Array],
    solution: Solution,
    retrieved: dict[str, Array],
    background: dict[str, Array],
) -> None:
    """Enter some fields' results in a product's arrays, withholding the values of those that failed."""
    status = solution.status.copy()
    for name in _PLAUSIBLE.keys() & retrieved.keys():
        within = (retrieved[name] >= _PLAUSIBLE[name][0]) & (retrieved[name] <= _PLAUSIBLE[name][1])
        status[(status == Status.RETRIEVED) & ~within] = Status.IMPLAUSIBLE
    for name, values in retrieved.items():
        out[name][places] = np.where(status == Status.RETRIEVED, values, np.nan)
        out[f"{name}_background"][places] = background[name]
    out["status"][places], out["residual"][places] = status, solution.residual
    out["iterations"][places] = solution.iterations


def summarise(path: str, arrays: dict[str, Array]) -> Outcome:
    """Return how a retrieval went."""
    good, attempted = arrays["status"] == Status.RETRIEVED, int(np.isfinite(arrays["toz_background"]).sum())
    details: dict[str, float] = {"attempted": attempted, "retrieved": int(good.sum())}
    summary = f"{details['retrieved']:,} of {attempted:,} fields retrieved"
    if good.any():
        details["residual"] = float(np.median(arrays["residual"][good]))
        summary += f", median residual {details['residual']:.2f} K"
    return Outcome([path], summary, details=details)
