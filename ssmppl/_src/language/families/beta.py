"""The beta family."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array
from jax.scipy.special import gammaln

from ssmppl._src.core.numerics import variates
from ssmppl._src.core.numerics.edges import edges_of, from_logit
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args, Family, floats, log_power, log_probability
from ssmppl._src.language.families.table import register

_BERNOULLI_STREAM = 0


class Beta(Family):
    """Arguments: the concentrations that favour 1 and 0.

    A draw too near 0 or 1 to be represented is an atom, whose density is defined in `numerics.edges`. If one
    concentration has underflowed to 0, all the mass is at one edge.
    """

    name = "Beta"

    def valid(self, args: Args) -> Array:
        return (args[0] >= 0) & (args[1] >= 0) & (args[0] + args[1] > 0) & jnp.isfinite(args[0] + args[1])

    def log_density(self, args: Args, value: Array) -> Array:
        floor, _, gap = edges_of(args[0])
        constant = gammaln(args[0] + args[1]) - gammaln(args[0] + 1) - gammaln(args[1] + 1)
        # The mean density beyond an edge is the density there divided by that side's concentration.
        constant += jnp.where(value == floor, 0.0, log_probability(args[0]))
        constant += jnp.where(value == 1 - gap, 0.0, log_probability(args[1]))
        log_density = constant + log_power(args[0] - 1, value) + log_power(args[1] - 1, 1 - value)
        return jnp.where((value >= 0) & (value <= 1), log_density, -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        logs = variates.log_gamma(stream, jnp.where(self.valid(args), jnp.stack(args), 1.0))
        # If both concentrations are so small that the logarithms overflow, the draw is a Bernoulli one.
        bernoulli_logit = jnp.where(
            stream.child(_BERNOULLI_STREAM).uniform(args[0].shape) < self.mean(args), jnp.inf, -jnp.inf
        )
        return from_logit(jnp.where(logs.max(0) > -jnp.inf, logs[0] - logs[1], bernoulli_logit))

    def mean(self, args: Args) -> Array:
        floor, _, gap = edges_of(args[0])
        return jnp.clip(args[0] / (args[0] + args[1]), floor, 1 - gap)


@register(numpyro.Beta, numpyro.BetaProportion)
def _beta(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return Beta(), floats(shape, d.concentration1, d.concentration0)
