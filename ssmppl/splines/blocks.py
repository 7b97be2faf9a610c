"""One coordinate smoothed a block of rows at a time, so that tracks of different lengths share their compiled code
and the work stays in the processor's cache.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ssmppl.runtime import current_precision
from ssmppl.splines.messages import Message, backward, forward, merged

_SHORT, _LONG = 1024, 8192
Block = Float[Array, "5 rows"]
"""The gap and the wander of the step into each row, its position and its velocity, and 1 if it is held out."""
Reading = Callable[[Block, Message, Message], Any]
"""(block, what each row says, what all the others say of it) -> arrays."""


def _own(block: Block, weight: Array) -> Message:
    placed, moving = ~jnp.isnan(block[2:4]) & (block[4] == 0)
    position, velocity = jnp.where(placed, block[2], 0.0), jnp.where(moving, block[3], 0.0)
    return Message(placed.astype(block.dtype), position, jnp.zeros_like(position), weight * moving, velocity)


@jax.jit
def _through(block: Block, weight: Array, before: Array) -> Array:
    return jnp.stack(forward(block[0], block[1], _own(block, weight), Message(*before))[0])


@jax.jit(static_argnums=0)
def _back(reading: Reading, block: Block, weight: Array, before: Array, after: Array) -> tuple[Array, Array]:
    rows = block[0], block[1], _own(block, weight)
    onward, later = backward(*rows, Message(*after))
    others = merged(forward(*rows, Message(*before))[1], later)
    return jnp.stack(onward), jnp.stack(reading(block, rows[2], others))


def errors(block: Block, own: Message, others: Message) -> tuple[Array, ...]:
    """The error in predicting each position from the other rows, and whether there is one."""
    scored = others.determined & ~jnp.isnan(block[2])
    return jnp.where(scored, block[2] - others.mean, 0.0), scored


def moments(block: Block, own: Message, others: Message) -> tuple[Array, ...]:
    """The means of the position and the velocity, their variances, the residual, and 1 less its leverage."""
    zeros = jnp.zeros_like(own.position)
    rest = merged(others, own._replace(position_weight=zeros))
    whole, (error, scored) = merged(rest, own._replace(velocity_weight=zeros)), errors(block, own, rest)
    freedom = jnp.where(scored, 1 / (1 + rest.variance), 0.0)
    return whole.mean, whole.velocity, whole.variance, 1 / whole.velocity_weight, freedom * error, freedom


def smoothed(reading: Reading, columns: tuple[np.ndarray, ...], weight: float) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block's rows and their reading, from the last to the first. `columns` are those of a `Block`."""
    length, dtype = len(columns[0]), np.dtype(current_precision())
    size = _SHORT if length < 2 * _LONG else _LONG
    starts, flat, typed = range(0, length, size), np.zeros(5, dtype), dtype.type(weight)

    def block(start: int) -> np.ndarray:
        # What fills up the last block is rows that take no time and are held out.
        found = np.zeros((5, size), dtype)
        found[4] = 1
        found[:, : length - start] = [column[start : start + size] for column in columns]
        return found

    befores, after = [flat], flat
    for start in starts[:-1]:
        befores.append(np.asarray(_through(block(start), typed, befores[-1])))
    for start, before in zip(starts[::-1], befores[::-1], strict=True):
        after, part = map(np.asarray, _back(reading, block(start), typed, before, after))
        yield slice(start, start + size), part[:, : length - start]
