"""Rejection sampling for a whole batch at once, however many `vmap`s made the batch.

Attempt r of an element reads fixed positions of the stream, so its draw depends on its own seed, lane and arguments
alone, and not on what else is in the batch.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.platform import on_cpu
from ssmppl._src.core.numerics.streams import Stream

MOST_ATTEMPTS = 256
"""With valid arguments, this many rejections have a probability below 1e-100. The limit ends the loop for others."""
_MOST_DRAWS = 4 * MOST_ATTEMPTS
_DEPTH, _WIDTH = 16, 16
"""For `until_accepted`: the most elements in a column, and the fewest columns that keep a SIMD unit busy."""

Attempt = Callable[..., tuple[Array, Array]]
"""(sources, the attempt's number, *constants) -> (a value, whether it is accepted)."""


class ElementStreams(NamedTuple):
    """One stream for each element of a flat batch. The seed is shared, or has the batch's axis in front."""

    seed: Array
    lanes: Array

    @property
    def shared(self) -> bool:
        return self.seed.ndim == (0 if self.seed.dtype == jnp.uint64 else 1)

    def draw(self, kind: Callable[[Stream], Array], index: Any) -> Array:
        """`Stream.uniform` or `Stream.normal` number `index`, for each element."""

        def one(seed: Array, lane: Array, index: Array) -> Array:
            # A 64-bit lane has room for the draws of every attempt, which saves deriving a child stream for each.
            if seed.dtype == jnp.uint64:
                return kind(Stream(seed, lane * _MOST_DRAWS + jnp.asarray(index).astype(lane.dtype))).astype(float)
            return kind(Stream(seed, lane).child(index)).astype(float)

        return jax.vmap(one, (None if self.shared else 0, 0, 0 if jnp.ndim(index) else None))(
            self.seed, self.lanes, index
        )


def elementwise(sampler: Callable[..., Array]) -> Callable[..., Array]:
    """Turn `sampler(sources, *vectors)` into a function of a stream and arrays, which has no derivative.

    `vmap` lengthens the vectors, so the sampler's loops and branches are decided once for all lanes.
    """
    flat = jax.custom_batching.custom_vmap(jax.jit(sampler))

    @flat.def_vmap
    def _lengthen(size: int, mapped: Any, sources: ElementStreams, *vectors: Array) -> tuple[Array, bool]:
        seed_mapped, length = mapped[0].seed, sources.lanes.shape[-1]

        def merge(array: Array, rest: tuple[int, ...] = ()) -> Array:
            return jnp.broadcast_to(array, (size, length, *rest)).reshape(size * length, *rest)

        seed, words = sources.seed, () if sources.seed.dtype == jnp.uint64 else (2,)
        if seed.ndim > len(words):
            seed = merge(seed[:, None] if seed_mapped and seed.ndim == len(words) + 1 else seed, words)
        return flat(ElementStreams(seed, merge(sources.lanes)), *map(merge, vectors)).reshape(size, length), True

    @functools.wraps(sampler)
    def draw(stream: Stream, *arguments: Array) -> Array:
        arrays = jnp.broadcast_arrays(*(lax.stop_gradient(jnp.asarray(a, float)) for a in arguments))
        seed, size = jnp.asarray(stream.seed), arrays[0].size
        lanes = jnp.asarray(stream.lane).astype(seed.dtype) * size + lax.iota(seed.dtype, size)
        return flat(ElementStreams(seed, lanes), *map(jnp.ravel, arrays)).reshape(arrays[0].shape)

    return draw


def computed_once(values: Array, kept: Any) -> Array:
    """The values, with NaN where they are not `kept`, which may be a condition that always holds.

    XLA repeats cheap arithmetic for each use of its result, but never a division.
    """
    return values / jnp.where(kept, 1.0, jnp.nan)


def until_accepted(attempt: Attempt, sources: ElementStreams, constants: Any, values: Array) -> Array:
    """`values`, with each NaN replaced by the first attempt that is accepted.

    A loop over the whole batch would repeat all of it until its slowest element is accepted. Here the elements are
    arranged in columns, and each pass makes an attempt for the first unfinished element of each column, so that the
    numbers of rejections average out.
    """
    size = len(values)
    depth = max(1, min(_DEPTH, size // _WIDTH)) if on_cpu() else 1
    width = -(-size // depth)
    table = jnp.pad(values, (0, depth * width - size)).reshape(depth, width)
    bits, columns = jnp.uint32(1) << lax.iota(jnp.uint32, depth)[:, None], lax.iota(jnp.uint32, width)

    def one_pass(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # A column's state has a bit for each unfinished element, and above those the number of the attempt.
        state, table = carry
        waiting, number = state & (2**depth - 1), state >> depth
        first = waiting & -waiting
        index = jnp.minimum(lax.population_count((first - 1) & (2**depth - 1)) * width + columns, size - 1)

        def chosen(array: Array) -> Array:
            return array if depth == 1 else array.at[index].get(mode="promise_in_bounds")

        own = ElementStreams(sources.seed if sources.shared else chosen(sources.seed), chosen(sources.lanes))
        drawn = computed_once(*attempt(own, number, *map(chosen, constants)))
        retry = jnp.isnan(drawn) & (number < MOST_ATTEMPTS) & (waiting > 0)
        return jnp.where(retry, state + 2**depth, waiting - first), jnp.where(bits == first, drawn, table)

    start = jnp.sum(jnp.where(jnp.isnan(table), bits, 0), 0, dtype=jnp.uint32)
    return lax.while_loop(lambda carry: jnp.any(carry[0] > 0), one_pass, (start, table))[1].reshape(-1)[:size]
