"""Families on the positive numbers."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array
from jax.scipy.special import gammaln

from ssmppl.families.base import Args, Family, floats, log_power
from ssmppl.families.gaussian import Normal
from ssmppl.families.table import register
from ssmppl.kernels import variates
from ssmppl.kernels.streams import Stream


class LogNormal(Normal):
    """Arguments: the location and scale of the logarithm."""

    name = "LogNormal"
    gaussian = False

    def log_density(self, args: Args, value: Array) -> Array:
        logarithm = jnp.log(jnp.where(value > 0, value, 1.0))
        jacobian = jnp.where(args[1] > 0, logarithm, 0.0)
        return jnp.where(value > 0, super().log_density(args, logarithm) - jacobian, -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return jnp.exp(super().draw(args, normals, stream))

    def mean(self, args: Args) -> Array:
        return jnp.exp(args[0] + args[1] ** 2 / 2)

    def hold(self, args: Args, value: Array) -> Array:
        return jnp.where(args[1] > 0, value, jnp.exp(args[0]))


class Gamma(Family):
    """Arguments: the concentration and the rate."""

    name = "Gamma"

    def valid(self, args: Args) -> Array:
        return (args[0] > 0) & (args[1] > 0) & jnp.isfinite(args[0] + args[1])

    def log_density(self, args: Args, value: Array) -> Array:
        shape, rate = args
        log_density = shape * jnp.log(rate) + log_power(shape - 1, value) - rate * value - gammaln(shape)
        return jnp.where(value >= 0, log_density, -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        value = variates.gamma(stream, jnp.where(self.valid(args), args[0], 1.0)) / args[1]
        return jnp.maximum(value, jnp.finfo(value.dtype).tiny)

    def mean(self, args: Args) -> Array:
        return args[0] / args[1]


class Exponential(Family):
    """Argument: the rate."""

    name = "Exponential"

    def valid(self, args: Args) -> Array:
        return (args[0] > 0) & (args[0] < jnp.inf)

    def log_density(self, args: Args, value: Array) -> Array:
        return jnp.where(value >= 0, jnp.log(args[0]) - args[0] * value, -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return -jnp.log(stream.uniform(args[0].shape)) / args[0]

    def mean(self, args: Args) -> Array:
        return 1 / args[0]


@register(numpyro.Exponential)
def _exponential(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return Exponential(), floats(shape, d.rate)


@register(numpyro.LogNormal)
def _log_normal(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return LogNormal(), floats(shape, d.loc, d.scale)


@register(numpyro.Gamma, numpyro.Chi2)
def _gamma(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return Gamma(), floats(shape, d.concentration, d.rate)
