"""Writing a gridded product as CF netCDF."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum, IntFlag
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import netCDF4
import numpy as np

from geosonde.physics.constants import Array

FORMAT = 1
_GRID_MAPPING = "geostationary"
_KEPT_BITS = 15  # of a float's 23: 0.004 K at 300 K. The rest is noise, which does not compress.


class Grid(Protocol):
    """What we need of `inputs.grid.ImageGrid`."""

    @property
    def x(self) -> Array: ...  # noqa: D102
    @property
    def y(self) -> Array: ...  # noqa: D102
    @property
    def grid_mapping(self) -> dict[str, Any]: ...  # noqa: D102


class Variable(NamedTuple):
    """One variable. Floats are missing where NaN; integers where they equal `fill`."""

    values: Array | Callable[[], Array]  # a large one is made only as it is written
    attributes: Mapping[str, Any]
    fill: int | None = None
    dimensions: tuple[str, ...] = ()  # if it is not on the grid


def flag_attributes(long_name: str, flags: Iterable[IntEnum | IntFlag], kind: type) -> dict[str, Any]:
    """Return the CF attributes of a variable that holds one of these values, or for `IntFlag` a sum of them."""
    members = list(flags)
    key = "flag_masks" if isinstance(members[0], IntFlag) else "flag_values"
    meanings = " ".join(str(member.name).lower() for member in members)
    return {"long_name": long_name, key: np.array(members, kind), "flag_meanings": meanings}


def write_gridded(
    path: Path,
    grid: Grid,
    variables: Mapping[str, Variable],
    attributes: Mapping[str, Any],
    axes: tuple[str, str] = ("y", "x"),
) -> None:
    """Write a product on an image's grid."""
    with creating(path, attributes) as file:
        file.createVariable(_GRID_MAPPING, "i4").setncatts(grid.grid_mapping)
        for name, axis, values in zip(axes, "yx", (grid.y, grid.x), strict=True):
            file.createDimension(name, len(values))
            coordinate = file.createVariable(name, "f8", name)
            coordinate.setncatts({"standard_name": f"projection_{axis}_coordinate", "units": "m"})
            coordinate.axis, coordinate[:] = axis.upper(), values
        for name, variable in variables.items():
            add_variable(file, name, variable, axes)


@contextmanager
def creating(path: Path, attributes: Mapping[str, Any]) -> Iterator[netCDF4.Dataset]:
    """Yield a new product with its global attributes."""
    try:
        with netCDF4.Dataset(path, "w") as file:
            file.setncatts({"Conventions": "CF-1.10", "product_format": np.int32(FORMAT), **attributes})
            yield file
    except RuntimeError as error:  # how netCDF reports a full disk
        raise OSError(errno.EIO, f"cannot be written ({error}); is the disk full?", str(path)) from error


def read_attribute(path: Path, name: str) -> Any:
    """Return a global attribute, or None if the file or the attribute is not there to be read."""
    try:
        # From memory, so that neither HDF5's locks nor a file system without them can be in the way.
        with netCDF4.Dataset(path.name, memory=path.read_bytes()) as file:
            return getattr(file, name, None)
    except (OSError, RuntimeError, ValueError):
        return None


def add_variable(file: netCDF4.Dataset, name: str, variable: Variable, axes: tuple[str, ...] = ()) -> None:
    """Write one variable, on these axes unless it names its own."""
    values, dimensions = (
        variable.values() if callable(variable.values) else variable.values,
        variable.dimensions or axes,
    )
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    fill: Any = False if variable.fill is None else variable.fill
    if values.dtype.kind == "f" and dimensions != (name,):  # a coordinate is exact, and never missing
        values, fill = rounded(values), np.float32(np.nan)
    chunks = [min(max(size, 1), 464 if values.ndim > 1 else 100_000) for size in values.shape]
    stored = file.createVariable(
        name, values.dtype, dimensions, "zlib", complevel=1, chunksizes=chunks, fill_value=fill
    )
    stored.setncatts({**variable.attributes, **({} if variable.dimensions else {"grid_mapping": _GRID_MAPPING})})
    stored.set_auto_maskandscale(False)
    stored[:] = values


def rounded(values: Array) -> Array:
    """Return single-precision values without the bits that are noise."""
    dropped = 23 - _KEPT_BITS
    bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
    return ((bits + np.uint32(1 << dropped - 1)) >> dropped << dropped).view(np.float32)
