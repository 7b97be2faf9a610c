"""The Kalman filter (Kalman, 1960), in square-root form and derived from the graph."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ssmppl.analyses.gaussian import partition
from ssmppl.data.series import Row
from ssmppl.filters.base import Filter, Filtered, Summary, scan_rows
from ssmppl.graph.ir import Graph
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.gaussian import Belief, GaussianStep
from ssmppl.lowering.gaussian_moments import draw_state, source_moments, state_moments
from ssmppl.lowering.simulator import invalid_sites
from ssmppl.lowering.system import State, System, block_name, by_site


@dataclasses.dataclass(frozen=True)
class Kalman(Filter):
    """The exact filter for a linear Gaussian model. Noise may be singular or zero, and the start diffuse."""

    accuracy: ClassVar[str] = "exact"

    def refusal(self, graph: Graph) -> str | None:
        return partition(graph).obstacle

    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        graph, part = system.graph, partition(system.graph)
        derives = bool(graph.transition.reports or graph.observation.reports)
        normal = part.observed == tuple(graph.observed)

        def advance(before: Belief | None, row: Row) -> tuple[Belief, Summary]:
            step = GaussianStep(system, part, row)
            result = step(before, keep_sources=derives)
            mean, variance = state_moments(graph, part, result.belief)
            if result.sources is not None:
                more = source_moments(step, before, result.belief, result.sources.law, stream.child(row.number))
                mean, variance = more[0] | mean, more[1] | variance
            invalid = invalid_sites(
                system, **{block_name(before): result.moved.invalid}, observation=result.seen.invalid
            )
            return result.belief, Summary(
                result.log_likelihood,
                mean,
                variance,
                {name: value == -jnp.inf for name, value in result.log_densities.items()},
                invalid,
                surprise=jnp.max(jnp.abs(jnp.nan_to_num(result.innovations.standardised)), initial=0.0),
                predicted=tuple(by_site(list(graph.observed.values()), x) for x in result.predicted)
                if normal
                else None,
            )

        belief, summary = scan_rows(advance, rows, carry)
        return Filtered(jnp.sum(summary.log_likelihood), summary, belief)

    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        def advance(carry: tuple[Belief, Array] | None, row: Row) -> tuple[Any, None]:
            before, so_far = carry or (None, 0.0)
            result = GaussianStep(system, partition(system.graph), row)(before)
            return (result.belief, so_far + result.log_likelihood), None

        return scan_rows(advance, rows)[0][1]

    def draw_state(self, system: System, carry: Belief, stream: Stream) -> State:
        return draw_state(system.graph, partition(system.graph), carry, stream)
