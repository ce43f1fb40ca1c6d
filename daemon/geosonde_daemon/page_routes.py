"""The routes behind the page. What is heavy is queued for two helper processes, and refused when they are busy."""

import asyncio
import multiprocessing
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from pebble import ProcessExpired, ProcessPool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from geosonde.errors import InputError
from geosonde.inputs.instrument import platforms
from geosonde.outputs.colours import RAMPS
from geosonde.outputs.layers import LAYERS, WIND_BANDS, WIND_LIMITS
from geosonde.settings import Settings
from geosonde.steps.task import Slot, list_products
from geosonde_daemon import forecasts, views
from geosonde_daemon.folders import Folders
from geosonde_daemon.records import parse_time, slot_context

_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_GUARDS = {"Content-Security-Policy": "default-src 'self'; img-src 'self' blob:", "X-Content-Type-Options": "nosniff"}
_MOST_QUEUED, _LONGEST, _JOBS_IN_A_LIFE, _MOST_SLOTS = 16, 90.0, 5000, 48
_QUESTIONS = {  # the function of `viewing`, and what it takes besides the slot
    "about": ("layer",),
    "tile": ("layer", "level", "row", "column"),
    "lines": ("level",),
    "winds": (),
    "point": ("layer", "lat", "lon"),
    "sounding": ("lat", "lon"),
    "section": ("lat", "lon", "lat2", "lon2"),
}
_RANGES = {"level": (0, 5), "row": (0, 63), "column": (0, 63), "lat": (-90.0, 90.0), "lon": (-360.0, 360.0)}


def _call(name: str, *arguments: Any) -> Any:
    return getattr(import_module("geosonde_daemon.viewing"), name)(*arguments)


class PageRoutes:
    """The page's files and its questions."""

    def __init__(self, folders: Folders, settings: Callable[[], Settings]) -> None:
        self._folders, self._settings = folders, settings
        self._files = {path.name: path.read_bytes() for path in _PAGE.iterdir() if path.suffix in _TYPES}
        self._pools: dict[bool, ProcessPool] = {}  # by whether it retrieves, which is slow to start
        self._queued = {False: 0, True: 0}
        self.routes: dict[str, Any] = {"/page/{name}": self._file, "/api/view": self._catalogue}
        self.routes.update({f"/api/view/{name}": partial(self._ask, name) for name in _QUESTIONS})

    def start(self) -> None:
        """Start the helpers, unless they run. They take some seconds to be ready."""
        for retrieves in self._queued:
            self._pool(retrieves)

    def index(self) -> Response:
        """Return the page."""
        self.start()
        return Response(self._files["index.html"], 200, _GUARDS | {"Vary": "Accept"}, "text/html")

    def close(self) -> None:
        """End the helpers."""
        for pool in self._pools.values():
            pool.stop()
        for pool in self._pools.values():
            pool.join()

    async def _file(self, request: Request) -> Response:
        if (name := request.path_params["name"]) not in self._files:
            raise HTTPException(404)
        return Response(self._files[name], 200, _GUARDS | {"Cache-Control": "no-cache"}, _TYPES[Path(name).suffix])

    def _catalogue(self, request: Request) -> Response:
        series: dict[tuple[str, str], list] = {}
        for slot, made in list_products(self._folders.export).items():
            series.setdefault(slot[:2], []).append({"slot": slot_context(slot)["slot"], "made": made})
        shown = [
            {"platform": p, "region": r, "slots": slots[-_MOST_SLOTS:]} for (p, r), slots in sorted(series.items())
        ]
        steps = [
            {"run": views.iso(step.run.timestamp()), "valid": views.iso(step.valid.timestamp())}
            for step in forecasts.list_stores(self._folders.work)
        ]
        return JSONResponse({
            "now": time.time(),
            "stale_seconds": self._settings().health.product_seconds or 2700,
            "series": shown,
            "forecasts": steps,
            "layers": {name: layer._asdict() for name, layer in LAYERS.items()},
            "ramps": RAMPS,
            "wind_bands": WIND_BANDS,
            "wind_limits": WIND_LIMITS,
        })  # fmt: skip

    async def _ask(self, name: str, request: Request) -> Response:
        arguments = _slot_of(request), *(_argument(request, key) for key in _QUESTIONS[name])
        if self._queued[retrieves := name in ("sounding", "section")] >= _MOST_QUEUED:
            raise HTTPException(503, "too many requests are waiting; try again shortly", {"Retry-After": "1"})
        self._queued[retrieves] += 1
        try:
            future = self._pool(retrieves).schedule(_call, (name, self._folders, *arguments), timeout=_LONGEST)
            content, kind = await asyncio.wrap_future(future)
        except InputError as error:
            raise HTTPException(404, str(error)) from None
        except (TimeoutError, ProcessExpired, OSError, RuntimeError) as error:
            raise HTTPException(503, f"the helper that draws failed: {error!r}") from None
        finally:
            self._queued[retrieves] -= 1
        # The page names each version of a product, so what it asks for with one never changes.
        caching = "max-age=86400" if "version" in request.query_params else "no-cache"
        return Response(content, 200, _GUARDS | {"Cache-Control": caching}, kind)

    def _pool(self, retrieves: bool) -> ProcessPool:
        if retrieves not in self._pools or not self._pools[retrieves].active:
            context: Any = multiprocessing.get_context("spawn")
            setup = "prepare", self._folders.cache, os.getpid(), retrieves
            self._pools[retrieves] = ProcessPool(1, _JOBS_IN_A_LIFE, _call, setup, context)
            _ = self._pools[retrieves].active  # asking starts it
        return self._pools[retrieves]


def _slot_of(request: Request) -> Slot:
    platform, region, when = (request.query_params.get(key, "") for key in ("platform", "region", "slot"))
    with suppress(ValueError):
        if platform in platforms() and re.fullmatch(r"[A-Za-z0-9-]{1,40}", region):
            return Slot(platform, region, parse_time(when))
    raise HTTPException(400, "give a platform, a region and a slot, as /api/view lists them")


def _argument(request: Request, key: str) -> Any:
    text = request.query_params.get(key, "")
    if key == "layer":
        if text in LAYERS:
            return text
        raise HTTPException(400, "give a layer, as /api/view lists them")
    least, most = _RANGES[key.removesuffix("2")]
    with suppress(ValueError):
        if least <= (value := type(least)(text)) <= most:
            return value
    raise HTTPException(400, f"{key} must be from {least:g} to {most:g}")
