"""The likelihood of a model with no latent variables: a sum over rows, with no recursion."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.densities import noise_free_site
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.simulator import invalid_sites
from ssmppl._src.lowering.system import State, System, finite_or_impossible
from ssmppl._src.states.filters.base import Filter, Filtered, Summary


@dataclasses.dataclass(frozen=True)
class Static(Filter):
    """Exact for a model with parameters and observations only. All rows are evaluated at once."""

    accuracy: ClassVar[str] = "exact"

    def refusal(self, graph: Graph) -> str | None:
        if graph.state:
            return "the model has a state"
        if hidden := [site for program in graph.blocks.values() for site in program.draws]:
            return f"{hidden[0]} is a hidden draw"
        if site := noise_free_site(graph):
            return f"{site} observes a continuous value without noise, which has no density"
        return None

    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        def one(row: Row) -> Summary:
            seen = system.execute(system.graph.observation, {}, row)
            total, live = seen.log_density(), True if row.live is None else row.live
            return Summary(
                jnp.where(live, finite_or_impossible(total), 0.0),
                seen.derived,
                jax.tree.map(jnp.zeros_like, seen.derived),
                {name: value == -jnp.inf for name, value in seen.log_densities.items()},
                invalid_sites(system, observation=seen.invalid),
            )

        summary = jax.vmap(one)(rows)
        return Filtered(jnp.sum(summary.log_likelihood), summary, {})

    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        return self.run(system, rows, stream).log_likelihood

    def draw_state(self, system: System, carry: Any, stream: Stream) -> State:
        return {}

    def smooth(self, system: System, rows: Row, stream: Stream) -> tuple[State, State]:
        summary = self.run(system, rows, stream).rows
        return summary.mean, summary.variance

    def draw_paths(self, system: System, rows: Row, stream: Stream, count: int) -> State:
        return {
            name: jnp.broadcast_to(x, (count, *x.shape)) for name, x in self.smooth(system, rows, stream)[0].items()
        }
