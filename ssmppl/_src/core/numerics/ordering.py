"""An order of points in which neighbours lie close together: along a Hilbert curve."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt

_BITS = 30
_MOST_AXES = 10


def hilbert_index(cells: UInt[Array, "points axes"], bits: int) -> UInt[Array, " points"]:
    """The position along the curve of each cell of a grid with 2^bits cells a side (Skilling, 2004)."""
    count, one = cells.shape[1], np.uint32(1)

    def unwind(step: Array, axes: list[Array]) -> list[Array]:
        level = one << (bits - 1 - step).astype(np.uint32)
        axes, below = list(axes), level - one
        for i in range(count):
            high = (axes[i] & level) != 0
            swapped = jnp.where(high, 0, (axes[0] ^ axes[i]) & below)
            axes[0] ^= jnp.where(high, below, swapped)
            axes[i] ^= swapped
        return axes

    axes = lax.fori_loop(0, bits - 1, unwind, list(cells.T))
    index = jnp.zeros_like(axes[0])
    for level in range(bits - 1, -1, -1):
        for axis in axes:
            index = (index << one) | ((axis >> np.uint32(level)) & one)
    # So far it is the index's Gray code.
    for shift in (1, 2, 4, 8, 16):
        index ^= index >> np.uint32(shift)
    return index


def hilbert_order(points: Float[Array, "points axes"]) -> Int[Array, " points"]:
    """A permutation that sorts the points along the curve, valid even if some are not finite.

    Axes past the tenth are ignored.
    """
    points = jnp.where(jnp.isfinite(points), points, 0.0)[:, :_MOST_AXES]
    count, axes = points.shape
    if not axes:
        return jnp.arange(count, dtype=np.int32)
    centred = points - jnp.mean(points, axis=0)
    squashed = centred / (jnp.abs(centred) + jnp.mean(jnp.abs(centred), axis=0) + jnp.finfo(points.dtype).tiny)
    # One 32-bit word holds the position on the curve and the point's own index, since XLA sorts single words fastest.
    id_bits = (count - 1).bit_length()
    bits = (
        max(min((32 - id_bits) // axes, 16), 1) if id_bits + axes <= 32 and count <= 2**12 else min(_BITS // axes, 16)
    )
    cells = jnp.clip((squashed + 1) * 2.0 ** (bits - 1), 0, 2**bits - 1).astype(np.uint32)
    index = cells[:, 0] if axes == 1 else hilbert_index(cells, bits)
    if id_bits + axes * bits > 32:
        return jnp.argsort(index).astype(np.int32)
    packed = jnp.sort((index << np.uint32(id_bits)) | lax.iota(np.uint32, count), stable=False)
    return (packed & np.uint32(2**id_bits - 1)).astype(np.int32)
