"""Student's t family."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array, lax
from jax.scipy.special import gammaln

from ssmppl.families.base import Args, Family, floats
from ssmppl.families.table import register
from ssmppl.kernels import variates
from ssmppl.kernels.streams import Stream


class StudentT(Family):
    """Arguments: the location, the scale and the degrees of freedom."""

    name = "StudentT"

    def valid(self, args: Args) -> Array:
        return (args[1] > 0) & (args[2] > 0) & jnp.isfinite(args[0] + args[1] + args[2])

    def log_density(self, args: Args, value: Array) -> Array:
        location, scale, freedom = args
        half = (freedom + 1) / 2
        # Past 1000 the difference of two log-gammas is mostly rounding, and its series is exact to rounding.
        exact = gammaln(half) - gammaln(freedom / 2) - jnp.log(freedom / 2) / 2
        constant = jnp.where(freedom < 1000, exact, 1 / (24 * freedom**3) - 1 / (4 * freedom))
        distance = ((value - location) / scale) ** 2
        return constant - math.log(2 * math.pi) / 2 - jnp.log(scale) - half * jnp.log1p(distance / freedom)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        half = jnp.where(self.valid(args), args[2], 1.0) / 2
        precision = jnp.maximum(variates.gamma(stream.child(0), half) / half, jnp.finfo(half.dtype).tiny)
        return args[0] + args[1] * stream.child(1).normal(half.shape) * lax.rsqrt(precision)

    def mean(self, args: Args) -> Array:
        return args[0]


@register(numpyro.StudentT)
def _student(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return StudentT(), floats(shape, d.loc, d.scale, d.df)
