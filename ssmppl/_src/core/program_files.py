"""The files of compiled programs. A file appears whole or not at all, and has a checksum.

They lie among JAX's entries and in the same form, compressed and with the time of their last use in a second file. So
one limit on the size and one repair serve both. Loading a file runs its code, so one that another user could have
written is never read.
"""

import contextlib
import os
import tempfile
import time
import zlib
from pathlib import Path

import filelock

from ssmppl._src.core import caching

_UNCOUNTED: dict[Path, int] = {}
"""For each folder, how many bytes this process has added since it last measured the whole."""


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _path(folder: str, key: str) -> Path:
    return Path(folder, f"program-{key}-cache")


def read(folder: str, key: str) -> bytes | None:
    """None if the entry is missing, damaged or not the user's own."""
    path = _path(folder, key)
    try:
        if not _is_private(path.parent.stat()):
            return None
        with open(path, "rb") as file:
            content = zlib.decompress(file.read()) if _is_private(os.fstat(file.fileno())) else b""
    except (OSError, zlib.error):
        return None
    with contextlib.suppress(OSError):
        caching.note_use(path, time.time_ns())
    return content[len(key) :] if content.startswith(key.encode()) else None


def _last_use(path: Path) -> int:
    with contextlib.suppress(OSError):
        return int.from_bytes(caching.time_file(path).read_bytes(), "little")
    return path.stat().st_mtime_ns


def _make_room(root: Path, added: int) -> None:
    """Remove the entries that have gone unused for longest. Listing them takes time, so not every write does it."""
    slack = caching.LIMIT // 50
    if _UNCOUNTED.get(root, slack) + added < slack:
        _UNCOUNTED[root] += added
        return
    with filelock.FileLock(root / ".lockfile", timeout=2):  # JAX's own lock
        _UNCOUNTED[root], files = 0, []
        for path in (*root.glob("*-cache"), *root.glob("*.part")):
            with contextlib.suppress(FileNotFoundError):  # another process has renamed it
                files.append((_last_use(path), path.stat().st_size, path))
        excess = sum(size for _, size, _ in files) + added + slack - caching.LIMIT
        for _, size, path in sorted(files):
            if excess > 0:
                path.unlink(missing_ok=True)
                caching.time_file(path).unlink(missing_ok=True)
                excess -= size


def write(folder: str, key: str, entry: bytes) -> None:
    """Add or replace an entry, if the folder can take it."""
    root, content = Path(folder), zlib.compress(key.encode() + entry, 1)
    with contextlib.suppress(OSError):
        if len(content) > caching.LIMIT // 2 or not _is_private(root.stat()):
            return
        _make_room(root, len(content))
        handle, temporary = tempfile.mkstemp(".part", dir=root)
        try:
            with open(handle, "wb") as file:
                file.write(content)
            # The time comes first, since JAX stops adding entries if one lacks it.
            caching.note_use(_path(folder, key), time.time_ns())
            os.replace(temporary, _path(folder, key))
        finally:
            Path(temporary).unlink(missing_ok=True)
