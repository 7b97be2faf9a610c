"""An event of a model's paths: its score reaches a threshold, at the last row or at any."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.formula import Formula
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.parameters import Params, draw_prior
from ssmppl._src.lowering.simulator import Simulated, simulate_row
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.trees import either

Simulator = Callable[[System, State | None, Row], Simulated]

# Children of a path's stream.
_PARAMETERS, _ROWS = range(2)


class PathPoint(NamedTuple):
    """A path at one of its rows."""

    params: Params
    """The parameters that were drawn from their priors."""
    state: State
    lags: dict[str, Array]
    number: Array
    score: Array
    """-inf where the row does not count: once the path has stopped or has a fault, and at a model's own start time."""
    stopped: Array
    fault: Array
    """0, or 1 for a score of NaN, or 2 + the index in `Event.sites` of a site whose arguments were out of range."""


class Event(eqx.Module):
    graph: Graph = eqx.field(static=True)
    score: Formula
    until: Formula | None
    given: Params
    rows: Row
    threshold: Array
    ever: bool = eqx.field(static=True)
    """Whether any row may reach the threshold, not only the last."""
    endless: bool = eqx.field(static=True, default=False)
    """Whether the number of rows is only an upper limit, so that a path that reaches the last row is unfinished."""
    tables: dict[str, Array] = eqx.field(default_factory=dict)
    """Tables of quantiles, for some of `sites`."""

    @property
    def sites(self) -> dict[str, Site]:
        return {f"{block}:{site.name}": site for block, program in self.graph.blocks.items() for site in program.sites}

    def values(self, system: System, params: Params, simulated: Simulated) -> dict[str, Array]:
        """The named values that the score may use."""
        return {**self.given, **params, **system.derived, **simulated.state, **simulated.derived, **simulated.observed}

    def first(self, params: Params, simulate: Simulator) -> PathPoint:
        reads = [r for r in self.graph.reads.values() if r.kind == "previous" and r.column in self.graph.observed]
        lags = {key: jnp.asarray(self.rows.reads[key][0]) for r in reads for key in (r.key, f"known:{r.name}")}
        return self._enter(params, None, lags, jnp.zeros((), jnp.int32), simulate)

    def next(self, point: PathPoint, simulate: Simulator) -> PathPoint:
        """The path one row later, whether or not the path has stopped."""
        return self._enter(point.params, point.state, point.lags, point.number + 1, simulate)

    def _enter(self, params: Params, state: State | None, lags: Any, number: Array, simulate: Simulator) -> PathPoint:
        graph, system = self.graph, System.at(self.graph, self.given | params)
        row = jax.tree.map(lambda column: jnp.asarray(column)[number], self.rows)._replace(number=number)
        simulated = simulate(system, state, row._replace(reads=row.reads | lags))
        reported = state is not None or graph.start_time is None
        if reported:
            reads = [read for read in graph.reads.values() if read.kind == "previous" and read.key in lags]
            lags = {read.key: simulated.observed[read.column].reshape(read.shape).astype(float) for read in reads}
            lags |= {f"known:{read.name}": jnp.ones(read.shape, bool) for read in reads}
        values = self.values(system, params, simulated)
        score, stopped = self.score.scalar(values).astype(float), jnp.array(False)
        if self.until is not None and reported:
            stopped = self.until.scalar(values)
            if stopped.dtype != bool:
                raise MethodError('until must give True or False, as in lambda values: values["x"] < 0.')
        # A quantity that only the transition derives is NaN at the first row, which is not a fault.
        counts = (number == self.rows.length - 1) | (self.ever and state is not None)
        fault = (jnp.isnan(score) & counts & ~stopped).astype(jnp.int32)
        for index, label in reversed(list(enumerate(self.sites))):
            if reported or not label.startswith("observation:"):
                fault = jnp.where(simulated.invalid[label], 2 + index, fault)
        stopped |= fault > 0
        score = jnp.where(stopped | jnp.isnan(score) | (not reported), -jnp.inf, score)
        return PathPoint(params, simulated.state, lags, number, score, stopped, fault)

    def begin(self, stream: Stream) -> PathPoint:
        drawn = draw_prior(self.graph, self.given, stream.child(_PARAMETERS))[0]
        return self.first({name: drawn[name] for name in drawn if name not in self.given}, by_stream(stream))

    def over(self, point: PathPoint) -> Array:
        return point.stopped | (point.number >= self.rows.length - 1)

    def unfinished(self, point: PathPoint) -> Array:
        return self.endless & self.over(point) & ~point.stopped & (point.score < self.threshold)

    def run_until(self, point: PathPoint, level: Array, stream: Stream) -> tuple[PathPoint, Array]:
        """Simulate until the score reaches `level` or the path ends. Also gives the highest score on the way."""

        def step(carry: tuple[PathPoint, Array]) -> tuple[PathPoint, Array]:
            moved = self.next(carry[0], by_stream(stream))
            return moved, jnp.maximum(carry[1], moved.score)

        return lax.while_loop(lambda c: (c[0].score < level) & ~self.over(c[0]), step, (point, point.score))

    def decide(self, point: PathPoint, simulator: Callable[[Any], Simulator], feeds: Any = None) -> PathPoint:
        """Simulate all the later rows, each by `simulator(feed)` with its own element of `feeds`.

        Gives the row that decides the event: the last, or with `ever` the one with the highest score.
        """

        def step(carry: tuple[PathPoint, PathPoint], feed: Any) -> tuple[tuple[PathPoint, PathPoint], None]:
            now = self.next(carry[0], simulator(feed))
            # A stopped path is still simulated, but its later scores and faults are ignored.
            now = now._replace(
                score=jnp.where(carry[0].stopped, -jnp.inf, now.score),
                stopped=carry[0].stopped | now.stopped,
                fault=jnp.where(carry[0].stopped, carry[0].fault, now.fault),
            )
            return (now, either(now.score > carry[1].score, now, carry[1]) if self.ever else carry[1]), None

        if self.rows.length == 1:
            return point
        last, best = lax.scan(step, (point, point), feeds, self.rows.length - 1)[0]
        return best._replace(fault=jnp.where(best.score < self.threshold, last.fault, 0)) if self.ever else last

    def whole(self, stream: Stream) -> PathPoint:
        return self.decide(self.begin(stream), lambda _: by_stream(stream))


def by_stream(stream: Stream) -> Simulator:
    """The same stream and row give the same numbers, so any part of a path can be simulated again."""
    return lambda system, state, row: simulate_row(system, state, row, stream.child(_ROWS).child(row.number))


def each_lane(function: Callable[[Stream], Any], stream: Stream, count: int) -> Any:
    return jax.vmap(lambda lane: function(stream.at(lane)))(jnp.arange(count, dtype=jnp.uint32))
