"""Small dense algebra for many matrices at once, whose *lanes* are any axes after the matrix's own.

`vmap` would move the lanes to the front, and a CPU can then use its vector instructions only along a short row.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.numerics.linalg import SMALL, product, repeat
from ssmppl._src.core.numerics.sparse import spread, take


def transposed(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def diagonal(matrix: Array) -> Array:
    return matrix[0] if len(matrix) == 1 else jnp.moveaxis(jnp.diagonal(matrix), -1, 0)


def inner(left: Array, right: Array, rows: np.ndarray | None = None) -> Array:
    """`left.T @ right[rows]`, for two matrices."""
    rows = np.arange(len(right)) if rows is None else rows
    if not 0 < len(left) <= (SMALL if left.ndim == 2 else 2 * SMALL):
        right = take(right, rows)
        return product(left.T, right) if left.ndim == 2 else jnp.sum(left[:, :, None] * right[:, None], 0)
    terms = [left[k][:, None] * right[row][None] for k, row in enumerate(rows.tolist())]
    return sum(terms[1:], terms[0])


def _runs(sources: np.ndarray, places: np.ndarray) -> list[tuple[int, int, int]]:
    """The first source, the first place and the length of each stretch in which both are consecutive."""
    starts = np.flatnonzero(np.append(True, (np.diff(sources) != 1) | (np.diff(places) != 1)))[: len(sources)]
    return list(
        zip(sources[starts].tolist(), places[starts].tolist(), np.diff([*starts, len(sources)]).tolist(), strict=True)
    )


def rewired(matrix: Array, sources: np.ndarray, places: np.ndarray, size: int) -> Array:
    """A matrix of `size` rows with the rows `sources` of this one at these increasing places, and zeros elsewhere."""
    if not 0 < len(runs := _runs(sources, places)) <= SMALL:
        return spread(take(matrix, sources), places, size)
    zero, rest = jnp.zeros((), matrix.dtype), [(0, 0, 0)] * (matrix.ndim - 1)
    parts = [lax.pad(matrix[first : first + n], zero, [(to, size - to - n, 0), *rest]) for first, to, n in runs]
    return sum(parts[1:], parts[0])


def convex_part(symmetric: Array) -> Array:
    """A positive semi-definite matrix like this one, and equal to it if it is such. It does not depend on the units.

    It is Cholesky's elimination, with no column allowed to exceed what is left of the diagonal.
    """
    size = len(symmetric)
    if size <= 1:
        return jnp.maximum(symmetric, 0.0)
    rounding = 4 * size * jnp.finfo(symmetric.dtype).eps * jnp.abs(diagonal(symmetric))
    places = jnp.arange(size).reshape(-1, *[1] * (symmetric.ndim - 2))

    def eliminate(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, left = carry
        kept = (left > rounding) & (places >= k)
        room = jnp.where(kept, jnp.sqrt(jnp.where(kept, left, 1.0)), 0.0)
        column = jnp.clip((symmetric[k] - total[k]) / jnp.where(kept[k], room[k], jnp.inf), -room, room)
        return total + column[:, None] * column, left - column**2

    def unless_empty(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.cond(jnp.any(carry[1][k] > rounding[k]), eliminate, lambda _, carry: carry, k, carry)

    start = jnp.where(jnp.isfinite(symmetric), 0.0, symmetric), diagonal(symmetric)
    return repeat(size, eliminate if size <= SMALL else unless_empty, start)[0]
