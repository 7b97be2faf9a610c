"""The folder of compiled code, and JAX's persistent cache, which uses it for the duration of a call to ssmppl.

The environment variable SSMPPL_CACHE names the folder, or is "off". A cache that the user has set up in JAX is used
as it is.
"""

import contextlib
import functools
import hashlib
import importlib
import os
import platform
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
from jax.experimental.compilation_cache import compilation_cache

LIMIT = 10**9
"""The bytes that JAX's entries and those of `programs.py` may take together."""
in_use: str | None = None
"""The folder, while a call to ssmppl is using it."""
_LIMITS = {"jax_persistent_cache_min_compile_time_secs": 0.1, "jax_compilation_cache_max_size": LIMIT}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_LAST_SEEN: dict[str, int] = {}
"""For each folder, its modification time when this process last checked it."""


@functools.cache
def machine() -> str:
    """A name for this kind of processor, which gets a cache folder of its own.

    Code compiled for one processor may crash another, and a home folder may be shared between several.
    """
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
        (root / machine()).mkdir(mode=0o700, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(root / machine()) if os.access(root / machine(), os.W_OK) else None


def time_file(entry: Path) -> Path:
    """The file in which JAX keeps the time of an entry's last use."""
    return entry.with_name(entry.name.removesuffix("-cache") + "-atime")


def note_use(entry: Path, nanoseconds: int) -> None:
    time_file(entry).write_bytes(nanoseconds.to_bytes(8, "little"))


def _is_intact(entry: Path) -> bool:
    content = entry.read_bytes()
    try:
        if not content.startswith(_ZSTANDARD):
            return bool(zlib.decompress(content))
        for name in ("compression.zstd", "zstandard"):  # JAX prefers these, where they exist
            with contextlib.suppress(ImportError):
                return bool(importlib.import_module(name).decompress(content))
    except Exception:  # each library has an error of its own
        return False
    return True


def _repair(path: str) -> None:
    """Complete or remove the entries that a killed process or a full disk left half written.

    JAX writes an entry's code and then the time of its last use. It never replaces truncated code, and one missing time
    stops it from adding any entry. Only code that is new since the last check is read.
    """
    root = Path(path)
    with contextlib.suppress(OSError):  # this includes a lock that times out; the next call tries again
        if _LAST_SEEN.get(path) == root.stat().st_mtime_ns:
            return
        with filelock.FileLock(root / ".lockfile", timeout=2):  # JAX's own lock, so no entry is being written
            stamp, names = root / ".checked", set(os.listdir(root))
            since = stamp.stat().st_mtime_ns if stamp.name in names else 0
            for name in (name for name in names if name.endswith("-cache")):
                entry, time = root / name, time_file(root / name)
                written = entry.stat().st_mtime_ns
                if (time.name not in names or written >= since) and not _is_intact(entry):
                    entry.unlink()
                    time.unlink(missing_ok=True)
                elif time.name not in names:
                    note_use(entry, written)
            stamp.touch()
        _LAST_SEEN[path] = root.stat().st_mtime_ns


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        compilation_cache.reset_cache()


@contextlib.contextmanager
def compilation_cached() -> Iterator[None]:
    global in_use
    config: Any = jax.config
    path = folder() if config.jax_enable_compilation_cache and config.jax_compilation_cache_dir is None else None
    if path:
        _repair(path)
    settings = {"jax_compilation_cache_dir": path, **_LIMITS} if path else {}
    before = {name: getattr(config, name) for name in settings}
    _apply(settings)
    in_use = path
    try:
        yield
    finally:
        in_use = None
        _apply(before)
