"""The decorators for numba kernels, with a disk cache that is safe to rely on."""

import functools
import hashlib
import inspect
import os
import pickle
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: it would make `isnan` false. The numpy error model lets 1/0 give inf, not raise.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(signature: str) -> Callable[[F], F]:
    """Compile at import for exactly this signature, so that nothing compiles in mid-run."""

    def decorate(function: F) -> F:
        folder = _cache_folder(Path(inspect.getfile(function)).parent)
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
    """A function that kernels of the same package call. It is compiled and cached with them."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


@functools.cache
def _cache_folder(package: Path) -> Path | None:
    """A writable folder named after the package's kernel sources, or None.

    numba misses edits to a callee in another file, hence the hash.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(package.glob("*.py")):
        text = source.read_bytes()
        if any(mark in text for mark in (b"@kernel", b"@subkernel", b"numba")):
            digest.update(text)
    folder = cache_root() / f"{package.name}-{digest.hexdigest()[:16]}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def cache_root() -> Path:
    """The folder for what mixid can compute again."""
    for variable in ("NUMBA_CACHE_DIR", "CACHE_DIRECTORY"):  # systemd sets the second
        if os.environ.get(variable):
            return Path(os.environ[variable])
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "mixid"  # noqa: PTH111
