"""Particle Gibbs (Andrieu, Doucet and Holenstein, 2010), with interweaving (Yu and Meng, 2011).

An iteration draws the path by conditional SMC, and then moves the parameters twice: with the states held still,
which mixes when the data pin the states down, and with the Gaussian noise held still, which mixes when they do
not. With a Rao-Blackwellised filter, the second move has the linear Gaussian block integrated out.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl.analyses.densities import noise_free_site
from ssmppl.errors import MethodError, require_count
from ssmppl.filters.base import Filter
from ssmppl.filters.particle import Default, ParticleFilter
from ssmppl.filters.rao_blackwell import RaoBlackwell
from ssmppl.graph.ir import Graph
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.conditional import either
from ssmppl.lowering.system import flatten
from ssmppl.plan.target import Target
from ssmppl.runtime import substream, to_numpy
from ssmppl.samplers import chain
from ssmppl.samplers.base import Job, Sampled
from ssmppl.samplers.chain import Point, Stats, Tuning
from ssmppl.samplers.conditionals import centred_log_density, recentred
from ssmppl.samplers.driver import MCMC
from ssmppl.samplers.particle_count import Tuned, tune_particles
from ssmppl.samplers.walk import Walked, walk
from ssmppl.smoothers.conditional import (
    CUTS,
    Reference,
    blank_reference,
    conditional_filter,
    conditional_refusal,
    conditional_step,
)
from ssmppl.smoothers.noises import marginal_log_density, noises_of, rebuild
from ssmppl.smoothers.trace import Trace


class Latent(NamedTuple):
    reference: Reference
    factors: Array
    """The proposal factors of the two parameter moves. Their conditionals are narrower than the posterior."""
    age: Array
    adapting: Array
    """The age at which the factors freeze, which is within the warm-up."""


def _reproduces(graph: Graph, rebuilt: Trace, trace: Trace) -> Array:
    """In chaotic dynamics, rounding keeps the noise from giving back the states that it came from."""
    new, old = (jax.vmap(lambda state: flatten(graph, state))(own.states) for own in (rebuilt, trace))
    return jnp.all(jnp.abs(new - old) <= jnp.finfo(old.dtype).eps ** 0.4 * jnp.max(jnp.abs(old), axis=0))


@dataclasses.dataclass(frozen=True)
class Gibbs(chain.Kernel):
    steps: int
    cuts: int
    adapting: int = dataclasses.field(compare=False)
    step_range: ClassVar[float] = 0.0

    def first_step(self, size: int) -> float:
        return 1.2 / math.sqrt(size)

    def acceptance_goal(self, size: int) -> float:
        return 0.25 + 0.2 / size

    def begin(self, target: Target, position: np.ndarray, stream: Stream, earlier: Point | None) -> Point:
        if earlier is not None:
            return earlier
        assert isinstance(target.filter, ParticleFilter)
        factors = jnp.zeros((2, target.size, target.size))
        reference = blank_reference(target.filter, target.graph, target.rows)
        latent = Latent(reference, factors, jnp.zeros((), jnp.int32), jnp.asarray(self.adapting, jnp.int32))
        return Point.at(position)._replace(latent=to_numpy(latent))

    def step(self, target: Target, tuning: Tuning, point: Point, stream: Stream) -> tuple[Point, Stats]:
        method, rows, size, latent = target.filter, target.rows, target.size, point.latent
        assert isinstance(method, ParticleFilter)
        marginalised, position = isinstance(method, RaoBlackwell), point.position
        factors = jnp.where(latent.age == 0, self.first_step(size) * tuning.factor, latent.factors)
        trace, possible = conditional_step(
            method, target.system(position), rows, latent.reference, stream.child(0), ~point.pending, self.cuts
        )
        rate = jnp.minimum(1.0, size * (1.0 + latent.age) ** -0.6) * (possible & (latent.age < latent.adapting))

        def move(which: int, given: Callable[[Any], Array], position: Array) -> Walked:
            start = Walked(position, jnp.array(-jnp.inf, float), factors[which], jnp.zeros(()))
            return walk(
                lambda at: target.log_prior(at) + given(target.system(at)),
                start,
                self.steps,
                self.acceptance_goal(size),
                rate,
                stream.child(1 + which),
            )

        # States that an observation fixes exactly have no density to hold still.
        first = (
            None if noise_free_site(target.graph) else move(0, lambda s: centred_log_density(s, rows, trace), position)
        )
        if first is not None:
            moved = jnp.any(first.position != position)
            position = first.position
            trace = either(moved, recentred(target.system(position), rows, trace, stream.child(3)), trace)

        noises = noises_of(target.system(position), rows, trace, stream.child(4), marginalised)
        reference: Reference = noises
        if marginalised:
            second = move(1, lambda system: marginal_log_density(system, rows, noises), position)
            position = second.position
        else:
            second = move(1, lambda system: rebuild(system, rows, noises)[1], position)
            ends = jax.vmap(lambda at: rebuild(target.system(at), rows, noises)[0])(
                jnp.stack([position, second.position])
            )
            before, after = (jax.tree.map(lambda leaf, i=i: leaf[i], ends) for i in range(2))
            moved = jnp.any(second.position != position) & _reproduces(target.graph, before, trace)
            position, reference = either(moved, (second.position, after), (position, trace))

        position = jnp.where(possible, position, point.position)
        first, log_prior = second if first is None else first, target.log_prior(position)
        latent = Latent(reference, jnp.stack([first.factor, second.factor]), latent.age + possible, latent.adapting)
        log_likelihood = jnp.where(possible, second.log_density - target.log_prior(second.position), -jnp.inf)
        new = Point(position, log_prior, log_likelihood, point.gradient, ~possible, latent)
        acceptance = possible * (first.acceptance + second.acceptance) / 2
        return new, Stats(acceptance, jnp.array(False), jnp.array(False), jnp.ones((), jnp.int32))


@dataclasses.dataclass(frozen=True)
class ParticleGibbs(MCMC):
    """Particle Gibbs with backward sampling. It is exact with as few as 2 particles.

    `filter` is a bootstrap or a Rao-Blackwellised one. Each of the two parameter moves takes `steps` Metropolis
    steps. Where the transition has no density, a path may change ancestor at `cuts` rows an iteration.
    """

    particles: int | None = dataclasses.field(default=None, kw_only=True)
    steps: int = dataclasses.field(default=8, kw_only=True)
    cuts: int = dataclasses.field(default=CUTS, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("steps", self.steps)
        require_count("cuts", self.cuts, 0)
        if self.particles is not None:
            require_count("particles", self.particles, 2)

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        return conditional_refusal(self.filter) or conditional_filter(graph, self.filter, self.particles).refusal(graph)

    def kernel(self, target: Target) -> Gibbs:
        warmup = self.default_warmup(target.size) if self.warmup is None else self.warmup
        return Gibbs(self.steps, self.cuts, int(0.9 * warmup))

    def tune_filter(self, target: Target, positions: np.ndarray, stream: Stream) -> Tuned:
        return Tuned(target.using(conditional_filter(target.graph, self.filter, self.particles)), 0.0)

    def sample(self, job: Job) -> Sampled:
        if job.target.parameters.units:
            raise MethodError("samplers.ParticleGibbs() fits one series. For a panel, use samplers.PMMH().")
        sampled = super().sample(job)
        conditioned = conditional_filter(job.target.graph, self.filter, self.particles)
        if not np.isfinite(sampled.stats["lp"][:, 0]).all():
            raise MethodError(
                f"Particle Gibbs found no path that fits the data with {conditioned}. Use more particles."
            )
        # States and forecasts come from fresh filter runs, which a handful of particles would bias.
        later = job.target.filter
        if isinstance(later, ParticleFilter):
            target = job.target.using(later.with_particles(Default(256)))
            later = tune_particles(target, sampled.positions[:4, -1], substream(job.stream, 5))[0].filter
        return sampled._replace(filter=later, tuning=sampled.tuning | {"particles": int(conditioned.particles)})
