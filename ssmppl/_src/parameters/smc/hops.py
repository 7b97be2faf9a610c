"""A proposal for whole numbers of any range."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.parameters.smc.moves import Proposal, Proposed, Stage, part, with_part
from ssmppl._src.parameters.smc.randomness import Chance
from ssmppl._src.parameters.smc.sequence import Particle
from ssmppl._src.states.filters.loop import weighted_mean

_MAX_DOUBLINGS = 24


def integer_step(sd: Array, chance: Chance) -> Array:
    """Plus or minus a power of 2, up to about twice the standard deviation `sd`."""
    doublings = jnp.minimum(jnp.ceil(jnp.log2(1 + 2 * sd)), _MAX_DOUBLINGS).astype(int)
    return (1 << chance.index(doublings, _MAX_DOUBLINGS)) * (2 * chance.flip(jnp.array(0.5)) - 1)


@dataclasses.dataclass(frozen=True)
class Hop(Proposal):
    """A random walk on one element of the discrete part `name`, with steps of many sizes.

    Successive steps take the elements in turn.
    """

    name: str | None = None

    def tune(self, stage: Stage, particles: Particle, weights: Array) -> Array:
        values = part(particles.value, self.name).reshape(len(weights), -1)
        return jnp.sqrt(weighted_mean(weights, (values - weighted_mean(weights, values)) ** 2))

    def propose(self, stage: Stage, value: Any, chance: Chance) -> Proposed:
        own = jnp.asarray(part(value, self.name))
        if own.dtype.kind not in "iu":
            raise MethodError(f"smc.Hop moves whole numbers, and {self.name or 'the value'} holds {own.dtype}.")
        site = stage.turn % own.size
        new = own.ravel().at[site].add(integer_step(stage.tuning[site], chance).astype(own.dtype))
        return Proposed(with_part(value, self.name, new.reshape(own.shape)), jnp.zeros(()))

    def travelled(self, stage: Stage, start: Particle, now: Particle, weights: Array) -> Array:
        moved = weighted_mean(weights, (part(now.value, self.name) - part(start.value, self.name)) ** 2).sum()
        return jnp.where(stage.tuning.sum() > 0, moved / (1.4 * jnp.sum(stage.tuning**2)), 1.0)

    def sweep(self, value: Any) -> int:
        return math.prod(jnp.shape(part(value, self.name)))
