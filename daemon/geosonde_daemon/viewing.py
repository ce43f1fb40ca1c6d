"""What the page's helper processes do. The daemon itself never opens a product."""

import io
import json
import os
import threading
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from geosonde.display import maps, points
from geosonde.display.shelf import Shelf
from geosonde.steps.task import Slot
from geosonde_daemon import worker
from geosonde_daemon.folders import Folders

TILE = 464  # pixels, as the products' chunks have
_SECTION_POINTS = 96
Answer = tuple[bytes, str]  # and its media type


def prepare(cache: Path, parent: int, for_soundings: bool) -> None:
    """Set a helper up, behind the workers in the queue for the processor."""
    os.nice(10)
    worker.prepare(cache, parent, compile_ahead=False)
    if for_soundings:
        import_module("geosonde.steps.recall")
        threading.Thread(target=import_module("geosonde.steps.warm_up").compile_kernels, daemon=True).start()


def about(folders: Folders, slot: Slot, layer: str) -> Answer:
    """Return a slot's grid, and what must be said of a layer."""
    shelf = Shelf(folders.export)
    with shelf.open("cma", slot) as mask, shelf.open(layer, slot) as product:
        return as_json({"grid": mask.grid._asdict(), "forecast": product.text("forecast_run"), **product.remarks})


def tile(folders: Folders, slot: Slot, layer: str, level: int, row: int, column: int) -> Answer:
    """Return a square of the map, of every 2 ** level pixels."""
    side, content = TILE << level, io.BytesIO()
    window = slice(row * side, (row + 1) * side), slice(column * side, (column + 1) * side)
    maps.draw(Shelf(folders.export), slot, layer, window, 1 << level).save(content, "PNG", compress_level=2)
    return content.getvalue(), "image/png"


def lines(folders: Folders, slot: Slot, level: int) -> Answer:
    """Return the number of coast points, then `maps.outlines` of coasts and of borders, as 32-bit floats."""
    with Shelf(folders.export).open("cma", slot) as mask:
        coasts, borders = (maps.outlines(mask.grid, kind, level == 0) for kind in ("coasts", "borders"))
    return np.concatenate([[len(coasts)], coasts.ravel(), borders.ravel()]).astype(
        "<f4"
    ).tobytes(), "application/octet-stream"


def winds(folders: Folders, slot: Slot) -> Answer:
    """Return `maps.barbs`."""
    with (shelf := Shelf(folders.export)).open("cma", slot) as mask:
        return as_json(maps.barbs(shelf, slot, mask.grid))


def point(folders: Folders, slot: Slot, layer: str, lat: float, lon: float) -> Answer:
    """Return the values at a place, and a layer's course there."""
    shelf = Shelf(folders.export)
    return as_json(points.values_at(shelf, slot, lat, lon) | {"course": points.course_at(shelf, slot, layer, lat, lon)})


def sounding(folders: Folders, slot: Slot, lat: float, lon: float) -> Answer:
    """Return the profiles at a place."""
    return _profiles(folders, slot, np.array([lat]), np.array([lon]))


def section(folders: Folders, slot: Slot, lat: float, lon: float, lat2: float, lon2: float) -> Answer:
    """Return the profiles along a line that is straight on the map."""
    with Shelf(folders.export).open("cma", slot) as mask:
        grid = mask.grid
    ends = np.nan_to_num(grid.position(np.array([lat, lat2]), np.array([lon, lon2])), posinf=-1)
    return _profiles(folders, slot, *grid.place(*np.linspace(ends[:, 0], ends[:, 1], _SECTION_POINTS).T))


def _profiles(folders: Folders, slot: Slot, latitude: Any, longitude: Any) -> Answer:
    found = import_module("geosonde.steps.recall").profiles_at(folders.work, folders.cache, slot, latitude, longitude)
    return as_json(found | {"latitude": latitude, "longitude": longitude})


def as_json(content: Any) -> Answer:
    """Return JSON, with numbers rounded and null for those that are missing."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | np.ndarray):
            return list(map(plain, value.tolist() if isinstance(value, np.ndarray) else value))
        return (round(value, 3) if abs(value) < 1e30 else None) if isinstance(value, float) else value

    return json.dumps(plain(content)).encode(), "application/json"
