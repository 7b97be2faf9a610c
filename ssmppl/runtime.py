"""Precision, seeds and threads. Nothing here changes a global JAX setting."""

import contextlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from ssmppl.errors import MethodError
from ssmppl.kernels.streams import Stream

Item = TypeVar("Item")
Result = TypeVar("Result")


def precision(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """A scope that computes in "float64" or "float32"."""
    if dtype is None or dtype not in (
        "float64",
        "float32",
        np.float64,
        np.float32,
        jax.numpy.float64,
        jax.numpy.float32,
    ):
        raise MethodError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return jax.enable_x64(np.dtype(dtype) == np.float64)


def current_precision() -> str:
    return jax.dtypes.canonicalize_dtype(float).name


def as_key(seed: Any) -> jax.Array:
    """An int or either kind of JAX key, as a typed key."""
    dtype, shape = getattr(seed, "dtype", None), np.shape(seed)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return seed
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(seed, impl="threefry2x32")
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool) and -(2**63) <= seed < 2**64:
        return jax.random.wrap_key_data(
            jax.numpy.array(divmod(int(seed) % 2**64, 2**32), np.uint32), impl="threefry2x32"
        )
    if isinstance(seed, jax.Array) and shape == () and np.issubdtype(seed.dtype, np.integer):
        return jax.random.key(seed)
    raise MethodError(f"seed must be an int of at most 64 bits or one JAX key, not {seed!r}.")


@jax.jit
def _seed_of(key: jax.Array) -> jax.Array:
    return Stream.from_key(key).seed


def stream_of(seed: Any) -> Stream:
    return Stream(_seed_of(as_key(seed)))


@jax.jit
def _child_seed(seed: jax.Array, index: Any) -> jax.Array:
    return Stream(seed).child(index).seed


def substream(stream: Stream, *path: int) -> Stream:
    """`Stream.child` along a path, for code that runs outside `jit`."""
    seed = stream.seed
    for index in path:
        seed = _child_seed(seed, np.uint32(index))
    return Stream(seed)


def host_generator(stream: Stream) -> np.random.Generator:
    """A NumPy generator for decisions made on the host."""
    return np.random.default_rng(np.atleast_1d(stream.seed))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], on_interrupt: Callable[[], None] = lambda: None
) -> list[Result]:
    """Map over threads, one device each in turn. Compiled code releases the interpreter lock.

    `on_interrupt` should make the running calls return soon.
    """
    items, dtype, devices = list(items), current_precision(), jax.local_devices()

    def call(position: int) -> Result:
        # JAX's settings belong to a thread.
        device = jax.default_device(devices[position % len(devices)]) if len(devices) > 1 else contextlib.nullcontext()
        with precision(dtype), device:
            return jax.block_until_ready(function(items[position]))

    workers = min(len(items), max(cores(), len(devices)))
    if workers <= 1:
        return [call(position) for position in range(len(items))]
    with ThreadPoolExecutor(workers) as pool:
        try:
            return list(pool.map(call, range(len(items))))
        except BaseException:
            on_interrupt()
            pool.shutdown(cancel_futures=True)
            raise


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.array, tree)
