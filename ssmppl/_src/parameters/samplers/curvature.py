"""Particle MALA whose steps are shaped by the observed information (Dahlin, Lindsten and Schön, 2015).

With H the estimated information of the posterior at the current point, the proposal is

    Normal(position + step^2 H^-1 G / 2, step^2 H^-1)

H is estimated by the same filter run as the likelihood and kept with it, so the chain is exact however wrong it is.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.parameters.samplers import chain
from ssmppl._src.parameters.samplers.chain import Point, Stats, Tuning, accept_or_stay
from ssmppl._src.plan.derivatives import derivatives
from ssmppl._src.plan.target import Target
from ssmppl._src.states.scores.base import Score

_LEAST, _MOST = 0.4, 64.0
"""Bounds on H's eigenvalues, relative to the covariance from warm-up. An estimate can be near 0 or negative."""


def follows_gradient(target: Target, walk: tuple[str, ...]) -> np.ndarray:
    """The elements of the position that follow the gradient."""
    flags = np.ones(target.size, bool)
    for name, where in target.parameters.slices.items():
        flags[where] = name not in walk
    return flags


@dataclasses.dataclass(frozen=True)
class HessianMALA(chain.ChainKernel):
    score: Score
    walk: tuple[str, ...] = ()
    step_range = 2.0

    def first_step(self, size: int) -> float:
        return 1.2 / size ** (1 / 6)

    def acceptance_goal(self, size: int) -> float:
        # H differs between two points even for a step of length zero, and that costs acceptances.
        return 0.45

    def begin(self, target: Target, position: Any, stream: Stream, earlier: Point | None) -> Point:
        point, seed = Point.at(position), np.broadcast_to(stream.seed, np.shape(position)[:-1] + stream.seed.shape)
        return point._replace(latent=np.zeros((*np.shape(position), target.size), point.position.dtype), seed=seed)

    def _evaluate(self, target: Target, position: Array, stream: Stream) -> Point:
        log_prior, prior_gradient = jax.value_and_grad(target.log_prior)(position)
        found = derivatives(target, position, stream, self.score, information=True, singular=False, use="proposal")
        gradient, matrix = found.score + prior_gradient, found.information - jax.hessian(target.log_prior)(position)
        gradient = jnp.where(jnp.isfinite(gradient) & follows_gradient(target, self.walk), gradient, 0.0)
        log_likelihood = jnp.where(log_prior > -jnp.inf, found.log_likelihood, -jnp.inf)
        return Point(position, log_prior, log_likelihood, gradient, jnp.array(False), matrix, stream.seed)

    def step(self, target: Target, tuning: Tuning, point: Point, stream: Stream) -> tuple[Point, Stats]:
        size = target.size
        step = jnp.exp(tuning.log_step)
        known = follows_gradient(target, self.walk)
        inverse = jax.scipy.linalg.solve_triangular(tuning.factor, jnp.eye(size), lower=True)

        def law(at: Point) -> tuple[Array, Array, Array]:
            """The whitened proposal from a point: principal axes, square roots of their precisions, and drift."""
            matrix = jnp.where(jnp.isfinite(at.latent) & known & known[:, None], at.latent, inverse.T @ inverse)
            values, axes = jnp.linalg.eigh(tuning.factor.T @ matrix @ tuning.factor)
            roots = jnp.sqrt(jnp.clip(jnp.abs(values), _LEAST, _MOST))
            drift = step / 2 * (at.gradient @ tuning.factor @ axes) / roots
            return axes, roots, drift / jnp.maximum(jnp.linalg.norm(drift) / (2 * math.sqrt(size + 2)), 1.0)

        noise_stream, accept_stream, filter_stream = stream.split(3)
        noise = noise_stream.normal((size,))
        axes, roots, drift = law(point)
        jump = step * axes @ ((drift + noise) / roots)
        position = jnp.where(point.pending, point.position, point.position + tuning.factor @ jump)
        proposal = self._evaluate(target, position, filter_stream)
        axes, back_roots, drift = law(proposal)
        back = back_roots * (jump @ axes) / step + drift
        log_ratio = (noise @ noise - back @ back) / 2 + jnp.sum(jnp.log(back_roots / roots))
        log_ratio += proposal.log_prior - point.log_prior
        log_ratio += proposal.log_likelihood - point.log_likelihood
        new, acceptance = accept_or_stay(point, proposal, log_ratio, accept_stream.uniform())
        return new, Stats(acceptance, jnp.array(True), jnp.array(False), jnp.ones((), jnp.int32))
