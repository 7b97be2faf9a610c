"""Precision, seeds and files. No change to a JAX setting outlasts a call."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ssmppl._src.core.caching import compilation_cached
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.fusing import small_loops_fused
from ssmppl._src.core.lapack import guard_batches
from ssmppl._src.core.numerics.streams import Stream, host_child_seed, host_first_seed
from ssmppl._src.core.scopes import Shared, full_precision_products, our_call

_COMPILER_SET_UP = Shared(compilation_cached, small_loops_fused)


@contextlib.contextmanager
def precision(dtype: Any) -> Iterator[None]:
    """The scope of a call to ssmppl. It computes in "float64" or "float32", and caches what it compiles."""
    if dtype is None or dtype not in (
        "float64",
        "float32",
        np.float64,
        np.float32,
        jax.numpy.float64,
        jax.numpy.float32,
    ):
        raise MethodError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    guard_batches()
    with jax.enable_x64(np.dtype(dtype) == np.float64), full_precision_products(), our_call(), _COMPILER_SET_UP:
        yield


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
    """The stream of a user's seed. Outside `jit` a stream's seed is a NumPy value, which belongs to no device."""
    plain = type(seed) is int and -(2**63) <= seed < 2**64
    if plain and current_precision() == "float64" and jax.config.values.get("jax_threefry_partitionable", True):
        return Stream(to_numpy(np.uint64(host_first_seed(seed))))
    return Stream(to_numpy(_seed_of(as_key(seed))))


@jax.jit
def _child_seed(seed: jax.Array, index: Any) -> jax.Array:
    return Stream(seed).child(index).seed


def substream(stream: Stream, *path: int) -> Stream:
    """`Stream.child` along a path, for code that runs outside `jit`."""
    seed: Any = stream.seed
    for index in path:
        if seed.dtype == np.uint64:
            seed = np.uint64(host_child_seed(int(seed), int(index)))
        else:
            seed = _child_seed(seed, np.uint32(index))
    return Stream(to_numpy(seed))


def substreams(stream: Stream, count: int) -> tuple[Stream, ...]:
    """`Stream.split`, for code that runs outside `jit`."""
    return tuple(substream(stream, index) for index in range(count))


def host_generator(stream: Stream) -> np.random.Generator:
    """A NumPy generator for decisions made on the host."""
    return np.random.default_rng(np.atleast_1d(stream.seed))


def host_seeds(stream: Stream, number: int, count: int) -> np.ndarray:
    """`count` independent seeds, made on the host. Each `number` gives a different set of them."""
    seed = np.asarray(stream.seed)
    generator = np.random.default_rng([*np.atleast_1d(seed).tolist(), number])
    return generator.integers(np.iinfo(seed.dtype).max, size=(count, *seed.shape), dtype=seed.dtype, endpoint=True)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[str]:
    """A temporary file name to write to. That file then replaces `path` atomically, unless an error is raised."""
    folder, name = os.path.split(os.path.abspath(path))
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot write {os.fspath(path)}: there is no folder {folder}.")
    temporary = os.path.join(folder, f".{name}.{os.getpid()}.part")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.array, tree)


def as_floats(tree: Any) -> Any:
    """The tree with the same floating-point type for every leaf, so that new values cause no recompilation."""
    dtype = jax.numpy.result_type(float)
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)
