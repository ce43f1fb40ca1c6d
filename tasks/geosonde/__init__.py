"""Soundings from geostationary satellite images.

The public Python interface is `indices` and `simulate`. Every submodule is private and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"
__all__ = ["indices", "simulate"]

if TYPE_CHECKING:
    from geosonde._api import indices, simulate


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without numba and xarray.
    if name in __all__:
        return getattr(import_module("geosonde._api"), name)
    raise AttributeError(f"module 'geosonde' has no attribute {name!r}")
