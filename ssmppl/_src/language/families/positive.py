"""Families on the positive numbers. A draw too extreme to be represented is an atom: see `numerics.edges`."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array
from jax.scipy.special import erfc, gammaln

from ssmppl._src.core.numerics import variates
from ssmppl._src.core.numerics.edges import bounded_rate, edges_of, from_log
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args, Family, floats, log_power, log_probability
from ssmppl._src.language.families.gaussian import Normal
from ssmppl._src.language.families.table import register


class LogNormal(Normal):
    """Arguments: the location and scale of the logarithm."""

    name = "LogNormal"
    gaussian = False

    def _log_density_without_atoms(self, args: Args, value: Array) -> Array:
        logarithm = jnp.log(jnp.where(value > 0, value, 1.0))
        jacobian = jnp.where(args[1] > 0, logarithm, 0.0)
        return jnp.where(value > 0, super().log_density(args, logarithm) - jacobian, -jnp.inf)

    def log_density(self, args: Args, value: Array) -> Array:
        floor, ceiling, _ = edges_of(args[0])
        atom, side = ((value == floor) | (value == ceiling)) & (args[1] > 0), jnp.where(value > 1, 1.0, -1.0)
        beyond = jnp.where(atom, math.log(ceiling) - side * args[0], 0.0) / jnp.where(atom, args[1], 1.0)
        cell = log_probability(erfc(beyond * math.sqrt(0.5)) / 2) - side * math.log(ceiling)
        return jnp.where(atom, cell, self._log_density_without_atoms(args, value))

    def log_marginal(self, args: Args, value: Array, seen: Array) -> Array:
        """An observed value is never treated as an atom, which saves computing the tail probability."""
        return jnp.where(seen, self._log_density_without_atoms(args, value), 0.0)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return from_log(super().draw(args, normals, stream))

    def mean(self, args: Args) -> Array:
        return jnp.exp(args[0] + args[1] ** 2 / 2)

    def hold(self, args: Args, value: Array) -> Array:
        return jnp.where(args[1] > 0, value, from_log(args[0]))


class Gamma(Family):
    """Arguments: the concentration and the rate.

    Arguments computed from an earlier draw at the floor may underflow or overflow in their turn. So the limits are
    valid too: with a concentration of 0 or an infinite rate, all the mass is at the floor.
    """

    name = "Gamma"

    def valid(self, args: Args) -> Array:
        shape, rate = args
        return (shape >= 0) & (shape < jnp.inf) & ((rate > 0) | ((rate == 0) & (shape < edges_of(rate).floor ** 0.5)))

    def _within_range(self, args: Args) -> Args:
        return jnp.where(args[1] < jnp.inf, args[0], 0.0), bounded_rate(*args)

    def log_density(self, args: Args, value: Array) -> Array:
        shape, rate = self._within_range(args)
        log_density = shape * jnp.log(rate) + log_power(shape - 1, value) - gammaln(shape + 1)
        # Below the floor the density is a power law, whose average there is its value at the floor over the shape.
        log_density += jnp.where(value == edges_of(rate).floor, 0.0, log_probability(shape) - rate * value)
        return jnp.where(value >= 0, log_density, -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        shape, rate = self._within_range(args)
        return jnp.maximum(variates.gamma(stream, jnp.where(self.valid(args), shape, 1.0), rate), edges_of(rate).floor)

    def mean(self, args: Args) -> Array:
        return jnp.maximum(jnp.divide(*self._within_range(args)), edges_of(args[0]).floor)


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
