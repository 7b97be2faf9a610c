"""The interface between a site of the graph and its distribution."""

import abc
import functools
import operator
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.streams import Stream

Args = tuple[Array, ...]
Conditions = dict[str, Array]
"""Maps phrases that follow "It needs", such as "a finite mean", to whether each element of the batch meets them."""


class Family(abc.ABC):
    """Pure functions of a distribution's arguments.

    Every argument carries the site's whole batch shape in front, so the functions broadcast nothing and
    a site under `vmap` needs no new rule.
    """

    name: str
    event_ndim: int = 0
    discrete: bool = False
    gaussian: bool = False
    """`draw` is the first argument plus a linear map of the normals, and the other arguments determine that map."""
    uses_normals: bool = False
    """`draw` takes one standard normal for each element of the value."""
    counts: bool = False
    """No value is negative, whatever the arguments."""
    binomial: bool = False
    """`draw` is one call of the binomial sampler, whose code several sites can therefore share."""
    has_marginals: bool = False
    """`log_marginal` is correct when only part of an event is observed."""
    levels: int | None = None
    """The values are 0, ..., levels - 1, when that is known."""
    moving_support: bool = False
    """The support depends continuously on the arguments."""
    atoms: bool = False
    """The values are floats, but some single ones have a probability above 0."""
    moving_atoms: bool = False
    """The positions of those atoms depend on the arguments."""
    proper: bool = True
    """The density integrates to 1."""

    @property
    def normals_only(self) -> bool:
        """Whether `draw` depends on the normals alone, and draws nothing from the stream."""
        return self.uses_normals

    def conditions(self, args: Args) -> Conditions:
        """The conditions that the arguments must meet. A family overrides either this or `valid`."""
        return {}

    def valid(self, args: Args) -> Array:
        """Whether the arguments define a distribution, for each element of the batch."""
        return all_hold(self.conditions(args))

    @abc.abstractmethod
    def log_density(self, args: Args, value: Array) -> Array:
        """The log density of each element of the batch; -inf outside the support."""

    @abc.abstractmethod
    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        """One value. Must finish even when the arguments are invalid."""

    def as_binomial(self, args: Args) -> Args:
        """If the family is `binomial`, the arguments with which `variates.binomial` gives the value of `draw`."""
        raise NotImplementedError

    @abc.abstractmethod
    def mean(self, args: Args) -> Array:
        """The mean, or another central value. It is used only to guide proposals."""

    def hold(self, args: Args, value: Array) -> Array:
        """`value` as a function of the arguments, for a score (a log-likelihood gradient) that holds the draw fixed.

        It is constant, except in directions in which the distribution has zero variance. There it follows the
        arguments.
        """
        return value

    def log_marginal(self, args: Args, value: Array, seen: Array) -> Array:
        """The log density of the elements marked `seen`, for each element of the batch."""
        return jnp.where(self.any_seen(seen), self.log_density(args, value), 0.0)

    def any_seen(self, seen: Array) -> Array:
        return jnp.any(seen, axis=tuple(range(-self.event_ndim, 0)))

    def mapped(self) -> "Family":
        """The family of this site under one more `vmap`."""
        return self


def all_hold(conditions: Conditions) -> Array:
    return functools.reduce(operator.and_, conditions.values()) if conditions else jnp.array(True)


def floats(shape: tuple[int, ...], *arguments: Any) -> Args:
    """The arguments as floating-point arrays of one shape."""
    return tuple(jnp.broadcast_to(jnp.asarray(argument, float), shape) for argument in arguments)


def log_probability(value: Array) -> Array:
    """log(value), with derivative 0 at 0: an outcome that is ruled out must not put NaN in a sum's gradient."""
    return jnp.log(jnp.where(value == 0, 0.0, value))


def times_log(count: Array, value: Array) -> Array:
    """count * log(value), where 0 * log(0) is 0 in the derivative too."""
    usual = (count != 0) & (value != 0)
    # This guard changes derivatives only, so XLA can still simplify log(exp(x)).
    logs = jnp.log(jnp.where(usual, value, lax.stop_gradient(value)))
    return count * jnp.where(usual, logs, jnp.where(count == 0, 0.0, -jnp.inf))


def log_power(exponent: Array, base: Array) -> Array:
    """`times_log` for an exponent that is not a count, and so has a derivative at 0 too."""
    return jnp.where(base > 0, exponent * jnp.log(jnp.where(base > 0, base, 1.0)), times_log(exponent, base))
