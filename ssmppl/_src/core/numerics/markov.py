"""The likelihood of a hidden Markov chain from its tables, and the gradient in those tables.

The forward recursion works with logarithms, since a state whose probability has become tiny can matter again later. The
gradient in a log probability is the smoothed probability of its event (Baum, Petrie, Soules and Weiss, 1970).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def log_total(values: Array, axis: int = -1) -> tuple[Array, Array]:
    """The log-sum-exp and the normalised weights. Neither they nor their gradients are NaN when all values are -inf."""
    top = lax.stop_gradient(jnp.max(values, axis, keepdims=True))
    weights = jnp.exp(values - jnp.where(top > -jnp.inf, top, 0.0))
    total = jnp.where(top > -jnp.inf, jnp.sum(weights, axis, keepdims=True), 1.0)
    return jnp.squeeze(top + jnp.log(total), axis), weights / total


def _finite_or_zero(logs: Array) -> Array:
    return jnp.where(logs > -jnp.inf, logs, 0.0)


def _forward(first: Array, moves: Array, log_densities: Array, live: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood, and for each row the logs of the filtered probabilities and of those predicted for the next.

    Both are short of one constant for the row, which is chosen so that the largest filtered one is 0.
    """

    def step(predicted: Array, row: Any) -> tuple[Array, Any]:
        joint = predicted + row[0]
        top = jnp.max(joint)
        filtered = joint - _finite_or_zero(top)
        edges = filtered[:, None] + (moves if row[1] is None else row[1])
        largest = jnp.max(edges, 0)
        following = largest + jnp.log(jnp.sum(jnp.exp(edges - _finite_or_zero(largest)), 0))
        return following, (top, filtered, following)

    tops, filtered, following = lax.scan(step, first, (log_densities, moves if moves.ndim > 2 else None))[1]
    last = filtered[jnp.sum(live) - 1]
    return jnp.sum(tops, where=live) + log_total(last)[0], filtered, following


@jax.custom_jvp
def log_likelihood(first: Array, moves: Array, log_densities: Array, live: Array) -> Array:
    """From the log probabilities of the first row's states and of the moves, and log densities shaped (row, state).

    `moves` is shaped (from, to). With an axis of rows in front, entry t leads on from row t. Rows at the end that are
    not `live` only pad the series.
    """
    return _forward(first, moves, log_densities, live)[0]


@log_likelihood.defjvp
def _along_gradient(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    moves, live = primals[1], primals[3]
    value, filtered, following = _forward(*primals)
    varies, is_last = moves.ndim > 2, jnp.arange(len(live)) == jnp.sum(live) - 1
    at_end = log_total(filtered[jnp.sum(live) - 1])[1]

    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        (later, total), (filtered, following, is_last, own) = carry, row
        pairs = jnp.exp(filtered[:, None] + (own if varies else moves) - _finite_or_zero(following)) * later
        smoothed = jnp.where(is_last, at_end, jnp.sum(pairs, 1))
        return (smoothed, None if varies else total + pairs), (smoothed, pairs if varies else None)

    start = jnp.zeros_like(at_end), None if varies else jnp.zeros_like(moves)
    rows = filtered, following, is_last, moves if varies else None
    (first, total), (smoothed, by_row) = lax.scan(step, start, rows, reverse=True)
    gradient = first, by_row if varies else total, smoothed
    terms = (jnp.sum(slope * change) for slope, change in zip(gradient, tangents, strict=False))
    return value, sum(terms, jnp.zeros_like(value))
