"""Spreading work over cores, devices and hosts. A result never depends on how the work was spread."""

import contextlib
import contextvars
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from ssmppl._src.core.numerics.platform import local_devices, on_cpu
from ssmppl._src.core.scopes import inheriting

Item = TypeVar("Item")
Result = TypeVar("Result")

_MODE: contextvars.ContextVar[str] = contextvars.ContextVar("mode", default="threads")


@contextlib.contextmanager
def parallel_mode(mode: str) -> Iterator[None]:
    """Set how `in_parallel` distributes work within this scope.

    "threads" uses this process only. "hosts" also divides the items among the processes of `jax.distributed`, which
    must all make the same calls. "mesh" runs the items in turn, for items that each use every device.
    """
    token = _MODE.set(mode)
    try:
        yield
    finally:
        _MODE.reset(token)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _local_workers() -> int:
    return max(cores(), len(local_devices())) if on_cpu() else len(local_devices())


def workers() -> int:
    """How many items can run at once. Every process gets the same answer."""
    mode = _MODE.get()
    if mode in ("mesh", "inside"):
        return 1
    return sum(from_every_host(_local_workers()))


def from_every_host(value: Result) -> list[Result]:
    """The value that each cooperating process passed, in the order of the processes."""
    if _MODE.get() not in ("hosts", "mesh") or jax.process_count() == 1:
        return [value]
    # These bytes pass only between the processes of one run, and are never stored.
    message = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = np.ravel(multihost_utils.process_allgather(np.array([len(message)], np.int32)))
    padded = np.pad(message, (0, 2 ** int(sizes.max()).bit_length() - len(message)))
    gathered = multihost_utils.process_allgather(padded)
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(gathered, sizes, strict=True)]


def _on_threads(
    function: Callable[[Item], Result], items: list[Item], on_interrupt: Callable[[], None]
) -> list[Result]:
    devices = local_devices()

    @inheriting
    def call(position: int) -> Result:
        device = jax.default_device(devices[position % len(devices)]) if len(devices) > 1 else contextlib.nullcontext()
        with device, parallel_mode("inside"):
            return function(items[position])

    if min(len(items), _local_workers()) <= 1:
        return [call(position) for position in range(len(items))]
    with ThreadPoolExecutor(min(len(items), _local_workers())) as pool:
        try:
            return list(pool.map(call, range(len(items))))
        except BaseException:
            on_interrupt()
            pool.shutdown(cancel_futures=True)
            raise


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], on_interrupt: Callable[[], None] = lambda: None
) -> list[Result]:
    """Map over threads, which are assigned to the devices in rotation. Compiled code releases the interpreter lock.

    Results must hold NumPy arrays, not JAX's. `on_interrupt` should make the running calls return soon.
    """
    items, mode = list(items), _MODE.get()
    if mode in ("mesh", "inside"):
        return [function(item) for item in items]
    if mode == "threads" or jax.process_count() == 1:
        return _on_threads(function, items, on_interrupt)
    count = jax.process_count()
    local_results: Any
    try:
        local_results = _on_threads(function, items[jax.process_index() :: count], on_interrupt)
    except ValueError as error:  # such as MethodError: every process must raise it, or the others would wait
        local_results = error
    by_host: list[Any] = from_every_host(local_results)
    for results in by_host:
        if isinstance(results, Exception):
            raise results
    return [by_host[position % count][position // count] for position in range(len(items))]
