"""The step of `field` and `network` for  dx = v dt, dv = force(x) dt + dW,  and its parts.

`INTEGRATOR` takes this step within a model. The step is linear in the force, so its effect on each feature of a
basis, or on a kernel, is given by `push` of a force with more axes than the position.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl.integrators import Langevin

__all__: list[str] = []

INTEGRATOR = Langevin(scheme="no_z3")


def push(force: Callable[[Array], Array], x: Array, v: Array, h: Array) -> tuple[Array, Array]:
    """What the force adds to the position and to the velocity in a step of length h."""
    value, change = jax.jvp(force, (x,), (v,))
    return h**2 / 2 * value, h * value + h**2 / 2 * change


def noise_covariance(h: Array) -> Array:
    """The covariance of what the noise adds to one coordinate's position and velocity."""
    return jnp.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])


def whitened(position: Array, velocity: Array, h: Array) -> Array:
    """Increments of position and velocity, stacked on a new first axis, and whitened to have standard normal noise."""
    return jnp.stack([position / jnp.sqrt(h**3 / 3), (velocity - 1.5 * position / h) / jnp.sqrt(h / 4)])
