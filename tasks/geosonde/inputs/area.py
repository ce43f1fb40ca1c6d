"""A part of the Earth, as a user describes it."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Latitude = Annotated[float, Field(strict=True, ge=-90, le=90)]
Longitude = Annotated[float, Field(strict=True, ge=-180, le=360)]
Pixels = Annotated[int, Field(strict=True, ge=1)]


class Area(BaseModel):
    """A latitude/longitude box, or a centre and a size in pixels, or with neither the whole disc."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    south: Latitude | None = None
    north: Latitude | None = None
    west: Longitude | None = None
    east: Longitude | None = None
    latitude: Latitude | None = None
    longitude: Longitude | None = None
    width: Pixels | None = None
    height: Pixels | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {name for name in Area.model_fields if getattr(self, name) is not None}
        if given not in (set(), {"south", "north", "west", "east"}, {"latitude", "longitude", "width", "height"}):
            raise ValueError("give either south, north, west and east, or latitude, longitude, width and height")
        if self.south is not None and self.north is not None and (self.south >= self.north or self.west == self.east):
            raise ValueError("south must be less than north, and west must differ from east")
        return self
