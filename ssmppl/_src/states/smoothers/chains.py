"""Smoothers that are Markov chains on the path (Andrieu, Doucet and Holenstein, 2010).

They have no bias from the number of particles: their error shrinks with the number of iterations alone.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.arrivals import jump_obstacle
from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.trees import at, either, zeros_of
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.particle import ParticleFilter
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
from ssmppl._src.states.smoothers.base import Smoothed, Smoother, from_paths
from ssmppl._src.states.smoothers.birth_death import MOVES, jump_step
from ssmppl._src.states.smoothers.conditional import (
    CUTS,
    blank_reference,
    conditional_refusal,
    conditional_step,
    reference_of,
    require_settings,
)
from ssmppl._src.states.smoothers.gaussian import ForwardPass
from ssmppl._src.states.smoothers.paths import backward_stream, particle_paths, run_forward
from ssmppl._src.states.smoothers.trace import quantities


@dataclasses.dataclass(frozen=True)
class PathChain(Smoother):
    """The chain discards `warmup` iterations and keeps `iterations`, or one for each path if that is more."""

    iterations: int = dataclasses.field(default=1000, kw_only=True)
    warmup: int = dataclasses.field(default=100, kw_only=True)

    def __post_init__(self) -> None:
        require_count("iterations", self.iterations)
        require_count("warmup", self.warmup, 0)

    @abc.abstractmethod
    def begin(self, system: System, rows: Row, stream: Stream) -> Any:
        """The state of a chain that has no path yet."""

    @abc.abstractmethod
    def step(self, system: System, rows: Row, carry: Any, stream: Stream) -> tuple[Any, State, Array]:
        """The next state, its path, and whether that path has positive density."""

    def run(self, system: System, rows: Row, stream: Stream, paths: int) -> Smoothed:
        def iterate(carry: Any, number: Array) -> tuple[Any, Any]:
            carry, path, possible = self.step(system, rows, carry, stream.child(number))
            return carry, (path, possible)

        numbers = jnp.arange(self.warmup + max(self.iterations, paths))
        drawn, possible = at(lax.scan(iterate, self.begin(system, rows, stream), numbers)[1], slice(self.warmup, None))
        moves = [
            (drawn[name][1:] != drawn[name][:-1]).any(tuple(range(2, drawn[name].ndim))) for name in system.graph.state
        ]
        # A discrete state may rightly never change, so only continuous parts can show that a chain is stuck.
        continuous = any(jnp.issubdtype(var.dtype, jnp.floating) for var in system.graph.state.values())
        diversity = 1.0 + jnp.sum(jnp.any(jnp.stack(moves), axis=0), axis=0) if continuous else None
        return from_paths(system.graph, drawn, paths, diversity)._replace(possible=jnp.all(possible))


@dataclasses.dataclass(frozen=True)
class PIMH(PathChain):
    """Particle independent Metropolis-Hastings: accept a new filter's path by the ratio of likelihood estimates."""

    remedy: ClassVar[str] = "The chain seldom accepts. Use more particles or more iterations."

    def _propose(self, system: System, rows: Row, stream: Stream) -> tuple[Array, State]:
        assert isinstance(self.filter, ParticleFilter)
        history = run_forward(self.filter, system, rows, stream)
        return history.log_likelihood, at(particle_paths(system, rows, history, backward_stream(stream), 1), 0)

    def begin(self, system: System, rows: Row, stream: Stream) -> Any:
        shapes = jax.eval_shape(self._propose, system, rows, stream)[1]
        return jnp.array(-jnp.inf, float), zeros_of(shapes)

    def step(self, system: System, rows: Row, carry: Any, stream: Stream) -> tuple[Any, State, Array]:
        proposal_stream, accept_stream = stream.split(2)
        proposal = self._propose(system, rows, proposal_stream)
        accepted, _ = metropolis_test(proposal[0] - carry[0], accept_stream.uniform())
        carry = either(accepted, proposal, carry)
        return carry, carry[1], carry[0] > -jnp.inf


@dataclasses.dataclass(frozen=True)
class ParticleGibbs(PathChain):
    """Iterated conditional SMC with backward sampling. Where the transition has no density, a path may change
    ancestor at `cuts` rows per iteration.
    """

    particles: int | None = dataclasses.field(default=None, kw_only=True)
    cuts: int = dataclasses.field(default=CUTS, kw_only=True)
    remedy: ClassVar[str] = "The chain seldom moves there. Use more particles or more iterations."

    def __post_init__(self) -> None:
        super().__post_init__()
        require_settings(self.particles, self.cuts)

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        return conditional_refusal(method)

    def begin(self, system: System, rows: Row, stream: Stream) -> Any:
        assert isinstance(self.filter, ParticleFilter)
        return blank_reference(self.filter, system.graph, rows), jnp.array(False)

    def step(self, system: System, rows: Row, carry: Any, stream: Stream) -> tuple[Any, State, Array]:
        assert isinstance(self.filter, ParticleFilter)
        path_stream, reference_stream = stream.split(2)
        trace, possible = conditional_step(self.filter, system, rows, carry[0], path_stream, carry[1], self.cuts)
        reference = reference_of(self.filter, system, rows, trace, reference_stream)
        return (reference, possible), quantities(system, rows, trace), possible


@dataclasses.dataclass(frozen=True)
class BirthDeath(PathChain):
    """Reversible jump MCMC over the times of jumps, for a model that is linear and Gaussian given those.

    An iteration makes `moves` proposals in every gap between rows, and then draws the state. It uses no particles.
    """

    moves: int = dataclasses.field(default=MOVES, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("moves", self.moves)

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        return jump_obstacle(graph)

    def begin(self, system: System, rows: Row, stream: Stream) -> Any:
        return blank_reference(RaoBlackwell(), system.graph, rows), jnp.array(False)

    def step(self, system: System, rows: Row, carry: Any, stream: Stream) -> tuple[Any, State, Array]:
        jump_stream, state_stream = stream.split(2)
        noises, possible = jump_step(system, rows, carry[0], jump_stream, carry[1], self.moves)
        return (noises, possible), ForwardPass.over(system, rows, *noises).path(state_stream), possible
