"""ecCodes, imported safely: it brings a PROJ of its own, and a process crashes unless pyproj's is loaded first."""

import pyproj  # noqa: F401

# isort: split
import eccodes

__all__ = ["eccodes"]
