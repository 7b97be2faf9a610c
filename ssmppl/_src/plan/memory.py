"""Refusing a request that cannot fit in memory, before any of it is allocated."""

import contextlib
import os
from collections.abc import Mapping

import jax

from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.platform import local_devices
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import report_size
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell


def available() -> float:
    """The memory limit in bytes: SSMPPL_MEMORY_GB if it is set, or else the least of the device's, the machine's and
    the container's.
    """
    if setting := os.environ.get("SSMPPL_MEMORY_GB"):
        with contextlib.suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 1e9
        raise MethodError(f"SSMPPL_MEMORY_GB must be a positive number, not {setting!r}.")
    limits = [float((local_devices()[0].memory_stats() or {}).get("bytes_limit", "inf"))]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as file:
        limits.append(int(file.read()))
    return min(limits)


def row_size(graph: Graph) -> int:
    """How many numbers one row of one path holds."""
    derived = sum(map(report_size, (*graph.transition.reports, *graph.observation.reports)))
    return sum(var.size for var in graph.state.values()) + sum(site.size for site in graph.observed.values()) + derived


def filter_size(graph: Graph, method: Filter) -> int:
    """How many numbers one run of a filter holds at once, histories aside."""
    state, count = sum(var.size for var in graph.state.values()), getattr(method, "particles", None)
    draws = sum(site.size for site in (*graph.transition.sites, *graph.observation.sites))
    if count is None:
        return getattr(method, "members", 1) * 4 * (state + draws) + 4 * (state + draws) ** 2
    factors = 4 * len(partition(graph).state) ** 2 if isinstance(method, RaoBlackwell) else 0
    return int(count) * (3 * state + draws + factors + 6)


def require_room(needs: Mapping[str, float]) -> None:
    """Refuse a request that cannot fit in memory.

    `needs` gives the count of floating-point numbers for each setting that the user could lower. The estimates err on
    the low side.
    """
    width = jax.dtypes.canonicalize_dtype(float).itemsize
    total, limit = width * sum(needs.values()), available()
    if total > limit:
        raise MethodError(
            f"This needs at least {total / 1e9:,.1f} GB of memory, and there are {limit / 1e9:,.1f} GB. Lower "
            f"{max(needs, key=needs.__getitem__)}, which takes {width * max(needs.values()) / 1e9:,.1f} GB of it."
        )
