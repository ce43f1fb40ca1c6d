"""Writing a gridded product as CF netCDF."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from enum import IntEnum, IntFlag
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import h5py
import netCDF4
import numpy as np
from isal import isal_zlib

from geosonde.physics.constants import Array

FORMAT = 1
_GRID_MAPPING = "geostationary"
_CHUNK = 464  # along each side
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
    threads: int = 1,
) -> None:
    """Write a product on an image's grid.

    netCDF lays the file out. Its chunks are compressed here, on threads, into the same format but several times faster.
    """
    packed = {}
    with creating(path, attributes) as file, ThreadPoolExecutor(threads) as pool:
        file.createVariable(_GRID_MAPPING, "i4").setncatts(grid.grid_mapping)
        for name, axis, values in zip(axes, "yx", (grid.y, grid.x), strict=True):
            file.createDimension(name, len(values))
            coordinate = file.createVariable(name, "f8", name)
            coordinate.setncatts({"standard_name": f"projection_{axis}_coordinate", "units": "m"})
            coordinate.axis, coordinate[:] = axis.upper(), values
        images = {name: pool.submit(_compress, each) for name, each in variables.items() if not each.dimensions}
        for name, variable in variables.items():
            if name in images:
                kind, packed[name] = images[name].result()
                _define(file, name, variable, kind, axes).grid_mapping = _GRID_MAPPING
            else:
                add_variable(file, name, variable)
    with _reporting(path), h5py.File(path, "r+") as file:
        for name, chunks in packed.items():
            write = file[name].id.write_direct_chunk
            for corner, content in chunks.items():
                write(corner, content)


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, OSError) as error:  # how netCDF and HDF5 report a full disk
        raise OSError(errno.EIO, f"cannot be written ({str(error)[:80]}); is the disk full?", str(path)) from error


@contextmanager
def creating(path: Path, attributes: Mapping[str, Any]) -> Iterator[netCDF4.Dataset]:
    """Yield a new product with its global attributes."""
    with _reporting(path), netCDF4.Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.10", "product_format": np.int32(FORMAT), **attributes})
        yield file


def read_attribute(path: Path, name: str) -> Any:
    """Return a global attribute, or None if the file or the attribute is not there to be read."""
    try:
        with h5py.File(path, "r", locking=False) as file:  # the folder may have no locks, or a reader may hold one
            value = file.attrs.get(name)
            return value.decode() if isinstance(value, bytes) else value
    except (OSError, RuntimeError, ValueError):
        return None


def add_variable(file: netCDF4.Dataset, name: str, variable: Variable) -> None:
    """Write a variable that names its own dimensions."""
    values = variable.values() if callable(variable.values) else variable.values
    for dimension, size in zip(variable.dimensions, values.shape, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    if values.dtype.kind == "f" and variable.dimensions != (name,):  # a coordinate is exact
        values = rounded(values)
    _define(file, name, variable, values.dtype, variable.dimensions)[:] = values


def _define(file: netCDF4.Dataset, name: str, variable: Variable, kind: np.dtype, dimensions: tuple[str, ...]) -> Any:
    fill: Any = False if variable.fill is None else variable.fill
    fill = np.float32(np.nan) if kind.kind == "f" and dimensions != (name,) else fill
    chunks = [
        min(max(len(file.dimensions[each]), 1), _CHUNK if len(dimensions) > 1 else 100_000) for each in dimensions
    ]
    stored = file.createVariable(
        name, kind, dimensions, "zlib", complevel=1, shuffle=True, chunksizes=chunks, fill_value=fill
    )
    stored.setncatts(dict(variable.attributes))
    stored.set_auto_maskandscale(False)
    return stored


def _compress(variable: Variable) -> tuple[np.dtype, dict[tuple[int, int], bytes]]:
    """Return an image's stored type and its chunks by their corners, leaving out those that are all missing."""
    values = variable.values() if callable(variable.values) else variable.values
    is_float, shape, chunks = values.dtype.kind == "f", np.minimum(values.shape, _CHUNK), {}
    for top, left in product(*(range(0, size, _CHUNK) for size in values.shape)):
        part = values[top : top + _CHUNK, left : left + _CHUNK]
        if not (np.isnan(part).all() if is_float else variable.fill is not None and (part == variable.fill).all()):
            whole = np.zeros(shape, np.float32 if is_float else values.dtype)
            whole[: len(part), : part.shape[1]] = part
            planes = (rounded(whole) if is_float else whole).view(np.uint8).reshape(whole.size, -1).T  # HDF5's shuffle
            chunks[top, left] = isal_zlib.compress(np.stack(list(planes)).data, 1)
    return np.dtype(np.float32) if is_float else values.dtype, chunks


def rounded(values: Array) -> Array:
    """Return single-precision values without the bits that are noise."""
    dropped = 23 - _KEPT_BITS
    bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
    return ((bits + np.uint32(1 << dropped - 1)) >> dropped << dropped).view(np.float32)
