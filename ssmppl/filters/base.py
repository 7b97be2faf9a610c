"""What every filter offers."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from ssmppl.data.series import Row
from ssmppl.graph.ir import Graph
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.simulator import stacked
from ssmppl.lowering.system import State, System


class Summary(NamedTuple):
    """What a filter reports of one row."""

    log_likelihood: Array
    """log p(row | earlier rows)."""
    mean: State
    variance: State
    impossible: dict[str, Array]
    """By observation: whether it alone ruled out everything."""
    invalid: dict[str, Array]
    """By "block:site": for how many particles the arguments were invalid."""
    effective_size: Array | None = None
    resampled: Array | None = None
    surprise: Array | None = None
    """The largest innovation, in standard deviations, where the filter knows it."""


class Filtered(NamedTuple):
    log_likelihood: Array
    rows: Summary
    carry: Any
    """Enough to go on with later rows."""


@dataclasses.dataclass(frozen=True)
class Filter(abc.ABC):
    """A method is a small immutable value. Its functions are pure, and compile with it as a constant."""

    accuracy: ClassVar[str]
    """Of the likelihood: "exact", "unbiased" or "approximate"."""
    random: ClassVar[bool] = False
    """The likelihood depends on the seed."""

    @abc.abstractmethod
    def refusal(self, graph: Graph) -> str | None:
        """Why the method does not fit this model, or None if it does."""

    @abc.abstractmethod
    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        """Filter the rows, from the initial block or onwards from `carry`."""

    @abc.abstractmethod
    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        """The log-likelihood alone, keeping no history. Never NaN."""

    @abc.abstractmethod
    def draw_state(self, system: System, carry: Any, stream: Stream) -> State:
        """One draw of the state at the last row filtered."""


def scan_rows(step: Callable[[Any, Row], tuple[Any, Any]], rows: Row, carry: Any = None) -> tuple[Any, Any]:
    """`lax.scan` over rows, where a `carry` of None marks the first row ever and is stepped apart."""
    if carry is not None:
        return jax.lax.scan(step, carry, rows)
    carry, first = step(None, rows.take(0))
    carry, rest = jax.lax.scan(step, carry, rows.take(slice(1, None)))
    return carry, stacked(first, rest)
