"""What a compiled program depends on besides its arguments: the libraries' code, their settings and the machine."""

import functools
import hashlib
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

import jax
import numpyro.distributions as numpyro
from jax.extend import backend

from ssmppl._src import IMPORTED_AT
from ssmppl._src.core.caching import machine
from ssmppl._src.core.errors import PACKAGE
from ssmppl._src.core.fingerprints import LIBRARIES, is_installed_file, lasting_fingerprint
from ssmppl._src.core.parallel import cores

TABLES: list[Any] = [vars(numpyro.biject_to)]
"""The tables of rules that users can add to, and that are read while a method is traced."""
_ONLY_FOR_LOGS = ("jax_log_compiles", "jax_explain_cache_misses", "jax_logging_level", "jax_debug_log_modules")
_NOT_CODE = ("SSMPPL_CACHE", "SSMPPL_PROGRESS")


@functools.cache
def _files() -> tuple[list[str], list[str]]:
    """ssmppl's source files, and a file of each other library that an installation writes anew."""
    own = [os.path.join(folder, name) for folder, _, names in os.walk(PACKAGE) for name in names if name[-3:] == ".py"]
    found = map(importlib.util.find_spec, sorted(LIBRARIES))
    return sorted(own), [str(spec.origin) for spec in found if spec is not None]


@functools.cache
def _code() -> tuple[Any, ...] | None:
    """The code as it was when this was first asked. None if a library may be edited in place, as ssmppl may."""
    own, others = _files()
    if __file__ not in own or not all(map(is_installed_file, others)):
        return None
    total = hashlib.sha256()
    for path in own:
        content = Path(path).read_bytes()
        total.update(f"{path.removeprefix(PACKAGE)} {len(content)} ".encode() + content)
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy", "numpyro")]
    return total.hexdigest(), sys.version, sys.flags.optimize, versions, [os.stat(path).st_mtime_ns for path in others]


def _running_code() -> tuple[Any, ...] | None:
    """None also if a file has changed since the import, since the process may then run either version."""
    try:
        code = _code()
        changed = max(os.stat(path).st_ctime_ns for paths in _files() for path in paths)
    except (OSError, ValueError):
        return None
    return code if changed < IMPORTED_AT else None


def environment() -> str | None:
    """A digest that is the same in two processes only if they would compile a program in the same way.

    None if that cannot be known, or if the program would not run on a single CPU device.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1 or (code := _running_code()) is None:
        return None
    settings = {name: value for name, value in sorted(jax.config.values.items()) if name not in _ONLY_FOR_LOGS}
    names = [name for name in sorted(os.environ) if name.startswith(("XLA_", "SSMPPL_")) and name not in _NOT_CODE]
    # XLA reads its flags once, so these options can differ from what XLA_FLAGS says now.
    options = backend.get_compile_options(1, 1).SerializeAsString()
    checks = numpyro.Distribution._validate_args
    device = machine(), cores(), jax.devices()[0].device_kind, backend.get_backend().platform_version
    return lasting_fingerprint((code, settings, {n: os.environ[n] for n in names}, options, checks, device, TABLES))
