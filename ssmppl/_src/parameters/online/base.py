"""The interface that every learner implements.

A learner is a filter whose carry also holds the parameters, so that its result is updated, saved and loaded as any
filter's is.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Parameters, Params
from ssmppl._src.lowering.system import State, System
from ssmppl._src.states.filters.base import Filter, Filtered, Summary, scan_rows
from ssmppl._src.states.filters.twisted import Twisted


def reported(parameters: Parameters, position: Array) -> State:
    """The free parameters, and what the model's body derives from them."""
    params = parameters.constrain(position)[0]
    found = {name: params[name] for name in parameters.free} | parameters.derived(params)
    return {name: jnp.asarray(value, float) for name, value in found.items()}


@dataclasses.dataclass(frozen=True)
class Learner(Filter):
    filter: Any = None
    """None chooses one that fits."""
    learns: tuple[str, ...] | None = dataclasses.field(default=None, kw_only=True, repr=False)
    """The free parameters. `ssm.learn` sets them."""
    accuracy: ClassVar[str] = "approximate"
    random: ClassVar[bool] = True
    starts_at_a_point: ClassVar[bool]
    """Whether the learner starts from a point estimate, and not from the prior."""

    @property
    def particles(self) -> int:
        return int(getattr(self.filter, "particles", 1))

    @abc.abstractmethod
    def default_filter(self, graph: Graph) -> Filter: ...

    def begin(self, parameters: Parameters, row: Row, stream: Stream) -> Any:
        """The carry before the first row, for a learner that treats the first row like the others."""
        return None

    @abc.abstractmethod
    def step(self, parameters: Parameters, start: Array, carry: Any, row: Row, stream: Stream) -> tuple[Any, Summary]:
        """One row. At the first, `carry` is what `begin` gave."""

    def obstacle(self, parameters: Parameters) -> str | None:
        """Why the learner cannot work with these free parameters and its filter, or None if it can."""
        return "filters.Twisted() needs the whole series beforehand" if isinstance(self.filter, Twisted) else None

    def caveats(self, rows: int) -> list[str]:
        """The warnings that apply after this total number of rows, whatever the data."""
        return []

    def refusal(self, graph: Graph) -> str | None:
        return "it learns the parameters, so it is a method of ssm.learn"

    def run_at(self, graph: Graph, params: Params, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        parameters = Parameters(
            graph, {name: value for name, value in params.items() if name not in (self.learns or ())}
        )
        start = parameters.unconstrain(params)
        carry = self.begin(parameters, rows.take(0), stream) if carry is None else carry
        carry, summary = scan_rows(lambda carry, row: self.step(parameters, start, carry, row, stream), rows, carry)
        return Filtered(jnp.sum(summary.log_likelihood), summary, carry)

    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        raise MethodError(
            "This needs fixed parameters. For a learner, .increments holds the log density of each row given those "
            "before it; for more, call ssm.filter at its .params."
        )

    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        return self.run(system, rows, stream).log_likelihood
