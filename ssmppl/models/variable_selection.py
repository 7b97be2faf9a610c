"""Bayesian variable selection with a g-prior (Peters, 2005, section 3.5)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln
from numpyro.distributions import Distribution, constraints

import ssmppl as ssm
from ssmppl import dist

__all__ = ["variable_selection"]


class Inclusions(Distribution):
    """Indicators that are independent given their common probability, which is uniform and integrated out."""

    support = constraints.independent(constraints.boolean, 1)

    def __init__(self, count: int) -> None:
        super().__init__((), (count,), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        uniforms = jax.random.uniform(key, (*sample_shape, self.event_shape[0] + 1))
        return (uniforms[..., 1:] < uniforms[..., :1]).astype(int)

    def log_prob(self, value: Array) -> Array:
        # The thesis prints the number of responses where the number of columns belongs.
        return betaln(value.sum(-1) + 1.0, self.event_shape[0] - value.sum(-1) + 1.0)


def gaussian_bases(inputs: Any, centres: Any, width: float) -> Array:
    """A column for each centre. Inputs and centres are numbers or vectors."""
    inputs, centres = (jnp.reshape(jnp.asarray(points), (len(points), -1)) for points in (inputs, centres))
    return jnp.exp(-jnp.sum((inputs[:, None] - centres) ** 2, axis=-1) / (2 * width**2))


@ssm.model
def variable_selection(design: Any, g: float = 100.0, shape: float = 0.005, rate: float = 0.005) -> None:
    """Which columns of `design` explain the responses? Those are one row of data: {"y": y[None]}."""
    included = ssm.param("included", Inclusions(design.shape[1]))
    ssm.derived("columns", included.sum())
    ssm.observation(lambda: ssm.observe("y", dist.GPriorRegression(design, g, shape, rate, active=included)))
