"""Means, variances and draws of the state and the derived quantities, under a Gaussian belief."""

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.gaussian import Partition, affine_reports
from ssmppl._src.core.numerics.conditioning import Joint
from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.gaussian import Belief, GaussianStep, flat_noise
from ssmppl._src.lowering.system import Outcome, State, block_name, derived_at_row, pick, place

# A derived quantity that is not affine has no closed-form moments, so they are averaged over draws.
_DERIVED_DRAWS = 2048


def state_moments(graph: Graph, part: Partition, belief: Belief) -> tuple[State, State]:
    """The state's mean and variance. An element that the data have not yet determined has infinite variance."""
    mean = {name: value.astype(float) for name, value in belief.state.items()}
    variance = jnp.where(belief.undetermined(), jnp.inf, jnp.sum(belief.factor**2, axis=1))
    return mean, place(graph, jax.tree.map(jnp.zeros_like, mean), part.state, variance)


def draw_proper(graph: Graph, part: Partition, belief: Belief, stream: Stream) -> State:
    """A draw of the state in which any diffuse part is left at its mean."""
    shift = product(belief.factor, stream.normal((len(part.state),)))
    return place(graph, belief.state, part.state, pick(graph, belief.state, part.state) + shift)


def draw_state(graph: Graph, part: Partition, belief: Belief, stream: Stream) -> State:
    """A draw of the state, with NaN for each element that is still diffuse."""
    state = draw_proper(graph, part, belief, stream)
    return place(graph, state, part.state, jnp.where(belief.undetermined(), jnp.nan, pick(graph, state, part.state)))


def outcomes_from_sources(
    step: GaussianStep, before: Belief | None, after: Belief, sources: Array
) -> tuple[State, Outcome, Outcome]:
    """A row's state and the runs of its two blocks, given the values (s, d) of its sources."""
    graph, part = step.system.graph, step.part
    size = 0 if before is None else len(part.state)
    middle = size + len(part.noise[block_name(before)])
    end = middle + len(part.noise["observation"])
    noise, flat = sources[size:middle], sources[end:]
    if before is None:
        moved = step.advance(None, jnp.zeros(0), noise.at[flat_noise(graph, part).nonzero()[0]].set(flat))
    else:
        earlier = pick(graph, before.state, part.state) + before.factor @ sources[:size] + before.diffuse @ flat
        moved = step.advance(before.state, earlier, noise)
    integrated = pick(graph, moved.state, part.state)
    seen = step.emit(after.state, integrated, sources[middle:end])
    return place(graph, after.state, part.state, integrated), moved, seen


def from_sources(step: GaussianStep, before: Belief | None, after: Belief, sources: Array) -> tuple[State, State]:
    """A row's state and derived quantities, given the values (s, d) of its sources."""
    state, moved, seen = outcomes_from_sources(step, before, after, sources)
    return state, derived_at_row(step.system.graph, moved.derived, seen.derived)


def source_moments(
    step: GaussianStep, before: Belief | None, after: Belief, law: Joint, stream: Stream
) -> tuple[State, State]:
    """The moments of a row's state and derived quantities, when its sources have the proper part of this law."""
    graph = step.system.graph

    def quantities(sources: Array) -> State:
        state, derived = from_sources(step, before, after, sources)
        return {**{name: value.astype(float) for name, value in state.items()}, **derived}

    mean, variance = quantities(law.mean), {}
    for name, matrix in jax.jacfwd(quantities)(law.mean).items():
        variance[name] = jnp.sum((matrix @ law.factor) ** 2, axis=-1)
    if nonlinear := [name for name in mean if name not in graph.state and name not in affine_reports(graph)]:
        samples = jax.vmap(quantities)(law.mean + stream.normal((_DERIVED_DRAWS, law.factor.shape[1])) @ law.factor.T)
        for name in nonlinear:
            mean[name] = jnp.mean(samples[name], axis=0)
            variance[name] = jnp.var(samples[name], axis=0)
    return mean, variance
