"""JAX's persistent compilation cache, turned on for the length of one of our calls.

The environment variable SSMPPL_CACHE names its folder, or is "off". A cache that the user has set up in JAX is used
as it is.
"""

import contextlib
import functools
import hashlib
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_LIMITS = {"jax_persistent_cache_min_compile_time_secs": 0.1, "jax_compilation_cache_max_size": 10**9}


@functools.cache
def _machine() -> str:
    """Code compiled for one processor may crash another, and a home folder may be shared between several."""
    features = platform.processor()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as file:
        features = next(line for line in file if line.startswith(("flags", "Features")))
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def folder() -> str | None:
    """Where compiled code is kept. None if the cache is off, or if there is nowhere to write."""
    chosen = os.environ.get("SSMPPL_CACHE", "")
    if chosen.lower() in ("off", "0"):
        return None
    try:
        root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ssmppl"))
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        (root / _machine()).mkdir(mode=0o700, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(root / _machine()) if os.access(root / _machine(), os.W_OK) else None


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        compilation_cache.reset_cache()


@contextlib.contextmanager
def compilation_cached() -> Iterator[None]:
    path = folder() if jax.config.values["jax_compilation_cache_dir"] is None else None
    settings = {"jax_compilation_cache_dir": path, **_LIMITS} if path else {}
    before = {name: jax.config.values[name] for name in settings}
    _apply(settings)
    try:
        yield
    finally:
        _apply(before)
