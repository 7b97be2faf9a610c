"""Gibbs steps through latents that the user can draw: algorithm 4.2 of Johansen (2006).

A step draws every replicate given theta and then theta given them all, both under one target (the thesis mixes two).
That leaves the theta marginal invariant, so no latent is stored, and a rise in level is weighted by that marginal:

    prior^c  likelihood^G  integral of p(y, z | theta)^f over z

The printed weight, likelihood^(rise), holds at whole levels only.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters.estimators.replicated import Collapsed, raised, replicate_powers
from ssmppl._src.parameters.smc.moves import Kernel, Stage, Trial
from ssmppl._src.parameters.smc.randomness import Chance
from ssmppl._src.parameters.smc.sequence import Particle


@dataclasses.dataclass(frozen=True)
class Conditionals(Kernel):
    """For a model whose likelihood is exact, and has latents z that make both conditionals easy to sample.

    latents(key, params, data, power): one z from the distribution proportional to p(y, z | params)^power.
    parameters(key, params, data, latents, powers, prior_power): a dict with each free parameter, from the
        distribution proportional to prior^prior_power prod_i p(y, latents[i] | params)^powers[i]. Some powers are 0.
    log_integral(params, data, power): the log of the integral of p(y, z | params)^power. It allows levels below 1.

    `data` has the observed columns, with NaN where missing, and the covariates. A draw outside the prior's range is
    rejected, which is right for a distribution that is only truncated to that range.
    """

    latents: Callable[..., Any]
    parameters: Callable[..., Mapping[str, Any]]
    log_integral: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not (callable(self.latents) and callable(self.parameters) and callable(self.log_integral or id)):
            raise MethodError("Conditionals takes functions: latents, parameters, and if it is known log_integral.")

    def step(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Trial]:
        sequence: Any = stage.sequence
        space, level, data = sequence.target.parameters, stage.after, sequence.data
        params, powers = space.constrain(particle.value["position"])[0], replicate_powers(level, sequence.most)
        keys = jax.random.split(chance.stream().key(), sequence.most + 1)
        latents = jax.vmap(lambda key, power: self.latents(key, params, data, power))(
            keys[1:], jnp.where(powers > 0, powers, 1)
        )
        prior_power = jnp.maximum(level, 1.0) if sequence.target.penalised else jnp.ones(())
        drawn = self.parameters(keys[0], params, data, latents, powers, prior_power)
        shapes = {name: jnp.shape(params[name]) for name in space.free}
        if not isinstance(drawn, Mapping) or {name: jnp.shape(value) for name, value in drawn.items()} != shapes:
            raise MethodError(f"The conditionals must draw a dict of the free parameters, with the shapes {shapes}.")
        new = stage.particle({"position": space.unconstrain(dict(drawn))}, chance)
        inside = stage.log_density(new) > -jnp.inf
        return either(inside, new, particle), Trial(inside.astype(float))


class Completed(Collapsed):
    """The theta marginal of the replicated target, for latents that `conditionals` defines."""

    most: int = eqx.field(static=True)
    conditionals: Conditionals = eqx.field(static=True)

    @property
    def data(self) -> dict[str, Array]:
        rows, reads = self.target.rows, self.target.graph.reads
        data = {read.name: rows.reads[key] for key, read in reads.items() if read.kind == "covariate"}
        return data | {name: jnp.where(rows.seen[name], values, jnp.nan) for name, values in rows.values.items()}

    def log_fit(self, level: Array, particle: Particle) -> Array:
        if self.conditionals.log_integral is None:
            return super().log_fit(level, particle)
        params, whole = self.target.parameters.constrain(particle.value["position"])[0], jnp.floor(level)
        rest = self.conditionals.log_integral(params, self.data, level - whole)
        return raised(whole, particle.memo.log_likelihood) + jnp.where(level > whole, rest, 0.0)
