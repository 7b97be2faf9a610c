"""The ensemble Kalman filter with perturbed observations (Burgers, van Leeuwen and Evensen, 1998).

With h the members' expected observations and R the mean of their error covariances,

    K = cov(x, h) (cov(h) + R)^-1,        x_i += K (y - a draw of y from member i)

and a row's likelihood is Normal(y; mean(h), cov(h) + R). The smoother is that of Raanes (2016).
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.gaussian import everything, non_gaussian_observation
from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.conditioning import condition, stack
from ssmppl._src.core.numerics.linalg import cholesky, generalised_inverse, product
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.approximate import derived_vector, named, with_innovations
from ssmppl._src.lowering.gaussian import column, largest_innovation, proper
from ssmppl._src.lowering.simulator import invalid_sites
from ssmppl._src.lowering.system import Noise, State, System, block_name, by_normal, normal_size, pick, place
from ssmppl._src.lowering.trees import at
from ssmppl._src.states.filters.base import Filter, Filtered, Summary, scan_rows
from ssmppl._src.states.filters.gaussian import continuous_state_refusal, named_moments
from ssmppl._src.states.filters.sweeps import total_log_likelihood


class _EnsembleRow(NamedTuple):
    members: State
    forecast: Array
    analysis: Array
    """For each member, the random elements of the state and then the derived quantities."""
    summary: Summary


def _member(system: System, report: bool, row: Row, before: State | None, noise: Noise) -> Any:
    """Move one member, and give the mean and the error factor of its observations and one draw of them."""
    graph, part, block = system.graph, everything(system.graph), block_name(before)
    first, second = noise.split(normal_size(graph.blocks[block]))
    moved = system.execute(graph.blocks[block], before, row, first)
    errors = np.flatnonzero(by_normal(graph.observation, lambda site: site.name in part.observed, observations=True))

    def emit(normals: Array) -> tuple[Array, Any]:
        noise = second._replace(normals=second.normals.at[errors].set(normals))
        seen = system.execute(graph.observation, moved.state, row, noise, simulate=part.observed)
        vector = jnp.where(column(part.observed, row.seen, bool), column(part.observed, seen.values), 0.0)
        return vector, (vector, seen)

    loading, (expected, seen) = jax.jacfwd(emit, has_aux=True)(jnp.zeros(len(errors)))
    more = [derived_vector(graph, block, moved), derived_vector(graph, "observation", seen)] if report else []
    vector = jnp.concatenate([pick(graph, moved.state, part.state), *more])
    return moved, seen, vector, expected, loading, expected + product(loading, second.normals[errors])


def _sample_factor(values: Array) -> Array:
    """A factor of the sample covariance."""
    return (values - jnp.mean(values, 0)).T / (len(values) - 1) ** 0.5


@dataclasses.dataclass(frozen=True)
class EnsembleKalman(Filter):
    """For any transition that can be simulated, with Gaussian observations. It is approximate and random."""

    members: int = 256
    accuracy: ClassVar[str] = "approximate"
    random: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("members", self.members, 2)

    def refusal(self, graph: Graph) -> str | None:
        return non_gaussian_observation(graph) or continuous_state_refusal(graph)

    def _step(
        self, system: System, stream: Stream, before: State | None, row: Row, report: bool = True
    ) -> _EnsembleRow:
        graph, part, block, count = system.graph, everything(system.graph), block_name(before), self.members
        normal_stream, other_stream = stream.child(row.number).split(2)
        size = normal_size(graph.blocks[block]) + normal_size(graph.observation, True)
        moved, seen, forecast, expected, loadings, drawn = jax.vmap(
            lambda state, normals, lane: _member(system, report, row, state, Noise(normals, other_stream.at(lane)))
        )(before, normal_stream.normal((count, size)), jnp.arange(count, dtype=jnp.uint32))

        errors = cholesky(jnp.einsum("mij,mkj->ik", loadings, loadings, precision="highest") / count)
        measured = proper(jnp.mean(expected, 0), jnp.concatenate([_sample_factor(expected), errors], 1))
        joint = stack(measured, proper(jnp.zeros(forecast.shape[1]), _sample_factor(forecast)))
        values, mask = column(part.observed, row.values), column(part.observed, row.seen, bool)
        innovations = condition(joint, values, mask)[1]
        analysis = forecast + jax.vmap(lambda y: condition(joint, values - y + measured.mean, mask)[0].mean)(drawn)

        densities = with_innovations(graph, part.observed, at(seen, 0), innovations).log_densities
        invalid = invalid_sites(system, **{block: moved.invalid}, observation=seen.invalid)
        summary = Summary(
            # Members have no weights, so one that is invalid cannot be dropped.
            sum((densities[name] for name in graph.observed), jnp.min(moved.penalty + seen.penalty)),
            {},
            {},
            {name: densities[name] == -jnp.inf for name in graph.observed},
            {name: jnp.sum(flags) for name, flags in invalid.items()},
            largest_innovation=largest_innovation(innovations),
        )
        members = jax.vmap(lambda state, vector: place(graph, state, part.state, vector))(moved.state, analysis)
        return _EnsembleRow(members, forecast, analysis, summary)

    def _moments(self, graph: Graph, state: State, vectors: Array) -> tuple[State, State]:
        return named_moments(graph, everything(graph).state, state, jnp.mean(vectors, 0), jnp.var(vectors, 0, ddof=1))

    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        def advance(before: State | None, row: Row) -> tuple[State, Summary]:
            result = self._step(system, stream, before, row)
            mean, variance = self._moments(system.graph, at(result.members, 0), result.analysis)
            return result.members, result.summary._replace(mean=mean, variance=variance)

        members, summary = scan_rows(advance, rows, carry)
        return Filtered(jnp.sum(summary.log_likelihood), summary, members)

    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        def advance(before: State | None, row: Row) -> tuple[State, Array]:
            result = self._step(system, stream, before, row, report=False)
            return result.members, result.summary.log_likelihood

        return total_log_likelihood(advance, rows)

    def draw_state(self, system: System, carry: State, stream: Stream) -> State:
        return at(carry, jnp.minimum((stream.uniform() * self.members).astype(int), self.members - 1))

    def _smoothed(self, system: System, rows: Row, stream: Stream) -> tuple[State, Array]:
        """For each row, one member's state, which supplies the non-random parts, and every member's smoothed vector."""
        size = len(everything(system.graph).state)

        def advance(before: State | None, row: Row) -> tuple[State, Any]:
            result = self._step(system, stream, before, row)
            return result.members, (at(result.members, 0), result.forecast[:, :size], result.analysis)

        def back(later: tuple[Array, Array], current: tuple[Array, Array]) -> tuple[Any, Array]:
            gain = product(_sample_factor(current[1]), generalised_inverse(_sample_factor(later[0])))
            smoothed = current[1] + product(gain, (later[1] - later[0]).T).T
            return (current[0], smoothed[:, :size]), smoothed

        states, forecasts, analyses = scan_rows(advance, rows)[1]
        return states, jax.lax.scan(back, (forecasts[-1],) * 2, (forecasts, analyses), reverse=True)[1]

    def smooth(self, system: System, rows: Row, stream: Stream) -> tuple[State, State]:
        """Means and variances given all the rows."""
        return jax.vmap(functools.partial(self._moments, system.graph))(*self._smoothed(system, rows, stream))

    def draw_paths(self, system: System, rows: Row, stream: Stream, count: int) -> State:
        """The paths of smoothed members. The ensemble grows to `count` if it is smaller."""
        ensemble = dataclasses.replace(self, members=max(self.members, count))
        states, vectors = ensemble._smoothed(system, rows, stream)
        read = jax.vmap(functools.partial(named, system.graph, everything(system.graph).state))
        return jax.vmap(read, (None, 1))(states, vectors[:, :count])
