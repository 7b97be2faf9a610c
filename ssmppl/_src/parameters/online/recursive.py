"""Point estimates from one pass, in which each row is filtered at the current estimate.

The gain at row t is  max(floor, t^-decay). What is reported is a running mean of the iterates that favours the
later ones (Polyak and Juditsky, 1992). It has no posterior variance, which is reported as NaN.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.numerics.diffuse import Loading
from ssmppl._src.core.numerics.linalg import cholesky, solve_lower, solve_upper
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.lowering.sufficient.conditional import maximised
from ssmppl._src.lowering.sufficient.statistics import Sufficient
from ssmppl._src.lowering.system import State, System
from ssmppl._src.parameters.estimators.em import filter_with_states, statistics_refusal
from ssmppl._src.parameters.online.base import Learner, reported
from ssmppl._src.plan.scales import bounded
from ssmppl._src.states.filters.base import Filter, Summary
from ssmppl._src.states.filters.forward import Forward
from ssmppl._src.states.filters.kalman import Kalman
from ssmppl._src.states.filters.loop import advance
from ssmppl._src.states.filters.particle import ParticleFilter, summarise
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
from ssmppl._src.states.scores.backward import consistent_if_possible
from ssmppl._src.states.scores.base import Score, require_score, score_refusal
from ssmppl._src.states.scores.conditions import Builder, gradient_refusal
from ssmppl._src.states.scores.kernel import Kernel
from ssmppl._src.states.scores.statistics import Statistics
from ssmppl._src.states.scores.terms import Derivatives, floats_of, with_floats

_GAIN_OFFSET = 300
"""Rows added to t in the gain of recursive maximum likelihood, whose first steps would otherwise be too large."""
_MAX_STEP = 0.2
"""The largest change at one row in a parameter that is on a log or a logit scale."""
_RIDGE = 0.01


class RecursiveState(NamedTuple):
    position: Array
    average: Array
    rows: Array
    """The number of rows so far in which something was observed."""
    filtered: Any
    """The filter's own carry."""
    sums: Any
    fisher: Any = None


@dataclasses.dataclass(frozen=True)
class _Recursive(Learner):
    score: Score | None = dataclasses.field(default=None, kw_only=True)
    """None is `scores.PaRIS()` where the transition has a density, and `scores.Kernel()` elsewhere."""
    decay: float = dataclasses.field(default=0.6, kw_only=True)
    floor: float = dataclasses.field(default=0.0, kw_only=True)
    """Above 0, the estimate never converges, and tracks parameters that drift over about 1 / floor rows."""
    wait: int = dataclasses.field(default=50, kw_only=True)
    """The number of rows before the estimate is first updated."""
    starts_at_a_point: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("wait", self.wait)
        if not 0.5 < self.decay <= 1:
            raise MethodError(
                f"decay must be above 0.5 and at most 1, or the estimate cannot converge; not {self.decay}."
            )
        if not 0 <= self.floor < 1:
            raise MethodError(f"floor is a gain, from 0 to below 1, not {self.floor}.")
        if self.score is not None:
            require_score(self.score)

    def _score(self, graph: Graph) -> Score:
        return self.score or consistent_if_possible(graph, self.filter, Kernel())

    def _gain(self, rows: Array) -> Array:
        return jnp.maximum(jnp.maximum(rows, 1.0) ** -self.decay, self.floor)

    def obstacle(self, parameters: Parameters) -> str | None:
        if not parameters.size:
            return "the model has no free parameter"
        return (
            super().obstacle(parameters)
            or gradient_refusal(parameters.graph, parameters.free, self.filter, "rows")
            or score_refusal(self.score, parameters.graph, self.filter)
        )

    @abc.abstractmethod
    def _update(
        self, parameters: Parameters, at: RecursiveState, row: Row, stream: Stream
    ) -> tuple[RecursiveState, Summary]: ...

    def step(self, parameters: Parameters, start: Array, carry: Any, row: Row, stream: Stream) -> tuple[Any, Summary]:
        at = carry or RecursiveState(start, start, jnp.zeros((), jnp.int32), None, None)
        observed = jnp.any(jnp.array([jnp.any(seen) for seen in row.seen.values()]))
        new, summary = self._update(parameters, at._replace(rows=at.rows + observed), row, stream)
        moves = observed & (new.rows > self.wait) & (summary.log_likelihood > -jnp.inf)
        position = jnp.where(moves, new.position, at.position)
        average = at.average + moves * jnp.maximum(3 / (new.rows + 3.0), self.floor) * (position - at.average)
        estimates = reported(parameters, average)
        unknown = {name: jnp.full_like(value, jnp.nan) for name, value in estimates.items()}
        summary = summary._replace(mean=estimates | summary.mean, variance=unknown | summary.variance)
        return new._replace(position=position, average=average), summary

    def draw_state(self, system: System, carry: RecursiveState, stream: Stream) -> State:
        return self.filter.draw_state(system, carry.filtered, stream)

    def draw_proper(self, system: System, carry: RecursiveState, stream: Stream) -> tuple[State, Loading]:
        return self.filter.draw_proper(system, carry.filtered, stream)


