"""Unbiased resampling (Douc, Cappé and Moulines, 2005).

Weights are rounded to whole multiples of one tiny unit before they are summed. Their running sums are
then exact in any order of addition, so an index is always in range and a zero weight is never picked.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ssmppl.kernels.streams import Stream

Weights = Float[Array, " particles"]
"""Non-negative, and summing to 1 up to rounding."""
Ancestors = Int[Array, " particles"]

_BLOCK = 16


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


def cumulative(weights: Weights) -> Weights:
    """The distribution function of the weights: flat over zero weights, and exactly 1 at the end."""
    if weights.dtype == np.float64:
        sums = running_sum(jnp.floor(weights * 2.0**52))
    else:
        sums = running_sum(jnp.round(weights * 2.0**30).astype(jnp.int32)).astype(weights.dtype)
    return jnp.where(sums >= sums[-1], 1.0, sums / sums[-1])


def _expand(boundaries: Array, count: int) -> Ancestors:
    """Ancestors, given how many offspring the particles up to each one have."""
    dtype = jnp.float32 if count < 2**24 else jnp.int32
    marks = jnp.zeros(count, dtype).at[boundaries.astype(jnp.uint32)].add(1, mode="drop")
    return running_sum(marks).astype(jnp.int32)


def _grid(weights: Weights, count: int, offset: Callable[[Array], Array]) -> Ancestors:
    """Pick by the points (j + offset(j)) / count, in O(N) and without a search."""
    scaled = cumulative(weights) * count
    whole = jnp.floor(scaled)
    return _expand(whole + (offset(whole) < scaled - whole), count)


def systematic(weights: Weights, stream: Stream, count: int | None = None) -> Ancestors:
    return _grid(weights, count or len(weights), lambda _: stream.uniform())


def stratified(weights: Weights, stream: Stream, count: int | None = None) -> Ancestors:
    count = count or len(weights)
    offsets = stream.uniform((count + 1,))
    return _grid(weights, count, lambda stratum: offsets[stratum.astype(jnp.int32)])


def multinomial(weights: Weights, stream: Stream, count: int | None = None) -> Ancestors:
    """Independent draws, in the order drawn. The binary search makes this O(N log N)."""
    points = stream.uniform((count or len(weights),))
    return jnp.searchsorted(cumulative(weights), points, side="right").astype(jnp.int32)


def residual(weights: Weights, stream: Stream, count: int | None = None) -> Ancestors:
    """Each particle gets the whole part of its expected offspring, and the rest is drawn multinomially."""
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


def log_mixture(share: float, log_ratio: Array) -> Array:
    """log(share + (1 - share) * ratio), without overflow."""
    large = jnp.maximum(log_ratio - 60, 0.0)
    return jnp.log(share + (1 - share) * jnp.exp(log_ratio - large)) + large
