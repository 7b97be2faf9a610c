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
from ssmppl._src.toolkits.splines.messages import Information, carried, information_filter, merged

_SHORT, _LONG = 1024, 8192


class Rows(NamedTuple):
    """The first four are of the step into each row."""

    gap: Any
    wander: Any
    wander_to_this: Any
    """What stands in for `wander` when it is this row that is predicted."""
    wander_to_last: Any
    """The same for the row before."""
    position: Any
    velocity: Any
    held_out: Any


Reading = Callable[[Rows, Information, Information], tuple[Array, ...]]
"""(rows, what each says, what all the others say of it) -> arrays."""


def _own(rows: Rows, weight: Array) -> Information:
    placed, moving = (~jnp.isnan(values) & (rows.held_out == 0) for values in (rows.position, rows.velocity))
    position, velocity = jnp.where(placed, rows.position, 0.0), jnp.where(moving, rows.velocity, 0.0)
    return Information(placed.astype(weight.dtype), position, jnp.zeros_like(position), weight * moving, velocity)


@jax.jit
def _through(block: Array, weight: Array, before: Array) -> Array:
    rows = Rows(*block[:, :-1])
    return jnp.stack(information_filter(Information(*before), _own(rows, weight), rows.gap, rows.wander, False)[0])


@jax.jit(static_argnums=0)
def _back(reading: Reading, block: Array, weight: Array, before: Array, after: Array) -> tuple[Array, Array]:
    rows, following = Rows(*block[:, :-1]), Rows(*block[:, 1:])
    own = _own(rows, weight)
    earlier = information_filter(Information(*before), own, rows.gap, rows.wander, False)[1]
    onward, later = information_filter(Information(*after), own, -following.gap, following.wander, True)
    sides = carried(earlier, rows.gap, rows.wander_to_this), carried(later, -following.gap, following.wander_to_last)
    return jnp.stack(onward), jnp.stack(reading(rows, own, merged(*sides)))


def errors(rows: Rows, own: Information, others: Information) -> tuple[Array, ...]:
    """The error in predicting each position from the other rows, and whether there is one."""
    scored = others.determined & ~jnp.isnan(rows.position)
    return jnp.where(scored, rows.position - others.mean, 0.0), scored


def moments(rows: Rows, own: Information, others: Information) -> tuple[Array, ...]:
    """The means of the position and the velocity, their variances, the residual, and 1 less its leverage."""
    zeros = jnp.zeros_like(own.position)
    rest = merged(others, own._replace(position_weight=zeros))
    whole, (error, scored) = merged(rest, own._replace(velocity_weight=zeros)), errors(rows, own, rest)
    freedom = jnp.where(scored, 1 / (1 + rest.variance), 0.0)
    return whole.mean, whole.velocity, whole.variance, 1 / whole.velocity_weight, freedom * error, freedom


def smoothed(reading: Reading, rows: Rows, weight: float) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block's rows and their reading, from the last to the first."""
    length, dtype = len(rows.gap), np.dtype(current_precision())
    size = _SHORT if length < 2 * _LONG else _LONG
    starts, flat, typed = range(0, length, size), np.zeros(5, dtype), dtype.type(weight)

    def block(start: int) -> np.ndarray:
        # It ends with the next block's first row. Past the track's end are rows that take no time and are held out.
        found = np.zeros((len(rows), size + 1), dtype)
        found[-1] = 1
        for line, column in zip(found, rows, strict=True):
            line[: length - start] = column[start : start + size + 1]
        return found

    befores, after = [flat], flat
    for start in starts[:-1]:
        befores.append(np.asarray(_through(block(start), typed, befores[-1])))
    for start, before in zip(starts[::-1], befores[::-1], strict=True):
        after, part = map(np.asarray, _back(reading, block(start), typed, before, after))
        yield slice(start, start + size), part[:, : length - start]
