"""The beta family."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array
from jax.scipy.special import gammaln

from ssmppl.families.base import Args, Family, floats, log_power
from ssmppl.families.table import register
from ssmppl.kernels import variates
from ssmppl.kernels.streams import Stream


class Beta(Family):
    """Arguments: the concentrations that favour 1 and 0."""

    name = "Beta"

    def valid(self, args: Args) -> Array:
        return (args[0] > 0) & (args[1] > 0) & jnp.isfinite(args[0] + args[1])

    def log_density(self, args: Args, value: Array) -> Array:
        constant = gammaln(args[0] + args[1]) - gammaln(args[0]) - gammaln(args[1])
        log_density = constant + log_power(args[0] - 1, value) + log_power(args[1] - 1, 1 - value)
        return jnp.where((value >= 0) & (value <= 1), log_density, -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        # Gamma(a) is Gamma(a + 1) U^(1/a), whose logarithm does not underflow when a is small.
        both = jnp.where(self.valid(args), jnp.stack(args), 1.0)
        logs = jnp.log(variates.gamma(stream.child(0), both + 1)) + jnp.log(stream.child(1).uniform(both.shape)) / both
        limits = jnp.finfo(logs.dtype)
        return jnp.clip(jax.nn.sigmoid(logs[0] - logs[1]), limits.tiny, 1 - limits.epsneg)

    def mean(self, args: Args) -> Array:
        return args[0] / (args[0] + args[1])


@register(numpyro.Beta)
def _beta(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return Beta(), floats(shape, d.concentration1, d.concentration0)