@dataclasses.dataclass(frozen=True)
class RecursiveML(_Recursive):
    """position += gain * F^-1 (S_t - S_{t-1}), with S the score so far (Le Gland and Mével, 1997; Nemeth, 2014).

    F is a running mean of those increments' outer products, which makes the gain independent of the parameters' scales.
    A filter without particles is differentiated exactly.
    """

    decay: float = dataclasses.field(default=0.7, kw_only=True)

    def default_filter(self, graph: Graph) -> Filter:
        return next(
            (m for m in (Kalman(), Forward(), RaoBlackwell()) if not m.refusal(graph)), filter_with_states(graph)
        )

    def _increment(
        self, parameters: Parameters, at: RecursiveState, row: Row, stream: Stream
    ) -> tuple[RecursiveState, Array, Summary]:
        build = Builder(parameters.graph, parameters.free, self.filter, "rows", lambda at: parameters.constrain(at)[0])
        if isinstance(self.filter, ParticleFilter):
            model = self.filter.lower(build(at.position), row)[0]
            step = advance(model, self.filter.settings, at.filtered, row, stream)
            sums = self._score(parameters.graph).update(Derivatives(build, at.position, model, True), at.sums, step)
            increment = sums.total - (0.0 if at.sums is None else at.sums.total)
            return at._replace(filtered=step.cloud, sums=sums), increment, summarise(model, None, step)[1]

        def one_row(position: Array, floats: list[Array]) -> tuple[Any, Any]:
            run = self.filter.run(build(position), row.take(None), stream, with_floats(at.filtered, floats))
            return (run.log_likelihood, floats_of(run.carry)), run

        def along(*tangents: Any) -> Any:
            return jax.jvp(one_row, (at.position, floats_of(at.filtered)), tangents, has_aux=True)[1:]

        (increment, tangents), run = jax.vmap(along, out_axes=(0, None))(jnp.eye(parameters.size), at.sums or [])
        return at._replace(filtered=run.carry, sums=tangents), increment, jax.tree.map(lambda x: x[0], run.rows)

    def _update(
        self, parameters: Parameters, at: RecursiveState, row: Row, stream: Stream
    ) -> tuple[RecursiveState, Summary]:
        at, increment, summary = self._increment(parameters, at, row, stream)
        fisher = jnp.zeros((parameters.size,) * 2) if at.fisher is None else at.fisher
        scales = jnp.where(jnp.diagonal(fisher) > 0, jax.lax.rsqrt(jnp.diagonal(fisher)), 0.0)
        factor = cholesky(fisher * scales * scales[:, None] + _RIDGE * jnp.eye(parameters.size))
        gain = self._gain(at.rows + float(_GAIN_OFFSET))
        step = gain * scales * solve_upper(factor.T, solve_lower(factor, scales * increment))
        step /= jnp.max(jnp.where(bounded(parameters), jnp.abs(step) / _MAX_STEP, 0.0), initial=1.0)
        fisher += jnp.maximum(gain / 2, 1 / (at.rows + 1.0)) * (jnp.outer(increment, increment) - fisher)
        return at._replace(position=at.position + step, fisher=fisher), summary


@dataclasses.dataclass(frozen=True)
class OnlineEM(_Recursive):
    """Each particle's statistics become (1 - gain) * the old + gain * the row's, and the estimate takes one Newton
    step toward the maximum for their mean (Cappé, 2011; Olsson and Westerborn, 2015).
    """

    def default_filter(self, graph: Graph) -> Filter:
        return filter_with_states(graph)

    def obstacle(self, parameters: Parameters) -> str | None:
        return super().obstacle(parameters) or statistics_refusal(parameters, self.filter)

    def _update(
        self, parameters: Parameters, at: RecursiveState, row: Row, stream: Stream
    ) -> tuple[RecursiveState, Summary]:
        graph, params, gain = parameters.graph, parameters.constrain(at.position)[0], self._gain(row.number + 1.0)
        model = self.filter.lower(System.at(graph, params), row)[0]
        step = advance(model, self.filter.settings, at.filtered, row, stream)
        terms = Statistics(Sufficient(graph, parameters.free), params, gain)
        sums = self._score(graph).update(terms, at.sums and at.sums.scaled(1 - gain), step)
        position = maximised(terms.found, parameters, sums.total, at.position, 1)
        # These statistics are means, and the estimate rests on about 1 / gain rows of them.
        summary = summarise(model, None, step)[1]._replace(rounding=terms.found.rounding(params, sums.total) / gain)
        return at._replace(position=position, filtered=step.cloud, sums=sums), summary
