"""Forward and backward passes over the rows, common to the filters that use no particles."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from ssmppl._src.data.series import Row
from ssmppl._src.lowering.trees import at, stacked
from ssmppl._src.states.filters.base import scan_rows


def summing(step: Callable[[Any, Row], tuple[Any, Array]]) -> Callable[[Any, Row], tuple[Any, None]]:
    """Wrap a step so that its carry also holds the sum of the rows' log-likelihoods so far."""

    def advance(carry: tuple[Any, Array] | None, row: Row) -> tuple[Any, None]:
        before, so_far = carry or (None, 0.0)
        after, increment = step(before, row)
        return (after, so_far + increment), None

    return advance


def total_log_likelihood(step: Callable[[Any, Row], tuple[Any, Array]], rows: Row) -> Array:
    """The sum of the rows' log-likelihoods, keeping no history."""
    return scan_rows(summing(step), rows)[0][1]


def scan_back(step: Callable[[Any, Any, Row], tuple[Any, Any]], last: Any, history: Any, rows: Row) -> Any:
    """The outputs of `step(carry, the history of the row before, row)`, run from the last row to the first.

    Before the first row the history is None.
    """
    earlier = at(history, slice(-1))
    carry, rest = jax.lax.scan(lambda c, both: step(c, *both), last, (earlier, rows.take(slice(1, None))), reverse=True)
    return stacked(step(carry, None, rows.take(0))[1], rest)
