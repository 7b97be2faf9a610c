"""The O(N) kernel estimate of the score (Nemeth, Fearnhead and Mihaylova, 2016).

With s the gradient of log f + log g at fixed draws, a the ancestors and W the weights, each particle carries

    m_t = shrink * m_{t-1}[a] + (1 - shrink) * S_{t-1} + s_t,        S_t = sum(W_t m_t)

A state that is a function of the parameters, such as a GARCH variance or `mean + sd * noise`, moves while
the draws stand still. So each particle also carries the derivative of its state.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl.analyses.densities import moving_parts
from ssmppl.data.series import Row
from ssmppl.errors import MethodError
from ssmppl.filters.base import Filter
from ssmppl.filters.loop import Step, gather, run_particles
from ssmppl.filters.particle import ParticleFilter
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.feynman_kac import FeynmanKac
from ssmppl.lowering.system import System

Builder = Callable[[Array], System]
"""The system as a function of a flat vector of parameters."""


class Gradients(NamedTuple):
    """Differentiates moves in the parameters. Derivatives have axes (parameter, particle, ...)."""

    model: FeynmanKac
    directions: list[Array]
    """The derivatives of the system's floating-point constants."""
    singular: bool
    """Allow for Gaussian draws with no spread, which makes every part of the state a moving one."""

    @staticmethod
    def of(build: Builder, theta: Array, model: FeynmanKac, singular: bool) -> "Gradients":
        directions = jax.vmap(lambda unit: jax.jvp(lambda t: _floats(build(t).constants), (theta,), (unit,))[1])
        return Gradients(model, directions(jnp.eye(len(theta), dtype=theta.dtype)), singular)

    def _moving(self, particle: Any) -> Any:
        if self.singular or not isinstance(particle, dict):
            return particle
        return {name: particle[name] for name in moving_parts(self.model.system.graph)}

    def __call__(self, step: Step, tangents: list[Array]) -> tuple[Array, list[Array]]:
        """The gradient of log f + log g, and the new particles' derivatives, given their parents'."""
        system, parents = self.model.system, step.parents

        def replay(constants: list[Array], moving: list[Array]) -> tuple[Array, list[Array]]:
            here = System(system.graph, _with_floats(system.constants, constants), {})
            changed = None if parents is None else _with_floats(self._moving(parents), moving)
            changed = {**parents, **changed} if isinstance(changed, dict) else changed
            particles, log_joint = jax.vmap(
                lambda parent, draws: self.model.replay(here, parent, step.row, draws, self.singular),
                axis_size=len(step.cloud.weights),
            )(changed, step.move.draws)
            return log_joint, _floats(self._moving(particles))

        point = (_floats(system.constants), [] if parents is None else _floats(self._moving(parents)))
        count = len(self.directions[0])
        return jax.vmap(lambda *along: jax.jvp(replay, point, along)[1], axis_size=count)(self.directions, tangents)


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _floats(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if _is_float(leaf)]


def _with_floats(tree: Any, floats: list[Array]) -> Any:
    supply = iter(floats)
    return jax.tree.map(lambda leaf: next(supply) if _is_float(leaf) else leaf, tree)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """`shrink` = 1 is the path estimate, which is consistent but whose variance grows as the square of the
    number of rows. Below 1 the variance grows linearly, and a small bias remains however many the particles.
    """

    shrink: float = 0.95

    def __post_init__(self) -> None:
        if not 0 < self.shrink <= 1:
            raise MethodError(f"shrink must be above 0 and at most 1, not {self.shrink}.")

    def estimate(
        self, method: ParticleFilter, build: Builder, theta: Array, rows: Row, stream: Stream, singular: bool = True
    ) -> tuple[Array, Array]:
        """The log-likelihood and the score, from one run of the filter."""
        model, rows = method.lower(build(theta), rows)
        gradients = Gradients.of(build, theta, model, singular)
        if not gradients.directions:
            return run_particles(model, method.settings, rows, stream)[0].log_likelihood, jnp.zeros_like(theta)

        def observe(carry: Any, step: Step) -> tuple[Any, None]:
            tangents, sums = [], jnp.zeros(())
            if carry is not None:
                tangents, inherited = gather(carry[:2], step.ancestors, axis=1)
                sums = self.shrink * inherited + (1 - self.shrink) * carry[2][:, None]
            terms, tangents = gradients(step, tangents)
            sums = jnp.where(step.cloud.weights > 0, sums + terms, 0.0)
            return (tangents, sums, jnp.dot(sums, step.cloud.weights, precision="highest")), None

        cloud, carry, _ = run_particles(model, method.settings, rows, stream, observe)
        return cloud.log_likelihood, carry[2]


def value_and_score(
    method: Filter, estimator: Kernel, build: Builder, theta: Array, rows: Row, stream: Stream, singular: bool = True
) -> tuple[Array, Array]:
    """The log-likelihood and its gradient: estimated for a particle filter, by autodiff for any other.

    The gradient is 0 where the likelihood is 0.
    """
    if isinstance(method, ParticleFilter):
        value, gradient = estimator.estimate(method, build, theta, rows, stream, singular)
    else:
        value, gradient = jax.value_and_grad(lambda theta: method.log_likelihood(build(theta), rows, stream))(theta)
    return value, jnp.where(value > -jnp.inf, gradient, 0.0)
