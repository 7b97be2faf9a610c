"""Tracking an object while mapping the potential that moves it (Murphy, 2013, chapter 5).

    dx = v dt,      dv = -grad U(x) dt + sigma dW,      y = x + Normal(0, noise)

Positions are vectors, of one coordinate or more. The initial position and velocity have the sd `spread`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import ssmppl as ssm
from ssmppl import dist, gp
from ssmppl._src.core.numerics.linalg import cholesky, solve_lower
from ssmppl.models import langevin

__all__ = ["exact_field", "known_field", "mapped_field"]

Vector = Sequence[float]


def _tracked(position: Vector, velocity: Vector, spread: float, **memory: Array) -> Array:
    """Declare everything but the transition, and return sigma."""
    sigma, noise = (ssm.param(name, dist.LogNormal(-1, 1)) for name in ("sigma", "noise"))

    @ssm.initial
    def initial() -> dict:
        starts = {"x": position, "v": velocity}
        return {n: ssm.sample(n, dist.Normal(jnp.array(start, float), spread)) for n, start in starts.items()} | memory

    @ssm.observation
    def observation(state: dict) -> None:
        ssm.observe("y", dist.Normal(state["x"], noise))

    return sigma


def _moving(potential: Callable[[Array], Array], sigma: Array) -> None:
    def drift(state: dict) -> dict:
        return {"x": state["v"], "v": -jax.grad(lambda x: jnp.sum(potential(x)))(state["x"])}

    @ssm.transition
    def transition(state: dict) -> dict:
        return ssm.sde("move", state, drift, {"v": sigma}, integrator=langevin.INTEGRATOR)


@ssm.model
def known_field(potential: Callable[[Array], Array], position: Vector, velocity: Vector, spread: float = 0.1) -> None:
    """The model with a known potential, for simulating data. With `potential=jnp.zeros_like` there is no force."""
    _moving(potential, _tracked(position, velocity, spread))


@ssm.model
def mapped_field(prior: Any, basis: gp.Basis | None, position: Vector, velocity: Vector, spread: float = 0.1) -> None:
    """The potential is the unknown function "U". `prior` is a kernel or, with no basis, an earlier track's map of U.

    The step is linear in U, so each particle holds U's exact posterior given its path. That uses the change in the
    velocity too, which the thesis's (5.18) leaves out.
    """
    _moving(ssm.function("U", prior, basis), _tracked(position, velocity, spread))


def _push(potential: Callable[[Array], Array], x: Array, v: Array, h: Array) -> Array:
    """What a potential adds to the position and the velocity in one step, along a new last axis."""
    return -jnp.concatenate(langevin.push(jax.jacfwd(potential), x, v, h), -1)


@ssm.model
def exact_field(kernel: gp.Kernel, rows: int, position: Vector, velocity: Vector, spread: float = 0.1) -> None:
    """`mapped_field` with no basis, for at most `rows` rows. A step costs the cube of `rows`.

    The state remembers every step, and the next is drawn from the Gaussian process's prediction given them.
    """
    size, steps = len(position), max(rows - 1, 1)
    memory = {"origins": jnp.zeros((steps, 2, size)), "gaps": jnp.zeros(steps), "pushes": jnp.zeros((steps, 2 * size))}
    sigma = _tracked(position, velocity, spread, taken=jnp.array(0), **memory)

    def covariance(first: tuple[Array, ...], second: tuple[Array, ...]) -> Array:
        return kernel.scale**2 * _push(lambda b: _push(lambda a: kernel.correlation(a, b), *first), *second)

    def disturbance(h: Array) -> Array:
        return sigma**2 * jnp.kron(langevin.noise_covariance(h), jnp.eye(size))

    @ssm.transition
    def transition(state: dict) -> dict:
        x, v, h, taken = state["x"], state["v"], ssm.dt(), state["taken"]
        ssm.sample("room", dist.Guard(taken >= steps, "exact_field has no room for another row", "Raise its rows."))
        now = jnp.arange(steps) == taken
        origins, gaps = jnp.where(now[:, None, None], jnp.stack([x, v]), state["origins"]), state["gaps"] + now * h
        every = (origins[:, 0], origins[:, 1], gaps)
        blocks = jax.vmap(lambda first: jax.vmap(lambda second: covariance(first, second))(every))(every)
        blocks += jnp.eye(steps)[:, :, None, None] * jax.vmap(disturbance)(gaps)
        # The steps still to come have no length and no covariance, so the identity is their placeholder.
        gram = blocks.swapaxes(1, 2).reshape(2 * size * steps, -1) + jnp.diag(jnp.repeat(gaps == 0, 2 * size))
        lower = cholesky(gram, definite=True)
        white = solve_lower(lower, state["pushes"].ravel()).reshape(steps, -1) * (jnp.arange(steps) < taken)[:, None]
        own = lower.reshape(steps, 2 * size, steps, 2 * size)[taken]
        push = ssm.sample("push", dist.MultivariateNormal(jnp.tensordot(own, white), scale_tril=own[:, taken]))
        remembered = {"origins": origins, "gaps": gaps, "pushes": state["pushes"] + now[:, None] * push}
        return {"x": x + h * v + push[:size], "v": v + push[size:], "taken": taken + 1, **remembered}


def ring_valley(x: Array, radius: float = 2.0, depth: float = 4.0) -> Array:
    """A circular track: a potential that is least at `radius`, and rises almost linearly far from it."""
    return depth * jnp.log(jnp.cosh(1.5 * (jnp.linalg.norm(x) - radius))) / 1.5
