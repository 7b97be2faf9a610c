"""The practical filter (Polson, Stroud and Müller, 2008): Gibbs samplers that redraw only the latest rows.

Each chain holds the parameters, an anchor x[t - lag], and the sufficient statistics s of its path up to the anchor.
At row t it repeats

    x[t - lag + 1 : t] ~ p(. | anchor, parameters, those rows)
    parameters ~ p(. | s + the statistics of those rows)

and then moves the oldest of those states into s permanently. Later rows never revise or reweight what is in s, and that
is the approximation.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from ssmppl._src.analysis.densities import diffuse_site, noise_free_site
from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.resampling import multinomial
from ssmppl._src.core.numerics.streams import SPARE, Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.gaussian import Belief
from ssmppl._src.lowering.parameters import Parameters, improper
from ssmppl._src.lowering.sufficient.conditional import redrawn
from ssmppl._src.lowering.sufficient.statistics import Sufficient
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.trees import at, either, stacked
from ssmppl._src.parameters.online.base import Learner, reported
from ssmppl._src.parameters.online.window import Window, WindowChain, extended, statistics_by_row
from ssmppl._src.states.filters.base import Filter, Summary
from ssmppl._src.states.filters.kalman import Kalman
from ssmppl._src.states.filters.loop import Cloud, gather, weighted_mean
from ssmppl._src.states.filters.particle import Bootstrap
from ssmppl._src.states.smoothers.conditional import PARTICLES, blank_reference, conditional_step
from ssmppl._src.states.smoothers.gaussian import ForwardPass
from ssmppl._src.states.smoothers.trace import Trace, quantities


@dataclasses.dataclass(frozen=True)
class PracticalFilter(Learner):
    """`chains` independent Gibbs samplers that each take `sweeps` steps per row over the last `lag` states.

    The states are drawn exactly with `filters.Kalman()`, or by conditional SMC with `filters.Bootstrap()`. No chain is
    weighted, so an outlier does not degenerate the sample. It is approximate at any finite lag and number of sweeps,
    and warns once the series outgrows the lag.
    """

    lag: int = dataclasses.field(default=15, kw_only=True)
    sweeps: int = dataclasses.field(default=5, kw_only=True)
    chains: int = dataclasses.field(default=250, kw_only=True)
    starts_at_a_point: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_count("lag", self.lag)
        require_count("sweeps", self.sweeps)
        require_count("chains", self.chains, 2)

    @property
    def particles(self) -> int:
        return self.chains * self.lag * super().particles

    def default_filter(self, graph: Graph) -> Filter:
        return Bootstrap(PARTICLES) if Kalman().refusal(graph) else Kalman()

    def obstacle(self, parameters: Parameters) -> str | None:
        graph = parameters.graph
        if site := improper(graph, parameters.fixed) or diffuse_site(graph):
            return f"{site} has no proper distribution to start from"
        if site := noise_free_site(graph):
            return (
                f"{site} has no noise, so the states could fix the parameters exactly, and the chains would never move"
            )
        if type(self.filter) not in (Kalman, Bootstrap):
            return f"it draws paths by filters.Kalman() or filters.Bootstrap(), not by {type(self.filter).__name__}"
        if isinstance(self.filter, Bootstrap) and self.filter.particles < 2:
            return "conditional SMC needs at least 2 particles"
        if not parameters.size or not graph.state:
            return "it needs both a state and a free parameter"
        return Sufficient(graph, parameters.free).obstacle

    def caveats(self, rows: int) -> list[str]:
        # The variation between chains cannot separate errors in the frozen states from posterior uncertainty, so the
        # warning depends only on the number of rows.
        if rows <= self.lag + 1:
            return []
        return [
            f"The practical filter is approximate: it never revises states more than {self.lag} rows old. Those drawn "
            "while the parameters were still vague can leave the estimates many standard deviations off. Check them "
            "by ssm.fit, or learn with samplers.SMC2()."
        ]

    def begin(self, parameters: Parameters, row: Row, stream: Stream) -> Window:
        rows = jax.tree.map(lambda leaf: jnp.repeat(jnp.asarray(leaf)[None], self.lag + 1, 0), row)
        blank: Any = blank_reference(Bootstrap(), parameters.graph, rows)
        statistics = jnp.zeros(Sufficient(parameters.graph, parameters.free).size, float)

        def one(number: Array) -> WindowChain:
            position = parameters.draw_position(stream.child(SPARE).child(number))[0]
            return WindowChain(position, statistics, blank)

        return Window(jax.vmap(one)(jnp.arange(self.chains)), rows, jnp.zeros((), jnp.int32))

    def _predicted(self, system: System, state: State | None, row: Row, stream: Stream) -> Summary:
        """The filter's summary of one row, given a known state at the row before."""
        rows = row.take(None)
        carry: Any = None
        if state is not None and isinstance(self.filter, Kalman):
            carry = Belief.certain(state, jax.eval_shape(lambda: self.filter.run(system, rows, stream).carry))
        elif state is not None:
            weights = jnp.full(count := int(self.filter.particles), 1 / count, float)
            carry = Cloud(jax.vmap(lambda _: state)(weights), jnp.log(weights), weights, jnp.zeros(()))
        return at(self.filter.run(system, rows, stream, carry).rows, 0)

    def _path(self, system: System, window: Window, anchor: State, last: tuple[Trace, Array], stream: Stream) -> Any:
        """A path, and whether it has positive density. Conditional SMC takes the `last` path as reference, if valid."""
        if isinstance(self.filter, Bootstrap):
            rows = window.rows._replace(live=window.rows.number <= window.newest)
            return conditional_step(
                self.filter, system, rows, last[0], stream, last[1], anchor=(window.anchored, anchor)
            )
        trace = ForwardPass.over(system, window.rows, anchor=(window.anchored, anchor)).trace(stream)
        first = either(window.anchored, anchor, at(trace.states, 0))
        trace = trace._replace(states=stacked(first, at(trace.states, slice(1, None))))
        return trace, jnp.array(True)

    def _swept(self, parameters: Parameters, window: Window, chain: WindowChain, stream: Stream) -> tuple[Any, ...]:
        """The chain after its sweeps, what it reports, its rounding error, and whether it found a path."""
        graph, found = parameters.graph, Sufficient(parameters.graph, parameters.free)
        extend_stream, sweep_stream = stream.split(2)
        path = extended(System.at(graph, parameters.constrain(chain.position)[0]), window, chain.path, extend_stream)
        anchor = at(path.states, 0)

        def sweep(number: Array, carry: Any) -> Any:
            position, last, _ = carry
            path_stream, parameter_stream = sweep_stream.child(number).split(2)
            params = parameters.constrain(position)[0]
            trace, possible = self._path(System.at(graph, params), window, anchor, last, path_stream)
            by_row = statistics_by_row(found, params, window, trace)
            possible &= jnp.isfinite(by_row).all()
            new = redrawn(found, parameters, chain.statistics + by_row.sum(0), position, parameter_stream)[0]
            return jnp.where(possible, new, position), (trace, possible), by_row

        start = chain.position, (path, window.taken > 1), jnp.zeros((window.rows.length, found.size), float)
        position, (trace, possible), by_row = lax.fori_loop(0, self.sweeps, sweep, start)
        params = parameters.constrain(position)[0]
        statistics = chain.statistics + jnp.where(window.taken >= window.rows.length, by_row[:2].sum(0), 0.0)
        shown = at(quantities(System.at(graph, params), window.rows, trace), window.newest)
        return (
            WindowChain(position, statistics, trace),
            reported(parameters, position) | {name: value.astype(float) for name, value in shown.items()},
            found.rounding(params, chain.statistics + by_row.sum(0)),
            possible,
        )

    def step(self, parameters: Parameters, start: Array, carry: Any, row: Row, stream: Stream) -> tuple[Any, Summary]:
        window = carry.entered(row)
        predict_stream, chain_stream, resample_stream = stream.child(row.number).split(3)
        numbers = jnp.arange(self.chains)

        def predicted(latest: State | None) -> Summary:
            def one(position: Array, state: State | None, number: Array) -> Summary:
                system = System.at(parameters.graph, parameters.constrain(position)[0])
                return self._predicted(system, state, row, predict_stream.child(number))

            return jax.vmap(one)(carry.chains.position, latest, numbers)

        seen = lax.cond(carry.taken == 0, lambda: predicted(None), lambda: predicted(carry.latest))
        *moved, possible = jax.vmap(lambda chain, k: self._swept(parameters, window, chain, chain_stream.child(k)))(
            carry.chains, numbers
        )
        # A chain that found no path goes on as a copy of one that did.
        weights = jnp.where(possible.any(), possible / possible.sum(), 1 / self.chains).astype(float)
        chains = gather(moved[0], jnp.where(possible, numbers, multinomial(weights, resample_stream)))
        mean = {name: weighted_mean(weights, value) for name, value in moved[1].items()}
        by_chain = jnp.nan_to_num(seen.log_likelihood, nan=-jnp.inf, neginf=-jnp.inf)
        increment = logsumexp(by_chain) - math.log(self.chains)
        return window._replace(chains=chains), Summary(
            jnp.where(possible.any(), increment, -jnp.inf),
            mean,
            {name: weighted_mean(weights, (value - mean[name]) ** 2) for name, value in moved[1].items()},
            {name: flags.all() for name, flags in seen.impossible.items()},
            {name: counts.sum() for name, counts in seen.invalid.items()},
            possible.sum().astype(float),
            rounding=weighted_mean(weights, moved[2]),
        )

    def draw_state(self, system: System, carry: Window, stream: Stream) -> State:
        return at(carry.latest, multinomial(jnp.full(self.chains, 1 / self.chains, float), stream, 1)[0])
