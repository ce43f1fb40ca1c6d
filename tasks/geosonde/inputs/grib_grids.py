"""The grid of a GRIB message, and its values in that grid's order. Positions come from the corners and the flags."""

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.codes import Message, eccodes
from geosonde.inputs.grib_files import MOST_POINTS
from geosonde.inputs.nwp_grid import Grid
from geosonde.physics.constants import Array

# Gaussian rows are taken as evenly spaced, which misplaces none by more than 2 % of a cell.
_ANGULAR = "regular_ll", "regular_gg", "reduced_gg", "rotated_ll"
_CURES = {
    "sh": "spectral; convert it with `cdo sp2gpl IN OUT`, or ask MARS for a grid",
    "unstructured_grid": "on an unstructured grid; convert it with `cdo remap`, or take the producer's regular grid",
}
_MISSING = 1e30  # the default, 9999, can be a true value


def grid_of(message: Message) -> Grid:
    """Return a message's grid, a reduced one filled out. The error says what the field is, and names no file."""
    kind = message["gridType"]
    if kind in _ANGULAR:
        grid = _angular(message, kind)
    elif kind in ("lambert", "polar_stereographic"):
        grid = _projected(message, kind)
    else:
        raise InputError(_CURES.get(kind, f"on a grid of the kind {kind}; convert it with `cdo remapbil`"))
    if max(grid.size, message["numberOfDataPoints"]) > MOST_POINTS:
        raise InputError(f"on a grid of over {MOST_POINTS:,} points, which is more than geosonde reads")
    if min(grid.rows, grid.columns) < 2 or not (grid.y_step > 0 and grid.x_step > 0 and np.isfinite(grid[:4]).all()):
        raise InputError(f"on a grid of {grid.rows} × {grid.columns} points that cannot be interpolated")
    return grid


def values_of(message: Message, grid: Grid) -> Array:
    """Return a message's values, flat in the order of its `grid_of`, with NaN where it has none."""
    eccodes.codes_set(message.handle, "missingValue", _MISSING)
    values = eccodes.codes_get_values(message.handle).astype(np.float32)
    if values.max() >= 0.99 * _MISSING:
        values[values >= 0.99 * _MISSING] = np.nan
    if message["gridType"] == "reduced_gg":
        values = _filled_out(values, message.array("pl"), grid.columns)
    by_columns = message.get("jPointsAreConsecutive")
    lines = values.reshape((grid.columns, grid.rows) if by_columns else (grid.rows, grid.columns))
    if message.get("alternativeRowScanning"):
        lines[1::2] = lines[1::2, ::-1]
    field = lines.T if by_columns else lines
    return field[:: 1 if message["jScansPositively"] else -1, :: -1 if message["iScansNegatively"] else 1].ravel()


def _angular(message: Message, kind: str) -> Grid:
    rows = message["Nj"]
    south, north = sorted(message[f"latitudeOf{end}GridPointInDegrees"] for end in ("First", "Last"))
    west, east = (message[f"longitudeOf{end}GridPointInDegrees"] for end in ("First", "Last"))
    if message["iScansNegatively"]:
        west, east = east, west
    if kind == "reduced_gg":
        lengths = message.array("pl")
        if lengths.sum() != message["numberOfDataPoints"] or message["iScansNegatively"]:
            raise InputError("on part of a reduced Gaussian grid; convert it with `cdo setgridtype,regular IN OUT`")
        columns = int(lengths.max())
        step = 360 / columns
    else:
        columns = message["Ni"]
        step = ((east - west) % 360 or 360) / max(columns - 1, 1)
    projection = ""
    if kind == "rotated_ll":
        if message.get("angleOfRotationInDegrees"):
            raise InputError("on a grid that is turned about its own pole; convert it with `cdo remapbil`")
        latitude, longitude = (message[f"{axis}OfSouthernPoleInDegrees"] for axis in ("latitude", "longitude"))
        projection = f"+proj=ob_tran +o_proj=longlat +o_lat_p={-latitude:.3f} +lon_0={longitude % 360:.3f} +R=6371229"
    # Edition 1 keeps only thousandths of a degree, and a file may mix the editions.
    south, north, west, span = (round(value, 3) for value in (south, north, west % 360, step * (columns - 1)))
    return Grid(south, west, (north - south) / max(rows - 1, 1), span / max(columns - 1, 1), rows, columns, projection)


def _projected(message: Message, kind: str) -> Grid:
    if message.get("earthIsOblate") and message.get("earthMajorAxisInMetres"):
        earth = f"+a={message['earthMajorAxisInMetres']} +b={message['earthMinorAxisInMetres']}"
    else:
        earth = f"+R={message.get('radius', 6367470)}"
    if kind == "lambert":
        first, second, middle = (message[f"{key}InDegrees"] for key in ("Latin1", "Latin2", "LoV"))
        projection = f"+proj=lcc +lat_1={first:.3f} +lat_2={second:.3f} +lat_0={first:.3f}"
    else:
        sign, middle = 1 - 2 * message["southPoleOnProjectionPlane"], message["orientationOfTheGridInDegrees"]
        projection = f"+proj=stere +lat_0={90 * sign} +lat_ts={sign * abs(message.get('LaDInDegrees', 60)):.3f}"
    steps = (float(message[f"D{axis}InMetres"]) for axis in "yx")
    grid = Grid(0, 0, *steps, message["Ny"], message["Nx"], f"{projection} +lon_0={middle % 360:.3f} {earth}")  # type: ignore[call-arg, arg-type]
    y, x = grid.to_plane(*(message[f"{axis}OfFirstGridPointInDegrees"] for axis in ("latitude", "longitude")))
    y -= grid.y_step * (grid.rows - 1) * (not message["jScansPositively"])
    x -= grid.x_step * (grid.columns - 1) * message["iScansNegatively"]
    return grid._replace(south=round(float(y)), west=round(float(x)))


def _filled_out(values: Array, lengths: Array, columns: int) -> Array:
    """Return a reduced grid's rows, each interpolated to the length of the longest."""
    filled, turns = np.empty((len(lengths), columns), np.float32), np.arange(columns) / columns
    for target, row in zip(filled, np.split(values, np.cumsum(lengths)[:-1]), strict=True):
        target[:] = np.interp(turns * len(row), np.arange(len(row) + 1), np.append(row, row[0]))
    return filled
