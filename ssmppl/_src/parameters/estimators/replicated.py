"""Targets that concentrate on the maximum of a likelihood with latents in it (Johansen, Doucet and Davy, 2008).

At the level G + f, with G whole and f below 1, the target is

    prior(theta)^c  prod_{i <= G} p(y, z_i | theta)  p(y, z_{G+1} | theta)^f

whose theta marginal at a whole level is prior^c likelihood^G. c is 1 for the maximum likelihood, and max(1, level)
for the posterior's mode. Equation 4.5 of Johansen (2006) leaves out y, and has the ceiling for G.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.lowering.system import finite_or_impossible
from ssmppl._src.parameters.smc.moves import Kernel, Stage, Trial
from ssmppl._src.parameters.smc.randomness import Chance
from ssmppl._src.parameters.smc.sequence import Particle, Sequence
from ssmppl._src.plan.target import Target


class LogDensities(NamedTuple):
    log_prior: Array
    """The log prior density of the unconstrained position."""
    log_penalty: Array
    """The log prior on the natural scale for the posterior's mode, and otherwise 0."""
    log_likelihood: Array
    """With a particle filter, an estimate for each replicate."""


def raised(power: Array, log_value: Array) -> Array:
    return jnp.where(power > 0, power * log_value, 0.0)


def replicate_powers(level: Array, most: int) -> Array:
    """1 for each whole replicate, then the level's fraction, and then 0."""
    return jnp.clip(level - jnp.arange(most), 0, 1)


class Collapsed(Sequence):
    """A filter integrates the latents out, so a level is only a power. A value is {"position": ...}."""

    target: Target
    start: Any
    """Where every particle begins, or None for draws from the prior."""
    scales: Any
    """For one chain, the lengths of its first steps."""

    def initial(self, level: Array, stream: Stream) -> tuple[dict[str, Array], Array]:
        """The first level is 0."""
        if self.start is not None:
            return {"position": jnp.asarray(self.start, float)}, jnp.zeros(())
        position, log_weight = self.target.parameters.draw_position(stream)
        # A draw that rounds onto the edge of its range has no position.
        inside = jnp.all(jnp.isfinite(position))
        return {"position": jnp.where(inside, position, 0.0)}, jnp.where(inside, log_weight, -jnp.inf)

    def log_likelihood(self, position: Array, stream: Stream) -> Array:
        return finite_or_impossible(dataclasses.replace(self.target, penalised=False).log_likelihood(position, stream))

    def _terms(self, position: Array, log_likelihood: Array) -> LogDensities:
        return LogDensities(self.target.log_prior(position), self.target.log_penalty(position), log_likelihood)

    def remember(self, level: Array, value: Any, stream: Stream) -> LogDensities:
        return self._terms(value["position"], self.log_likelihood(value["position"], stream))

    def log_fit(self, level: Array, particle: Particle) -> Array:
        return raised(level, particle.memo.log_likelihood)

    def log_density(self, level: Array, particle: Particle) -> Array:
        return particle.memo.log_prior + raised(level - 1, particle.memo.log_penalty) + self.log_fit(level, particle)

    def objective(self, level: Array, particle: Particle) -> Array:
        """The quantity that is maximised, as estimated by this particle."""
        return particle.memo.log_likelihood + particle.memo.log_penalty


class Replicated(Collapsed):
    """A replicate is one run of a particle filter: its latents are the run's random numbers, named by a seed.

    The filter's estimate takes the place of p(y, z | theta) over the density of z, and is unbiased, so the theta
    marginal is as above. A particle always holds replicate G + 1, and no stage may pass a whole level.
    """

    most: int = eqx.field(static=True)
    """The last level, rounded up."""
    seeds: Stream

    def initial(self, level: Array, stream: Stream) -> tuple[dict[str, Array], Array]:
        position_stream, seed_stream = stream.split(2)
        value, log_weight = super().initial(level, position_stream)
        return value | {"seeds": self.fresh_seeds(seed_stream)}, log_weight

    def fresh_seeds(self, stream: Stream) -> Array:
        halves = (stream.uniform((2, self.most)) * 2**16).astype(jnp.uint32)
        return halves[0] << 16 | halves[1]

    def estimates(self, value: Any, known: Array, first: Any, end: Any) -> Array:
        """The log-likelihood estimates `known`, with those of the replicates from `first` up to `end` recomputed."""

        def one(index: Array, known: Array) -> Array:
            return known.at[index].set(self.log_likelihood(value["position"], self.seeds.child(value["seeds"][index])))

        return lax.fori_loop(first, end, one, known)

    def held(self, level: Array) -> Array:
        return jnp.minimum(jnp.floor(level).astype(int) + 1, self.most)

    def remember(self, level: Array, value: Any, stream: Stream) -> LogDensities:
        return self._terms(value["position"], self.estimates(value, jnp.zeros(self.most), 0, self.held(level)))

    def log_fit(self, level: Array, particle: Particle) -> Array:
        return jnp.sum(raised(replicate_powers(level, self.most), particle.memo.log_likelihood))

    def advance(self, before: Array, after: Array, particle: Particle, stream: Stream) -> tuple[Particle, Array]:
        old, memo = particle.value["seeds"], particle.memo
        value = particle.value | {
            "seeds": jnp.where(jnp.arange(self.most) < self.held(before), old, self.fresh_seeds(stream))
        }
        estimates = self.estimates(value, memo.log_likelihood, self.held(before), self.held(after))
        log_weight = super().advance(before, after, particle, stream)[1]
        return Particle(value, memo._replace(log_likelihood=estimates)), log_weight

    def objective(self, level: Array, particle: Particle) -> Array:
        held = jnp.arange(self.most) < self.held(level)
        return jnp.mean(particle.memo.log_likelihood, where=held) + particle.memo.log_penalty

    @property
    def in_turn(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class Renew(Kernel):
    """Propose a new filter run for each replicate. Given theta they are independent, so each has its own test."""

    def step(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Trial]:
        sequence: Any = stage.sequence
        (value, memo), held = particle, jnp.arange(sequence.most) < sequence.held(stage.after)
        offered = value | {"seeds": sequence.fresh_seeds(chance.stream())}
        estimates = sequence.estimates(offered, memo.log_likelihood, 0, sequence.held(stage.after))
        powers = replicate_powers(stage.after, sequence.most)
        log_ratios = raised(powers, estimates - memo.log_likelihood)
        taken, acceptance = metropolis_test(log_ratios, chance.stream().uniform(log_ratios.shape))
        value = value | {"seeds": jnp.where(taken, offered["seeds"], value["seeds"])}
        memo = memo._replace(log_likelihood=jnp.where(taken, estimates, memo.log_likelihood))
        return Particle(value, memo), Trial(jnp.mean(acceptance, where=held))

    def travelled(self, stage: Stage, start: Particle, now: Particle, weights: Array) -> Array:
        return jnp.ones(())
