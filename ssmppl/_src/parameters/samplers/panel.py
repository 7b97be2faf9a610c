"""Metropolis within Gibbs for a panel whose series have parameters of their own."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.analysis.structure import structure
from ssmppl._src.analysis.terms import joined
from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.parameters.samplers.chain import ChainKernel, Point, Stats, Tuning
from ssmppl._src.plan.target import Target

_PRIOR_ONLY_STEPS = 8


def _prior_only(target: Target) -> np.ndarray:
    """The positions of the shared parameters that shape other priors and never enter the likelihood."""
    facts, parameters = structure(target.graph), target.parameters
    used = joined(facts.setup.outputs).origins
    # A parameter that bounds another's support moves that one's natural value too.
    for name, site in target.graph.params.items():
        used |= facts.setup.arguments[name].origins if site.family.moving_support else 0
    names = [n for n in parameters.free if not parameters.per_unit(n) and not facts.params[n].origins & used]
    return np.concatenate([np.zeros(0, int), *(np.arange(target.size)[parameters.slices[name]] for name in names)])


@dataclasses.dataclass(frozen=True)
class PanelKernel(ChainKernel):
    """One sweep: the shared parameters together, then every unit's own at once, then the hyperparameters.

    Given the shared parameters the units are independent, so each accepts or rejects by itself, with its own
    likelihood estimate (Wiqvist, Golightly, McLean and Picchini, 2021). `Point.latent` holds those estimates.
    """

    step_range: ClassVar[float] = 2.0

    def first_step(self, size: int) -> float:
        return 2.0

    def acceptance_goal(self, size: int) -> float:
        return 0.35

    def begin(self, target: Target, position: Any, stream: Stream, earlier: Point | None) -> Point:
        point, units = Point.at(position), target.parameters.units or 1
        return point._replace(latent=np.full(units, point.log_likelihood), seed=np.stack([stream.seed] * units))

    def step(self, target: Target, tuning: Tuning, point: Point, stream: Stream) -> tuple[Point, Stats]:
        parameters, prior_only = target.parameters, _prior_only(target)
        shared, own = parameters.blocks
        shared, units = np.setdiff1d(shared, prior_only), len(own)

        def jump(block: np.ndarray, stream: Stream) -> Array:
            """A Gaussian step with the block's own covariance, of a length that varies over a factor of 10."""
            noise_stream, length_stream = stream.split(2)
            normals = noise_stream.normal((*block.shape[:-1], target.size))
            scale = 10 ** (0.2 - length_stream.uniform((*block.shape[:-1], 1))) / math.sqrt(max(block.shape[-1], 1))
            return 2.0 * scale * jnp.einsum("...ij,...j->...i", tuning.factor[block], normals)

        def unit_priors(position: Array) -> Array:
            terms = parameters.terms(position)[1]
            return sum((term for name, term in terms.items() if parameters.per_unit(name)), jnp.zeros(units))

        def update(point: Point, turn: Array) -> tuple[Point, Array]:
            together = turn == 0
            jump_stream, filter_stream, accept_stream = stream.child(turn).split(3)
            size = jnp.exp(tuning.log_step) / 2 * ~point.pending
            position = jnp.where(
                together,
                point.position.at[shared].add(size * jump(shared, jump_stream)),
                point.position.at[own].add(jump(own, jump_stream)),
            )
            by_unit = target.by_unit(position, filter_stream)
            jointly = jnp.sum(by_unit - point.latent) + target.log_prior(position) - target.log_prior(point.position)
            singly = by_unit - point.latent + unit_priors(position) - unit_priors(point.position)
            uniforms = accept_stream.uniform((units,))
            accept, acceptance = metropolis_test(
                jnp.where(together, jointly, singly), jnp.where(together, uniforms[0], uniforms)
            )
            accept |= point.pending
            moved = jnp.full(target.size, accept[0]).at[own].set(jnp.broadcast_to(accept[:, None], own.shape))
            seeds = jax.vmap(lambda unit: filter_stream.child(unit).seed)(jnp.arange(units))
            return point._replace(
                position=jnp.where(moved, position, point.position),
                latent=jnp.where(accept, by_unit, point.latent),
                seed=jnp.where(accept.reshape(-1, *[1] * (seeds.ndim - 1)), seeds, point.seed),
                pending=jnp.array(False),
            ), jnp.mean(acceptance)

        def update_priors(carry: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], None]:
            jump_stream, accept_stream = stream.child(turn).split(2)
            position = carry[0].at[prior_only].add(jump(prior_only, jump_stream))
            log_prior = target.log_prior(position)
            accept, _ = metropolis_test(log_prior - carry[1], accept_stream.uniform())
            return (jnp.where(accept, position, carry[0]), jnp.where(accept, log_prior, carry[1])), None

        point, acceptances = lax.scan(update, point, jnp.arange(2))
        turns = jnp.arange(2, 2 + _PRIOR_ONLY_STEPS * bool(len(prior_only)))
        position, log_prior = lax.scan(update_priors, (point.position, target.log_prior(point.position)), turns)[0]
        point = point._replace(position=position, log_prior=log_prior, log_likelihood=jnp.sum(point.latent))
        return point, Stats(acceptances[0], jnp.array(True), jnp.array(False), jnp.full((), 2, jnp.int32))
