"""The interface that every filter implements, and scans over the rows."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.numerics.diffuse import Loading
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.trees import stacked, zeros_of


class Summary(NamedTuple):
    """What a filter reports of one row."""

    log_likelihood: Array
    """log p(row | earlier rows)."""
    mean: State
    variance: State
    impossible: dict[str, Array]
    """For each observation, whether it alone made the likelihood zero."""
    invalid: Mapping[str, Array]
    """For each "block:site", the number of particles for which the distribution's arguments were invalid."""
    effective_size: Array | None = None
    resampled: Array | None = None
    largest_innovation: Array | None = None
    """The largest innovation, in standard deviations, where the filter knows it."""
    predicted: tuple[State, ...] | None = None
    """The mean and variance of each observation given the earlier rows, where that law is exactly Gaussian."""
    rounding: Array | None = None
    """The rounding error in the log density that a learner computes from its sufficient statistics."""
    prediction_rounding: Array | None = None
    """For each element of the Gaussian observations, the scale of the rounding error in its predicted mean."""


class Filtered(NamedTuple):
    log_likelihood: Array
    rows: Summary
    carry: Any
    """The filter's state after the last row, from which it can continue with later rows."""


@dataclasses.dataclass(frozen=True)
class Filter(abc.ABC):
    """A filter is a small immutable value. Its methods are pure, and treat it as a compile-time constant."""

    accuracy: ClassVar[str]
    """Whether the likelihood is "exact", "unbiased" or "approximate"."""
    random: ClassVar[bool] = False
    """Whether the likelihood depends on the seed."""

    def __str__(self) -> str:
        """The constructor call, showing the number of particles and any setting that is not the default."""
        changed = [f for f in dataclasses.fields(self) if f.name == "particles" or getattr(self, f.name) != f.default]
        return f"{type(self).__name__}({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in changed)})"

    @abc.abstractmethod
    def refusal(self, graph: Graph) -> str | None:
        """Why the method does not fit this model, or None if it does."""

    @abc.abstractmethod
    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        """Filter the rows, from the initial block or onwards from `carry`."""

    @abc.abstractmethod
    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        """The log-likelihood alone, keeping no history. Never NaN."""

    def has_quick_form(self, graph: Graph, length: int) -> bool:
        """Whether `quick_log_likelihood` serves this model over so many rows."""
        return False

    def quick_log_likelihood(self, system: System, rows: Row, digits: float) -> Array:
        """The same likelihood by a recursion that is quicker to compile and to run, but less robust.

        It is NaN where it may have lost more than this fraction of the digits.
        """
        raise NotImplementedError

    def quick_only_for_gradients(self, system: System, rows: Row) -> bool:
        """Whether `log_likelihood` itself runs at least as fast as the quick form, once it is compiled."""
        return False

    def run_at(self, graph: Graph, params: Any, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        """`run` at these parameters. A filter that learns them starts from them."""
        return self.run(System.at(graph, params), rows, stream, carry)

    @property
    def row_by_row(self) -> "Filter":
        """The filter to use when rows arrive one at a time. Its carry has the same form."""
        return self

    def final(self, system: System, rows: Row, stream: Stream) -> Any:
        """The carry after the last row, with the random numbers of `log_likelihood`."""
        return self.run(system, rows, stream).carry

    @abc.abstractmethod
    def draw_state(self, system: System, carry: Any, stream: Stream) -> State:
        """One draw of the state at the last row filtered."""

    def draw_proper(self, system: System, carry: Any, stream: Stream) -> tuple[State, Loading]:
        """Like `draw_state`, but without the part of the state that is still diffuse.

        Also returns the loading of the integrated elements on that diffuse part.
        """
        return self.draw_state(system, carry, stream), Loading.exact(jnp.zeros((0, 0)))


def _skipping_padding(step: Callable[[Any, Row], tuple[Any, Any]]) -> Callable[[Any, Row], tuple[Any, Any]]:
    def guarded(carry: Any, row: Row) -> tuple[Any, Any]:
        if carry is None:
            return step(None, row)

        def skip() -> tuple[Any, Any]:
            return carry, zeros_of(jax.eval_shape(step, carry, row)[1])

        return jax.lax.cond(row.live, lambda: step(carry, row), skip)

    return guarded


def scan_rows(step: Callable[[Any, Row], tuple[Any, Any]], rows: Row, carry: Any = None) -> tuple[Any, Any]:
    """`lax.scan` over rows. A `carry` of None marks the start of the series, whose row is run outside the scan."""
    if rows.live is not None:
        step = _skipping_padding(step)
    if carry is not None:
        return jax.lax.scan(step, carry, rows)
    carry, first = step(None, rows.take(0))
    # The rows are indexed in place, since slicing off the first would copy them all.
    rows = jax.tree.map(jnp.asarray, rows)

    def later(carry: tuple[Any, Array], _: None) -> tuple[Any, Any]:
        inner, index = carry
        inner, output = step(inner, jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False), rows))
        return (inner, index + 1), output

    (carry, _), rest = jax.lax.scan(later, (carry, jnp.ones((), jnp.uint32)), length=rows.length - 1)
    return carry, stacked(first, rest)


def scan_blocks(step: Callable[[Any, Row], Any], carry: Any, rows: Row, length: int) -> Any:
    """The carry after `step(carry, block)` over all rows but the first, `length` at a time.

    Rows that only pad the last block, or a panel's series, repeat a real row and are not `live`.
    """
    rows, length = jax.tree.map(jnp.asarray, rows), min(length, rows.length - 1)

    def one(carry: Any, first: Array) -> tuple[Any, None]:
        index = first + jnp.arange(length, dtype=first.dtype)
        inside = jnp.minimum(index, rows.length - 1)
        block = jax.tree.map(lambda column: column.at[inside].get(mode="promise_in_bounds"), rows)
        if rows.live is None:
            return step(carry, block._replace(live=index == inside)), None
        block = block._replace(live=block.live & (index == inside))
        return jax.lax.cond(block.live[0], step, lambda carry, _: carry, carry, block), None

    return jax.lax.scan(one, carry, jnp.arange(1, rows.length, length, dtype=jnp.uint32))[0]


def described(method: object, chosen: Filter) -> str:
    """The name of a sampler, an estimator or a smoother, and the filter if it runs one."""
    return type(method).__name__ + f" with {chosen}" * getattr(method, "filters", True)
