"""The stored history of a particle filter, and the ancestral lineages within it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.resampling import multinomial
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.feynman_kac import FeynmanKac
from ssmppl._src.lowering.gaussian import Belief
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.trees import at, either, stacked
from ssmppl._src.states.filters.loop import Cloud, LoopSettings, advance
from ssmppl._src.states.smoothers.gaussian import ForwardPass
from ssmppl._src.states.smoothers.trace import Trace, appended, later, quantities


class Genealogy(NamedTuple):
    """Axes are (row, particle, ...). `ancestors` and `draws` begin at the second row."""

    particles: Any
    weights: Array
    log_weights: Array
    derived: State
    ancestors: Array
    first_draws: Any
    draws: Any
    log_likelihood: Array

    @property
    def marginalised(self) -> bool:
        return isinstance(self.particles, Belief)

    def last_indices(self, stream: Stream, count: int) -> Array:
        return multinomial(self.weights[-1], stream, count)

    def lineage(self, index: Array) -> Array:
        """The index at each row of the ancestors of these last particles."""
        earlier = lax.scan(lambda own, ancestors: (ancestors[own],) * 2, index, self.ancestors, reverse=True)[1]
        return appended(earlier, index)

    def draws_along(self, lineage: Array) -> tuple[Any, Any]:
        return at(self.first_draws, lineage[0]), at(self.draws, (jnp.arange(len(lineage) - 1), lineage[1:]))

    def trace(self, system: System, rows: Row, lineage: Array, stream: Stream) -> Trace:
        """The path along one lineage. Whatever was integrated out is drawn from its exact law given that lineage."""
        first, rest = self.draws_along(lineage)
        if self.marginalised:
            return ForwardPass.over(system, rows, first, rest).trace(stream)
        states = at(self.particles, (jnp.arange(len(lineage)), lineage))
        return Trace(states, first[0], rest[0], stacked(first[1], rest[1]))

    def path(self, system: System, rows: Row, lineage: Array, stream: Stream) -> State:
        if self.marginalised:
            return ForwardPass.over(system, rows, *self.draws_along(lineage)).path(stream)
        return quantities(system, rows, self.trace(system, rows, lineage, stream))


def record(model: FeynmanKac, settings: LoopSettings, rows: Row, stream: Stream) -> Genealogy:
    """Run the particle loop and store its history. The random numbers are those of a run for the likelihood alone."""
    resample = settings.resample

    def unless_padding(probabilities: Array, stream: Stream, particles: Any, row: Row) -> Array:
        return jnp.where(
            row.live, resample(probabilities, stream, particles, row), jnp.arange(len(probabilities), dtype=jnp.int32)
        )

    def keep(before: Cloud | None, row: Row) -> tuple[Cloud, Any]:
        step = advance(model, settings, before, row, stream)
        cloud = step.cloud
        if before is not None and row.live is not None:
            # Particles are propagated through a panel's padding, but those rows must not change their weights.
            cloud = either(row.live, cloud, before._replace(particles=cloud.particles))
        every = (cloud.particles, cloud.weights, cloud.log_weights, step.move.derived)
        return cloud, (every, step.ancestors, step.move.draws)

    settings = settings if rows.live is None else settings._replace(resample=unless_padding)
    cloud, (first, _, first_draws) = keep(None, rows.take(0))
    cloud, (rest, ancestors, draws) = lax.scan(keep, cloud, later(rows))
    every = stacked(first, rest)
    return Genealogy(*every, ancestors, first_draws, draws, cloud.log_likelihood)  # type: ignore[call-arg]


def diversity(indices: Array, particles: int) -> Array:
    """For each row, the effective number of distinct particles in `indices`, which are shaped (path, row)."""
    counts = jax.vmap(lambda row: jnp.zeros(particles).at[row].add(1.0), 1)(indices)
    return len(indices) ** 2 / jnp.sum(counts * counts, axis=1)
