"""Student's t family."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array
from jax.scipy.special import gammaln

from ssmppl._src.core.numerics import variates
from ssmppl._src.core.numerics.edges import edges_of, from_log
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args, Family, floats
from ssmppl._src.language.families.table import register


class StudentT(Family):
    """Arguments: the location, the scale and the degrees of freedom. A draw that overflows is an atom."""

    name = "StudentT"

    def valid(self, args: Args) -> Array:
        return (args[1] > 0) & (args[2] > 0) & jnp.isfinite(args[0] + args[1] + args[2])

    def log_density(self, args: Args, value: Array) -> Array:
        location, scale, freedom = args
        half = (freedom + 1) / 2
        # Past 1000 the difference of two log-gammas is mostly rounding, and its series is exact to rounding.
        exact = gammaln(half) - gammaln(freedom / 2) - jnp.log(freedom / 2) / 2
        constant = jnp.where(freedom < 1000, exact, 1 / (24 * freedom**3) - 1 / (4 * freedom))
        ceiling, distance, log_scale = edges_of(scale).ceiling, jnp.abs(value - location), jnp.log(scale)
        # Far out the square would overflow, and log(1 + x^2) is 2 log(x).
        far = distance > ceiling**0.4 * jnp.maximum(scale, ceiling**-0.2)
        logs = jnp.log1p(jnp.where(far, distance, (jnp.where(far, 0.0, value - location) / scale) ** 2 / freedom))
        logs = jnp.where(far, 2 * (logs - log_scale) - jnp.log(freedom), logs)
        constant -= jnp.where(jnp.abs(value) == ceiling, jnp.log(freedom), 0.0)
        return constant - math.log(2 * math.pi) / 2 - log_scale - half * logs

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        half = jnp.where(self.valid(args), args[2], 1.0) / 2
        gamma_stream, normal_stream = stream.split(2)
        # The random scale is applied as two square roots, so that nothing overflows unless the value does.
        root = from_log((jnp.log(half) - variates.log_gamma(gamma_stream, half)) / 4)
        ceiling = edges_of(half).ceiling
        return jnp.clip(args[0] + args[1] * normal_stream.normal(half.shape) * root * root, -ceiling, ceiling)

    def mean(self, args: Args) -> Array:
        return args[0]


@register(numpyro.StudentT)
def _student(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return StudentT(), floats(shape, d.loc, d.scale, d.df)
