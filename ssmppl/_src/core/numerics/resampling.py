"""Unbiased resampling (Douc, Cappé and Moulines, 2005).

Weights are rounded to whole multiples of one tiny unit before they are summed. Their running sums are
then exact in any order of addition, so an index is always in range and a zero weight is never selected.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int

from ssmppl._src.core.numerics.elementary import log_of_positive
from ssmppl._src.core.numerics.platform import on_cpu
from ssmppl._src.core.numerics.streams import Stream

Weights = Float[Array, " particles"]
"""Non-negative, and summing to 1 up to rounding."""
Ancestors = Int[Array, " particles"]

_BLOCK = 16
_UNROLL = 8


def running_sum(values: Array) -> Array:
    """The cumulative sum of a vector. Blocks go through a matrix product, which XLA runs faster."""
    size = values.shape[0]
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return jnp.cumsum(values)
    if size <= 4 * _BLOCK:
        return jnp.dot(values, np.triu(np.ones((size, size), values.dtype)), precision="highest")
    blocks = jnp.pad(values, (0, -size % _BLOCK)).reshape(-1, _BLOCK)
    within = jnp.dot(blocks, np.triu(np.ones((_BLOCK, _BLOCK), values.dtype)), precision="highest")
    totals = within[:, -1]
    return (within + (running_sum(totals) - totals)[:, None]).reshape(-1)[:size]


def _units(weights: Weights) -> Array:
    if weights.dtype == np.float64:
        return jnp.floor(weights * 2.0**52)
    return jnp.round(weights * 2.0**30).astype(jnp.int32)


def cumulative(weights: Weights) -> Weights:
    """The distribution function of the weights: flat over zero weights, and exactly 1 at the end."""
    sums = running_sum(_units(weights)).astype(weights.dtype)
    return jnp.where(sums >= sums[-1], 1.0, sums / sums[-1])


def _expand(boundaries: Array, count: int) -> Ancestors:
    """The ancestor indices, given the cumulative numbers of offspring."""
    dtype = jnp.float32 if count < 2**24 else jnp.int32
    marks = jnp.zeros(count, dtype).at[boundaries.astype(jnp.uint32)].add(1, mode="drop")
    return running_sum(marks).astype(jnp.int32)


def _systematic_vectorised(weights: Weights, offset: Array, count: int) -> Ancestors:
    sums = running_sum(_units(weights))
    return _expand(_offspring(sums, sums[-1], offset, count), count)


def _systematic_sequential(weights: Weights, offset: Array, count: int, unroll: int = _UNROLL) -> Ancestors:
    """The same ancestors by two short loops, which a CPU runs faster than the sums and the scatter."""
    units = _units(weights)
    total = jnp.sum(units, dtype=units.dtype)

    def mark(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        so_far = carry[0] + lax.dynamic_index_in_dim(units, index, 0, False)
        start = _offspring(so_far, total, offset, count).astype(jnp.uint32)
        return so_far, lax.dynamic_update_index_in_dim(carry[1], (index + 1).astype(jnp.int32), start, 0)

    def fill(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        latest = jnp.maximum(carry[0], lax.dynamic_index_in_dim(marks, index, 0, False))
        return latest, lax.dynamic_update_index_in_dim(carry[1], latest, index, 0)

    first, empty = np.uint32(0), jnp.zeros(count + 1, jnp.int32)
    marks = lax.fori_loop(first, np.uint32(len(units)), mark, (0 * total, empty), unroll=unroll)[1]
    return lax.fori_loop(first, np.uint32(count), fill, (empty[0], empty[1:]), unroll=unroll)[1]


def _offspring(sums: Array, total: Array, offset: Array, count: int) -> Array:
    """How many of the points (j + 1 - offset) / count lie below sums / total."""
    scaled = jnp.minimum(sums.astype(offset.dtype) * (count / total.astype(offset.dtype)) + offset, count)
    return jnp.where(sums >= total, count, scaled).astype(jnp.int32)


def systematic(weights: Weights, stream: Stream, count: int | None = None, unroll: int = _UNROLL) -> Ancestors:
    """`unroll` trades the time of compiling for that of running, and leaves the ancestors unchanged."""
    vectorised = functools.partial(_systematic_vectorised, count=count or len(weights))
    if not on_cpu():
        return vectorised(weights, stream.uniform())
    draw = custom_vmap(lambda weights, offset: _systematic_sequential(weights, offset, count or len(weights), unroll))
    draw.def_vmap(lambda _, mapped, *args: (jax.vmap(vectorised, [0 if m else None for m in mapped])(*args), True))
    return draw(lax.stop_gradient(weights), stream.uniform())


def stratified(weights: Weights, stream: Stream, count: int | None = None) -> Ancestors:
    count = count or len(weights)
    scaled = cumulative(weights) * count
    whole = jnp.floor(scaled)
    return _expand(whole + (stream.uniform((count + 1,))[whole.astype(jnp.int32)] < scaled - whole), count)


def multinomial(weights: Weights, stream: Stream, count: int | None = None) -> Ancestors:
    """Independent draws, in the order drawn. The binary search makes this O(N log N)."""
    points = stream.uniform((count or len(weights),))
    return jnp.searchsorted(cumulative(weights), points, side="right").astype(jnp.int32)


def residual(weights: Weights, stream: Stream, count: int | None = None) -> Ancestors:
    """Each particle gets the integer part of its expected offspring, and the rest is drawn multinomially."""
    count = count or len(weights)
    expected = weights * (count / weights.sum())
    whole = jnp.floor(expected)
    rest = expected - whole
    rest = jnp.where(rest.sum() > 0, rest, weights)
    boundaries = running_sum(whole)
    drawn = multinomial(rest / rest.sum(), stream, count)
    return jnp.where(lax.iota(np.int32, count) < boundaries[-1], _expand(boundaries, count), drawn)


SCHEMES: dict[str, Callable[..., Ancestors]] = {
    "systematic": systematic,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
}


def normalise(log_weights: Weights) -> tuple[Weights, Array]:
    """Weights that sum to 1, and the log of their former sum. All zero gives equal weights and -inf."""
    top = jnp.max(log_weights)
    alive = top > -jnp.inf
    weights = jnp.exp(jnp.where(alive, log_weights - top, 0.0))
    total = jnp.sum(weights)
    return weights * (1 / total), top + jnp.log(total)


def effective_size(weights: Weights) -> Array:
    return 1 / jnp.sum(weights * weights)


def log_mixture(fraction: float, log_ratio: Array) -> Array:
    """log(fraction + (1 - fraction) * ratio), without overflow."""
    large = jnp.maximum(log_ratio - 60, 0.0)
    return log_of_positive(fraction + (1 - fraction) * jnp.exp(log_ratio - large)) + large
