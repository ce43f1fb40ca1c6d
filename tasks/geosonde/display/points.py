"""The products' values at one place, and a layer's course there."""

from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np

from geosonde.display.maps import KNOTS
from geosonde.display.shelf import Product, Shelf
from geosonde.errors import InputError
from geosonde.outputs.layers import LAYERS, product_of
from geosonde.steps.task import Slot

_STATUS = {"gii": "status", "toz": "status", "ishai": "ishai_reason", "ctth": "ctth_method", "cma": "cma"}
_COURSE, _MOST_SLOTS = timedelta(hours=6), 36
_NEAR_WIND = 0.7  # degrees


def values_at(shelf: Shelf, slot: Slot, latitude: float, longitude: float) -> dict[str, Any]:
    """Return each product's state and each layer's value, standard error and forecast, and the winds nearby."""
    found: dict[str, Any] = {"states": {}, "values": {}, "winds": []}
    for name in (name for name in _STATUS if name == "cma" or shelf.has(name, slot)):
        with shelf.open(name, slot) as product:
            index = _index(product, latitude, longitude)
            found["states"][name] = product.meaning(_STATUS[name], index)
            for key, layer in LAYERS.items():
                if product_of(key) == name and layer.variable in product.file and not key.endswith("_change"):
                    found["values"][key] = _reading(product, key, index)
    if shelf.has("amv", slot):
        with shelf.open("amv", slot) as product:
            winds = {
                key: product.file[key][:]
                for key in ("latitude", "longitude", "pressure", "direction", "speed", "quality")
            }
        east = ((winds["longitude"] - longitude + 180) % 360 - 180) * np.cos(np.radians(latitude))
        distance, winds["knots"] = np.hypot(winds["latitude"] - latitude, east), KNOTS * winds.pop("speed")
        nearest = np.argsort(distance)[: min(np.count_nonzero(distance < _NEAR_WIND), 4)]
        found["winds"] = [{key: float(values[each]) for key, values in winds.items()} for each in nearest]
    return found


def course_at(shelf: Shelf, slot: Slot, layer: str, latitude: float, longitude: float) -> list[dict[str, Any]]:
    """Return a layer's readings over the hours up to a slot."""
    readings = []
    for other in (
        shelf.series(slot, product_of(layer), slot.time - _COURSE)[-_MOST_SLOTS:] if LAYERS[layer].scale else ()
    ):
        with suppress(InputError), shelf.open(layer, other) as product:  # a gap in the line says so
            reading = _reading(product, layer, _index(product, latitude, longitude))
            readings.append(reading | {"slot": f"{other.time:%Y-%m-%dT%H:%M:%SZ}"})
    return readings


def _index(product: Product, latitude: float, longitude: float) -> tuple[int, int]:
    row, column = (grid := product.grid).position(latitude, longitude)
    if not grid.holds(row, column):
        raise InputError(f"{latitude:g}° N, {longitude:g}° E is outside the region")
    return int(row), int(column)


def _reading(product: Product, name: str, index: tuple[int, int]) -> dict[str, float]:
    layer, value = LAYERS[name], float(product.layer(name, index))
    if not layer.change:
        return {"value": value}
    forecast = value - float(product.layer(layer.change, index))
    return {"value": value, "error": float(product.values(layer.error, index)), "forecast": forecast}
