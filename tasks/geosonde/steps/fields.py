"""Fields of regard, for the steps that retrieve: which can be used, and their averages."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from geosonde.inputs import atlas
from geosonde.inputs.forecast import Background
from geosonde.physics import angles
from geosonde.physics.cloud_mask import CLEAR, CLOUDY
from geosonde.physics.constants import N_LEVELS, Array
from geosonde.physics.emissivity import GRASS, LAKE, SEA, Mixture, is_arid, is_water, water_terms
from geosonde.physics.estimation import Status
from geosonde.physics.fields import Members, box_centre, box_sum
from geosonde.physics.vertical import by_level
from geosonde.settings import Gii
from geosonde.steps.context import Context
from geosonde.steps.sounders import Sample, Sounder, poorly_known

BLOCK = 1008  # fields solved together; not a power of two, whose rows would collide in the cache
_FIELDS_IN_STRIP = 60_000


class Layout(NamedTuple):
    """How an image is cut into fields, and which of them are tried."""

    size: tuple[int, int]  # rows and columns of pixels
    max_zenith: float
    min_clear_fraction: float

    @classmethod
    def of_gii(cls, settings: Gii) -> "Layout":
        """Return the layout of GII and TOZ."""
        return cls((settings.field_of_regard,) * 2, settings.max_zenith, settings.min_clear_fraction)


def strip_height(columns: int) -> int:
    """Return how many rows of fields to take at a time."""
    return max(_FIELDS_IN_STRIP // columns, 1)


class Fields:
    """Some rows of fields, judged for a retrieval that needs the channels in `roles`."""

    def __init__(self, context: Context, cloud: Array, rows: slice, roles: Sequence[str], layout: Layout) -> None:
        self.rows, self.size = rows, (size := layout.size)
        self.pixel_rows = slice(rows.start * size[0], rows.stop * size[0])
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
            Status.BEYOND_ZENITH_LIMIT: self.zenith > min(layout.max_zenith, context.settings.cma.max_zenith - 1),
            Status.IMAGE_MISSING: box_sum(whole, size) == 0,
            Status.FORECAST_MISSING: judged == 0,  # all that is left to make the mask unknown
            Status.CLOUDY: ~(self.clear_fraction > layout.min_clear_fraction),
        }
        self.status = np.select(list(reasons.values()), list(reasons), Status.RETRIEVED).astype(np.uint8)


class Selection:
    """Some of a strip's fields, each averaged over its chosen pixels. Arrays are (field,) unless said otherwise.

    A field lies at its centre, or with `at_pixel` at its one chosen pixel.
    """

    def __init__(self, context: Context, fields: Fields, pixels: Array, wanted: Array, at_pixel: bool = False) -> None:
        self._forecast, self._members = context.forecast, Members(pixels, wanted, fields.size)
        mean, pick = self._members.mean, self._members.pick
        self.numbers = np.flatnonzero(wanted) + fields.rows.start * wanted.shape[1]  # in the whole image, row by row
        self.latitude, self._longitude = fields.latitude[wanted], fields.longitude[wanted]
        if at_pixel:
            self.latitude, self._longitude = (mean(pick(values[fields.pixel_rows])) for values in context.ground[:2])
        self.zenith = angles.viewing_zenith(self.latitude, self._longitude, context.scene.position)
        self.observed = np.stack([mean(pick(values)) for values in fields.channels])  # (channel, field)
        self.pixels = self._members.count
        self._atlas = {name: pick(counts[fields.pixel_rows]) for name, counts in context.atlas.items()}
        self._cover = pick(context.ground.cover[fields.pixel_rows])  # (member,)
        self._water, self._sea = mean(is_water(self._cover)), mean(self._cover == SEA)
        self._elevation = mean(pick(context.ground.elevation[fields.pixel_rows]))
        self._kind = np.where(self._water <= 0.5, GRASS, np.where(self._sea > 0, SEA, LAKE))

    def blocks(self, status: Array, size: int = BLOCK) -> Iterator[tuple[Array, Background]]:
        """Yield a few of the fields and their forecast. Those that it misses are marked in the image's `status`."""
        for start in range(0, len(self.zenith), size):
            block = np.arange(start, min(start + size, len(self.zenith)))
            places = self.latitude, self._longitude, self._kind, self._elevation
            background = self._forecast.at(*(part[block] for part in places))
            known = np.isfinite(background.surface_pressure)
            if not known.all():
                status.flat[self.numbers[block[~known]]] = Status.FORECAST_MISSING
                block, background = block[known], Background(*(values[known] for values in background))
            if len(block):  # held level by level, as the kernels take it
                yield block, background._replace(profiles=by_level(background.profiles).T.reshape(-1, 3, N_LEVELS))

    def samples(self, sounder: Sounder, status: Array) -> Iterator[tuple[Array, Sample]]:
        """Yield `blocks` as a sounder takes them, with the fields' numbers."""
        mean, dry, emissivities = self._members.mean, ~is_water(self._cover), sounder.emissivities
        tabled = [table[self._cover] * dry for table in emissivities.land.T]
        for name, values in zip(sounder.channels, tabled, strict=True) if self._atlas else ():
            np.multiply(self._atlas[name], atlas.STEP, out=values, where=self._atlas[name] > 0, casting="same_kind")
        emissivity = np.stack(list(map(mean, tabled)), axis=1)
        emissivity += self._water[:, None] * (water_terms(self.zenith) @ emissivities.water)
        arid = mean(is_arid(self._cover))
        substitutes = self._forecast.substitutes
        land = poorly_known(1 - self._sea, substitutes)
        for block, background in self.blocks(status):
            ground = Mixture(emissivity[block], self._water[block], arid[block])
            place = self._longitude[block], self._kind[block], self._elevation[block]
            where = self.zenith[block], self.latitude[block], self.pixels[block]
            yield (
                self.numbers[block],
                Sample(self.observed[:, block], background, *where, ground, land[block], substitutes, place),
            )
