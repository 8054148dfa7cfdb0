"""The decorators for numba kernels, with a disk cache that is quick and safe to rely on."""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from mixid_drivers.compile_progress import showing_progress
from mixid_drivers.user_folders import cache_root

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: it would make `isnan` false. The numpy error model lets 1/0 give inf, not raise.
# The wrappers for C, which nobody calls, would take a tenth of the time to compile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED = _OPTIONS | {"forceinline": True}
FUSED = _INLINED | {"fastmath": {"contract"}}
"""For arithmetic that kernels call, and whose last bit may depend on the processor."""

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(signature: str) -> Callable[[F], F]:
    """Compile at import for exactly this signature, so that nothing compiles in mid-run."""

    def decorate(function: F) -> F:
        compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
        with contextlib.suppress(OSError):  # with no cache it compiles at every start
            compiled._cache = _Cache(function)
        with showing_progress(function.__name__), _collector_paused():
            compiled.compile(signature)
        compiled.disable_compile()
        return cast(F, compiled)

    return decorate


def fused(function: F) -> F:
    """A subkernel with the options FUSED."""
    return cast(F, register_jitable(**FUSED)(function))


def subkernel(function: F) -> F:
    """A function that kernels call. It is compiled and cached with them."""
    return cast(F, register_jitable(**_INLINED)(function))


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's, in a folder of our own. tests/project/test_kernel_cache.py checks what it needs."""

    def __init__(self, function: Callable[..., Any]) -> None:
        """Raises OSError."""
        folder = _cache_folder(function.__module__)
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = previous

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import its whole compiler, which takes longer than a replay."""
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):  # as when cut short by a power loss
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk
            super().save_overload(signature, compiled)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler makes millions of objects, and searching them for garbage takes seconds."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def _cache_folder(module: str) -> Path:
    """A writable folder named after a hash of the module's sources. Raises OSError.

    numba's own cache misses an edit to a function or a constant that comes from another file.
    """
    sources: dict[str, str] = {}
    _collect_sources(module, sources)
    digest = hashlib.sha256("".join([numba.__version__, *sources.values()]).encode())
    folder = cache_root() / f"{module.rpartition('.')[2]}-{digest.hexdigest()[:16]}"
    folder.mkdir(parents=True, exist_ok=True)
    # Not tempfile: on Windows it tries name after name in a folder that denies writing.
    probe = folder / f"probe-{os.getpid()}"
    probe.write_bytes(b"")
    probe.unlink(missing_ok=True)
    return folder


def _collect_sources(module: str, sources: dict[str, str]) -> None:
    """Add a loaded module's source, and those that it imports from within its own package."""
    path = getattr(sys.modules.get(module), "__file__", None)
    if module in sources or path is None:
        return
    sources[module] = Path(path).read_text("utf-8")
    for imported, names in _IMPORT.findall(sources[module]):
        if imported.partition(".")[0] == module.partition(".")[0]:
            for name in (imported, *(f"{imported}.{each}" for each in re.findall(r"\w+", names))):
                _collect_sources(name, sources)
