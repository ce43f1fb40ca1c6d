"""The HTTP service: the page, health, metrics and a JSON API. It only reads."""

import json
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from geosonde import __version__
from geosonde.errors import ServiceError
from geosonde.settings import Http, Settings
from geosonde.steps.task import Slot
from geosonde_daemon import bias_report, health, views
from geosonde_daemon.folders import Folders
from geosonde_daemon.health import Vitals
from geosonde_daemon.ledger import Ledger
from geosonde_daemon.metrics import Metrics
from geosonde_daemon.page_routes import PageRoutes
from geosonde_daemon.records import NWP, JobKey, SlotRecord, State, parse_time

_MOST_ROWS = 1000


class _Json(JSONResponse):
    def render(self, content: Any) -> bytes:
        return json.dumps(content).encode()  # as ASCII, so that a file name that is not text survives


class Web:
    """The routes. `free` and `settings` are asked each time, as they change."""

    def __init__(
        self, vitals: Vitals, metrics: Metrics, folders: Folders, settings: Callable[[], Settings], free: dict[str, int]
    ) -> None:
        self._vitals, self._metrics, self._folders, self._settings, self._free = (
            vitals,
            metrics,
            folders,
            settings,
            free,
        )
        self._routes: dict[str, Any] = {
            "/": self._index,
            "/healthz": self._health,
            "/readyz": self._ready,
            "/metrics": self._exposition,
            "/api/slots": self._slots,
            "/api/jobs": self._jobs,
            "/api/products": self._products,
            "/api/bias": self._bias,
        }
        self.page = PageRoutes(folders, settings)
        self._routes.update(self.page.routes)
        handlers: dict[Any, Any] = {HTTPException: _refuse, ServiceError: _refuse}
        self.application = Starlette(
            routes=[Route(*item) for item in self._routes.items()], exception_handlers=handlers
        )

    # Those that touch no disk are coroutines, so that they answer even when every thread waits on one.
    async def _index(self, request: Request) -> Response:
        if "text/html" in request.headers.get("accept", ""):
            return self.page.index()
        return _Json(
            {"service": "geosonde", "version": __version__, "routes": list(self._routes)}, 200, {"Vary": "Accept"}
        )

    async def _health(self, request: Request) -> Response:
        raised = self._alarms()
        body = {
            "status": "failing" if raised else "ok",
            "reasons": [finding._asdict() for finding in raised],
            "warnings": [finding._asdict() for finding in health.warnings(self._vitals)],
        }
        return _Json(body, 503 if raised else 200)

    async def _ready(self, request: Request) -> Response:
        return _Json({"ready": self._vitals.ready}, 200 if self._vitals.ready else 503)

    async def _exposition(self, request: Request) -> Response:
        text = self._metrics.render({finding.check for finding in self._alarms()}, dict(self._free))
        return Response(text, media_type="text/plain; version=0.0.4")

    def _alarms(self) -> list[health.Finding]:
        return health.alarms(self._vitals, self._settings(), dict(self._free), time.monotonic())

    def _slots(self, request: Request) -> Response:
        return _Json({"slots": [views.slot_view(*item) for item in self._select(request).items()]})

    def _jobs(self, request: Request) -> Response:
        state, records = request.query_params.get("state"), self._select(request, by_state=False)
        jobs = {JobKey(step, slot): job for slot, record in records.items() for step, job in record.jobs.items()}
        if not request.query_params.keys() & {"platform", "region", "before"}:
            with Ledger(self._folders.ledger, read_only=True) as ledger:
                jobs |= {JobKey(NWP, path): job for path, job in ledger.recent_forecasts(_limit(request)).items()}
        return _Json({"jobs": [views.job_view(key, job) for key, job in jobs.items() if state in (None, job.state)]})

    def _products(self, request: Request) -> Response:
        return _Json(
            {"products": [view for item in self._select(request).items() for view in views.product_views(*item)]}
        )

    def _bias(self, request: Request) -> Response:
        return _Json(bias_report.gather(self._folders, self._settings(), _limit(request)))

    def _select(self, request: Request, by_state: bool = True) -> dict[Slot, SlotRecord]:
        query = {name: request.query_params.get(name) for name in ("platform", "region", "state", "before")}
        if unknown := request.query_params.keys() - {*query, "limit"}:
            raise HTTPException(400, f"unknown parameter {min(unknown)}; known: {', '.join(query)}, limit")
        if query["state"] not in (None, *State):
            raise HTTPException(400, f"state must be one of: {', '.join(State)}")
        if query["before"] is not None:
            try:
                query["before"] = f"{parse_time(query['before']):%Y-%m-%dT%H:%M:%SZ}"
            except ValueError:
                raise HTTPException(400, "before must be a time such as 2020-09-06T00:45:00Z") from None
        with Ledger(self._folders.ledger, read_only=True) as ledger:
            return ledger.recent_slots(_limit(request), **query | ({} if by_state else {"state": None}))


def _limit(request: Request) -> int:
    text = request.query_params.get("limit", "100")
    if not (text.isascii() and text.isdigit() and len(text) < 5 and 1 <= int(text) <= _MOST_ROWS):
        raise HTTPException(400, f"limit must be from 1 to {_MOST_ROWS}")
    return int(text)


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return _Json({"error": error.detail}, error.status_code, error.headers)
    return _Json({"error": str(error)}, 503)


def listen(settings: Http) -> socket.socket:
    """Return a listening socket."""
    try:
        family, *_, address = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address[:2], family=family)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise ServiceError(
            f"cannot listen on {settings.host}:{settings.port}: {cause}; set http.port or http.host"
        ) from error


@contextmanager
def serving(web: Web, settings: Http) -> Iterator[str]:
    """Serve on a thread, and yield the address."""
    with listen(settings) as listener:
        options: dict[str, Any] = {"log_config": None, "access_log": False, "lifespan": "off", "server_header": False}
        server = uvicorn.Server(uvicorn.Config(web.application, timeout_graceful_shutdown=1, **options))
        thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
        host, port = listener.getsockname()[:2]
        if settings.preload:
            web.page.start()
        thread.start()
        try:
            yield f"http://{f'[{host}]' if ':' in host else host}:{port}"
        finally:
            server.should_exit = True
            thread.join(5)
            web.page.close()
