"""The interface between a model and the particle loop (Del Moral, 2004), and its bootstrap form.

Every function here acts on one particle. At the first row there is no earlier particle, and `None` is passed instead.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.ir import Program
from ssmppl._src.lowering.simulator import invalid_sites
from ssmppl._src.lowering.system import Noise, Outcome, State, System, block_name, derived_at_row, normal_size


class Propagated(NamedTuple):
    particle: Any
    log_weight: Array
    """log f + log g - log q: the model's density of the draws and the row, over the proposal's."""
    draws: Any
    """What `replay` needs to repeat the move."""
    derived: dict[str, Array]
    log_densities: dict[str, Array]
    """The log density of each observation, to tell which one gave a particle zero weight."""
    invalid: dict[str, Array]


def drawn_values(program: Program, outcome: Outcome) -> dict[str, Array]:
    return {site.name: outcome.values[site.name] for site in program.draws}


class FeynmanKac(eqx.Module):
    """The bootstrap model: propose from the transition, and weight by the observation."""

    system: System

    @property
    def defensive(self) -> float:
        """The fraction of the resampling weight that ignores `look_ahead`, in case that is wrongly tiny or zero."""
        return 0.0

    def normal_size(self, block: str) -> int:
        """How many explicit normals a move through this block takes."""
        graph = self.system.graph
        return normal_size(graph.blocks[block]) + normal_size(graph.observation)

    def look_ahead(self, particle: Any, row: Row) -> Array | None:
        """The log of an approximation to the row's predictive likelihood given the particle, if the model has one."""
        return None

    def move(self, particle: Any, row: Row, noise: Noise) -> Propagated:
        program = self.system.graph.blocks[block_name(particle)]
        first, second = noise.split(normal_size(program))
        moved = self.system.execute(program, particle, row, first)
        return self.observe(block_name(particle), moved, row, second, jnp.zeros(()))

    def observe(self, block: str, moved: Outcome, row: Row, noise: Noise, log_ratio: Array) -> Propagated:
        """Finish a move by weighting the new state with the observations. `log_ratio` is log f - log q so far."""
        system, graph = self.system, self.system.graph
        seen = system.execute(graph.observation, moved.state, row, noise)
        return Propagated(
            moved.state,
            log_ratio + seen.log_density(graph.observed) + moved.penalty + seen.penalty,
            (drawn_values(graph.blocks[block], moved), drawn_values(graph.observation, seen)),
            derived_at_row(graph, moved.derived, seen.derived),
            {name: seen.log_densities[name] for name in graph.observed},
            invalid_sites(system, **{block: moved.invalid}, observation=seen.invalid),
        )

    def replay(self, system: System, particle: Any, row: Row, draws: Any, hold: bool = True) -> tuple[Any, Array]:
        """The next particle and log f + log g, as functions of the parameters with the draws held fixed."""
        graph = system.graph
        moved = system.execute(graph.blocks[block_name(particle)], particle, row, given=draws[0], hold=hold)
        seen = system.execute(graph.observation, moved.state, row, given=draws[1], hold=hold)
        return moved.state, moved.log_density() + seen.log_density()

    def moments(self, move: Propagated) -> tuple[State, State]:
        """The mean and variance of the state and the derived quantities, given this particle."""
        means = {name: value.astype(float) for name, value in {**move.particle, **move.derived}.items()}
        return means, {name: jnp.zeros_like(value) for name, value in means.items()}


class LookAhead(FeynmanKac):
    """The auxiliary filter of Pitt and Shephard (1999), which looks ahead from the expected next state."""

    @property
    def defensive(self) -> float:
        # The look-ahead can be zero for a particle whose offspring would fit the data, so using it alone would bias the
        # likelihood. It also ignores the transition's noise, so it may give too few offspring to the particles that
        # could jump to the data. With an equal mixture, no weight is more than twice what either pure scheme would give
        # it (Hesterberg, 1995).
        return 0.5

    def look_ahead(self, particle: Any, row: Row) -> Array:
        graph = self.system.graph
        expected = self.system.execute(graph.transition, particle, row).state
        return self.system.execute(graph.observation, expected, row).log_density(graph.observed)


class UserProposal(FeynmanKac):
    """Draws come from the model's `@ssm.proposal` blocks."""

    def normal_size(self, block: str) -> int:
        proposal = self.system.graph.proposals.get(block)
        return super().normal_size(block) + (normal_size(proposal) if proposal else 0)

    def move(self, particle: Any, row: Row, noise: Noise) -> Propagated:
        system, block = self.system, block_name(particle)
        program, proposal = system.graph.blocks[block], system.graph.proposals.get(block)
        if proposal is None:
            return super().move(particle, row, noise)
        own, noise = noise.split(normal_size(proposal))
        first, second = noise.split(normal_size(program))
        proposed = system.execute(proposal, particle, row, own)
        # If the proposal reads a missing observation or has invalid arguments, the draw comes from the model instead,
        # which keeps the weight valid.
        usable = proposed.penalty == 0
        for read in proposal.reads:
            usable &= jnp.all(row.seen[read.name]) if read.kind == "observed" else True
        moved = system.execute(program, particle, row, first, proposed.values, use_given=usable)
        log_ratio = jnp.where(usable, moved.log_density(proposed.values) - proposed.log_density(), 0.0)
        return self.observe(block, moved, row, second, log_ratio)
