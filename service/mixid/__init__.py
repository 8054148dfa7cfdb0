"""Identifies the air and fuel path dynamics of a port-injected engine.

The names in `__all__` are the public API. Everything else may change from release to release.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mixid.pipeline.replay import replay
    from mixid.results.result import Result
    from mixid.settings import Settings, load_settings
    from mixid_drivers.errors import InputError

__version__ = "0.3.0"
__all__ = ["InputError", "Result", "Settings", "load_settings", "replay"]

# Imported on first use, so that the command line starts without numba.
_HOMES = {
    "InputError": "mixid_drivers.errors",
    "Result": "mixid.results.result",
    "Settings": "mixid.settings",
    "load_settings": "mixid.settings",
    "replay": "mixid.pipeline.replay",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
