"""Where jobs run: in worker processes here, or on a dask cluster."""

import math
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from uuid import uuid4

from pebble import CONSTS, ProcessExpired, ProcessPool

from geosonde.errors import SettingsError
from geosonde.settings import Processing
from geosonde.steps.task import Task
from geosonde_daemon import worker
from geosonde_daemon.records import Fault, JobKey
from geosonde_daemon.worker import Result

_JOBS_IN_A_LIFE = 400  # a worker is then replaced, in case a library leaks
_START_UP = 120.0  # s allowed to a new worker, beyond the job's own limit
CONSTS.sleep_unit = 0.3  # s between pebble's looks for a dead worker; its default is most of our idle load


class Lane(Protocol):
    """A place where one job runs at a time."""

    def submit(self, step: str, task: Task, limit: float) -> Any:
        """Start a job and return its future."""

    def fault(self, error: BaseException) -> Result:
        """Return what an exception from the future means."""

    def abandon(self, future: Any) -> None:
        """End a job that is still running."""

    def close(self) -> None:
        """End the lane."""


class LocalLane:
    """One warm worker process. Each has a pool to itself, so that killing it disturbs no other."""

    def __init__(self, cache: Path) -> None:
        self._cache = cache
        self._pool = self._start()

    def _start(self) -> ProcessPool:
        context: Any = multiprocessing.get_context("spawn")  # forking a process that has threads can hang
        pool = ProcessPool(1, _JOBS_IN_A_LIFE, worker.prepare, (self._cache, os.getpid()), context)
        _ = pool.active  # asking starts the worker
        return pool

    def submit(self, step: str, task: Task, limit: float) -> Future:
        """Start a job. Pebble's own time limit follows the wall clock, so we keep the time instead."""
        if not self._pool.active:
            self.abandon(None)
        return self._pool.schedule(worker.execute, (step, task))

    def fault(self, error: BaseException) -> Result:
        """Return what an exception from the future means."""
        return _died(error.exitcode) if isinstance(error, ProcessExpired) else _died(None)

    def abandon(self, future: Any) -> None:
        """Replace the worker."""
        self.close()
        self._pool = self._start()

    def close(self) -> None:
        """End the worker, whatever it is doing."""
        self._pool.stop()
        self._pool.join()


class DaskLane:
    """A share of a cluster whose workers see the same files."""

    def __init__(self, cache: Path, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise SettingsError('processing.executor = "dask" needs the extra: pip install "geosonde[dask]"') from None
        self._cache, self._address, self._connect = cache, address, distributed.Client
        self._client: Any = None

    def submit(self, step: str, task: Task, limit: float) -> Any:
        """Start a job, connecting first if need be."""
        if self._client is None or self._client.status != "running":
            self.close()
            self._client = self._connect(self._address, timeout=5, set_as_default=False)
        options = {"key": f"geosonde-{step}-{uuid4().hex}", "priority": -os.nice(0)}  # a reprocessing yields here too
        return self._client.submit(run_apart, self._cache, step, task, limit, **options)

    def fault(self, error: BaseException) -> Result:
        """Return what an exception from the future means. Dask has already tried a dead worker's job elsewhere."""
        fault = Fault.CRASH if type(error).__name__ == "KilledWorker" else Fault.SYSTEM
        return Result(fault=fault, message=f"the dask cluster at {self._address}: {error or type(error).__name__}")

    def abandon(self, future: Any) -> None:
        """Withdraw a job."""
        future.release()

    def close(self) -> None:
        """Disconnect."""
        if self._client is not None:
            self._client.close(timeout=2)
            self._client = None


def run_apart(cache: Path, step: str, task: Task, limit: float) -> Result:
    """Run a job in a process of its own: a dask worker's threads can be neither stopped nor shared with netCDF."""
    command, job = [sys.executable, "-m", worker.__name__], pickle.dumps((cache, os.getpid(), step, task))
    try:
        ended = subprocess.run(command, input=job, stdout=subprocess.PIPE, timeout=limit, check=False)  # noqa: S603
    except subprocess.TimeoutExpired:
        return _timed_out(limit)
    return _died(ended.returncode) if ended.returncode else Result(*pickle.loads(ended.stdout))  # noqa: S301


class _Running(NamedTuple):
    lane: Lane
    future: Any
    limit: float
    deadline: float  # monotonic
    begun: bool


class Executor:
    """Some lanes, and the time limit of the jobs in them."""

    def __init__(self, settings: Processing, cache: Path, wake: Callable[[], None]) -> None:
        self._is_local, self._wake = settings.executor == "local", wake
        self._idle: list[Lane] = [
            LocalLane(cache) if self._is_local else DaskLane(cache, settings.dask_scheduler)
            for _ in range(settings.workers)
        ]
        self._running: dict[JobKey, _Running] = {}
        self._refused: dict[JobKey, Result] = {}

    @property
    def free(self) -> int:
        """How many more jobs can start."""
        return len(self._idle)

    @property
    def look_again_at(self) -> float:
        """When `collect` is next due (monotonic), even if no job ends."""
        times = [job.deadline if job.begun else time.monotonic() + 0.5 for job in self._running.values()]
        return min(times, default=math.inf)

    def submit(self, key: JobKey, task: Task) -> None:
        """Start a job in a free lane."""
        lane, limit = self._idle[-1], task.settings.processing.job_timeout_seconds
        try:
            future = lane.submit(key.step, task, limit)
        except (OSError, RuntimeError, ValueError, BrokenExecutor) as error:
            self._refused[key] = Result(fault=Fault.SYSTEM, message=f"no worker can be started: {error}")
            self._wake()
            return
        self._running[key] = _Running(self._idle.pop(), future, limit, time.monotonic() + limit + _START_UP, False)
        future.add_done_callback(lambda _: self._wake())

    def collect(self) -> dict[JobKey, Result]:
        """Return the jobs that have ended, ending those that are over their time."""
        ended, self._refused, now = self._refused, {}, time.monotonic()
        for key, job in list(self._running.items()):
            if job.future.done():
                try:
                    ended[key] = job.future.result()
                except BaseException as error:  # dask's cancellation is no Exception
                    ended[key] = job.lane.fault(error)
            elif now > job.deadline:
                job.lane.abandon(job.future)
                stalled = Result(fault=Fault.SYSTEM, message="no worker took the job or finished it in time")
                ended[key] = _timed_out(job.limit) if job.begun else stalled
            elif self._is_local and not job.begun and job.future.running():
                self._running[key] = job._replace(deadline=now + job.limit, begun=True)
            if key in ended:
                self._idle.append(self._running.pop(key).lane)
        return ended

    def close(self) -> None:
        """End every worker."""
        lanes = [*self._idle, *(job.lane for job in self._running.values())]
        threads = [threading.Thread(target=lane.close) for lane in lanes]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()


def _timed_out(limit: float) -> Result:
    return Result(fault=Fault.CRASH, message=f"timed out after {limit:g} s")


def _died(code: int | None) -> Result:
    cause = (
        ""
        if code is None
        else f" of signal {-code} ({signal.strsignal(-code)})"
        if code < 0
        else f" with status {code}"
    )
    return Result(fault=Fault.CRASH, message=f"the worker died{cause}")
