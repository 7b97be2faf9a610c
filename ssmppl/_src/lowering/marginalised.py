"""The Rao-Blackwellised Feynman-Kac model, whose particles are Kalman filters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.gaussian import informative, partition
from ssmppl._src.core.numerics.conditioning import condition, stack
from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Program
from ssmppl._src.lowering.approximate import tangent, triangular
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.gaussian import Belief, GaussianRow, GaussianStep, column, masked, proper
from ssmppl._src.lowering.gaussian_moments import from_sources, state_moments
from ssmppl._src.lowering.simulator import invalid_sites
from ssmppl._src.lowering.static_weights import particle_step
from ssmppl._src.lowering.system import Noise, Outcome, State, System, block_name, normal_size, place
from ssmppl._src.lowering.undetermined import blanked, filtered_reach


class Draws(NamedTuple):
    """Gaussian variables that are not integrated out are recorded by their normals, and others by value."""

    normals: tuple[Array, Array]
    values: tuple[dict[str, Array], dict[str, Array]]
    pins: Array


def _others(program: Program, outcome: Outcome) -> dict[str, Array]:
    return {site.name: outcome.values[site.name] for site in program.draws if not site.family.gaussian}


def repeated_step(system: System, row: Row, draws: Draws) -> GaussianStep:
    noise = (Noise(draws.normals[0], None), Noise(draws.normals[1], None))
    return particle_step(system.graph)(system, partition(system.graph), row, noise, draws.values, draws.pins)


def log_joint(result: GaussianRow, draws: Draws) -> Array:
    """The density of the row and of the draws recorded by value. That of the normals is a constant."""
    return result.log_likelihood + result.moved.log_density(draws.values[0]) + result.seen.log_density(draws.values[1])


class Marginalised(FeynmanKac):
    """Chen and Liu (2000), with the mixed case of Schön, Gustafsson and Nordlund (2005)."""

    def normal_size(self, block: str) -> int:
        graph = self.system.graph
        return normal_size(graph.blocks[block]) + normal_size(graph.observation, True) + len(partition(graph).pinned)

    def propose_pins(self, step: GaussianStep, particle: Belief | None, normals: Array) -> tuple[Array, Any]:
        """The standardised values of the pinned elements, and log f - log q."""
        return normals, 0.0

    def move(self, particle: Belief | None, row: Row, noise: Noise) -> Propagated:
        system, graph, block = self.system, self.system.graph, block_name(particle)
        first, noise = noise.split(normal_size(graph.blocks[block]))
        second, rest = noise.split(normal_size(graph.observation, True))
        step = particle_step(graph)(system, partition(graph), row, (first, second))
        pins, log_ratio = self.propose_pins(step, particle, rest.normals)
        step = step._replace(pins=pins)
        # The particle is computed exactly as in `replay`, because a derivative depends on the choice of square root.
        result = step(particle)
        derived: State = {}
        if graph.transition.reports or graph.observation.reports:
            # With one draw for each particle, the weighted moments are valid for any function of the state.
            kept = step(particle, keep_sources=True).sources
            assert kept is not None
            law = kept.law
            sources = law.mean + law.factor @ rest.stream.normal((law.factor.shape[1],))
            derived = from_sources(step, particle, result.belief, sources)[1]
            if kept.left.width:
                derived = blanked(derived, filtered_reach(step, particle, result.belief, kept.left).flags.derived)
        values = (_others(graph.blocks[block], result.moved), _others(graph.observation, result.seen))
        return Propagated(
            result.belief,
            result.log_likelihood + log_ratio,
            Draws((first.normals, second.normals), values, pins),
            derived,
            result.log_densities,
            invalid_sites(system, **{block: result.moved.invalid}, observation=result.seen.invalid),
        )

    def replay(self, system: System, particle: Any, row: Row, draws: Draws, hold: bool = True) -> tuple[Belief, Array]:
        result = repeated_step(system, row, draws)(particle)
        return result.belief, log_joint(result, draws)

    def moments(self, move: Propagated) -> tuple[State, State]:
        graph = self.system.graph
        mean, variance = state_moments(graph, partition(graph), move.particle)
        return mean | move.derived, variance | jax.tree.map(jnp.zeros_like, move.derived)


def guiding(graph: Graph) -> tuple[str, ...]:
    """The Gaussian observations that involve no integrated state, and so can guide the pinned elements' proposal."""
    others = informative(graph)
    return tuple(name for name, site in graph.observed.items() if site.family.gaussian and name not in others)


class GuidedMarginalised(Marginalised):
    """Draws the pinned elements given the row, with the observations linearised at their predicted mean.

    Where the observations are linear in them, this is the locally optimal proposal (Doucet, Godsill and Andrieu, 2000).
    """

    def propose_pins(self, step: GaussianStep, particle: Belief | None, normals: Array) -> tuple[Array, Any]:
        graph, count, names = self.system.graph, len(normals), guiding(self.system.graph)
        moved, law = step.pinned_law(particle)
        lower = triangular(law.factor, count)[0]

        def function(sources: Array) -> tuple[Array, None]:
            state = place(graph, moved.state, step.part.pinned, law.mean + product(lower, sources[:count]))
            seen = self.system.execute(graph.observation, state, step.row, Noise(sources[count:], None), simulate=names)
            return column(names, seen.values), None

        mask = column(names, step.row.seen, bool)
        measured = masked(tangent(function, count + normal_size(graph.observation, True))[0], mask)
        joint = stack(measured, proper(jnp.zeros(count), jnp.eye(count)))
        given = condition(joint, column(names, step.row.values), mask)[0]
        factor = triangular(given.factor, count)[0]
        pins = given.mean + product(factor, normals)
        log_ratio = jnp.sum((normals**2 - pins**2) / 2 + jnp.log(jnp.diagonal(factor)))
        usable = jnp.isfinite(log_ratio)
        return jnp.where(usable, pins, normals), jnp.where(usable, log_ratio, 0.0)
