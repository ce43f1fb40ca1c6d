"""What runs in a worker process. Run as a module, it does one job that it reads from standard input."""

import ctypes
import gc
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from geosonde.errors import InputError, LostWorkError, NothingToDoError
from geosonde.steps import SLOT_STEPS
from geosonde.steps.task import Outcome, SlotTask, Task
from geosonde_daemon.records import NWP, Fault
from geosonde_daemon.scanner import fault_of

_PR_SET_PDEATHSIG = 1
_MALLOC_OPTIONS = {-1: 96 << 20, -2: 16 << 20, -3: 24 << 20}  # M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD


class Result(NamedTuple):
    """How an attempt ended: with an outcome, or with a fault and a message."""

    outcome: Outcome | None = None
    fault: Fault | None = None
    message: str = ""
    trace: str = ""  # of a bug
    remarks: tuple[str, ...] = ()  # what libraries logged or warned of


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.lines[record.getMessage()] = None


def execute(step: str, task: Task) -> Result:
    """Run one step. Whatever goes wrong comes back as a result."""
    collector = _Collector()
    logging.getLogger().addHandler(collector)
    try:
        with warnings.catch_warnings(record=True) as caught:
            result = Result(outcome := import_module(f"geosonde.steps.{step}").run(task))
            if isinstance(task, SlotTask) and outcome.files:
                outcome.degradation += import_module("geosonde.display.extras").write_extras(step, task)
    except NothingToDoError as error:
        result = Result(Outcome(summary=str(error), details={"skipped": True}))
    except LostWorkError as error:
        result = Result(fault=Fault.LOST_WORK, message=str(error))
    except InputError as error:
        result = Result(fault=fault_of(error), message=str(error))
    except OSError as error:
        result = Result(fault=Fault.SYSTEM, message=f"{error.filename or task.work}: {error.strerror or error}")
    except Exception as error:
        result = Result(fault=Fault.CRASH, message=f"unexpected {error!r}", trace=traceback.format_exc())
    finally:
        logging.getLogger().removeHandler(collector)
        _release_memory()
    return result._replace(remarks=(*collector.lines, *{str(warning.message) for warning in caught})[:20])


def prepare(cache: Path, parent: int, compile_ahead: bool = True) -> None:
    """Set a new worker up, and tie its life to its parent's."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    elif process := multiprocessing.parent_process():
        threading.Thread(target=lambda: (process.join(), os._exit(1)), daemon=True).start()  # type: ignore[func-returns-value]
    if os.getppid() != parent:  # it died before we asked
        os._exit(1)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    os.environ.pop("NOTIFY_SOCKET", None)
    use_writable_code_cache(cache)
    keep_memory()
    if compile_ahead:
        gc.disable()  # each collection would walk all that is imported, now and later
        for step in (NWP, *SLOT_STEPS):
            import_module(f"geosonde.steps.{step}")
        gc.freeze()
        gc.enable()
        threading.Thread(target=import_module("geosonde.steps.warm_up").compile_kernels, daemon=True).start()


def keep_memory() -> None:
    """Have the C library reuse freed arrays. By default each goes back to the system, and every page faults."""
    with suppress(AttributeError):  # it is not glibc
        for option, size in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


def _release_memory() -> None:
    """Give back what a job has freed. Decoding leaves it in holes that the next step's threads cannot use."""
    with suppress(AttributeError):  # it is not glibc
        ctypes.CDLL(None).malloc_trim(0)


def use_writable_code_cache(cache: Path) -> None:
    """Keep numba's compiled code in our cache if the installation is read-only. Call before numba is imported."""
    if not os.access(Path(__file__).parent, os.W_OK):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(cache / "numba"))


def _main() -> None:
    cache, parent, step, task = pickle.load(sys.stdin.buffer)  # noqa: S301 - our own parent wrote it
    channel = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a library that prints must not spoil the answer
    prepare(cache, parent, compile_ahead=False)
    with channel:
        pickle.dump(tuple(execute(step, task)), channel)


if __name__ == "__main__":
    _main()
