"""The decorators for numba kernels, with a disk cache that is safe to rely on."""

import ast
import functools
import hashlib
import os
import pickle
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from mixid_drivers.user_folders import cache_root

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: it would make `isnan` false. The numpy error model lets 1/0 give inf, not raise.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(signature: str) -> Callable[[F], F]:
    """Compile at import for exactly this signature, so that nothing compiles in mid-run."""

    def decorate(function: F) -> F:
        folder = _cache_folder(function.__module__)
        if folder is None:
            return cast(F, numba.njit(signature, **_OPTIONS)(function))
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            try:
                compiled = numba.njit(signature, cache=True, **_OPTIONS)(function)
            except (EOFError, pickle.UnpicklingError):  # a cache file cut short by a power loss
                shutil.rmtree(folder, ignore_errors=True)
                compiled = numba.njit(signature, cache=True, **_OPTIONS)(function)
        except OSError:  # a full disk
            compiled = numba.njit(signature, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = previous
        return cast(F, compiled)

    return decorate


def subkernel(function: F) -> F:
    """A function that kernels call. It is compiled and cached with them."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


@functools.cache
def _cache_folder(module: str) -> Path | None:
    """A writable folder named after a hash of the module's sources, or None.

    numba's own cache misses an edit to a function or a constant that comes from another file.
    """
    sources: dict[str, bytes] = {}
    _collect_sources(module, sources)
    digest = hashlib.sha256(b"".join([numba.__version__.encode(), *sources.values()]))
    folder = cache_root() / f"{module.rpartition('.')[2]}-{digest.hexdigest()[:16]}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not tempfile: on Windows it tries name after name in a folder that denies writing.
        probe = folder / f"probe-{os.getpid()}"
        probe.write_bytes(b"")
        probe.unlink(missing_ok=True)
    except OSError:
        return None
    return folder


def _collect_sources(module: str, sources: dict[str, bytes]) -> None:
    """Add a loaded module's source, and those that it imports from within its own package."""
    path = getattr(sys.modules.get(module), "__file__", None)
    if module in sources or path is None:
        return
    sources[module] = Path(path).read_bytes()
    package = module.partition(".")[0]
    for node in ast.parse(sources[module]).body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").partition(".")[0] == package:
            for name in (str(node.module), *(f"{node.module}.{each.name}" for each in node.names)):
                _collect_sources(name, sources)
