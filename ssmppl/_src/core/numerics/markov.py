"""The likelihood of a hidden Markov chain from its tables, and the gradient in those tables.

The forward recursion works on probabilities, scaled to sum to 1 at each row, and the gradient comes from the backward
recursion (Baum, Petrie, Soules and Weiss, 1970). That is several times quicker than working with logarithms. But a
probability can underflow and matter later, so the result is NaN unless that can be ruled out.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.core.numerics.sparse import fused_product


class _Scaled(NamedTuple):
    log_likelihood: Array
    filtered: Array
    ratios: Array
    """The density of each row given each state, over its density given the earlier rows."""


def _forward(first: Array, moves: Array, log_densities: Array, live: Array) -> _Scaled:
    top = jnp.max(log_densities, 1, keepdims=True)
    relative = log_densities - jnp.where(top > -jnp.inf, top, 0.0)
    weights = jnp.exp(relative)

    def step(predicted: Array, row: Any) -> tuple[Array, Array]:
        joint = predicted * row[0]
        return fused_product(joint, moves if row[1] is None else row[1]) / jnp.sum(joint), predicted

    predicted = lax.scan(step, first, (weights, moves if moves.ndim > 2 else None))[1]
    totals = jnp.sum(predicted * weights, 1, keepdims=True)

    # A row's step loses nothing if no product in it can underflow, or if every state then has ample probability.
    floor = float(jnp.finfo(first.dtype).tiny)
    ample = jnp.roll(jnp.all(predicted > floor**0.6, 1), -1).at[-1].set(True)
    whole = jnp.all(
        ((predicted == 0) | (predicted > floor**0.5)) & ((relative > 0.3 * math.log(floor)) | (relative == -jnp.inf)), 1
    )
    whole &= jnp.all((moves == 0) | (moves > floor**0.15), (-2, -1))
    accurate = jnp.all(whole | (ample & (totals[:, 0] > floor**0.3)), where=live)
    value = jnp.sum((jnp.log(totals) + top)[:, 0], where=live)
    return _Scaled(
        jnp.where(accurate & jnp.isfinite(value), value, jnp.nan), predicted * weights / totals, weights / totals
    )


@jax.custom_jvp
def log_likelihood(first: Array, moves: Array, log_densities: Array, live: Array) -> Array:
    """From the probabilities of the states at the first row, of each move, and the log densities shaped (row, state).

    `moves` is shaped (from, to). With an axis of rows in front, entry t leads on from row t. Rows at the end that
    are not `live` only pad the series.
    """
    return _forward(first, moves, log_densities, live).log_likelihood


@log_likelihood.defjvp
def _along_gradient(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    first, moves, _, live = primals
    value, filtered, ratios = _forward(*primals)

    def step(later: Array, row: Any) -> tuple[Array, Array]:
        """`later` is the gradient in the predicted probabilities of the next row."""
        onward = jnp.where(row[2], 1.0, fused_product(moves if row[1] is None else row[1], later))
        return row[0] * onward, onward

    is_last, ratios = ~jnp.append(live[1:], False), jnp.where(live[:, None], ratios, 0.0)
    rows = ratios, moves if moves.ndim > 2 else None, is_last
    of_first, onward = lax.scan(step, jnp.zeros_like(first), rows, reverse=True)
    later = (ratios * onward)[1:]
    if moves.ndim > 2:
        along_moves = jnp.sum(filtered[:-1, :, None] * later[:, None] * tangents[1][:-1])
    else:
        along_moves = jnp.sum(product(filtered[:-1].T, later) * tangents[1])
    return value, jnp.sum(of_first * tangents[0]) + along_moves + jnp.sum(filtered * onward * tangents[2])
