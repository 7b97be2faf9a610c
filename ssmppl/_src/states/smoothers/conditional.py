"""Conditional SMC (Andrieu, Doucet and Holenstein, 2010) with backward sampling (Whiteley, 2010).

A step leaves the law of the path given the data and the parameters invariant, for any number of particles.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.resampling import multinomial
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.conditional import Anchor, Conditional, ConditionalMarginalised
from ssmppl._src.lowering.system import System
from ssmppl._src.lowering.trees import at, stacked, zeros_of
from ssmppl._src.states.filters.loop import LoopSettings
from ssmppl._src.states.filters.particle import Bootstrap, ParticleFilter
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
from ssmppl._src.states.smoothers.backward import density_for, sample_backward
from ssmppl._src.states.smoothers.history import record
from ssmppl._src.states.smoothers.noises import Noises, noises_of
from ssmppl._src.states.smoothers.replay import sample_by_replay
from ssmppl._src.states.smoothers.trace import Trace

Reference = Trace | Noises
"""A path as the filter sees it: a `Trace` for the bootstrap filter, and `Noises` for the Rao-Blackwellised one."""

PARTICLES = 32
CUTS = 8


def require_settings(particles: int | None, cuts: int) -> None:
    require_count("cuts", cuts, 0)
    if particles is not None:
        require_count("particles", particles, 2)


def conditional_refusal(method: object) -> str | None:
    if method is None or type(method) in (Bootstrap, RaoBlackwell):
        return None
    return f"conditional SMC runs filters.Bootstrap() or filters.RaoBlackwell(), not filters.{type(method).__name__}()"


def conditional_filter(graph: Graph, method: Any, particles: int | None) -> ParticleFilter:
    """The filter to condition. The default integrates out what it can, unless that leaves nothing to draw."""
    if method is None:
        wanted = partition(graph).obstacle is not None or Bootstrap().refusal(graph) is not None
        method = RaoBlackwell() if wanted and RaoBlackwell().refusal(graph) is None else Bootstrap()
    particles = particles or (PARTICLES if method.tunable else method.particles)
    require_count("particles", particles, 2)
    return method.with_particles(particles)


def reference_of(method: ParticleFilter, system: System, rows: Row, trace: Trace, stream: Stream) -> Reference:
    return noises_of(system, rows, trace, stream, True) if isinstance(method, RaoBlackwell) else trace


def blank_reference(method: ParticleFilter, graph: Graph, rows: Row) -> Reference:
    """Zeros in the shape of a reference, for a step that is not `active`."""

    def zeros(block: str, *length: int) -> dict[str, Array]:
        return {site.name: jnp.zeros((*length, *site.shape), site.value.dtype) for site in graph.blocks[block].draws}

    def build(constants: tuple[Array, ...], rows: Row) -> Reference:
        states = {name: jnp.zeros((rows.length, *var.shape), var.dtype) for name, var in graph.state.items()}
        trace = Trace(states, zeros("initial"), zeros("transition", rows.length - 1), zeros("observation", rows.length))
        return reference_of(method, System(graph, constants, {}), rows, trace, Stream.from_key(jax.random.key(0)))

    constants = tuple(jax.ShapeDtypeStruct(var.shape, var.dtype) for var in graph.setup.outputs)
    return zeros_of(jax.eval_shape(build, constants, rows))


def conditional_step(
    method: ParticleFilter,
    system: System,
    rows: Row,
    reference: Reference,
    stream: Stream,
    active: Any = True,
    cuts: int = CUTS,
    anchor: Anchor = None,
) -> tuple[Trace, Array]:
    """A new path, and whether it has positive density, which it always has if the reference had.

    Unless `active`, the reference is ignored: that starts a chain. Resampling is multinomial, whatever the filter's
    own scheme. `cuts` is the number of rows at which a transition with no density may change ancestor. The
    bootstrap filter can start from an `anchor`.
    """
    model: Any
    guide: Any
    if isinstance(reference, Noises):
        model, guide = ConditionalMarginalised(system, reference.first, jnp.asarray(active)), reference.rest
    else:
        first, rest = (at((reference.states, reference.observation), where) for where in (0, slice(1, None)))
        model = Conditional(system, (first[0], reference.initial, first[1]), jnp.asarray(active), anchor)
        guide = (rest[0], reference.transition, rest[1])
    guide = stacked(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), guide), guide)

    def resample(probabilities: Array, stream: Stream, *_: Any) -> Array:
        ancestors = multinomial(probabilities, stream)
        return ancestors.at[0].set(jnp.where(active, 0, ancestors[0]))

    settings = LoopSettings(int(method.particles), method.resample_below, resample)
    filter_stream, backward_stream = stream.split(2)
    history = record(model, settings, rows._replace(guide=guide), filter_stream)
    if density_for(system.graph, history.marginalised).obstacle:
        trace = sample_by_replay(model, rows, history, backward_stream, cuts)
    else:
        trace = at(sample_backward(system, rows, history, backward_stream, 1, None)[0], 0)
    return trace, history.log_likelihood > -jnp.inf
