"""ecCodes, imported safely: it brings a PROJ of its own, and a process crashes unless pyproj's is loaded first."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyproj  # noqa: F401

# isort: split
import eccodes

__all__ = ["Message", "eccodes", "opened"]


class Message:
    """The keys of one GRIB message."""

    def __init__(self, handle: int) -> None:
        self.handle = handle

    def __getitem__(self, key: str) -> Any:
        return eccodes.codes_get(self.handle, key)

    def get(self, key: str, default: Any = None, kind: type | None = None) -> Any:
        """Return a key's value, or the default if the message has no such key."""
        return eccodes.codes_get(self.handle, key, kind) if eccodes.codes_is_defined(self.handle, key) else default

    def array(self, key: str) -> Any:
        """Return a key that holds many values."""
        return eccodes.codes_get_array(self.handle, key)


@contextmanager
def opened(content: bytes) -> Iterator[Message]:
    """Yield the message that these bytes hold."""
    handle = eccodes.codes_new_from_message(content)
    try:
        yield Message(handle)
    finally:
        eccodes.codes_release(handle)
