"""Backward sampling (Godsill, Doucet and West, 2004).

Given the state x at a row, its parent is particle j with probability proportional to  W_j f(x | particle j).
That costs O(N) for each path. Metropolis steps that start at the true ancestor and propose from W keep the same
law at a cost that does not grow with N (Bunch and Godsill, 2013; Dau and Chopin, 2023).

For a Rao-Blackwellised particle, f is its prediction of the whole state, and the parent's integrated part is then
drawn given x (Fong, Godsill, Doucet and West, 2002).

With either kernel and any unbiased resampling, the likelihood estimate times a function of one path is unbiased
for the function's unnormalised posterior mean. That is what makes the paths exact within particle MCMC.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.transitions import Density, marginal_density, transition_density
from ssmppl._src.core.numerics.conditioning import Joint, condition, stack
from ssmppl._src.core.numerics.diffuse import Loading
from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.resampling import multinomial, normalise
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.feynman_kac import drawn_values
from ssmppl._src.lowering.gaussian import flat_noise
from ssmppl._src.lowering.gaussian_moments import draw_proper, draw_state
from ssmppl._src.lowering.links import Link, Values, Weighed
from ssmppl._src.lowering.marginalised import repeated_step
from ssmppl._src.lowering.system import State, System, block_name, pick
from ssmppl._src.lowering.trees import at, stacked
from ssmppl._src.states.smoothers.history import Genealogy
from ssmppl._src.states.smoothers.trace import Trace, later

# The children of the stream of `sample_backward`, and those of each row's stream within it.
_LAST_PARTICLE, _LAST_STATE, _BACKWARD_ROWS, _FIRST_DRAWS = range(4)
_PROPOSALS, _SELECT_PARENT, _ATTACH_PARENT = range(3)


def density_for(graph: Graph, marginalised: bool) -> Density:
    return marginal_density(graph) if marginalised else transition_density(graph)


def _comparable(weighed: Weighed, reference: Weighed) -> Array:
    """The log densities, or -inf where the number of point masses is not that of the `reference` parent."""
    return jnp.where(weighed.point_masses == reference.point_masses, weighed.log_density, -jnp.inf)


def _exact(link: Link, particles: Any, log_weights: Array, ancestor: Array, stream: Stream) -> Array:
    weighed = jax.vmap(link.weigh)(particles)
    probabilities, total = normalise(log_weights + _comparable(weighed, at(weighed, ancestor)))
    return jnp.where(total > -jnp.inf, multinomial(probabilities, stream, 1)[0], ancestor)


def _metropolis(link: Link, particles: Any, proposals: Array, ancestor: Array, stream: Stream) -> Array:
    indices = jnp.concatenate([ancestor[None], proposals])
    weighed = jax.vmap(link.weigh)(at(particles, indices))
    log_densities, uniforms = _comparable(weighed, at(weighed, 0)), stream.uniform(proposals.shape)
    current = log_densities[0]
    for k in range(len(proposals)):
        accept, _ = metropolis_test(log_densities[k + 1] - current, uniforms[k])
        ancestor, current = jnp.where(accept, proposals[k], ancestor), jnp.where(accept, log_densities[k + 1], current)
    return ancestor


def _marginal_values(
    system: System, row: Row, parent: Any, draws: Any, state: State, stream: Stream
) -> tuple[Values, Values]:
    """The values of a Rao-Blackwellised particle's draws, given its whole state.

    In a transition, only the draws that the particle holds by value are correct. `Link.attach` supplies the others.
    """
    graph, part, step = system.graph, partition(system.graph), repeated_step(system, row, draws)
    noise = jnp.zeros(len(part.noise[block_name(parent)]))
    if parent is None:
        law = step.predict(None)[1]
        flat, eye = flat_noise(graph, part), jnp.eye(len(noise))
        target = jnp.concatenate([pick(graph, state, part.pinned), pick(graph, state, part.state)])
        both = stack(law, Joint(noise, eye * ~flat, Loading.exact(eye[:, flat])))
        law = condition(both, target, jnp.ones(len(target), bool))[0]
        moved = step.advance(None, jnp.zeros(0), law.mean + law.factor @ stream.normal(noise.shape))
    else:
        moved = step.advance(parent.state, pick(graph, parent.state, part.state), noise)
    seen = step.emit(state, pick(graph, state, part.state), jnp.zeros(len(part.noise["observation"])))
    return drawn_values(graph.blocks[block_name(parent)], moved), drawn_values(graph.observation, seen)


def sample_backward(
    system: System, rows: Row, history: Genealogy, stream: Stream, count: int, steps: int | None, proper: bool = False
) -> tuple[Trace, Array]:
    """`count` traces, and the particle that each passes through at each row. `steps=None` is the exact kernel.

    What stays diffuse is NaN, or with `proper` is left at its mean.
    """
    graph, marginalised = system.graph, history.marginalised
    density, lanes = density_for(graph, marginalised), jnp.arange(count, dtype=jnp.uint32)

    def values_of(row: Row, parent: Any, draws: Any, state: State, path_stream: Stream) -> tuple[Values, Values]:
        return _marginal_values(system, row, parent, draws, state, path_stream) if marginalised else draws

    def back(carry: tuple[Array, State], item: Any) -> tuple[Any, Any]:
        row, particles, weights, log_weights, ancestors, draws = item
        row_stream = stream.child(_BACKWARD_ROWS).child(row.number)

        def one(index: Array, state: State, proposals: Array, lane: Array) -> tuple[Any, Any]:
            path_stream = row_stream.at(lane)
            ancestor = ancestors[index]
            moved, seen = values_of(row, at(particles, ancestor), at(draws, index), state, path_stream)
            link = Link(system, density, row, state, moved)
            if steps is None:
                chosen = _exact(link, particles, log_weights, ancestor, path_stream.child(_SELECT_PARENT))
            else:
                chosen = _metropolis(link, particles, proposals, ancestor, path_stream.child(_SELECT_PARENT))
            chosen = chosen if row.live is None else jnp.where(row.live, chosen, ancestor)
            parent, moved = link.attach(at(particles, chosen), path_stream.child(_ATTACH_PARENT))
            return (chosen, parent), ((index, state, seen), moved)

        proposals = multinomial(weights, row_stream.child(_PROPOSALS), count * (steps or 1)).reshape(count, -1)
        return jax.vmap(one)(*carry, proposals, lanes)

    def last_state(index: Array, lane: Array) -> State:
        particle = at(history.particles, (-1, index))
        draw = draw_proper if proper else draw_state
        return draw(graph, partition(graph), particle, stream.child(_LAST_STATE).at(lane)) if marginalised else particle

    def first_values(index: Array, state: State, lane: Array) -> tuple[Values, Values]:
        return values_of(rows.take(0), None, at(history.first_draws, index), state, stream.child(_FIRST_DRAWS).at(lane))

    index = history.last_indices(stream.child(_LAST_PARTICLE), count)
    earlier = at((history.particles, history.weights, history.log_weights), slice(-1))
    items = (later(rows), *earlier, history.ancestors, history.draws)
    (index, state), (rest, transition) = lax.scan(
        back, (index, jax.vmap(last_state)(index, lanes)), items, reverse=True
    )
    initial, seen = jax.vmap(first_values)(index, state, lanes)
    (indices, states, observation), transition = jax.tree.map(
        lambda leaf: jnp.swapaxes(leaf, 0, 1), (stacked((index, state, seen), rest), transition)
    )
    return Trace(states, initial, transition, observation), indices
