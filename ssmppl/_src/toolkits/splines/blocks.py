"""One coordinate smoothed a block of rows at a time, so that tracks of different lengths share their compiled code
and the work stays in the processor's cache.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.runtime import current_precision
from ssmppl._src.toolkits.splines.messages import Information, information_filter, merged, propagated

_SHORT, _LONG = 1024, 8192


class Rows(NamedTuple):
    """The smoother's inputs, by row. The first four fields describe the step into each row."""

    gap: Any
    diffusion: Any
    diffusion_to_this: Any
    """The value that replaces `diffusion` when this row is the one predicted."""
    diffusion_to_last: Any
    """The value that replaces it when the row before is the one predicted."""
    position: Any
    velocity: Any
    held_out: Any


OutputFunction = Callable[[Rows, Information, Information], tuple[Array, ...]]
"""Computes the outputs from the rows, each row's own information, and the information from all the other rows."""


def _observed(rows: Rows, weight: Array) -> Information:
    placed, moving = (~jnp.isnan(values) & (rows.held_out == 0) for values in (rows.position, rows.velocity))
    position, velocity = jnp.where(placed, rows.position, 0.0), jnp.where(moving, rows.velocity, 0.0)
    return Information(placed.astype(weight.dtype), position, jnp.zeros_like(position), weight * moving, velocity)


@jax.jit
def _forward(block: Array, weight: Array, before: Array) -> Array:
    rows = Rows(*block[:, :-1])
    return jnp.stack(
        information_filter(Information(*before), _observed(rows, weight), rows.gap, rows.diffusion, False)[0]
    )


@jax.jit(static_argnums=0)
def _backward(outputs: OutputFunction, block: Array, weight: Array, before: Array, after: Array) -> tuple[Array, Array]:
    rows, following = Rows(*block[:, :-1]), Rows(*block[:, 1:])
    own = _observed(rows, weight)
    earlier = information_filter(Information(*before), own, rows.gap, rows.diffusion, False)[1]
    onward, later = information_filter(Information(*after), own, -following.gap, following.diffusion, True)
    sides = (
        propagated(earlier, rows.gap, rows.diffusion_to_this),
        propagated(later, -following.gap, following.diffusion_to_last),
    )
    return jnp.stack(onward), jnp.stack(outputs(rows, own, merged(*sides)))


def errors(rows: Rows, own: Information, others: Information) -> tuple[Array, ...]:
    """The error in predicting each position from the other rows, and whether that prediction exists."""
    scored = others.determined & ~jnp.isnan(rows.position)
    return jnp.where(scored, rows.position - others.mean, 0.0), scored


def moments(rows: Rows, own: Information, others: Information) -> tuple[Array, ...]:
    """The means of the position and the velocity, their variances, the residual, and 1 minus its leverage."""
    zeros = jnp.zeros_like(own.position)
    rest = merged(others, own._replace(position_weight=zeros))
    whole, (error, scored) = merged(rest, own._replace(velocity_weight=zeros)), errors(rows, own, rest)
    freedom = jnp.where(scored, 1 / (1 + rest.variance), 0.0)
    return whole.mean, whole.velocity, whole.variance, 1 / whole.velocity_weight, freedom * error, freedom


def smoothed(outputs: OutputFunction, rows: Rows, weight: float) -> Iterator[tuple[slice, np.ndarray]]:
    """The slice of rows and the outputs of each block, from the last block to the first."""
    length, dtype = len(rows.gap), np.dtype(current_precision())
    size = _SHORT if length < 2 * _LONG else _LONG
    starts, flat, typed = range(0, length, size), np.zeros(5, dtype), dtype.type(weight)

    def block(start: int) -> np.ndarray:
        # A block ends with the next block's first row. The padding after the track has gaps of 0 and is held out.
        found = np.zeros((len(rows), size + 1), dtype)
        found[-1] = 1
        for line, column in zip(found, rows, strict=True):
            line[: length - start] = column[start : start + size + 1]
        return found

    befores, after = [flat], flat
    for start in starts[:-1]:
        befores.append(np.asarray(_forward(block(start), typed, befores[-1])))
    for start, before in zip(starts[::-1], befores[::-1], strict=True):
        after, part = map(np.asarray, _backward(outputs, block(start), typed, before, after))
        yield slice(start, start + size), part[:, : length - start]
